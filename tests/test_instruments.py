"""Headers to facts, and frames to epochs and masters."""

from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from support import describe, settings

from dehalo._errors import ConfigError
from dehalo._workflow.plan import make_plan

NIRC2 = {
    "CURRINST": "NIRC2",
    "OBJECT": "Sylvia",
    "CAMNAME": "narrow",
    "FILTER": "Kp + PK50_1.5",
    "ITIME": 10.0,
    "COADDS": 3,
    "SAMPMODE": 2,
    "DATE-OBS": "2018-03-01",
    "UTC": "10:00:00",
    "MJD-OBS": 58178.41667,
    "ROTMODE": "position angle",
    "ROTPOSN": 10.7,
    "INSTANGL": 0.7,
    "PARANG": 20.0,
}
ESO = {
    "DATE-OBS": "2019-04-01T03:00:00",
    "ESO OBS TARG NAME": "Elektra",
    "ESO DET NDIT": 1,
    "ESO TEL PARANG START": 10.0,
}


def write(path, cards, dtype="i4", shape=(40, 40)):
    header = fits.Header(
        {("HIERARCH " * (len(key) > 8) + key): value for key, value in cards.items() if value is not None}
    )
    fits.writeto(path, np.ones(shape, dtype), header, overwrite=True)
    return path


@pytest.mark.parametrize(
    ("cards", "expected"),
    [
        (
            {},
            {
                "scale_mas": 9.971,
                "up_pa_deg": 9.738,
                "filter": "Kp",
                "exposure_s": 30,
                "raw": True,
                "saturation": 12000,
            },
        ),
        ({"DATE-OBS": "2015-04-12"}, {"scale_mas": 9.952, "up_pa_deg": 9.748}),
        ({"CAMNAME": "medium"}, {"scale_mas": 19.829, "up_pa_deg": 10}),
        ({"CAMNAME": "wide"}, {"scale_mas": 39.686}),
        ({"ROTMODE": "vertical angle"}, {"up_pa_deg": 29.738}),
        ({"CD1_1": -2.7644e-6, "CD2_2": 2.7644e-6, "KOAID": "N2"}, {"scale_mas": 9.971, "up_pa_deg": 9.738}),
        ({"EXPSTART": "10:00:05", "EXPSTOP": "10:00:45"}, {"mjd": 58178 + (36000 + 25) / 86400}),
        ({"UTC": "23:59:58", "EXPSTART": "00:00:02", "EXPSTOP": "00:00:42"}, {"mjd": 58179 + 22 / 86400}),
        (
            {"MJD-OBS": None, "MJD": 60400.5, "DATE-BEG": "2024-03-31T12:00:00", "TRUITIME": 9.0},
            {"saturation": 6000, "mjd": 60400.5 + 13.5 / 86400},
        ),
        ({"SHRNAME": "closed"}, {"kind": "dark"}),
        ({"FLSPECTR": "on"}, {"kind": "flat"}),
        ({"KOAIMTYP": "flatlampoff"}, {"kind": "flat_off"}),
        ({"OBJECT": "Sylvia sky"}, {"kind": "sky"}),
        ({"OBJECT": "Tchaikovsky"}, {"kind": "science"}),
    ],
)
def test_nirc2(tmp_path, cards, expected):
    (entry,) = describe(write(tmp_path / "n.fits", NIRC2 | cards))
    assert {key: entry[key] for key in expected} == pytest.approx(expected, abs=1e-7)


def test_vertical_angle_mode_adds_the_drift_to_mid_exposure(tmp_path):
    (entry,) = describe(write(tmp_path / "n.fits", NIRC2 | {"ROTMODE": "vertical angle", "HA": 0.0, "DEC": 0.0}))
    assert entry["up_pa_deg"] - 29.738 == pytest.approx(15 * 360 / 86164 / np.tan(np.radians(19.826)), rel=0.01)


