"""Read what the combination of an epoch needs."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from dehalo._combine.views import SPECKLE_STEP, Maps, Plain, View
from dehalo._errors import DataError
from dehalo._formats.products import Product, read_images
from dehalo._numerics.arrays import Array
from dehalo._numerics.earth import Site
from dehalo._numerics.geometry import Geometry
from dehalo._readers.ephemeris import read_ephemeris

IN_PIXELS = [[-1.0, 0.0], [0.0, 1.0]]  # leaves a frame of unknown orientation as it is


def geometry_of(detection: Product) -> Geometry:
    facts, figures = detection.state["facts"], detection.state["figures"]
    origin = np.array([figures["x"], figures["y"]])
    return Geometry(np.array(facts["matrix"] or IN_PIXELS), origin, detection.images.get("DISTORTION"))


def _read_maps(path: Path) -> Maps:
    """The weight leaves out what a frame adds for a peak's twins and neighbours: an epoch measures that for itself."""
    images = read_images(path, "NUMERATOR", "DENOMINATOR", "SPECKLED", "OWN_ERROR").images
    seen, coarse = images["DENOMINATOR"] > 0, np.s_[::SPECKLE_STEP, ::SPECKLE_STEP]
    whole = np.where(seen, images["DENOMINATOR"], np.float32(np.inf))
    speckles = np.sqrt(np.nan_to_num(images["SPECKLED"][coarse]) / whole[coarse])
    return Maps(images["NUMERATOR"] / whole, np.where(seen, images["OWN_ERROR"] ** -2, 0), speckles)


def _read_plain(path: Path) -> Plain:
    images = read_images(path, "PLAIN", "HALO", "CORE").images
    return Plain(images["PLAIN"] + images["HALO"], images["CORE"])


def read_view(path: Path, name: str) -> View:
    """What is small stays in memory. The maps are read when they are needed."""
    product = read_images(path, "RESPONSES", "BODY", "DISTORTION", "DENOMINATOR")
    images, facts, figures = product.images, product.state["facts"], product.state["figures"]
    geometry = geometry_of(product)
    return View(
        name=name,
        mjd=facts["mjd"],
        geometry=geometry,
        on_sky=facts["matrix"] is not None,
        shape=images["DENOMINATOR"].shape,
        read=partial(_read_maps, path),
        read_plain=partial(_read_plain, path),
        responses=images["RESPONSES"],
        body=images["BODY"],
        width=figures["psf_fwhm_px"],
        peaks=product.state["peaks"],
        skew=product.state["skew"],
        doubt=product.state["doubt"],
        pupil_pa_deg=facts["pupil_pa_deg"],
        flags=(*figures["flags"].split(), *facts.get("header_flags", ())),
        scale_err=facts.get("scale_err"),
        north_err_deg=facts.get("north_err_deg"),
        diameter_mas=figures["diameter_px"] * geometry.scale_mas,
        wavelength_um=facts["wavelength_um"],
        filter=facts["filter"] or "",
        centre_mas=(figures["centre_east_mas"], figures["centre_north_mas"]) if facts["matrix"] else None,
    )


def read_views(frames: list[str]) -> list[View]:
    """Frames of one camera share one copy of its distortion maps."""
    views: list[View] = []
    for frame in frames:
        view = read_view(Path("frames", frame, "detection.fits"), frame)
        last = views[-1].geometry.distortion if views else None
        if last is not None and view.geometry.distortion is not None and np.array_equal(last, view.geometry.distortion):
            view = replace(view, geometry=replace(view.geometry, distortion=last))
        views.append(view)
    return views


def read_stars(frames: list[str]) -> list[View]:
    """The frames that can serve as PSF stars: those that show a point."""
    return [view for view in read_views(frames) if view.barely_resolved]


def star_velocity(ephemeris: dict[str, Any] | None, views: list[View]) -> Array | None:
    """How the stars move past the primary, in mas/min. None if no ephemeris covers the epoch."""
    if ephemeris is None or views[0].mjd is None:
        return None
    try:
        return -read_ephemeris(ephemeris["path"]).rate_mas_min(
            float(np.mean([view.mjd or views[0].mjd for view in views])),
            Site(*ephemeris["site"]) if ephemeris.get("site") else None,
        )
    except DataError:  # the target's orbit job reports the dates that are not covered
        return None
