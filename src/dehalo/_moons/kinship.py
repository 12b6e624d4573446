"""What other peaks say of a peak's variance. Bright speckles are rare, but they seldom come alone."""

from __future__ import annotations

from operator import attrgetter

import numpy as np
from scipy import ndimage

from dehalo._moons.field import MOST_PEAKS, NEAREST, Field
from dehalo._moons.matched import FILTER_RADIUS
from dehalo._numerics.arrays import Array, Box
from dehalo._numerics.peaks import local_peaks
from dehalo._numerics.points import Source
from dehalo._numerics.robust import STANDS_OUT

# Lengths are in FWHM of the PSF.
BRIGHT_SNR = 12.0  # a source this bright has speckles of its own above the noise
SUSPECT_SNR = BRIGHT_SNR / 2  # noise alone does not reach it
OWN_SPECKLES = 0.8  # their rms over the smooth PSF, as the filter sees them, with room for their long tail
TWIN_SHARE = 0.4  # of its flux: the rms of a speckle, given a twin. A fainter peak is more often there by chance.
# A small phase error makes speckles in opposite pairs, waffle makes fours, and hexagonal segments make sixes.
TWIN_TURNS = np.exp(1j * np.radians([60, 90, 120, 180, 240, 270, 300]))
TWIN_SLACK = 0.1  # of its distance from the point: dispersion and distortion move Keck's waffle spots so far
BRIGHTEST_SPECKLE = 50.0  # times the mean halo. Those waffle spots reach 30.


def round_sources(field: Field, flux: Array, error: Array) -> Array:
    """The variance that bright sources add round themselves, where the PSF is not known well enough to subtract."""
    offsets, whole, variance = field.grid.offsets, field.grid.window, np.zeros(flux.shape, np.float32)
    box = Box.around(0, 0, int(FILTER_RADIUS * field.width)) & offsets
    core, radius = field.smooth_psf[box.within(offsets)], box.radius() / np.float32(field.width)
    # The first ring may be nearly dark in the fit and bright on the sky, so the envelope counts.
    wings = np.minimum(ndimage.maximum_filter(core / core.max(), int(field.width) | 1), 0.1) * np.float32(OWN_SPECKLES)
    wings *= np.clip(2 * radius - 1.5, 0, 1) * 3 / np.maximum(radius, 3)  # further out, the weights allow for them
    bright = np.where(flux > BRIGHT_SNR * error, flux, np.nan)  # by flux, since a ring can have the higher S/N
    for row, column in local_peaks(bright, 0, field.width)[:MOST_PEAKS]:
        if flux[row, column] > BRIGHT_SNR * np.sqrt(variance[row, column]):
            near = box.moved(row, column) & whole
            variance[near.slices] += np.square(flux[row, column] * wings[near.within(box.moved(row, column))])
    return variance


def from_kin(field: Field, sources: tuple[Source, ...], stray: Array, flux: Array, error: Array) -> Array:
    """The variance that each peak gains from its twins, and from a spike of the brightest of the `sources`.

    `stray` is the share of the variance that is due to the speckles of those sources.
    """
    sigma, whole = flux / error, field.grid.window
    tops = local_peaks(sigma, STANDS_OUT, 2 * field.width)[:MOST_PEAKS]
    tops = [top for top in tops if field.limb[top] > NEAREST * field.width]  # the body's misfit is no speckle
    gained, variance = twins_variance(field, tops, flux), np.zeros(flux.shape, np.float32)
    if star := max(sources, key=attrgetter("flux"), default=None):
        gained += [spike_excess(sigma, top, star, field.width) * stray[top] * error[top] ** 2 for top in tops]
    for (row, column), own in zip(tops, gained, strict=True):
        near = (Box.around(column, row, int(field.width) + 1) & whole).slices
        variance[near] = np.maximum(variance[near], own)
    return variance


def spike_excess(sigma: Array, top: tuple[int, int], star: Source, width: float) -> float:
    """How far the variance of a map exceeds one along a `star`'s ray through a peak, clear of the peak itself.

    Speckles are brighter on a diffraction spike, which is too narrow to raise the scatter of a patch. Another source
    on the ray counts for no more than `BRIGHT_SNR`.
    """
    peak = complex(*top[::-1])
    ray = peak - complex(star.x, star.y)
    steps = np.add.outer(np.arange(-abs(ray) / 2, abs(ray)), 1j * np.arange(-width, width))
    places = peak + steps[np.abs(steps.real) > 2 * width] * np.exp(1j * np.angle(ray))
    seen = np.minimum(ndimage.map_coordinates(sigma, [places.imag, places.real], order=0, cval=np.nan), BRIGHT_SNR)
    return max(float(np.nanmean(np.square(seen))) - 1, 0) if np.isfinite(seen).any() else 0.0


def twins_variance(field: Field, tops: list[tuple[int, int]], flux: Array) -> Array:
    """The variance of each peak that has a twin, as it would if both were speckles of a point of the primary.

    A small but resolved body or lobe is no point: its speckles have its shape, which tells them from moons.
    """
    twins = np.zeros(len(tops))
    for spot in field.spots if tops else ():
        if field.resolved and not field.is_on_surface(spot):
            continue
        places = (np.array(tops) - (spot.y, spot.x)) @ (1j, 1)
        misses = np.abs(places[:, None, None] - np.outer(places, TWIN_TURNS)).min(-1)
        halo = field.halo_of(spot)
        heights = np.array([min(flux[top], BRIGHTEST_SPECKLE * halo[top]) for top in tops])
        alike = heights > TWIN_SHARE * np.array([[flux[top]] for top in tops])
        twins = np.maximum(twins, np.where(alike & (misses < TWIN_SLACK * np.abs(places)), heights, 0).max(1))
    return np.square(TWIN_SHARE * twins)
