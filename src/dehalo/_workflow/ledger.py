"""The jobs of a campaign, and which of them are done.

The inventory writes each job a recipe: its settings, its inputs, a digest of its code, and the signatures of the jobs
that it follows. A job's last act is to write a receipt that repeats the recipe. A product is current exactly when the
two agree, whatever the files' dates say. Paths here are relative to the results folder.
"""

from __future__ import annotations

import hashlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from dehalo._formats.atomic import read_json, to_json

Recipe = dict[str, Any]
STATE = Path(".dehalo")
PLAN = STATE / "plan.json"
FRAME_CHAIN = ("calibrate", "core_fit", "deconvolve", "detect", "inject", "plot_frame")
INTERMEDIATES = ("calibrated.fits", "core.fits", "deconvolved.fits")


@dataclass(frozen=True)
class Rule:
    """`level` is the value of `run.finish` from which its unfinished jobs are left out."""

    folder: str
    products: tuple[str, ...]
    level: int


RULES = {
    "master_dark": Rule("masters", ("{}.fits",), 1),
    "master_flat": Rule("masters", ("{}.fits",), 1),
    "bad_pixels": Rule("masters", ("{}.fits",), 1),
    "calibrate": Rule("frames/{}", ("calibrated.fits",), 1),
    "core_fit": Rule("frames/{}", ("core.fits",), 1),
    "deconvolve": Rule("frames/{}", ("deconvolved.fits",), 1),
    "detect": Rule(
        "frames/{}", ("detection.fits", "candidates.ecsv", "limits.ecsv", "outline.ecsv", "candidates.reg"), 1
    ),
    "inject": Rule("frames/{}", ("injections.ecsv",), 1),
    "plot_frame": Rule("report/frames/{}", ("panels.png", "cutouts.png"), 1),
    "combine_epoch": Rule(
        "epochs/{}", ("moons.ecsv", "stack.fits", "limits.ecsv", "measurements.ecsv", "moons.reg"), 2
    ),
    "plot_epoch": Rule("report/epochs/{}", ("overview.png", "tracks.png", "bodies.png"), 2),
    "link_orbits": Rule("", (), 3),
    "search_orbits": Rule("", (), 3),
    "fit_orbits": Rule(
        "targets/{}", ("orbits.ecsv", "residuals.ecsv", "predictions.ecsv", "limits.ecsv", "orbitize.csv"), 3
    ),
    "plot_target": Rule("report/targets/{}", ("orbits.png",), 3),
    "summarise": Rule("", ("frames.ecsv", "candidates.ecsv", "astrometry.ecsv", "orbitize.csv"), 4),
    "report": Rule("report", ("index.html",), 4),
}


def job_key(rule: str, name: str) -> str:
    return f"{name}/{rule}"


def rule_of(key: str) -> str:
    return key.rpartition("/")[2]


def name_of(key: str) -> str:
    return key.rpartition("/")[0]


def recipe_path(key: str) -> str:
    return f"{STATE}/jobs/{key}.json"


def receipt_path(key: str) -> str:
    return f"{STATE}/jobs/{key}.done"


def log_path(key: str) -> str:
    return f"logs/{key}.log"


def folder_of(key: str) -> str:
    return RULES[rule_of(key)].folder.format(name_of(key))


def products_of(key: str, *, intermediates: bool = True) -> list[str]:
    names = (
        name.format(name_of(key)) for name in RULES[rule_of(key)].products if intermediates or name not in INTERMEDIATES
    )
    return [f"{folder_of(key)}/{name}".lstrip("/") for name in names]


def signature(value: Any) -> str:
    return hashlib.sha256(to_json(value).encode()).hexdigest()[:20]


def current_receipt(key: str, wanted: str, root: Path = Path()) -> dict[str, Any] | None:
    """The job's receipt, if it ran the recipe whose signature is `wanted`."""
    receipt = read_json(root / receipt_path(key))
    return receipt if receipt and receipt["signature"] == wanted else None


def _changes(old: Any, new: Any, path: str = "") -> list[str]:
    if isinstance(old, dict) and isinstance(new, dict):
        return [
            change
            for key in sorted(old.keys() | new.keys())
            for change in _changes(old.get(key), new.get(key), f"{path}.{key}".lstrip("."))
        ]
    return [] if old == new else [path]


def _why(key: str, recipe: Recipe, wanted: str, root: Path, keep_intermediates: bool) -> str | None:
    receipt = read_json(root / receipt_path(key))
    if not receipt:
        return "not done yet"
    if receipt["signature"] != wanted:
        old = receipt["recipe"]
        if changed := _changes(old["settings"], recipe["settings"]):
            return f"setting changed: {', '.join(changed)}"
        if old["code"] != recipe["code"]:
            return "its code changed"
        if changed := _changes(old["inputs"], recipe["inputs"]):
            return "input changed: " + ", ".join(
                sorted({change.replace("digest", "content") for change in changed})[:3]
            )
        return (
            "its list of inputs changed"
            if old["after"].keys() != recipe["after"].keys()
            else "an earlier step is redone"
        )
    if receipt["missing"]:
        return "it ran without some inputs"
    if not all((root / product).exists() for product in products_of(key, intermediates=keep_intermediates)):
        return "a product is missing"
    return None


def pending(
    recipes: dict[str, Recipe], signatures: dict[str, str], root: Path, *, keep_intermediates: bool
) -> dict[str, str]:
    """Why each job that would run would run. `recipes` are in the order of the workflow."""
    reasons = {
        key: why
        for key, recipe in recipes.items()
        if (why := _why(key, recipe, signatures[key], root, keep_intermediates))
    }
    for key in reversed(() if keep_intermediates else recipes):
        for earlier in recipes[key]["after"] if key in reasons and rule_of(key) in FRAME_CHAIN else ():
            if not all((root / product).exists() for product in products_of(earlier)):
                reasons.setdefault(earlier, "its product was dropped, and is needed again")
    for key, recipe in recipes.items():
        if not reasons.keys().isdisjoint(recipe["after"]):
            reasons.setdefault(key, "an earlier step is redone")
    return {key: reasons[key] for key in recipes if key in reasons}
