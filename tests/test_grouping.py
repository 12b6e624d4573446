"""Which pixels make a frame, and which frames belong together."""

import gzip
from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import CCDData, StdDevUncertainty
from scipy import ndimage
from support import SMALL, describe, moon_scene, settings, write_frame
from test_instruments import NIRC2

from dehalo._calibrate.quality import Quality
from dehalo._campaign.calibration import calibrate
from dehalo._inventory.names import same_target
from dehalo._simulate.scene import add_noise
from dehalo._workflow.plan import make_plan


def planned(folder, **changes):
    return make_plan(settings(inputs=[folder], **changes), folder / "out")


def calibrated(folder, **changes):
    recipes = planned(folder, **changes).recipes
    return [calibrate(recipe["inputs"], crop=None) for key, recipe in recipes.items() if key.endswith("/calibrate")]


@pytest.mark.parametrize(
    ("one", "other", "same"),
    [
        *[
            ("87 Sylvia", other, True)
            for other in ("(87) Sylvia", "SYLVIA", "87_Sylvia", "87Sylvia", "(87)", "Sylvia (87)")
        ],
        ("2003 UN284", "2003_un284", True),
        ("(88611) 2001 QT297", "2001QT297", True),
        ("HD 1160", "HD1160", True),
        ("87 Sylvia", "187 Sylvia", False),
        ("2003 UN284", "2003 UN28", False),
        ("2003 UN", "2003", False),
        ("star 1 2", "star 12", False),
    ],
)
def test_spellings(one, other, same):
    assert same_target(one, other) == same


def test_a_star_that_kept_the_name_is_set_aside_and_serves_as_psf_star(tmp_path):
    for minute, name in enumerate(("87 Sylvia", "SYLVIA", "Sylvia")):
        write_frame(tmp_path / f"{minute}.fits", target=name, minute=minute, CRVAL2=10.0 + 2 * (minute == 2))
    plan = planned(tmp_path)
    first, second, star = plan.rows
    assert first["epoch"] == second["epoch"] != star["epoch"]
    assert "points away" in star["remarks"][0]
    assert plan.recipes[f"{first['epoch']}/combine_epoch"]["inputs"]["psf_stars"] == [star["id"]]


def test_copies_count_once_but_another_camera_does_not(tmp_path):
    path = write_frame(tmp_path / "a.fits")
    (tmp_path / "a.fits.gz").write_bytes(gzip.compress(path.read_bytes()))
    image, header = fits.getdata(path, header=True)
    fits.HDUList([fits.PrimaryHDU(), fits.CompImageHDU(image, header)]).writeto(tmp_path / "a.fits.fz")
    write_frame(tmp_path / "b.fits", seed=2)
    plan = planned(tmp_path)
    assert [row["status"] for row in plan.rows] == ["pending", "skipped", "skipped", "pending"]
    assert all("a copy of" in warning for warning in plan.warnings)


def test_the_planes_of_a_spectral_cube_are_simultaneous(tmp_path):
    header = fits.getheader(
        write_frame(tmp_path / "a.fits", CTYPE3="WAVE", CUNIT3="nm", CRVAL3=2110, CRPIX3=1, CDELT3=141)
    )
    fits.writeto(tmp_path / "a.fits", np.array([moon_scene().image] * 2), header, overwrite=True)
    assert [(entry["wavelength_um"], round(entry["mjd"], 7)) for entry in describe(tmp_path / "a.fits")] == [
        (2.11, 60500.25),
        (2.251, 60500.25),
    ]


