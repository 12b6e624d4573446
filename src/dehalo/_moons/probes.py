"""Measure what the speckles' fit leaves of a moon, by passing probes through it."""

from __future__ import annotations

import numpy as np

from dehalo._moons.field import Cleaned, Field, left_of, speckle_problem
from dehalo._moons.matched import MatchedFilter
from dehalo._numerics.arrays import Array, Box
from dehalo._numerics.convolve import correlate, smoothed
from dehalo._numerics.robust import Zones
from dehalo._psf.step import PsfProblem

SPACING = 3.0  # FWHM: any wider, and the probes by the limb speak for the next few FWHM
CLEARANCE = 4.5  # FWHM round a source, whose gain rests on one probe alone
PROBE_SNR = 10.0  # so that the solution runs as long as it does on a moon
GAINS = 0.25, 4.0
LEAST_PROBES = 5  # in a zone
NEIGHBOURHOOD = 2.0  # FWHM: the Gaussian sigma over which the probes are averaged
PROBE_ERROR = 0.25  # relative: what its neighbours add to a probe


def _passed(field: Field, matched: MatchedFilter, problem: PsfProblem, weight: Array, placed: Array) -> Array:
    """The flux that the filter gives for a probe at each pixel that is `placed`, over its true flux.

    The probes' signs are random, so that what the fit makes of one averages out at the others.
    """
    probes, rng = np.zeros(weight.shape, np.float32), np.random.default_rng(0)
    probes[placed] = rng.choice([-PROBE_SNR, PROBE_SNR], placed.sum()) / np.sqrt(matched.information[placed])
    core = np.pad(matched.spectra.image(matched.spectra.psf), (0, 1))
    left = left_of(field, problem, correlate(probes, core[::-1, ::-1]))
    return np.clip(matched.flux(weight * left)[placed] / probes[placed], *GAINS)


def measure_gain(field: Field, matched: MatchedFilter, cleaned: Cleaned, weight: Array) -> Array:
    """The measured throughput over the predicted one, at each pixel.

    It is the median at that distance from the limb, times what the nearest probes differ from theirs. Round an oblong
    body that is up to a half, since its ends imitate a moon better than its sides. We assume that the speckles'
    strength is known to a factor e, which leaves a relative doubt of `matched.speckled`. That is the prior for the
    difference, so that the probes add no noise where there are no speckles. Each source is a probe itself.
    """
    spacing, clear, whole = round(SPACING * field.width), round(CLEARANCE * field.width), Box.of(weight.shape)
    pixels = [whole.nearest(source.x, source.y) for source in cleaned.sources]
    ratio, probed = np.ones(whole.shape, np.float32), np.zeros(whole.shape, bool)
    probed[::spacing, ::spacing] = True
    for row, column in pixels:
        probed[(Box.around(column, row, clear) & whole).slices] = False
    for pixel in pixels:
        probed[pixel] = True
    probed &= matched.searched
    ratio[probed] = _passed(field, matched, speckle_problem(field, cleaned.weight), weight, probed)
    if probed.sum() < LEAST_PROBES:
        return np.ones(whole.shape, np.float32)
    zones = Zones.of(field.limb, probed, least=LEAST_PROBES, width=field.width, growth=0.4)
    gain = zones.paint([np.median(values) for values in zones.samples(ratio)])
    sigma, departure = NEIGHBOURHOOD * field.width, np.minimum(ratio / gain - 1, 1) * probed
    trust = np.square(matched.speckled / np.float32(PROBE_ERROR)) * np.float32(2 * np.pi * sigma**2)
    gain *= 1 + trust * smoothed(departure, sigma) / (1 + trust * smoothed(probed.astype(np.float32), sigma))
    for row, column in filter(probed.__getitem__, pixels):
        box = Box.around(column, row, clear) & whole
        gain[box.slices] += (ratio[row, column] - gain[box.slices]) * np.exp(
            -((2 * box.radius(column, row) / clear) ** 4)
        )
    return gain
