"""frames/ID/deconvolved.fits."""

from __future__ import annotations

from dataclasses import asdict, astuple
from pathlib import Path

import numpy as np

from dehalo._core_fit.result import Nature
from dehalo._deconvolve.result import Deconvolved, Soundness
from dehalo._formats.calibrated import Calibrated, noise_cards
from dehalo._formats.core import limb_from
from dehalo._formats.products import read_images, write_images
from dehalo._formats.provenance import Provenance
from dehalo._numerics.arrays import Box
from dehalo._numerics.convolve import Grid
from dehalo._numerics.noise import Noise
from dehalo._numerics.points import Source

IN_FRAME_UNITS = {
    "OBJECT": "object",
    "MODEL": "model",
    "RESID": "residual",
    "BACKGROUND": "background",
    "MOONS": "moons",
}
SCALARS = ("correlation", "mu_obj", "diameter", "diffraction", "doubt", "hidden", "alternations", "converged")


def write_deconvolved(path: Path, fit: Deconvolved, calibrated: Calibrated, provenance: Provenance) -> None:
    planes = {name: getattr(fit, field) for name, field in IN_FRAME_UNITS.items()} | {
        "WEIGHT": fit.weight,
        "ROBUST": fit.robust,
    }
    cards = {
        "MODEL": (str(fit.nature), "point, airless or featured"),
        "CONVERGD": (fit.converged, "the PSF's core stopped changing"),
        "VERDICT": (fit.soundness.failure or " ".join(fit.soundness.flags) or "sound", ""),
        "NALTERN": (fit.alternations, "alternations of object and PSF"),
        "MU_OBJ": (fit.mu_obj, "weight of the object's penalty"),
        "MU_PSF": (np.median(fit.mu), "weight of the PSF's, median of rings"),
        "NSOURCES": (len(fit.sources), "point sources fitted with the halo"),
    }
    origin = {"ORIGIN_X": (-fit.grid.offsets.x0, "zero-based"), "ORIGIN_Y": (-fit.grid.offsets.y0, "zero-based")}
    write_images(
        path,
        {"OBJECT": fit.object, "PSF": fit.psf_on_frame} | planes | {"PSF_WIDE": fit.psf},
        provenance,
        cards={**calibrated.primary_cards(), **noise_cards(fit.noise), **cards},
        image_cards=calibrated.grid_cards(planes, in_frame_units=IN_FRAME_UNITS) | {"PSF_WIDE": origin},
        state={
            "grid": astuple(fit.grid),
            "sources": [astuple(source) for source in fit.sources],
            "mu": fit.mu,
            "nature": str(fit.nature),
            "offset": fit.offset,
            "limb": fit.limb and astuple(fit.limb),
            "soundness": astuple(fit.soundness),
            "noise": asdict(fit.noise),
            "scalars": {name: getattr(fit, name) for name in SCALARS},
        },
    )


def read_deconvolved(path: Path) -> Deconvolved:
    product = read_images(path, *IN_FRAME_UNITS, "WEIGHT", "PSF_WIDE")
    images, state = product.images, product.state
    (failure, flags), body = state["soundness"], images["OBJECT"]
    if state["nature"] == Nature.POINT:  # it was shared between the pixels round it
        body = np.float32(body.sum()) * (np.arange(body.size) == body.argmax()).reshape(body.shape)
    return Deconvolved(
        **state["scalars"] | {field: images[name] for name, field in IN_FRAME_UNITS.items() if name != "OBJECT"},
        body=body,
        nature=Nature(state["nature"]),
        offset=tuple(state["offset"]),
        limb=limb_from(state["limb"]),
        psf=images["PSF_WIDE"],
        grid=Grid(*(Box(*box) for box in state["grid"])),
        weight=images["WEIGHT"].astype(float),
        sources=tuple(Source(*source) for source in state["sources"]),
        mu=np.array(state["mu"]),
        soundness=Soundness(failure, tuple(flags)),
        noise=Noise(**state["noise"]),
    )
