"""Find the primary by its edge: the isophote at which the light falls fastest.

Isophotes are ranked by their area, whatever their shape. So the body need not be flat or round, and speckles, which
only make an isophote ragged, make no edge.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np
from scipy import ndimage

from dehalo._errors import DataError
from dehalo._numerics.arrays import Array, Box
from dehalo._numerics.peaks import peak_position, segments
from dehalo._numerics.robust import Zones

SMOOTHING_PX = 0.8  # the Gaussian sigma of the image in which edges are sought
STEP_PX = 0.5
PROMINENCE = 0.2  # of its own slope, that an edge stands above the slopes on either side
CUSP, POINT = 0.25, 0.9  # radius over fall: a glow has less than the first, and the image of a point about 0.6
LEAST_SNR = 5.0  # of the light lost over an edge, against the noise of a pixel over the root of its radius
RING_ZONE = 3.0  # FWHM outside the edge of a point, within which another edge is its diffraction ring
FAINTEST_PRIMARY = 0.03  # of a field star's flux: a fainter patch may be a ghost, or a clump in its halo
TWIN_SHARE, TWIN_GAP = 0.2, 5.0  # of the body's flux, and of its radius
TWIN_PX = 5.0  # a patch of this radius is resolved, however softly a terminator makes the edge fall
CLUMP = 0.7  # of a halo: how far its speckles rise above it over a patch
LARGER = 1.5  # times the star's radius: a smaller patch may be two of its speckles
MOST_STARS = 3
POINTING_PX = 10.0  # how far outside a source the position given for it may lie
NO_BODY = "no body stands out from the noise. Check the pointing, or exclude the frame"


@dataclass(frozen=True)
class Edge:
    """An isophote at `level`, with the area of a disc of `radius`. Over `fall` px it loses `step` more than a halo."""

    level: float
    radius: float
    fall: float
    step: float

    @property
    def strength(self) -> float:
        """Flux per width of the edge. A halo may hold more flux than the body, but it ends far more gently."""
        return self.step * self.radius**2 / self.fall

    def stands_out(self, noise: float) -> bool:
        """A long edge shows even where each of its pixels is noisy."""
        return self.step * math.sqrt(self.radius) > LEAST_SNR * math.sqrt(2) * noise

    @property
    def resolved(self) -> bool:
        return self.radius > POINT * self.fall

    def is_ring_of(self, inner: Edge) -> bool:
        """Whether this may be the edge of a diffraction ring, which is far fainter than its core but much longer."""
        close = 0 < self.radius - inner.radius < RING_ZONE * inner.fall
        return close and not inner.resolved and self.level < inner.level / 2


@dataclass(frozen=True)
class Sighting:
    """A source in `smooth`, from which the field stars at `stars` (x, y) have been taken out."""

    smooth: Array
    edge: Edge
    mask: Array
    stars: tuple[tuple[float, float], ...] = ()

    @property
    def position(self) -> tuple[float, float]:
        from photutils.centroids import centroid_com  # slow to import, and most jobs only read a frame

        box = Box.holding(self.mask)
        x, y = centroid_com(np.maximum(self.smooth[box.slices], 0) * self.mask[box.slices])
        return float(x) + box.x0, float(y) + box.y0

    @property
    def flux(self) -> float:
        return self.edge.step * int(self.mask.sum())


def edges(smooth: Array) -> list[Edge]:
    """Every edge of an image that has no background, from the inside out."""
    from scipy import signal  # as slow to import as photutils

    ranked = np.sort(smooth[smooth > 0])[::-1]
    radii = np.arange(0, np.sqrt(ranked.size / np.pi), STEP_PX)
    if radii.size < 4:
        return []
    levels = np.interp(np.pi * radii**2, np.arange(ranked.size) + 0.5, ranked)
    slopes = ndimage.gaussian_filter1d(-np.gradient(levels, STEP_PX), 1.0, mode="constant")
    tops, found = signal.find_peaks(np.r_[0, slopes], prominence=0, width=0)
    every = [
        Edge(float(levels[top - 1]), float(radii[top - 1]), float(width * STEP_PX), float(height * width * STEP_PX))
        for top, height, width in zip(tops, found["prominences"], found["widths"], strict=True)
        if height > PROMINENCE * slopes[top - 1] and radii[top - 1] > CUSP * width * STEP_PX
    ]
    return [edge for edge in every if not any(map(edge.is_ring_of, every))]


def silhouette(smooth: Array, edge: Edge) -> Array:
    """The brightest patch within an edge, with any resolved twin close by: left out, it would end up in the PSF."""
    labels = segments(smooth >= edge.level)
    own, light = labels[labels > 0] - 1, smooth[labels > 0]
    fluxes, peaks = np.bincount(own, light), np.zeros(own.max() + 1)
    np.maximum.at(peaks, own, light)
    areas = np.bincount(own, light > peaks[own] / 2)  # far below its peak, a point's patch is as wide as a disc's
    body = labels == 1 + fluxes.argmax()
    twins = 1 + np.flatnonzero(
        (fluxes > TWIN_SHARE * fluxes.max()) & (areas > np.pi * min(POINT * edge.fall, TWIN_PX) ** 2)
    )
    if twins.size > 1:
        close = ndimage.distance_transform_edt(~body) < TWIN_GAP * np.sqrt(body.sum() / np.pi)
        body |= np.isin(labels, np.intersect1d(twins, labels[close]))
    return ndimage.binary_fill_holes(body)


def _is_closed(mask: Array) -> bool:
    """Whether a patch has an edge most of the way round. A stripe, a border or a glow runs out of the frame.

    The sky inside a dark border has an edge too, but fills more of the frame than a disc can.
    """
    if mask.mean() > np.pi / 4:
        return False
    border = np.count_nonzero(mask[[0, -1]]) + np.count_nonzero(mask[:, [0, -1]])
    return bool(
        border < np.sqrt(np.pi * mask.sum()) and not (mask[[0, -1]].any(1).all() or mask[:, [0, -1]].any(0).all())
    )


def strongest(smooth: Array, noise: float, stars: tuple[tuple[float, float], ...] = ()) -> Sighting | None:
    """The source with the strongest closed edge, if any stands out from the `noise` of a pixel."""
    for edge in sorted(edges(smooth), key=lambda edge: -edge.strength):
        if edge.stands_out(noise) and _is_closed(mask := silhouette(smooth, edge)):
            return Sighting(smooth, edge, mask, stars)
    return None


def radial_profile(smooth: Array, x: float, y: float) -> Array:
    """The light of a round source at (x, y), from the median of each ring."""
    zones = Zones.of(
        Box.of(smooth.shape).radius(x, y), np.ones(smooth.shape, bool), least=8, width=1, growth=0.05, most=1000
    )
    return zones.paint(np.minimum.accumulate([np.median(values) for values in zones.samples(smooth)]))


def _without(source: Sighting) -> Array:
    """The image less the source's radial profile, and blank round its core, where no profile is good enough."""
    radius, profile = (
        Box.of(source.smooth.shape).radius(*source.position),
        radial_profile(source.smooth, *source.position),
    )
    rest = np.maximum(source.smooth - np.float32(1 + CLUMP) * profile, 0)
    return rest * np.clip((radius - radius[source.mask].max()) / np.float32(source.edge.fall) - 2, 0, 1)


