"""Real frames, headers and astrometry. They are skipped unless DEHALO_REAL_DATA names their folder."""

import numpy as np
import pytest
from astropy.io import fits
from astropy.stats import mad_std
from scipy import ndimage
from support import dehalo_run, describe, settings, table
from test_primary import assert_one_answer

import dehalo
from dehalo._campaign.calibration import calibrate
from dehalo._core_fit.start import fit_core
from dehalo._numerics.arrays import Box
from dehalo._readers.ephemeris import read_ephemeris
from dehalo._workflow.plan import make_plan

NEPTUNE_MOONS = [(84.7, 111.2), (855.5, 189.2), (327.0, 160.2), (288.1, 260.2)]
CLOUDY_MOONS = [(652.3, 19.4), (376.6, 360.0), (198.4, 218.0)]
BARE_HEADER = ["no pixel scale", "no orientation", "no time of day"]
STARS = [(124, 364), (370, 123), (368, 364)]


@pytest.mark.slow
def test_titan_neptune_and_hertha(real_data, tmp_path):
    dehalo_run(
        "run", real_data / "titan" / "titan.fits", real_data / "neptune", real_data / "hertha", "--out", tmp_path
    )
    hertha, later, neptune, cloudy, titan = frames = table(tmp_path / "frames.ecsv")
    assert (later["status"], later["moons"], cloudy["diameter_px"]) == ("ok", 0, pytest.approx(235, rel=0.1))
    found = table(tmp_path / "frames" / cloudy["id"] / "candidates.ecsv")
    found = found[found["kind"] == "moon"]
    assert len(found) <= 4
    assert all(np.hypot(found["x"] - x, found["y"] - y).min() < 2 for x, y in CLOUDY_MOONS)
    for frame in frames:
        with fits.open(tmp_path / "frames" / frame["id"] / "deconvolved.fits") as hdus:
            whitened, body = hdus["RESID"].data * np.sqrt(hdus["WEIGHT"].data), hdus["OBJECT"].data.copy()
            assert (
                0.8
                < mad_std(whitened[(ndimage.distance_transform_edt(body == 0) > 10) & (hdus["WEIGHT"].data > 0)])
                < 1.25
            )
    assert body[Box.of(body.shape).radius(titan["x"], titan["y"]) > 53].sum() < 0.01 * body.sum()
    assert 3.5 < titan["psf_fwhm_px"] < 6.5
    assert (titan["moons"], hertha["moons"], hertha["flags"]) == (0, 0, "barely_resolved")
    found = table(tmp_path / "frames" / neptune["id"] / "candidates.ecsv")
    found = found[found["kind"] == "moon"]
    assert len(found) <= 5
    assert all(np.hypot(found["x"] - x, found["y"] - y).min() < 2 for x, y in NEPTUNE_MOONS)
    tracks = table(tmp_path / "epochs" / neptune["epoch"] / "moons.ecsv")
    tracks = tracks[tracks["kind"] == "moon"]
    for name in ("dmag", "dmag_err", "snr", "east_mas", "north_err_mas"):  # an epoch of one frame gives its numbers
        np.testing.assert_allclose(sorted(tracks[name]), sorted(found[name]), rtol=1e-4)
    assert (neptune["up_pa_deg"], neptune["scale_mas"]) == pytest.approx((-39.26, 9.971), abs=0.005)


@pytest.mark.filterwarnings("ignore:Invalid 'BLANK' keyword")
@pytest.mark.parametrize("name", ["hertha/hertha-2012", "titan/star-4"])
def test_a_real_frame_gives_one_answer_however_it_is_cut(real_data, name):
    assert_one_answer(np.squeeze(fits.getdata(real_data / f"{name}.fits")), 3, point="star" in name)


def test_a_patch_of_defects_beside_europa_is_no_moon(real_data):
    assert len(dehalo.reduce_frame(fits.getdata(real_data / "europa" / "europa.fits")[1]).moons) == 0