@pytest.mark.parametrize(
    ("cards", "expected"),
    [
        (
            {"ESO SEQ ARM": "IRDIS", "ESO INS4 DROT2 MODE": "SKY", "ESO INS4 DROT2 POSANG": 30.0},
            ("irdis", 12.25, 28.25),
        ),
        ({"ESO SEQ ARM": "IRDIS", "ESO INS4 DROT2 MODE": "ELEV"}, ("irdis", 12.25, 144.24)),
        ({"INSTRUME": "NAOS+CONICA", "ESO INS OPTI7 NAME": "L27", "ESO ADA POSANG": 5.0}, ("naco", 27.208, 5)),
        ({"ESO SEQ ARM": "ZIMPOL", "CD1_1": -1e-6, "CD2_2": 1e-6, "PIXSCAL": 6.8}, ("zimpol", 3.6, 0)),
    ],
)
def test_reduced_eso_frames(tmp_path, cards, expected):
    (entry,) = describe(write(tmp_path / "e.fits", ESO | cards, "f4"))
    assert (entry["instrument"], entry["scale_mas"], entry["up_pa_deg"]) == pytest.approx(expected)
    assert (entry["target"], entry["raw"]) == ("Elektra", False)
    assert entry["unverified"]


def test_the_last_plane_of_a_naco_cube_is_dropped(tmp_path):
    assert (
        len(describe(write(tmp_path / "e.fits", ESO | {"INSTRUME": "NACO", "ESO DET NDIT": 3}, "f4", (4, 40, 40)))) == 3
    )


def test_a_user_adds_an_instrument(tmp_path):
    (tmp_path / "mine.yaml").write_text(
        'name: mine\nmatch: [{INSTRUME: Mine}]\nvalues:\n  scale_mas: 2e1\n  up_pa_deg: "90 - {ROT}"\n'
    )
    (entry,) = describe(
        write(tmp_path / "m.fits", {"INSTRUME": "MINE", "ROT": -5}), instrument__files=[tmp_path / "mine.yaml"]
    )
    assert (entry["instrument"], entry["scale_mas"], entry["up_pa_deg"]) == ("mine", 20, 95)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("scale_ma: 3", "Did you mean 'scale_mas'"),
        ("scale_mas: open('x')", "only numbers"),
        ("target: {OBJECT}", "in quotes"),
    ],
)
def test_a_wrong_instrument_file_is_refused(tmp_path, line, message):
    (tmp_path / "mine.yaml").write_text(f"name: mine\nvalues:\n  {line}\n")
    with pytest.raises(ConfigError, match=message):
        describe(tmp_path / "none.fits", instrument__files=[tmp_path / "mine.yaml"])


def planned(folder, **changes):
    return make_plan(settings(inputs=[folder], **changes), folder / "out")


def test_epochs_split_at_gaps_and_when_too_long(tmp_path):
    for minute in (0, 50, 100, 150, 400):
        write(
            tmp_path / f"{minute:03d}.fits",
            NIRC2 | {"UTC": f"{10 + minute // 60}:{minute % 60:02d}:00", "OBJECT": "SYLVIA" if minute else "Sylvia"},
            "f4",
        )
    assert [row["epoch"][-6:] for row in planned(tmp_path).rows] == ["100015"] * 3 + ["123015", "164015"]


def calibrate_inputs(plan, name):
    return next(
        recipe["inputs"] for key, recipe in plan.recipes.items() if key.startswith(name) and key.endswith("/calibrate")
    )


def test_masters_match_by_setup_and_a_missing_one_is_reported(tmp_path):
    write(tmp_path / "science.fits", NIRC2)
    write(tmp_path / "reduced.fits", NIRC2, "f4")
    write(tmp_path / "dark-long.fits", NIRC2 | {"SHRNAME": "closed", "ITIME": 20.0})
    write(tmp_path / "dark-right.fits", NIRC2 | {"SHRNAME": "closed", "ITIME": "10.000"}, shape=(64, 64))
    write(tmp_path / "flat-other.fits", NIRC2 | {"FLSPECTR": "on", "FILTER": "H + clear"})
    plan = planned(tmp_path)
    raw, reduced = calibrate_inputs(plan, "science"), calibrate_inputs(plan, "reduced")
    master = plan.recipes[f"{Path(raw['dark']['path']).stem}/master_dark"]
    assert [Path(frame["path"]).name for frame in master["inputs"]["frames"]] == ["dark-right.fits"]
    assert raw["flat"] is None
    assert "no flat matches" in raw["warnings"][0]
    assert "dark" not in reduced
    given = calibrate_inputs(planned(tmp_path, calibration__flat=tmp_path / "flat-other.fits"), "science")
    assert given["flat"]["path"].endswith("flat-other.fits")
