"""Tracks through the frames of an epoch."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from maps import BLUR, ERROR, make_views, moon
from scipy import ndimage, stats
from support import table

from dehalo._combine import views as view_module
from dehalo._combine.epoch import combine
from dehalo._combine.nulls import LEVELS, shuffled_tail
from dehalo._combine.search import Settings
from dehalo._combine.stack import STRIP_PIXELS, SkyGrid, Stack, velocity_grid
from dehalo._combine.views import Frames, Plain, Shelf
from dehalo._formats.epoch import write_epoch
from dehalo._formats.provenance import Provenance
from dehalo._numerics.arrays import Box

SETTINGS = Settings(max_speed_mas_min=2.0, radius_mas=None, false_alarm=0.01)


def kinds(epoch):
    return [found.identity.kind for found in epoch.found if found.false_alarm < 0.01]


def written(tmp_path, views):
    write_epoch(tmp_path, combine(views, SETTINGS), "Rock", Provenance("", {}, {}))
    moons = table(tmp_path / "moons.ecsv")
    return moons[moons["kind"] == "moon"]


def test_a_moon_too_faint_for_one_frame_is_found_with_its_motion(tmp_path):
    (row,) = written(tmp_path, make_views(12, sources=[moon((300, -150), (0.9, 1.2), 3.0)]))
    for name, truth in {
        "east{}_mas": 300,
        "north{}_mas": -150,
        "v_east{}_mas_min": 0.9,
        "v_north{}_mas_min": 1.2,
    }.items():
        assert abs(row[name.format("")] - truth) < 3.5 * row[name.format("_err")]
    assert row["snr"] == pytest.approx(3 * np.sqrt(12), abs=3)
    assert row["dmag"] == pytest.approx(-2.5 * np.log10(3 * ERROR), abs=0.3)
    assert len(table(tmp_path / "measurements.ecsv")) >= 12


def test_a_bright_moon_makes_no_ghosts_and_hides_no_faint_one():
    epoch = combine(make_views(12, 1, [moon((300, 0), (0, 1.5), 300), moon((-200, 250), (1, 0), 3.5)]), SETTINGS)
    assert kinds(epoch) == ["moon", "moon"]


def test_moons_do_not_raise_the_spread_that_they_are_judged_against():
    """One epoch's nulls give a spread to some 8%, so several are averaged."""
    moons = [moon(place, (0.8, 0.6), 2.2) for place in ((220, 0), (-120, 190), (-120, -190))]
    found = [item for seed in (4, 5, 6) for item in combine(make_views(12, seed, moons), SETTINGS).found[:3]]
    errors = [item.null.spread / np.sqrt(item.track.weight.mean()) for item in found]
    assert np.mean(errors) == pytest.approx(ERROR, rel=0.06)


@pytest.mark.parametrize("scale", [0.3, 5.0], ids=["grain", "blotches"])
def test_the_filter_rejects_noise_of_another_size_than_a_moon_and_keeps_the_flux(monkeypatch, scale):
    def found():
        views, rng = make_views(10, 3, [moon((300, 100), (0.8, 0.6), 8.0)]), np.random.default_rng(0)
        for view in views:
            noise = ndimage.gaussian_filter(rng.normal(size=view.shape), scale * BLUR, mode="wrap")
            view.read().flux[...] += 2 * ERROR * noise / noise.std()
        return combine(views, SETTINGS).found[0]

    filtered = found()
    monkeypatch.setattr("dehalo._combine.epoch.through_best_filter", lambda frames, *_: frames)
    assert filtered.snr > 1.2 * found().snr
    assert filtered.contrast == pytest.approx(8 * ERROR, rel=0.15)


def test_a_peak_among_speckles_that_flare_is_less_rare_than_among_those_that_dip():
    def rarity(sign):
        views = make_views(4, 3, [moon((300, 100), (0, 0), 12.0)], step_minutes=0.5, turn_deg=0)
        for view, other in zip(views, make_views(4, 8), strict=True):
            view.read().flux[...] += sign * ERROR * (np.square(other.read().flux / ERROR) - 1)
        return combine(views, SETTINGS).found[0].null.gaussian(12.0)

    assert rarity(1) < 0.8 * rarity(-1)


