"""Measure what the speckles' fit leaves of a moon, by passing probes through it."""

from __future__ import annotations

import numpy as np

from dehalo._moons.field import FADE, Cleaned, Field, left_of, speckle_problem
from dehalo._moons.matched import MatchedFilter
from dehalo._numerics.arrays import Array
from dehalo._numerics.convolve import Grid, correlate, smoothed
from dehalo._psf.step import PsfProblem

# Lengths are in FWHM of the PSF.
SPACING = 3.0  # of the probes in one pass: nearer ones would spoil each other
NEAR = 9.0  # from the limb: further out, the throughput changes too slowly to need more than one pass
NEIGHBOURHOODS = 1.2, 4.8  # the Gaussian sigma over which the near probes are averaged, and the far ones
LEAST_GAIN = 0.25


def _excess(field: Field, matched: MatchedFilter, problem: PsfProblem, weight: Array, probes: Array) -> Array:
    """At each of the `probes`, what the fit leaves of it beyond the predicted share, over that share."""
    core = np.pad(matched.spectra.image(matched.spectra.psf), (0, 1))
    image = correlate(probes, core[::-1, ::-1])
    flux = matched.flux(weight * (left_of(field, problem, image) - matched.throughput * image))
    return np.divide(flux, probes, out=np.zeros_like(probes), where=probes != 0)


def measure_gain(field: Field, matched: MatchedFilter, cleaned: Cleaned, weight: Array) -> Array:
    """The measured throughput over the predicted one, at each pixel.

    The prediction takes the speckles to be equally strong all round a moon. Beside an oblong body that is wrong by up
    to a factor of four, since its ends imitate a moon better than its sides. So there four lattices of probes are
    passed through, and further out one. The probes are equally significant and their signs are random, so that what
    the fit makes of one averages out at the others.
    """
    step, rng = round(SPACING * field.width), np.random.default_rng(0)
    is_near, flux = field.limb < NEAR * field.width, np.nan_to_num(matched.information**-0.5)
    cut = Grid.of(field.box.grown(int((NEAR + FADE) * field.width)) & field.inner.window, field.box)
    total, count = np.zeros((2, *weight.shape), np.float32)
    for zone, grid, side, sigma in zip((is_near, ~is_near), (cut, field.inner), (2, 1), NEIGHBOURHOODS, strict=True):
        problem = speckle_problem(field, grid, cleaned.weight)
        excess, placed = np.zeros_like((total, count))
        for row, column in np.ndindex(side, side):
            lattice, probes = np.s_[row * step // 2 :: step, column * step // 2 :: step], np.zeros_like(excess)
            probes[lattice] = rng.choice([-1, 1], probes[lattice].shape) * flux[lattice] * zone[lattice]
            excess += _excess(field, matched, problem, weight, probes)
            placed += probes != 0
        total += smoothed(excess, sigma * field.width)
        count += smoothed(placed, sigma * field.width)
    return np.maximum(1 + total / np.maximum(count, 1e-9), LEAST_GAIN)
