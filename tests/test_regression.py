"""The shares in which frames predict each other's speckles."""

import numpy as np
import pytest

from dehalo._combine.regression import SLOPES, Ring, regression, with_slopes


def test_the_slopes_are_those_of_the_light_and_not_of_its_unit():
    columns = np.tile(np.arange(40.0), (40, 1))
    unit, inner = np.exp(-columns / 4), np.s_[8:-8, 8:-8]
    _, down, along, *_, twice = with_slopes([np.array([np.sin(1.2 * columns) / unit])], unit) * unit
    np.testing.assert_allclose(down[inner], 0, atol=1e-9)
    np.testing.assert_allclose(along[inner], 1.2 * np.cos(1.2 * columns[inner]), atol=0.03)
    np.testing.assert_allclose(twice[inner], -1.44 * np.sin(1.2 * columns[inner]), atol=0.06)


def test_a_ring_with_few_samples_learns_its_shares_from_the_others():
    rng, true = np.random.default_rng(1), np.r_[0.45, 0.1, 0.3, 0.15, np.zeros(SLOPES)]

    def ring(count):
        predictions = rng.normal(size=(true.size, count))
        return Ring(true @ predictions + rng.normal(0, 0.3, count), predictions, np.ones(count), count)

    small = ring(12)
    (alone, spared_alone), (shared, spared) = regression([small]), regression([small, ring(600), ring(600)])
    assert shared[0] == pytest.approx(true, abs=0.06)
    assert np.linalg.norm(shared[0] - true) < np.linalg.norm(alone[0] - true) / 2
    assert spared_alone[0] < spared[0] < spared[1] < 1
