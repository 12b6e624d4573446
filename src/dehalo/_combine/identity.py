"""What a significant track is: a moon, or a rival that explains the same frames as well."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dehalo._combine.tracks import Reader, Track
from dehalo._combine.views import Frames, Maps
from dehalo._moons.shapes import RIVAL_COST
from dehalo._numerics.arrays import Array, Box

STEADY = 0.6  # a source whose S/N falls below this share once its best frame is clipped is in that frame only
RIVAL_MARGIN = 6.0  # chi-squared: a track has two more parameters than a fixed source, and was chosen for its height
CENTRING = 0.1  # FWHM: the frames' photocentres can disagree by this much, so a smaller drift on the sky is none
SLOW_SPEED = 0.5  # mas/min: few moons are slower
RATE_ERROR, PARALLAX_RATE = (
    0.15,
    20.0,
)  # of an ephemeris: relative, and in mas/min, which the Earth's turning adds at 2 au
GHOST_SIGMA, GHOST_SHARE = 4.0, 0.3  # how plainly a PSF star must show a source, and how much of its flux
NOT_POINTS = (
    "hot_pixel",
    "cosmic_ray",
    "stripe",
    "limb",
    "edge",
    "extended",
    "star",
)  # what a frame can tell by itself


@dataclass(frozen=True)
class Identity:
    """What a track is taken for. `track` is the path that won, which for a fixed source is no straight line.

    A source that goes `with_speckles` is left to their subtraction. Beside a point, where a ghost is the very image of
    a moon, so is one that merely might.
    """

    kind: str
    note: str
    track: Track
    with_speckles: bool = False


def _fixed_sources(reader: Reader, track: Track) -> dict[str, Track]:
    """The best sources fixed in the pupil, on the detector and on the sky, through the track's strongest point."""
    frames, anchor = reader.frames, int(np.argmax(track.flux * np.sqrt(track.weight)))
    count = len(frames.views)
    paths = {
        "speckle": frames.fixed_in_pupil(frames.places(track.pixels)[anchor])[:count],
        "detector": np.tile(track.pixels[anchor], (count, 1)),
        "sky": frames.pixels(np.tile(frames.views[anchor].geometry.to_sky(track.pixels[anchor]), (count, 1))),
    }
    basis = np.tile(0.5 * frames.views[0].width * np.eye(2), (count, 1, 1))
    return {kind: reader.best_near((track.position, track.velocity), path, basis)[1] for kind, path in paths.items()}


def _is_image_of_the_body(frames: Frames, track: Track) -> bool:
    """Whether the frames together give a source the shape of a speckle. Their evidence adds, and the prior counts once.

    The median stands for each frame, so that a few wrong outlines do not decide.
    """
    evidence = [peak.get("over_speckle", 0.0) for peak in track.peaks(frames)]
    return bool(evidence) and bool(len(evidence) * np.median(evidence) < -RIVAL_COST)


def _height_on(track: Track, rival: Track) -> float:
    """The S/N of a `rival`, but no more than it has with the weights of the `track` that it is to explain.

    Noise is higher on a bright source than beside it. A rival that strays onto the source's own ring would otherwise
    win by that one frame, with a small part of the flux.
    """
    return min(rival.steady_snr, replace(rival, weight=np.minimum(rival.weight, track.weight)).steady_snr)


