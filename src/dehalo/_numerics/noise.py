"""The noise model, and its fit to residuals."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dehalo._numerics.arrays import Array
from dehalo._numerics.robust import clipped_spread

LEVELS = 24
MOST_SAMPLES = 60000


@dataclass(frozen=True)
class Noise:
    """`eta` is the variance per unit of signal above the background; `read_variance` includes the sky's noise."""

    eta: float
    read_variance: float

    def variance(self, signal: Array) -> Array:
        """The inverse of equation 7: `eta d + v_ron`."""
        return np.float32(self.eta) * np.maximum(signal, 0) + np.float32(self.read_variance)

    def scaled(self, factor: float) -> Noise:
        """The same noise for data multiplied by `factor`."""
        return Noise(self.eta * factor, self.read_variance * factor**2)


def fit_noise(signal: Array, residual: Array, *, floor: float) -> Noise:
    """Fit `eta` and the read variance to the robust variance of `residual` in bins of `signal` (both flat).

    Each bin counts by its relative error. `floor` is the least read noise, which keeps noiseless data finite.
    """
    step = 1 + signal.size // MOST_SAMPLES
    signal, residual = signal[::step], residual[::step]
    order = np.argsort(signal, kind="stable")
    # Bins narrow towards the bright end, where few pixels span most of the range.
    counts = np.geomspace(signal.size, min(150, signal.size), LEVELS).astype(int)
    edges = [0]
    for edge in signal.size - counts:
        if edge - edges[-1] >= 100:
            edges.append(int(edge))
    bins = np.split(order, edges[1:])
    level = np.array([max(float(np.mean(signal[pixels])), 0.0) for pixels in bins])
    variance = np.maximum([clipped_spread(residual[pixels]) ** 2 for pixels in bins], floor**2)
    trust = np.sqrt(np.minimum([pixels.size for pixels in bins], 2000))
    design, expected = np.c_[level / max(level.max(), floor), np.ones_like(level)], variance
    for _ in range(5):
        weight = trust / expected / np.sqrt(1 + (np.log(variance / expected) / 0.3) ** 2)
        slope, read = np.linalg.lstsq(design * weight[:, None], variance * weight, rcond=None)[0]
        if slope < 0:
            slope, read = 0.0, np.median(variance)
        read = max(read, 0.25 * variance.min())
        expected = design @ [slope, read]
    return Noise(float(slope / max(level.max(), floor)), float(read))
