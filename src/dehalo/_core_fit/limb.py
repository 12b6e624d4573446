"""Where the limb lies if the strongest edge is only that of a cloud, or of the brighter half of a disc."""

from __future__ import annotations

import numpy as np
from scipy import ndimage, sparse

from dehalo._calibrate.primary import SMOOTHING_PX, Sighting
from dehalo._numerics.arrays import Array, Box, reframe
from dehalo._numerics.points import FWHM_PER_SIGMA

# Lengths are in FWHM of the smoothed image's PSF.
FAINTEST_LIMB = 0.03  # of the peak: the zone that adaptive optics corrects has a sharp edge too, at up to 0.02
LEAST_FALL = 0.2  # of the logarithm of the light, over that length
GROUND_ZONE = 4.0  # from the edge, within which a patch that is too broad for a moon is sunlit ground
CAPACITY = 1000  # the solver of flows takes whole numbers


def best_region(gain: Array) -> Array:
    """The region, clear of the border, whose summed `gain` most exceeds its perimeter. It is a graph's minimum cut."""
    pixels, source, sink = np.arange(gain.size, dtype=np.int32).reshape(gain.shape), gain.size, gain.size + 1
    gain = np.pad(gain[1:-1, 1:-1], 1, constant_values=-np.pi)
    links = [(np.where(gain > 0, source, pixels), np.where(gain > 0, pixels, sink), np.abs(gain))]
    for one, other, length in (
        (pixels[1:], pixels[:-1], 1),
        (pixels[:, 1:], pixels[:, :-1], 1),
        (pixels[1:, 1:], pixels[:-1, :-1], np.sqrt(2)),
        (pixels[1:, :-1], pixels[:-1, 1:], np.sqrt(2)),
    ):
        share = np.full(one.shape, np.pi / 8 / length)  # Crofton's formula, for four directions
        links += [(one, other, share), (other, one, share)]
    starts, ends, capacities = (
        np.concatenate([part.ravel() for part in column]) for column in zip(*links, strict=True)
    )
    graph = sparse.csr_array(((CAPACITY * capacities).astype(np.int32), (starts, ends)), shape=(sink + 1, sink + 1))
    spare = graph - sparse.csgraph.maximum_flow(graph, source, sink).flow
    return np.isin(pixels, sparse.csgraph.breadth_first_order(spare > 0, source, return_predecessors=False))


def outermost_limb(primary: Sighting, moons: Array, width: float, noise: float) -> tuple[float, Array]:
    """The level and the silhouette of the last edge. `width` is lambda/D, and the pixels of `moons` show no limb.

    A limb is no isophote under a cloud's halo, but the light falls by a like share all along it. So it is the closed
    curve with the greatest `integral (-d ln I / dn - LEAST_FALL) ds`. By Gauss's theorem that is a sum over the area.
    """
    blur, whole = float(np.hypot(width, FWHM_PER_SIGMA * SMOOTHING_PX)), Box.of(moons.shape)
    lit = primary.smooth > (FAINTEST_LIMB * primary.smooth[primary.mask].max() + noise) / 2
    box = Box.holding(ndimage.binary_propagation(primary.mask, mask=lit)).grown(int(2 * blur)) & whole
    smooth, known, moons = primary.smooth[box.slices], primary.mask[box.slices], moons[box.slices]
    floor, step = FAINTEST_LIMB * smooth.max() + noise, max(int(blur / 2), 1)  # a star's speckles stay under it too
    log_light = ndimage.gaussian_filter(np.log(np.maximum(smooth, 0) + floor), width / 4, mode="nearest")
    gain = -ndimage.laplace(log_light[::step, ::step], mode="nearest") * blur / step / LEAST_FALL
    outside = ndimage.distance_transform_edt(~known) / blur
    region = best_region(np.where(outside[::step, ::step] <= 1, np.pi, gain))  # or the first edge would rival the limb
    region = ndimage.affine_transform(region.astype(np.float32), np.ones(2) / step, 0, known.shape, order=1) > 0.5
    ground = known | (ndimage.distance_transform_edt(region & ~moons) > blur) & (outside < GROUND_ZONE)
    region = ndimage.binary_propagation(ground, mask=ndimage.binary_fill_holes(region | known))
    # The logarithm falls fastest outside a bright limb, where the light itself has begun to level off.
    toe = (ndimage.gaussian_laplace(smooth, width / 4) > 0) & (ndimage.distance_transform_edt(region) < blur)
    region = ndimage.binary_propagation(ground, mask=ndimage.binary_fill_holes(region & ~toe | known))
    rim = region & ~ndimage.binary_erosion(region)
    return float(np.median(smooth[rim])), reframe(region, box, whole) | primary.mask
