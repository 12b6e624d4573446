"""A second view of the speckles round a small body, taken before any frame's own fit of them.

Beside a small body that fit takes most of a moon too, and no later step can give it back. Where the speckles persist,
a plain filter with the shared pattern subtracted keeps more. The two maps have different noise, so they are blended.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import ndimage

from dehalo._combine.speckles import Hidden, Speckles, clear_of
from dehalo._combine.views import View, typical_width
from dehalo._numerics.arrays import Array, Box, reframe, taper
from dehalo._numerics.robust import Zones, clipped_spread

BAND = 0.35, 0.8  # FWHM: the Gaussian sigmas between which the filter passes
ZONE_AREA = 25.0  # FWHM^2
OUTLIER_SIGMA = 4.0
TYPICAL_SEPARATION = 8.0  # FWHM
POOLED = 1.5  # FWHM: the Gaussian sigma over which rings share their variances


def _band(image: Array, width: float) -> Array:
    narrow, wide = (ndimage.gaussian_filter(image, sigma * width, mode="nearest") for sigma in BAND)
    return narrow - wide


def plain_views(views: Sequence[View]) -> list[View]:
    """The `plain` maps, filtered in place and weighted by each ring's scatter. Empty, unless all frames have one."""
    width_mas, filtered = typical_width(views), []
    pairs = [(view.plain, view.core) for view in views if view.plain is not None and view.core is not None]
    if len(pairs) < len(views):
        return []
    for view, (image, core) in zip(views, pairs, strict=True):
        width = width_mas / view.geometry.scale_mas
        response, box = _band(core, width), Box.centred(view.response.shape)
        image[:] = _band(image, width) / response.max()
        response = reframe(response / response.max(), Box.centred(core.shape), box) * taper(box.radius(), box.y1)
        radius = view.separation_mas() / view.geometry.scale_mas
        zones = Zones.of(radius, view.weight > 0, least=int(ZONE_AREA * view.width**2), width=view.width, growth=0.1)
        spreads = [max(clipped_spread(values), 1e-12) for values in zones.samples(image)]
        weight = (view.weight > 0) * np.exp(-2 * zones.paint(np.log(spreads))) if spreads else view.weight
        filtered.append(replace(view, flux=image, weight=weight, response=response))
    return filtered


class PlainSpeckles(Speckles):
    """Nothing has been taken from these, so each is a whole image of the body."""

    def _kernel(self, index: int) -> Array:
        body = self._body_spectrum(index)
        return body / np.sqrt((self._moon * np.abs(body) ** 2).sum())  # the maps have unit variance


class Blend:
    """Both subtractions, mixed at each separation so that the variance is least. It stands in for `Speckles`."""

    def __init__(self, fitted: Speckles, plain: PlainSpeckles, views: Sequence[View], hidden: Hidden) -> None:
        self._parts, self._views, self._width = (fitted, plain), views, typical_width(views)
        rings = 2 + int(max(self._separation(view).max() for view in views))
        sums = np.zeros((3, rings))
        for index, view in enumerate(views):
            one, other = (part.subtracted(index) for part in self._parts)
            use = clear_of(hidden, one, index) & (np.square(one.flux) * one.weight < OUTLIER_SIGMA**2)
            root, ring = np.sqrt(one.weight[use]), np.rint(self._separation(view)[use]).astype(int)
            first, second = one.flux[use] * root, other.flux[use] * root
            sums += [np.bincount(ring, part, rings) for part in (first**2, first * second, second**2)]
        own, shared, others = ndimage.gaussian_filter1d(sums, POOLED, mode="nearest")
        self._share = np.clip((own - shared) / (own - 2 * shared + others + 1e-9), 0, 1)

    def _separation(self, view: View) -> Array:
        return view.separation_mas() / self._width

    def _share_at(self, separation: Array | float) -> Array:
        return np.asarray(np.interp(separation, np.arange(self._share.size), self._share), np.float32)

    def subtracted(self, index: int) -> View:
        one, other = (part.subtracted(index) for part in self._parts)
        share, typical = self._share_at(self._separation(one)), float(self._share_at(TYPICAL_SEPARATION))
        # The scale of this error is measured afterwards, ring by ring.
        roots = np.sqrt(one.weight), np.sqrt(other.weight)
        return replace(
            one,
            flux=one.flux + share * (other.flux - one.flux),
            weight=np.square(roots[0] * roots[1] / ((1 - share) * roots[1] + share * roots[0] + np.float32(1e-20))),
            response=one.response + typical * (other.response - one.response),
        )

    def _mixed(self, one: Array | float, other: Array | float, separation_mas: Array | float) -> Array:
        return np.asarray(one + self._share_at(separation_mas / self._width) * (other - one))

    def retained(self, pixels: Array) -> float:
        middle = self._views[index := len(pixels) // 2].geometry
        one, other = (part.retained(pixels) for part in self._parts)
        return float(self._mixed(one, other, np.hypot(*middle.to_sky(pixels[index]))))

    def retained_map(self, paths: dict[float, list[Array]], pixels: Array, separation: Array) -> Array:
        one, other = (part.retained_map(paths, pixels, separation) for part in self._parts)
        return self._mixed(one, other, separation)
