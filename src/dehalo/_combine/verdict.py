"""What a significant track is: a moon, or something fixed to the detector, the pupil or the stars."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass

import numpy as np

from dehalo._combine.tracks import Track, climb
from dehalo._combine.views import Path, View, pupil_matrices
from dehalo._numerics.arrays import Array

STEADY = 0.6  # a source whose S/N falls below this share once its best frame is clipped is in that frame only
RIVAL_MARGIN = 6.0  # chi-squared: a track has two more parameters than a fixed source, and was chosen for its height
PARTED = 0.3  # a track that retains less is mostly the speckles' pattern
TYPICAL_SPEED = 0.5  # mas/min: few moons are slower
NOT_POINTS = ("hot_pixel", "cosmic_ray", "limb", "edge", "extended", "star")  # what a frame can tell by itself


def _fixed_paths(views: list[View], track: Track) -> dict[str, Array]:
    """Where the track's strongest point would be in each frame, were it fixed on the detector or to the pupil."""
    anchor = int(np.argmax(track.flux * np.sqrt(track.weight)))
    pixel, geometry = track.pixels[anchor], views[anchor].geometry
    matrices = pupil_matrices(views)
    place = np.linalg.solve(matrices[anchor], pixel - geometry.origin)
    pupil = np.array([view.geometry.origin + matrix @ place for view, matrix in zip(views, matrices, strict=True)])
    return {"speckle": pupil, "detector": np.tile(pixel, (len(views), 1))}


@dataclass(frozen=True)
class Verdict:
    """`track` is the explanation that won, which for a fixed source is not the straight line."""

    kind: str
    note: str
    track: Track
    like_a_speckle: bool = False


def _against_fixed_sources(views: list[View], minutes: Array, track: Track) -> Verdict:
    width, alike = float(np.median([view.width for view in views])), []
    for kind, pixels in _fixed_paths(views, track).items():
        path = Path(views, pixels)
        basis = np.tile(0.5 * width * np.eye(2), (len(views), 1, 1))
        shift = basis @ climb(path, basis, 1.0)
        rival = Track(track.position, track.velocity, pixels + shift, path.flux(shift), path.weight)
        if (
            rival.steady_snr < STEADY * rival.snr
            or rival.steady_snr**2 < track.steady_snr**2 - RIVAL_MARGIN - (0.1 * track.steady_snr) ** 2
        ):
            continue
        # A rival that stays on the track is no evidence against a moon: the frames just do not part them.
        if np.hypot(*(rival.pixels - track.pixels).T).max() > 0.6 * width:
            return Verdict(kind, "fixed on the detector" if kind == "detector" else "it turns with the pupil", rival)
        alike.append("a detector defect" if kind == "detector" else "a speckle")
    if not alike:
        return Verdict("moon", "", track)
    note = f"its motion does not tell it from {' or '.join(alike)}"
    would_have_moved = np.ptp(minutes) * TYPICAL_SPEED > views[0].width_mas
    suspect = "a detector defect" in alike or any(view.barely_resolved for view in views)
    coincides = np.hypot(*track.velocity) * np.ptp(minutes) > views[0].width_mas  # it moves just as the field turns
    return Verdict(
        "ambiguous" if coincides or (would_have_moved and suspect) else "moon", note, track, "a speckle" in alike
    )


def single_frame_chance(views: list[View], track: Track) -> float:
    """The typical `false_alarm` of the frames' own peaks on a track."""
    peaks = [view.peak_near(pixel) for view, pixel in zip(views, track.pixels, strict=True)]
    return float(np.median([peak.get("false_alarm") or 0.0 for peak in peaks if peak] or 0.0))


def judge(
    views: list[View], minutes: Array, track: Track, *, max_speed: float, star_velocity: Array | None, retained: float
) -> Verdict:
    """What a significant track is. `retained` is the share of it that the speckles' subtraction leaves."""
    seen = track.weight > 0
    kinds = Counter(
        peak["kind"] for view, pixel in zip(views, track.pixels, strict=True) if (peak := view.peak_near(pixel))
    )
    if len(views) == 1:
        kind = next(iter(kinds), "marginal")
        return Verdict(kind, "" if kind == "moon" else "as its one frame judges it", track)
    verdict = _against_fixed_sources(views, minutes, track)
    if verdict.kind in ("detector", "speckle"):
        return verdict
    if seen.sum() < 2 or track.steady_snr < STEADY * track.snr:
        return Verdict("transient", "seen in one frame only", track)
    shapes = Counter({kind: kinds[kind] for kind in NOT_POINTS})
    if shapes.total() >= 0.5 * seen.sum() and kinds["moon"] < 0.3 * kinds.total():
        return Verdict(shapes.most_common(1)[0][0], "by its shape in single frames", track)
    ceiling = track.weight @ [view.ceiling_at(pixel) for view, pixel in zip(views, track.pixels, strict=True)]
    unparted = verdict.like_a_speckle or retained < PARTED
    if unparted and kinds["moon"] <= seen.sum() / 2 and track.weight @ track.flux < ceiling:
        return Verdict("speckle", "it moves as a speckle does, and is no brighter than one can be", track, True)
    span = max(float(np.ptp(minutes)), 1e-9)
    if star_velocity is not None and np.hypot(*star_velocity) * span > views[0].width_mas:
        if (
            np.hypot(*(track.velocity - star_velocity))
            < 0.05 * np.hypot(*star_velocity) + 0.5 * views[0].width_mas / span
        ):
            return Verdict("star", "it crosses at the asteroid's own rate", track)
    elif np.hypot(*track.velocity) > 1.2 * max_speed + 1.5 * views[0].width_mas / span:
        return Verdict(
            "ambiguous", "too fast for combine.max_speed_mas_min: a star or a fast moon. An ephemeris would tell", track
        )
    return verdict
