"""The paragraph for a paper's methods section. It states only the steps that this run took, with their settings."""

from __future__ import annotations

import json
from collections.abc import Collection, Iterable, Iterator
from importlib import metadata
from typing import Any

from dehalo._formats.methods import WORKS

Row = dict[str, Any]
STEPS = {
    "overscan": "overscan subtraction",
    "linearity": "a linearity correction",
    "dark": "dark subtraction",
    "flat": "flat-fielding",
    "sky": "sky subtraction",
    "sky from dithers": "sky subtraction from the other dither positions",
    "distortion, in the coordinates": "a distortion correction of the coordinates",
}
SIZES = {"outlines": "the mean diameter of the primary's fitted outlines", "user": "an adopted diameter"}
LIBRARIES = {"NumPy": "", "SciPy": "", "Astropy": "astropy2022", "Photutils": "photutils", "Snakemake": "molder2021"}


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count != 1)}"


def _listed(items: Iterable[str]) -> str:
    *first, last = items
    return f"{', '.join(first)} and {last}" if first else last


def _library(name: str, work: str) -> str:
    try:
        name = f"{name} {metadata.version(name)}"
    except metadata.PackageNotFoundError:  # a job's conda environment need not hold Snakemake
        name = f"{name}, of a version that was not recorded"
    return f"{name} ({WORKS[work].cited})" if work else name


def _frames(frames: list[Row], settings: Row) -> Iterator[str]:
    if settings["frame_sheet"]:
        yield "We supplied a table that corrects header values or excludes frames."
    counts = {words: sum(step in frame.get("steps", ()) for frame in frames) for step, words in STEPS.items()}
    if steps := [f"{words} ({_counted(count, 'frame')})" for words, count in counts.items() if count]:
        yield f"The calibration comprised {_listed(steps)}."
    yield (
        "In each frame, the primary and the point spread function (PSF) were estimated together by a blind"
        f" deconvolution adapted from {WORKS['berdeu2024'].cited}, and their convolution was subtracted to remove the"
        " primary's halo. The residuals were searched for point sources with a matched filter that allows for photon"
        " noise, read noise and speckles."
    )


def _epochs(epochs: list[Row], values: Row) -> Iterator[str]:
    if combined := sum(epoch["frames"] > 1 for epoch in epochs):
        radius, span = values["combine.radius_mas"], max(epoch["span"][1] - epoch["span"][0] for epoch in epochs)
        lasting = f", spanning up to {_counted(round(span), 'minute')}" * (span >= 1)
        yield (
            f"In {_counted(combined, 'epoch')} of several frames{lasting}, the detection maps were added along"
            f" straight tracks with speeds of up to {values['combine.max_speed_mas_min']:g} mas per minute"
            + (f", within {radius:g} mas of the primary." if radius else ".")
            + f" A track was called a moon if its false-alarm probability was below {values['combine.false_alarm']:g}"
            " per epoch, and no speckle, detector defect or star explained it better."
        )
    if single := len(epochs) - combined:
        false_alarm = min(values["detect.false_alarm"], values["combine.false_alarm"])  # it must pass both
        yield (
            f"In {_counted(single, 'epoch')} of one frame, a peak was called a moon if it had the shape of the PSF, a"
            f" signal-to-noise ratio above {values['detect.threshold']:g} and a false-alarm probability below"
            f" {false_alarm:g} per frame."
        )
    tracks = [track for epoch in epochs for track in epoch["moons"]]
    changed = [
        track["kind"] == "moon" for track in tracks if (track["kind"] == "moon") != (track["pipeline_kind"] == "moon")
    ]
    if changed:
        yield (
            f"On inspection, we accepted {_counted(changed.count(True), 'candidate')} that the pipeline had not called"
            f" a moon, and rejected {changed.count(False)} that it had."
        )
    if epochs:
        yield "Positions are relative to the primary's photocentre, and magnitudes to its total flux."


def _orbits(orbits: list[Row], settings: Row) -> Iterator[str]:
    if not orbits:
        return
    values, published = settings["values"], " together with published ones" * settings["positions"]
    yield (
        f"Keplerian orbits were fitted to the positions{published}, allowing for light time and the changing viewing"
        " geometry" + (", with ephemerides from JPL Horizons." if settings["horizons"] else ".")
    )
    if any(row.get("measured_from") in ("figure", "mixed") for row in orbits):
        yield (
            "For the fit, positions were referred to the primary's centre of figure in those epochs where it was"
            " measurably offset from the photocentre."
        )
    if any(row.get("apse_rate_deg_d") is not None for row in orbits):
        yield "An orbit was allowed to precess where the positions required it."
    if any(row.get("errors") == "sampled" for row in orbits):
        yield f"Posteriors that were not Gaussian were sampled with {_library('emcee', 'foreman-mackey2013')}."
    yield (
        "The errors of the semi-major axes and masses include that of the pixel scale, and"
        f" {values['orbits.centre_err_mas']:g} mas for the position of the primary's centre of mass."
    )
    if found := sum(row["origin"] == "search" and row["kind"] == "moon" for row in orbits):
        yield (
            f"Adding detection maps along trial orbits revealed {_counted(found, 'further moon')}, with a false-alarm"
            f" probability below {values['orbits.search.false_alarm']:g} per target."
        )


def _densities(targets: list[Row]) -> Iterator[str]:
    weighed = [target for target in targets if any(row["kind"] == "moon" for row in target["orbits"])]
    sources = {(target.get("size") or {}).get("size_from") for target in weighed}
    if used := [words for source, words in SIZES.items() if source in sources]:
        yield f"Densities assume a sphere with {' or '.join(used)}."


def paragraph(frames: list[Row], epochs: Iterable[Row], targets: Collection[Row], settings: Row) -> str:
    """Write the paragraph from the campaign's rows, and the settings that `_config.scientific` selects."""
    reduced, values = [frame for frame in frames if frame["status"] == "ok"], settings["values"]
    if not reduced:
        return f"No frame could be reduced with {WORKS['dehalo'].cited}, so there is no method to describe."
    changed = [f"{key} = {json.dumps(values[key])}" for key in settings["changed"]]
    sentences = [
        f"We reduced {_counted(len(reduced), 'frame')} with {WORKS['dehalo'].cited}.",
        *_frames(reduced, settings),
        *_epochs(list(epochs), values),
        *_orbits([row for target in targets for row in target["orbits"]], settings),
        *_densities(list(targets)),
        f"The settings were the defaults{', except for ' + _listed(changed) if changed else ''}.",
        f"The pipeline used {_listed(_library(name, work) for name, work in LIBRARIES.items())}.",
    ]
    return " ".join(sentences)


def reminders(frames: list[Row]) -> list[str]:
    """List what the author must still add or check before publishing the paragraph."""
    lines = ["Cite the papers of your instrument and of its astrometric calibration, and the source of your ephemeris."]
    if failed := sum(frame["status"] == "failed" for frame in frames):
        lines.append(f"The paragraph leaves out {_counted(failed, 'input')} that failed. frames.ecsv gives the causes.")
    if any(frame.get("unverified") for frame in frames):
        lines.append("Some of the instrument's geometry or calibration is not verified on sky. frames.ecsv says which.")
    return lines
