"""The most probable body and PSF, and the evidence for that model.

Blur can move between the two at almost no cost, so steps that take them in turn stop wherever they started. Here
both are few enough values for Levenberg and Marquardt's method, which follows that valley to its end.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg

from dehalo._core_fit.joint import Joint, Pixels
from dehalo._numerics.arrays import Array, positive_factor
from dehalo._numerics.robust import FREEDOM

MISFIT_COST = (FREEDOM + 1) / 2 * np.log1p(FREEDOM)  # the least that an unexplained pixel takes from ln L
MODEL_ERRORS = np.geomspace(0.003, 0.3, 14)  # of the light. No flat field is better than the first.
FIRST_MODEL_ERROR = 0.02
FIRST_CONTRASTS = 0.5, 0.1  # of the speckles and of the albedo, to start from
CONTRASTS = 0.05, 1.5  # the range within which each is measured
TILT_ERROR = 2e-4  # of the flux: about a hundredth of a pixel
MOST_STEPS, HELD_STEPS = 30, 4
STRIDES = 3  # for each curvature, which costs ten times as much as a stride
SETTLED = 1.0  # the fit stops at a step that gains less than this in the logarithm of the probability


@dataclass(frozen=True)
class Solution:
    """The most probable values of the `body` and the `psf`, and the `covariance` of both, the body's first.

    `evidence` is the logarithm of the probability of the pixels under the model, whatever its values. `unexplained`
    is the share of the pixels that miss the model by more than their noise and a flat field can.
    """

    body: Array
    psf: Array
    covariance: Array
    evidence: float
    unexplained: float


def _student(whitened: Array) -> float:
    """Minus the logarithm of Student's distribution, up to a constant."""
    return (FREEDOM + 1) / 2 * float(np.log1p(np.square(whitened, dtype=float) / FREEDOM).sum())


def _student_weight(whitened: Array) -> Array:
    return (FREEDOM + 1) / (FREEDOM + np.square(whitened))


def _sigma(pixels: Pixels, light: Array, model_error: float) -> Array:
    return np.sqrt(pixels.variance + np.square(model_error * light))


def _misfit(pixels: Pixels, light: Array, model_error: float) -> float:
    """Minus the logarithm of the likelihood."""
    sigma = _sigma(pixels, light, model_error)
    return _student(pixels.residual(light) / sigma) + float(np.log(sigma[~pixels.saturated]).sum())


@dataclass(frozen=True)
class Prior:
    """The `mean` and the `errors` of a joint model's values, and which of them are of each kind.

    The body could move one way and the PSF the other, so `tilts` hold the PSF's core to its origin. The `fine`
    speckles have Student's tails, since one may be far the brightest. The light is linear in the exponential of each
    `logarithm`.
    """

    mean: Array
    errors: Array
    tilts: Array
    place: Array  # counted from the PSF's first value
    core: Array
    logarithm: Array
    speckle: Array
    fine: Array
    marking: Array

    @staticmethod
    def of(joint: Joint, flux: float) -> Prior:
        telescope, pixels, (own, own_errors) = joint.telescope, joint.pixels, joint.body.prior
        (usual, spread), sky = telescope.prior(flux), np.abs(pixels.signal).min() + np.sqrt(pixels.variance.min())
        place = np.arange(-own.size, usual.size + 1)

        def between(first: int, last: int) -> Array:
            return (place >= first) & (place < last)

        return Prior(
            mean=np.r_[own, usual, 0],
            errors=np.r_[own_errors, spread, sky],
            tilts=np.pad(telescope.tilts(), ((0, 0), (own.size, 1))) / (TILT_ERROR * flux),
            place=place,
            core=between(0, telescope.OPTICS),
            logarithm=(place == telescope.JITTER.start) | between(telescope.OPTICS, telescope.SMOOTH),
            speckle=between(telescope.SMOOTH, usual.size),
            fine=between(telescope.SMOOTH, telescope.SMOOTH + telescope.lattices[0].rows.size),
            marking=between(-joint.body.markings, 0),
        )

    def scaled(self, values: Array) -> Array:
        return (values - self.mean) / self.errors

    def cost(self, values: Array) -> float:
        scaled = self.scaled(values)
        return _student(scaled[self.fine]) + float(np.square(np.r_[scaled[~self.fine], self.tilts @ values]).sum()) / 2

    def stiffness(self, values: Array) -> Array:
        return np.where(self.fine, _student_weight(self.scaled(values)), 1)

    def descent(self, values: Array) -> Array:
        return -self.stiffness(values) * self.scaled(values) / self.errors - self.tilts.T @ (self.tilts @ values)


