"""The body of an epoch, and what follows from it: origins, densities and the export for ADAM."""

import configparser
from dataclasses import replace

import numpy as np
import pytest
from astropy import units
from astropy.coordinates import BarycentricMeanEcliptic, SkyCoord
from astropy.io import fits
from astropy.wcs import WCS
from scipy import ndimage, signal
from support import settings, table, write_frame
from test_grouping import planned

from dehalo._body.cutout import Cutout
from dehalo._body.measure import measure_bodies
from dehalo._body.outline import ANGLES, ellipse_of, traced, with_night_side
from dehalo._body.views import NORTH_UP, Shot
from dehalo._campaign import origin
from dehalo._campaign.modelling import exposures_of
from dehalo._campaign.size import size_of, with_density
from dehalo._campaign.targets import fit_astrometry
from dehalo._core_fit.result import Nature
from dehalo._errors import ConfigError
from dehalo._formats.adam import write_adam
from dehalo._formats.body import Setting, write_body
from dehalo._formats.provenance import Provenance
from dehalo._inventory.orientation import sky_matrix
from dehalo._numerics.arrays import Box, centroid
from dehalo._numerics.ephemeris import Ephemeris
from dehalo._orbits.kepler import Orbit
from dehalo._plots.bodies import draw_bodies, read_panels
from dehalo._simulate import campaigns
from dehalo._simulate.optics import INFRARED

SCALE, SIDE, FINE, MJD = 10.0, 55, 5, 60500.0
MAJOR, MINOR, PHASE, SUN_PA = 260.0, 180.0, 25.0, 70.0
SETTING = Setting("Rock", scaled=True, on_sky=True, distance_au=2.0, phase_deg=PHASE, sun_pa_deg=SUN_PA)


def towards(pa_deg):
    return np.array([np.sin(np.radians(pa_deg)), np.cos(np.radians(pa_deg))])


