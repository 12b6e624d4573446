"""What an epoch must not take for a moon."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from maps import ERROR, SETTINGS, add, kinds, make_views, moon, speckled

from dehalo._combine.epoch import combine
from dehalo._numerics.arrays import Box


def test_one_frames_outlier_is_no_moon():
    flash = [lambda index, minute, geometry: (np.array([90.0, 30]), 40 * (index == 4))]
    assert {kind for seed in (2, 3, 4) for kind in kinds(combine(make_views(10, seed, flash), SETTINGS))} == {
        "transient"
    }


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


def test_a_bright_ghost_is_told_from_a_still_moon_by_less_than_a_width_of_field_rotation():
    def ghost(index, minute, geometry):
        return geometry.origin + np.array([20, 5]), 12

    options = {"turn_deg": 1.4, "step_minutes": 6}  # 0.6 FWHM in all
    assert kinds(combine(make_views(6, 4, [ghost], **options), SETTINGS)) == ["ambiguous"]
    assert kinds(combine(make_views(6, 4, [moon((200, 50), (0, 0), 12)], **options), SETTINGS)) == ["moon"]


def test_faint_light_beside_a_moon_does_not_make_a_speckle_of_it_though_the_noise_is_far_lower_there():
    views = make_views(4, 4, [moon((300, 0), (0, 0), 40)], turn_deg=8, step_minutes=1, dither=0)
    places = [np.array([view.peaks[0]["x"], view.peaks[0]["y"]]) for view in views]
    for view, place in zip(views, places, strict=True):
        view.read().weight[Box.of(view.shape).radius(*place) < 9] /= 16 if view is views[0] else 25
    add(views[-1], places[0], 25 * ERROR)
    assert kinds(combine(views, SETTINGS))[0] == "moon"


@pytest.mark.parametrize("rate", [(3, 18), (1.0, -1.2)])
def test_a_source_at_the_stars_rate_is_a_star(rate):
    assert kinds(combine(make_views(10, 5, [moon((300, 0), rate, 12)]), SETTINGS, np.array(rate, float))) == ["star"]


@pytest.mark.parametrize(("rate", "kind"), [((90, 15), "star"), ((-90, 0), "ambiguous"), ((0, 90), "ambiguous")])
def test_no_moon_is_too_fast_to_be_bound_whatever_the_ephemeris_says(rate, kind):
    views = make_views(4, 5, [moon((0, 300), (90, 0), 12)], step_minutes=1)
    (found,) = (item for item in combine(views, SETTINGS, np.array(rate, float)).found if item.false_alarm < 0.01)
    assert found.identity.kind == kind
    assert ("the primary is a star" in found.identity.note) == (rate == (-90, 0))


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


@pytest.mark.parametrize(
    ("evidence", "turn_deg", "kind"),
    [([-3, -3, -3, -3], 0, "ambiguous"), ([-3, -3, -3, -3], 8, "moon"), ([-50, 1, 1, 1], 0, "moon")],
)
def test_where_motion_cannot_tell_the_frames_judge_a_shape_together(evidence, turn_deg, kind):
    """No one frame's evidence for a speckle outweighs the prior, and one wrong frame decides nothing."""
    views = make_views(4, 2, [moon((300, 100), (0, 0), 12)], turn_deg=turn_deg, step_minutes=1)
    for view, own in zip(views, evidence, strict=True):
        view.peaks[0]["over_speckle"] = own
    assert kinds(combine(views, SETTINGS)) == [kind]


def test_the_frames_in_which_a_moon_has_no_weight_do_not_name_it():
    views = make_views(8, 2, [moon((300, 100), (0, 0.5), 12)])
    for view in views[2:]:
        view.read().weight[Box.of(view.shape).radius(view.peaks[0]["x"], view.peaks[0]["y"]) < 8] = 0
        view.peaks[0]["kind"] = "edge"
    assert kinds(combine(views, SETTINGS)) == ["moon"]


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


def test_a_slight_disagreement_of_the_photocentres_is_no_drift_across_the_sky():
    """The path on the sky and that on the detector fall on either side of a step in the weights."""
    views = make_views(2, 1, [lambda *_: (np.array([80.55, 40.0]), 100)], step_minutes=0, turn_deg=0, dither=0)
    views[1] = replace(views[1], geometry=replace(views[1].geometry, origin=np.array([56.3, 56])))
    for view in views:
        view.read().weight[:, 81:] *= 1.3
    assert kinds(combine(views, SETTINGS)) == ["moon"]
