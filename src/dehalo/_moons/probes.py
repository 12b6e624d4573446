"""Measure what the speckles' fit leaves of a moon, by passing probes through it."""

from __future__ import annotations

import numpy as np

from dehalo._moons.field import Cleaned, Field, left_of, speckle_problem
from dehalo._moons.matched import MatchedFilter
from dehalo._numerics.arrays import Array, Box, reframe
from dehalo._numerics.convolve import correlate, smoothed
from dehalo._numerics.robust import Zones
from dehalo._psf.step import PsfProblem

SPACING = 4.5  # FWHM
FINER = (0.5, 0.5), (0.0, 0.5), (0.5, 0.0)  # more lattices, moved by these shares of it
FINER_REACH = 7.0  # FWHM from the body, beyond which the gain changes slowly, and one lattice is enough
NEAR = 0.25  # of it: the Gaussian sigma over which probes are averaged
PROBE_SNR = 10.0  # so that the solution runs as long as it does on a moon
GAINS = 0.5, 4.0
LEAST_PROBES = 5  # in a zone


def _passed(field: Field, matched: MatchedFilter, problem: PsfProblem, weight: Array, placed: Array) -> Array:
    """The flux that the filter gives for a probe at each pixel that is `placed`, over its true flux.

    The probes' signs are random, so that what the fit makes of one averages out at the others.
    """
    probes, rng = np.zeros(weight.shape, np.float32), np.random.default_rng(0)
    probes[placed] = rng.choice([-PROBE_SNR, PROBE_SNR], placed.sum()) / np.sqrt(matched.information[placed])
    core = np.pad(matched.spectra.image(matched.spectra.psf), (0, 1))
    left = left_of(field, problem, correlate(probes, core[::-1, ::-1]))
    return np.clip(matched.flux(weight * left)[placed] / probes[placed], *GAINS)


def _lattice(shape: tuple[int, int], spacing: int, down: float = 0.0, along: float = 0.0) -> Array:
    placed = np.zeros(shape, bool)
    placed[int(down * spacing) :: spacing, int(along * spacing) :: spacing] = True
    return placed


def measure_gain(field: Field, matched: MatchedFilter, cleaned: Cleaned, weight: Array) -> Array:
    """The measured throughput over the predicted one, at each pixel.

    It is the median at that distance from the limb, corrected by the nearest probes: off the tip of a long body the
    speckles take another share of a moon than off its side. Each source is a probe itself.
    """
    spacing, whole = max(round(SPACING * field.width), 4), Box.of(weight.shape)
    pixels = [whole.nearest(source.x, source.y) for source in cleaned.sources]
    ratio, probed = np.ones(whole.shape, np.float32), _lattice(whole.shape, spacing)
    for row, column in pixels:
        probed[(Box.around(column, row, spacing) & whole).slices] = False
    for pixel in pixels:
        probed[pixel] = True
    probed &= matched.searched
    ratio[probed] = _passed(field, matched, speckle_problem(field, field.inner, cleaned.weight), weight, probed)
    close = speckle_problem(field, field.near(FINER_REACH), cleaned.weight)
    inside = reframe(field.fade(close.grid.window) == 1, close.grid.window, whole) & matched.searched
    for shift in FINER:
        placed = _lattice(whole.shape, spacing, *shift) & inside & ~probed
        ratio[placed], probed = _passed(field, matched, close, weight, placed), probed | placed
    if probed.sum() < LEAST_PROBES:
        return np.ones(whole.shape, np.float32)
    zones = Zones.of(field.limb, probed, least=LEAST_PROBES, width=field.width, growth=0.4)
    gain = zones.paint([np.median(values) for values in zones.samples(ratio)])
    reach = NEAR * spacing
    near = smoothed(probed.astype(np.float32), reach)
    gain *= np.exp(smoothed(np.log(ratio / gain) * probed, reach) / (near + near.max() / 10))
    for row, column in filter(probed.__getitem__, pixels):
        box = Box.around(column, row, spacing) & whole
        gain[box.slices] += (ratio[row, column] - gain[box.slices]) * np.exp(
            -((2 * box.radius(column, row) / spacing) ** 4)
        )
    return gain
