"""The public functions: what they take, what they refuse, and that their numbers are the command's."""

import gc
import inspect
import json
import re
import runpy
import shutil
import sys
from pathlib import Path

import matplotlib
import numpy as np
import pytest
from astropy import units as u
from astropy.io import fits
from astropy.table import QTable, Table
from astropy.time import Time
from astropy.utils.masked import Masked
from support import SMALL, dehalo_run, moon_scene, table, write_frame

import dehalo
from dehalo._config.files import WORKFLOW
from dehalo._library.options import configured
from dehalo._library.staging import pixels_of
from dehalo._numerics.ephemeris import Ephemeris
from dehalo._orbits.kepler import Orbit, rotation

MEASURED = ("east_mas", "north_mas", "east_err_mas", "north_err_mas", "dmag", "dmag_err", "snr")
CUBE = np.ones((3, 64, 64))
ON_SKY = {"scale_mas": 10, "up_pa_deg": 0}
RAW = {"settings": {"instrument.raw": True}}
DAYS = np.arange(-2.0, 30)
VIEW = {"mjd": 60000 + DAYS, "ra_deg": 150 - 0.25 * DAYS, "dec_deg": 12 + 0.1 * DAYS, "distance_au": 1.7 + 0.004 * DAYS}


def assert_agree(one, other, names=MEASURED, rtol=1e-3):
    assert len(one) == len(other) > 0
    for name in names:
        assert one[name].unit == other[name].unit
        np.testing.assert_allclose(one[name], other[name], rtol=rtol, err_msg=name)


def test_the_names_are_listed_documented_typed_and_keyword_only():
    assert dir(dehalo) == dehalo.__all__
    assert (Path(dehalo.__file__).parent / "py.typed").is_file()
    manual = (WORKFLOW / "docs" / "python.md").read_text()
    for name in set(dehalo.__all__) - {"__version__"}:
        assert getattr(dehalo, name).__doc__ and f"`{name}" in manual
        if inspect.isfunction(function := getattr(dehalo, name)):
            options = [own for own in inspect.signature(function).parameters.values() if own.default is not own.empty]
            assert all(option.kind == option.KEYWORD_ONLY for option in options)


def test_a_path_an_hdu_and_a_quantity_give_one_moon(tmp_path):
    path = write_frame(tmp_path / "a.fits")
    from_path = dehalo.reduce_frame(path)
    with fits.open(path) as hdus:
        header, image = hdus[0].header.copy(), hdus[0].data * u.adu
        assert_agree(dehalo.reduce_frame(fits.ImageHDU(hdus[0].data, header)).moons, from_path.moons)
        assert hdus[0].header == header
    units = {"scale_mas": SMALL.scale_mas / 1000 * u.arcsec / u.pix, "up_pa_deg": np.pi / 6 * u.rad}
    assert_agree(dehalo.reduce_frame(image, **units).moons, from_path.moons)
    assert from_path.moons["east_mas"].description.startswith("Offset east")
    assert len(dehalo.reduce_frame(path, mask=np.hypot(*(np.indices((128, 128)).T - [96, 30]).T) < 9).moons) == 0


def test_every_kind_of_mask_blanks_its_pixels_and_leaves_the_input():
    image, mask = np.ones((2, 2)), np.eye(2, dtype=bool)
    for given in (np.ma.array(image, mask=mask), Masked(image * u.adu, mask=mask)):
        np.testing.assert_array_equal(np.isnan(pixels_of(given)), mask)
    assert (image == 1).all()


def test_settings_take_quantities_and_times_and_a_default_is_never_refused():
    given = {"orbits": {"radius_km": 5e4 * u.m, "predict_mjd": Time([60000.0], format="mjd", scale="tai")}}
    given |= {"epoch.gap_minutes": 2 * u.h, "instrument.diameter_m": 820 * u.cm, "detect.threshold": 5}
    config = configured("test", given, {}, usable=("orbits", "epoch", "instrument"))
    assert (config["orbits"]["radius_km"], config["epoch"]["gap_minutes"]) == (50, 120)
    assert config["instrument"]["diameter_m"] == pytest.approx(8.2)
    assert config["orbits"]["predict_mjd"] == pytest.approx([60000 - 37 / 86400], abs=1e-8)


