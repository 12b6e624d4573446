"""The products of detection: detection.fits, candidates.ecsv, limits.ecsv, outline.ecsv and a DS9 region file."""

from __future__ import annotations

from dataclasses import astuple
from pathlib import Path
from typing import Any

import numpy as np

from dehalo._detect.candidates import Candidate, Detection
from dehalo._detect.primary import Primary
from dehalo._formats import layouts
from dehalo._formats.atomic import write_text
from dehalo._formats.calibrated import Calibrated
from dehalo._formats.cells import FOR_THE_EPOCH, limit_rows, offset_cells
from dehalo._formats.products import write_images
from dehalo._formats.provenance import Provenance
from dehalo._formats.tables import write_table
from dehalo._moons.shapes import Kind
from dehalo._numerics.geometry import Geometry


def candidate_rows(
    detection: Detection, matrix: Any, scale_mas: float | None, distortion: np.ndarray | None = None
) -> list[dict[str, Any]]:
    origin = np.array([detection.primary.x, detection.primary.y])

    def row(peak: Candidate) -> dict[str, Any]:
        position = np.array([peak.x, peak.y])
        pixels = (*position.tolist(), *(position - origin).tolist(), *np.sqrt(np.diag(peak.covariance)).tolist())
        cells = dict(zip(("x", "y", "dx_px", "dy_px", "x_err_px", "y_err_px"), pixels, strict=True))
        if matrix is not None:
            geometry = Geometry(np.array(matrix), origin, distortion)
            cells |= offset_cells(geometry.to_sky(position), geometry.sky_covariance(peak.covariance))
        elif scale_mas:
            cells["separation_mas"] = float(scale_mas * np.hypot(*(position - origin)))
        return cells | {
            "dmag": peak.dmag,
            "dmag_err": peak.dmag_err,
            "snr": peak.snr,
            "kind": str(peak.kind),
            "limb_px": peak.limb,
            "false_alarm": peak.false_alarm,
            "rival": peak.rival or None,
            "odds": peak.odds,
            "trail_px": peak.trail,
            "size_px": peak.size,
        }

    return [row(peak) for peak in detection.candidates]


def _on_sky(primary: Primary, pixel: Any, matrix: Any, distortion: np.ndarray | None) -> list[float | None]:
    """East and north of the photocentre."""
    if matrix is None:
        return [None, None]
    return list(Geometry(np.array(matrix), np.array([primary.x, primary.y]), distortion).to_sky(np.array(pixel)))


def outline_rows(primary: Primary, matrix: Any, distortion: np.ndarray | None = None) -> list[dict[str, Any]]:
    return [
        dict(zip(layouts.OUTLINE, (part, *point, *_on_sky(primary, point, matrix, distortion)), strict=True))
        for part, line in enumerate(primary.outlines, 1)
        for point in line
    ]


def _regions(detection: Detection) -> str:
    """DS9 counts pixels from one."""
    primary = detection.primary
    lines = [
        "# Region file format: DS9 version 4.1",
        "image",
        f"point({primary.x + 1:.2f},{primary.y + 1:.2f}) # point=cross color=cyan text={{primary}}",
    ]
    for peak in detection.candidates:
        style = (
            f"color=green text={{moon {peak.snr:.1f}}}" if peak.kind == Kind.MOON else f"color=red tag={{{peak.kind}}}"
        )
        lines.append(f"circle({peak.x + 1:.2f},{peak.y + 1:.2f},{1.5 * primary.psf_fwhm:.1f}) # {style}")
    return "\n".join(lines) + "\n"


def write_detection(
    folder: Path, detection: Detection, calibrated: Calibrated, provenance: Provenance
) -> dict[str, Any]:
    """Returns the figures that the summary and the report show."""
    facts, primary = calibrated.facts, detection.primary
    rows = candidate_rows(detection, facts["matrix"], facts["scale_mas"], calibrated.distortion)
    peaks = [
        row | {name: getattr(peak, name) for name in FOR_THE_EPOCH}
        for row, peak in zip(rows, detection.candidates, strict=True)
        if not peak.masked
    ]
    denominator = np.where(detection.trusted, detection.error**-2, 0)
    planes = {
        "SIGMA": detection.sigma,
        "SIGMA_PAPER": detection.sigma_paper,
        "MEDIAN_SUB": detection.median_subtracted,
        "NUMERATOR": np.nan_to_num(detection.contrast) * denominator,
        "DENOMINATOR": denominator,
        "CEILING": detection.threshold * detection.error * np.sqrt(detection.speckled),
        "THRESHOLD": detection.threshold,
        "OWN_ERROR": detection.own_error,
        "SPECKLED": detection.speckled,
        "PLAIN": detection.plain,
        "HALO": detection.halo,
        "OUTLINE": primary.mask,
    }
    mean_scale = float(np.sqrt(abs(np.linalg.det(facts["matrix"])))) if facts["matrix"] else facts["scale_mas"]
    centre = _on_sky(primary, primary.centre, facts["matrix"], calibrated.distortion)
    figures = {
        "x": primary.x,
        "y": primary.y,
        "centre_x": primary.centre[0],
        "centre_y": primary.centre[1],
        "centre_east_mas": centre[0],
        "centre_north_mas": centre[1],
        "diameter_px": primary.diameter,
        "diameter_mas": mean_scale and primary.diameter * mean_scale,
        "psf_fwhm_px": primary.psf_fwhm,
        "psf_fwhm_mas": mean_scale and primary.psf_fwhm * mean_scale,
        "residual_spread": primary.residual_spread,
        "model": str(primary.nature),
        "flags": " ".join(primary.flags),
        "moons": sum(row["kind"] == Kind.MOON for row in rows),
        "candidates": len(rows),
    }
    cards = {
        "PHOTOX": (primary.x, "[px] photocentre, zero-based"),
        "PHOTOY": (primary.y, "[px] photocentre, zero-based"),
        "DIAMETER": (primary.diameter, "[px] area-equivalent"),
        "PSFFWHM": (primary.psf_fwhm, "[px]"),
        "FLAGS": (" ".join(primary.flags), ""),
    }
    write_images(
        folder / "detection.fits",
        planes
        | {
            "RESPONSE": detection.response,
            "RESPONSES": detection.responses,
            "CORE": detection.core,
            "BODY": detection.body,
        }
        | ({} if calibrated.distortion is None else {"DISTORTION": calibrated.distortion}),
        provenance,
        cards={**calibrated.primary_cards(), **cards},
        image_cards=calibrated.grid_cards(planes, in_frame_units=("MEDIAN_SUB",)),
        state={
            "facts": facts,
            "figures": figures,
            "peaks": peaks,
            "skew": detection.skew,
            "doubt": primary.doubt,
            "limb": primary.limb and astuple(primary.limb),
        },
    )
    write_table(folder / "candidates.ecsv", layouts.CANDIDATES, rows, provenance, primary=figures)
    limits = limit_rows(detection.limits, facts["scale_mas"])
    write_table(folder / "limits.ecsv", layouts.LIMITS, limits, provenance)
    write_table(
        folder / "outline.ecsv",
        layouts.OUTLINE,
        outline_rows(primary, facts["matrix"], calibrated.distortion),
        provenance,
    )
    write_text(folder / "candidates.reg", _regions(detection))
    return figures | {"peaks": peaks, "limits": limits}
