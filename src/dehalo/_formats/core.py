"""frames/ID/core.fits."""

from __future__ import annotations

from dataclasses import astuple
from pathlib import Path
from typing import Any

import numpy as np

from dehalo._core_fit.result import Core, Limb, Nature
from dehalo._core_fit.telescope import HALO_BETA, HALO_WIDTHS, NARROWEST_CORE
from dehalo._formats.calibrated import Calibrated
from dehalo._formats.products import read_images, write_images
from dehalo._formats.provenance import Provenance
from dehalo._numerics.arrays import Box
from dehalo._numerics.points import Source, fwhm

SCALARS = ("threshold", "diffraction", "doubt", "hidden")


def limb_from(cells: list[Any] | None) -> Limb | None:
    """The inverse of `astuple`, after JSON."""
    return None if cells is None else Limb(cells[0], cells[1], np.array(cells[2]), np.array(cells[3]), cells[4])


def write_core(path: Path, core: Core, calibrated: Calibrated, provenance: Provenance) -> None:
    psf, width = core.psf_on(Box.centred(core.body.shape)), fwhm(core.psf, Box.centred(core.psf.shape))
    cards = {
        "MODEL": (str(core.nature), "point, airless or featured"),
        "THRESH": (core.threshold, "level of the silhouette above the background"),
        "FWHM_A": (width, "[px] of the disc with the core's area"),
        "FWHM_B": (width, "[px]"),
        "ANGLE": (0.0, "[deg] long axis, from +x to +y"),
        "BETA": (HALO_BETA, "Moffat slope of the halos"),
        "HALOFWHM": (core.diffraction * np.average(HALO_WIDTHS, weights=core.shares[1:]), "[px] mean of the halos"),
        "HALOFRAC": (1 - core.shares[0], "share of the light in the halos"),
        "RESOLUTN": (core.diffraction, "[px] lambda/D, as fitted"),
        "MINFWHM": (NARROWEST_CORE * core.diffraction, "[px] the least that the core may have"),
    }
    write_images(
        path,
        {"OBJECT": core.body, "PSF": psf / psf.sum(dtype=float), "CORE": core.psf},
        provenance,
        cards={**calibrated.primary_cards(), **cards},
        image_cards=calibrated.grid_cards(("OBJECT",), in_frame_units=("OBJECT",)),
        state={
            "scalars": {name: getattr(core, name) for name in SCALARS},
            "nature": str(core.nature),
            "offset": core.offset,
            "limb": core.limb and astuple(core.limb),
            "shares": core.shares,
            "stars": list(map(astuple, core.stars)),
        },
    )


def read_core(path: Path) -> Core:
    product = read_images(path, "OBJECT", "CORE")
    state = product.state
    return Core(
        nature=Nature(state["nature"]),
        body=product.images["OBJECT"],
        offset=tuple(state["offset"]),
        limb=limb_from(state["limb"]),
        psf=product.images["CORE"],
        shares=tuple(state["shares"]),
        stars=tuple(Source(*star) for star in state["stars"]),
        **state["scalars"],
    )
