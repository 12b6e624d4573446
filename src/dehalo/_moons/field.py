"""A frame as the search for moons sees it, and its speckles as a Gaussian field.

The frame is `body * (p (1 + s)) + moons + noise`, where `p` is the PSF without its speckles and `s` has the PSF's
prior. So a speckle is an image of the body, and its variance follows the halo. The best linear estimate of a moon's
flux is then equation 11, applied to what the most probable `s` leaves of the data.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, reduce
from operator import attrgetter

import numpy as np
from scipy import ndimage

from dehalo._moons.accuracy import blur_error
from dehalo._numerics.arrays import Array, Box, centroid, extended, reframe, round_each
from dehalo._numerics.body import diameter, limb_distance
from dehalo._numerics.convolve import Grid
from dehalo._numerics.peaks import local_peaks, peak_position
from dehalo._numerics.points import FWHM_PER_SIGMA, SHAPE_ERROR, Source, fwhm, sharp_share
from dehalo._psf.prior import SmoothPrior, without_speckles
from dehalo._psf.step import SETTLED, Estimate, PsfProblem

FAINTEST_HALO = 1.0  # times the noise of a pixel
FADE, STRUCTURED = 5.0, 40.0  # FWHM. The second is twice the control radius of an extreme adaptive optics.
STRAY_CONTRAST = 0.6  # of a point's speckles over its halo, as white noise of the same power
CORE_ERROR = 0.007
FULL_STEPS, ROUGH_STEPS = 20, 10  # of the speckles' fit: to measure a source, and to find one or to probe
SHARPEST = 1.5  # how far the fitted PSF's peak may stand above a moon's of the same flux
BRIGHTEST_GHOST = 0.25  # of the body's surface brightness
MOST_SPOTS, MOST_PEAKS = 10, 60
NEAREST = 0.9  # FWHM from the limb: nearer in, the object is free to take a moon's light, or to leave its own
RESOLVED = 1.75  # FWHM across: beside a smaller body a moon looks like a speckle


@dataclass(frozen=True)
class Field:
    """`data` has no background. `weight` is its inverse variance, zero on bad pixels; `outliers` are suspect too.

    `body` covers `box`, moved by `offset` (x, y). `psf` and its prior's `stiffness` cover the grid's offsets.
    Everything is in units of order one.

    A moon's own photon noise, `eta` for each unit of its light, is not in `weight`: a peak is judged by what the frame
    would show without it.
    """

    data: Array
    weight: Array
    outliers: Array
    body: Array
    box: Box
    grid: Grid
    psf: Array
    stiffness: Array
    eta: float
    offset: tuple[float, float]

    @cached_property
    def width(self) -> float:
        return fwhm(self.psf, self.grid.offsets)

    @cached_property
    def centre(self) -> tuple[float, float]:
        """The (x, y) photocentre."""
        x, y = centroid(self.body, self.box)
        return x + self.offset[0], y + self.offset[1]

    @cached_property
    def limb(self) -> Array:
        return limb_distance(reframe(self.body, self.box, self.grid.window))

    @cached_property
    def smooth_psf(self) -> Array:
        return without_speckles(self.psf, self.grid.offsets, self.width)

    @cached_property
    def diameter(self) -> float:
        return diameter(self.body)

    @property
    def resolved(self) -> bool:
        return self.diameter > RESOLVED * self.width

    @cached_property
    def surface(self) -> Array:
        """The body without any detail under two FWHM across, carried past its limb. A small body has none."""
        side = int(2 * self.width) | 1
        return ndimage.maximum_filter(ndimage.grey_opening(self.body, side, mode="constant"), side)

    @cached_property
    def spots(self) -> list[Source]:
        """The point-like parts of the primary, whose speckles look like moons: bright spots, or all of a small body.

        Each has the flux of a point that is as sharp.
        """
        margin, sigma = int(2 * self.width), self.width / FWHM_PER_SIGMA
        above = np.maximum(self.body - 2 * self.surface, 0)
        detail, unit = (
            -ndimage.gaussian_laplace(np.pad(part, margin), sigma) for part in (above, np.ones((1, 1), np.float32))
        )
        x, y = np.add(self.offset, (self.box.x0 - margin, self.box.y0 - margin)).tolist()
        return [
            Source(*peak_position(detail, *top), float(detail[top] / unit.max())).moved(x, y)
            for top in local_peaks(detail, max(float(detail.max()), 0) / MOST_SPOTS, margin)[:MOST_SPOTS]
        ]

    @property
    def sharpest(self) -> tuple[float, float]:
        """The (x, y) of the part of the primary whose speckles look most like moons."""
        spot = max(self.spots, key=attrgetter("flux"), default=None) if self.resolved else None
        return (spot.x, spot.y) if spot and self.is_on_surface(spot) else centroid(self.body, self.box)

    def is_on_surface(self, spot: Source) -> bool:
        return bool(reframe(self.surface, self.box, Box.around(spot.x, spot.y, 0)).any())

    def is_ghost(self, source: Source) -> bool:
        """Whether a source is a faint image of the body. A resolved moon has about the body's surface brightness."""
        share = min(source.diameter / self.diameter, 1) ** 2  # of the body's area
        return source.is_resolved(self.width) and bool(source.flux < BRIGHTEST_GHOST * share * self.body.sum())

    def halo_of(self, spot: Source) -> Array:
        """At each pixel, the flux of a moon as high as the halo of one of the `spots`."""
        offsets, whole = self.grid.offsets, self.grid.window
        light = reframe(self.smooth_psf, offsets.moved(*whole.nearest(spot.x, spot.y)), whole)
        return spot.flux * light / self.smooth_psf.max()

    @cached_property
    def spot_halo(self) -> Array:
        """The same for all the `spots`, whose speckles add in quadrature."""
        return reduce(np.hypot, map(self.halo_of, self.spots), np.zeros(self.grid.window.shape, np.float32))

    @cached_property
    def pointedness(self) -> float:
        """How much of a point's skew the speckles keep: most under a small body, or under a bright spot on a disc.

        In the map, a speckle is the body blurred twice by the PSF's core: by the telescope, and by the filter.
        """
        margin, sigma = int(3 * self.width), np.sqrt(2) * self.width / FWHM_PER_SIGMA

        def skew(body: Array) -> float:
            detail = ndimage.gaussian_laplace(np.pad(body, margin), sigma)
            return float((detail**3).sum() / np.square(detail).sum() ** 1.5)

        return min(max(self.width / self.diameter, skew(self.body) / skew(np.ones((1, 1)))), 1)

    @property
    def blur_error(self) -> float:
        return blur_error(self.width, self.diameter)

    @cached_property
    def halo(self) -> Array:
        return self.grid.convolve(self.grid.placed(self.body, self.box, self.offset), self.smooth_psf)

    @cached_property
    def most_flux(self) -> Array:
        """At each pixel, the flux of a point that would hold all the light there."""
        return np.maximum(round_each(np.maximum, self.data, corners=True), 0) / self.psf.max()

    @cached_property
    def inner(self) -> Grid:
        """The part of the frame in which the halo is bright enough for its speckles to matter, with a margin.

        A large body blurs them, which lowers their contrast to its `pointedness`. That counts only far out, since
        nearer in the halo has broad features too, such as the spiders' spikes.
        """
        contrast = np.where(self.limb < STRUCTURED * self.width, np.float32(1), np.float32(self.pointedness))
        bright = np.square(contrast * self.halo) * self.weight > FAINTEST_HALO**2
        reach = Box.holding(bright) | self.box if bright.any() else self.box
        return Grid.of(reach.grown(int(FADE * self.width)) & self.grid.window, self.box)

    @cached_property
    def fade(self) -> Array:
        """Falls to zero across the margin of the `inner` part, so that the fit of the speckles ends in no step."""
        box = self.inner.window
        (rows, columns), whole, far = box.coordinates(), self.grid.window, np.float32(np.inf)
        along_y = np.minimum(rows - box.y0 if box.y0 else far + rows, box.y1 - rows if box.y1 < whole.y1 else far)
        along_x = np.minimum(
            columns - box.x0 if box.x0 else far + columns, box.x1 - columns if box.x1 < whole.x1 else far
        )
        return reframe(np.minimum(np.minimum(along_y, along_x) / np.float32(FADE * self.width), 1), box, whole)