@pytest.mark.parametrize(
    ("name", "first", "options", "message"),
    [
        ("reduce_frame", CUBE[0], {"settings": {"combine.false_alarm": 0.1}}, "combine.false_alarm has no effect"),
        ("reduce_frame", CUBE[0], {"settings": {"calibrate": {"crop": 64}}}, "calibrate.crop has no effect"),
        ("reduce_frame", CUBE[0], {"scale_mas": 9, "settings": {"instrument.scale_mas": 10}}, "given twice"),
        ("reduce_frame", CUBE[0], {"scale_mas": 9 * u.km}, "scale_mas: 'km' is the wrong kind of unit"),
        ("reduce_frame", CUBE, {}, "A cube goes to reduce_sequence"),
        ("reduce_frame", fits.PrimaryHDU(CUBE), {}, "holds 3 frames"),
        ("reduce_frame", "absent.fits", {}, "absent.fits: no such file"),
        ("reduce_frame", __file__, {}, "test_library.py: .*not a FITS"),
        ("reduce_frame", {"a": 1}, {}, "not an image"),
        ("reduce_sequence", [], {}, "no frames"),
        ("reduce_sequence", CUBE, {"scale_mas": 10}, "cannot be combined without up_pa_deg"),
        ("reduce_sequence", CUBE, ON_SKY | {"up_pa_deg": [1, 2]}, "up_pa_deg: there are 2 values for 3 frames"),
        ("reduce_sequence", CUBE, ON_SKY | {"up_pa_deg": [1, 2, np.nan]}, "missing or not finite"),
        ("reduce_sequence", CUBE, ON_SKY | {"mjd": 60000}, "one date for 3 frames"),
        ("reduce_sequence", CUBE, ON_SKY | {"settings": {"out": "x"}}, "out has no effect"),
        ("reduce_sequence", CUBE, ON_SKY | {"ephemeris": "absent.csv"}, "absent.csv: cannot be read"),
        ("add_moon", CUBE[0], {"dmag": 6, "east_mas": 1, "dy_px": 1}, "the place is unclear"),
        ("add_moon", fits.PrimaryHDU(CUBE[0]), RAW | {"dmag": 6, "dx_px": 1, "dy_px": 1}, "frame 0: it is raw"),
        ("open_results", ".", {}, "there is no frames.ecsv"),
    ],
)
def test_what_cannot_apply_is_refused(name, first, options, message):
    with pytest.raises(dehalo.DehaloError, match=message):
        getattr(dehalo, name)(first, **options)


def test_an_added_moon_comes_back_where_it_was_put():
    image, sky = moon_scene(2, ()).image, {"scale_mas": 10, "up_pa_deg": 70, "mirrored": True}
    before = image.copy()
    added = dehalo.add_moon(image * u.adu, east_mas=0.3 * u.arcsec, north_mas=-250, dmag=6 * u.mag, **sky)
    np.testing.assert_array_equal(image, before)
    (moon,) = dehalo.reduce_frame(added, **sky).moons
    assert added.unit == u.adu
    assert (moon["east_mas"], moon["north_mas"]) == pytest.approx((300, -250), abs=2)
    assert moon["dmag"] == pytest.approx(6, abs=0.15)


@pytest.mark.slow
def test_each_plane_of_a_file_gets_its_own_moon(tmp_path):
    path, cube = tmp_path / "cube.fits", np.array([moon_scene(seed, ()).image for seed in (2, 4)]).clip(0)
    fits.writeto(path, cube.astype(np.uint16), fits.Header({"EXPTIME": 60}))
    before = path.read_bytes()
    (hdu,) = dehalo.add_moon(path, dx_px=[40, 0], dy_px=[0, -40], dmag=4)
    assert path.read_bytes() == before
    for plane, seed, offset in zip(hdu.data - cube, (2, 4), ([40, 0], [0, -40]), strict=True):
        peak = np.unravel_index(plane.argmax(), plane.shape)[::-1]
        assert peak == pytest.approx(moon_scene(seed, ()).scene.photocentre + np.array(offset), abs=1)


@pytest.fixture(scope="module")
def positions():
    track, rng = Ephemeris.of("e", *VIEW.values()), np.random.default_rng(1)
    sight = track.sight(60000 + np.sort(rng.uniform(0, 20, 8)))
    orbit = Orbit(2 * np.pi / 3.1, 1200.0, sight.axes[0].T @ rotation(np.array([0.7, 0.2, 0])), np.zeros(2), 60010.0)
    east, north = (orbit.on_sky(sight) + rng.normal(0, 1, (8, 2))).T * u.mas
    errors = dict.fromkeys(("east_err_mas", "north_err_mas"), np.ones(8) * u.mas)
    dates = Time(sight.mjd, format="mjd").tt
    return QTable({"time": dates, "east_mas": east.to("arcsec"), "north_mas": north} | errors)


def test_a_date_beyond_the_ephemeris_is_refused_before_the_fit(positions, monkeypatch, tmp_path):
    from dehalo._cli.main import build_parser
    from dehalo._cli.orbit import orbit

    monkeypatch.setattr("dehalo._orbits.link.link", lambda *_, **__: pytest.fail("the fit was started"))
    with pytest.raises(dehalo.DehaloError, match=r"^the table of ephemeris: .*does not cover MJD 61000"):
        dehalo.fit_orbits(positions, Table(VIEW), predict=61000)
    monkeypatch.chdir(tmp_path)
    as_files(positions)
    call = ["orbit", "a.ecsv", "--ephemeris", "e.csv", "--out", "out", "--predict", "61000"]
    with pytest.raises(dehalo.DehaloError, match="does not cover MJD 61000"):
        orbit(build_parser().parse_args(call))
    write_frame(tmp_path / "a.fits")
    said = dehalo_run("run", "a.fits", "--out=out", "--set=ephemeris=e.csv", "--set=orbits.predict_mjd=61000", status=2)
    assert "does not cover MJD 61000" in said.stderr and not Path("out").exists()