def test_a_faint_track_that_flickers_is_less_rare_and_a_bright_one_is_still_a_moon():
    def best(snr, swing):
        def source(index, minute, geometry):
            return geometry.to_pixels(np.array([300.0, minute])), snr * (1 + swing * (-1) ** index)

        return combine(make_views(8, 3, [source]), SETTINGS).found[0]

    assert best(3, 0).false_alarm < 1e-4 < best(3, 0.9).false_alarm
    assert best(100, 0.5).identity.kind == "moon"


def test_the_search_in_strips_equals_whole_stacks():
    views = make_views(5, turn_deg=15)
    frames, maps = Frames.of(views, np.arange(-2, 3) * 8.0), [view.read() for view in views]
    stack = Stack.of(frames, maps, SkyGrid.covering(views, None), 3.0, None, 1e9)
    velocities = velocity_grid(32, views[0].width_mas, 3.0)
    whole = np.array([stack.sigma(velocity) for velocity in velocities])
    assert whole[0].size > STRIP_PIXELS
    for best, which, signed in zip(*stack.extremes(velocities), (whole, -whole), strict=True):
        np.testing.assert_array_equal(best, signed.max(0).clip(0))
        np.testing.assert_array_equal(which[best > 0], signed.argmax(0)[best > 0])


def test_the_grids_pixels_agree_with_the_frames_geometry():
    views = make_views(3, turn_deg=40)
    grid = SkyGrid.covering(views, None)
    for view in views:
        np.testing.assert_allclose(grid.pixels_in(view)[::-1, 30, 70], view.geometry.to_pixels(grid.to_sky(30, 70)))


def test_one_frames_outlier_is_no_moon():
    flash = [lambda index, minute, geometry: (np.array([90.0, 30]), 40 * (index == 4))]
    assert {kind for seed in (2, 3, 4) for kind in kinds(combine(make_views(10, seed, flash), SETTINGS))} == {
        "transient"
    }


def test_bad_frames_weigh_little():
    epoch = combine(make_views(12, 3, [moon((300, 0), (0, 1), 4.0)], noise=[1, 30] * 6), SETTINGS)
    assert epoch.found[0].snr == pytest.approx(4 * np.sqrt(6), abs=2.5)


@pytest.mark.parametrize(
    ("source", "options", "kind"),
    [
        (lambda index, minute, geometry: (np.array([90.0, 30]), 12), {}, "detector"),
        (
            lambda index, minute, geometry: (geometry.origin + np.array([24, 5]), 12),
            {"turn_deg": 1.2, "step_minutes": 6},
            "ambiguous",
        ),
        (lambda index, minute, geometry: (geometry.origin + np.array([24, 5]), 12), {"turn_deg": 9}, "speckle"),
        (moon((300, 0), (0, 0), 12), {"turn_deg": 0, "dither": 0, "step_minutes": 10}, "ambiguous"),
        (moon((300, 0), (3, 18), 12), {}, "ambiguous"),
    ],
    ids=["detector", "pupil, slowly", "pupil", "nothing moves", "fast"],
)
def test_what_imitates_a_moon(source, options, kind):
    found = kinds(combine(make_views(10, 4, [source], **options), SETTINGS))
    assert found[0] == kind
    assert "moon" not in found


@pytest.mark.parametrize("rate", [(3, 18), (1.0, -1.2)])
def test_a_source_at_the_stars_rate_is_a_star(rate):
    assert kinds(combine(make_views(10, 5, [moon((300, 0), rate, 12)]), SETTINGS, np.array(rate, float))) == ["star"]


