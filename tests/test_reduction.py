"""One frame through the public interface."""

from dataclasses import replace

import numpy as np
import pytest
from astropy.stats import mad_std
from scipy import ndimage, signal
from support import SMALL, deconvolved, moon_scene, settings

import dehalo
from dehalo._calibrate.frame import prepare
from dehalo._deconvolve.model import Settings
from dehalo._detect.inject import trials
from dehalo._numerics.arrays import Box
from dehalo._numerics.points import fwhm
from dehalo._simulate.optics import INFRARED, make_psf
from dehalo._simulate.scene import Scene, add_noise, expose


def positions(reduction):
    return np.array(sorted(zip(reduction.moons["x"], reduction.moons["y"], strict=True))).reshape(-1, 2)


def test_the_public_names():
    assert dehalo.__all__ == [
        *("DehaloError", "OrbitFit", "Reduction", "Results", "__version__"),
        *("add_moon", "fit_orbits", "open_results", "reduce_frame", "reduce_sequence"),
    ]


def test_moons_have_the_right_offsets_brightness_and_errors(scene, reduced):
    assert len(reduced.moons) == 2
    for row, (x, y, dmag) in zip(reduced.moons, scene.moons, strict=True):
        east, north = ((x, y) - scene.scene.photocentre) * [-10, 10]
        assert abs(row["east_mas"] - east) < 3.5 * row["east_err_mas"] < 10
        assert abs(row["north_mas"] - north) < 3.5 * row["north_err_mas"] < 10
        assert abs(row["dmag"] - dmag) < 3 * row["dmag_err"] < 0.4


def test_the_model_is_the_halo_without_the_moons(scene, reduced):
    truth, away = scene.scene, scene.scene.limb_distance() > 7
    assert np.sqrt(np.mean(((reduced.model - truth.render()) ** 2 * reduced.weight)[away])) < 0.35
    assert mad_std((reduced.residual * np.sqrt(reduced.weight))[away]) == pytest.approx(1, abs=0.1)
    assert reduced.psf_fwhm_px == pytest.approx(fwhm(truth.psf, Box.centred(truth.psf.shape)), rel=0.1)
    assert reduced.diameter_px == pytest.approx(
        2 * np.sqrt((truth.body > 0.1 * truth.body.max()).sum() / np.pi), rel=0.08
    )
    assert reduced.photocentre == pytest.approx(truth.photocentre, abs=0.5)
    assert reduced.flags == ()


def test_the_products_follow_the_conventions(scene, reduced):
    assert reduced.psf.sum() == pytest.approx(1, abs=1e-5)
    assert np.unravel_index(reduced.psf.argmax(), reduced.psf.shape) == (64, 64)
    assert reduced.object.min() >= 0
    np.testing.assert_allclose(reduced.model + reduced.residual, scene.image, atol=0.01)
    blurred = signal.fftconvolve(reduced.object, reduced.psf)[64:192, 64:192]
    background = (reduced.model - blurred)[40:88, 40:88]  # a level for each row, plus one for each column
    assert np.ptp(background - background.mean(0) - background.mean(1, keepdims=True)) < 1e-5 * blurred.max()


@pytest.mark.parametrize(
    "change",
    [lambda image: image * 1e-6, lambda image: image * 1e-22, lambda image: image + 3000, lambda image: image - 500],
    ids=["1e-6", "1e-22", "plus", "minus"],
)
def test_units_and_a_constant_change_nothing(scene, reduced, change):
    other = dehalo.reduce_frame(change(scene.image))
    np.testing.assert_allclose(positions(other), positions(reduced), atol=0.05)
    np.testing.assert_allclose(other.moons["dmag"], reduced.moons["dmag"], atol=0.03)
    np.testing.assert_allclose(other.moons["snr"], reduced.moons["snr"], rtol=0.05)


@pytest.mark.parametrize("fill", [np.nan, 0.0])
def test_a_blank_border_on_an_odd_oblong_frame_changes_nothing(scene, reduced, fill):
    other = dehalo.reduce_frame(np.pad(scene.image, ((7, 4), (20, 9)), constant_values=fill))
    np.testing.assert_allclose(positions(other) - [20, 7], positions(reduced), atol=0.15)


def test_a_flipped_frame_gives_flipped_moons(scene, reduced):
    np.testing.assert_allclose(
        positions(dehalo.reduce_frame(scene.image[::-1])) * [1, -1] + [0, 127], positions(reduced), atol=0.15
    )


