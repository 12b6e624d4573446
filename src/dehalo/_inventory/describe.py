"""Turn one file into rows of the inventory, one per frame."""

from __future__ import annotations

import os
import re
from typing import Any

from dehalo._formats.fits_headers import SUFFIX, Cards, Image, number, scan
from dehalo._inventory import times
from dehalo._inventory.instruments import Instruments
from dehalo._inventory.listing import content_hash, file_id
from dehalo._inventory.orientation import orient
from dehalo._inventory.sheet import Sheet

Entry = dict[str, Any]
NOT_SCIENCE = re.compile(
    r"(.*[._ -])?(ERR|ERROR|ERRS|DQ|QUAL|QUALITY|VAR|VARIANCE|IVAR|STAT|MASK|BPM|BAD ?PIX\w*|WHT|WEIGHTS?"
    r"|RMS|SIGMA|SIG|UNCERT|NOISE|NCOMB\w*|CONTRIB\w*|EXP|EXPMAP|CON|PSF|BKG)"
)
CAMERAS = {"CALLAS": "1", "BARTOLI": "2"}
DETECTOR_FACTS = ("raw", "infrared", "layout", "flip_x", "flip_y", "coadds", "saturation", "linearity", "diameter_m")
SETUP_FACTS = ("kind", "exposure_s", "dark_setup", "bias_setup", "flat_setup", "dither", "unverified")


class Describer:
    """Applies the instruments, the config's overrides and the frame sheet to files."""

    def __init__(self, config: dict[str, Any]) -> None:
        settings = dict(config["instrument"])
        self._instruments = Instruments(settings.pop("files"), settings.pop("name"))
        self._extension = settings.pop("extension")
        self._given = {key: value for key, value in settings.items() if value is not None}
        self.sheet = Sheet(config["frame_sheet"])

    def describe(self, path: str, digest: str | None = None) -> list[Entry]:
        """`digest` is the file's content hash, if known. Every file gives at least one entry."""
        contents = scan(path)
        if "DEHALO" in contents.primary:
            return [
                self._entry(path, contents.primary, None, 0, "")
                | {"status": "skipped", "message": "a product of dehalo"}
            ]
        images, problem = self._science_images(contents.images), contents.problem
        if not images and not problem:
            names = ", ".join(f"{image.index} ({image.cards.get('EXTNAME', 'no name')})" for image in contents.images)
            problem = f"no science image among its extensions {names}. Choose one with --set instrument.extension=N"
        entries = []
        if images:
            digest = digest or content_hash(path)
        for image in images:
            planes = image.shape[0] - bool(self._facts(image.cards, image, image.shape[0])[1]["drop_last_plane"])
            for plane in range(planes):
                suffix = f"-e{image.index}" * (len(images) > 1) + f"-p{plane:04d}" * (planes > 1)
                entries.append(self._entry(path, image.cards, image, plane, suffix, planes) | {"digest": digest})
        if problem:
            entry = self._entry(path, contents.primary, None, 0, "-rest" * bool(images))
            entries.append(entry if entry.pop("excluded") else entry | {"status": "failed", "message": problem})
        return entries

    def _science_images(self, images: tuple[Image, ...]) -> list[Image]:
        def name(image: Image) -> str:
            return image.cards.get("EXTNAME", "").upper()

        if self._extension is not None:
            return [image for image in images if self._extension.upper() in (str(image.index), name(image))]
        if images and self._facts(images[0].cards, images[0], 1)[1]["first_image_only"]:
            return [images[0]]
        return [image for image in images if not NOT_SCIENCE.fullmatch(name(image))]

    def _facts(self, cards: Cards, image: Image | None, planes: int, drift: float = 0.0) -> tuple[str, dict[str, Any]]:
        """The instrument's name and facts. Its definition may use a few derived values as if they were cards."""
        chip = (cards.get("ESO DET CHIP NAME") or cards.get("ESO DET CHIP1 NAME") or cards.get("EXTNAME", "")).upper()
        derived = {
            "PLANES": planes,
            "CAMERA": CAMERAS.get(chip, max(image.index, 1) if image else 1),
            "START_MJD": times.start_mjd(cards) or times.parse_mjd(cards.get("DATE-OBS"), need_time=False),
            "PARALLACTIC_DRIFT": drift,
            "EXTRA_PLANES": image.shape[0] - int(ndit)
            if image and image.shape[0] > 1 and (ndit := number(cards, "ESO DET NDIT"))
            else None,
        }
        instrument = self._instruments.of(cards)
        return instrument.name, instrument.facts(
            cards | {key: str(value) for key, value in derived.items() if value is not None}
        )

    def _entry(self, path: str, cards: Cards, image: Image | None, plane: int, suffix: str, planes: int = 1) -> Entry:
        instrument, facts = self._facts(cards, image, planes)
        entry: Entry = {
            "id": file_id(path) + suffix,
            "path": path,
            "extension": image.index if image else None,
            "plane": plane,
        }
        given = self._given | self.sheet.values_for(entry | {"object": facts["target"]})
        facts |= {key: value for key, value in given.items() if key == "exposure_s"}
        window, mjd, drift = times.exposure_window(cards, facts, planes), None, 0.0
        if window:
            mjd = window[0] + (plane + 0.5) / planes * (window[1] - window[0])
            if drift := times.parallactic_drift(cards, facts["latitude_deg"], (mjd - window[0]) * times.DAY_S):
                facts = self._facts(cards, image, planes, drift)[1]
        entry |= orient(cards, facts, given)
        facts |= {key: value for key, value in given.items() if key in facts}
        parts = [part.strip() for part in (facts["filter"] or "").split("+")]
        entry |= {key: facts[key] for key in (*DETECTOR_FACTS, *SETUP_FACTS)} | {
            "instrument": instrument,
            "shape": list(image.shape[1:]) if image else None,
            "integer": not cards.get("BITPIX", "-").startswith("-"),
            "target": " ".join((facts["target"] or "").split()) or SUFFIX.sub("", os.path.basename(path)),
            "filter": "+".join(
                part for part in parts if not re.fullmatch(facts["filter_ignore"] or "", part, re.IGNORECASE)
            ),
            "wavelength_um": facts["wavelength_um"]
            or next(
                filter(None, ((facts["wavelengths_um"] or {}).get(part.upper()) for part in reversed(parts))), None
            ),
            "primary_x": given.get("primary_x"),
            "primary_y": given.get("primary_y"),
            "mjd": given.get("mjd", mjd),
            "date": cards.get("DATE-OBS", "")[:10],
            "unit": cards.get("BUNIT"),
            "pointing": [number(cards, key) for key in ("CRVAL1", "CRVAL2", "CRPIX1", "CRPIX2")]
            if cards.get("CTYPE1", "").startswith("RA")
            else None,
            "pupil_pa_deg": None if facts["pupil_pa_deg"] is None else facts["pupil_pa_deg"] + drift,
            "epoch": given.get("epoch"),
            "excluded": given.get("exclude", False),
            "given": sorted(given),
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


def missing_facts(entry: Entry) -> list[str]:
    """Warnings for a science frame, each naming the setting that mends it."""
    remedies = {
        "scale_mas": "no pixel scale, so offsets are in pixels only. Give one with --set instrument.scale_mas=VALUE",
        "up_pa_deg": "no orientation, so east and north are unknown. Give it with --set instrument.up_pa_deg=VALUE",
        "mjd": "no time of day, so motion cannot be measured. Give it in the frame sheet's mjd column,"
        " or with --set instrument.mjd=VALUE",
    }
    return [text for key, text in remedies.items() if entry[key] is None]