@dataclass(frozen=True)
class Cleaned:
    """The data less the halo, the `sources` and the most probable `speckles`; and the `weight` of that fit."""

    residual: Array
    weight: Array
    sources: tuple[Source, ...]
    speckles: Array
    light: Array | float  # of the sources


def light_of(grid: Grid, sources: tuple[Source, ...], psf: Array) -> Array | float:
    return grid.convolve(grid.with_sources(np.zeros(1, np.complex64), sources), psf) if sources else 0.0


def stray_variance(
    grid: Grid, psf: Array, width: float, sources: tuple[Source, ...], core_error: float = CORE_ERROR
) -> Array | float:
    """Point sources have speckles of their own, and no core is known to better than a percent. Both count as noise.

    So does the shape of a resolved one.
    """
    if not sources:
        return 0.0
    radius = grid.offsets.radius() / np.float32(width)
    doubt = psf * np.clip(STRAY_CONTRAST * (radius - 1.5), core_error, STRAY_CONTRAST)
    sharp = tuple(source.scaled(sharp_share(2 * source.radius, width)) for source in sources)
    discs = tuple(source for source in sources if source.dominant and source.is_resolved(width))
    return np.square(light_of(grid, sharp, doubt)) + (SHAPE_ERROR * light_of(grid, discs, psf)) ** 2


