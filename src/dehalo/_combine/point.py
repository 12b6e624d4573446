"""An epoch beside a point: one filter for all its frames, and how far the primary's own size blurs its PSF.

There a frame's own fit cannot tell a speckle from a moon, and takes a different share of both each time. So the epoch
starts again from the frames themselves. Its filter is a mix of a few bands of spatial frequency. Where the speckles
outweigh the noise even after their subtraction, the finest band is best, and where they do not, a broad one.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise

import numpy as np
from scipy import fft, ndimage

from dehalo._combine.maps import RING_AREA, trusted_maps
from dehalo._combine.nulls import MOST_TURNS, sampled
from dehalo._combine.pupil import Pupil
from dehalo._combine.search import DUE_SNR, Found, Stage, cleaned
from dehalo._combine.speckles import GROUP
from dehalo._combine.views import Frames, Maps, Plain, Shelf, View
from dehalo._moons.accuracy import core_doubt
from dehalo._moons.matched import RESPONSE_RADII
from dehalo._numerics.arrays import Array, Box, reframe, taper
from dehalo._numerics.convolve import frequencies
from dehalo._numerics.robust import Zones, cauchy_weight, clipped_spread

# Lengths are in FWHM of the PSF.
BAND_EDGES = 0.1, 0.2, 0.36, 0.9  # the Gaussian sigmas between which each band passes
USUAL_MIX = np.array([0, 0.5, 0.5])  # where the frames do not reach, and so cannot choose one
SMALL_BODY = 1.6  # across
SHRINKAGE = 0.02  # of each band's variance, so that no mix rests on a near cancellation


def _bands(image: Array, width: float) -> Array:
    blurred = [ndimage.gaussian_filter(image, sigma * width, mode="nearest") for sigma in BAND_EDGES]
    return np.array([narrow - wide for narrow, wide in pairwise(blurred)])


def _middle(images: Array) -> Array:
    return images[..., images.shape[-2] // 2, images.shape[-1] // 2]


def is_point(frames: Frames) -> bool:
    """Whether most frames show a point, or a body so small that its speckles are points whichever way it has turned."""
    small = ["unresolved" in view.flags or view.diameter_mas < SMALL_BODY * view.width_mas for view in frames.views]
    return bool(np.mean(np.logical_and(small, [view.read_plain is not None for view in frames.views])) > 0.5)


def _points(frames: Frames) -> list[View]:
    """The frames that show a point, if there are enough for the primary to be its own PSF: any doubt favours that."""
    points = [view for view in frames.views if "unresolved" in view.flags and view.read_plain]
    return points if 3 * len(points) >= len(frames.views) else []


@dataclass(frozen=True)
class Bands:
    """The bands of an epoch whose PSF and primary have these sizes. With `own_psf` the primary is the PSF."""

    width_mas: float
    diameter_mas: float
    own_psf: bool

    @staticmethod
    def of(frames: Frames) -> Bands:
        points = _points(frames)
        width, diameter = np.median([(view.width_mas, view.diameter_mas) for view in points or frames.views], 0)
        return Bands(float(width), float(diameter), bool(points))

    def cores(self, view: View, plain: Plain) -> Array:
        """A unit source in each band."""
        core = plain.core
        if self.own_psf and "saturated" not in view.flags:
            offsets = np.broadcast_arrays(*Box.centred(core.shape).coordinates())
            core = ndimage.map_coordinates(
                plain.image, np.add(offsets, view.geometry.origin[::-1, None, None]), order=5
            )
        return _bands(core, self.width_mas / view.geometry.scale_mas)

    def _filtered(self, view: View, mix: Array) -> View:
        if (read_plain := view.read_plain) is None:
            return view
        width, box = self.width_mas / view.geometry.scale_mas, Box.centred(view.responses[0].shape)
        cores = np.tensordot(mix, self.cores(view, plain := read_plain()), 1)
        heights = np.maximum(_middle(cores), np.abs(cores).max((1, 2)) / 2)  # a spoilt core may have a hole

        def filtered(image: Array) -> Array:
            limb = (view.separation() * view.geometry.scale_mas - self.diameter_mas / 2) / self.width_mas
            shares = np.array([np.interp(limb, RESPONSE_RADII, column / heights) for column in mix.T], np.float32)
            return (shares * _bands(image, width)).sum(0)

        def read() -> Maps:
            maps, separation, flux = view.read(), view.separation(), filtered(read_plain().image)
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
        return replace(view, read=read, wings=wings, responses=tapered, width=width, diameter_mas=self.diameter_mas)

    def through(self, frames: Frames, mix: Array) -> Frames:
        """The frames under a `mix` of the bands, or under one for each of `RESPONSE_RADII`."""
        rows = np.broadcast_to(mix, (RESPONSE_RADII.size, USUAL_MIX.size))
        views, stars = (tuple(self._filtered(view, rows) for view in part) for part in (frames.views, frames.stars))
        return replace(frames, views=views, stars=stars, width_mas=self.width_mas)


def _stacks(frames: Frames, bands: Sequence[Stage], offsets: Array) -> Array:
    """Each band's sum along copies of a track that are turned about the primary, weighted alike in all bands."""
    copies = np.outer(np.linspace(0.75, 1.25, 5), np.exp(1j * np.linspace(0, 2 * np.pi, MOST_TURNS, endpoint=False)))
    places = np.outer(offsets @ (1, 1j), copies)
    fluxes, weights = np.stack([sampled(frames, band.maps, places) for band in bands], 1)
    weight = weights[len(bands) // 2]
    seen = weight.any(0)
    return (fluxes * weight).sum(1)[:, seen] / np.sqrt(weight.sum(0)[seen])


def _best_mix(left: Array, kept: Array, unsteady: Array) -> Array:
    """`a = Q^-1 k`. Q is the covariance of samples of what is `left` in each band, and k the share `kept` of a moon.

    A band in which a source's height is `unsteady`, relatively, adds that much of the moon to its own noise.
    """
    trust, doubt = np.ones(left.shape[1]), SHRINKAGE + np.square(DUE_SNR * unsteady)
    for _ in range(3):  # a moon or a defect loses its weight
        covariance = (left * trust) @ left.T / trust.sum()
        inverse = np.linalg.pinv(covariance + np.diag(doubt * np.diag(covariance)))
        trust = cauchy_weight(np.sqrt((left * (inverse @ left)).sum(0) / len(left))) ** 2
    mix = inverse @ kept
    return mix / mix.sum() if mix.sum() > 0 else USUAL_MIX


def _read_once(frames: Frames) -> Frames:
    """A shelf gives a frame's images far faster than its file does."""
    every = (*frames.views, *frames.stars)
    maps = Shelf((index, view.read()) for index, view in enumerate(every))
    plain = Shelf((index, view.read_plain()) for index, view in enumerate(every) if view.read_plain)
    views = [
        replace(view, read=partial(maps.__getitem__, i), read_plain=view.read_plain and partial(plain.__getitem__, i))
        for i, view in enumerate(every)
    ]
    return replace(frames, views=tuple(views[: len(frames.views)]), stars=tuple(views[len(frames.views) :]))


def through_best_filter(frames: Frames, speed: float) -> Frames:
    """The frames under the filter that gives a moon of this speed the highest S/N once the speckles are subtracted."""
    frames = _read_once(frames)
    bands, chosen = Bands.of(frames), np.arange(0, len(frames.views), -(-len(frames.views) // GROUP))
    few = Frames.of([frames.views[index] for index in chosen], frames.minutes[chosen], frames.stars)
    heights = np.array([_middle(bands.cores(view, view.read_plain())) for view in few.views if view.read_plain])
    usual = np.abs(heights).mean(0)
    unsteady = np.std(heights / usual - (heights / usual)[:, -1:], 0)
    singly = [bands.through(few, band) for band in np.eye(USUAL_MIX.size)]
    subtracted = [cleaned(one, Pupil.of(one), trusted_maps(one)) for one in singly]
    mix = []
    for radius in bands.diameter_mas / 2 + RESPONSE_RADII * bands.width_mas:
        offsets = [few.offsets(np.array([radius, 0]), np.array([0, way * speed])) for way in (-1, 1)]
        paths = [few.pixels(own) for own in offsets]
        kept = [[stage.subtraction.kept(path, np.ones(len(path))) for path in paths] for stage in subtracted]
        left = np.concatenate([_stacks(few, subtracted, own) for own in offsets], 1)
        mix.append(_best_mix(left, np.mean(kept, (1, 2)).clip(0.01), unsteady) if left.size else USUAL_MIX)
    return bands.through(frames, np.array(mix) / usual)


def deblurred(frames: Frames, found: Found) -> Found:
    """A track, allowing for a primary that is too small to resolve and yet widens the core that is taken for the PSF.

    A moon is then sharper than that core, and its height in the filter is too great by the factor
    `sum R(u) exp(pi^2 u^2 d^2 / 8) / sum R(u)`. There R is the transform of the filter's response, and `d` the
    primary's diameter. Any `d` up to the frames' upper limit is taken as equally likely.
    """
    if not (points := _points(frames)):
        return found
    separation, ratios = float(np.hypot(*found.track.position)), []
    for view in points[:: 1 + len(points) // GROUP]:
        response = view.response(separation)
        spectrum, (ky, kx) = fft.rfft2(fft.ifftshift(response)).real, frequencies(response.shape)
        spectrum[:, 1:] *= 2
        sizes = np.linspace(0.05, 0.95, 10) * view.diameter_mas / view.geometry.scale_mas
        # Beyond the cut-off there is only noise, which must not be sharpened.
        gains = np.exp(np.multiply.outer((np.pi * sizes) ** 2 / 8, np.minimum(ky**2 + kx**2, view.width**-2)))
        ratios.append((gains * spectrum).sum((1, 2)) / spectrum.sum())
    excess = np.log(np.median(ratios, 0).clip(1))
    return replace(found.scaled(float(np.exp(-excess.mean()))), doubt=core_doubt(float(excess.std())))
