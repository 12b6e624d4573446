"""Moons that are bright enough to pass for part of the primary's PSF, or for the primary itself."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage, signal
from support import SMALL, moon_scene

import dehalo
from dehalo._calibrate.frame import prepare
from dehalo._calibrate.primary import find_primary
from dehalo._core_fit.companions import companions, fitted_alone
from dehalo._core_fit.limb import outermost_limb
from dehalo._core_fit.start import fit_core
from dehalo._numerics.arrays import Box
from dehalo._numerics.body import diameter
from dehalo._numerics.points import Source
from dehalo._simulate.optics import make_psf
from dehalo._simulate.scene import Scene, add_noise, expose, make_body


def binary(radius, separation, dmag, seed=3):
    """A primary of this radius with one moon, both in pixels. Returns the scene, the moon and the noisy image."""
    camera, rng = replace(SMALL, body_radius=radius, peak=1e5), np.random.default_rng(seed)
    scene = Scene.of(camera, make_body(radius, seed), make_psf(camera, seed, rng))
    scene = replace(scene, body=scene.body * camera.peak / scene.render().max())
    moon = (*(scene.photocentre + separation * np.array([np.cos(seed), np.sin(seed)])), dmag)
    return scene, moon, expose(scene.render([moon]), camera, rng)


@pytest.mark.parametrize(
    ("radius", "separation", "dmag"),
    [(1.0, 8.5, 1.0), (1.0, 12.0, 0.4), (1.0, 11.0, 2.2), (2.8, 14.0, 0.4), (2.8, 10.0, 1.5), (5.0, 16.0, 0.5)],
)
def test_a_bright_moon_close_to_a_small_primary_is_measured_from_the_brighter_of_the_two(radius, separation, dmag):
    scene, moon, image = binary(radius, separation, dmag)
    result = dehalo.reduce_frame(image)
    assert result.photocentre == pytest.approx(scene.photocentre, abs=0.5)
    (found,) = result.moons
    assert (found["x"], found["y"]) == pytest.approx(moon[:2], abs=0.5)
    assert abs(found["dmag"] - dmag) < 2 * found["dmag_err"] < 0.8


def with_a_body(separation, radius, stretch=1.0):
    """A body of 8 px in radius beside an ellipse that is as bright. Returns its scene, the moon and the image."""
    scene, (x, y, _), _ = binary(8.0, separation, 0.0)
    rows, columns = np.indices(scene.body.shape)
    inside = np.clip(radius + 0.5 - np.hypot((columns - x) * stretch, (rows - y) / stretch), 0, 1)
    moon = inside * np.median(scene.body[scene.body > 0])
    image = expose(replace(scene, body=scene.body + moon).render(), SMALL, np.random.default_rng(0))
    return scene, (x, y, 2.5 * np.log10(scene.body.sum() / moon.sum())), image


@pytest.mark.parametrize(
    "moon", [(22.0, 2.5), (22.0, 3.0), (28.0, 4.2, 1.2), (54.0, 4.0)], ids=["small", "close", "oval", "far"]
)
def test_a_resolved_moon_is_measured_and_widens_neither_the_psf_nor_the_body(moon):
    radius, (scene, moon, image) = moon[1], with_a_body(*moon)
    result = dehalo.reduce_frame(image)
    (found,) = result.moons
    assert (found["x"], found["y"], found["dmag"]) == pytest.approx(moon, abs=0.2)
    assert found["size_px"] == pytest.approx(2 * radius, rel=0.15)
    assert result.psf.max() == pytest.approx(scene.psf.max(), rel=0.15)
    assert diameter(result.object) == pytest.approx(diameter(scene.body), rel=0.04)


def test_a_faint_moon_of_a_resolved_pair_is_measured_from_the_brighter_body():
    scene, _, _ = with_a_body(28.0, 6.5)
    pair = scene.body + 0.3 * np.roll(scene.body, (4, 28), (0, 1))
    image = expose(replace(scene, body=pair).render([(30.3, 100.6, 6.5)]), SMALL, np.random.default_rng(0))
    result = dehalo.reduce_frame(image)
    assert result.photocentre == pytest.approx(scene.photocentre, abs=0.3)
    assert sorted(result.moons["dmag"]) == pytest.approx(-2.5 * np.log10([0.3, 1.3]) + [0, 6.5], abs=0.15)


def test_a_blot_far_from_the_body_is_no_resolved_moon():
    whole, psf = Box.of((96, 96)), binary(8.0, 0.0, 0.0)[0].psf
    disc, guess = 1.0 * (whole.radius(40, 50) < 6), Source(40.5, 50.5, 1.0, blur=6.0)
    moon = fitted_alone(guess, signal.fftconvolve(disc, psf[1:, 1:], "same"), disc >= 0, psf, 3.5)
    assert (moon.x, moon.y, moon.diameter) == pytest.approx((40, 50, 12), abs=0.3)
    assert fitted_alone(guess, disc, disc >= 0, psf, 3.5) is None


def test_a_sharp_edge_apart_from_the_body_is_no_limb_where_it_belongs_to_a_moon():
    whole = Box.of((160, 160))
    moon = whole.radius(112, 80) < 7
    sharp = ndimage.gaussian_filter((whole.radius(70, 80) < 25) + 0.25 * moon, 1.7)
    primary = find_primary(sharp + 0.5 * ndimage.gaussian_filter(sharp, 20), 1e-3)
    reaches = [outermost_limb(primary, moons, 3.5, 1e-3)[1][80, 112] for moons in (moon & False, moon)]
    assert reaches == [True, False]


def test_correlated_noise_round_a_faint_body_makes_no_companion():
    disc = Box.of((200, 200)).radius(100, 100) < 40
    noise = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=disc.shape), 1.5)
    assert companions(disc + 0.15 * noise / noise.std(), disc, 4.0) == ([], [])


def test_a_disc_that_touches_the_body_is_a_lobe_and_no_moon():
    assert not len(dehalo.reduce_frame(with_a_body(12.0, 4.0)[2]).moons)


def test_a_bright_moon_stays_out_of_the_psf():
    scene, moon, image = binary(1.0, 11.0, 1.0)
    psf, (dx, dy) = dehalo.reduce_frame(image).psf, np.rint(moon[:2] - scene.photocentre).astype(int)
    assert psf[len(psf) // 2 + dy, len(psf) // 2 + dx] < 0.1 * psf.max()


def test_a_bright_moon_does_not_make_a_point_of_a_small_body():
    assert fit_core(prepare(binary(4.0, 16.0, 2.0)[2])).nature == "airless"


@pytest.mark.slow
def test_the_moon_of_a_point_keeps_its_flux_in_a_sequence():
    shots = [binary(1.0, 11.0, 1.0) for _ in range(3)]
    frames = np.array([np.roll(image, 3 * index, 0) for index, (_, _, image) in enumerate(shots)])
    (found,) = dehalo.reduce_sequence(frames, scale_mas=10, up_pa_deg=0, mjd=60500 + np.arange(3) / 1440).moons
    assert found["separation_mas"] == pytest.approx(110, abs=5)
    assert found["dmag"] == pytest.approx(1.0, abs=0.3)


@pytest.mark.slow
def test_a_resolved_moon_keeps_its_flux_in_a_sequence_that_turns():
    scene, (x, y, dmag), _ = with_a_body(22.0, 3.5)
    angles, rng, moon = 8.0 * np.arange(4), np.random.default_rng(0), Box.of(scene.body.shape).radius(x, y) < 3.5
    body = scene.body + moon * 10 ** (-0.4 * dmag) * scene.body.sum() / moon.sum()
    bodies = (ndimage.rotate(body, angle, reshape=False, order=1) for angle in angles)
    frames = np.array([expose(replace(scene, body=one).render(), SMALL, rng) for one in bodies])
    (found,) = dehalo.reduce_sequence(frames, scale_mas=10, up_pa_deg=angles, mjd=60500 + angles / 1440).moons
    assert found["dmag"] == pytest.approx(dmag, abs=0.1)


def test_the_first_ring_round_a_small_body_is_no_limb():
    radius = Box.of((128, 128)).radius(64, 64)
    image = 1e5 * ndimage.gaussian_filter((radius < 6) + 0.07 * (radius < 14.5), 1.7)
    core = fit_core(prepare(np.random.default_rng(0).normal(image, 1 + np.sqrt(image) / 3)), diffraction_px=4.0)
    assert np.count_nonzero(core.body) < np.pi * 9**2


def test_the_halo_of_a_bright_cloud_at_the_limb_is_no_companion():
    whole, rng = Box.of((160, 160)), np.random.default_rng(0)
    disc = whole.radius(80, 80) < 40
    light = disc + 2 * np.exp(-np.square(whole.radius(122, 80) / 15)) * (1 + rng.normal(0, 0.05, disc.shape))
    moon = 0.5 * np.exp(-np.square(whole.radius(30, 80) / 2.4))
    (found,), _ = companions(ndimage.gaussian_filter(light + moon, 0.8), disc, 4.0)
    assert (found.x, found.y) == pytest.approx((30, 80), abs=0.5)


@pytest.mark.parametrize(("height", "primary"), [(0.12, 64), (0.02, 95)])
def test_a_larger_source_with_a_soft_edge_is_the_primary_if_it_has_more_light_than_a_star(height, primary):
    whole = Box.of((128, 128))
    image = np.exp(-np.square(whole.radius(95, 20) / 2.4)) + height * np.exp(-np.square(whole.radius(64, 64) / 10))
    assert find_primary(image, 1e-3).position[0] == pytest.approx(primary, abs=1)


@pytest.mark.parametrize(("separation", "dmag"), [(8.0, 2.0), (9.0, 3.0)])
def test_a_moon_that_touches_the_image_of_a_small_body_is_no_part_of_its_outline(separation, dmag):
    scene, _, image = binary(4.0, separation, dmag)
    assert diameter(fit_core(prepare(image)).body) == pytest.approx(diameter(scene.body), rel=0.05)


@pytest.mark.parametrize("seed", [4, 11, 13])
def test_a_close_moon_is_not_painted_on_an_outline_that_stretches_to_reach_it(seed):
    scene = moon_scene(seed, (), replace(SMALL, body_radius=6.0, peak=1e5, static_rad=0.5)).scene
    moon = *np.add(scene.photocentre, (10.5, 0)), 2.4
    result = dehalo.reduce_frame(add_noise(scene.render([moon]), SMALL, np.random.default_rng(0)))
    (found,) = result.moons
    assert (found["x"], found["y"], found["dmag"]) == pytest.approx(moon, abs=0.3)
    assert result.diameter_px == pytest.approx(diameter(scene.body), rel=0.05)
