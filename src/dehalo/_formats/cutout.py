"""frames/ID/cutout.fits: the pixels round the body, which the epoch's fit reads."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np

from dehalo._body.cutout import Cutout
from dehalo._body.views import NORTH_UP, Shot
from dehalo._core_fit.result import Nature
from dehalo._formats.calibrated import Calibrated
from dehalo._formats.products import read_images, write_images
from dehalo._formats.provenance import Provenance
from dehalo._numerics.geometry import Geometry

PLANES = {"DATA": "data", "WEIGHT": "weight", "PSF": "psf", "OBJECT": "body"}
FACTS = ("mjd", "filter", "wavelength_um", "scale_mas", "scale_err", "north_err_deg")


def write_cutout(
    path: Path, cutout: Cutout, calibrated: Calibrated, figures: dict[str, Any], provenance: Provenance
) -> None:
    """`figures` are the frame's, from its detection. The matrix that is kept holds the distortion across the body."""
    facts, matrix = calibrated.facts, None
    if facts["matrix"]:
        geometry = Geometry(np.array(facts["matrix"]), np.array([figures["x"], figures["y"]]), calibrated.distortion)
        steps = max(figures["diameter_px"] / 2, 1) * np.eye(2)
        matrix = (
            (geometry.to_sky(geometry.origin + steps) - geometry.to_sky(geometry.origin - steps)).T / 2 / steps[0, 0]
        )
    state = {name: figures[name] for name in ("model", "flags", "psf_fwhm_px", "diameter_px")}
    state |= {name: facts.get(name) for name in FACTS} | {"origin": cutout.origin, "matrix": matrix}
    images = {name: getattr(cutout, field) for name, field in PLANES.items()}
    cards = {key: card for key, card in calibrated.primary_cards().items() if not key.startswith("LTV")}
    write_images(path, images, provenance, cards=cards, state=state)


def read_cutout(path: Path, name: str) -> tuple[Shot, dict[str, Any]]:
    """The frame, and its facts. With no scale either, its lengths are in pixels."""
    product = read_images(path)
    state = product.state
    cutout = Cutout(**{field: product.images[key] for key, field in PLANES.items()}, origin=tuple(state["origin"]))
    matrix = np.array(state["matrix"]) if state["matrix"] else NORTH_UP * (state["scale_mas"] or 1)
    about = (
        state["mjd"],
        state["filter"] or "",
        state["wavelength_um"],
        Nature(state["model"]),
        state["psf_fwhm_px"],
        state["diameter_px"],
    )
    return Shot(name, cutout, matrix, *about, tuple(state["flags"].split())), state
