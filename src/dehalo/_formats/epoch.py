"""The products of an epoch: its tables, stack.fits and a DS9 region file."""

from __future__ import annotations

from dataclasses import astuple, replace
from pathlib import Path
from typing import Any

import numpy as np

from dehalo._combine.epoch import MINUTES_PER_DAY, Epoch
from dehalo._combine.search import Found
from dehalo._combine.tracks import cutout_frames
from dehalo._detect.limits import DMAGS
from dehalo._formats import layouts
from dehalo._formats.atomic import write_text
from dehalo._formats.cells import FOR_THE_EPOCH, limit_rows, offset_cells
from dehalo._formats.products import write_images
from dehalo._formats.provenance import Provenance
from dehalo._formats.tables import write_table
from dehalo._moons.accuracy import dmag_error, photocentre_variance

VELOCITY_COLUMNS = ("v_east_mas_min", "v_north_mas_min", "v_east_err_mas_min", "v_north_err_mas_min")
COMPLETENESS_CARDS = {
    "CTYPE1": ("DMAG", "a row for each row of limits.ecsv"),
    "CRPIX1": (1, ""),
    "CRVAL1": (float(DMAGS[0]), ""),
    "CDELT1": (float(DMAGS[1] - DMAGS[0]), ""),
}


def _dmag_error(epoch: Epoch, found: Found, snr: float) -> float:
    radius = np.median([view.diameter_mas for view in epoch.frames.views]) / 2
    return dmag_error(
        snr,
        np.hypot(found.doubt, found.blur_doubt),
        (np.hypot(*found.track.position) - radius) / epoch.frames.width_mas,
    )


def _moon_row(epoch: Epoch, number: int, found: Found) -> dict[str, Any]:
    """The track at the weighted mean time of its frames, where its position is best known."""
    track, views = found.track, epoch.frames.views
    share, flags = track.weight / track.weight.sum(), sorted({flag for view in views for flag in view.flags})
    minute, snr = float(share @ epoch.frames.minutes), max(found.snr, 1.0)
    position = track.position + minute * track.velocity
    noise = epoch.frames.peak_covariance(float(np.hypot(*position))) / snr**2
    # The photocentre's error is much the same in every frame, so it does not average down.
    by_frame = np.sqrt([photocentre_variance(epoch.frames.width_mas, view.flags, found.doubt) for view in views])
    common = np.eye(2) * (share @ by_frame) ** 2
    row = {
        "track": number,
        "mjd": None if epoch.mjd is None else epoch.mjd + minute / MINUTES_PER_DAY,
        "dmag": float(-2.5 * np.log10(max(found.contrast, 1e-30))),
        "dmag_err": _dmag_error(epoch, found, snr),
        "snr": found.snr,
        "false_alarm": found.false_alarm,
        "kind": found.identity.kind,
        "note": found.identity.note,
        "flags": " ".join(flags),
        "filter": " ".join(sorted({view.filter for view in views})).strip(),
        "frames": int(np.count_nonzero(track.weight)),
        "frames_detected": len(track.peaks(epoch.frames)),
    }
    if not views[0].on_sky:
        return row | {"dx_px": -position[0], "dy_px": position[1]}
    time_variance = float(share @ (epoch.frames.minutes - minute) ** 2)
    if (
        (epoch.moving or track.velocity.any())
        and time_variance > 0
        and found.identity.kind not in ("transient", "detector", "speckle")
    ):
        errors = np.sqrt(np.diag(noise + common * max(share @ share, 0.25)) / time_variance)
        row |= dict(zip(VELOCITY_COLUMNS, (*track.velocity.tolist(), *errors.tolist()), strict=True))
    for name in ("scale_err", "north_err_deg"):
        row[name] = max(filter(None, (getattr(view, name) for view in views)), default=None)
    if centres := [view.centre_mas for view in views if view.centre_mas]:
        row |= dict(zip(("centre_east_mas", "centre_north_mas"), np.mean(centres, 0).tolist(), strict=True))
    row |= offset_cells(position, noise + common)
    peak = views[0].peak_near(track.pixels[0]) if len(views) == 1 else None
    return row | {name: peak[name] for name in ("east_err_mas", "north_err_mas", "dmag_err") if peak and name in peak}


