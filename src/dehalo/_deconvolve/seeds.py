"""Moons bright enough to spoil the first alternations, found before them. A later search confirms or drops each."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from dehalo._deconvolve.near import KNEE, MARGIN, mu_obj, split_islands
from dehalo._deconvolve.object_step import EdgePrior, ObjectSolver
from dehalo._deconvolve.state import SAMPLED_WIDTH, Fit
from dehalo._numerics.arrays import Array, Box, reframe
from dehalo._numerics.body import diameter
from dehalo._numerics.convolve import Grid
from dehalo._numerics.points import Source, core_of, local_peaks, peak_position
from dehalo._numerics.robust import median3
from dehalo._sources.outliers import BLOT_SIGMA, too_thin
from dehalo._sources.shape import speckle_ceiling

LEAST_PEAK = 0.03  # of the blurred body's level
LEAST_SNR = 30.0
LEAST_CONTRAST = 0.7  # over the halo: a bright moon's rings stay below it
SEED_STEPS = 40
LONGEST_TRACK = 15  # px on each side
ROUGH_RAY, ROUGHEST_MOON = 2.0, 3.0  # times the core fit's roughness, which may be too wide


def _far_peaks(fit: Fit, halo: Array, near: Box) -> list[Source]:
    """Compact peaks outside `near` that rise above the `halo` round them."""
    peaks = ndimage.gaussian_filter(fit.smooth - halo, 0.7)
    least = np.maximum(
        LEAST_SNR * np.sqrt(fit.noise.variance(halo)), speckle_ceiling(halo, diameter(fit.body), fit.width)
    )
    peaks[peaks < np.maximum(least, LEAST_CONTRAST * halo)] = 0
    peaks[near.slices] = 0
    level = float(fit.smooth[fit.grid.body.slices][fit.body > 0].mean())
    return [
        Source(
            *peak_position(fit.smooth, row, column),
            float(fit.data[row, column] - halo[row, column]) / float(fit.scene.psf.max()),
        )
        for row, column in local_peaks(peaks, LEAST_PEAK * level, 4 * fit.width)
        if fit.data[row, column] > halo[row, column]
    ]


def _near_peaks(fit: Fit, halo: Array) -> list[Source]:
    """Every clear peak beside the body, in the window where the PSF's core is fitted."""
    box = fit.grid.body.grown(MARGIN + 2) & fit.whole
    height, below = median3(np.where(fit.good, fit.data - halo, 0)[box.slices]), halo[box.slices]
    height[reframe(fit.support, fit.grid.body, box) | (height < LEAST_CONTRAST * below)] = 0
    height /= np.sqrt(fit.noise.variance(below))
    points = (peak_position(height, *peak) for peak in local_peaks(height, BLOT_SIGMA, 2.0))
    return [Source(x + box.x0, y + box.y0, 0.0) for x, y in points]


def _roughness(image: Array) -> float:
    """The mean departure of a peak's pixels from their neighbours, over the peak's mean height."""
    inner = np.s_[1:-1, 1:-1]
    return float(np.abs(image - median3(image))[inner].sum() / max((image[inner] - image.min()).sum(), 1e-30))


def _erase(fit: Fit, source: Source) -> None:
    """Take a cosmic ray out of the fit for good."""
    part = (Box.around(source.x, source.y, LONGEST_TRACK) & fit.whole).slices
    below = ndimage.median_filter(fit.data[part], 9)
    high = fit.data[part] - below > 3 * np.sqrt(fit.noise.variance(below))
    near = fit.whole.radius(source.x, source.y)[part] <= 2
    track = ndimage.binary_propagation(high & near, np.ones((3, 3)), high)
    fit.smooth[part][track], fit.weight[part][track], fit.good[part][track] = below[track], 0, False


def _screen(fit: Fit, sources: list[Source]) -> list[Source]:
    """Erase the sources that are cosmic rays, and return those smooth enough to seed a moon.

    A thick ray survives a median. Once in the model it bends the PSF to its own shape, and so confirms itself.
    """
    core = core_of(fit.scene.psf, fit.grid.offsets, int(2 * fit.width) + 2)
    image, kept = np.where(fit.good, fit.data, fit.smooth), []
    expected = max(_roughness(core_of(fit.scene.psf, fit.grid.offsets, 3)), 0.1)
    thin = too_thin(image, median3(image), [(source.x, source.y) for source in sources], core)
    for source, is_thin in zip(sources, thin, strict=True):
        rough = _roughness(image[(Box.around(source.x, source.y, 3) & fit.whole).slices]) / expected
        if is_thin and rough > ROUGH_RAY:
            _erase(fit, source)
        elif rough < ROUGHEST_MOON and (not is_thin or fit.width < SAMPLED_WIDTH):
            kept.append(source)
    return kept


def seed_bright_moons(fit: Fit, *, resolved: bool) -> None:
    """Away from the body such a moon is a peak. Beside it, it is an island once deconvolved with no support."""
    halo = ndimage.grey_opening(fit.smooth, 2 * int(1.5 * fit.width) + 1)
    far = _far_peaks(fit, halo, fit.grid.body.grown(MARGIN // 2) & fit.whole)
    sources = _screen(fit, far)[: fit.settings.max_sources]
    fit.set_sources(sources)
    if not resolved:
        return
    _screen(fit, _near_peaks(fit, halo))
    box = fit.grid.body.grown(MARGIN + 4) & fit.whole
    grid = Grid.of(box, box)
    body = ObjectSolver(grid).solve(
        reframe(fit.body, fit.grid.body, box),
        reframe(fit.scene.psf, fit.grid.offsets, grid.offsets),
        (fit.smooth - fit.moons())[box.slices],  # without cosmic rays, which would be islands too
        fit.weight[box.slices],
        np.ones(box.shape, bool),
        EdgePrior(mu_obj(fit, 3), fit.settings.epsilon, KNEE),
        SEED_STEPS,
    )
    support, islands = split_islands(body, box, fit.width)
    islands = [
        new for new in islands if all(np.hypot(new.x - old.x, new.y - old.y) > 2.5 * fit.width for old in sources)
    ]
    if islands := _screen(fit, islands):
        fit.support = ndimage.binary_dilation(support)[fit.grid.body.within(box)]
        fit.body *= fit.support
        fit.set_sources([*islands, *sources][: fit.settings.max_sources])