@pytest.mark.parametrize(("rate", "kind"), [((90, 15), "star"), ((-90, 0), "ambiguous"), ((0, 90), "ambiguous")])
def test_no_moon_is_too_fast_to_be_bound_whatever_the_ephemeris_says(rate, kind):
    views = make_views(4, 5, [moon((0, 300), (90, 0), 12)], step_minutes=1)
    (found,) = (item for item in combine(views, SETTINGS, np.array(rate, float)).found if item.false_alarm < 0.01)
    assert found.identity.kind == kind
    assert ("the primary is a star" in found.identity.note) == (rate == (-90, 0))


@pytest.mark.parametrize(("count", "timed"), [(1, True), (4, False)])
def test_one_frame_or_no_times_masks_the_velocities(tmp_path, count, timed):
    moons = written(tmp_path, make_views(count, 6, [moon((300, 100), (0, 0), 12)], timed=timed))
    assert (moons["east_mas"][0], moons["north_mas"][0]) == pytest.approx((300, 100), abs=8)
    assert moons["v_east_mas_min"].mask.all()
    assert np.ma.is_masked(moons["mjd"][0]) != timed
    assert len(table(tmp_path / "limits.ecsv")) > 5


def test_the_limit_deepens_as_the_root_of_the_frame_count():
    one, many = (combine(make_views(count, 7, step_minutes=3), SETTINGS) for count in (1, 16))

    def gain(name):
        shallow, deep = (
            np.interp(np.arange(200, 500, 25), getattr(epoch, name).separation, getattr(epoch, name).dmag_50).mean()
            for epoch in (one, many)
        )
        return 10 ** (0.4 * (deep - shallow))

    assert gain("limits_5_sigma") == pytest.approx(4, rel=0.05)
    # A search over velocities pays for its trials with a higher threshold, and with nothing else.
    assert gain("limits") == pytest.approx(4 * one.threshold / many.threshold, rel=0.05)


def test_false_alarms_are_no_commoner_than_quoted():
    epochs = [combine(make_views(6, 100 + seed, step_minutes=8), SETTINGS) for seed in range(40)]
    best = np.array([min((found.false_alarm for found in epoch.found), default=1) for epoch in epochs])
    assert (best < 0.01).sum() <= 2  # a Poisson count of mean 0.4 passes this 99 times in 100
    assert 1 <= (best < 0.25).sum() <= 17


def speckled(count, seed, sources=(), **options):
    """Views that share speckles three times as strong as their noise."""
    views, pattern = make_views(count, seed, sources, dither=0, **options), make_views(1, 99)[0].read().flux
    for view in views:
        view.read().flux[...] += 3 * ndimage.shift(pattern, (view.geometry.origin - 56)[::-1])
        view.read().weight[...] /= 10
        view.body[...] = view.body == 2
        view.body[12, 12] = 1
    return views


def test_shared_speckles_are_subtracted_and_the_moon_keeps_its_flux():
    epoch = combine(speckled(12, 1, [moon((300, 100), (0.3, 0), 5.0)], turn_deg=4), SETTINGS)
    (found,) = (found for found in epoch.found if found.identity.kind == "moon")
    assert found.snr > 1.7 * 5 * np.sqrt(12 / 10)
    assert found.contrast == pytest.approx(5 * ERROR, rel=0.2)


def test_a_bright_moon_is_not_taken_for_the_noise_of_two_frames():
    views = make_views(2, 3, [moon((300, 0), (0, 0), 80)], turn_deg=30)
    x, y = np.transpose([view.geometry.to_pixels(np.array([300.0, 0])) for view in views])
    peaks = [{"x": x[i], "y": y[i], "kind": "moon", "snr": 80.0, "dmag": 5.0} for i in range(2)]
    epoch = combine([replace(view, peaks=(peak,)) for view, peak in zip(views, peaks, strict=True)], SETTINGS)
    assert kinds(epoch) == ["moon"]
    assert epoch.found[0].snr > 60