def test_short_exposures_are_aligned_and_added_without_the_poor_ones(tmp_path):
    rng, camera = np.random.default_rng(0), replace(SMALL, peak=100.0)
    light = moon_scene(2, (), camera).scene.render()
    planes = [add_noise(np.roll(light, rng.integers(-4, 5, 2), (0, 1)), camera, rng) for _ in range(30)]
    planes[7] = add_noise(ndimage.gaussian_filter(light, 9), camera, rng)
    fits.writeto(tmp_path / "a.fits", np.array(planes, "f4"), fits.Header({"EXPTIME": 0.5}))
    (added,) = calibrated(tmp_path)
    assert "29 of 30 planes aligned and added" in added.facts["steps"]
    image = np.nan_to_num(added.frame.image)
    errors = [
        np.std((np.roll(image, np.subtract(shift, 2), (0, 1)) - light)[40:88, 40:88]) for shift in np.ndindex(5, 5)
    ]
    assert min(errors) < 1.5 * np.std((add_noise(light, camera, rng) - light)[40:88, 40:88]) / np.sqrt(29)
    assert [entry["planes"] for entry in describe(tmp_path / "a.fits", cubes__planes_per_frame=10)] == [10] * 3


def test_unnamed_planes_are_told_by_their_content(tmp_path):
    image, other = (moon_scene(seed).image + 500 for seed in (1, 2))
    variance = (image - 500).clip(0) / SMALL.electrons_per_adu + SMALL.read_noise**2
    planes = (np.sqrt(variance), 1 / variance, (image > 1e4).astype("u1"), other)
    fits.HDUList([fits.PrimaryHDU(image), *map(fits.ImageHDU, planes)]).writeto(tmp_path / "a.fits")
    first, second = describe(tmp_path / "a.fits")
    assert first["extensions"] == "0: science, 1: error, 2: weight, 3: mask, 4: science"
    assert (first["companions"], second["companions"]) == ({"error": 1, "weight": 2, "mask": 3}, {})


def test_the_mask_and_the_errors_of_ccddata_are_used(tmp_path):
    mask, error = np.zeros((128, 128), bool), np.full((128, 128), 10.0)
    mask[10, 20], error[100, 15] = True, 500
    CCDData(moon_scene().image, unit="adu", mask=mask, uncertainty=StdDevUncertainty(error)).write(tmp_path / "a.fits")
    quality = calibrated(tmp_path)[0].frame.quality
    assert np.argwhere(quality == Quality.BAD).tolist() == [[10, 20], [100, 15]]


@pytest.mark.parametrize(("at", "word"), [(None, None), (6000, "DATASUM"), (450, "CHECKSUM")])
def test_a_failed_checksum_is_reported(tmp_path, at, word):
    fits.writeto(tmp_path / "a.fits", moon_scene().image, fits.Header({"OBJECT": "Rock"}), checksum=True)
    blob = bytearray((tmp_path / "a.fits").read_bytes())
    if at:
        blob[at] ^= 1
    (tmp_path / "a.fits").write_bytes(blob)
    assert [word in note for note in describe(tmp_path / "a.fits")[0]["notes"]] == [True] * bool(at)


@pytest.mark.parametrize(
    ("offset_deg", "source", "kind"), [(0.0, True, "science"), (0.0, False, "sky"), (0.02, True, "sky")]
)
def test_a_stale_label_yields_to_the_pointing_and_the_pixels(tmp_path, offset_deg, source, kind):
    image = moon_scene().image if source else np.random.default_rng(0).normal(500, 20, (128, 128))
    cards = NIRC2 | {"OBJECT": "SKY_FULL", "TARGNAME": "Neptune", "RAOFF": offset_deg, "DECOFF": 0.0}
    fits.writeto(tmp_path / "a.fits", image, fits.Header(cards))
    (entry,) = describe(tmp_path / "a.fits")
    assert (entry["kind"], entry["target"], bool(entry["notes"])) == (kind, "Neptune", kind == "science")


@pytest.mark.parametrize(("wcs_deg", "expected"), [(0.0, 0.0), (9.748, 9.738)], ids=["turned", "as archived"])
def test_a_nirc2_frame_is_never_turned_twice(tmp_path, wcs_deg, expected):
    cards = NIRC2 | {"KOAID": "N2", "CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CROTA2": -wcs_deg}
    fits.writeto(
        tmp_path / "a.fits", moon_scene().image, fits.Header(cards | {"CDELT1": -2.7644e-6, "CDELT2": 2.7644e-6})
    )
    assert describe(tmp_path / "a.fits")[0]["up_pa_deg"] == pytest.approx(expected, abs=1e-3)
