"""How far each pixel is trusted: equations 7 to 10, and saturated pixels as lower bounds."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from dehalo._deconvolve.model import Data, Model, Weights
from dehalo._moons.field import stray_variance
from dehalo._moons.outliers import sharp_outliers
from dehalo._numerics.arrays import Array, reframe
from dehalo._numerics.noise import Noise, fit_noise
from dehalo._numerics.points import core_of
from dehalo._numerics.robust import MAD_TO_SIGMA, STANDS_OUT, cauchy_weight

REJECT_SIGMA = 5.0  # the paper rejects at 2.4 sigma, which locks early misfit in
LENIENCY = 2.0  # on the Cauchy scale: with the outliers rejected, the full strength only adds noise
MISFIT = 0.03  # of the light: what the model may still have to mend on and round a large body
BOUND_WEIGHT = 0.1  # of a measured pixel's: more would hold the model where it is
ETA_RANGE = 0.4, 2.5  # of the first estimate: near a small body the PSF fits the noise away, or leaves its own misfit
LEAST_PIXELS = 1000  # on which to measure the noise
SHORTEST_STRIPE = 8.0  # FWHM of a row or a column that must be clear of the body


def robust_weight(residual: Array, variance: Array, doubt: Array) -> Array:
    """Equations 9 and 10, for residuals judged against the noise and against the model's own `doubt`."""
    scaled = residual / np.sqrt(variance + np.square(doubt))
    # No moon or cosmic ray is negative: that is the model's fault, and it must be free to mend it.
    return cauchy_weight(scaled / LENIENCY) * (scaled < REJECT_SIGMA)


def weigh(data: Data, model: Model, noise: Noise, correlation: float) -> Weights:
    """The weights of a model's residuals. A saturated pixel loses its weight as the model rises above it."""
    residual, variance = model.residual(data), noise.variance(model.light)
    moons, root = np.abs(model.light - model.halo), data.good / np.sqrt(variance)
    core = core_of(model.psf, model.grid.offsets, 3)
    outliers = sharp_outliers(residual * root, core, moons=np.maximum(moons, data.points) * root)
    # A speckle is an image of the body, so its contrast falls with the body's area.
    contrast = MISFIT + min(model.width / model.diameter, 1) ** 2
    robust = robust_weight(residual, variance, np.float32(contrast) * model.halo + moons)
    trusted = (
        data.good * ~outliers * np.where(reframe(model.body, model.box, model.grid.window) > 0, 1, robust)
    )  # a bright spot on the body is no outlier
    binding = np.exp(np.minimum(data.signal - model.sky - model.light, 0) / (MISFIT * np.maximum(model.light, 1e-6)))
    variance = variance * np.float32(correlation) + data.doubt
    weight = np.where(data.saturated, BOUND_WEIGHT * binding, trusted) / (
        variance + stray_variance(model.grid, model.psf, model.width, model.sources)
    )
    return Weights(noise, correlation, weight.astype(np.float32), outliers)


def _correlation(whitened: Array) -> float:
    """The noise power at the scales of the halo over its power per pixel. A common level of the lags is misfit."""
    power, factor = float(np.square(whitened).sum(dtype=float)), 1.0
    if power == 0:
        return 1.0
    for image in (whitened, whitened.T):
        one, two, far = (float((image[lag:] * image[:-lag]).sum(dtype=float)) / power for lag in (1, 2, 5))
        factor *= 1 + 2 * (one + two - 2 * far) / max(1 - far, 0.05)
    return float(np.clip(factor, 1, 12))


def measure_noise(data: Data, model: Model, weights: Weights, first: Noise) -> Weights:
    """Refit the noise to the residuals, and weigh again."""
    residual = model.residual(data)
    # On the body the residuals hold markings that the object's prior smoothed away.
    quiet = stray_variance(model.grid, model.psf, model.width, model.sources) < first.variance(model.light)
    clear = data.good & (model.limb > model.width)
    clear = clear if clear.sum() > LEAST_PIXELS else data.good
    if (clear := clear & quiet).sum() < min(LEAST_PIXELS, data.good.sum() / 2):
        # A star's speckles cover the frame. They have their own variance, and must not count as noise too.
        return weigh(data, model, weights.noise, weights.correlation)
    noise = fit_noise(model.light[clear], residual[clear], floor=1e-5)
    noise = replace(
        noise,
        eta=float(
            np.clip(noise.eta, *first.eta * np.array(ETA_RANGE) * max(noise.read_variance / first.read_variance, 1))
        ),
    )
    whitened = np.clip(residual / np.sqrt(noise.variance(model.light)), -STANDS_OUT, STANDS_OUT)
    return weigh(data, model, noise, _correlation(whitened * (clear & ~weights.outliers)))


def _stripes(residual: Array, weight: Array, width: float) -> Array:
    """The levels of the rows and the columns, against their neighbours. A median is blind to a moon among them."""
    stripes = np.zeros_like(residual)
    for axis in (0, 1):
        use = weight >= np.median(weight, axis, keepdims=True) / 2  # the halo's own structure is no stripe
        ordered, count = (
            np.sort(np.where(use & (weight > 0), residual - stripes, np.inf), axis),
            (use & (weight > 0)).sum(axis, keepdims=True),
        )
        level = np.where(
            count > SHORTEST_STRIPE * width, np.take_along_axis(ordered, count // 2 % ordered.shape[axis], axis), 0
        )
        chi2 = np.square(level) * (weight * use).sum(axis, keepdims=True) * np.float32(2 / np.pi)
        # Where most lines are off, each of them counts.
        excess = np.maximum(chi2 / STANDS_OUT**2, max(np.median(chi2) * MAD_TO_SIGMA**2, 1))
        stripes += level * (1 - 1 / excess)
    return stripes


def _slope_of(sky: Array) -> Array:
    rows, columns = (np.arange(side, dtype=np.float32) - np.float32((side - 1) / 2) for side in sky.shape)
    down, along = (axis * (axis @ sky.mean(1 - n) / (axis @ axis)) for n, axis in enumerate((rows, columns)))
    return down[:, None] + along


def fit_sky(data: Data, model: Model, weights: Weights) -> Model:
    """What no PSF can imitate: a slope, and stripes along rows and columns."""
    plane, clear = np.float32(model.sky.mean()) + _slope_of(model.sky), model.limb > 2 * model.width
    residual = model.residual(data) + model.sky - plane
    stripes = _stripes(residual, data.good * clear / weights.noise.variance(model.light), model.width)
    return replace(model, sky=plane + stripes)