def speckle_problem(field: Field, grid: Grid, weight: Array, sources: tuple[Source, ...] = ()) -> PsfProblem:
    """The fit of the speckles in the part of the field that a `grid` covers."""
    part = grid.window.slices
    psf, stiffness = (
        extended(image, field.grid.offsets, grid.offsets) for image in (field.smooth_psf, field.stiffness)
    )
    prior, body = SmoothPrior(stiffness), grid.placed(field.body, field.box, field.offset)
    return PsfProblem(grid, body, Estimate(psf, sources), field.data[part], weight[part], prior, sources_inform=False)


def _less_speckles(field: Field, image: Array, problem: PsfProblem, step: Array) -> Array:
    out, part = image.copy(), problem.grid.window.slices
    out[part] -= field.fade[part] * problem.forward(step)
    return out


def left_of(field: Field, problem: PsfProblem, image: Array) -> Array:
    """What the speckles' fit leaves of an image."""
    right = problem.adjoint(problem.weight * image[problem.grid.window.slices])
    return _less_speckles(field, image, problem, problem.solve(right, ROUGH_STEPS))


def remove_speckles(
    field: Field, outliers: Array, sources: tuple[Source, ...], speckles: Array | None, steps: int
) -> Cleaned:
    """Fit the speckles, and the fluxes and places of the sources among them, starting from these `speckles`."""
    grid, weight = field.grid, field.weight * ~outliers
    weight /= 1 + weight * stray_variance(grid, field.smooth_psf, field.width, sources)

    light = light_of(grid, sources, field.smooth_psf)
    free = (source for source in sources if not source.dominant)
    inside = tuple(source for source in free if not (Box.around(source.x, source.y, 0) & field.inner.window).empty)
    problem, part = speckle_problem(field, field.inner, weight, inside), field.inner.window.slices
    rest = field.data - field.halo - light
    size, right = problem.start.psf.size + 1, problem.adjoint(problem.weight * rest[part])
    step = np.zeros_like(right)
    if speckles is None:  # those of the fitted PSF are nearly the answer
        fitted = extended(field.psf, grid.offsets, field.inner.offsets) / problem.start.psf - 1
        speckles = np.append(fitted, np.float32(0))
    step[:size] = speckles
    step += problem.solve(right - problem.hessian(step), steps, SETTLED)
    sources = (*problem.moved(step).sources, *(source for source in sources if source not in inside))
    # The sources change as the linear fit had it. Any other change would not have passed through the speckles' fit,
    # and the filter would magnify it by the inverse of the throughput.
    problem.add_sources(rest[part], -step)
    step[size:] = 0
    return Cleaned(_less_speckles(field, rest, problem, step), weight, sources, step[:size], light)
