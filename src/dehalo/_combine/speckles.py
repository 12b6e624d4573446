"""Take out the speckles that the frames of an epoch share.

Speckles keep to the pupil and grow with wavelength, and each casts an image of the frame's body. So every other frame,
and every PSF star, predicts a frame's speckles once its own body is exchanged for that frame's. Ring by ring, the
frame is regressed on those predictions. What is left, over its variance, is that frame's term of the least-squares
estimate of a moon's flux under correlated speckles.

A long sequence is dealt into groups that each span all of it, so that neither the memory nor the cost of a frame grows.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy import fft, ndimage

from dehalo._combine.pupil import SAMPLES_PER_FWHM, Pupil
from dehalo._combine.regression import SLOPES, Ring, regression, with_slopes
from dehalo._combine.throughput import Group
from dehalo._combine.views import Maps
from dehalo._numerics.arrays import Array, Box
from dehalo._numerics.convolve import frequencies

# Lengths are in FWHM of the PSF.
GROUP, MOST_STARS = 18, 6  # frames
RING, RING_GROWTH = 1.2, 0.25  # the spacing of the rings that have their own regression
NOISE_POWER = 0.03  # over the speckles', at a moon's finest scales, once a frame's own fit has taken its share
PATCH = 1.5  # the Gaussian sigma over which a variance is measured
CLIP = 3.0  # sigma: the most that one sample counts in it
MEDIAN_CHI2 = np.float32(0.455)
RESTLESS = 1.5  # times its ring's: a local variance up to this is chance


def _ring_medians(image: Array, radius: Array) -> Array:
    """At each place, the median of the images' finite values in its ring, which is one sample wide."""
    order = np.argsort(radius.ravel().astype(np.int16), kind="stable")
    rings = np.split(
        image.reshape(-1, radius.size)[:, order], np.cumsum(np.bincount(radius.ravel().astype(int)))[:-1], 1
    )
    medians = np.array([np.median(known) if (known := ring[np.isfinite(ring)]).size > 10 else np.nan for ring in rings])
    known = np.flatnonzero(medians > 0)
    return np.interp(radius, known + 0.5, medians[known]).astype(np.float32) if known.size else np.ones_like(radius)


