"""Turn one file into rows of the inventory, one per frame."""

from __future__ import annotations

import os
import re
from dataclasses import dataclass
from typing import Any

from dehalo._errors import DataError
from dehalo._formats.dates import parse_mjd
from dehalo._formats.fits_bytes import SUFFIX
from dehalo._formats.fits_cards import Header, number
from dehalo._formats.fits_headers import Image, failed_checksum, scan
from dehalo._formats.fits_pixels import read_plane
from dehalo._inventory import cubes, extensions, looks, times
from dehalo._inventory.instruments import Instruments
from dehalo._inventory.listing import Entry, content_hash, file_id
from dehalo._inventory.names import mentions
from dehalo._inventory.orientation import orient
from dehalo._inventory.sheet import Sheet

CAMERAS = {"CALLAS": "1", "BARTOLI": "2"}
DETECTOR_FACTS = ("raw", "infrared", "layout", "flip_x", "flip_y", "coadds", "saturation", "linearity", "diameter_m")
SETUP_FACTS = ("kind", "dark_setup", "bias_setup", "flat_setup", "dither", "unverified", "psf_star")
ERROR_FACTS = ("scale_err", "north_err_deg")


@dataclass(frozen=True)
class Part:
    """The pixels of one frame: `count` planes from `plane` on, and one of the detector's `channels`.

    The cube has `exposures` steps in time, and this part begins at `step`.
    """

    suffix: str = ""
    image: Image | None = None
    plane: int = 0
    count: int = 1
    step: int = 0
    exposures: int = 1
    channel: int = 0
    channels: int = 1
    wavelength_um: float | None = None