def _against_fixed_sources(reader: Reader, track: Track, spread: float) -> Identity:
    """A moon can keep pace with a rival by chance. That is too great a chance if the rival plainly moves on the sky."""
    frames, rivals, alike, tied = reader.frames, _fixed_sources(reader, track), [], []
    still, margin, coincides = rivals.pop("sky"), RIVAL_MARGIN + (0.1 * track.steady_snr / spread) ** 2, False
    for kind, rival in rivals.items():
        lead = (track.steady_snr**2 - _height_on(track, rival) ** 2) / spread**2
        if rival.steady_snr < STEADY * rival.snr or lead > margin:
            continue
        drifts = np.hypot(*(rival.pixels - still.pixels).T).max() > CENTRING * frames.views[0].width
        coincides |= drifts and (rival.steady_snr**2 - still.steady_snr**2) / spread**2 > margin
        name = "a detector defect" if kind == "detector" else "a speckle"
        if np.hypot(*(rival.pixels - track.pixels).T).max() < 0.6 * frames.views[0].width:
            alike.append(name)  # a rival that stays on the track is no evidence against a moon
        elif lead < 0:
            note = "fixed on the detector" if kind == "detector" else "it keeps its place among the speckles"
            return Identity(kind, note, rival, kind == "speckle")
        else:
            tied.append(name)
    if not (alike or tied):
        return Identity("moon", "", track)
    note = f"its motion does not tell it from {' or '.join(alike + tied)}: that takes more field rotation or a PSF star"
    still_among_speckles = "a speckle" in alike + tied
    if still_among_speckles and _is_image_of_the_body(frames, track):
        return Identity("ambiguous", f"it has the primary's shape, and {note}", track)
    would_have_moved = frames.span * SLOW_SPEED > frames.width_mas
    suspect = "a detector defect" in alike or any(view.barely_resolved for view in frames.views)
    kind = "ambiguous" if tied or coincides or (would_have_moved and suspect) else "moon"
    ghostly = kind == "ambiguous" and still_among_speckles and frames.point
    return Identity(kind, note, track, ghostly)


def is_in_the_stars(frames: Frames, maps: Sequence[Maps], track: Track, contrast: float) -> bool:
    """Whether the PSF stars show a source at one place among the speckles that the track keeps to."""
    places, count = frames.places(track.pixels), len(frames.views)
    if not frames.stars or np.hypot(*np.ptp(places, axis=0)) > frames.width_mas:
        return False
    total, weight = 0.0, 0.0
    for index, (x, y) in enumerate(frames.fixed_in_pupil(places.mean(0))[count:], count):
        own = maps[index]
        if not (Box.around(x, y, 0) & Box.of(own.flux.shape)).empty:
            pixel = round(y), round(x)
            total, weight = total + float(own.weight[pixel] * own.flux[pixel]), weight + float(own.weight[pixel])
    return total > max(GHOST_SIGMA * np.sqrt(weight), GHOST_SHARE * contrast * weight)


def _by_speed(frames: Frames, identity: Identity, max_speed: float, star_velocity: Array | None) -> Identity:
    track, blur = identity.track, frames.width_mas / max(frames.span, 1e-9)
    too_fast = np.hypot(*track.velocity) > 1.2 * max_speed + 1.5 * blur
    if star_velocity is not None and (rate := np.hypot(*star_velocity)) > blur:
        allowed = RATE_ERROR * rate + PARALLAX_RATE * too_fast + 0.5 * blur
        if np.hypot(*(track.velocity - star_velocity)) < allowed:
            return Identity("star", "it crosses at the asteroid's own rate", track)
        if too_fast and np.hypot(*(track.velocity + star_velocity)) < allowed:
            note = "it moves as the asteroid should, so the primary is a star. Name the asteroid with calibrate.primary"
            return Identity("ambiguous", note, track)
    if too_fast:
        note = "too fast for combine.max_speed_mas_min: a star or a fast moon"
        return replace(identity, kind="ambiguous", note=note + ". An ephemeris would tell" * (star_velocity is None))
    return identity


def judge(reader: Reader, track: Track, spread: float, *, max_speed: float, star_velocity: Array | None) -> Identity:
    """What a significant track is. `spread` is the stack's, over what the weights say."""
    frames, seen = reader.frames, np.count_nonzero(track.weight)
    kinds = Counter(peak["kind"] for peak in track.peaks(frames))
    if len(frames.views) == 1:
        kind = next(iter(kinds), "marginal")
        return Identity(kind, "" if kind == "moon" else "as its one frame judges it", track)
    identity = _against_fixed_sources(reader, track, spread)
    if identity.kind in ("detector", "speckle"):
        return identity
    if seen < 2 or track.steady_snr < STEADY * track.snr:
        return Identity("transient", "seen in one frame only", track)
    shapes = Counter({kind: kinds[kind] for kind in NOT_POINTS})
    if shapes.total() >= 0.5 * seen and kinds["moon"] < 0.3 * kinds.total():
        return Identity(shapes.most_common(1)[0][0], "by its shape in single frames", track)
    return _by_speed(frames, identity, max_speed, star_velocity)