def _variance_left(sigma: Array, radius: Array) -> Array:
    """The variance at each place of the pupil, from the frames' `sigma` once the speckles are subtracted.

    It is that of the ring, or of the patch if that is more. A bright speckle leaves its flicker, which the median over
    the frames shows, where a moon that passes or keeps still does not.
    """
    usual, counts = _ring_medians(np.square(sigma), radius) / MEDIAN_CHI2, np.isfinite(sigma).sum(0).astype(np.float32)

    def median(images: Array) -> Array:
        ordered, rank = np.sort(images, 0), np.maximum(counts - 1, 0).astype(int)[None]
        return (np.take_along_axis(ordered, rank // 2, 0) + np.take_along_axis(ordered, (rank + 1) // 2, 0))[0] / 2

    squares = np.square(sigma - median(sigma)) / usual
    middle = median(squares)

    def local(total: Array, weight: Array, size: float) -> Array:
        above, below = (ndimage.gaussian_filter(part, size * SAMPLES_PER_FWHM) for part in (total, weight))
        return above / (below + np.float32(1e-3))

    patch = local(np.nansum(np.minimum(squares, CLIP**2), 0), counts, PATCH)
    flicker = local(np.nan_to_num(middle) / MEDIAN_CHI2, np.minimum(counts, 1), 0.5) / RESTLESS
    return usual * np.maximum(np.maximum(patch, flicker), 1)


def _between_rings(shares: Array, images: Array, below: Array, beyond: Array) -> Array:
    """The sum of the images, with `shares` that run from those of the ring `below` each pixel to those of the next."""
    inner, outer = np.take_along_axis(np.tensordot(shares, images, 1), np.array([below, below + 1]), 0)
    return inner + beyond * (outer - inner)


def _exchange(pupil: Pupil, members: Array, moon: Array) -> tuple[Array, Array]:
    """What casts a pattern of speckles into each member's map, and what reads it from there, in each of two ways.

    In the first the map is the pattern itself, and beside a point there is no other. `moon` is a source's spectrum.
    """
    same = np.ones((members.size, *moon.shape), np.complex64)
    if pupil.frames.point:
        return same[None], same[None]
    bodies = np.array([pupil.body(index) for index in members])
    sharp = moon * np.hypot(*frequencies((pupil.side,) * 2)) ** 2
    bodies /= np.sqrt((np.abs(bodies) ** 2 * sharp).sum((1, 2), keepdims=True) / sharp.sum())
    casts = bodies / (np.abs(bodies) ** 2 + np.float32(NOISE_POWER))
    reads = bodies.conj() / ((casts * bodies.conj()).real.mean(0) + np.float32(NOISE_POWER))
    return np.array([same, casts]), np.array([same, reads])


def _subtract(pupil: Pupil, members: Array, count: int, maps: Sequence[Maps]) -> tuple[Group, list[Maps]]:
    """One group, of which the first `count` members are frames. `maps` are the members'.

    `E_i = M_i - sum_j (b_ij + c_ij B_i conj(B_j) / ((|B_i|^2 + beta) (G + beta))) M_j`, in the transforms of the maps M
    and the bodies B. G is the mean of `|B|^2 / (|B|^2 + beta)`, the share of the speckles that the maps hold.
    """
    views, shape = [(*pupil.frames.views, *pupil.frames.stars)[index] for index in members], (pupil.side,) * 2
    parts, radius = list(zip(members.tolist(), maps, views, strict=True)), Box.centred(shape).radius()
    images = np.array([pupil.onto(index, own.flux, view.geometry.origin) for index, own, view in parts])
    roots = np.sqrt([pupil.onto(index, own.weight, view.geometry.origin, 0) for index, own, view in parts[:count]])
    noise = ndimage.gaussian_filter(
        _ring_medians(np.where(images != 0, np.abs(images), np.nan), radius), SAMPLES_PER_FWHM / 2
    )
    images *= np.clip(radius / SAMPLES_PER_FWHM - 1, 0, 1) / noise
    radii = [float(radius[roots.any(0)].min(initial=pupil.side / 4))]
    while radii[-1] < pupil.side / 2:
        radii.append(radii[-1] + max(RING * SAMPLES_PER_FWHM, RING_GROWTH * radii[-1]))
    ring = np.interp(radius, radii, np.arange(len(radii))).astype(np.float32)
    below, fade = np.minimum(ring.astype(int), len(radii) - 2), np.clip((pupil.side / 2 - radius) / 6, 0, 1)
    beyond = (ring - below).astype(np.float32)
    windows = [(np.maximum(1 - np.abs(ring - index) / 1.5, 0) * (fade > 0))[::2, ::2] for index in range(len(radii))]

    moons = np.abs([pupil.spectrum(members[0], views[0].response(at * pupil.step)) for at in radii])
    # An independent sample takes up the integral of the squared correlation, and one pixel in four is used.
    worth = np.minimum(4 * 2 * moons.sum((1, 2)) ** 2 / np.square(moons).sum((1, 2)) / pupil.side**2, 1)
    moons[..., 1:] *= 2  # the half of the plane that a real transform leaves out
    casts, reads = _exchange(pupil, members, moons[-1])
    spectra, patterns = reads[1:] * fft.rfft2(images), []
    shares, spared = np.zeros((len(casts), len(radii), count, len(members))), np.ones((len(radii), count))
    for own in range(count):
        others = np.arange(len(members)) != own
        exchanged = (fft.irfft2(cast[own] * read[others], shape) for cast, read in zip(casts[1:], spectra, strict=True))
        predictions = with_slopes([images[others], *exchanged], noise)
        rings = []
        for window, each in zip(windows, worth, strict=True):
            use = (window > 0) & (roots[own, ::2, ::2] > 0)
            values = images[own, ::2, ::2][use], predictions[:, ::2, ::2][:, use], window[use]
            rings.append(Ring(*values, float(each * window[use].sum())))
        table, spared[:, own] = regression(rings, len(casts))
        shares[:, :, own, others] = np.split(table[:, :-SLOPES], len(casts), 1)
        patterns.append(_between_rings(table.astype(np.float32), predictions, below, beyond) * fade)

    variance = _variance_left(np.where(roots > 0, (images[:count] - patterns) * noise * roots, np.nan), radius)
    cleaned = [
        replace(
            own,
            flux=own.flux - pupil.back(index, pattern * noise),
            weight=own.weight * np.exp(-pupil.back(index, np.log(variance) * fade, 1)),
        )
        for (index, own, _), pattern in zip(parts, patterns, strict=False)
    ]
    band, profile = (moons > 0.02 * moons.max((1, 2), keepdims=True)).any(0), noise[pupil.side // 2, pupil.side // 2 :]
    band[1::2], band[:, 1::2] = False, False  # half the grid is room enough for a moon and its images
    waves = np.array([np.broadcast_to(axis, band.shape)[band] for axis in frequencies(shape)[::-1]])
    moon = moons[:, band] / moons[:, band].sum(1, keepdims=True)
    spectral = casts[:, :count, band], reads[:, :count, band], moon, waves
    return Group(members, np.array(radii), profile, shares, spared, *spectral), cleaned


def subtractions(pupil: Pupil, read: Sequence[Maps]) -> Iterator[tuple[Group, list[Maps]]]:
    """Each group, and the maps of its frames without the speckles that the others predict."""
    count, stars = len(pupil.frames.views), len(pupil.frames.stars)
    groups, references = (
        -(-count // GROUP),
        count + np.unique(np.linspace(0, stars - 1, min(stars, MOST_STARS)).astype(int)),
    )
    for first in range(groups):
        own = np.arange(first, count, groups)
        members = np.r_[own, references]
        yield _subtract(pupil, members, own.size, [read[index] for index in members])