@pytest.mark.parametrize("correlated", [False, True])
def test_sigma_is_a_standard_normal_without_moons(correlated):
    rng, truth = np.random.default_rng(3), moon_scene(3, (), replace(SMALL, size=192))
    image = truth.image
    if correlated:
        image = ndimage.gaussian_filter(image, 0.5) + 25 * ndimage.gaussian_filter1d(
            rng.normal(size=image.shape), 7, axis=1
        )
    result, limb = dehalo.reduce_frame(image), truth.scene.limb_distance()
    assert len(result.moons) == 0
    for near, far in ((5, 25), (25, 50), (50, 200)):
        values = result.sigma[(limb > near) & (limb < far) & np.isfinite(result.sigma)]
        assert (values.mean(), values.std()) == pytest.approx((0, 1), abs=0.2)


def test_a_clean_frame_gives_an_empty_table_with_its_columns():
    result = dehalo.reduce_frame(add_noise(moon_scene(2, ()).scene.render(), SMALL, np.random.default_rng(2)))
    assert len(result.candidates) == 0
    assert {"x", "east_mas", "dmag_err", "snr", "kind"} <= set(result.candidates.colnames)


def test_defects_are_named_and_none_is_a_moon():
    image = add_noise(moon_scene(2, ()).scene.render(), SMALL, np.random.default_rng(2))
    image[20, 30] += 3000
    image[99:102, 29:32] += 3000 * np.outer([0.12, 0.76, 0.12], [0.12, 0.76, 0.12])
    image[np.arange(100, 110), np.arange(90, 100)] += 900
    image[30:32, 100:102] += 1500
    image[31, 102] += 900
    found = dehalo.reduce_frame(image).candidates
    assert "moon" not in found["kind"]
    for x, y, kinds in (
        (30, 20, {"hot_pixel"}),
        (30, 100, {"hot_pixel"}),
        (95, 105, {"cosmic_ray"}),
        (101, 31, {"hot_pixel", "cosmic_ray"}),
    ):
        assert found["kind"][np.argmin(np.hypot(found["x"] - x, found["y"] - y))] in kinds


def test_a_source_on_the_edge_is_not_confirmed():
    found = dehalo.reduce_frame(moon_scene(2, ((1.0, 60.0, 6.0),)).image).candidates
    assert set(found["kind"][(found["x"] < 4) & (abs(found["y"] - 60) < 3)]) == {"edge"}


@pytest.mark.parametrize("dmag", [3.0, 6.0])
def test_a_moon_by_the_limb_stays_out_of_the_object(dmag):
    y, x = np.argwhere(abs(moon_scene(4, ()).scene.limb_distance() - 1.5 * SMALL.sampling) < 0.2)[5]
    result = dehalo.reduce_frame(moon_scene(4, ((float(x), float(y), dmag),)).image)
    np.testing.assert_allclose(positions(result), [[x, y]], atol=0.6)
    assert abs(result.moons["dmag"][0] - dmag) < 2.5 * result.moons["dmag_err"][0] < 0.5
    assert result.object[y - 1 : y + 2, x - 1 : x + 2].sum() == 0


@pytest.mark.parametrize("distance", [7, 8, 9])
def test_a_hot_cluster_beside_a_bright_moon_does_not_enter_the_psf(scene, reduced, distance):
    image = scene.image.copy()
    image[93:95, 30 + distance : 32 + distance] += 1200
    result = dehalo.reduce_frame(image)
    np.testing.assert_allclose(positions(result), positions(reduced), atol=0.2)
    assert np.linalg.norm(result.psf - reduced.psf) < 0.06 * np.linalg.norm(reduced.psf)


@pytest.mark.parametrize(
    "thicken", [lambda hit: hit + np.roll(hit, 1, 1), lambda hit: ndimage.gaussian_filter(hit, 0.5)]
)
@pytest.mark.parametrize("height", [300, 8000])
def test_a_thick_cosmic_ray_is_no_moon_and_leaves_the_psf_alone(scene, reduced, thicken, height):
    hit = np.zeros(scene.image.shape)
    hit[[104, 105, 106, 107, 108], [98, 99, 99, 100, 101]] = height
    result = dehalo.reduce_frame(scene.image + thicken(hit))
    np.testing.assert_allclose(positions(result), positions(reduced), atol=0.2)
    assert np.linalg.norm(result.psf - reduced.psf) < 0.06 * np.linalg.norm(reduced.psf)
    found = result.candidates
    assert set(found["kind"][np.hypot(found["x"] - 99, found["y"] - 106) < 4]) == {"cosmic_ray"}


