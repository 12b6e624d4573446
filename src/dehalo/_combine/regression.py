"""The shares in which the other frames' speckles add up to those of one frame, ring by ring."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import linalg, ndimage

from dehalo._numerics.arrays import Array
from dehalo._numerics.robust import cauchy_weight, spread

UNEQUAL = 0.6  # the rms, beforehand, by which the frames' shares in a prediction differ, over their mean
SLOPES, SLOPE_ERROR = 5, 0.05  # the count of the terms for a shift and a blur, and their rms, in samples
ALIKE = 20.0  # rings over which the shares keep alike: the seeing and the centring are the same in all
# A derivative to sixth order. Speckles vary at up to a third of a cycle a sample, where a plain difference is 60% low.
DERIVATIVE = np.array([-1, 9, -45, 0, 45, -9, 1]) / 60


@dataclass(frozen=True)
class Ring:
    """A frame's values in one ring, a row of them for each of the `predictions`, and the `weight` of each.

    They amount to this many independent `samples`.
    """

    target: Array
    predictions: Array
    weight: Array
    samples: float

    def normal_equations(self, shares: Array) -> tuple[Array, Array]:
        """Under the variance that these `shares` leave. A moon or a defect that fits badly loses its weight."""
        if self.samples < 2:
            return np.zeros((shares.size, shares.size)), np.zeros(shares.size)
        left = self.target - shares.astype(np.float32) @ self.predictions
        trust = self.weight * cauchy_weight(left / np.float32(2 * spread(left) + 1e-9))
        weighted = self.predictions * (trust * self.samples / (float(trust @ np.square(left)) + 1e-12))
        return weighted @ self.predictions.T, weighted @ self.target


def with_slopes(ways: Sequence[Array], unit: Array) -> Array:
    """The predictions of a frame's speckles, and five more for how their mean changes with a small shift or blur,
    since no frame's centre and body are known exactly. Each pixel is in its own `unit`."""

    def slope(image: Array, axis: int) -> Array:
        return ndimage.correlate1d(image, DERIVATIVE, axis)

    down, along = (slope(ways[-1].mean(0) * unit, axis) for axis in (0, 1))
    return np.concatenate([*ways, np.array([down, along, slope(down, 0), slope(down, 1), slope(along, 1)]) / unit])


@lru_cache(2)
def _stiffness(rings: int, count: int, ways: int) -> Array:
    """The inverse covariance, beforehand, of the shares of `count` frames and of the slopes, ring after ring."""
    frames = np.eye(count) * (UNEQUAL / count) ** 2 + 1 / count**2  # their sum is about one
    one_ring = linalg.block_diag(*[frames] * ways, np.eye(SLOPES) * SLOPE_ERROR**2)
    return np.kron(np.linalg.inv(linalg.toeplitz(np.exp(-np.arange(rings) / ALIKE))), np.linalg.inv(one_ring))


def regression(rings: Sequence[Ring], ways: int = 1) -> tuple[Array, Array]:
    """For each ring, the most probable shares of the predictions, and the share of a source that their freedom spares.

    One ring has too few samples to fix them, so all are fitted together.
    """
    shares = np.zeros((len(rings), len(rings[0].predictions)))
    for _ in range(3):
        grams, pulls = zip(*(ring.normal_equations(own) for ring, own in zip(rings, shares, strict=True)), strict=True)
        gram = linalg.block_diag(*grams)
        curvature = gram + _stiffness(len(rings), (shares.shape[1] - SLOPES) // ways, ways)
        shares = np.linalg.solve(curvature, np.concatenate(pulls)).reshape(shares.shape)
    freedom = (np.linalg.inv(curvature) * gram).sum(1).reshape(shares.shape).sum(1)
    return shares, 1 - freedom / [max(ring.samples, 2) for ring in rings]
