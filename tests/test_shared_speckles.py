"""The subtraction of the speckles that an epoch's frames share, beside bodies and beside points."""

from dataclasses import replace

import numpy as np
import pytest
from maps import ERROR, SETTINGS, add, kinds, make_views, moon, speckled

from dehalo._combine.epoch import combine
from dehalo._combine.views import Plain
from dehalo._numerics.arrays import Box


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


def of_a_point(views, **changes):
    changes = {"flags": ("barely_resolved",)} | changes
    raw = [(view.read().flux.copy(), view.responses[0]) for view in views]
    for view, (image, _) in zip(views, raw, strict=True):
        view.add_source(image, Box.of(view.shape), view.geometry.origin, 1.0)
    return [
        replace(view, read_plain=lambda own=own: Plain(*own), **changes) for view, own in zip(views, raw, strict=True)
    ]


def test_a_poor_first_measure_of_a_bright_moon_costs_it_no_significance(monkeypatch):
    views = speckled(8, 4, [moon((300, 100), (0.3, 0), 40.0)], turn_deg=1)
    best = combine(views, SETTINGS).found[0]
    monkeypatch.setattr("dehalo._combine.epoch.evident", lambda *_: [replace(best, contrast=best.contrast / 2)])
    assert combine(views, SETTINGS).found[0].snr == pytest.approx(best.snr, rel=0.03)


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
