"""Every form of a FITS file gives the pixels and facts of the clean one, and a broken file gives its cause."""

import bz2
import gzip
import io
import lzma
import re
import zipfile

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from support import describe, moon_scene

import dehalo
from dehalo._campaign.exposures import read_exposure
from dehalo._inventory.listing import file_id, list_files
from dehalo._inventory.orientation import sky_matrix

PIXELS = np.random.default_rng(0).integers(0, 30000, (37, 50)).astype(np.float32)
TURN = np.radians(25)
CD = 1e-2 / 3600 * np.array([[-np.cos(TURN), np.sin(TURN)], [np.sin(TURN), np.cos(TURN)]])
CD_CARDS = {f"CD{i + 1}_{j + 1}": CD[i, j] for i in (0, 1) for j in (0, 1)}
CARDS = {
    "OBJECT": "Rock",
    "EXPTIME": 60.0,
    "DATE-OBS": "2020-05-31T06:00:00",
    "CTYPE1": "RA---TAN",
    "CTYPE2": "DEC--TAN",
    **CD_CARDS,
}
MIDDLE = 59000.25 + 30 / 86400


def header(without=(), **cards):
    return fits.Header({key: value for key, value in (CARDS | cards).items() if key not in without})


def as_bytes(tmp_path, *hdus):
    fits.HDUList(list(hdus) or [fits.PrimaryHDU(PIXELS, header())]).writeto(tmp_path / "scratch", overwrite=True)
    return (tmp_path / "scratch").read_bytes()