def _photometry_rows(epoch: Epoch, number: int, found: Found) -> list[dict[str, Any]]:
    """The track's brightness in each filter, and at each wavelength of a cube."""
    track, rows, bands = found.track, [], [view.band for view in epoch.frames.views]
    flux = track.steady_flux()
    gain = found.contrast * track.mean(found.null.kept) / max(track.mean(flux), 1e-30)  # for its trail and its width
    for band in sorted(set(bands)):
        weight = track.weight * [other == band for other in bands]
        if weight.any():
            flux = replace(track, weight=weight).steady_flux()  # a moon's colour is no outlier
            kept = max(weight @ found.null.kept / weight.sum(), 1e-3) / gain
            contrast, error = (
                float(weight @ flux / weight.sum() / kept),
                found.null.spread / np.sqrt(weight.sum()) / kept,
            )
            row = {"track": number, "kind": found.identity.kind, "filter": band[0], "wavelength_um": band[1] or None}
            row |= {"contrast": contrast, "contrast_err": error, "snr": contrast / error}
            if contrast > 2 * error:
                row |= {"dmag": -2.5 * np.log10(contrast), "dmag_err": _dmag_error(epoch, found, contrast / error)}
            rows.append(row | {"frames": int(np.count_nonzero(weight))})
    return rows


def _measurement_rows(epoch: Epoch, number: int, found: Found) -> list[dict[str, Any]]:
    """The flux on the track in every frame. The position is given only where that frame shows the moon itself."""
    track, rows, kept = found.track, [], max(found.track.mean(found.null.kept), 1e-3)
    for view, pixel, flux, weight in zip(
        epoch.frames.views, track.pixels, track.flux.tolist(), track.weight.tolist(), strict=True
    ):
        peak = view.peak_near(pixel)
        row = {
            "track": number,
            "frame": view.name,
            "mjd": view.mjd,
            "x": pixel[0],
            "y": pixel[1],
            "detected": peak is not None,
        }
        if weight:
            row |= {
                "contrast": flux / kept,
                "contrast_err": weight**-0.5 / kept,
                "snr": flux * weight**0.5,
            }
        rows.append(row | {key: value for key, value in (peak or {}).items() if key not in FOR_THE_EPOCH})
    return rows


def _grid_cards(epoch: Epoch) -> dict[str, tuple[Any, str]]:
    grid, unit = epoch.rest.grid, "mas" if epoch.frames.views[0].on_sky else "pixel"
    names = ("EAST", "NORTH") if epoch.frames.views[0].on_sky else ("MINUS_DX", "DY")
    values = {
        "CRPIX1": 1 - grid.box.x0,
        "CRPIX2": 1 - grid.box.y0,
        "CRVAL1": 0.0,
        "CRVAL2": 0.0,
        "CDELT1": -grid.step,
        "CDELT2": grid.step,
    }
    return {
        key: (value, "")
        for key, value in (values | {"CTYPE1": names[0], "CTYPE2": names[1], "CUNIT1": unit, "CUNIT2": unit}).items()
    }


def _regions(epoch: Epoch) -> str:
    lines, grid = ["# Region file format: DS9 version 4.1", "image"], epoch.rest.grid
    for number, found in enumerate(epoch.found, 1):
        (row, column), kind = grid.to_index(found.track.position), found.identity.kind
        radius, colour = 1.5 * epoch.frames.views[0].width_mas / grid.step, "green" if kind == "moon" else "red"
        lines.append(f"circle({column + 1:.2f},{row + 1:.2f},{radius:.1f}) # color={colour} text={{{number} {kind}}}")
    return "\n".join(lines) + "\n"


