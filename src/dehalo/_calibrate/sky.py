"""The sky and the detector's pattern, from frames in which the target is somewhere else."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from dehalo._calibrate.detector import deviant
from dehalo._calibrate.primary import strongest
from dehalo._calibrate.quality import despiked
from dehalo._numerics.arrays import Array, Box
from dehalo._numerics.robust import Zones, spread

SOURCE_SIGMA = 4.0
HALO_SIGMA = 3.0  # where another frame's halo is brighter than this, its speckles would print through
PATTERN_SIGMA = 3.0
SMOOTH_PX = 4.0


class _Exposure:
    """A frame less its level. Bad pixels are NaN in `rest`. `position` is the target's, or infinite."""

    def __init__(self, image: Array, *, has_target: bool = True) -> None:
        self.rest, self.halo = image - np.nanmedian(image), np.zeros(image.shape, np.float32)
        self.smooth = despiked(np.nan_to_num(self.rest), np.isfinite(image))
        self.noise = max(spread(np.diff(np.nan_to_num(image), axis=0)) / np.sqrt(2), 1e-30)
        self.position, self.size = np.full(2, np.inf), 0.0
        if has_target and (target := strongest(ndimage.gaussian_filter(self.smooth, 1.5), self.noise)):
            self.position, self.size = np.array(target.position), float(np.sqrt(target.mask.sum()))

    def remove_halo(self, rough_sky: Array) -> None:
        """Subtract the target's radial profile, measured above a rough sky so that it takes none of the pattern."""
        if not self.size:
            return
        zones = Zones.of(
            Box.of(self.rest.shape).radius(*self.position),
            np.isfinite(self.rest),
            least=30,
            width=1,
            growth=0.05,
            most=3000,
        )
        profile = np.minimum.accumulate([np.median(values) for values in zones.samples(self.smooth - rough_sky)])
        level = np.float32(np.interp(0.75 * zones.centres[-1], zones.centres, profile))
        self.halo = zones.paint(np.maximum(profile - level, 0))
        self.rest, self.smooth = self.rest - self.halo - level, self.smooth - self.halo - level


def _mean(images: Sequence[Array], usable: Sequence[Array]) -> tuple[Array, Array]:
    count = np.array(usable, np.float32).sum(0)
    return np.sum([np.where(use, image, 0) for image, use in zip(images, usable, strict=True)], 0) / np.maximum(
        count, 1
    ), count


def _broad(pattern: Array, seen: Array) -> Array:
    """The pattern smoothed, with its holes filled from coarser scales. A hot pixel must not spread into a blob."""
    clean, broad = despiked(pattern, seen), np.zeros(pattern.shape, np.float32)
    for scale, step in ((16 * SMOOTH_PX, 8), (4 * SMOOTH_PX, 2), (SMOOTH_PX, 1)):
        parts = ((clean - broad) * seen, seen.astype(np.float32))
        total, cover = (ndimage.gaussian_filter(part[::step, ::step], scale / step) for part in parts)
        change = ndimage.zoom(total / (cover + 0.05), step, order=1, grid_mode=True, mode="nearest")
        broad += change[Box.of(pattern.shape).slices]
    return broad


def _slope(own: Array, pattern: Array, where: Array) -> float:
    """The share of `pattern` that this frame has too. It falls to zero for a pattern that is only noise."""
    x, y = pattern[where] - np.median(pattern[where]), own[where] - np.median(own[where])
    keep = (np.abs(x) < 6 * spread(x)) & (np.abs(y) < 6 * spread(y))
    return float(np.clip((x * y)[keep].sum() / max(np.square(x[keep]).sum(), 1e-30), 0, 2))


def estimate_sky(image: Array, others: Sequence[Array], *, dithered: bool) -> tuple[Array, Array] | None:
    """The pattern to subtract from `image`, and the pixels that are bad in all frames. None if no other frame moved.

    The target's halo is taken out of each other frame and its bright part masked, so it leaves no negative ghost.
    """
    own = _Exposure(image)
    frames = [_Exposure(other, has_target=dithered) for other in others]
    frames = [
        frame
        for frame in frames
        if not np.hypot(*(frame.position - np.nan_to_num(own.position, posinf=0))) < 4 * own.size + 20
    ]
    if not frames:
        return None
    rough = np.min([ndimage.gaussian_filter(frame.smooth, SMOOTH_PX) for frame in (own, *frames)], 0)
    for frame in (own, *frames):
        frame.remove_halo(rough)
    blurred = [ndimage.gaussian_filter(frame.smooth, 2.0) for frame in (own, *frames)]
    usable = []
    for index, frame in enumerate(frames, 1):
        # Moons, stars and speckles are where a frame is brighter than the others at the same pixel.
        excess = blurred[index] - np.median([image for at, image in enumerate(blurred) if at != index], 0)
        source = ndimage.maximum_filter(excess > SOURCE_SIGMA * spread(excess), 9)
        usable.append(np.isfinite(frame.rest) & ~source & (frame.halo < HALO_SIGMA * frame.noise))
    spikes = [deviant(frame.rest) for frame in frames]
    # A spike that most frames share is the detector's. One that a single frame has is a cosmic ray.
    shared = np.sum([*spikes, deviant(own.rest)], 0) >= max(0.6 * len(frames), 2)
    pattern, count = _mean(
        [frame.rest for frame in frames], [use & (shared | ~spike) for use, spike in zip(usable, spikes, strict=True)]
    )
    empty = np.isfinite(own.rest) & (count > 0) & (own.halo < HALO_SIGMA * own.noise)
    if empty.sum() < 500:
        return None
    broad, own_broad = _broad(pattern, count > 0), ndimage.gaussian_filter(own.smooth, SMOOTH_PX)
    fine = (pattern - broad) * (count > 0)
    sky = _slope(own_broad, broad, empty) * broad + _slope(own.rest - own_broad, fine, empty) * fine
    # Bad columns and rows are too few to set the slope, so what stands well above the noise is subtracted in full.
    left = (pattern - sky) * (count > 0)
    certain = np.maximum(1 - (PATTERN_SIGMA * own.noise) ** 2 / (np.square(left) * count + 1e-20), 0)
    return sky + certain * left, shared
