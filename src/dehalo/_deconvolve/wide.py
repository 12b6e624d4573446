"""Fit the PSF's wings, the background and the noise on the whole frame."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import ndimage

from dehalo._deconvolve.near import INFORMING_SNR, MARGIN, MU_PSF_CORE, TYPICAL_WIDTH, mu_psf_core
from dehalo._deconvolve.psf_step import Linearised, PsfProblem, SmoothPrior, psf_step
from dehalo._deconvolve.state import SPARED_LIMB, Fit, robust_factor
from dehalo._numerics.arrays import Array, Box, centroid
from dehalo._numerics.body import diameter
from dehalo._numerics.convolve import gradient
from dehalo._numerics.noise import fit_noise
from dehalo._numerics.points import core_of
from dehalo._numerics.robust import Zones, spread
from dehalo._sources.outliers import sharp_outliers, with_spill
from dehalo._sources.shape import speckle_ceiling

STIFFEST = 3000.0
SURFACE_SCALE = 4.0  # FWHM: the Gaussian sigma of the background's departures from a constant
SURFACE_SIGMA = 2.5  # weaker departures are noise
SETTLED = 0.3  # chi-squared: conjugate gradients stop at a step that gains less


def guess_wings(fit: Fit) -> None:
    """Scale the PSF ring by ring until the model's radial profile follows the frame's."""
    zones = Zones.of(
        fit.whole.radius(*centroid(fit.body, fit.grid.body)), fit.good, least=60, width=2, growth=0.08, most=2000
    )
    floor = 0.3 * np.sqrt(fit.noise.read_variance)
    observed = np.array([max(np.median(values), floor) for values in zones.samples(fit.smooth)])
    radius = fit.grid.offsets.radius()
    for _ in range(4):
        ratio = observed / np.maximum([np.median(values) for values in zones.samples(fit.halo())], 1e-3 * floor)
        ratio[zones.centres < 1.3 * fit.radius] = 1
        factor = np.exp(np.interp(radius, zones.centres, ndimage.gaussian_filter1d(np.log(ratio), 1, mode="nearest")))
        fit.scene = replace(fit.scene, psf=fit.scene.psf * factor.astype(np.float32))


class Wings:
    """The whole-frame PSF step, with a smoothness that sets itself in rings of the PSF."""

    def __init__(self, fit: Fit) -> None:
        self.fit = fit
        self._radius = fit.grid.offsets.radius()
        self._ring = np.minimum(4 * np.log2(1 + self._radius / 4), 200).astype(np.intp)  # four rings an octave
        self._counts = np.maximum(np.bincount(self._ring.ravel()), 1)
        self._middles = np.maximum.accumulate(self._ring_sum(self._radius) / self._counts)
        self._seen = np.ones(fit.grid.shape, bool)
        start = np.maximum(MU_PSF_CORE * (self._middles / 25) ** 1.5, mu_psf_core(fit))
        self.mu = start if fit.settings.mu_psf is None else np.full(start.shape, fit.settings.mu_psf)
        self.local: Linearised | None = None
        below = np.clip(np.searchsorted(self._middles, self._radius) - 1, 0, self._middles.size - 2)
        self._below = below
        self._above = np.clip(
            (self._radius - self._middles[below]) / np.maximum(np.diff(self._middles), 1e-3)[below], 0, 1
        ).astype(np.float32)

    def _ring_sum(self, image: Array) -> Array:
        return np.bincount(self._ring.ravel(), image.ravel())

    def _paint(self, values: Array) -> Array:
        values = values.astype(np.float32)
        return values[self._below] + self._above * np.diff(values)[self._below]

    def _trend(self) -> Array:
        """The PSF's mean radial slope costs nothing outside the core, so that the prior weighs only its structure."""
        seen = self._ring_sum(self._seen)
        known = seen > 0.05 * self._counts
        profile = self._ring_sum(np.log(self.fit.scene.psf) * self._seen)[known] / seen[known]
        profile = np.minimum.accumulate(np.interp(self._middles, self._middles[known], profile))
        return self._paint(np.minimum(profile, np.interp(MARGIN, self._middles, profile)))

    def step(self, steps: int, *, adapt: bool = False) -> None:
        fit = self.fit
        prior = SmoothPrior(self._paint(2 * self.mu), self._trend())
        problem = PsfProblem(fit.grid, fit.whole, fit.body, fit.data - fit.surface, fit.weight, prior, True)
        fit.scene, self.local = psf_step(problem, fit.scene, steps, SETTLED)
        self._seen = self.local.preconditioner.seen
        if adapt and fit.settings.mu_psf is None:
            self._adapt(self.local.preconditioner.freedom())

    def _adapt(self, freedom: Array) -> None:
        """MacKay's rule for the most probable `mu`: the penalty should equal half the degrees of freedom in use."""
        roughness = np.square(gradient(np.log(self.fit.scene.psf) - self._trend())).sum(0) * self._seen
        used, rough = (
            ndimage.gaussian_filter1d(values, 1.0)
            for values in (self._ring_sum(freedom), self._ring_sum(roughness) * self.mu)
        )
        self.mu = np.clip(self.mu * np.clip((used + 1) / (2 * rough + 1), 1 / 4, 4), MU_PSF_CORE / 2, STIFFEST)
        self.mu[self._middles < MARGIN] = mu_psf_core(self.fit)


