"""An epoch beside a point: the bands of its plain frames, and how far the primary's own size blurs its PSF.

There a frame's own fit cannot tell a speckle from a moon, and takes a different share of both each time. So the epoch
starts again from the frames themselves.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import fft, ndimage

from dehalo._combine.filters import in_bands, middle, mixed
from dehalo._combine.maps import RING_AREA
from dehalo._combine.speckles import GROUP
from dehalo._combine.views import Frames, Maps, Plain, View
from dehalo._moons.matched import RESPONSE_RADII
from dehalo._numerics.arrays import Array, Box, reframe, taper
from dehalo._numerics.convolve import frequencies
from dehalo._numerics.robust import Zones, clipped_spread

# Lengths are in FWHM of the PSF.
BAND_EDGES = 0.1, 0.2, 0.36, 0.9  # the Gaussian sigmas between which each band passes
SMALL_BODY = 1.6  # across


def is_point(frames: Frames) -> bool:
    """Whether the primary is a point, or so small that its speckles are points whichever way it has turned."""
    small = [view for view in frames.views if view.barely_resolved and view.diameter_mas < SMALL_BODY * view.width_mas]
    return bool(_points(frames)) or 2 * len(small) > len(frames.views)


def _points(frames: Frames) -> list[View]:
    """The frames that show a point, if there are enough for the primary to be its own PSF: any doubt favours that."""
    points = [view for view in frames.views if "unresolved" in view.flags]
    return points if 3 * len(points) >= len(frames.views) else []


@dataclass(frozen=True)
class PointBank:
    """The bands of the plain frames, whose PSF and primary have these sizes. With `own_psf` the primary is the PSF."""

    width_mas: float
    diameter_mas: float
    own_psf: bool

    @property
    def usual(self) -> Array:
        return np.minimum(np.arange(len(BAND_EDGES) - 1), 1)

    @staticmethod
    def of(frames: Frames) -> PointBank:
        points = _points(frames)
        width, diameter = np.median([(view.width_mas, view.diameter_mas) for view in points or frames.views], 0)
        return PointBank(float(width), float(diameter), bool(points))

    def _bands(self, view: View, image: Array) -> Array:
        return in_bands(image, np.multiply(BAND_EDGES, self.width_mas / view.geometry.scale_mas))

    def _cores(self, view: View, plain: Plain) -> Array:
        """A unit source in each band."""
        core = plain.core
        if self.own_psf and "saturated" not in view.flags:
            offsets = np.broadcast_arrays(*Box.centred(core.shape).coordinates())
            core = ndimage.map_coordinates(
                plain.image, np.add(offsets, view.geometry.origin[::-1, None, None]), order=5
            )
        return self._bands(view, core)

    def heights(self, frames: Frames) -> tuple[Array, Array]:
        """A band is in doubt as far as its height changes from frame to frame, against that of the broadest."""
        heights = np.array([middle(self._cores(view, view.read_plain())) for view in frames.views])
        usual, rows = np.abs(heights).mean(0), (RESPONSE_RADII.size, 1)
        return np.tile(usual, rows), np.tile(np.std(heights / usual - (heights / usual)[:, -1:], 0), rows)

    def filtered(self, view: View, mix: Array) -> View:
        width, box = self.width_mas / view.geometry.scale_mas, Box.centred(view.responses[0].shape)
        cores = np.tensordot(mix, self._cores(view, plain := view.read_plain()), 1)
        heights = np.maximum(middle(cores), np.abs(cores).max((1, 2)) / 2)  # a spoilt core may have a hole
        view = replace(view, width=width, diameter_mas=self.diameter_mas)

        def filtered(image: Array) -> Array:
            return mixed(view, self._bands(view, image), mix / heights[:, None])

        def read() -> Maps:
            maps, separation, flux = view.read(), view.separation(), filtered(view.read_plain().image)
            inner = Box.of(view.shape).grown(-int(2 * BAND_EDGES[-1] * width))  # further out it leaves the frame
            seen = reframe(maps.weight[inner.slices] > 0, inner, Box.of(view.shape))
            zones = Zones.of(separation, seen, least=int(RING_AREA / 2 * width**2), width=width / 2, growth=0.1)
            spreads = np.log([max(clipped_spread(values), 1e-12) for values in zones.samples(flux)] or [0])
            return replace(maps, flux=flux, weight=seen * np.exp(-2 * zones.paint(spreads)))

        responses = [reframe(core, Box.centred(core.shape), box) for core in cores / heights[:, None, None]]
        tapered = np.array(responses, np.float32) * taper(box.radius(), box.y1)
        rings = np.rint(view.separation() / width).astype(int)
        wings = np.zeros(rings.max() + 1)
        np.maximum.at(wings, rings, filtered(plain.image))
        return replace(view, read=read, wings=wings, responses=tapered)


def blur_by_size(frames: Frames, separation: float) -> Array:
    """What it does to a moon that a primary too small to resolve widens the core that is taken for the PSF.

    A moon is then sharper than that core, and its height in the filter is too great by the factor
    `sum R(u) exp(pi^2 u^2 d^2 / 8) / sum R(u)`. There R is the transform of the filter's response, and `d` the
    primary's diameter. Any `d` up to the frames' upper limit is taken as equally likely. Returns the factor's logarithm
    for some such `d`, and for none if the primary is not its own PSF.
    """
    if not (frames.point and (points := _points(frames))):
        return np.zeros(0)
    ratios = []
    for view in points[:: 1 + len(points) // GROUP]:
        response = view.response(separation)
        spectrum, (ky, kx) = fft.rfft2(fft.ifftshift(response)).real, frequencies(response.shape)
        spectrum[:, 1:] *= 2
        sizes = np.linspace(0.05, 0.95, 10) * view.diameter_mas / view.geometry.scale_mas
        # Beyond the cut-off there is only noise, which must not be sharpened.
        gains = np.exp(np.multiply.outer((np.pi * sizes) ** 2 / 8, np.minimum(ky**2 + kx**2, view.width**-2)))
        ratios.append((gains * spectrum).sum((1, 2)) / spectrum.sum())
    return np.log(np.median(ratios, 0).clip(1))