def test_psf_stars_reveal_a_moon_that_keeps_still_among_the_speckles():
    def snr(stars):
        views = speckled(3, 2, [moon((300, 100), (0, 0), 9.0)], turn_deg=0, step_minutes=0.5)
        epoch = combine(views, SETTINGS, None, stars)
        return max(
            (found.snr for found in epoch.found if np.hypot(*(found.identity.track.position - (300, 100))) < 20),
            default=0,
        )

    assert snr(speckled(6, 3, turn_deg=0)) > 7 > snr([])


def test_a_points_frames_are_subtracted_as_they_came_and_not_as_their_own_fits_left_them():
    def found(*, plain):
        views = speckled(8, 4, [moon((300, 100), (0.3, 0), 12.0)], turn_deg=5)
        for index, lost in enumerate(make_views(8, 5)):
            raw = views[index].read().flux.copy(), views[index].responses[0]
            views[index].read().flux[...] += 3 * lost.read().flux
            views[index] = replace(
                views[index], read_plain=lambda raw=raw: Plain(*raw), flags=("barely_resolved",) * plain
            )
        return combine(views, SETTINGS).found[0]

    fitted, raw = found(plain=False), found(plain=True)
    assert raw.snr > 1.5 * fitted.snr
    assert raw.contrast == pytest.approx(12 * ERROR, rel=0.2)


def test_a_bright_moon_that_nearly_keeps_pace_with_the_speckles_keeps_its_speed_and_flux():
    views = speckled(12, 2, [moon((300, 100), (0.3, 0), 60.0)], turn_deg=0.8)
    (found,) = (one for one in combine(views, SETTINGS).found if one.identity.kind == "moon")
    assert found.null.kept.mean() < 0.7
    assert found.track.velocity == pytest.approx((0.3, 0), abs=0.08)
    assert found.contrast == pytest.approx(60 * ERROR, rel=0.08)


def add(view, pixel, flux):
    view.add_source(view.read().flux, Box.of(view.shape), pixel, flux)


def test_bright_speckles_are_no_moons_though_they_flicker_and_one_frame_says_so():
    for seed in range(2):
        views, rng = speckled(6, 20 + seed, turn_deg=0, step_minutes=8), np.random.default_rng(seed)
        for offset in rng.uniform(-45, 45, (12, 2)):
            for view in views:
                add(view, view.geometry.origin + offset, 40 * ERROR * rng.normal(1, 0.2))
            x, y = views[0].geometry.origin + offset
            views[0].peaks.append({"x": x, "y": y, "east_mas": 0, "north_mas": 0, "snr": 9, "kind": "moon", "dmag": 6})
        for view in views:
            view.read().speckles[...] = 14 * ERROR
        assert "moon" not in kinds(combine(views, SETTINGS))


def test_with_no_diversity_many_frames_are_no_surer_than_one():
    def track(speckles):
        views = make_views(9, 3, [moon((300, 100), (0, 0), 3.5)], turn_deg=0, step_minutes=0.5)
        for view in views:
            view.read().speckles[...] = speckles * ERROR
        found = combine([replace(view, skew=1.4) for view in views], SETTINGS).found
        return [item for item in found if np.hypot(*(item.track.position - (300, 100))) < 20]

    (among_photons,) = track(0.0)
    assert among_photons.identity.kind == "moon"
    assert "field rotation" in among_photons.identity.note
    assert all(item.false_alarm > 0.1 for item in track(0.9))


def test_a_ghost_that_a_psf_star_shares_is_no_moon():
    def ghost(index, minute, geometry):
        return geometry.origin + np.array([24, 15]), 30

    views, options = make_views(4, 2, [ghost], turn_deg=0, step_minutes=1), {"turn_deg": 0}
    assert kinds(combine(views, SETTINGS, None, make_views(2, 3, **options))) == ["moon"]
    assert "moon" not in kinds(combine(views, SETTINGS, None, make_views(2, 3, [ghost], **options)))