def shot(index, matrix=SCALE * NORTH_UP, pa_deg=30.0, **changes):
    """A ray-traced ellipsoid under Lommel and Seeliger's law, and its centre in mas from its photocentre."""
    rng, steps = np.random.default_rng(index), (np.arange(SIDE * FINE) + 0.5) / FINE - SIDE / 2
    matrix = np.array(matrix)
    sky = np.stack(np.meshgrid(steps, steps), -1) @ matrix.T
    axes, radii = np.array([towards(pa_deg), towards(pa_deg + 90)]), np.array([MAJOR, MINOR]) / 2
    flat = sky @ axes.T / radii
    height = np.sqrt(np.maximum(1 - np.square(flat).sum(-1), 0))
    normal = np.dstack([flat / radii @ axes, height / np.sqrt(radii.prod())])
    lit = np.maximum(normal @ np.r_[np.sin(np.radians(PHASE)) * towards(SUN_PA), np.cos(np.radians(PHASE))], 0)
    body = ((height > 0) * lit / (lit + normal[..., 2] + 1e-12)).reshape(SIDE, FINE, SIDE, FINE).mean((1, 3))
    body, width = body / body.sum(), rng.uniform(3, 4)
    psf = np.exp(-4 * np.log(2) * (Box.centred(body.shape).radius() / width) ** 2)
    data, sigma = signal.fftconvolve(body, psf / psf.sum(), "same"), 0.01 * body.max()
    photocentre = centroid(body, Box.of(body.shape))
    cutout = Cutout(rng.normal(data, sigma), np.full(body.shape, sigma**-2), psf / psf.sum(), body, photocentre)
    made = Shot(f"f{index}", cutout, matrix, MJD + index / 1440, "H", 1.6, Nature.AIRLESS, width, 21.0, ())
    return replace(made, **changes), matrix @ np.subtract(SIDE // 2, photocentre)


def written(folder, shots, setting=SETTING):
    bodies = measure_bodies(shots, setting.phase_deg, setting.sun_pa_deg)
    return write_body(folder, bodies, setting, Provenance("", {}, {}))


@pytest.fixture(scope="module")
def epoch(tmp_path_factory):
    """Frames that are turned and mirrored, each in its own way."""
    matrices = [sky_matrix(SCALE, 40.0), sky_matrix(SCALE, 200.0), sky_matrix(SCALE, 110.0, mirrored=True)]
    shots, centres = zip(*(shot(*item) for item in enumerate(matrices)), strict=True)
    root = tmp_path_factory.mktemp("results")
    return root, written(root / "epochs" / "e", list(shots)), np.mean(centres, 0)


def test_an_ellipse_has_its_own_measures():
    found = ellipse_of(3 - 2j + np.exp(0.4j) * (8 * np.cos(ANGLES) + 2j * np.sin(ANGLES)))
    assert (found.centre, found.major, found.minor, found.angle) == pytest.approx((3 - 2j, 16, 4, 0.4), rel=1e-3)


def test_the_night_side_of_a_sphere_is_restored():
    x, sunward = np.cos(ANGLES), np.exp(2j)
    lit = (np.where(x < 0, x * np.cos(0.7), x) + 1j * np.sin(ANGLES)) * sunward
    np.testing.assert_allclose(np.abs(with_night_side(lit, 0.7 * sunward)), 1, rtol=1e-6)


def test_size_axes_and_angle_come_back_whichever_way_the_frames_lie(epoch):
    (row,) = table(epoch[0] / "epochs" / "e" / "body.ecsv")
    for name, true in (("diameter", np.sqrt(MAJOR * MINOR)), ("major", MAJOR), ("minor", MINOR)):
        assert abs(row[f"{name}_mas"] - true) < 2 * row[f"{name}_err_mas"] < 0.06 * true
    assert row["major_pa_deg"] == pytest.approx(30, abs=2)
    assert row["diameter_km"] / row["diameter_mas"] == pytest.approx(2 * 0.72527, rel=1e-4)


@pytest.mark.parametrize("nature", [Nature.AIRLESS, Nature.FEATURED])
def test_the_centre_of_figure_removes_most_of_the_phase_bias(nature, tmp_path):
    made, true = shot(0, sky_matrix(SCALE, 140.0), nature=nature)
    row = written(tmp_path, [made])["rows"][0]
    assert true @ towards(SUN_PA) < -10
    assert np.hypot(*np.array([row["figure_east_mas"], row["figure_north_mas"]]) - true) < np.hypot(*true) / 4


def test_the_image_and_the_outline_agree_through_the_wcs(epoch):
    root, result, centre = epoch
    image, header = fits.getdata(root / "epochs" / "e" / "body.fits", "OBJECT", header=True)
    outline, wcs = table(root / "epochs" / "e" / "body_outline.ecsv"), WCS(header)
    x, y = wcs.world_to_pixel_values(outline["east_mas"] / 3.6e6, outline["north_mas"] / 3.6e6)
    assert centroid(image, Box.of(image.shape)) == pytest.approx(np.array(wcs.world_to_pixel_values(0, 0)), abs=0.05)
    shift = ellipse_of(np.array(x + 1j * y)).centre - complex(*centroid(image, Box.of(image.shape)))
    assert (-shift.real * SCALE, shift.imag * SCALE) == pytest.approx(centre, abs=3)
    assert header["MJD-AVG"] == pytest.approx(MJD + 1 / 1440, abs=1e-8)
    assert result["rows"][0]["flags"] == "off_centre"


def test_a_turning_body_is_split_and_the_whole_is_kept(tmp_path):
    rows = written(tmp_path, [shot(index, pa_deg=30.0 + 60 * (index > 2))[0] for index in range(5)])["rows"]
    assert [(row["span"], row["frames"]) for row in rows] == [("epoch", 5), ("part", 3), ("part", 2)]
    assert [row["major_pa_deg"] for row in rows[1:]] == pytest.approx([30, 90], abs=3)
    assert "turning" in rows[0]["flags"] and fits.getdata(tmp_path / "body.fits", "OBJECT_2").any()


def test_a_steady_turn_does_not_smear_the_whole(tmp_path):
    whole = written(tmp_path, [shot(index, pa_deg=10.0 + 20 * index)[0] for index in range(3)])["rows"][0]
    assert (whole["major_mas"], whole["minor_mas"]) == pytest.approx((MAJOR, MINOR), rel=0.025)
    assert whole["major_pa_deg"] == pytest.approx(30, abs=2)


def test_bands_are_measured_apart_and_spoilt_frames_are_left_out(tmp_path):
    shots = [shot(0)[0], shot(1, mjd=MJD, wavelength_um=2.2)[0], shot(2, flags=("saturated",))[0]]
    whole, one, other = written(tmp_path, shots)["rows"]
    assert (whole["frames"], one["wavelength_um"], other["wavelength_um"]) == (2, 1.6, 2.2)
    assert abs(one["diameter_mas"] - other["diameter_mas"]) < one["diameter_err_mas"]


def softened(made, sigma):
    """The frame as a fit leaves it that has put `sigma` px of the PSF's blur, and some of its halo, into the body."""
    cutout, sharper = made.cutout, np.sqrt(made.width**2 - 8 * np.log(2) * sigma**2)
    psf = np.exp(-4 * np.log(2) * (Box.centred(cutout.psf.shape).radius() / sharper) ** 2)
    body = sum(ndimage.gaussian_filter(cutout.body, width) for width in (sigma, 3 * sigma)) / 2
    data = cutout.data + signal.fftconvolve(body, psf / psf.sum(), "same")
    data -= signal.fftconvolve(cutout.body, cutout.psf, "same")
    return replace(made, cutout=replace(cutout, data=data, psf=psf / psf.sum(), body=body, weight=100 * cutout.weight))


@pytest.mark.parametrize("sun", [(), (PHASE, SUN_PA)])
def test_an_epoch_is_no_worse_than_frames_that_disagree_and_its_error_covers_them(sun):
    shots = [softened(shot(index)[0], 1.2) if index % 2 else shot(index)[0] for index in range(5)]
    own, true = [ellipse_of(traced(one.cutout.body)).diameter for one in shots], np.sqrt(MAJOR * MINOR) / SCALE
    whole = measure_bodies(shots, *sun).whole
    miss = abs(ellipse_of(whole.outline).diameter - true)
    assert miss < min(np.abs(own - true).mean(), whole.errors.diameter)
    assert whole.errors.diameter > np.std(own, ddof=1)


def test_a_frame_whose_size_stands_apart_is_left_out():
    sound = [shot(index)[0] for index in range(4)]
    odd = shot(4)[0]
    whole = measure_bodies([*sound, replace(odd, matrix=1.15 * odd.matrix)]).whole
    assert [view.shot.name for view in whole.views] == [one.name for one in sound]
    alone = ellipse_of(measure_bodies(sound).whole.outline).diameter
    assert ellipse_of(whole.outline).diameter == pytest.approx(alone, abs=0.05)


def test_simulated_moons_orbit_the_centre_and_their_truth_is_from_the_photocentre():
    camera = replace(INFRARED, size=64)
    shots = [
        campaigns.Shot(MJD, up_pa_deg, [(0.0, 0.0, 5.0)], campaigns.Aspect(100.0, PHASE, SUN_PA))
        for up_pa_deg in (0.0, 130.0)
    ]
    for scene, _, (moon,) in campaigns.sequence(camera, 1, shots):
        offset = np.array([moon["east_mas"], moon["north_mas"]])
        assert offset / np.hypot(*offset) @ towards(SUN_PA) < -0.9 and 10 < np.hypot(*offset) < 30
        assert (moon["x"], moon["y"]) == pytest.approx(centroid(scene.body > 0, Box.of(scene.body.shape)), abs=0.8)


def test_a_point_gets_a_limit_and_no_size(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    result = written(tmp_path / "epochs" / "e", [shot(0, nature=Nature.POINT, size=2.5)[0]])
    (row,) = table(tmp_path / "epochs" / "e" / "body.ecsv")
    assert row["diameter_limit_mas"] == pytest.approx(25) and np.ma.is_masked(row["diameter_mas"])
    assert size_of(result["rows"]) == {}
    draw_bodies(tmp_path / "bodies", read_panels({"e": result}))
    assert "not resolved" in (tmp_path / "bodies.svg").read_text()


def test_a_frame_with_no_scale_is_measured_in_pixels_alone(tmp_path):
    made = replace(shot(0)[0], matrix=NORTH_UP, mjd=None)
    row = written(tmp_path, [made], Setting("Rock", scaled=False, on_sky=False))["rows"][0]
    assert row["diameter_px"] == pytest.approx(np.sqrt(MAJOR * MINOR) / SCALE, rel=0.04)
    assert not any(name.endswith(("_mas", "_km", "pa_err_deg")) for name in row)


def test_orbits_are_fitted_from_the_figure_and_the_old_columns_keep_their_meaning():
    days = np.arange(-2.0, 20)
    ephemeris = Ephemeris.of("", MJD + days, 210 + 0.2 * days, -8 - 0.1 * days, 1.9 + 0 * days)
    dates, axes = MJD + np.array([0, 1.1, 2.05, 3.9, 5.1, 8, 11.05, 15.9]), np.linalg.qr(np.vander([1.0, 2, -1]))[0]
    true = Orbit(1.7, 1100.0, axes * np.linalg.det(axes), np.zeros(2), MJD).on_sky(ephemeris.sight(dates))
    body = {"figure_east_mas": 12.0, "figure_north_mas": -5.0, "figure_east_err_mas": 0.8, "flags": "off_centre"}
    body["figure_north_err_mas"] = 0.8
    moons = [
        {"mjd": mjd, "east_mas": east + 12, "north_mas": north - 5, "east_err_mas": 0.6, "north_err_mas": 0.6}
        for mjd, (east, north) in zip(dates.tolist(), true.tolist(), strict=True)
    ]
    rows = origin.with_figure({"e": {"moons": moons}}, {"e": {"rows": [body]}})["e"]["moons"]
    assert (rows[0]["flags"], rows[0]["east_of_figure_err_mas"]) == ("off_centre", pytest.approx(1))
    fit = fit_astrometry(rows, ephemeris, settings()["orbits"] | {"min_period_d": 3.0, "max_period_d": 4.5})
    assert fit["orbits"][0]["measured_from"] == "figure" and fit["orbits"][0]["rms_mas"] < 0.3
    assert [row["east_mas"] for row in fit["residuals"]] == [moon["east_mas"] for moon in moons]
    faint = origin.with_figure({"e": {"moons": [moons[0] | {"east_err_mas": 15.0}]}}, {"e": {"rows": [body]}})
    assert "flags" not in faint["e"]["moons"][0]
    for doubtful in ({"figure_east_err_mas": 15.0}, {"flags": "saturated"}):
        judged = origin.with_figure({"e": {"moons": moons}}, {"e": {"rows": [body | doubtful]}})
        assert judged["e"]["moons"][0]["measured_from"] == "photocentre"


def test_the_density_of_random_ellipsoids_is_right_within_its_error_two_times_in_three():
    rng, right = np.random.default_rng(0), []
    for _ in range(400):
        axes, tilt = np.cumprod([200, rng.uniform(0.7, 1), rng.uniform(0.7, 1)]), np.arccos(rng.uniform())
        bodies = []
        for spin in rng.uniform(0, 7, 8):
            across = [-np.sin(spin), np.cos(spin), 0]
            up = [-np.cos(tilt) * np.cos(spin), -np.cos(tilt) * np.sin(spin), np.sin(tilt)]
            major, minor = np.linalg.svd(np.array([across, up]) * axes)[1]
            row = {"major_km": major, "minor_km": minor, "diameter_km": np.sqrt(major * minor), "flags": ""}
            bodies.append(row | {"diameter_err_km": 2.0})
        found = with_density({"mass_kg": 2e12 * np.pi / 6 * axes.prod(), "mass_err_kg": 0.0}, size_of(bodies))
        right.append(abs(found["density_g_cm3"] - 2) < found["density_err_g_cm3"])
    assert 0.6 < np.mean(right) < 0.8


def test_a_users_diameter_takes_precedence_and_needs_its_error(epoch, tmp_path):
    size = size_of(epoch[1]["rows"], [100.0, 2.0])
    assert (size["size_from"], size["volume_err_km3"] / size["volume_km3"]) == ("user", pytest.approx(0.06))
    write_frame(tmp_path / "a.fits")
    plan = planned(tmp_path, body={"diameter_km": {"Rock": 100}, "diameter_err_km": 2})
    assert plan.recipes["Rock/fit_orbits"]["settings"]["diameter_km"] == [100, 2]
    with pytest.raises(ConfigError, match="go together"):
        planned(tmp_path, body={"diameter_km": 100})
    write_frame(tmp_path / "b.fits", target="Other", seed=2, CRVAL1=100.0)
    with pytest.raises(ConfigError, match="several targets"):
        planned(tmp_path, body={"diameter_km": 100, "diameter_err_km": 2})


def test_adam_gets_the_sun_and_the_earth_in_the_ecliptic_frame(epoch, monkeypatch):
    root, result, _ = epoch
    monkeypatch.chdir(root)
    place, both = SkyCoord(210 * units.deg, -8 * units.deg), np.ones(2)
    view = ("", MJD + np.array([-1, 1]), 210 * both, -8 * both, 2 * both)
    lit = Ephemeris.of(*view, phase_deg=PHASE * both, sun_pa_deg=SUN_PA * both)
    write_adam(root / "adam", *exposures_of({"e": result}, lit))
    ini, (date, *vectors) = configparser.ConfigParser(), np.loadtxt(root / "adam" / "ephm.dat")
    ini.read(root / "adam" / "adam.ini")
    assert (float(ini["AO1"]["Date"]), ini["AO1"]["PixScale"]) == (date, "0.01000000,0.01000000")
    image, psf = (fits.getdata(root / "adam" / ini["AO1"][key]) for key in ("AOFile", "PSFFile"))
    assert image.shape == psf.shape and len(image) % 2 == 0
    sun = place.directional_offset_by(SUN_PA * units.deg, (180 - PHASE) * units.deg)
    expected = [one.transform_to(BarycentricMeanEcliptic()).cartesian.xyz.value for one in (sun, place)]
    np.testing.assert_allclose(vectors, np.r_[expected[0], -2 * expected[1]], atol=1e-5)
    write_adam(root / "adam", *exposures_of({"e": result}, Ephemeris.of(*view)))
    assert "does not give the Sun" in (root / "adam" / "adam.ini").read_text()
    assert not list((root / "adam").glob("*.fits"))
