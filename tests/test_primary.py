"""What the primary is taken for, and that the answer does not depend on how the frame was saved."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import fft, ndimage
from support import SMALL, deconvolved, moon_scene, settings
from test_bodies import CAMERA, MOON, assert_the_moon_alone, painted

import dehalo
from dehalo._calibrate.frame import prepare
from dehalo._core_fit import choice
from dehalo._core_fit.airless import Airless
from dehalo._core_fit.band import Band
from dehalo._core_fit.choice import Fitted, _gain
from dehalo._core_fit.companions import lobes_or_moons
from dehalo._core_fit.joint import Joint, Pixels
from dehalo._core_fit.resolution import measure_resolution
from dehalo._core_fit.start import _centred, fit_core
from dehalo._core_fit.telescope import Telescope, airy_transfer
from dehalo._deconvolve.blind import deconvolve
from dehalo._deconvolve.model import Settings
from dehalo._numerics.arrays import Box, reframe
from dehalo._numerics.body import diameter
from dehalo._numerics.convolve import frequencies
from dehalo._numerics.points import Source, fwhm
from dehalo._psf.prior import band_limited
from dehalo._simulate.optics import make_psf
from dehalo._simulate.scene import Scene, add_noise, expose, make_body

POINT = replace(SMALL, body_radius=0.6, peak=8e5)


def recut(image, rng):
    """Cropped round the brightest part, turned, and moved by a part of a pixel."""
    y, x = np.unravel_index(ndimage.median_filter(image, 5).argmax(), image.shape)
    top, bottom, left, right = rng.integers(48, 90, 4)
    cut = np.rot90(image[max(y - top, 0) : y + bottom, max(x - left, 0) : x + right], rng.integers(4))
    return ndimage.shift(cut.astype(float), rng.uniform(0, 1, 2), mode="nearest")


def assert_one_answer(image, seed, *, point):
    rng = np.random.default_rng(seed)
    results = [dehalo.reduce_frame(recut(image, rng)) for _ in range(3)]
    assert [len(result.moons) for result in results] == [0, 0, 0]
    assert ["unresolved" in result.flags for result in results] == [point] * 3
    widths, sizes = np.array([(result.psf_fwhm_px, result.diameter_px) for result in results]).T
    assert np.ptp(widths) < 0.08 * widths.mean()
    assert point or np.ptp(sizes) < 0.04 * sizes.mean()


@pytest.mark.parametrize("camera", [POINT, replace(SMALL, body_radius=4.5, peak=5e4)], ids=["point", "small"])
def test_a_frame_gives_one_answer_however_it_is_cut(camera):
    scene = moon_scene(7, (), camera).scene
    assert_one_answer(add_noise(scene.render(), camera, np.random.default_rng(0)), 1, point=camera is POINT)


def test_a_point_is_its_own_psf_and_has_an_upper_limit_on_its_size():
    truth = moon_scene(3, (), POINT)
    result = dehalo.reduce_frame(truth.image)
    assert result.psf_fwhm_px == pytest.approx(fwhm(truth.scene.psf, Box.centred(truth.scene.psf.shape)), rel=0.1)
    assert result.photocentre == pytest.approx(truth.scene.photocentre, abs=0.2)
    assert ndimage.center_of_mass(result.object)[::-1] == pytest.approx(result.photocentre, abs=1e-3)
    assert np.count_nonzero(result.object) <= 4
    assert 2 * POINT.body_radius < result.diameter_px < 1.5 * result.psf_fwhm_px


def airy_star(obscuration, seed):
    """A bright star at 3.7 px to lambda/D, with a faint halo."""
    transfer = airy_transfer(np.hypot(fft.fftfreq(96)[:, None], fft.rfftfreq(96)), 3.7, obscuration)
    star = fft.fftshift(fft.irfft2(transfer))
    star = 0.8 * star + 0.2 * ndimage.gaussian_filter(star, 9)
    return add_noise(np.maximum(star * 4e5 / star.max(), 0), SMALL, np.random.default_rng(seed))


@pytest.mark.parametrize(("left", "before", "wins"), [(0.0, 0.0, True), (0.1, 0.1, False), (0.1, 0.2, True)])
def test_a_freer_model_must_gain_more_than_the_pixels_cost_that_both_leave_unexplained(left, before, wins):
    window = SimpleNamespace(pixels=SimpleNamespace(rows=np.arange(1000)))
    free, plain = (
        SimpleNamespace(solution=SimpleNamespace(evidence=z, unexplained=share))
        for z, share in ((100, left), (0, before))
    )
    assert (_gain(window, free, plain) > 0) == wins


@pytest.mark.parametrize(
    ("evidence", "psf_width", "winner"),
    [(-100, 4, "marked"), (-10, 4, "plain"), (100, 9, "plain"), (100, 14, "marked")],
    ids=["far worse", "nearly as good", "under a blunt PSF", "under a PSF that holds the body"],
)
def test_a_plain_outline_stands_if_its_psf_resolves_it_and_markings_gain_little(
    monkeypatch, evidence, psf_width, winner
):
    fits = {
        name: SimpleNamespace(solution=SimpleNamespace(evidence=z, unexplained=0), width=width)
        for name, z, width in (("marked", 0, 4), ("plain", evidence, psf_width))
    }
    monkeypatch.setattr(choice, "_as_airless", lambda window, *_: fits["plain" if window.plain else "marked"])
    monkeypatch.setattr(choice, "_psf_width", lambda _, fit: fit.width)
    monkeypatch.setattr(choice, "_chord", lambda *_: 20.0)
    start = SimpleNamespace(shrunk=np.asarray), np.zeros(1)
    window = choice.Window(
        Box.of((32, 32)), SimpleNamespace(rows=np.arange(9)), None, SimpleNamespace(diffraction=3.0), 1.0
    )
    assert choice._from_any_start(window, [start, start], fits["marked"])[1] is fits[winner]


@pytest.mark.parametrize(
    ("gain", "contrast", "psf_width", "wins"),
    [(150, 0.5, 4, True), (50, 0.5, 4, False), (150, 1.7, 4, False), (50, 0.5, 2, True), (150, 0.5, 6, False)],
)
def test_an_outer_edge_needs_more_evidence_if_its_rim_is_very_dark_and_less_if_it_sharpens_the_psf(
    monkeypatch, gain, contrast, psf_width, wins
):
    inner, outer = (SimpleNamespace(solution=SimpleNamespace(evidence=z, unexplained=0)) for z in (0, gain))
    outer.contrast = contrast
    monkeypatch.setattr(choice, "_psf_width", lambda _, fit: psf_width if fit is outer else 4)
    monkeypatch.setattr(choice, "_as_airless", lambda *_: inner)
    monkeypatch.setattr(choice, "_with_moon", lambda *_: inner)
    assert choice.beats(outer, SimpleNamespace(pixels=SimpleNamespace(rows=np.arange(9))), (None, None), ()) == wins


@pytest.mark.parametrize(("blur", "kept"), [(0.2, True), (30.0, False)])
def test_a_trial_moon_that_grows_into_a_disc_is_dropped_however_much_it_gains(monkeypatch, blur, kept):
    alone = SimpleNamespace(solution=SimpleNamespace(evidence=0))
    both = SimpleNamespace(solution=SimpleNamespace(evidence=500), moons=(Source(9, 9, 0.1, blur=blur),))
    monkeypatch.setattr(choice, "_sharpest_spot", lambda *_: (9.0, 9.0))
    monkeypatch.setattr(choice, "_as_airless", lambda *_: both)
    window = choice.Window(Box.of((32, 32)), None, None, SimpleNamespace(diffraction=3.0, shape=(32, 32)), 1.0)
    family = SimpleNamespace(box=Box.around(16, 16, 4), width=3.0)
    assert (choice._with_moon(window, family, None, alone) is both) == kept


@pytest.mark.parametrize(("radius", "flux", "lobe"), [(10, 0.6, True), (10, 0.2, False), (4, 0.6, False)])
def test_a_disc_that_rivals_the_body_is_a_lobe_though_the_first_edge_missed_it(radius, flux, lobe):
    disc = Source(40, 30, flux, blur=radius**2 / 4)
    lobes, near, far = lobes_or_moons(np.zeros((64, 64), bool), [disc], [], 3.0)
    assert (lobes[30, 40], near, far) == (lobe, [] if lobe else [disc], [])


def test_an_alternation_stops_unconverged_once_its_changes_grow(monkeypatch, scene):
    changes = iter([0.3, 0.2, 0.4, 0.0, 0.0, 0.0, 0.0])
    monkeypatch.setattr("dehalo._deconvolve.alternation._change", lambda *_: next(changes))
    fit = deconvolved(prepare(scene.image))
    assert (fit.alternations, fit.converged) == (3, False)


def test_the_end_of_the_frame_is_no_limb_of_a_halo_that_fills_it():
    camera, rng = replace(SMALL, size=90, body_radius=14.0), np.random.default_rng(3)
    light = Scene.of(camera, make_body(14.0, 3), make_psf(camera, 3, rng)).render()
    core = fit_core(prepare(add_noise(light + 3 * ndimage.gaussian_filter(light, 18), camera, rng)))
    assert diameter(core.body) == pytest.approx(28, rel=0.05)


def test_a_bright_diffraction_ring_is_no_limb():
    core = fit_core(prepare(airy_star(0.55, 0)))
    assert core.nature == "point" and core.diffraction == pytest.approx(3.7, rel=0.05)


def test_a_shelf_at_the_foot_of_the_spectrum_is_no_detail_of_a_star():
    star, rng = airy_star(0.2, 1), np.random.default_rng(1)
    grain = ndimage.gaussian_filter(star * rng.normal(0, 0.03, star.shape), 0.7) + rng.normal(0, 60, star.shape)
    mask = star > star.max() / 2
    width, _ = measure_resolution(star + grain, np.sqrt(np.abs(star) + 100), mask, mask & False, None)
    assert width == pytest.approx(3.7, rel=0.1)


def test_a_blanked_top_is_saturated_though_a_dead_pixel_breaks_its_rim(scene):
    image = scene.image.copy()
    top = ndimage.median_filter(image, 3) > 0.6 * ndimage.median_filter(image, 3).max()
    image[top], (row, column) = np.nan, np.argwhere(top)[0]
    image[row - 2 : row, column] = 0
    assert prepare(image).saturated[top].all()
    corner = Box.of(image.shape).radius(20, 20) < 4
    assert not prepare(np.where(corner, np.nan, scene.image)).saturated.any()


def test_the_blur_of_a_featured_body_counts_in_the_doubt_of_its_core():
    _, image = painted(lambda dx, dy: 1 + 25 * np.exp(-((dx - 0.3) ** 2 + dy**2) / 0.006))
    sharp, soft = (
        fit_core(prepare(one), diffraction_px=CAMERA.sampling) for one in (image, ndimage.gaussian_filter(image, 1.0))
    )
    assert soft.nature == sharp.nature == "featured"
    assert soft.doubt > 1.5 * sharp.doubt


@pytest.mark.parametrize("shape", [(30, 36), (45, 25)])
def test_a_band_holds_the_low_frequencies_of_an_fft(shape):
    band, image = Band(shape, 0.3), np.random.default_rng(0).normal(size=(2, 17, 20))
    rows, columns = np.abs(fft.fftfreq(shape[0]).astype("f4")) <= 0.3, fft.rfftfreq(shape[1]).astype("f4") <= 0.3
    spectrum = fft.rfft2(image, shape)
    np.testing.assert_allclose(band.spectrum(image), spectrum[:, rows][..., columns], atol=1e-3)
    smooth = fft.irfft2(spectrum * np.outer(rows, columns), shape)
    np.testing.assert_allclose(
        band.images(band.spectrum(image), Box.centred(shape)), fft.fftshift(smooth, (1, 2)), atol=1e-4
    )


def test_the_sky_inside_a_dark_border_is_no_body(scene):
    rng, image = np.random.default_rng(0), np.pad(scene.image + 0.2 * scene.image.max(), 3)
    frame = prepare(image + rng.normal(0, 1, image.shape))
    assert (frame.x, frame.y) == pytest.approx(scene.scene.photocentre + 3, abs=1.5)
    assert frame.plateau > 0.3 * ndimage.median_filter(scene.image, 3).max()


@pytest.mark.parametrize(("dy", "dx", "moved"), [(1.2, -4.3, True), (2.3, 0, True), (0, 0.8, False)])
def test_a_core_that_slid_goes_back_to_its_origin_and_the_light_stays_where_it_was(dy, dx, moved):
    body, psf = 1.0 * (Box.of((48, 48)).radius(22, 25) < 6), np.exp(-(Box.centred((31, 31)).radius(dx, dy) ** 2) / 4)
    fitted, centred = _centred(Fitted("airless", body, None, 0.0), psf, 3.0)
    assert (centred.argmax() == centred.size // 2) == moved
    np.testing.assert_allclose(*(ndimage.convolve(o, p) for o, p in ((fitted.body, centred), (body, psf))), atol=1e-4)


def test_light_that_saturation_hides_counts_in_the_error_of_dmag(scene, reduced):
    well = 0.6 * ndimage.median_filter(scene.image, 3).max()
    clipped = dehalo.reduce_frame(np.minimum(scene.image, well))
    assert "saturated" in clipped.flags
    assert clipped.moons["dmag_err"].min() > np.hypot(reduced.moons["dmag_err"].min(), 0.05)


def test_an_airless_body_has_no_light_beyond_its_limb(scene, reduced):
    assert fit_core(prepare(scene.image)).nature == "airless"
    assert reduced.object[scene.scene.limb_distance() > 1].sum() < 0.002 * reduced.object.sum()


def test_a_volcano_is_fitted_with_the_limb_and_its_waffle_spots_are_no_moons():
    body = make_body(CAMERA.body_radius, 3)
    body[len(body) // 2 + 4, len(body) // 2 + 6] += 0.15 * body.sum()
    psf = make_psf(CAMERA, 3, np.random.default_rng(3))
    waffle = sum(np.roll(psf, step, (0, 1)) for step in ((44, 18), (-18, 44), (-44, -18), (18, -44)))
    scene = Scene.of(replace(CAMERA, peak=3e5), body, (psf + 0.01 * waffle) / 1.04)
    result = dehalo.reduce_frame(add_noise(scene.render(), CAMERA, np.random.default_rng(0)))
    assert len(result.moons) == 0 and "lopsided" not in result.flags
    assert result.diameter_px == pytest.approx(diameter(body), rel=0.05)
    assert result.psf_fwhm_px == pytest.approx(fwhm(psf, Box.centred(psf.shape)), rel=0.1)


@pytest.fixture(scope="module")
def beside_a_trail():
    scene, knots = moon_scene(3, ()).scene, [(104 + 0.2 * step, 40.0 + step, 7.5) for step in range(0, 40, 2)]
    return scene, dehalo.reduce_frame(add_noise(scene.render(knots), SMALL, np.random.default_rng(0)))


def test_a_stars_trail_is_no_ring(beside_a_trail):
    scene, result = beside_a_trail
    assert not result.object[scene.limb_distance() > 5].any()


def test_the_ends_of_a_stars_trail_are_no_moons(beside_a_trail):
    assert len(beside_a_trail[1].moons) == 0


@pytest.mark.xfail(reason="a known limit: beside so bright a cloud, the limb is no isophote", strict=True)
def test_a_dim_disc_under_a_far_brighter_cloud_is_the_body():
    faint = replace(CAMERA, body_radius=26.0, peak=2e4)
    _, image = painted(lambda dx, dy: 1 + 300 * np.exp(-((dx - 0.3) ** 2 + dy**2) / 0.006), camera=faint)
    result = dehalo.reduce_frame(image)
    assert result.diameter_px == pytest.approx(52, rel=0.15)
    assert all(np.hypot(row["x"] - MOON[0], row["y"] - MOON[1]) < 1 for row in result.moons)


@pytest.mark.parametrize("brightness", [0.1, 0.6])
def test_a_ring_joins_the_object_and_makes_no_moon(brightness):
    rng, (y, x) = np.random.default_rng(2), np.indices((96, 96)) - 48.0
    ring = np.exp(-np.square((np.hypot(0.9 * x + 0.44 * y, (0.9 * y - 0.44 * x) / 0.45) - 40) / 1.5))
    body = np.sqrt(np.maximum(1 - (np.hypot(x, y) / 18) ** 2, 0)) + brightness * ring * (ring > 0.01)
    scene = Scene.of(CAMERA, body, make_psf(CAMERA, 2, rng))
    result = dehalo.reduce_frame(add_noise(scene.render([MOON]), CAMERA, rng))
    assert_the_moon_alone(result, scene, centre_px=1)
    ansae = Box.of(result.object.shape).radius(*scene.photocentre) > 30
    assert result.object[ansae].sum() == pytest.approx(scene.body[ansae].sum(), rel=0.6)


def test_the_short_ends_of_a_narrow_ring_are_no_moons():
    rng, (y, x) = np.random.default_rng(0), np.indices((96, 96)) - 48.0
    ring = np.exp(-np.square(np.hypot(x, y / 0.3) - 26))
    body = np.sqrt(np.maximum(1 - (np.hypot(x, y) / 11) ** 2, 0)) + 0.05 * ring * (ring > 0.01)
    scene = Scene.of(CAMERA, body, make_psf(CAMERA, 0, rng))
    assert_the_moon_alone(dehalo.reduce_frame(add_noise(scene.render([MOON]), CAMERA, rng)), scene)


def test_a_bright_band_at_the_frames_edge_is_not_the_primary():
    truth = moon_scene(3, (), replace(SMALL, body_radius=3.5, peak=5e4))
    image = truth.image + 900 * (np.arange(128) > 122)
    result = dehalo.reduce_frame(image)
    assert result.photocentre == pytest.approx(truth.scene.photocentre, abs=0.5)
    assert len(result.moons) == 0


def test_stripes_and_a_warm_column_make_no_moon_and_hide_none(scene, reduced):
    rows = np.random.default_rng(4).normal(0, 3 * SMALL.read_noise, (128, 1))
    result = dehalo.reduce_frame(scene.image + rows + 8 * SMALL.read_noise * (np.arange(128) == 110))
    np.testing.assert_allclose(result.moons["x"], reduced.moons["x"], atol=0.3)
    np.testing.assert_allclose(result.moons["snr"], reduced.moons["snr"], rtol=0.25)


def test_a_psf_that_holds_the_body_fails_the_frame():
    _, image = painted(lambda dx, dy: 1 + 60 * np.exp(-((dx - 0.7) ** 2 + dy**2) / 0.006))
    frame, cloud = prepare(image), np.zeros(image.shape, np.float32)
    core = fit_core(frame)
    cloud[np.unravel_index(ndimage.median_filter(image, 3).argmax(), image.shape)] = core.body.sum() / 3
    wrong = replace(core, nature=type(core.nature).POINT, body=cloud, limb=None)
    assert "collapsed" in deconvolve(frame, wrong, Settings(**settings()["deconvolve"])).soundness.failure


def test_a_fit_that_misses_the_body_fails(scene):
    frame = prepare(scene.image)
    core = fit_core(frame)
    striped = replace(core, body=core.body * (np.arange(128) % 6 < 3))
    stiff = Settings(**settings()["deconvolve"] | {"mu_psf": 1e7, "mu_obj": 1e5})
    assert "diverged" in deconvolve(frame, striped, stiff).soundness.failure


def test_an_error_plane_sets_the_weights(scene):
    frame, patch = prepare(scene.image), np.s_[5:25, 90:120]
    variance = frame.noise.variance(scene.image - frame.background)
    variance[patch] *= 25
    frame = replace(frame, variance=variance)
    weight = deconvolved(frame).weight
    assert np.median((weight * variance)[patch]) == pytest.approx(1, rel=0.2)


def test_a_round_pupil_passes_nothing_beyond_its_cut_off():
    transfer = airy_transfer(np.array([0, 0.125, 0.25, 0.3]), 4.0, 0.0)
    np.testing.assert_allclose(transfer, [1, 2 / 3 - np.sqrt(3) / 2 / np.pi, 0, 0], atol=2e-3)


@pytest.mark.parametrize("diffraction", [3.3, 4.2])
def test_the_joint_fits_derivatives_are_those_of_its_light(diffraction):
    rng, whole = np.random.default_rng(0), Box.of((45, 50))
    body, values = Airless.around(whole.radius(24.3, 21.6) < 8, diffraction)
    rows, columns = np.nonzero(whole.radius(24, 22) < 19)
    telescope, zeros = Telescope((60, 64), diffraction, 0.1), np.zeros(rows.size)
    joint, (usual, errors) = (
        Joint(body, telescope, Pixels(rows, columns, zeros, zeros, zeros > 0)),
        telescope.prior(1.0),
    )
    start = np.r_[values, usual + 0.3 * errors * rng.normal(size=usual.size), 0]
    scales, jacobian = np.r_[0.1 * body.prior[1], 0.1 * errors, 1e-4], joint.jacobian(start)
    for part, tolerance in (
        (slice(0, 1), 0.1),
        (slice(body.terms + 3, values.size), 0.01),
        (slice(values.size, None), 0.01),
    ):
        step = np.zeros(start.size)
        step[part] = 0.3 * scales[part] * rng.normal(size=scales[part].size)
        change = (joint.light(start + step) - joint.light(start - step)) / 2
        assert np.linalg.norm(change - step @ jacobian) < tolerance * np.linalg.norm(change)


def test_a_sloping_sky_is_background_and_no_part_of_the_psf():
    camera = replace(SMALL, body_radius=4.0)
    scene = Scene.of(camera, make_body(4.0, 2), make_psf(camera, 2, rng := np.random.default_rng(2)))
    image = expose(scene.render(), camera, rng)
    slope = np.percentile(image, 99.9) * np.linspace(0, 0.03, len(image))
    level, sloping = (dehalo.reduce_frame(one) for one in (image, image + slope))
    assert sloping.flags == level.flags
    assert sloping.psf[:, 64:].sum() == pytest.approx(level.psf[:, 64:].sum(), abs=0.01)
    assert sloping.psf.max() * sloping.object.sum() == pytest.approx(level.psf.max() * level.object.sum(), rel=0.02)


def test_the_band_limit_removes_a_grain_of_pixels_and_keeps_the_core():
    offsets = Box.centred((96, 101))
    psf = reframe(true := make_psf(SMALL, 1, np.random.default_rng(1)), Box.centred(true.shape), offsets)
    grainy = psf * (1 + 0.4 * (-1) ** np.indices(psf.shape).sum(0))
    for image in (psf, grainy):
        limited = band_limited(image.astype(np.float32), SMALL.sampling)
        assert np.abs(limited - psf).max() < 0.02 * psf.max() and limited.min() > 0


def test_the_fit_of_a_small_body_leaves_no_detail_in_the_psf_that_the_telescope_cannot_pass():
    fit = deconvolved(prepare(moon_scene(5, (), replace(SMALL, body_radius=6.0, peak=2e5)).image))
    beyond = np.hypot(*frequencies(fit.psf.shape)) * fit.diffraction > 1.3
    assert np.abs(fft.rfft2(fit.psf))[beyond].mean() < 1e-4 * fit.psf.sum()
