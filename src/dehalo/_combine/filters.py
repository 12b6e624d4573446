"""The filter that an epoch is searched with: the mix of a few bands of spatial frequency that suits its noise.

A frame's own filter is the best against all its speckles. Once the shared ones are subtracted, another is. Where the
speckles that are left outweigh the noise, a fine band is best, and where they do not, a broad one.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Protocol

import numpy as np
from scipy import ndimage

from dehalo._combine.maps import trusted_maps
from dehalo._combine.nulls import MOST_TURNS, sampled
from dehalo._combine.pupil import Pupil
from dehalo._combine.search import DUE_SNR, Stage, cleaned
from dehalo._combine.speckles import GROUP
from dehalo._combine.views import Frames, Maps, Shelf, View
from dehalo._moons.matched import RESPONSE_RADII
from dehalo._numerics.arrays import Array
from dehalo._numerics.robust import cauchy_weight

MAP_EDGES = 0.0, 0.3, 0.7, np.inf  # FWHM: the Gaussian sigmas between which each band of a map passes
SHRINKAGE = 0.02  # of each band's variance, so that no mix rests on a near cancellation


def in_bands(image: Array, sigmas: Array) -> Array:
    """The differences between the image's blurs by these Gaussian sigmas, in px. An infinite blur leaves nothing."""
    blurred = [ndimage.gaussian_filter(image, s, mode="nearest") if s < np.inf else 0 * image for s in sigmas]
    return np.array([narrow - wide for narrow, wide in pairwise(blurred)])


def middle(images: Array) -> Array:
    return images[..., images.shape[-2] // 2, images.shape[-1] // 2]


def mixed(view: View, bands: Array, mix: Array) -> Array:
    """The sum of the `bands` of a frame. `mix` has their shares at each of `RESPONSE_RADII` from the limb."""
    limb = (view.separation() * view.geometry.scale_mas - view.diameter_mas / 2) / view.width_mas
    return (np.array([np.interp(limb, RESPONSE_RADII, column) for column in mix.T], np.float32) * bands).sum(0)


class Bank(Protocol):
    """A few bands. `usual` is their mix where the frames do not reach, and so cannot choose one."""

    @property
    def usual(self) -> Array: ...
    def heights(self, frames: Frames) -> tuple[Array, Array]:
        """Of a unit source in each band, at each of `RESPONSE_RADII`, and how far those are in doubt, relatively."""

    def filtered(self, view: View, mix: Array) -> View: ...


@dataclass(frozen=True)
class MapBank:
    """The bands of each frame's own map, which add up to it."""

    @property
    def usual(self) -> Array:
        return np.ones(len(MAP_EDGES) - 1)

    def _responses(self, view: View) -> Array:
        radii, sigmas = view.diameter_mas / 2 + RESPONSE_RADII * view.width_mas, np.multiply(MAP_EDGES, view.width)
        return np.array([in_bands(view.response(radius), sigmas) for radius in radii])

    def heights(self, frames: Frames) -> tuple[Array, Array]:
        """A frame's limb has measured its PSF, so none is in doubt."""
        usual = np.abs(np.mean([middle(self._responses(view)) for view in frames.views], 0))
        return usual, np.zeros_like(usual)

    def filtered(self, view: View, mix: Array) -> View:
        responses = np.einsum("rb,rbyx->ryx", mix, self._responses(view))
        gains = middle(view.responses) / middle(responses)

        def read() -> Maps:
            maps = view.read()
            bands = in_bands(maps.flux, np.multiply(MAP_EDGES, view.width))
            return replace(maps, flux=mixed(view, bands, mix * gains[:, None]))

        return replace(view, read=read, responses=(responses * gains[:, None, None]).astype(np.float32))


def _through(frames: Frames, bank: Bank, mix: Array) -> Frames:
    """The frames under a `mix` of the bands, or under one for each of `RESPONSE_RADII`."""
    rows = np.broadcast_to(mix, (RESPONSE_RADII.size, bank.usual.size))
    views, stars = ([bank.filtered(view, rows) for view in part] for part in (frames.views, frames.stars))
    return Frames.of(views, frames.minutes, stars, point=frames.point)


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
    return inverse @ kept


def _read_once(frames: Frames) -> Frames:
    """A shelf gives a frame's images far faster than its file does."""
    every = (*frames.views, *frames.stars)
    maps = Shelf((index, view.read()) for index, view in enumerate(every))
    plain = Shelf((index, view.read_plain()) for index, view in enumerate(every) if frames.point)
    views = [
        replace(view, read=partial(maps.__getitem__, i), read_plain=partial(plain.__getitem__, i))
        for i, view in enumerate(every)
    ]
    return replace(frames, views=tuple(views[: len(frames.views)]), stars=tuple(views[len(frames.views) :]))


def through_best_filter(frames: Frames, bank: Bank, speed: float) -> Frames:
    """The frames under the filter that gives a moon of this speed the highest S/N once the speckles are subtracted."""
    chosen = np.arange(0, len(frames.views), -(-len(frames.views) // GROUP))
    views = [frames.views[index] for index in chosen]
    few = _read_once(Frames.of(views, frames.minutes[chosen], frames.stars, point=frames.point))
    usual, unsteady = bank.heights(few)
    singly = [_through(few, bank, band) for band in np.eye(bank.usual.size)]
    subtracted = [cleaned(one, Pupil.of(one), trusted_maps(one)) for one in singly]
    mixes, diameter = [], np.median([view.diameter_mas for view in singly[0].views])
    for radius, scale, doubt in zip(diameter / 2 + RESPONSE_RADII * singly[0].width_mas, usual, unsteady, strict=True):
        offsets = [few.offsets(np.array([radius, 0]), np.array([0, way * speed])) for way in (-1, 1)]
        paths = [few.pixels(own) for own in offsets]
        kept = [[stage.subtraction.kept(path, np.ones(len(path))) for path in paths] for stage in subtracted]
        left = np.concatenate([_stacks(few, subtracted, own) for own in offsets], 1)
        mix = _best_mix(left, np.mean(kept, (1, 2)).clip(0.01), doubt) if left.size else np.zeros(1)
        mixes.append(mix / mix.sum() / scale if mix.sum() > 0 else bank.usual)
    return _through(frames, bank, np.array(mixes))