def write_epoch(folder: Path, epoch: Epoch, target: str, provenance: Provenance) -> dict[str, Any]:
    """Returns what the orbit fit and the report read."""
    numbered, rest, on_sky = list(enumerate(epoch.found, 1)), epoch.rest, epoch.frames.views[0].on_sky
    moons = [_moon_row(epoch, *item) for item in numbered]
    scale = epoch.frames.views[0].geometry.scale_mas
    limits = limit_rows(epoch.limits, 1.0 if on_sky else None, 1 / scale)
    limits = [
        row | {"dmag_5sigma": depth} for row, depth in zip(limits, epoch.limits_5_sigma.dmag_50.tolist(), strict=True)
    ]
    check = {
        "threshold_snr": epoch.threshold,
        "null_snr": epoch.null_snr,
        "null_false_alarm": epoch.null_false_alarm,
        "tail_scale": epoch.tail_scale,
        "psf_stars": [star.name for star in epoch.frames.stars],
        "spoilt_frames": epoch.spoilt,
    }
    write_table(folder / "moons.ecsv", layouts.MOONS, moons, provenance, **check)
    write_table(
        folder / "measurements.ecsv",
        layouts.MEASUREMENTS,
        [row for item in numbered for row in _measurement_rows(epoch, *item)],
        provenance,
    )
    photometry = [row for item in numbered for row in _photometry_rows(epoch, *item)]
    write_table(folder / "photometry.ecsv", layouts.PHOTOMETRY, photometry, provenance)
    write_table(folder / "limits.ecsv", layouts.EPOCH_LIMITS, limits, provenance)
    write_text(folder / "moons.reg", _regions(epoch))
    planes = {"SIGMA": epoch.sigma} | (
        {"V_EAST": epoch.velocity[..., 0], "V_NORTH": epoch.velocity[..., 1]} if epoch.moving else {}
    )
    planes |= {
        "NUMERATOR": rest.planes[:, 0],
        "DENOMINATOR": rest.planes[:, 1],
    }
    width = float(np.median([view.width_mas for view in epoch.frames.views]))
    write_images(
        folder / "stack.fits",
        planes
        | {"COMPLETENESS": epoch.limits.completeness}
        | ({"CUTOUTS": np.array([found.cutouts for found in epoch.found])} if epoch.found else {}),
        provenance,
        cards={
            "OBJECT": (target, ""),
            "MJD-AVG": (epoch.mjd, "reference time, UTC"),
            "NFRAMES": (len(epoch.frames.views), ""),
        },
        image_cards=dict.fromkeys(planes, _grid_cards(epoch)) | {"COMPLETENESS": COMPLETENESS_CARDS},
        state={
            "box": astuple(rest.grid.box),
            "step": rest.grid.step,
            "minutes": rest.minutes,
            "mjd": epoch.mjd,
            "width": width,
            "dmags": DMAGS,
            "covariance": epoch.frames.peak_covariance(np.inf),
        },
    )
    shown = [
        {"frame": epoch.frames.views[index].name, "minutes": float(epoch.frames.minutes[index])}
        for index in cutout_frames(len(epoch.frames.views))
    ]
    summary = {
        "mjd": epoch.mjd,
        "frames": len(epoch.frames.views),
        "span": [epoch.frames.minutes.min(), epoch.frames.minutes.max()],
        "on_sky": on_sky,
        "frame_ids": [view.name for view in epoch.frames.views],
        "width_mas": width,
    }
    diameter = float(np.median([view.diameter_mas for view in epoch.frames.views]))
    return summary | check | {"moons": moons, "limits": limits, "shown": shown, "diameter_mas": diameter}


def write_empty_epoch(folder: Path, provenance: Provenance) -> None:
    message = "none of this epoch's frames could be reduced"
    for name, layout in (
        ("moons", layouts.MOONS),
        ("measurements", layouts.MEASUREMENTS),
        ("photometry", layouts.PHOTOMETRY),
        ("limits", layouts.EPOCH_LIMITS),
    ):
        write_table(folder / f"{name}.ecsv", layout, [], provenance, message=message)
    write_images(folder / "stack.fits", {}, provenance, cards={"MESSAGE": (message, "")})
    write_text(folder / "moons.reg", "")