def test_a_spot_of_a_bright_moons_own_psf_is_no_moon():
    sources = [moon((300, 0), (0, 1.2), 400), moon((140, 170), (0, 1.2), 3)]
    assert kinds(combine(make_views(10, 6, sources), SETTINGS)) == ["moon"]


def test_the_afterimage_of_a_dithered_body_is_no_moon():
    views = make_views(6, 7, turn_deg=0, dither=0, step_minutes=1)
    for index, view in enumerate(views):  # a slow drift puts the last frame's body at one offset in each
        views[index] = replace(view, geometry=replace(view.geometry, origin=np.array([12.0 + 17 * index, 56])))
    for earlier, view in itertools.pairwise(views):
        view.read().weight[...] = ERROR**-2 * (view.separation() > 12)
        add(view, earlier.geometry.origin, 20 * ERROR)
    assert "moon" not in kinds(combine(views, SETTINGS))


def test_a_spoilt_frame_is_named_and_neither_makes_a_moon_nor_hides_one():
    views = make_views(8, 8, [moon((300, 0), (0, 1), 5.0)])
    views[3].read().flux[...] += 20 * make_views(1, 55)[0].read().flux
    epoch = combine(views, SETTINGS)
    assert (epoch.spoilt, kinds(epoch)) == (["f03"], ["moon"])
    assert epoch.found[0].snr == pytest.approx(5 * np.sqrt(7), rel=0.25)


def test_maps_that_wait_on_disk_give_the_same_tracks(monkeypatch):
    views = make_views(20, 9, [moon((300, 0), (0, 1), 3.0)], step_minutes=1)
    held = combine(views, SETTINGS).found[0]
    monkeypatch.setattr(view_module, "SHELF_BYTES", 1)
    assert len(Shelf([(0, views[0].read())])._held) == 0
    assert combine(views, SETTINGS).found[0].snr == held.snr > 10


def test_the_tail_of_shuffled_frames_is_that_of_their_sum():
    rng = np.random.default_rng(0)
    assert np.interp(4, LEVELS, shuffled_tail(rng.normal(size=(12, 2000)))) == pytest.approx(4, abs=0.1)
    # The sum of six exponential terms has a gamma distribution.
    exact = stats.norm.isf(stats.gamma.sf(6 + 5 * np.sqrt(6), 6))
    assert np.interp(5, LEVELS, shuffled_tail(rng.exponential(size=(6, 5000)))) == pytest.approx(exact, abs=0.35)


def test_each_filter_has_its_own_dmag(tmp_path):
    source = [lambda index, minute, geometry: (geometry.to_pixels(np.array([300.0, minute])), (20, 40)[index % 2])]
    written(tmp_path, [replace(view, filter="HK"[index % 2]) for index, view in enumerate(make_views(4, 8, source))])
    rows = table(tmp_path / "photometry.ecsv")[:2]
    assert list(rows["filter"]) == ["H", "K"]
    assert list(rows["dmag"]) == pytest.approx(-2.5 * np.log10([20 * ERROR, 40 * ERROR]), abs=0.12)


def test_a_track_too_faint_to_claim_is_listed_and_left_for_the_orbit_search():
    (view,) = make_views(1, 9)
    pixel = np.rint(view.geometry.to_pixels(np.array([200.0, 0]))).astype(int)
    add(view, pixel, 4.6 * ERROR - view.read().flux[pixel[1], pixel[0]])
    epoch = combine([view], SETTINGS)
    assert epoch.found[0].identity.kind == "marginal"
    assert epoch.rest.sigma(np.zeros(2)).max() > 4.3


def of_a_point(views, **changes):
    changes = {"flags": ("barely_resolved",)} | changes
    raw = [(view.read().flux.copy(), view.responses[0]) for view in views]
    for view, (image, _) in zip(views, raw, strict=True):
        view.add_source(image, Box.of(view.shape), view.geometry.origin, 1.0)
    return [
        replace(view, read_plain=lambda own=own: Plain(*own), **changes) for view, own in zip(views, raw, strict=True)
    ]


