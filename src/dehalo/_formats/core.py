"""frames/ID/core.fits."""

from __future__ import annotations

from dataclasses import astuple
from pathlib import Path

from dehalo._core_fit.moffat import CORE_BETA, Mixture
from dehalo._core_fit.resolution import Resolution
from dehalo._core_fit.start import Core
from dehalo._formats.calibrated import Calibrated
from dehalo._formats.products import read_images, write_images
from dehalo._formats.provenance import Provenance
from dehalo._numerics.arrays import Box
from dehalo._numerics.points import Source


def write_core(path: Path, core: Core, calibrated: Calibrated, provenance: Provenance) -> None:
    psf = core.psf.image(Box.centred(core.body.shape))
    cards = {
        "THRESH": (core.threshold, "threshold above the background"),
        "FWHM_A": (core.psf.width, "[px] Moffat core, which is round"),
        "FWHM_B": (core.psf.width, "[px]"),
        "ANGLE": (0.0, "[deg] long axis, from +x to +y"),
        "BETA": (CORE_BETA, "Moffat slope"),
        "HALOFWHM": (core.psf.halo_width, "[px] mean of the round Moffat halos"),
        "HALOFRAC": (1 - core.psf.shares[0], "share of the light in the halos"),
        "RESOLUTN": (core.resolution.width, "[px] FWHM from the power spectrum"),
        "MINFWHM": (core.resolution.least, "[px] the least that the core may have"),
    }
    write_images(
        path,
        {"OBJECT": core.body, "PSF": psf / psf.sum(dtype=float)},
        provenance,
        cards={**calibrated.primary_cards(), **cards},
        image_cards=calibrated.grid_cards(("OBJECT",), in_frame_units=("OBJECT",)),
        state={
            "threshold": core.threshold,
            "psf": astuple(core.psf),
            "resolution": astuple(core.resolution),
            "stars": list(map(astuple, core.stars)),
            "rivals": core.rivals,
            "hidden": core.hidden,
        },
    )


def read_core(path: Path) -> Core:
    product = read_images(path, "OBJECT")
    state = product.state
    psf, stars = Mixture(state["psf"][0], tuple(state["psf"][1])), tuple(Source(*star) for star in state["stars"])
    resolution = Resolution(*state["resolution"])
    return Core(
        product.images["OBJECT"], state["threshold"], psf, resolution, stars, tuple(state["rivals"]), state["hidden"]
    )
