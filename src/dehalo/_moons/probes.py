"""Measure what the speckles' fit leaves of a moon, by passing probes through it."""

from __future__ import annotations

import numpy as np

from dehalo._moons.field import Cleaned, Field, left_of
from dehalo._moons.matched import MatchedFilter
from dehalo._numerics.arrays import Array, Box
from dehalo._numerics.convolve import correlate
from dehalo._numerics.robust import Zones

SPACING = 4.5  # FWHM
PROBE_SNR = 10.0  # so that the solution runs as long as it does on a moon
GAINS = 0.5, 4.0
LEAST_PROBES = 5  # in a zone


def measure_gain(field: Field, matched: MatchedFilter, cleaned: Cleaned, weight: Array) -> Array:
    """The measured throughput over the predicted one, at each distance from the limb and at each source.

    The probes' signs are random, so that what the fit makes of one averages out at the others.
    """
    rng, spacing, shape = np.random.default_rng(0), max(round(SPACING * field.width), 4), weight.shape
    lattice = np.mgrid[: shape[0] : spacing, : shape[1] : spacing].reshape(2, -1)
    placed = np.zeros(shape, bool)
    placed[*np.minimum(lattice + rng.integers(0, spacing // 2, lattice.shape), np.subtract(shape, 1)[:, None])] = True
    whole = Box.of(shape)
    pixels = [whole.nearest(source.x, source.y) for source in cleaned.sources]
    for row, column in pixels:
        placed[(Box.around(column, row, spacing) & whole).slices] = False
    for pixel in pixels:
        placed[pixel] = True
    placed &= matched.searched
    if placed.sum() < LEAST_PROBES:
        return np.ones(shape, np.float32)
    probes = np.zeros(shape, np.float32)
    probes[placed] = rng.choice([-PROBE_SNR, PROBE_SNR], placed.sum()) / np.sqrt(matched.information[placed])
    core = np.pad(matched.spectra.image(matched.spectra.psf), (0, 1))
    left = left_of(field, cleaned.weight, correlate(probes, core[::-1, ::-1]))
    ratio = np.clip(matched.flux(weight * left) / np.where(placed, probes, 1), *GAINS)
    zones = Zones.of(field.limb, placed, least=LEAST_PROBES, width=field.width, growth=0.4)
    gain = zones.paint([np.median(values) for values in zones.samples(ratio)])
    for row, column in filter(placed.__getitem__, pixels):
        box = Box.around(column, row, spacing) & whole
        gain[box.slices] += (ratio[row, column] - gain[box.slices]) * np.exp(
            -((2 * box.radius(column, row) / spacing) ** 4)
        )
    return gain
