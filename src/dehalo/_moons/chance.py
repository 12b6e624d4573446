"""How often a frame with no moon shows a peak as unlikely as a given one."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from dehalo._numerics.arrays import Array

PEAK_RANKS = np.arange(5, 11)  # no asteroid is known to have five moons
SURE_SIGMA = 8.0  # a rarer peak is a source, and no sample of the noise
LEVELS = np.linspace(2.0, 38.0, 721)


def as_gaussian(snr: Array | float, skew: Array, freedom: Array) -> Array:
    """The Gaussian sigma that is as rare: Wilson and Hilferty's for the skew, then Student's for few samples.

    `z = sqrt(nu ln(1 + u^2 / nu))`, with `u = 6 / s (cbrt(1 + s t / 2) - 1) + s / 6` for an S/N of t.
    """
    skew = np.maximum(skew, 1e-3, dtype=float)
    even = 6 / skew * (np.cbrt(1 + skew * snr / 2) - 1) + skew / 6
    return np.sqrt(freedom * np.log1p(np.square(even) / freedom))


def from_gaussian(sigma: Array | float, skew: Array, freedom: Array) -> Array:
    """The inverse of `as_gaussian`."""
    skew, even = np.maximum(skew, 1e-3), np.sqrt(freedom * np.expm1(np.minimum(sigma**2 / freedom, 10)))
    return 2 / skew * ((1 + skew / 6 * (even - skew / 6)) ** 3 - 1)


@dataclass(frozen=True)
class Chance:
    """At each pixel: the `skew` of the map, the degrees of `freedom` of its spread, and the `trials` that it stands
    for.

    Trials are squares of the peaks' Gaussian width. Moons are likelier near the primary, so a pixel there stands for
    fewer; the weights average one, so the frame's probability still holds.
    """

    skew: Array
    freedom: Array
    trials: Array
    total: float  # the trials of the whole frame

    def at(self, row: int, column: int) -> Chance:
        return Chance(self.skew[row, column], self.freedom[row, column], self.trials[row, column], self.total)

    def gaussian(self, snr: Array | float) -> Array:
        return as_gaussian(snr, self.skew, self.freedom)

    def with_crowd(self, peaks: list[tuple[int, int, float]]) -> Chance:
        """Raise the skew if more of the `peaks` are high than a few moons explain. Each is a row, a column and an S/N.

        Bright speckles and a detector's warm pixels both give the noise a longer tail than the model has.
        """
        seen = np.sort([self.at(row, column).gaussian(height) for row, column, height in peaks])[::-1]
        if (seen := seen[seen < SURE_SIGMA]).size < PEAK_RANKS.max():
            return self
        expected = np.interp(np.log(self.total / (PEAK_RANKS - 1 / 3)), -np.log(_peak_density(LEVELS)), LEVELS)
        excess = seen[PEAK_RANKS - 1] - expected
        more = max(np.mean(excess * 6 / (expected**2 - 1)), 0)  # a skew adds (z^2 - 1) / 6 of itself
        return replace(self, skew=self.skew + np.float32(more))

    def false_alarm(self, snr: float) -> float:
        return float(-np.expm1(-self.trials * _peak_density(np.maximum(self.gaussian(snr), LEVELS[0]))))

    def threshold(self, false_alarm: float) -> Array:
        """The S/N at which that probability is reached."""
        rarity = np.log(self.trials / -np.log1p(-false_alarm))
        sigma = np.interp(rarity, -np.log(_peak_density(LEVELS)), LEVELS)
        return from_gaussian(sigma, self.skew, self.freedom).astype(np.float32)


def _peak_density(sigma: Array) -> Array:
    """Peaks above `sigma` per trial: the Euler characteristic of a Gaussian field."""
    sigma = np.asarray(sigma, float)
    return sigma * np.exp(-np.square(sigma) / 2) / (2 * np.pi) ** 1.5


def trials_at(separation: Array, searched: Array, length: float) -> Array:
    """`length` is the Gaussian width of a peak. The prior on a moon's place falls as one over its separation."""
    prior = 1 / np.maximum(separation, length)
    return np.maximum(float(prior[searched].sum(dtype=float)) / length**2 / prior, 1).astype(np.float32)