def test_a_ghost_beside_a_point_is_subtracted_and_hides_no_moon():
    def snr(ghost):
        views = speckled(8, 4, [moon((100, 330), (0.3, 0), 8.0)], turn_deg=5)
        for view in views if ghost else ():
            x, y = pixel = view.geometry.origin + np.array([24, -9])
            add(view, pixel, 400 * ERROR)
            view.peaks.append({"x": x, "y": y, "snr": 90.0, "kind": "moon", "dmag": 3.5})
        epoch = combine(of_a_point(views), SETTINGS)
        (found,) = (one for one in epoch.found if one.identity.kind == "moon")
        return found.snr

    assert snr(ghost=True) > 0.8 * snr(ghost=False)


def test_a_frame_whose_fit_made_a_body_of_a_point_counts_like_the_others():
    views = speckled(8, 4, [moon((300, 100), (0.3, 0), 12.0)], turn_deg=5)
    views = of_a_point(views, flags=("unresolved",))
    # Under too sharp a PSF, its own map has too little flux and too much weight.
    wrong = views[3].read()
    wrong = replace(wrong, flux=wrong.flux / 5, weight=wrong.weight * 25)
    views[3] = replace(views[3], read=lambda: wrong, flags=(), diameter_mas=150.0)
    assert combine(views, SETTINGS).found[0].contrast == pytest.approx(12 * ERROR, rel=0.15)


def test_a_moon_beside_a_point_is_dimmed_by_the_size_that_the_point_may_have():
    def found(limit_mas):
        views = speckled(8, 4, [moon((300, 100), (0.3, 0), 12.0)], turn_deg=5)
        return combine(of_a_point(views, flags=("unresolved",), diameter_mas=limit_mas), SETTINGS).found[0]

    exact, doubtful = found(0.0), found(50.0)
    assert exact.contrast == pytest.approx(12 * ERROR, rel=0.15)
    assert 0.7 < doubtful.contrast / exact.contrast < 0.97
    assert doubtful.doubt > np.log(exact.contrast / doubtful.contrast) / 2


def test_a_peak_among_lasting_fringes_is_less_rare_than_a_lone_one():
    def false_alarm(fringes):
        views = make_views(5, 6, [moon((300, 0), (0, 0), 3.2)], step_minutes=1, turn_deg=0, dither=0)
        for view in views:
            radius = Box.of(view.shape).radius(*view.geometry.to_pixels(np.array([300.0, 0])))
            view.read().flux[...] += fringes * ERROR * np.cos(radius * 1.2) * (np.abs(radius - 10) < 5)
        return min(one.false_alarm for one in combine(views, SETTINGS).found if one.track.position[0] > 280)

    assert false_alarm(0) < 1e-3 < false_alarm(1.5)


def test_shared_speckles_are_subtracted_even_if_the_bodies_are_wrongly_known():
    def snr(*, wrong):
        views = speckled(8, 1, [moon((300, 100), (0.3, 0), 6.0)], turn_deg=6)
        for index, view in enumerate(views if wrong else ()):
            view.body[...] = Box.around(0, 0, 12).radius() < 4 + index
        return combine(views, SETTINGS).found[0].snr

    assert snr(wrong=True) > 0.8 * snr(wrong=False)


def test_the_limits_beside_a_point_are_on_the_scale_of_its_moons_fluxes():
    def depth_and_dmag(limit_mas):
        views = speckled(8, 4, [moon((300, 100), (0.3, 0), 12.0)], turn_deg=5)
        epoch = combine(of_a_point(views, flags=("unresolved",), diameter_mas=limit_mas), SETTINGS)
        limits = epoch.limits_5_sigma
        return np.array([np.interp(316, limits.separation, limits.dmag_50), -2.5 * np.log10(epoch.found[0].contrast)])

    deeper, fainter = depth_and_dmag(50.0) - depth_and_dmag(0.0)
    assert fainter > 0.05
    assert deeper == pytest.approx(fainter, abs=0.04)