def lzw(data):
    """The `compress` format, with its table held at 9 bits by clearing it before it grows."""
    out = bytearray(b"\x1f\x9d\x90")
    for start in range(0, len(data), 127):
        codes = [*data[start : start + 127], *[256] * (start + 127 < len(data))]
        out += sum(code << 9 * at for at, code in enumerate(codes)).to_bytes(-(-9 * len(codes) // 8), "little")
    return bytes(out)


def zipped(data):
    with zipfile.ZipFile(blob := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("a.fits", data)
    return blob.getvalue()


def scaled():
    hdu = fits.PrimaryHDU(PIXELS.copy(), header())
    hdu.scale("int32", bscale=0.25, bzero=100)
    return hdu


def with_card(tmp_path, card):
    return as_bytes(tmp_path, fits.PrimaryHDU(PIXELS, header(SPARE=1))).replace(
        b"SPARE   =                    1", card.ljust(30)
    )


def primary(data=PIXELS, without=(), **cards):
    return lambda tmp: as_bytes(tmp, fits.PrimaryHDU(data, header(without, **cards)))


TABLE = fits.BinTableHDU.from_columns([fits.Column("a", "E", array=np.arange(900.0))])
FORMS = {
    "a.fits": as_bytes,
    "b.FIT": as_bytes,
    "c.Fts": as_bytes,
    "a name, with: é {x}.fits": as_bytes,
    "d.fits.gz": lambda tmp: gzip.compress(as_bytes(tmp)),
    "d.fits.bz2": lambda tmp: bz2.compress(as_bytes(tmp)),
    "d.fits.xz": lambda tmp: lzma.compress(as_bytes(tmp)),
    "d.fits.zip": lambda tmp: zipped(as_bytes(tmp)),
    "unsigned-64.fits": primary(PIXELS.astype("u8")),
    "e.fits.Z": lambda tmp: lzw(as_bytes(tmp)),
    "f.fits.fz": lambda tmp: as_bytes(tmp, fits.PrimaryHDU(), fits.CompImageHDU(PIXELS.astype("i4"), header())),
    "empty-primary.fits": lambda tmp: as_bytes(tmp, fits.PrimaryHDU(header=header()), fits.ImageHDU(PIXELS)),
    "table-first.fits": lambda tmp: as_bytes(tmp, fits.PrimaryHDU(), TABLE, fits.ImageHDU(PIXELS, header())),
    "with-errors.fits": lambda tmp: as_bytes(tmp, fits.PrimaryHDU(PIXELS, header()), fits.ImageHDU(PIXELS, name="ERR")),
    "unsigned.fits": primary(PIXELS.astype("u2")),
    "double.fits": primary(PIXELS.astype("f8")),
    "scaled.fits": lambda tmp: as_bytes(tmp, scaled()),
    "extra-axes.fits": primary(PIXELS[None, None]),
    "no-end.fits": lambda tmp: as_bytes(tmp).replace(b"END" + b" " * 77, b" " * 80),
    "no-padding.fits": lambda tmp: as_bytes(tmp)[: 2880 + PIXELS.nbytes],
    "trailing-bytes.fits": lambda tmp: as_bytes(tmp) + b"\xff" * 4000,
    "long-history.fits": lambda tmp: as_bytes(
        tmp, fits.PrimaryHDU(PIXELS, fits.Header([*[("HISTORY", "step")] * 150, *CARDS.items()]))
    ),
    "nul-padding.fits": lambda tmp: re.sub(rb"END {77} *", lambda end: b"END".ljust(len(end[0]), b"\0"), as_bytes(tmp)),
    "stray-padding.fits": lambda tmp: FORMS["long-history.fits"](tmp).replace(
        b"END" + b" " * 877, b"END".ljust(80) + b"\x05\xd0" * 400
    ),
    "invalid-card.fits": lambda tmp: with_card(tmp, b"bad key!= 'open quote"),
    "non-ascii.fits": lambda tmp: with_card(tmp, b"OBSERVER= 'Andr\xe9'"),
    "quoted.fits": primary(EXPTIME="60.0", **{key: str(value) for key, value in CD_CARDS.items()}),
    "pc.fits": primary(
        without=CD_CARDS,
        CDELT1=2e-6,
        CDELT2=2e-6,
        **{key.replace("CD", "PC"): value / 2e-6 for key, value in CD_CARDS.items()},
    ),
    "crota.fits": primary(without=CD_CARDS, CDELT1=-1e-2 / 3600, CDELT2=1e-2 / 3600, CROTA2=-25.0),
    "date-and-time.fits": primary(**{"DATE-OBS": "2020-05-31", "TIME-OBS": "06:00:00"}),
    "date-and-mjd.fits": primary(**{"DATE-OBS": "2020-05-31", "MJD-OBS": 59000.25}),
    "mjd-alone.fits": primary(without=["DATE-OBS"], MJD=59000.25),
    "tai.fits": primary(**{"DATE-OBS": "2020-05-31T06:00:37", "TIMESYS": "TAI"}),
}


@pytest.mark.parametrize("name", FORMS)
def test_form_equals_the_clean_file(tmp_path, name):
    (tmp_path / name).write_bytes(FORMS[name](tmp_path))
    (entry,) = describe(*list_files([str(tmp_path)]))
    assert (entry["status"], entry["target"]) == ("pending", "Rock")
    assert entry["mjd"] == pytest.approx(MIDDLE, abs=1e-8)
    assert (entry["scale_mas"], entry["up_pa_deg"]) == pytest.approx((10, 25))
    np.testing.assert_allclose(entry["matrix"], CD * 3.6e6, atol=1e-6)
    np.testing.assert_array_equal(read_exposure(entry, raw=False)[0], PIXELS)


@pytest.mark.parametrize("kind", [fits.ImageHDU, fits.CompImageHDU])
def test_each_plane_of_a_cube_has_its_own_time(tmp_path, kind):
    cube = np.array([PIXELS, PIXELS + 1, PIXELS + 2], "i4")
    (tmp_path / "cube.fits").write_bytes(as_bytes(tmp_path, fits.PrimaryHDU(), kind(cube, header())))
    entries = describe(tmp_path / "cube.fits")
    assert [(entry["mjd"] - MIDDLE) * 86400 for entry in entries] == pytest.approx([0, 60, 120], abs=1e-3)
    np.testing.assert_array_equal([read_exposure(entry, raw=False)[0] for entry in entries], cube)


def test_several_extensions_are_all_reduced_or_one_is_chosen(tmp_path):
    path = tmp_path / "two.fits"
    path.write_bytes(
        as_bytes(
            tmp_path, fits.PrimaryHDU(header=header()), fits.ImageHDU(PIXELS, name="A"), fits.ImageHDU(PIXELS, name="B")
        )
    )
    assert len({entry["id"] for entry in describe(path)}) == 2
    assert [entry["extension"] for entry in describe(path, instrument__extension="b")] == [2]
    assert "instrument.extension" in describe(path, instrument__extension="7")[0]["message"]


def claiming(tmp_path, **sizes):
    cards = {"SIMPLE": True, "BITPIX": -32, "NAXIS": len(sizes)} | sizes
    return fits.Header(cards).tostring().encode()


BROKEN = {
    "not a FITS": lambda tmp: b"hello\n" * 1000,
    "does not start": lambda tmp: b"",
    "is truncated": lambda tmp: as_bytes(tmp)[:5000],
    "no pixels": lambda tmp: as_bytes(tmp)[:2880],
    "only headers": lambda tmp: as_bytes(tmp, fits.PrimaryHDU(header=header())),
    "truncated or damaged": lambda tmp: gzip.compress(as_bytes(tmp))[:2000],
    "limit of 8192": lambda tmp: claiming(tmp, NAXIS1=10**6, NAXIS2=10**6),
    "limit of 10000": lambda tmp: claiming(tmp, NAXIS1=64, NAXIS2=64, NAXIS3=10**7),
    "16 GiB": lambda tmp: gzip.compress(claiming(tmp, NAXIS1=8000, NAXIS2=8000, NAXIS3=5000)),
    "limit of 16": lambda tmp: bz2.compress(claiming(tmp, NAXIS1=8000, NAXIS2=8000, NAXIS3=5000)),
    "would decompress": lambda tmp: lzma.compress(claiming(tmp, NAXIS1=8000, NAXIS2=8000, NAXIS3=5000)),
    "a side": lambda tmp: zipped(claiming(tmp, NAXIS1=10**6, NAXIS2=10**6)),
    "or damaged": lambda tmp: bz2.compress(as_bytes(tmp))[:2000],
    "NAXIS2 card": lambda tmp: claiming(tmp, NAXIS1=64, NAXIS2=-4),
}


@pytest.mark.parametrize("cause", BROKEN)
def test_a_broken_file_fails_with_its_cause(tmp_path, cause):
    (tmp_path / "bad.fits").write_bytes(BROKEN[cause](tmp_path))
    (entry,) = describe(tmp_path / "bad.fits")
    assert entry["status"] == "failed"
    assert cause in entry["message"]


def test_other_files_are_passed_over_and_equal_names_kept_apart(tmp_path):
    for name in (
        "a/x.fits",
        "b/x.fits",
        "a/._x.fits",
        "a/notes.txt",
        "out/.dehalo/plan.json",
        "out/frames/f/core.fits",
    ):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).touch()
    (tmp_path / "a" / "loop").symlink_to(tmp_path)
    files = list_files([str(tmp_path), str(tmp_path / "a" / "x.fits")])
    assert files == [str(tmp_path / "a/x.fits"), str(tmp_path / "b/x.fits")]
    assert file_id(files[0]) != file_id(files[1])


def test_what_the_header_lacks_is_unknown(tmp_path):
    fits.writeto(tmp_path / "bare.fits", PIXELS, fits.Header({"DATE-OBS": "2020-05-31", "CDELT1": 1.0, "CDELT2": 1.0}))
    (entry,) = describe(tmp_path / "bare.fits")
    assert [entry[key] for key in ("mjd", "scale_mas", "up_pa_deg", "matrix", "target")] == [None] * 4 + ["bare"]


@pytest.mark.parametrize(("up_pa_deg", "mirrored"), [(0, False), (37, False), (200, True), (-75, True)])
def test_east_and_north_agree_with_astropy(tmp_path, scene, up_pa_deg, mirrored):
    matrix = np.array(sky_matrix(10, up_pa_deg, mirrored=mirrored)) / 3.6e6
    cards = header(
        CRVAL1=80.0,
        CRVAL2=55.0,
        CRPIX1=60.0,
        CRPIX2=70.0,
        **{f"CD{i + 1}_{j + 1}": matrix[i, j] for i in (0, 1) for j in (0, 1)},
    )
    del cards["DATE-OBS"]
    fits.writeto(tmp_path / "f.fits", moon_scene().image, cards)
    (entry,) = describe(tmp_path / "f.fits")
    np.testing.assert_allclose(entry["matrix"], matrix * 3.6e6, atol=1e-5)  # north turns across the frame
    result = dehalo.reduce_frame(
        scene.image, scale_mas=entry["scale_mas"], up_pa_deg=entry["up_pa_deg"], mirrored=mirrored
    )
    moon, wcs = result.moons[0], WCS(cards)
    east, north = wcs.pixel_to_world(*result.photocentre).spherical_offsets_to(wcs.pixel_to_world(moon["x"], moon["y"]))
    assert (moon["east_mas"], moon["north_mas"]) == pytest.approx(
        (east.to_value("mas"), north.to_value("mas")), abs=0.01
    )
