"""When an exposure was taken, and how the pupil turned meanwhile."""

from __future__ import annotations

import math
import re
from datetime import datetime, timedelta

from dehalo._formats.fits_headers import Cards, number

MJD_ZERO = datetime(1858, 11, 17)
DAY_S = 86400.0
_STAMP = re.compile(
    r"(\d{4})[-/](\d\d?)[-/](\d\d?)(?:[T ]+(\d\d?):(\d\d?)(?::(\d\d?(?:\.\d*)?))?)? ?(?:Z|UTC?|\+00:?00)?"
)


def parse_mjd(text: str | None, *, need_time: bool = True) -> float | None:
    """The MJD of an ISO date and time, or None."""
    found = _STAMP.fullmatch((text or "").strip())
    if not found or (need_time and found[4] is None):
        return None
    try:
        day = (datetime(*map(int, found.groups()[:3])) - MJD_ZERO).days  # type: ignore[arg-type]
    except ValueError:
        return None
    return day + (3600 * int(found[4] or 0) + 60 * int(found[5] or 0) + float(found[6] or 0)) / DAY_S


def to_datetime(mjd: float) -> datetime:
    return MJD_ZERO + timedelta(days=mjd)


def _plausible(mjd: float | None) -> float | None:
    return mjd if mjd is not None and 15_000 < mjd < 100_000 else None


def _to_utc(mjd: float | None, cards: Cards) -> float | None:
    scale = cards.get("TIMESYS", "UTC").lower()
    if mjd is None or scale not in ("tai", "tt", "tdb"):
        return mjd
    from astropy.time import Time
    from astropy.utils import iers

    with iers.conf.set_temp("auto_download", False):
        return float(Time(mjd, format="mjd", scale=scale).utc.mjd)


def start_mjd(cards: Cards) -> float | None:
    """The start from the standard cards. A date with no time of day is no time."""
    date = cards.get("DATE-OBS", "")
    stamps = [
        cards.get("DATE-BEG"),
        date,
        *(f"{date}T{cards.get(key)}" for key in ("TIME-OBS", "UTC", "UTC-OBS", "UT", "UTSTART")),
    ]
    values = [*map(parse_mjd, stamps), *(number(cards, key) for key in ("MJD-BEG", "MJD-OBS", "MJD"))]
    values += [julian - 2400000.5 for key in ("JD-OBS", "JD") if (julian := number(cards, key))]
    if (day := parse_mjd(date, need_time=False)) and (seconds := number(cards, "UTC")) is not None:
        values.append(day + seconds / DAY_S)
    return _to_utc(next(filter(_plausible, values), None), cards)


def exposure_window(cards: Cards, facts: dict, planes: int) -> tuple[float, float] | None:
    """The MJDs at which the file's first plane began and its last one ended."""
    standard = start_mjd(cards)
    start, stop = (
        parse_mjd(facts["start"]),
        parse_mjd(facts["stop"]) or _to_utc(parse_mjd(cards.get("DATE-END")), cards),
    )
    if start is not None and standard is not None:
        start -= round(start - standard)  # the shutter opened just after the midnight that follows DATE-OBS
    start = start or standard
    elapsed = (facts["elapsed_s"] or (facts["exposure_s"] or 0) * planes) / DAY_S
    if start is not None and stop is not None and not facts["elapsed_s"] and (stop - start) % 1 < 0.5:
        elapsed = (stop - start) % 1
    if middle := _to_utc(_plausible(number(cards, "MJD-AVG")) or parse_mjd(cards.get("DATE-AVG")), cards):
        start = middle - elapsed / 2
    return None if start is None else (start, start + elapsed)


def degrees(cards: Cards, key: str, *, hours: bool = False) -> float | None:
    """An angle given in degrees, or as sexagesimal text in degrees or `hours`."""
    found = re.fullmatch(r"([+-]?)(\d+)[: ](\d+)[: ](\d+\.?\d*)", cards.get(key, ""))
    if not found:
        return number(cards, key)
    return (
        (-1 if found[1] == "-" else 1)
        * (15 if hours else 1)
        * (int(found[2]) + int(found[3]) / 60 + float(found[4]) / 3600)
    )


def parallactic_drift(cards: Cards, latitude_deg: float | None, elapsed_s: float) -> float:
    """How far the parallactic angle turns in `elapsed_s` from the start, in degrees; zero with no pointing."""
    dec, ra, hour_angle = degrees(cards, "DEC"), degrees(cards, "RA", hours=True), degrees(cards, "HA", hours=True)
    if hour_angle is None and ra is not None and (sidereal_s := number(cards, "LST")) is not None:
        hour_angle = sidereal_s / 240 - ra
    if dec is None or hour_angle is None or latitude_deg is None:
        return 0.0
    tilt, delta = math.tan(math.radians(latitude_deg)), math.radians(dec)
    before, after = (
        math.degrees(math.atan2(math.sin(angle), tilt * math.cos(delta) - math.sin(delta) * math.cos(angle)))
        for angle in (math.radians(hour_angle), math.radians(hour_angle + elapsed_s * 360 / 86164.1))
    )
    return (after - before + 180) % 360 - 180
