"""The search for tracks through the frames of an epoch, its nulls and its limits."""

from dataclasses import replace

import numpy as np
import pytest
from maps import BLUR, ERROR, SETTINGS, add, kinds, make_views, moon
from scipy import ndimage, stats
from support import table

from dehalo._combine import views as view_module
from dehalo._combine.epoch import combine
from dehalo._combine.nulls import LEVELS, shuffled_tail
from dehalo._combine.stack import STRIP_PIXELS, SkyGrid, Stack, velocity_grid
from dehalo._combine.views import Frames, Shelf
from dehalo._formats.epoch import write_epoch
from dehalo._formats.provenance import Provenance
from dehalo._numerics.arrays import Box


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


def test_a_frame_that_is_left_out_does_not_count_as_showing_the_moon(tmp_path):
    views = make_views(6, sources=[moon((300, -150), (0.9, 1.2), 20.0)])
    (peak,) = views[0].peaks
    views[0].read().weight[Box.around(peak["x"], peak["y"], 8).slices] = 0
    (row,) = written(tmp_path, views)
    assert (row["frames"], row["frames_detected"]) == (5, 5)


def test_the_photocentres_error_follows_the_share_of_the_frames_that_are_half_lit(tmp_path):
    views, errors = make_views(4, 1, [moon((300, 100), (0, 0.5), 200)]), []
    for count in (1, 4):
        flagged = [replace(view, flags=("lopsided",) * (index < count)) for index, view in enumerate(views)]
        errors.append(written(tmp_path, flagged)["east_err_mas"][0])
    assert errors[1] == pytest.approx(0.1 * views[0].width_mas, rel=0.05)
    assert errors[0] < errors[1] / 2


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


def test_a_track_that_lingers_among_flaring_speckles_is_less_rare_than_one_that_crosses_them():
    def rarity(speed):
        views = make_views(8, 3, [moon((300, 100), (0, speed), 12.0)], turn_deg=0)
        for view, other in zip(views, make_views(8, 8), strict=True):
            view.read().flux[...] += ERROR * (np.square(other.read().flux / ERROR) - 1)
        return combine(views, replace(SETTINGS, max_speed_mas_min=8.0)).found[0].null.gaussian(12.0)

    assert rarity(2.2) < 0.93 * rarity(7.0)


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


def test_bad_frames_weigh_little():
    epoch = combine(make_views(12, 3, [moon((300, 0), (0, 1), 4.0)], noise=[1, 30] * 6), SETTINGS)
    assert epoch.found[0].snr == pytest.approx(4 * np.sqrt(6), abs=2.5)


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


@pytest.mark.slow
def test_false_alarms_are_no_commoner_than_quoted():
    epochs = [combine(make_views(6, 100 + seed, step_minutes=8), SETTINGS) for seed in range(40)]
    best = np.array([min((found.false_alarm for found in epoch.found), default=1) for epoch in epochs])
    assert (best < 0.01).sum() <= 2  # a Poisson count of mean 0.4 passes this 99 times in 100
    assert 1 <= (best < 0.25).sum() <= 17


@pytest.mark.parametrize("mapped_bytes", [1, 2**30])
def test_maps_that_wait_on_disk_give_the_same_tracks(monkeypatch, mapped_bytes):
    monkeypatch.setattr(view_module, "MAPPED_BYTES", mapped_bytes)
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


@pytest.mark.parametrize("seed", [8, 9, 10])
def test_each_filter_has_its_own_dmag(tmp_path, seed):
    source = [lambda index, minute, geometry: (geometry.to_pixels(np.array([300.0, minute])), (20, 40)[index % 2])]
    written(tmp_path, [replace(view, filter="HK"[index % 2]) for index, view in enumerate(make_views(4, seed, source))])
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


def test_a_peak_among_lasting_fringes_is_less_rare_than_a_lone_one():
    def false_alarm(fringes):
        views = make_views(5, 6, [moon((300, 0), (0, 0), 3.2)], step_minutes=1, turn_deg=0, dither=0)
        for view in views:
            radius = Box.of(view.shape).radius(*view.geometry.to_pixels(np.array([300.0, 0])))
            view.read().flux[...] += fringes * ERROR * np.cos(radius * 1.2) * (np.abs(radius - 10) < 5)
        return min(one.false_alarm for one in combine(views, SETTINGS).found if one.track.position[0] > 280)

    assert false_alarm(0) < 1e-3 < false_alarm(1.5)
