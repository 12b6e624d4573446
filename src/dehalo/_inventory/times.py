"""When an exposure was taken, and how the pupil turned meanwhile."""

from __future__ import annotations

import math
import re
import warnings

from dehalo._formats.dates import JULIAN_ZERO, parse_mjd
from dehalo._formats.fits_cards import Cards, number

DAY_S = 86400.0
# TIMESYS: astropy's scale, and the seconds to add first. UT1 is within 0.9 s of UTC, and needs tables that go stale.
SCALES = {name: (name.lower(), 0) for name in ("UTC", "TAI", "TT", "TDB", "TCG", "TCB")}
SCALES |= {"UT": ("utc", 0), "GMT": ("utc", 0), "UT1": ("utc", 0), "IAT": ("tai", 0), "GPS": ("tai", 19)}
SCALES |= {"TDT": ("tt", 0), "ET": ("tt", 0)}
TIME_UNITS = {"s": 1.0, "min": 60.0, "h": 3600.0, "d": DAY_S, "a": 365.25 * DAY_S, "yr": 365.25 * DAY_S}
CONFLICT_S = 2.0


def _system(cards: Cards) -> str:
    return cards.get("TIMESYS", "UTC").upper().partition("(")[0].strip()


def _to_utc(mjd: float, cards: Cards) -> float:
    scale, seconds = SCALES[_system(cards)]
    if scale == "utc":
        return mjd
    from astropy.time import Time
    from astropy.utils import iers

    with iers.conf.set_temp("auto_download", False), warnings.catch_warnings(action="ignore"):
        return float(Time(mjd, seconds / DAY_S, format="mjd", scale=scale).utc.mjd)


def _date(cards: Cards, text: str | None, *, need_time: bool = True) -> float | None:
    text = re.sub(r"^(\d\d)/(\d\d)/(\d\d)(?!\d)", r"19\3-\2-\1", text or "")  # the form that FITS had until 1999
    return parse_mjd(text, need_time=need_time, scale=SCALES.get(_system(cards), SCALES["UTC"])[0])


def _plausible(mjd: float | None) -> float | None:
    return mjd if mjd is not None and 15_000 < mjd < 100_000 else None


def _days(cards: Cards, key: str) -> float | None:
    """A card that is in TIMEUNIT."""
    value, unit = number(cards, key), TIME_UNITS.get(cards.get("TIMEUNIT", "s").lower())
    return None if value is None or unit is None else value * unit / DAY_S


def _since_reference(cards: Cards, key: str) -> float | None:
    """TSTART or TSTOP."""
    if (days := _days(cards, key)) is None:
        return None
    modified, julian = (
        (number(cards, name + "I") or 0) + (number(cards, name + "F") or 0) or number(cards, name)
        for name in ("MJDREF", "JDREF")
    )
    reference = modified or (julian and julian - JULIAN_ZERO) or _date(cards, cards.get("DATEREF"), need_time=False)
    return (reference or 0) + days + (_days(cards, "TIMEOFFS") or _days(cards, "TIMEZERO") or 0)


def _instant(cards: Cards, suffix: str) -> float | None:
    return _date(cards, cards.get(f"DATE-{suffix}")) or _plausible(number(cards, f"MJD-{suffix}"))


def start_mjd(cards: Cards) -> float | None:
    """The start from the standard cards, in the header's time scale. A date with no time of day is no time."""
    date = cards.get("DATE-OBS", "")
    stamps = [
        date,
        *(f"{date}T{cards[key]}" for key in ("TIME-OBS", "UTC", "UTC-OBS", "UT", "UTSTART") if key in cards),
    ]
    values = [_instant(cards, "BEG"), next(filter(None, (_date(cards, stamp) for stamp in stamps)), None)]
    values += [number(cards, "MJD-OBS"), number(cards, "MJD"), _since_reference(cards, "TSTART")]
    values += [julian - JULIAN_ZERO for key in ("JD-OBS", "JD") if (julian := number(cards, key))]
    if (seconds := number(cards, "UTC")) is not None and (day := _date(cards, date, need_time=False)):
        values.append(day + seconds / DAY_S)
    return next(filter(_plausible, values), None)


def doubts(cards: Cards) -> list[str]:
    """What may make the frame's time wrong."""
    remedy, system = "Give the time in the frame sheet's mjd column", _system(cards)
    date, mjd = _date(cards, cards.get("DATE-OBS")), _plausible(number(cards, "MJD-OBS"))
    checks = {
        f"TIMESYS is {system}, which cannot be turned into UTC. {remedy}": system not in SCALES,
        "TIMESYS is UT1, which was taken as UTC: the time may be 0.9 s off": system == "UT1",
        f"its times are those at the {cards.get('TREFPOS', '').lower()}, up to 8 minutes from the telescope's."
        f" {remedy}": cards.get("TREFPOS", "").upper()[:3] in ("BAR", "HEL"),
        f"DATE-OBS and MJD-OBS disagree, and DATE-OBS was used. If it is the wrong one: {remedy.lower()}": bool(
            date and mjd and abs(date - mjd) * DAY_S > CONFLICT_S
        ),
    }
    return [text for text, raised in checks.items() if raised]


def exposure_window(cards: Cards, facts: dict, planes: int) -> tuple[float, float] | None:
    """The MJDs, in UTC, at which the file's first plane began and its last one ended."""
    standard, start = start_mjd(cards), _date(cards, facts["start"])
    stop = _date(cards, facts["stop"]) or _instant(cards, "END") or _plausible(_since_reference(cards, "TSTOP"))
    if start is not None and standard is not None:
        start -= round(start - standard)  # the shutter opened just after the midnight that follows DATE-OBS
    start = start or standard
    exposed = None if "EXPTIME" in cards or "EXPOSURE" in cards else _days(cards, "XPOSURE")
    elapsed = (facts["elapsed_s"] or 0) / DAY_S or _days(cards, "TELAPSE")
    elapsed = elapsed or planes * (exposed or (facts["exposure_s"] or 0) / DAY_S)
    if start is not None and stop is not None and not facts["elapsed_s"] and 0 < (stop - start) % 1 < 0.5:
        elapsed = (stop - start) % 1
    if middle := _instant(cards, "AVG"):
        start = middle - elapsed / 2
    elif start is None and stop is not None and elapsed:
        start = stop - elapsed
    if start is None or _system(cards) not in SCALES:
        return None
    return _to_utc(start, cards), _to_utc(start + elapsed, cards)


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