def reweight(fit: Fit, *, surface: bool = True) -> None:
    """Refit the noise to the residuals, and weigh each pixel by the model and by how well it agrees with it."""
    moons = fit.moons()
    light = fit.halo() + moons
    residual = fit.sky_free() - light
    # On the body the residuals hold markings that the object's prior smoothed away.
    clear = fit.good & (fit.limb > SPARED_LIMB)
    clear = clear if clear.sum() > 1000 else fit.good
    noise = fit_noise(light[clear], residual[clear], floor=1e-5)
    fit.noise = replace(noise, eta=max(noise.eta, fit.least_eta))
    inverse_variance = fit.good / fit.noise.variance(light)
    whitened = residual * np.sqrt(inverse_variance)
    zones = Zones.of(fit.limb, fit.good, least=300, width=2, most=4000)
    spared = (fit.limb <= SPARED_LIMB) | (np.abs(residual) < speckle_ceiling(light, diameter(fit.body), fit.width))
    factor = robust_factor(
        whitened, zones.paint([spread(values) for values in zones.samples(whitened)]), spared, fit.spill
    )
    _trust_moons(fit, factor, whitened, moons * np.sqrt(inverse_variance))
    fit.correlation = _correlation(np.clip(whitened, -3, 3) * (factor > 0) * (fit.limb > 2 * fit.width))
    fit.weight = inverse_variance * factor / np.float32(fit.correlation)
    if surface:
        fit.surface = _surface(
            residual + fit.surface, fit.weight * (fit.limb > 2 * fit.width), SURFACE_SCALE * fit.width
        )


def _trust_moons(fit: Fit, factor: Array, whitened: Array, bright: Array) -> None:
    """A moon in the model is an image of the PSF: round it, only what is too sharp for one loses weight."""
    for index, source in enumerate(fit.scene.sources):
        box = Box.around(source.x, source.y, int(2 * max(fit.width, TYPICAL_WIDTH)) + 1) & fit.whole
        judged = box.grown(4) & fit.whole  # mirrored at the box's own edge, a cluster would look broad
        if not box.empty:
            part, core = whitened[judged.slices], core_of(fit.scene.psf, fit.grid.offsets, 3)
            own = bright[judged.slices]
            sharp = with_spill(sharp_outliers(part, core, bright=own), part, fit.spill)
            # Misfit of the moon's own core is what corrects the PSF.
            sound = ((robust_factor(part, 1.0, True, fit.spill) > 0) & ~sharp) | (np.abs(part) < 0.5 * own)
            informs = fit.snr.get(index, 0) > INFORMING_SNR and fit.limb[box.slices].min() > SPARED_LIMB
            factor[box.slices] = sound[box.within(judged)] * (fit.moon_trust if informs else 1.0)


def _correlation(whitened: Array) -> float:
    """The noise power at the scales of the halo over its power per pixel. A common level of the lags is misfit."""
    power, factor = float(np.square(whitened).sum(dtype=float)), 1.0
    if power == 0:
        return 1.0
    for image in (whitened, whitened.T):
        one, two, far = (float((image[lag:] * image[:-lag]).sum(dtype=float)) / power for lag in (1, 2, 5))
        factor *= 1 + 2 * (one + two - 2 * far) / max(1 - far, 0.05)
    return float(np.clip(factor, 1, 12))


def _surface(residual: Array, weight: Array, scale: float) -> Array:
    """The significant part of the smoothed residuals: sky structure finer than the body, which no PSF can imitate."""
    step = max(int(scale / 3), 1)
    starts = [np.arange(0, side, step) for side in residual.shape]

    def smoothed(image: Array) -> Array:
        binned = np.add.reduceat(np.add.reduceat(image, starts[0], 0), starts[1], 1)
        return ndimage.gaussian_filter(binned, scale / step, mode="constant")

    total = smoothed(weight)
    total += 0.02 * np.median(total) + 1e-30
    mean = smoothed(weight * residual) / total
    chi2 = np.square(mean) * total * (4 * np.pi * (scale / step) ** 2)
    mean *= np.square(chi2) / (np.square(chi2) + SURFACE_SIGMA**4)
    return ndimage.zoom(mean, step, order=1, grid_mode=True, mode="nearest")[: residual.shape[0], : residual.shape[1]]
