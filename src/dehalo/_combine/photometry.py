"""From a track's height in the maps to a moon's flux, and how far the PSF leaves that in doubt."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from dehalo._combine.point import blur_by_size
from dehalo._combine.search import Found, Plan
from dehalo._moons.accuracy import DISC_ERROR, blur_error, core_doubt
from dehalo._numerics.points import FWHM_PER_SIGMA

SHAPE_SNR = 15.0  # from which one frame shows a moon's trail and width better than the PSF predicts them


@dataclass(frozen=True)
class Scale:
    """A moon's flux is `gain` times its height. The errors are relative, and alike in all frames.

    `doubt` is the one that the PSF's core leaves, and `blur_doubt` what a filter sharper than the PSF adds.
    """

    gain: float
    doubt: float
    blur_doubt: float


def scale_at(plan: Plan, separation: float) -> Scale:
    """A peak of Gaussian width `l` loses `s^2 / l^2` of the relative error of the PSF's variance `s^2`.

    Under the PSF itself as filter that is a half, which the core's doubt holds already.
    """
    frames = plan.frames
    if (excess := blur_by_size(frames, separation)).size:
        return Scale(float(np.exp(-excess.mean())), core_doubt(float(excess.std())), 0.0)
    points = [view for view in frames.views if "unresolved" in view.flags]
    doubt = core_doubt(float(np.median([view.doubt for view in points or frames.views])))
    sharpness = (frames.width_mas / FWHM_PER_SIGMA / plan.trials.length(separation)) ** 2
    diameter = float(np.median([view.diameter_mas for view in frames.views]))
    return Scale(1.0, doubt, 0.0 if frames.point else blur_error(frames.width_mas, diameter) * max(sharpness - 0.5, 0))


def measured(plan: Plan, found: Found) -> Found:
    """A track with its flux. The only frame gives all its numbers, and frames that show it well give its shape."""
    views, track = plan.frames.views, found.track
    peaks = [view.peak_near(pixel) for view, pixel in zip(views, track.pixels, strict=True)]
    scale = scale_at(plan, float(np.hypot(*track.position)))
    discs = [peak["dmag"] for peak in peaks if peak and np.isfinite(peak.get("size_px") or np.nan)]
    found = replace(found, doubt=float(np.hypot(scale.doubt, DISC_ERROR * bool(discs))))
    if len(views) == 1 and (peak := peaks[0]):
        pixel = np.array([peak["x"], peak["y"]])
        track = replace(track, position=views[0].geometry.to_sky(pixel), pixels=pixel[None])
        return replace(
            found,
            identity=replace(found.identity, track=track),
            contrast=10 ** (-0.4 * peak["dmag"]),
            snr_given=peak["snr"],
            false_alarm=peak["false_alarm"],
        )
    if 2 * len(discs) > np.count_nonzero(track.weight) and found.contrast > 0:  # the maps show a disc only as a point
        return found.scaled(float(10 ** (-0.4 * np.median(discs)) / found.contrast))
    gains = [
        peak["gain"] for peak in peaks if peak and peak["kind"] == "moon" and peak["snr"] > SHAPE_SNR and "gain" in peak
    ]
    if not plan.frames.point and 2 * len(gains) > np.count_nonzero(track.weight):
        return found.scaled(float(np.median(gains)))
    return replace(found.scaled(scale.gain), blur_doubt=scale.blur_doubt)
