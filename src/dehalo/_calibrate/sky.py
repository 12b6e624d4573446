"""The sky and the detector's pattern, from frames in which the target is somewhere else."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from dehalo._calibrate.detector import deviant
from dehalo._calibrate.frame import despiked, find_body
from dehalo._numerics.arrays import Array, Box, centroid
from dehalo._numerics.robust import Zones, spread

SOURCE_SIGMA = 4.0
HALO_SIGMA = 3.0  # where another frame's halo is brighter than this, its speckles would print through
SMOOTH_PX = 4.0


class _Exposure:
    """A frame less its level. Bad pixels are NaN in `rest`. `position` is the target's, or infinite."""

    def __init__(self, image: Array, *, has_target: bool = True) -> None:
        self.rest, self.halo = image - np.nanmedian(image), np.zeros(image.shape, np.float32)
        self.smooth = despiked(np.nan_to_num(self.rest), np.isfinite(image))
        self.noise = max(spread(np.diff(np.nan_to_num(image), axis=0)) / np.sqrt(2), 1e-30)
        self.position, self.size = np.full(2, np.inf), 0.0
        blurred = ndimage.gaussian_filter(self.smooth, 1.5)
        if has_target and blurred.max() > 10 * self.noise:
            body, _ = find_body(blurred)
            self.position, self.size = (
                np.array(centroid(body * blurred, Box.of(image.shape))),
                float(np.sqrt(body.sum())),
            )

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
    bad = np.sum(spikes, 0) >= max(0.6 * len(frames), 1 + (len(frames) > 1))
    bad &= deviant(own.rest) | (own.halo > HALO_SIGMA * own.noise)
    pattern, count = _mean(
        [frame.rest for frame in frames], [use & ~spike for use, spike in zip(usable, spikes, strict=True)]
    )
    seen = (count > 0).astype(np.float32)
    broad = np.zeros(image.shape, np.float32)
    for scale in (16 * SMOOTH_PX, 4 * SMOOTH_PX, SMOOTH_PX):  # each scale fills the holes of the next
        step = max(int(scale / SMOOTH_PX / 2), 1)
        total, cover = (
            ndimage.gaussian_filter(part[::step, ::step], scale / step) for part in ((pattern - broad) * seen, seen)
        )
        broad += ndimage.zoom(total / (cover + 0.05), step, order=1, grid_mode=True, mode="nearest")[
            : image.shape[0], : image.shape[1]
        ]
    empty = np.isfinite(own.rest) & (count > 0) & (own.halo < HALO_SIGMA * own.noise)
    if empty.sum() < 500:
        return None
    fine, own_broad = (pattern - broad) * seen, ndimage.gaussian_filter(own.smooth, SMOOTH_PX)
    return _slope(own_broad, broad, empty) * broad + _slope(own.rest - own_broad, fine, empty) * fine, bad