class Describer:
    """Applies the instruments, the config's overrides and the frame sheet to files."""

    def __init__(self, config: dict[str, Any]) -> None:
        settings = dict(config["instrument"])
        self._instruments = Instruments(settings.pop("files"), settings.pop("name"))
        self._extension, self._per_frame = settings.pop("extension"), config["cubes"]["planes_per_frame"]
        self._given = {key: value for key, value in settings.items() if value is not None}
        self.sheet = Sheet(config["frame_sheet"])

    def describe(self, path: str, digest: str | None = None, name: str | None = None) -> list[Entry]:
        """`digest` is the file's content hash and `name` its id, if known. Every file gives at least one entry."""
        contents, name = scan(path), name or file_id(path)
        if "DEHALO" in contents.primary:
            return [
                self._entry(path, name, contents.primary, Part())
                | {"status": "skipped", "message": "a product of dehalo"}
            ]
        entries, problem = list[Entry](), contents.problem
        try:
            entries = self._frames(path, name, contents.images, digest) if contents.images else []
        except DataError as error:
            problem = str(error)
        if not entries and not problem:
            names = ", ".join(f"{image.index} ({image.cards.get('EXTNAME', 'no name')})" for image in contents.images)
            problem = f"no science image among its extensions {names}. Choose one with --set instrument.extension=N"
        if problem:
            entry = self._entry(path, name, contents.primary, Part("-rest" * bool(entries)))
            entries.append(entry if entry["excluded"] else entry | {"status": "failed", "message": problem})
        return entries

    def _roles(self, path: str, images: tuple[Image, ...]) -> dict[int, str]:
        if len(images) > 1 and self._facts(images[0].cards, Part(image=images[0]))[1]["first_image_only"]:
            roles = {image.index: "other" for image in images} | {images[0].index: "science"}
        else:
            roles = extensions.roles_of(path, images)
        for image in images if self._extension is not None else ():
            if self._extension.upper() in (str(image.index), image.cards.get("EXTNAME", "").upper()):
                roles[image.index] = "science"
            elif roles[image.index] == "science":
                roles[image.index] = "not chosen"
        return roles

    def _frames(self, path: str, name: str, images: tuple[Image, ...], digest: str | None) -> list[Entry]:
        roles, entries, digest = self._roles(path, images), [], digest or content_hash(path)
        frames = [image for image in images if roles[image.index] == "science"]
        for image in frames:
            damage = failed_checksum(path, image)
            for part in self._parts(path, name, image, f"-e{image.index}" * (len(frames) > 1)):
                entry = self._entry(path, name, image.cards, part)
                entry["notes"] += [damage] if damage else []
                entry["header_flags"] += ["checksum"] if damage else []
                entry["companions"] = extensions.companions(image, images, roles)
                entries.append(entry | {"digest": digest, "extensions": extensions.described(images, roles)})
        return entries

    def _parts(self, path: str, name: str, image: Image, prefix: str) -> list[Part]:
        facts = self._facts(image.cards, Part(image=image, exposures=image.shape[0]))[1]
        planes, channels = image.shape[0] - bool(facts["drop_last_plane"]), int(facts["channels"] or 1)
        if colours := cubes.wavelengths_um(image):
            # Beside the spectral axis, a cube may have one in time.
            bands = len(set(colours)) if None not in colours else planes
            return [
                Part(
                    prefix + f"-p{at:04d}" * (planes > 1),
                    image,
                    at,
                    1,
                    colours[:at].count(colour) * bool(colour),
                    planes // bands,
                    wavelength_um=colour,
                )
                for at, colour in enumerate(colours[:planes])
            ]
        size = 1
        if planes > 1:
            first, last = (
                self._entry(path, name, image.cards, Part(prefix, image, at, 1, at, planes)) for at in (0, planes - 1)
            )
            turn = ((last["up_pa_deg"] or 0) - (first["up_pa_deg"] or 0) + 180) % 360 - 180
            if first["status"] == "pending":
                size = self._per_frame or cubes.planes_per_frame(path, image, planes, first["exposure_s"], turn)
        return [
            Part(
                prefix + f"-c{channel + 1}" * (channels > 1) + f"-p{at:04d}" * (planes > 1),
                image,
                at,
                count,
                at,
                planes,
                channel,
                channels,
            )
            for at, count in cubes.runs(planes, size)
            for channel in range(channels)
        ]

    def _facts(self, cards: Header, part: Part, drift: float = 0.0) -> tuple[str, dict[str, Any]]:
        """The instrument's name and facts. Its definition may use a few derived values as if they were cards."""
        chip = (cards.get("ESO DET CHIP NAME") or cards.get("ESO DET CHIP1 NAME") or cards.get("EXTNAME", "")).upper()
        image, ndit = part.image, number(cards, "ESO DET NDIT")
        derived = {
            "PLANES": part.exposures,
            "CAMERA": CAMERAS.get(chip, max(image.index, 1) if image else 1),
            "CHANNEL": part.channel + 1,
            "START_MJD": times.start_mjd(cards) or parse_mjd(cards.get("DATE-OBS"), need_time=False),
            "PARALLACTIC_DRIFT": drift,
            "EXTRA_PLANES": image.shape[0] - int(ndit) if image and image.shape[0] > 1 and ndit else None,
        }
        instrument = self._instruments.of(cards)
        values = {key: str(value) for key, value in derived.items() if value is not None}
        return instrument.name, instrument.facts(cards.with_values(values))

    def _entry(self, path: str, name: str, cards: Header, part: Part) -> Entry:
        (instrument, facts), image = self._facts(cards, part), part.image
        entry: Entry = {"id": name + part.suffix, "path": path, "extension": image.index if image else None}
        entry |= {"plane": part.plane, "planes": part.count, "channel": part.channel, "channels": part.channels}
        given = self._given | self.sheet.values_for(entry | {"object": [facts["target"], facts["label"]]})
        facts |= {key: value for key, value in given.items() if key == "exposure_s"}
        window, mjd, drift = times.exposure_window(cards, facts, part.exposures), None, 0.0
        if window:
            mjd = window[0] + (part.step + part.count / 2) / part.exposures * (window[1] - window[0])
            if drift := times.parallactic_drift(cards, facts["latitude_deg"], (mjd - window[0]) * times.DAY_S):
                facts = self._facts(cards, part, drift)[1]
        notes = [] if "mjd" in given else times.doubts(cards)
        entry |= orient(cards, facts, given, notes, drift)
        facts["wavelength_um"] = part.wavelength_um or facts["wavelength_um"]
        facts |= {key: value for key, value in given.items() if key in facts}
        if image and "kind" not in given:
            _weigh_label(path, image, part, facts, entry["scale_mas"], notes)
        if "target" not in given and facts["kind"] == "science":
            notes += _label_notes(facts)
        pointed = times.degrees(cards, "RA", hours=True), times.degrees(cards, "DEC")
        filters = [text.strip() for text in (facts["filter"] or "").split("+")]
        listed = ((facts["wavelengths_um"] or {}).get(text.upper()) for text in reversed(filters))
        entry |= {key: facts[key] for key in (*DETECTOR_FACTS, *SETUP_FACTS, *ERROR_FACTS)} | {
            "instrument": instrument,
            "shape": [image.shape[1], image.shape[2] // part.channels] if image else None,
            "integer": not cards.get("BITPIX", "-").startswith("-"),
            "target": " ".join((facts["target"] or "").split()) or SUFFIX.sub("", os.path.basename(path)),
            "label": facts["label"],
            "filter": "+".join(
                text for text in filters if not re.fullmatch(facts["filter_ignore"] or "", text, re.IGNORECASE)
            ),
            "wavelength_um": facts["wavelength_um"] or next(filter(None, listed), None),
            "exposure_s": facts["exposure_s"] and facts["exposure_s"] * part.count,
            "primary_x": given.get("primary_x"),
            "primary_y": given.get("primary_y"),
            "mjd": given.get("mjd", mjd),
            "date": cards.get("DATE-OBS", "")[:10],
            "unit": cards.get("BUNIT"),
            "place": entry["place"] if None in pointed else list(pointed),
            "pupil_pa_deg": None if facts["pupil_pa_deg"] is None else facts["pupil_pa_deg"] + drift,
            "epoch": given.get("epoch"),
            "excluded": given.get("exclude", False),
            "given": sorted(given),
            "notes": notes,
            "header_flags": ["unverified"] * bool(facts["unverified"]),
            "extensions": "",
            "status": "pending",
            "message": "",
        }
        if entry["excluded"]:
            entry |= {"status": "skipped", "message": "excluded by the frame sheet"}
        elif facts["kind"] != "science":
            entry |= {"status": "skipped", "message": f"not a science frame ({facts['kind']})"}
        elif facts["refuse"]:
            entry |= {"status": "failed", "message": facts["refuse"]}
        return entry


def _weigh_label(
    path: str, image: Image, part: Part, facts: dict[str, Any], scale_mas: float | None, notes: list[str]
) -> None:
    """Free text that calls a frame a sky or a flat is believed, unless the target is in the field and in the pixels."""
    if facts["kind"] != "science" or not facts["labelled_kind"]:
        return
    field_deg = max(image.shape[1:]) * (scale_mas or float("inf")) / 3.6e6
    on_target = (facts["offset_deg"] or 0) < field_deg
    if on_target and looks.shows_source(
        read_plane(path, image, part.plane), on_a_flat=facts["labelled_kind"] == "flat"
    ):
        notes.append(
            f"its label says {facts['labelled_kind']}, but it shows a source and was reduced."
            " If the label is right, set its kind in the frame sheet"
        )
    else:
        facts["kind"] = facts["labelled_kind"]


def _label_notes(facts: dict[str, Any]) -> list[str]:
    if not facts["label"] or not facts["target"] or facts["labelled_kind"] or mentions(facts["label"], facts["target"]):
        return []
    return [f"it is labelled '{facts['label']}', but the telescope's target, '{facts['target']}', was used"]
