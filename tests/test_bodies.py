"""Bodies that are not flat, bright or alone, and frames that hold none."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage, signal
from support import SMALL, deconvolved, searched

import dehalo
from dehalo._calibrate.frame import prepare
from dehalo._calibrate.primary import Edge, silhouette
from dehalo._core_fit.limb import best_region
from dehalo._core_fit.start import fit_core
from dehalo._numerics.arrays import Box, reframe
from dehalo._simulate.optics import make_psf
from dehalo._simulate.scene import Scene, add_noise, make_body

CAMERA = replace(SMALL, size=160, body_radius=18.0)
MOON = (30.4, 121.7, 6.0)


def painted(albedo=lambda dx, dy: 1, seed=5, camera=CAMERA):
    """A scene whose body is multiplied by `albedo`, a function of offsets in radii, and its noisy image."""
    rng, body = np.random.default_rng(seed), make_body(camera.body_radius, seed)
    dy, dx = (np.indices(body.shape) - np.reshape(ndimage.center_of_mass(body), (2, 1, 1))) / camera.body_radius
    scene = Scene.of(camera, body * albedo(dx, dy), make_psf(camera, seed, rng))
    return scene, add_noise(scene.render([MOON]), camera, rng)


def assert_the_moon_alone(result, scene, centre_px=0.8):
    assert result.photocentre == pytest.approx(scene.photocentre, abs=centre_px)
    assert len(result.moons) == 1
    assert (result.moons["x"][0], result.moons["y"][0]) == pytest.approx(MOON[:2], abs=0.8)


@pytest.mark.parametrize(
    "albedo",
    [lambda dx, dy: np.where(dy > 0, 1, 0.3), lambda dx, dy: 1 + 20 * np.exp(-((dx + 0.4) ** 2 + dy**2) / 0.01)],
    ids=["two-tone", "cloud"],
)
def test_an_uneven_disc_is_one_body(albedo):
    scene, image = painted(albedo)
    result = dehalo.reduce_frame(image)
    assert_the_moon_alone(result, scene)
    assert result.diameter_px == pytest.approx(2 * CAMERA.body_radius, rel=0.2)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_the_dim_half_of_a_disc_is_found_in_the_halo_of_the_bright_half(seed):
    _, image = painted(lambda dx, dy: np.where(dx > 0, 1, 0.2), seed, replace(CAMERA, body_radius=30.0))
    core = fit_core(prepare(image + ndimage.gaussian_filter(image, 10)))
    assert np.count_nonzero(core.body) > 0.8 * np.pi * 30**2


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
def test_finer_markings_keep_the_step_between_two_tones_out_of_the_psf(monkeypatch, seed):
    camera, near = replace(CAMERA, body_radius=28.0, peak=4 * CAMERA.peak), Box.around(0, 0, 12)
    scene, image = painted(lambda dx, dy: np.where(dx > 0, 1, 0.3), seed, camera)

    def error():
        ours, true = (reframe(psf, Box.centred(psf.shape), near) for psf in (fit_core(prepare(image)).psf, scene.psf))
        return np.linalg.norm(ours / ours.sum() - true / true.sum())

    finer = error()
    monkeypatch.setattr("dehalo._core_fit.choice._with_finer_markings", lambda window, family, outline, _: outline)
    assert finer < 0.7 * error()


@pytest.mark.parametrize("seed", range(2))
def test_broad_clouds_that_outshine_their_disc_are_not_the_body(seed):
    def albedo(dx, dy):
        return 1 + 12 * np.exp(-((dx + 0.3) ** 2 + dy**2) / 0.06) + 6 * np.exp(-(dx**2 + (dy - 0.4) ** 2) / 0.03)

    scene, image = painted(albedo, seed)
    result = dehalo.reduce_frame(image)
    assert_the_moon_alone(result, scene)
    assert result.diameter_px == pytest.approx(2 * CAMERA.body_radius, rel=0.1)


def test_a_limb_that_a_strong_halo_flattens_is_found_beyond_a_cloud():
    camera = replace(CAMERA, body_radius=26.0)
    _, image = painted(lambda dx, dy: 1 + 8 * np.exp(-((dx - 0.3) ** 2 + dy**2) / 0.05), 0, camera)
    core = fit_core(prepare(image + 6 * ndimage.gaussian_filter(image, 14)))
    assert core.limb.radii.mean() == pytest.approx(26, rel=0.1)


@pytest.mark.parametrize(("radius", "kept"), [(6, False), (12, True)])
def test_the_best_region_is_worth_more_than_its_perimeter(radius, kept):
    """A disc of gain 0.25 pays for its edge from a radius of 8."""
    disc = Box.centred((41, 47)).radius() < radius
    region = best_region(np.where(disc, 0.25, -1.0))
    assert np.count_nonzero(region != (disc & kept)) <= 0.05 * disc.sum()


def test_a_point_that_rises_far_above_the_limb_is_no_twin_of_the_body():
    whole = Box.of((160, 160))
    image = ndimage.gaussian_filter(1.0 * (whole.radius(70, 70) < 25), 1.7) + 6 / (1 + (whole.radius(130, 90) / 3) ** 2)
    assert not silhouette(image, Edge(level=0.3, radius=25, fall=4, step=1))[90, 130]


def test_the_speckles_of_a_bright_star_near_the_body_are_no_limb():
    scene, _ = painted(camera=replace(CAMERA, body_radius=24.0))
    star = (*np.add(scene.photocentre, (50, -30)), -1.0)
    core = fit_core(prepare(add_noise(scene.render([star]), CAMERA, np.random.default_rng(1))))
    assert abs(area_error(core, scene)) < 0.15


def test_a_resolved_hill_on_the_night_side_counts_in_the_photocentre():
    def albedo(dx, dy):
        return np.clip(0.1 + dx, 0, 1) * (dx > 0) + 0.5 * (np.hypot(dx + 0.25, dy) < 0.12)

    scene, image = painted(albedo, camera=replace(CAMERA, body_radius=30.0))
    assert_the_moon_alone(dehalo.reduce_frame(image), scene, centre_px=0.4)


def test_the_halo_of_a_second_lobe_stays_out_of_the_object():
    scene, image = painted(
        lambda dx, dy: np.clip(dy - 0.15, 0, 1) + np.clip(dy + 1.05, 0, 1) * (dy < -0.3),
        7,
        replace(CAMERA, body_radius=30.0),
    )
    body = dehalo.reduce_frame(image).object
    assert body[scene.limb_distance() > 2].sum() < 0.005 * body.sum()


@pytest.mark.parametrize("seed", range(4))
def test_a_blank_border_holds_no_primary(seed):
    rng, whole = np.random.default_rng(seed), Box.of((300, 300))
    image = 60 * np.exp(-(whole.radius(150, 150) ** 2) / 9) + 3 * ndimage.gaussian_filter(
        rng.normal(size=whole.shape), 1
    )
    image[np.abs(np.indices(whole.shape) - 150).sum(0) > 150] = np.nan
    image[73:80, 73:80] += 4  # a ripple of the noise on the border
    frame = prepare(image)
    assert (frame.x, frame.y) == pytest.approx((150, 150), abs=1)


def area_error(core, scene):
    return np.count_nonzero(core.body) / np.count_nonzero(scene.body) - 1


def test_the_edge_between_two_tones_of_a_small_disc_is_not_its_limb():
    scene, image = painted(lambda dx, dy: np.where(dx > 0, 1, 0.35), 0, replace(CAMERA, body_radius=10.0))
    assert abs(area_error(fit_core(prepare(image)), scene)) < 0.15


@pytest.mark.parametrize("seed", range(2))
def test_the_second_peak_of_a_split_psf_is_no_terrace_on_the_body(seed):
    scene = painted(seed=seed)[0]
    scene = replace(scene, psf=0.55 * scene.psf + 0.45 * np.roll(scene.psf, (5, -4), (0, 1)))
    core = fit_core(prepare(add_noise(scene.render([MOON]), CAMERA, np.random.default_rng(seed))))
    assert core.nature == "airless" and abs(area_error(core, scene)) < 0.06


@pytest.mark.parametrize("seed", range(2))
def test_saturation_neither_sharpens_the_psf_nor_hollows_the_body(seed):
    _, image = painted(seed=seed, camera=replace(CAMERA, body_radius=12.0))
    whole, clipped = (fit_core(prepare(one)) for one in (image, np.minimum(image, 0.6 * image.max())))
    assert clipped.diffraction == pytest.approx(whole.diffraction, rel=0.15)
    assert np.abs(clipped.body / clipped.body.sum() - whole.body / whole.body.sum()).sum() < 0.12


def test_the_edge_of_the_corrected_zone_round_a_point_is_no_limb():
    radius = Box.of((128, 128)).radius(64, 64)
    image = 1e5 * ndimage.gaussian_filter((radius == 0) + 0.0003 * (radius < 30), 1.7)
    assert fit_core(prepare(np.random.default_rng(0).normal(image, 1 + np.sqrt(image) / 3))).nature == "point"


def test_the_outline_follows_the_limb_and_its_centre_ignores_the_shading():
    _, image = painted(lambda dx, dy: np.where(dx > 0, 1, 0.4))
    result = dehalo.reduce_frame(image, scale_mas=10, up_pa_deg=0)
    even, outline = painted()[0], result.outline
    assert result.outline_centre == pytest.approx(ndimage.center_of_mass(even.limb_distance() == 0)[::-1], abs=1)
    assert result.photocentre[0] - result.outline_centre[0] > 2
    assert np.median(ndimage.map_coordinates(even.limb_distance(), [outline["y"], outline["x"]], order=1)) < 1
    np.testing.assert_allclose(outline["east_mas"], -10 * (outline["x"] - result.photocentre[0]), atol=0.1)


@pytest.mark.parametrize("form", ["stated", "unsaid", "hole"])
def test_a_saturated_disc_is_flagged_and_keeps_its_moon(form):
    scene, image = painted()
    level = 0.6 * image.max()
    clipped = np.minimum(image, level) - (form == "hole") * 1.4 * np.maximum(image - level, 0)
    result = dehalo.reduce_frame(clipped, settings={} if form == "unsaid" else {"instrument.saturation": 0.9 * level})
    assert_the_moon_alone(result, scene, centre_px=1.5)
    assert "saturated" in result.flags


def test_a_cosmic_ray_brighter_than_the_body_is_not_the_primary():
    scene, image = painted()
    image[20:25, 130:135] += 30 * image.max() * np.random.default_rng(1).uniform(0.5, 1, (5, 5))
    assert_the_moon_alone(dehalo.reduce_frame(image), scene)


def with_a_star(seed):
    """Twice as bright as the whole body."""
    scene, image = painted(seed=seed)
    star = np.zeros(image.shape)
    star[25, 130] = 2 * image.sum()
    half = np.array(scene.psf.shape) // 2
    star = signal.fftconvolve(star, scene.psf)[half[0] :, half[1] :][: CAMERA.size, : CAMERA.size]
    return scene, add_noise(scene.render([MOON]) + star.clip(0), CAMERA, np.random.default_rng(1))


def test_a_named_source_is_the_primary():
    named = dehalo.reduce_frame(with_a_star(5)[1], settings={"calibrate.primary": [128, 27]})
    assert named.photocentre == pytest.approx((130, 25), abs=1)


@pytest.mark.parametrize("seed", [5, 6])
def test_a_brighter_star_is_not_the_primary_and_its_speckles_are_no_moons(seed):
    scene, image = with_a_star(seed)
    assert_the_moon_alone(dehalo.reduce_frame(image), scene, centre_px=1)


def test_a_brighter_stars_speckles_do_not_count_as_the_noise_of_the_detector():
    fit = deconvolved(prepare(with_a_star(5)[1]))
    assert fit.noise.eta * fit.correlation == pytest.approx(1 / CAMERA.electrons_per_adu, rel=0.5)


def test_a_masked_pixel_does_not_lower_the_threshold_among_a_stars_speckles():
    image = with_a_star(5)[1]
    image[120, 120] = np.nan
    needed = searched(image).threshold
    assert needed[120, 120] == pytest.approx(needed[120, 121], rel=0.1)


def test_two_lobes_with_their_photocentre_on_neither_are_one_body():
    scene, image = painted(lambda dx, dy: np.abs(dx) > 0.5, camera=replace(CAMERA, body_radius=27.0))
    assert_the_moon_alone(dehalo.reduce_frame(image), scene, centre_px=1.5)


def test_a_lit_hill_past_the_terminator_is_no_moon():
    camera = replace(CAMERA, body_radius=30.0)
    scene, _ = painted(lambda dx, dy: np.clip(0.1 + dx, 0, 1) * (dx > 0), camera=camera)
    x, y = np.flatnonzero(scene.limb_distance()[80] == 0)[0] - 9, 80
    result = dehalo.reduce_frame(add_noise(scene.render([MOON, (x, y, 6.0)]), camera, np.random.default_rng(1)))
    assert_the_moon_alone(result, scene)
    (hill,) = result.candidates[np.hypot(result.candidates["x"] - x, result.candidates["y"] - y) < 2]
    assert (hill["kind"], hill["rival"]) == ("ambiguous", "limb")


def test_a_trial_moon_beyond_the_grid_of_the_psf_is_left_out(monkeypatch):
    monkeypatch.setattr("dehalo._core_fit.choice._sharpest_spot", lambda *_: (1.0, 1.0))
    _, image = painted(lambda dx, dy: np.where(dx > 0, 1, 0.6), 0, replace(CAMERA, body_radius=5.0))
    assert fit_core(prepare(image)).limb.radii.mean() == pytest.approx(5, rel=0.15)


def test_a_hill_between_two_lobes_is_no_moon():
    camera = replace(CAMERA, body_radius=27.0)
    scene, _ = painted(lambda dx, dy: np.abs(dx) > 0.5, camera=camera)
    y, x = ndimage.center_of_mass(scene.limb_distance() == 0)
    result = dehalo.reduce_frame(add_noise(scene.render([MOON, (x, y, 5.0)]), camera, np.random.default_rng(1)))
    assert_the_moon_alone(result, scene, centre_px=1.5)
    assert np.hypot(result.candidates["x"] - x, result.candidates["y"] - y).min() < 2


def test_a_dim_patch_of_ground_apart_from_the_body_belongs_to_it():
    def albedo(dx, dy):
        return (dx > 0) + 0.3 * (np.hypot((dx + 0.45) / 0.2, dy / 0.4) < 1)

    scene, image = painted(albedo, camera=replace(CAMERA, body_radius=30.0))
    assert_the_moon_alone(dehalo.reduce_frame(image), scene, centre_px=0.5)


def test_a_bright_moon_beside_the_limb_is_no_patch_of_ground():
    scene, _ = painted()
    x, y = np.flatnonzero(scene.limb_distance()[80] == 0)[0] - 2 * CAMERA.sampling, 80
    result = dehalo.reduce_frame(add_noise(scene.render([(x, y, 3.5)]), CAMERA, np.random.default_rng(1)))
    assert result.moons["dmag"].tolist() == pytest.approx([3.5], abs=0.3)


def test_amplifier_glow_is_no_body():
    y, x = np.indices((128, 128))
    glow = 3000 * np.exp(-np.hypot(x, y) / 25) + 200 * (x % 32 < 16)
    with pytest.raises(dehalo.DehaloError, match=r"body|fit"):
        dehalo.reduce_frame(add_noise(glow, SMALL, np.random.default_rng(1)))


@pytest.mark.parametrize("seed", range(12))
def test_no_pixels_crash_the_solver(seed):
    rng = np.random.default_rng(seed)
    shape = rng.integers(40, 90, 2)
    y, x = np.indices(shape)
    image = rng.normal(size=shape) * rng.choice([0, 1e-3, 1])
    for _ in range(rng.integers(1, 4)):
        radius = np.hypot(x - rng.uniform(0, shape[1]), y - rng.uniform(0, shape[0])) / rng.uniform(0.3, 15)
        forms = [radius < 1, np.exp(-(radius**2)), 1 / (1 + radius**2), abs(radius - 1) < 0.3, x * 0.01, y % 7 == 0]
        image += forms[rng.choice(6, p=[0.15, 0.25, 0.35, 0.1, 0.1, 0.05])] * 10 ** rng.uniform(0, 6)
    image = np.minimum(image, np.quantile(image, rng.choice([1, 0.99, 0.7])))
    image[rng.random(shape) < rng.choice([0, 0.01, 0.3])] = rng.choice([np.nan, np.inf, 0, 1e30])
    try:
        result = dehalo.reduce_frame(image)
    except dehalo.DehaloError as error:
        assert len(str(error)) > 20
    else:
        assert np.isfinite(result.object).all()
        assert result.psf.sum() == pytest.approx(1, abs=1e-4)


def test_the_maps_keep_single_precision(scene):
    """One scalar of numpy's would double the memory of every map made from it."""
    found = searched(scene.image)
    assert {image.dtype.name for image in (found.contrast, found.error, found.own_error, found.plain)} == {"float32"}


@pytest.mark.parametrize(("share", "kept"), [(0.0, False), (0.6, True)])
def test_an_outer_edge_is_the_limb_only_if_there_is_ground_within_it(monkeypatch, share, kept):
    scene, _ = painted(camera=replace(CAMERA, body_radius=7.0))
    outer = Box.of(scene.render().shape).radius(*scene.photocentre) < 13
    light = scene.render() + share * CAMERA.peak * signal.fftconvolve(outer, scene.psf[1:, 1:], "same").clip(0)
    monkeypatch.setattr("dehalo._core_fit.layout.outermost_limb", lambda *_: (0.1, outer))
    core = fit_core(prepare(add_noise(light, CAMERA, np.random.default_rng(1))))
    assert 2 * core.limb.radii.mean() == pytest.approx(26 if kept else 14, rel=0.1)


@pytest.mark.parametrize("seed", [0, 2])
def test_the_dim_half_of_a_small_body_is_not_left_in_the_psf(seed):
    scene, image = painted(lambda dx, dy: np.where(dx > 0, 1, 0.25), seed, replace(CAMERA, body_radius=8.0))
    assert_the_moon_alone(dehalo.reduce_frame(image), scene, centre_px=0.5)
