"""Whether a fit can be believed. A point under a PSF that is the whole scene fits any frame, so physics must judge."""

from __future__ import annotations

import numpy as np

from dehalo._deconvolve.model import Data, Model, Weights
from dehalo._deconvolve.result import Verdict
from dehalo._numerics.body import outline
from dehalo._numerics.noise import Noise
from dehalo._numerics.robust import spread
from dehalo._psf.optics import Optics, second_core

LOOK = "Look at its picture in the report"
DIVERGED = f"the fit diverged. {LOOK}; if the frame is sound, set deconvolve.mu_obj and deconvolve.mu_psf"
COLLAPSED = f"the fit collapsed: the PSF took up part of the scene. {LOOK}, and name the primary with calibrate.primary"
NO_BODY = f"what stands out is no body seen through a telescope. {LOOK}; check the pointing, or exclude the frame"
# Each pair: the level that raises a flag, and the level that fails the frame.
WIDER = 2.0, 3.5  # the PSF's core, over the frame's own resolution
WIDER_THAN_SMALL = 1.4  # a small body cannot show that the core is wide, so its fit has slid
SECOND_CORE = 0.35, 0.8
MISFIT = 0.08, 0.25  # of the light, on and near the body
POOR_FIT = 1.6  # the spread of the whitened residuals
INFLATED_NOISE = 25.0  # a fitted variance this far above that between neighbouring pixels is hiding misfit
OPEN_SHARE = 0.3  # of the frame's border: an outline that covers more is a pattern of the detector


def judge(data: Data, model: Model, weights: Weights, optics: Optics, first: Noise) -> Verdict:
    """`first` is the noise that the frame showed before any fit."""
    residual, variance = model.residual(data), weights.noise.variance(model.light)
    near = data.good & (model.limb <= model.limb[data.good].min() + 2 * model.width)
    whitened, least = residual / np.sqrt(variance), first.variance(model.light)
    relative = float(np.abs(residual[near & ~weights.outliers]).sum() / model.light[near].sum())
    misfit = relative if spread((residual / np.sqrt(least))[near]) > POOR_FIT else 0.0
    wider, rival = model.width / optics.width, second_core(model.psf, model.grid.offsets, model.width)
    border = np.r_[model.limb[[0, -1]].ravel(), model.limb[:, [0, -1]].ravel()] < 1
    failures = {
        NO_BODY: border.mean() > OPEN_SHARE or outline(model.body).sum() > data.good.size / 2,
        DIVERGED: not misfit < MISFIT[1],
        COLLAPSED: wider > WIDER[1] or rival > SECOND_CORE[1],
    }
    level = np.array(0.1)
    flags = {
        "poor_fit": misfit > MISFIT[0]
        or spread(whitened[data.good]) > POOR_FIT
        or bool(weights.noise.variance(level) > INFLATED_NOISE * first.variance(level)),
        "odd_psf": wider > (WIDER_THAN_SMALL if optics.pull >= 1 else WIDER[0]) or rival > SECOND_CORE[0],
    }
    return Verdict(
        next((cause for cause, failed in failures.items() if failed), ""),
        tuple(name for name, raised in flags.items() if raised),
        relative,
    )
