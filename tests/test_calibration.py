"""Raw pixels to calibrated ones."""

import warnings

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from support import describe, write_frame

from dehalo._calibrate import detector
from dehalo._calibrate.quality import Quality
from dehalo._calibrate.sky import estimate_sky
from dehalo._campaign.calibration import calibrate, read_exposure
from dehalo._errors import DataError
from dehalo._formats.calibrated import read_calibrated, write_calibrated
from dehalo._formats.provenance import Provenance
from dehalo._numerics.arrays import Box


@pytest.mark.parametrize("lit_row", [0, 1])
def test_zimpol_amplifiers_are_joined_and_the_lit_rows_found(lit_row):
    raw = np.repeat([1000.0, 1050.0], 578) + np.random.default_rng(0).normal(0, 2, (1024, 1156))
    raw[:, :25] += 50
    raw[400 + lit_row : 440 : 2, 517:537] += 500
    raw[400 + lit_row : 440 : 2, 619:639] += 500
    image, _ = detector.unpack_zimpol(raw)
    assert image.shape == (512, 1024)
    assert image[200:220, 492:532].mean() == pytest.approx(500, abs=0.5)
    assert np.abs([image[:100, :512].mean(), image[:100, 512:].mean()]).max() < 0.2


def test_linearity_and_saturation_go_by_the_coadd(tmp_path):
    counts = np.full((40, 40), 80000, "i4")
    counts[0, :2] = 130000, -50
    fits.writeto(tmp_path / "n.fits", counts, fits.Header({"INSTRUME": "NIRC2", "COADDS": 10}))
    image, quality = read_exposure(*describe(tmp_path / "n.fits"))
    assert (image[5, 5], image[0, 1]) == pytest.approx((80000 / (1.001 - 6.9e-6 * 8000 - 7e-11 * 8000**2), -50))
    assert np.argwhere(quality == Quality.SATURATED).tolist() == [[0, 0]]


def test_masters_are_cropped_centrally_and_bad_pixels_are_masked_not_filled():
    rng = np.random.default_rng(1)
    dark, flat = rng.normal(10, 1, (64, 64)), rng.normal(1, 0.01, (64, 64))
    dark[30, 30], flat[35, 25] = 900, 0.2
    raw = (100 * flat + dark)[16:48, 12:52]
    raw[14, 18] += 777
    image, quality = detector.apply_masters(
        raw, np.zeros(raw.shape, np.uint8), dark, flat, detector.bad_pixels(dark, flat)
    )
    assert np.argwhere(quality).tolist() == [[14, 18], [19, 13]]
    np.testing.assert_allclose(image[quality == 0], 100, rtol=1e-3)
    assert image[14, 18] > 800
    with pytest.raises(DataError, match="smaller than this frame"):
        detector.apply_masters(dark, quality, raw, None, None)


def test_an_unlit_flat_is_refused():
    with pytest.raises(DataError, match="no light"):
        detector.master_flat([np.random.default_rng(2).normal(size=(40, 40))], None)


def test_sky_from_dithers_leaves_the_halo_and_no_ghost():
    rng, box = np.random.default_rng(3), Box.of((200, 200))
    pattern = 100 + 20 * np.sin(np.arange(200) / 15) + rng.normal(0, 8, (200, 200))
    stars = [3e4 / (1 + (box.radius(x, y) / 4) ** 2) ** 1.6 for x, y in ((50, 50), (150, 150), (150, 50))]
    own, *others = (star + pattern + rng.normal(0, 3, (200, 200)) for star in stars)
    sky, _ = estimate_sky(own, others, dithered=True)
    left = own - sky - stars[0]
    left -= np.median(left)
    assert left.std() < 0.45 * pattern.std()
    assert all(abs(left[box.radius(x, y) < 25].mean()) < 4 for x, y in ((50, 50), (150, 150), (150, 50)))
    assert estimate_sky(own, [own + rng.normal(0, 3, (200, 200))], dithered=True) is None


def test_a_crop_records_its_corner_and_survives_a_round_trip(tmp_path):
    (entry,) = describe(write_frame(tmp_path / "f.fits"))
    entry["target"] = "l'été & co " * 12
    write_calibrated(
        tmp_path / "c.fits",
        calibrate({"frame": entry, "warnings": [], "distortion": []}, crop=80),
        Provenance("", {}, {}),
    )
    image, header = fits.getdata(tmp_path / "c.fits", "SCI", header=True)
    np.testing.assert_array_equal(
        image, fits.getdata(tmp_path / "f.fits")[-header["LTV2"] :, -header["LTV1"] :][:80, :80]
    )
    with warnings.catch_warnings(action="ignore"):
        cropped, whole = WCS(header), WCS(fits.getheader(tmp_path / "f.fits"))
    corner = whole.pixel_to_world(-header["LTV1"], -header["LTV2"])
    assert cropped.pixel_to_world(0, 0).separation(corner).to_value("mas") < 0.01
    assert read_calibrated(tmp_path / "c.fits").facts["target"] == entry["target"]
    assert describe(tmp_path / "c.fits")[0]["status"] == "skipped"
