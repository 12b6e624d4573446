"""The special cases of the fit and the search, and what stands in for each when it is switched off."""

import pickle
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from pkgutil import resolve_name
from typing import Any
from unittest.mock import patch

import numpy as np
from cases import Case, Score, score
from reduction import CONFIG, SETTINGS

from dehalo._calibrate.frame import prepare
from dehalo._core_fit.start import fit_core
from dehalo._deconvolve.blind import deconvolve
from dehalo._detect.candidates import detect
from dehalo._errors import DataError

STAGES: list[Callable[[Case, list[Any]], Any]] = [  # each takes a case, and what the earlier stages made of it
    lambda case, _: prepare(case.image),
    lambda case, made: fit_core(made[0], diffraction_px=case.diffraction),
    lambda _, made: deconvolve(made[0], made[1], SETTINGS),
    lambda _, made: detect(made[0], made[2], **CONFIG["detect"]),
]
CALIBRATE, CORE, HALO, SEARCH = range(len(STAGES))


@dataclass(frozen=True)
class Rule:
    """From the `stage` on, the name `target` in the package is given the `stand_in`.

    The fit of the halo searches for sources too, so most rules of the search act from that stage on.
    """

    stage: int
    target: str
    stand_in: Any


RULES = {
    "summit": Rule(CALIBRATE, "_calibrate.primary._at_summit", lambda *_: None),
    "ring's edge": Rule(CALIBRATE, "_calibrate.primary.Edge.is_ring_of", lambda *_: False),
    "outer limb": Rule(CORE, "_core_fit.start._likeliest", lambda sampling, inner, *_: inner),
    "companions": Rule(CORE, "_core_fit.layout.companions", lambda *_: ([], [])),
    "lobes' halos": Rule(CORE, "_core_fit.layout.lobes_as_discs", lambda *_: []),
    "hills": Rule(CORE, "_core_fit.start.with_hills", lambda best, _: best),
    "close moon": Rule(CORE, "_core_fit.choice._with_moon", lambda window, family, first, alone: alone),
    "spots": Rule(CORE, "_core_fit.layout.bright_spots", lambda *_: []),
    "other starts": Rule(CORE, "_core_fit.choice._from_any_start", lambda window, starts, first: (starts[0][0], first)),
    "finer markings": Rule(CORE, "_core_fit.choice._with_finer_markings", lambda window, family, outline, _: outline),
    "smooth cap": Rule(CORE, "_core_fit.resolution._rounded_over", lambda signal, _: signal),
    "slid core": Rule(CORE, "_core_fit.start._centred", lambda best, psf, width: (best, psf)),
    "spectrum's shelf": Rule(CORE, "_core_fit.resolution.CLIFF", np.inf),
    "sharp start": Rule(CORE, "_core_fit.solve.HELD_STEPS", 0),
    "misfit's allowance": Rule(CORE, "_core_fit.choice.MISFIT_COST", 0.0),
    "blunt point": Rule(CORE, "_core_fit.choice.BLUNTEST_CORE", np.inf),
    "sky's slope": Rule(HALO, "_deconvolve.weights._slope_of", np.zeros_like),
    "flux's cap": Rule(HALO, "_moons.errors.SHARPEST", 1e9),
    "own photons": Rule(HALO, "_moons.errors.PHOTON_EXCESS", 0.0),
    "calm colour": Rule(HALO, "_moons.matched.STANDS_OUT", 1e9),
    "quiet frequencies": Rule(HALO, "_moons.matched.QUIETEST", 1.0),
    "dim ghosts": Rule(HALO, "_moons.field.BRIGHTEST_GHOST", 0.0),
    "sharpest spot": Rule(HALO, "_moons.field.Field.sharpest", property(lambda field: field.centre)),
    "twins' cap": Rule(HALO, "_moons.kinship.BRIGHTEST_SPECKLE", 1e9),
    "far halos": Rule(HALO, "_deconvolve.blind.fit_halos", lambda data, model, *_: model),
    "core's shape": Rule(HALO, "_deconvolve.blind.core_shape", lambda psf, *_: 0 * psf),
    "held peak": Rule(HALO, "_deconvolve.blind.HELD_CORE", 0),
    "band limit": Rule(HALO, "_deconvolve.blind.band_limited", lambda psf, _: psf),
    "rings": Rule(HALO, "_deconvolve.sources._with_rings", lambda room, *_: room),
    "robust weights": Rule(HALO, "_deconvolve.weights.robust_weight", lambda residual, *_: np.ones_like(residual)),
    "gain's range": Rule(HALO, "_deconvolve.weights.ETA_RANGE", (0, 1e9)),
    "stripes": Rule(HALO, "_deconvolve.weights._stripes", lambda residual, *_: 0 * residual),
    "correlation": Rule(HALO, "_deconvolve.weights._correlation", lambda _: 1.0),
    "twins": Rule(HALO, "_moons.kinship.twins_variance", lambda field, tops, flux: np.zeros(len(tops))),
    "spikes": Rule(HALO, "_moons.kinship.spike_excess", lambda *_: 0.0),
    "bright sources": Rule(HALO, "_moons.errors.round_sources", lambda field, flux, error: np.zeros_like(flux)),
    "sources' speckles": Rule(HALO, "_moons.field.stray_variance", lambda *_: 0.0),
    "sources' skew": Rule(HALO, "_moons.errors.EXPONENTIAL_SKEW", 0.0),
    "spots' skew": Rule(HALO, "_moons.errors.spot_share", lambda field, error: 0 * error),
    "bright speckles": Rule(HALO, "_moons.survey.bright_speckles", lambda contrast, *_: np.ones_like(contrast)),
    "points' tops": Rule(HALO, "_deconvolve.blind.point_light", lambda signal, _: 0 * signal),
    "spill": Rule(HALO, "_moons.outliers.with_spill", lambda outliers, *_: outliers),
    "noisy patches": Rule(HALO, "_moons.scatter.local_excess", lambda sigma, width: np.ones_like(sigma)),
    "crowds": Rule(HALO, "_moons.chance.Chance.with_crowd", lambda chance, *_: chance),
    "ridges": Rule(HALO, "_moons.survey.is_ridge", lambda *_: False),
    "suspects": Rule(HALO, "_moons.survey.MOST_SUSPECTS", 0),
    "probes": Rule(SEARCH, "_moons.survey.measure_gain", lambda field, *_: np.ones_like(field.data)),
    "smoothed defects": Rule(HALO, "_moons.shapes._pixel_variance", lambda _: 0.0),
    "fitted flux": Rule(HALO, "_moons.shapes.LEAST_FLUX", 0.0),
    "unsure share": Rule(HALO, "_moons.shapes.UNSURE_SHARE", 0.0),
    "edge": Rule(SEARCH, "_detect.candidates.EDGE_ZONE", 0.0),
    "limb": Rule(SEARCH, "_detect.candidates.NEAREST", 0.0),
    "limb's light": Rule(SEARCH, "_moons.accuracy.LIMB_LIGHT", 0.0),
    "second survey": Rule(SEARCH, "_detect.candidates.is_settled", lambda *_: True),
    "defects' pixels": Rule(HALO, "_moons.survey._defect_pixels", lambda whitened, *_: np.zeros(whitened.shape, bool)),
}