@pytest.mark.parametrize("column", [-2, -1])
def test_a_cosmic_ray_along_the_border_makes_no_moon(scene, reduced, column):
    image = scene.image.copy()
    image[4:16, column] += np.random.default_rng(0).uniform(4e4, 9e4, 12)
    np.testing.assert_allclose(positions(dehalo.reduce_frame(image)), positions(reduced), atol=0.2)


@pytest.mark.parametrize("radius", [8.0, 14.0])
def test_at_a_low_strehl_ratio_the_halo_is_not_taken_for_the_body(radius):
    camera = replace(INFRARED, residual_rad=1.6, body_radius=radius)
    result = dehalo.reduce_frame(moon_scene(3, ((60.2, 150.6, 6.0),), camera).image)
    assert result.diameter_px == pytest.approx(2 * radius, rel=0.1)
    np.testing.assert_allclose(positions(result), [[60.2, 150.6]], atol=0.5)


def test_sigma_has_no_ripples_along_the_limb():
    scenes = [moon_scene(seed, (), replace(INFRARED, size=128)) for seed in range(3)]
    maps = [(dehalo.reduce_frame(one.image).sigma, np.rint(one.scene.limb_distance())) for one in scenes]
    means = [np.mean([np.nanmean(sigma[limb == distance]) for sigma, limb in maps]) for distance in range(5, 20)]
    assert np.abs(means).max() < 0.25


def test_a_resolved_twin_is_part_of_the_primary():
    rng, (y, x) = np.random.default_rng(0), np.indices((48, 48)) - 24
    pair = 1.0 * (np.hypot(x + 14, y) < 8) + 1.0 * (np.hypot(x - 14, y - 4) < 7)
    truth = Scene.of(SMALL, pair, make_psf(SMALL, 0, rng))
    result = dehalo.reduce_frame(expose(truth.render([(30.3, 100.6, 6.5)]), SMALL, rng))
    assert result.photocentre == pytest.approx(truth.photocentre, abs=0.5)
    assert (result.moons["x"][0], result.moons["y"][0]) == pytest.approx((30.3, 100.6), abs=0.5)
    assert result.moons["dmag"][0] == pytest.approx(6.5, abs=0.15)


def test_flags(scene):
    assert "saturated" in dehalo.reduce_frame(np.minimum(scene.image, 0.9 * np.percentile(scene.image, 99.7))).flags
    assert "cut_by_edge" in dehalo.reduce_frame(scene.image[:, 58:]).flags
    assert "not_converged" in dehalo.reduce_frame(scene.image, settings={"deconvolve.max_alternations": 2}).flags
    assert "poor_fit" in dehalo.reduce_frame(scene.image, settings={"deconvolve": {"mu_psf": 1e7, "mu_obj": 1e5}}).flags


@pytest.mark.parametrize(("radius", "flag"), [(0.6, "unresolved"), (4.0, "barely_resolved")])
def test_a_small_body_is_flagged_and_its_speckles_are_no_moons(radius, flag):
    result = dehalo.reduce_frame(
        moon_scene(5, (), replace(SMALL, body_radius=radius, peak=4e4 if radius > 1 else 8e5)).image
    )
    assert flag in result.flags
    assert len(result.moons) == 0


@pytest.mark.parametrize(
    ("image", "message"),
    [
        (np.zeros((64, 64)), "empty"),
        (np.full((64, 64), np.nan), "empty"),
        (np.random.default_rng(0).normal(size=(64, 64)), "no body"),
        (np.ones((8, 8)), "at least 32"),
        (np.ones((2, 64, 64)), "two-dimensional"),
    ],
)
def test_frames_that_cannot_be_reduced(image, message):
    with pytest.raises(dehalo.DehaloError, match=message):
        dehalo.reduce_frame(image)


def test_the_input_is_unchanged_and_unknown_offsets_are_masked(scene):
    image, mask = scene.image.copy(), Box.of((128, 128)).radius(30, 96) < 9
    result = dehalo.reduce_frame(image, mask=mask)
    np.testing.assert_array_equal(image, scene.image)
    assert len(result.moons) == 1
    assert result.moons["east_mas"].mask.all()


@pytest.mark.slow
def test_injected_moons_are_found_as_often_as_the_limits_say():
    frame, options = prepare(moon_scene(6, (), replace(SMALL, size=192)).image), Settings(**settings()["deconvolve"])
    rounds = trials(frame, deconvolved(frame), options, rounds=14, **settings()["detect"])
    moons = [moon for _, _, added in rounds for moon in added]
    half, most = (np.mean([moon.found for moon in moons if moon.completeness == level]) for level in (0.5, 0.95))
    assert 0.3 <= half <= 0.7
    assert most >= 0.85
