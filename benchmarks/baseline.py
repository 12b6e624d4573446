"""The paper's cost function under scipy's L-BFGS-B, in float64, padded twice, with nothing tuned."""

import time
from collections.abc import Callable

import numpy as np
from scipy import fft, ndimage, optimize

from dehalo._calibrate.frame import Frame
from dehalo._core_fit.result import Core
from dehalo._numerics.arrays import Array, Box
from dehalo._numerics.convolve import gradient, gradient_adjoint
from dehalo._numerics.robust import cauchy_weight, spread

MU_OBJ, MU_PSF, EPSILON, ITERATIONS = 30.0, 10.0, 0.01, 100


def run_baseline(
    frame: Frame, core: Core, error_of: Callable[[Array], float], goal: float, most_s: float
) -> tuple[float, float]:
    """Alternate until the halo's error is down to `goal`, or for `most_s`. Returns the seconds and the error."""
    start, unit, inside = time.perf_counter(), float(core.body.max()), Box.of(frame.image.shape).slices
    padded = (2 * frame.image.shape[0], 2 * frame.image.shape[1])
    data, noise = (frame.image.astype(float) - frame.background) / unit, frame.noise.scaled(1 / unit)
    # It gets our own first guess of the wings and the background, so that only the solvers differ.
    body, log_psf = core.body.astype(float) / unit, np.log(core.psf_on(Box.centred(padded)).astype(float))
    weight = frame.good / noise.variance(ndimage.median_filter(data, 3))
    weight *= cauchy_weight((data - ndimage.median_filter(data, 3)) * np.sqrt(weight))

    def misfit(kernel: Array, other: Array) -> tuple[float, Array, Array]:
        model = fft.irfft2(kernel * fft.rfft2(other, padded), padded)[inside]
        slope = fft.irfft2(kernel.conj() * fft.rfft2(weight * (model - data), padded), padded)
        return 0.5 * float((weight * (model - data) ** 2).sum()), slope, model

    def object_cost(flat: Array, kernel: Array) -> tuple[float, Array]:
        cost, slope, _ = misfit(kernel, flat.reshape(data.shape))
        steps = gradient(flat.reshape(data.shape))
        norm = np.sqrt((steps**2).sum(0) + EPSILON**2)
        return cost + MU_OBJ * (norm - EPSILON).sum(), (slope[inside] + MU_OBJ * gradient_adjoint(steps / norm)).ravel()

    def psf_cost(flat: Array, kernel: Array) -> tuple[float, Array]:
        psf, steps = np.exp(np.minimum(flat.reshape(padded), 5)), gradient(flat.reshape(padded))
        cost, slope, _ = misfit(kernel, fft.ifftshift(psf))
        return cost + MU_PSF * (steps**2).sum(), (
            psf * fft.fftshift(slope) + 2 * MU_PSF * gradient_adjoint(steps)
        ).ravel()

    def descend(cost: Callable, guess: Array, kernel: Array, bounds: optimize.Bounds | None) -> Array:
        options = {"maxiter": ITERATIONS}
        return optimize.minimize(
            cost, guess.ravel(), (kernel,), "L-BFGS-B", jac=True, bounds=bounds, options=options
        ).x.reshape(guess.shape)

    while True:
        log_psf = descend(psf_cost, log_psf, fft.rfft2(body, padded), None)
        model = misfit(fft.rfft2(body, padded), fft.ifftshift(np.exp(log_psf)))[2]
        error, elapsed = error_of(model * unit + frame.background), time.perf_counter() - start
        if error <= goal or elapsed > most_s:
            return elapsed, error
        weight = frame.good / noise.variance(model)
        whitened = (data - model) * np.sqrt(weight)
        weight *= cauchy_weight(whitened / max(spread(whitened), 1))
        body = descend(object_cost, body, fft.rfft2(fft.ifftshift(np.exp(log_psf))), optimize.Bounds(0, np.inf))
        labels, _ = ndimage.label(body > 0.25)
        body *= ndimage.binary_dilation(labels == 1 + np.bincount(labels.ravel())[1:].argmax())