@pytest.mark.parametrize(("radius", "angle", "dmag"), [(9.6, 2.0, 4.7), (11.2, 5.0, 3.6)])
def test_a_moon_beside_hertha_is_not_hidden_by_the_noise_that_it_makes(real_data, radius, angle, dmag):
    image = fits.getdata(real_data / "hertha" / "hertha-2008.fits")
    alone = dehalo.reduce_frame(image)
    x, y = np.add(alone.photocentre, (radius * np.cos(angle), radius * np.sin(angle)))
    psf = ndimage.shift(alone.psf, np.subtract((y, x), np.array(image.shape) // 2))
    (moon,) = dehalo.reduce_frame(image + alone.object.sum() * 10 ** (-0.4 * dmag) * psf).moons
    assert (moon["x"], moon["y"], moon["dmag"]) == pytest.approx((x, y, dmag), abs=0.6)


def test_the_joined_speckles_of_a_poorly_corrected_star_are_no_body(real_data, tmp_path):
    plan = make_plan(settings(inputs=[real_data / "nirc2-raw"]), tmp_path)
    recipes = [recipe["inputs"] for key, recipe in plan.recipes.items() if key.endswith("/calibrate")]
    cores = [fit_core(calibrate(recipe, crop=None).frame, diffraction_px=3.2) for recipe in recipes]
    assert sum(core.nature == "point" for core in cores) >= 2
    assert all(core.limb is None or core.limb.radii.max() < 4 for core in cores)
    assert all(core.doubt > 0.1 for core in cores)  # the one that passes for a small body says that it may be a point


def test_raw_nirc2_dithers_leave_the_star_in_place_and_a_flat_sky(real_data, tmp_path):
    plan, box = make_plan(settings(inputs=[real_data / "nirc2-raw"]), tmp_path), Box.of((512, 512))
    recipes = [recipe["inputs"] for key, recipe in plan.recipes.items() if key.endswith("/calibrate")]
    for recipe, star in zip(recipes, STARS, strict=True):
        calibrated = calibrate(recipe, crop=None)
        frame = calibrated.frame
        assert "sky from dithers" in calibrated.facts["steps"]
        assert (frame.x, frame.y) == pytest.approx(star, abs=1.5)
        sky = frame.good & (box.radius(*star) > 170)
        level, noise = np.median(frame.image[sky]), mad_std(frame.image[sky])
        patches = [box.radius(*other) < 25 for other in STARS if other != star] + [
            box.radius(x, 60) < 40
            for x in (60, 130)  # clear of every frame's own halo
        ]
        assert all(abs(np.median(frame.image[patch]) - level) < 0.3 * noise for patch in patches)


@pytest.mark.parametrize(
    ("folder", "true"),
    [
        ("europa", ["not verified on sky"]),
        ("hertha", ["astropy cannot use its WCS"]),  # CTYPE2 is 'DEC---TAN', a dash too long
        ("neptune", []),
        ("nirc2-raw", ["no dark matches", "no flat matches"]),
        ("speckles", BARE_HEADER),
        ("titan", BARE_HEADER),
    ],
)
def test_a_real_folder_draws_only_true_warnings(real_data, tmp_path, folder, true):
    plan = make_plan(settings(inputs=[real_data / folder], out=tmp_path), tmp_path)
    said = plan.warnings + [text for row in plan.rows for text in row["remarks"]]
    said += [text for recipe in plan.recipes.values() for text in recipe["inputs"].get("warnings", ())]
    assert {next(filter(text.startswith, true), text) for text in said} == set(true)


def test_the_zimpol_header(real_data):
    (entry,) = describe(next(real_data.glob("sphere-headers/*ZPL*")))
    assert (entry["status"], entry["instrument"], entry["target"], entry["filter"]) == (
        "failed",
        "zimpol",
        "7 Iris",
        "N_R",
    )
    assert entry["mjd"] == pytest.approx(58539.16372382 + 160.6484 / 2 / 86400, abs=1e-7)


def test_the_raw_irdis_header_gives_two_channels(real_data, tmp_path):
    header = fits.getheader(next(real_data.glob("sphere-headers/*IRD*")))
    fits.writeto(tmp_path / "a.fits", np.zeros((8, 32, 2048), "f4"), header, checksum=True, output_verify="silentfix")
    entries = describe(tmp_path / "a.fits", cubes__planes_per_frame=8)
    assert [(entry["channel"], entry["raw"], entry["shape"]) for entry in entries] == [
        (0, True, [32, 1024]),
        (1, True, [32, 1024]),
    ]
    assert entries[0]["mjd"] == entries[1]["mjd"] == pytest.approx(58574.15229118 + 71.7 / 2 / 86400, abs=1e-6)
    assert np.linalg.norm(entries[0]["matrix"], axis=0) == pytest.approx([12.25, 12.25 * 1.0062])


def test_a_saved_horizons_table(real_data):
    sight = read_ephemeris(str(real_data / "horizons" / "ceres.txt")).sight(np.array([59740.0]))
    x, y, z = sight.axes[0, 2]
    assert (*np.degrees([np.arctan2(y, x), np.arcsin(z)]), sight.distance_au[0]) == pytest.approx(
        (101.73343, 26.78554, 3.517316)
    )


@pytest.mark.slow
def test_romulus(real_data, tmp_path):
    dehalo_run(
        "orbit",
        real_data / "sylvia" / "romulus.csv",
        "--ephemeris",
        real_data / "sylvia" / "ephemeris.csv",
        "--out",
        tmp_path,
    )
    (orbit,) = table(tmp_path / "orbits.ecsv")
    assert orbit["period_d"] == pytest.approx(3.64126, abs=2e-4)
    assert orbit["a_km"] == pytest.approx(1340.6, rel=0.02)
    assert abs(orbit["i_deg"] * np.exp(1j * np.radians(orbit["node_deg"])) - 7.4 * np.exp(1j * np.radians(97.1))) < 2
    assert orbit["rms_mas"] <= 9.85 and orbit["points"] >= 128
