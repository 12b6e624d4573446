"""The maps that an epoch is searched in: which pixels count, and for how much."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dehalo._combine.views import Frames, Maps, Shelf, View
from dehalo._numerics.arrays import Array, Box, reframe
from dehalo._numerics.body import limb_distance
from dehalo._numerics.points import sharp_share
from dehalo._numerics.robust import Zones, clipped_spread

# Lengths are in FWHM of the PSF.
LIMB_GUARD, GUARDED_FRAMES = 2.2, 4  # the body's own misfit, too weak for one frame, adds up over this many
AFTERIMAGES = 2  # earlier frames whose body the detector may still show
RING_AREA = 50.0  # about 150 independent samples, for a spread good to 6%
LOBE_ERROR, LOBE_RADIUS = 0.15, 1.8  # of a source's peak: what its model leaves round it
SPOT_ERROR, SPOT_RADIUS = 0.015, 7.0  # likewise for its own speckles, which are as bright as a star's
REACH = 25.0


def _near_body(view: View, reach: float) -> tuple[Box, Array]:
    """The pixels within `reach` FWHM of a view's body."""
    box = Box.around(view.geometry.origin[0], view.geometry.origin[1], view.body.shape[0] // 2)
    wide = box.grown(int(reach * view.width) + 1)
    return wide, limb_distance(reframe(view.body, box, wide)) <= reach * view.width


def trusted_maps(frames: Frames) -> Shelf:
    """The maps of the frames and then of the stars, with no weight by the limb or on an afterimage of the body."""

    def trusted(index: int, view: View) -> Maps:
        maps, whole, count = view.read(), Box.of(view.shape), len(frames.views)
        zones = [_near_body(view, LIMB_GUARD)] if count >= GUARDED_FRAMES else []
        for earlier in frames.views[max(index - AFTERIMAGES, 0) : index] if index < count else ():
            moved = np.hypot(*(earlier.geometry.origin - view.geometry.origin))
            if earlier.shape == view.shape and moved > view.width:
                zones.append(_near_body(earlier, 1.0))
        weight = maps.weight.copy()
        for box, zone in zones:
            weight[(box & whole).slices] *= ~zone[(box & whole).within(box)] if not (box & whole).empty else 1
        return replace(maps, weight=weight)

    return Shelf((index, trusted(index, view)) for index, view in enumerate((*frames.views, *frames.stars)))


def less_sources(view: View, maps: Maps, sources: Sequence[tuple[Array, float]]) -> Maps:
    """The maps without these sources, each a pixel and a flux."""
    flux = maps.flux.copy()
    for pixel, contrast in sources:
        view.add_source(flux, Box.of(view.shape), pixel, -contrast)
    return replace(maps, flux=flux)


def equalised(view: View, maps: Maps) -> Maps:
    """The maps with the weight that each ring's own scatter gives it. So a frame that is spoilt counts for little."""
    zones = Zones.of(
        view.separation(), maps.weight > 0, least=int(RING_AREA * view.width**2), width=view.width, growth=0.15
    )
    if not zones.members:
        return maps
    spreads = [max(clipped_spread(values), 1e-3) for values in zones.samples(maps.sigma())]
    return replace(maps, weight=maps.weight * np.exp(-2 * zones.paint(np.log(spreads))))


def shadowed(view: View, maps: Maps, pixel: Array, flux: float, frames: int) -> Maps:
    """The maps with less weight where a source could leave light of its own, and none on its core.

    That light is alike in all `frames`, and adds up as a moon's would.
    """
    box = Box.around(pixel[0], pixel[1], int(REACH * view.width)) & Box.of(view.shape)
    if box.empty:
        return maps
    weight, radius = maps.weight.copy(), box.radius(*pixel) / np.float32(view.width)
    size, fourth = (view.peak_near(pixel) or {}).get("size_px") or 0.0, np.square(np.square(radius))
    spots = sharp_share(size, view.width) * SPOT_ERROR / (1 + fourth / SPOT_RADIUS**4)
    if view.wings is not None:  # the primary shows them
        spots = np.minimum(spots, np.interp(radius, np.arange(view.wings.size), view.wings))
    error = LOBE_ERROR / (1 + fourth / LOBE_RADIUS**4) + spots
    weight[box.slices] *= (radius > 1) / (1 + frames * weight[box.slices] * np.square(np.float32(flux) * error))
    return replace(maps, weight=weight)
