"""Step 2 of the paper: the object, positive and edge-preserving, under a fixed PSF."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dehalo._numerics.arrays import Array
from dehalo._numerics.convolve import Grid, gradient, gradient_adjoint, laplacian_spectrum

SHRINK = 0.04  # the gradient, in plateaus per pixel, that one iteration can flatten: sets the pace, not the answer


@dataclass(frozen=True)
class EdgePrior:
    """The penalty on the gradient of an object whose plateau is one."""

    mu: float
    epsilon: float
    knee: float

    def cost(self, body: Array) -> float:
        """Equation 4, `s = sqrt(|grad o|^2 + eps^2) - eps`, summed as `mu knee ln(1 + s / knee)`.

        Blurring an edge leaves the printed sum unchanged, so it cannot say whether blur belongs to the body or to the
        PSF. Above the knee this one grows more slowly, and so prefers the sharp limb. At twice
        the knee it turns linear again, or lone bright pixels would cost nothing. An infinite knee is the paper's.
        """
        steep = np.sqrt(np.square(gradient(body)).sum(0) + self.epsilon**2) - self.epsilon
        bent = np.minimum(steep, 2 * self.knee)
        return float(self.mu * (self.knee * np.log1p(bent / self.knee) + (steep - bent) / 3).sum())

    def stiffness(self, slopes: Array) -> Array:
        """The weights `c` for which the cost's gradient is `gradient_adjoint(c * slopes)`."""
        norm = np.sqrt(np.square(slopes).sum(0) + self.epsilon**2)
        return self.mu / (norm * (1 + np.minimum((norm - self.epsilon) / self.knee, 2)))


class ObjectSolver:
    """Minimise equation 2 over the object by ADMM, which solves the convolution exactly in Fourier space.

    The data term, the penalty and the bounds each get a copy of the object. Their multipliers are kept between
    calls, so a few iterations follow a PSF that changed a little.
    """

    def __init__(self, grid: Grid) -> None:
        self.grid = grid
        self._laplacian = laplacian_spectrum(grid.shape)
        self._data_dual = np.zeros(grid.window.shape, np.float32)
        self._slope_dual = np.zeros((2, *grid.body.shape), np.float32)
        self._bound_dual = np.zeros(grid.body.shape, np.float32)

    def solve(
        self, body: Array, psf: Array, data: Array, weight: Array, support: Array, prior: EdgePrior, steps: int
    ) -> Array:
        """`body` and `support` cover the grid's body, `psf` its offsets, `data` and `weight` its window."""
        grid, inside = self.grid, (slice(0, body.shape[0]), slice(0, body.shape[1]))
        transfer = grid.spectrum(psf)
        blurred = grid.convolve(transfer, body)
        lit = (blurred > 0.3 * blurred.max()) & (weight > 0)
        rho_data = np.float32(0.5 * np.median(weight[lit] if lit.any() else weight[weight > 0]))
        rho = np.float32(prior.mu / SHRINK)
        inverse = 1 / (rho_data * np.abs(transfer) ** 2 + rho * (self._laplacian + 1))
        trust = weight / (weight + rho_data)
        bounded, slopes = body, gradient(body)
        for _ in range(steps):
            now = gradient(body)
            fitted = blurred + self._data_dual / rho_data
            fitted += trust * (data - fitted)
            target = now + self._slope_dual / rho
            for _ in range(2):
                slopes = target * (rho / (rho + prior.stiffness(slopes)))
            bounded = np.maximum(body + self._bound_dual / rho, 0) * support
            data_gap, slope_gap, bound_gap = rho_data * (blurred - fitted), rho * (now - slopes), rho * (body - bounded)
            self._data_dual += data_gap
            self._slope_dual += slope_gap
            self._bound_dual += bound_gap
            padded = np.zeros(grid.shape, np.float32)
            padded[grid.valid] = self._data_dual + data_gap
            pull = grid.spectrum(padded) * transfer.conj()
            pull += grid.spectrum(gradient_adjoint(self._slope_dual + slope_gap) + self._bound_dual + bound_gap)
            pull *= inverse
            body = body - grid.image(pull)[inside]
            blurred = grid.convolve(transfer, body)
        return np.maximum(body, 0) * support
