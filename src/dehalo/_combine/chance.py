"""How often noise alone gives a peak, counting every position and velocity tried."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dehalo._numerics.arrays import Array

NULL_RANK = 3  # the negated maps' third peak: steadier than their first, and still in the tail
SPREAD_ERROR = 0.04  # relative: S/N is over a measured spread, which gives it the tail of Student's t
NULL_SCATTER = 1.03  # how far chance moves that peak


@dataclass(frozen=True)
class Trials:
    """The volume searched. `area` is in squares of the peaks' Gaussian width, and `drift` is how many of those
    widths the fastest moon moves in the rms time from the reference. `scale` widens the noise's tail.
    """

    area: float
    drift: float
    scale: float = 1.0

    def expected(self, snr: Array | float) -> Array:
        """The count of noise peaks above `snr`: the Euler characteristic of a Gaussian field on the volume."""
        freedom, t = 0.5 / SPREAD_ERROR**2, np.maximum(np.asarray(snr, float) / self.scale, 2.5)
        z = np.sqrt(freedom * np.log1p(t**2 / freedom))
        terms = (
            z / (2 * np.pi) ** 1.5
            + np.pi * self.drift * (z**2 - 1) / (2 * np.pi) ** 2
            + np.pi * self.drift**2 * (z**3 - 3 * z) / (2 * np.pi) ** 2.5
        )
        return self.area * terms * np.exp(-(z**2) / 2)

    def false_alarm(self, snr: float) -> float:
        return float(-np.expm1(-self.expected(snr)))

    def level(self, count: float) -> float:
        """The S/N above which `count` noise peaks are expected."""
        snr = np.linspace(2.5, 15, 1000) * self.scale
        return float(np.interp(-np.log(count), -np.log(self.expected(snr)), snr))

    def checked_against(self, null_peaks: list[float]) -> Trials:
        """Widen the tail if the negated maps, which hold no moon, peak higher than Gaussian noise would."""
        if len(null_peaks) < NULL_RANK:
            return self
        ratio = sorted(null_peaks)[-NULL_RANK] / self.level(NULL_RANK - 1 / 3)
        return Trials(self.area, self.drift, max(1.0, ratio / NULL_SCATTER))
