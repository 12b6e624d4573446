"""frames/ID/core.fits."""

from __future__ import annotations

from dataclasses import asdict
from pathlib import Path

from dehalo._core_fit.moffat import Core, Moffat
from dehalo._formats.calibrated import Calibrated
from dehalo._formats.products import read_images, write_images
from dehalo._formats.provenance import Provenance
from dehalo._numerics.arrays import Box


def write_core(path: Path, core: Core, calibrated: Calibrated, provenance: Provenance) -> None:
    psf = core.psf(Box.centred(core.body.shape))
    cards = {
        "THRESH": (core.threshold, "threshold above the background"),
        "FWHM_A": (core.moffat.fwhm_a, "[px] Moffat core, long axis"),
        "FWHM_B": (core.moffat.fwhm_b, "[px] Moffat core, short axis"),
        "ANGLE": (core.moffat.angle_deg, "[deg] long axis, from +x to +y"),
        "BETA": (core.moffat.beta, "Moffat slope"),
        "HALOFWHM": (core.halo.fwhm, "[px] round Moffat halo"),
        "HALOFRAC": (core.halo_share, "share of the light in the halo"),
    }
    write_images(
        path,
        {"OBJECT": core.body, "PSF": psf / psf.sum(dtype=float)},
        provenance,
        cards={**calibrated.primary_cards(), **cards},
        image_cards=calibrated.grid_cards(("OBJECT",), in_frame_units=("OBJECT",)),
        state={
            "threshold": core.threshold,
            "moffat": asdict(core.moffat),
            "halo": asdict(core.halo),
            "share": core.halo_share,
        },
    )


def read_core(path: Path) -> Core:
    product = read_images(path, "OBJECT")
    state = product.state
    return Core(
        product.images["OBJECT"], state["threshold"], Moffat(**state["moffat"]), Moffat(**state["halo"]), state["share"]
    )