def _are_apart(smooth: Array, star: Sighting, body: Sighting) -> bool:
    """Whether the light dips between them, as it does not between a cloud and its disc."""
    x, y = np.linspace(star.position, body.position, 100).T
    return bool(ndimage.map_coordinates(smooth, [y, x], order=1).min() < 0.8 * np.median(smooth[body.mask]))


def _at_summit(smooth: Array, noise: float) -> Sighting | None:
    """The source round the highest pixel, from its own radial profile, in which no neighbour has a part."""
    row, column = divmod(int(smooth.argmax()), smooth.shape[1])
    own = strongest(radial_profile(smooth, *peak_position(smooth, row, column)), noise)
    return own and replace(own, smooth=smooth)


def _is_brighter(smooth: Array, one: Sighting, other: Sighting) -> bool:
    """By the light within half the distance between them."""
    whole, reach = Box.of(smooth.shape), min(math.dist(one.position, other.position) / 2, 2 * other.edge.fall)
    own, others = (smooth[whole.radius(*source.position) < reach].sum() for source in (one, other))
    return bool(own > others)


def _sources(smooth: Array, noise: float) -> Iterator[Sighting]:
    """The few strongest sources. The isophotes of two like sources mix, so a bright point is taken out first."""
    source, point = strongest(smooth, noise), _at_summit(smooth, noise)
    if point and not point.edge.resolved and (source is None or point.flux > TWIN_SHARE * source.flux):
        rest = strongest(_without(point), noise)
        if source is None or (rest and rest.flux > TWIN_SHARE * point.flux and _are_apart(smooth, point, rest)):
            source = point
    for _ in range(MOST_STARS + 1):
        if source is None:
            return
        yield source
        source = strongest(_without(source), noise, (*source.stars, source.position))


def _named(sources: Iterable[Sighting], near: tuple[float, float]) -> Sighting:
    nearest, least = None, POINTING_PX
    for source in sources:
        inside = Box.of(source.mask.shape).radius(*near)[source.mask].min()
        miss = min(inside, math.dist(near, source.position))  # the middle of two lobes may lie on neither
        if miss < 1:
            return source
        if miss < least:
            nearest, least = source, miss
    if nearest is None:
        raise DataError(
            f"no source stands out near ({near[0]:.0f}, {near[1]:.0f}). Give the primary's pixel position,"
            " counted from zero"
        )
    return nearest


def find_primary(smooth: Array, noise: float, near: tuple[float, float] | None = None) -> Sighting:
    """The source at `near` (x, y) or else the resolved one, even if a field star is brighter.

    Failing that, the one with the most light.
    """
    sources = _sources(smooth, noise)
    if (first := next(sources, None)) is None:
        raise DataError(NO_BODY)
    if near is not None:
        return _named(chain([first], sources), near)
    for source in () if first.edge.resolved else sources:
        larger = source.edge.radius > LARGER * first.edge.radius
        least = FAINTEST_PRIMARY if source.edge.resolved else 1  # a poor correction softens a small body's edge
        wins = source.flux > least * first.flux if larger else _is_brighter(smooth, source, first)
        if wins and _are_apart(smooth, first, source):
            return source
        if source.edge.resolved:
            break
    return first
