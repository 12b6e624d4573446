"""Moons and speckles beside small bodies, and moons that look odd."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import ndimage
from spoilt import spoilt_frame
from support import SMALL, deconvolved, moon_scene, searched, settings

import dehalo
from dehalo._calibrate.frame import prepare
from dehalo._detect.candidates import detect
from dehalo._moons import shapes
from dehalo._moons.kinship import from_kin, round_sources, twins_variance
from dehalo._moons.scatter import local_excess
from dehalo._numerics.arrays import Box
from dehalo._numerics.points import Source
from dehalo._simulate.optics import make_psf
from dehalo._simulate.scene import Scene, add_noise

TINY = replace(SMALL, body_radius=3.0)


def noisy(image, camera=SMALL):
    return add_noise(image, camera, np.random.default_rng(7))


def only_moon(image, x, y, **options):
    moons = dehalo.reduce_frame(image, **options).moons
    assert len(moons) == 1
    assert (moons["x"][0], moons["y"][0]) == pytest.approx((x, y), abs=0.7)
    return moons[0]


@pytest.mark.parametrize("dmag", [1.5, 5.0])
def test_a_moon_beside_a_small_body_is_found_however_bright(dmag):
    row = only_moon(moon_scene(6, ((95.2, 80.6, dmag),), TINY).image, 95.2, 80.6)
    assert abs(row["dmag"] - dmag) < 3 * row["dmag_err"] < 0.9
    assert row["false_alarm"] < 0.01


def test_the_throughput_is_measured_all_round_an_oblong_body():
    """A moon that is too faint to be fitted rests on it. The ends leave under half of what the sides do."""
    camera, (y, x) = replace(SMALL, peak=2e5), np.indices((41, 41)) - 20
    scene = Scene.of(camera, 1.0 * (np.hypot(x / 15, y / 6) < 1), make_psf(camera, 2, np.random.default_rng(2)))
    x, y = (np.rint(scene.photocentre).astype(int) + np.array([(27, 0), (-27, 4), (8, 18), (-3, -18)])).T
    empty = searched(noisy(scene.render(), camera))
    flux = 2 * empty.error[y, x]
    full = searched(noisy(scene.render(list(zip(x, y, -2.5 * np.log10(flux), strict=True))), camera))
    ends, sides = ((full.contrast - empty.contrast)[y, x] / flux).reshape(2, 2).mean(1)
    assert sides == pytest.approx(1, abs=0.25)
    assert ends > sides / 2


def test_a_faint_moon_keeps_its_flux_all_round_two_lobes():
    """Under one fit of the body, which otherwise takes a share too."""
    camera, (y, x) = replace(SMALL, peak=1e5), np.indices((41, 41)) - 20
    scene = Scene.of(camera, 1.0 * (np.hypot(abs(x) - 4, y) < 4), make_psf(camera, 2, np.random.default_rng(2)))
    fit = deconvolved(frame := prepare(noisy(scene.render(), camera)))
    empty, shares = detect(frame, fit, **settings()["detect"]), []
    for place in 17 * np.exp(2j * np.pi * np.arange(8) / 8):
        x, y = np.rint(np.add(scene.photocentre, (place.real, place.imag))).astype(int)
        moon = scene.render([(x, y, -2.5 * np.log10(empty.error[y, x]))]) - scene.render()
        both = replace(frame, image=frame.image + moon), replace(fit, residual=fit.residual + moon)
        shares.append((detect(*both, **settings()["detect"]).contrast - empty.contrast)[y, x] / empty.error[y, x])
    assert np.sqrt(np.mean(np.log(shares) ** 2)) < 0.3


def test_a_faint_cosmic_ray_on_a_small_body_does_not_enter_the_psf():
    camera = replace(SMALL, body_radius=5.0, peak=1e5)
    scene = moon_scene(6, (), camera).scene
    (x, y), clean = np.rint(scene.photocentre).astype(int), noisy(scene.render(), camera)
    struck = clean.copy()
    struck[y - 2 : y + 3, x + 2] += 0.04 * camera.peak
    before, after = (dehalo.reduce_frame(image).psf for image in (clean, struck))
    assert np.linalg.norm(after - before) < 0.06 * np.linalg.norm(before)


def test_waffle_spots_are_no_moons_but_one_such_spot_is():
    scene = moon_scene(6, (), TINY).scene
    (x, y), spots = scene.photocentre, [(27, 11), (-11, 27), (-27, -11), (11, -27)]
    waffle = [(x + dx, y + dy, 5.0 + 0.1 * index) for index, (dx, dy) in enumerate(spots)]
    assert len(dehalo.reduce_frame(noisy(scene.render(waffle))).moons) == 0
    only_moon(noisy(scene.render(waffle[:1])), *waffle[0][:2])


@pytest.mark.parametrize(("own_halo", "twins"), [(0.1, True), (0.001, False)])
def test_two_peaks_are_twins_only_round_a_spot_that_is_bright_enough_to_make_them(own_halo, twins):
    flux, spots = np.zeros((64, 64)), [Source(32, 32, own_halo), Source(5, 9, 1.0)]
    flux[32, [22, 42]] = 1
    field = SimpleNamespace(resolved=False, spots=spots, halo_of=lambda spot: spot.flux + 0 * flux)
    assert twins_variance(field, [(32, 22), (32, 42)], flux).any() == twins


@pytest.mark.parametrize(("gap", "twins"), [(2.0, False), (8.0, True)])
def test_the_misfit_at_the_limb_is_no_twin_of_a_moon(gap, twins):
    flux, limb = np.zeros((64, 64)), np.full((64, 64), 20.0)
    flux[32, [22, 42]], limb[32, 22] = 10, gap
    grid, spots = SimpleNamespace(window=Box.of(flux.shape)), [Source(32, 32, 1.0)]
    field = SimpleNamespace(resolved=False, spots=spots, halo_of=lambda _: limb, limb=limb, width=4.0, grid=grid)
    assert (from_kin(field, (), 0 * flux, flux, np.ones(flux.shape))[32, 42] > 0) == twins


def test_a_sources_ring_is_judged_against_that_source_even_if_its_own_noise_is_lower():
    whole, offsets = Box.of((64, 64)), Box.centred((129, 129))
    psf = 1 / (1 + (offsets.radius() / 2) ** 2) ** 1.5
    field = SimpleNamespace(grid=SimpleNamespace(window=whole, offsets=offsets), width=4.0, smooth_psf=psf)
    flux, error = np.zeros(whole.shape), np.ones(whole.shape)
    flux[32, 32], flux[33, 36], error[33, 36] = 100, 15, 0.1
    rms = np.sqrt(error**2 + round_sources(field, flux, error))
    assert flux[33, 36] / rms[33, 36] < 5 and rms[32, 32] == 1


@pytest.mark.parametrize(("share", "moons"), [(1.0, 2), (0.05, 0)])
def test_a_peak_is_no_moon_if_the_moon_that_fits_it_is_far_fainter(monkeypatch, share, moons):
    def dimmed(*given, fit=shapes._fit_moon):
        source, *rest = fit(*given)
        return source.scaled(share), *rest

    monkeypatch.setattr(shapes, "_fit_moon", dimmed)
    assert sum(peak.kind == "moon" for peak in searched(moon_scene().image).candidates) == moons


def test_a_peak_on_a_bright_stars_spike_is_less_significant_than_one_beside_it():
    scene, star, rng = moon_scene(6, ()).scene, complex(15, 15), np.random.default_rng(1)

    def snr_with_knots_along(direction):
        knots = star + direction * np.r_[45:80:7, 100:112:7]
        lit = [(knot.real, knot.imag, rng.uniform(5.8, 6.4)) for knot in knots]
        image = noisy(scene.render([(star.real, star.imag, -1.0), (star.real + 90, star.imag, 4.5), *lit]))
        peaks = dehalo.reduce_frame(image).candidates
        return peaks["snr"][np.argmin(np.hypot(peaks["x"] - star.real - 90, peaks["y"] - star.imag))]

    assert snr_with_knots_along(1) < 0.6 * snr_with_knots_along(1j)


def test_the_six_uneven_spots_of_a_segmented_mirror_are_no_moons():
    scene = moon_scene(6, (), TINY).scene
    spots = complex(*scene.photocentre) + 30 * np.exp(1j * np.radians([20, 80, 320]))
    lit = [(spot.real, spot.imag, dmag) for spot, dmag in zip(spots, (4.8, 5.3, 5.4), strict=True)]
    assert len(dehalo.reduce_frame(noisy(scene.render(lit))).moons) == 0


@pytest.mark.parametrize("seed", [9, 12])
def test_a_subtracted_speckle_of_a_bright_point_does_not_grow_into_a_moon(seed):
    peaks = dehalo.reduce_frame(moon_scene(seed, (), replace(SMALL, body_radius=0.6, peak=8e5)).image).candidates
    assert np.ma.filled(peaks["false_alarm"], 1).min() > 0.01


def test_a_moon_on_a_dark_sky_is_not_judged_against_its_own_photons():
    camera = replace(SMALL, peak=3e3, read_noise=0.5)
    found = [only_moon(moon_scene(2, ((20.0, 108.0, dmag),), camera).image, 20, 108)["snr"] for dmag in (9.0, 7.5)]
    assert found[1] / found[0] == pytest.approx(10**0.6, rel=0.15)


def test_a_trailed_moon_is_measured_with_its_trail():
    scene, steps = moon_scene(2, ()).scene, np.linspace(-3.5, 3.5, 9)
    row = only_moon(noisy(scene.render([(28 + step, 95, 5.5 + 2.5 * np.log10(9)) for step in steps])), 28, 95)
    assert row["trail_px"] == pytest.approx(7.8, abs=1.5)
    assert abs(row["dmag"] - 5.5) < 3 * row["dmag_err"] < 0.5


def test_a_trail_too_faint_to_claim_counts_in_the_error_of_the_brightness():
    scene, steps, pulls = moon_scene(2, ()).scene, np.linspace(-2.5, 2.5, 9), []
    places = [(28, 95), (100, 30), (25, 30), (104, 100)]
    error = searched(noisy(scene.render())).error
    moons = [(x, y, -2.5 * np.log10(13 * error[y, x])) for x, y in places]
    light = scene.render([(x + dx, y, dmag + 2.5 * np.log10(9)) for x, y, dmag in moons for dx in steps])
    for seed in range(7, 17):
        found = searched(add_noise(light, SMALL, np.random.default_rng(seed)))
        for x, y, dmag in moons:
            peak = min(found.candidates, key=lambda peak: np.hypot(peak.x - x, peak.y - y))
            pulls += [(peak.dmag - dmag) / peak.dmag_err] * (peak.trail == 0)
    assert len(pulls) > 20
    assert np.median(pulls) < 2


def test_a_trail_that_runs_into_the_edge_is_no_moon():
    scene, steps = moon_scene(2, ()).scene, np.linspace(-4, 4, 9)
    found = searched(noisy(scene.render([(7 + step, 95, 5.5 + 2.5 * np.log10(9)) for step in steps])))
    assert [peak.kind for peak in found.candidates if peak.snr > 10 and not peak.masked] == ["edge"]


def test_a_copy_of_a_small_body_is_told_from_a_moon_wherever_it_falls_between_pixels():
    scene = moon_scene(6, (), TINY).scene
    alone, (x, y) = scene.render(), scene.photocentre
    found = searched(noisy(scene.render([(x - 30, y + 20, 4.5)]) + 0.025 * ndimage.shift(alone, (-28.25, 15.25))))
    moon, ghost = (
        min(found.candidates, key=lambda peak: np.hypot(peak.x - x - dx, peak.y - y - dy))
        for dx, dy in ((-30, 20), (15.25, -28.25))
    )
    assert (moon.kind, ghost.kind) == ("moon", "speckle")
    assert ghost.over_speckle < 0 < moon.over_speckle


def test_the_noise_has_no_patches_beyond_the_part_where_the_speckles_are_fitted():
    camera = replace(SMALL, size=256, peak=1e3)
    found = searched(noisy(moon_scene(2, (), camera).scene.render(), camera))
    far = found.error[(Box.centred(found.error.shape).radius() > 50) & found.trusted]
    assert far.max() < 1.15 * np.median(far)


@pytest.mark.parametrize("value", [0, 6e4])
def test_a_bad_pixel_on_a_moon_does_not_reject_it(value):
    image = moon_scene(2, ((28.0, 95.0, 4.5),)).image.copy()
    image[95, 29] = value
    assert only_moon(image, 28, 95)["dmag"] == pytest.approx(4.5, abs=0.2)


def test_coarse_pixels_do_not_make_a_moon_a_defect():
    fine = moon_scene(2, ((40.5, 190.5, 5.0),), replace(SMALL, size=256, body_radius=16.0)).image
    only_moon(fine.reshape(128, 2, 128, 2).sum((1, 3)), 20, 95)


def test_the_map_and_the_table_give_one_significance(reduced):
    for row in reduced.moons:
        peak = ndimage.maximum_filter(np.nan_to_num(reduced.sigma), 3)[round(row["y"]), round(row["x"])]
        assert peak == pytest.approx(row["snr"], rel=0.06)


def test_a_hot_pixel_in_a_smoothed_frame_is_no_moon():
    image = noisy(moon_scene(6, ()).scene.render([(95.2, 90.6, 7.0)]))
    image[25, 30] += 25 * SMALL.read_noise
    only_moon(ndimage.gaussian_filter(image, 1.1), 95.2, 90.6)


@pytest.mark.parametrize(
    ("fault", "resampling", "seeds"),
    [
        ("A cluster of hot pixels", "Smoothed", (1, 4, 16)),
        ("A cosmic ray", "Smoothed", (23, 28, 31)),
        ("A star in the subtracted sky", "As taken", (4, 6, 11)),
        ("A patch of correlated noise", "As taken", range(1, 8)),
    ],
)
def test_a_frames_faults_make_no_moons(fault, resampling, seeds):
    """Each set of frames has false moons without the rules for its fault. `benchmarks/defects.py` gives the rates."""
    assert not any(len(dehalo.reduce_frame(spoilt_frame(fault, resampling, seed)).moons) for seed in seeds)


def test_a_noisy_patch_raises_the_noise_at_its_own_peaks_and_a_moon_does_not():
    whole, noise = Box.of((160, 160)), ndimage.gaussian_filter(np.random.default_rng(1).normal(size=(160, 160)), 1.5)
    sigma = noise / noise.std() * np.where(whole.radius(40, 40) < 12, 4, 1)
    sigma += 7 * np.exp(-np.square(whole.radius(120, 120) / 3))
    excess = local_excess(sigma.astype(np.float32), 3.5)
    assert (sigma / excess)[:80, :80].max() < 4.5 < sigma[:80, :80].max() / 1.5
    assert excess[120, 120] == 1


def test_a_moons_own_dark_ring_is_no_noise():
    radius = Box.of((80, 80)).radius(40, 40) / 3.5
    sigma = np.random.default_rng(1).normal(size=radius.shape) + np.where(radius < 0.6, 20, -5) * (radius < 1.35)
    assert local_excess(sigma.astype(np.float32), 3.5)[40, 40] == 1


def test_a_bright_moon_shows_its_own_width_where_a_hazy_limb_passes_for_a_wider_psf():
    scene = moon_scene(2, (), replace(SMALL, body_radius=20.0)).scene
    hazy = replace(scene, body=ndimage.gaussian_filter(scene.body, 1.3))
    moon = only_moon(noisy(hazy.render([(20.3, 100.6, 6.5)])), 20.3, 100.6)
    assert abs(moon["dmag"] - 6.5) < 2 * moon["dmag_err"] < 0.15


CALM = replace(SMALL, peak=2e5, residual_rad=0.5, static_rad=0.2)


def test_the_top_of_a_bright_moon_that_the_psf_took_up_is_no_defect():
    scene = moon_scene(3, (), replace(CALM, body_radius=1.4, static_rad=0.4)).scene
    x, y = np.add(scene.photocentre, (11.3, 9.4))
    peaks = dehalo.reduce_frame(noisy(scene.render([(x, y, 2.2)]))).candidates
    assert list(peaks["kind"][np.hypot(peaks["x"] - x, peaks["y"] - y) < 3]) == ["moon"]


@pytest.mark.parametrize("seed", [1, 3])
def test_a_ghost_of_a_resolved_body_leaves_no_moon(seed):
    scene = moon_scene(seed, (), replace(CALM, body_radius=6.0)).scene
    haunted = replace(scene, psf=scene.psf + 0.05 * np.roll(scene.psf, (17, 24), (0, 1)))
    assert len(dehalo.reduce_frame(noisy(haunted.render())).moons) == 0


def test_a_bright_moon_has_no_rings_in_the_map():
    scene = moon_scene(2, (), replace(CALM, size=160, body_radius=16.0, peak=1e5)).scene
    x, y = np.add(scene.photocentre, (31, 9.4))
    sigma = dehalo.reduce_frame(noisy(scene.render([(x, y, 6.0)]))).sigma
    assert sigma[round(y), round(x)] > 100
    assert np.nanmax(np.abs(sigma[np.abs(Box.of(sigma.shape).radius(x, y) - 16.5) < 3.5])) < 4
