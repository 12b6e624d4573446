"""The noise that is left round the primary once the shared speckles are gone: its variance, and its tails.

What is left of a speckle grows with the speckle, so this noise is far from Gaussian, and its dips do not show it.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from dehalo._combine.speckles import Hidden, clear_of
from dehalo._combine.tracks import Track
from dehalo._combine.views import View, typical_width
from dehalo._moons.chance import LEAST_FREEDOM, as_gaussian, from_gaussian
from dehalo._moons.scatter import SAMPLES_PER_AREA
from dehalo._numerics.arrays import Array

# Lengths are in FWHM of the PSF.
POOLED = 0.8, 2.5  # the Gaussian sigmas over which rings share their variance, and their higher moments
CLIP = 3.5, 6.0  # sigma, likewise
PRIOR_SAMPLES = 10.0  # of unit variance, in each ring
TO_STUDENT = 0.5  # of the kurtosis: the tail is nearer to exponential than that of Student's t


def _samples(views: list[View], hidden: Hidden, width_mas: float) -> Iterator[tuple[Array, Array, float]]:
    """Of each frame: the ring and the significance of a lattice of pixels, and how many samples each is worth."""
    for index, view in enumerate(views):
        step = max(int(view.width / 1.5), 1)
        use = clear_of(hidden, view, index)[::step, ::step]
        separation, flux, weight = (
            part[::step, ::step][use] for part in (view.separation_mas(), view.flux, view.weight)
        )
        worth = SAMPLES_PER_AREA * (step / view.width) ** 2
        yield np.rint(separation / width_mas).astype(np.intp), flux * np.sqrt(weight), worth


@dataclass(frozen=True)
class Tails:
    """The `skew` and excess `kurtosis` of a frame's map, at `separations` in mas."""

    separations: Array
    skew: Array
    kurtosis: Array

    def _of_stack(self, separation: Array | float, weight: Array) -> tuple[Array, Array]:
        """The skew, and the degrees of freedom of Student's t, of the sum of frames with these weights."""
        shares = weight / max(weight.sum(), 1e-30)
        skew, kurtosis = (np.interp(separation, self.separations, part) for part in (self.skew, self.kurtosis))
        return skew * (shares**1.5).sum(), np.maximum(6 / (kurtosis * (shares**2).sum() + 1e-6), LEAST_FREEDOM)

    def gaussian(self, snr: float, track: Track, *, dip: bool = False) -> float:
        """The Gaussian sigma that is as rare as a track of this S/N."""
        skew, freedom = self._of_stack(np.hypot(*track.position), track.weight)
        return float(as_gaussian(snr, skew * (not dip), freedom))

    def level(self, sigma: float, separation: Array, frames: int) -> Array:
        """The S/N that is as rare as this Gaussian `sigma`."""
        return from_gaussian(sigma, *self._of_stack(separation, np.ones(frames)))


GAUSSIAN = Tails(np.zeros(1), np.zeros(1), np.zeros(1))


def equalise(views: list[View], hidden: Hidden) -> Tails:
    """Scale the weights, in place, so that each ring round the primary has unit variance. Returns its tails."""
    width_mas = typical_width(views)
    count = 2 + int(max(view.separation_mas().max() for view in views) / width_mas)
    samples, variance = list(_samples(views, hidden, width_mas)), np.ones(count)

    def sums(power: int, pooled: float, clip: float) -> Array:
        total = sum(
            worth * np.bincount(ring, np.clip(sigma / np.sqrt(variance[ring]), -clip, clip) ** power, count)
            for ring, sigma, worth in samples
        )
        return ndimage.gaussian_filter1d(total, pooled, mode="constant")

    for _ in range(2):
        variance *= (sums(2, POOLED[0], CLIP[0]) + PRIOR_SAMPLES / variance) / (
            sums(0, POOLED[0], CLIP[0]) + PRIOR_SAMPLES
        )
    separations = width_mas * np.arange(count)
    for view in views:
        view.weight[...] /= np.interp(view.separation_mas(), separations, variance)
    number, first, second, third, fourth = (
        sums(power, POOLED[1], CLIP[1]) + PRIOR_SAMPLES * gaussian for power, gaussian in enumerate((1, 0, 1, 0, 3))
    )
    skew = np.maximum((third - 3 * first) * np.sqrt(number) / second**1.5, 0)
    kurtosis = np.maximum(fourth * number / second**2 - 3 - 1.5 * skew**2, 0)  # beyond what comes with the skew
    # Each counts as far as it stands out from its own error.
    skew, kurtosis = (part**3 / (part**2 + scatter / number) for part, scatter in ((skew, 6), (kurtosis, 24)))
    return Tails(separations, skew, kurtosis * TO_STUDENT)