@dataclass(frozen=True)
class Step:
    """The problem round one set of `values`, whose model is the `light`."""

    joint: Joint
    prior: Prior
    values: Array
    light: Array
    sigma: Array

    @cached_property
    def _jacobian(self) -> Array:
        return self.joint.jacobian(self.values)

    def _whitened(self, light: Array) -> Array:
        return self.joint.pixels.residual(light) / self.sigma

    def _cost(self, values: Array, light: Array) -> float:
        return _student(self._whitened(light)) + self.prior.cost(values)

    @cached_property
    def curvature(self) -> Array:
        """Gauss and Newton's, in units of the prior's errors.

        To it is added the curvature of each logarithm, without which a jitter or a halo that tends to zero swings.
        """
        prior, whitened = self.prior, self._whitened(self.light)
        root = np.sqrt(_student_weight(whitened)) * ~(self.joint.pixels.saturated & (whitened == 0)) / self.sigma
        design, jitter = self._jacobian * root.astype(float), self.joint.telescope.JITTER
        below = np.maximum(prior.mean - self.values, 0) * prior.logarithm
        below[np.isin(prior.place, jitter)] = below[prior.place == jitter.start]
        curvature = (design @ design.T + prior.tilts.T @ prior.tilts) * prior.errors * prior.errors[:, None]
        return curvature + np.diag(prior.stiffness(self.values) + below)

    def taken(self, damping: float, longest: Array) -> tuple[Step, float, float]:
        """The best of a few strides, its gain, and what the first promised. No value moves by over its `longest`."""
        prior, values, light, errors = self.prior, self.values, self.light, self.prior.errors
        damped = self.curvature + np.diag(damping * np.diag(self.curvature) * ~prior.speckle)
        factors = linalg.cho_factor(damped, overwrite_a=True, check_finite=False)
        trials, costs, promises = [self], [self._cost(values, light)], []
        while len(trials) <= STRIDES and (len(trials) < 3 or costs[-1] < costs[-2] - SETTLED):
            whitened = self._whitened(light)
            pull = (_student_weight(whitened) * whitened / self.sigma).astype(np.float32)
            descent = self._jacobian @ pull + prior.descent(values)
            stride = errors * linalg.cho_solve(factors, errors * descent, check_finite=False)
            promises.append(float(descent @ stride) / 2)
            stride /= max(np.abs(stride / longest)[~prior.speckle].max(), 1)
            values = values + np.where(prior.logarithm, np.log(positive_factor(stride)), stride)
            light = self.joint.light(values)
            trials.append(replace(self, values=values, light=light))
            costs.append(self._cost(values, light))
        return trials[int(np.nanargmin(costs))], costs[0] - float(np.nanmin(costs)), promises[0]


def solve(joint: Joint, body: Array, flux: float, *, sharp_first: bool, plain: bool = False) -> Solution:
    """Start from these values of the body. `flux` is about the primary's.

    With `sharp_first` the core stays at the telescope's limit for the first steps, so that the body takes the blur.
    A `plain` body's albedo keeps the least contrast.
    The evidence is `ln Z = ln L + ln prior - ln det(A) / 2`, where A is the curvature.
    """
    first, pixels = Prior.of(joint, flux), joint.pixels
    values, groups = np.r_[body, first.mean[body.size :]], (first.speckle, first.marking)
    light, model_error, damping, contrasts = joint.light(values), FIRST_MODEL_ERROR, 1e-3, np.array(FIRST_CONTRASTS)
    for steps in range(1, MOST_STEPS + 1):
        held = sharp_first and steps <= HELD_STEPS
        errors = np.where(first.core & held, first.errors / 10, first.errors)
        errors[first.speckle] = contrasts[0] * joint.telescope.speckle_errors(joint.split(values)[1])
        errors[first.marking] = CONTRASTS[0] if plain else contrasts[1]
        prior, gain = replace(first, errors=errors), 0.0
        step = Step(joint, prior, values, light, _sigma(pixels, light, model_error))
        while gain <= 0 and damping < 1e3:
            after, gain, promise = step.taken(damping, first.errors)
            damping *= 0.1 if gain > 0 else 10
        values, light, damping = after.values, after.light, float(np.clip(damping, 1e-7, 1))
        factor, stiffness = linalg.cholesky(step.curvature, check_finite=False), prior.stiffness(step.values)
        inverse = linalg.lapack.dtrtri(factor)[0]
        # MacKay's rule: the power of a group of values should equal the count of those that the data determine.
        determined, power = 1 - stiffness * np.square(inverse).sum(1), stiffness * np.square(prior.scaled(values))
        ratios = [(power[group].sum() + 1) / (determined[group].sum() + 1) for group in groups]
        contrasts = np.clip(contrasts * np.sqrt(ratios), *CONTRASTS)
        # The model's error falls by steps, so that the large scales settle before the fine ones count.
        best = float(min(MODEL_ERRORS, key=lambda error: _misfit(pixels, light, error)))
        steady, model_error = np.isclose(best, model_error), max(best, model_error / 2)
        # A step that overshoots gains little too, but it promised more.
        if max(gain, promise / 2) < SETTLED and steady and not held:
            break
    evidence = -_misfit(pixels, light, model_error) - prior.cost(values) - np.log(np.diag(factor)).sum()
    root = (inverse * errors[:, None])[:-1]
    unexplained = np.abs(pixels.residual(light)) > FREEDOM * _sigma(pixels, light, MODEL_ERRORS[0])
    return Solution(*joint.split(values), root @ root.T, float(evidence), float(unexplained.mean()))