def as_files(positions):
    plain = {name: positions[name].to("mas") for name in positions.colnames[1:]}
    Table({"mjd": positions["time"].utc.mjd} | plain).write("a.ecsv")
    Table(VIEW).write("e.csv")


@pytest.mark.slow
def test_the_library_and_the_command_fit_one_orbit(positions, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    as_files(positions)
    dehalo_run(*["orbit", "a.ecsv", "--ephemeris", "e.csv", "--out", "out", "--predict", "60025"])
    view = Table(VIEW | {"ra_deg": np.radians(VIEW["ra_deg"]) * u.rad})
    fit = dehalo.fit_orbits(positions, view, predict=Time(60025, format="mjd"))
    assert_agree(fit.orbits, table("out/orbits.ecsv"), ("period_d", "a_km", "a_err_km", "i_deg", "mass_kg"))
    assert_agree(fit.predictions, table("out/predictions.ecsv"), MEASURED[:4])
    assert_agree(fit.predict([60025]), fit.predictions, MEASURED[:4])
    assert re.search(r"moon 1: period 3\.(09|10)\d+ d", repr(fit))


@pytest.mark.slow
def test_a_sequence_has_the_same_numbers_from_the_library_and_the_command(tmp_path):
    minutes, style = np.array([0, 10, 20]), dict(matplotlib.rcParams)
    paths = [write_frame(tmp_path / "raw" / f"{minute}.fits", minute=minute) for minute in minutes.tolist()]
    dehalo_run("run", tmp_path / "raw", "--out", tmp_path / "out", "--cores", 1)
    command = dehalo.open_results(tmp_path / "out")
    cube = np.array([*map(fits.getdata, paths), np.zeros((128, 128))])
    times = Time(60500.25 + np.append(minutes, 30) / 1440, format="mjd").tai
    with pytest.warns(UserWarning, match=r"1 failed.*frame-0003.fits: the image is empty"):
        library = dehalo.reduce_sequence(
            cube, scale_mas=SMALL.scale_mas * u.mas, up_pa_deg=[30] * 4 * u.deg, mjd=times, cores=1
        )
    assert_agree(library.moons, table(tmp_path / "out" / "astrometry.ecsv"), (*MEASURED, "v_east_mas_min"))
    assert_agree(library.limits, command.limits, ("separation_mas", "dmag_50"))
    assert library.moons["mjd"][0] == pytest.approx(command.moons["mjd"][0], abs=1e-6)
    own = command.candidates[(command.candidates["id"] == command.frames["id"][0])]
    assert_agree(dehalo.reduce_frame(paths[0]).moons, own[own["kind"] == "moon"])
    assert (command.epochs["frames"][0], command.epochs["exposure_s"][0], len(command.orbits)) == (3, 180, 0)
    assert "frames: 3 ok, 1 failed; epochs: 1; moons: 1" in repr(library)
    assert len(library.plot().axes) == 2 and dict(matplotlib.rcParams) | {"backend": 0} == style | {"backend": 0}
    folder = library.folder
    del library
    gc.collect()
    assert not folder.exists()

    plan = tmp_path / "out" / ".dehalo" / "plan.json"
    planned = json.loads(plan.read_text())
    plan.write_text(json.dumps(planned | {"jobs": [(key, "another") for key, _ in planned["jobs"]]}))
    with pytest.raises(dehalo.DehaloError, match="another run has changed these results"):
        _ = command.tracks
    with pytest.warns(UserWarning, match="did not finish"):
        assert "OUT OF DATE" in repr(dehalo.open_results(tmp_path / "out"))
    shutil.rmtree(plan.parent)
    assert len(dehalo.open_results(tmp_path / "out").moons) == 1


@pytest.mark.slow
@pytest.mark.long
def test_the_example_finds_the_orbit_that_it_put_in(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["frames_to_orbit.py", str(tmp_path)])
    made = runpy.run_path(str(WORKFLOW / "examples" / "frames_to_orbit.py"))
    (orbit,) = made["fit"].orbits[made["fit"].orbits["kind"] == "moon"]
    assert orbit["period_d"] == pytest.approx(made["period"].value, abs=5 * orbit["period_err_d"])
    assert orbit["mass_kg"] == pytest.approx(made["mass"].value, rel=0.03)
    assert (orbit["i_deg"], orbit["node_deg"], orbit["dmag"]) == pytest.approx((90, 90, 6), abs=0.5)
    assert orbit["points"] == 10 and (tmp_path / "orbit.png").is_file()