def _finished(case: Case, made: list[Any]) -> Score | None:
    """Add the stages that are not `made` yet, and score the last."""
    try:
        for stage in STAGES[len(made) :]:
            made.append(stage(case, made))
    except DataError:
        return None
    return score(case, made[-1])


def _watched(name: str, acted: set[str]) -> Any:
    """A rule's function, which adds its `name` to those that `acted` if its stand-in would answer otherwise."""
    own = resolve_name(f"dehalo.{RULES[name].target}")

    def function(*given: Any, **named: Any) -> Any:
        answer = own(*given, **named)
        if name not in acted and pickle.dumps(answer) != pickle.dumps(RULES[name].stand_in(*given, **named)):
            acted.add(name)
        return answer

    return function


def scores_without(names: list[str], case: Case) -> dict[str, Score | None]:
    """The score with every rule, under the empty name, and without each in turn. A failed frame has none.

    To save time, a frame is reduced again only from the rule's stage on, and only if the rule can have acted on it.
    """
    acted, made = {name for name in names if not callable(RULES[name].stand_in)}, list[Any]()
    with ExitStack() as watching:
        for name in set(names) - acted:
            watching.enter_context(patch(f"dehalo.{RULES[name].target}", _watched(name, acted)))
        scores: dict[str, Score | None] = dict.fromkeys(("", *names), _finished(case, made))
    for name in acted:
        with patch(f"dehalo.{RULES[name].target}", RULES[name].stand_in):
            scores[name] = _finished(case, made[: RULES[name].stage])
    return scores
