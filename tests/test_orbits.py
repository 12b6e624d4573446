"""Orbits from offsets, and the search along them."""

import numpy as np
import pytest
from scipy import ndimage
from support import dehalo_run, settings, table

from dehalo._campaign.targets import fit_astrometry
from dehalo._combine.stack import SkyGrid
from dehalo._errors import ConfigError
from dehalo._formats.orbitize import numbered
from dehalo._formats.tables import write_csv
from dehalo._numerics.arrays import Box
from dehalo._numerics.ephemeris import AU_KM, LIGHT_DAYS_PER_AU, MAS_PER_RADIAN, Ephemeris
from dehalo._orbits import fit, search
from dehalo._orbits.confirm import confirm
from dehalo._orbits.kepler import Orbit, plane_of, rotation
from dehalo._orbits.link import link
from dehalo._orbits.points import Points
from dehalo._orbits.rows import orbit_row
from dehalo._readers.astrometry import read_astrometry

DAYS = np.arange(-2.0, 62)
VIEW = (60000 + DAYS, 150 - 0.25 * DAYS, 12 + 0.1 * DAYS, 1.7 + 0.004 * DAYS)
MOVING, FIXED = (
    Ephemeris.of("e", *VIEW),
    Ephemeris.of("e", VIEW[0], *(np.full(DAYS.size, value) for value in (150, 12, 1.7))),
)
PLANE = MOVING.sight(np.array([60010.0])).axes[0].T @ rotation(np.array([0.7, 0.2, 0]))
OUTER = Orbit(2 * np.pi / 3.1, 1200.0, PLANE, np.array([0.06, -0.05]), 60010.0)
INNER = Orbit(
    OUTER.rate * (1200 / 700) ** 1.5, 700.0, PLANE @ rotation(np.array([0.02, 0, 2])), np.array([0.01, 0]), 60010.0
)
OPTIONS = {"periods": (0.5, 30.0), "least": 5}


def observe(orbits, seed=0, *, count=12, ephemeris=MOVING, jitter=0.12, error=2.0, nights=25):
    rng = np.random.default_rng(seed)
    dates = 60000 + np.sort(rng.choice(nights, count, replace=False)) + rng.uniform(-jitter, jitter, count)
    sight = ephemeris.sight(np.tile(dates, len(orbits)))
    offset = np.vstack([orbit.on_sky(ephemeris.sight(dates)) for orbit in orbits]) + rng.normal(
        0, error, (len(sight.mjd), 2)
    )
    unknown = np.full(offset.shape, np.nan)
    return Points(sight, offset, np.full(offset.shape, error), unknown[:, 0], unknown, unknown)


def test_signs_light_time_and_elements_against_a_hand_calculation():
    # Seen towards RA 0, Dec 0, east is +y and north is +z. The orbit is polar, and rises through its node at RA 90.
    sight = Ephemeris.of("e", np.array([0.0, 9]), np.zeros(2), np.zeros(2), np.full(2, 2.0)).sight(
        np.array([1.0, 2]) + 2 * LIGHT_DAYS_PER_AU
    )
    orbit = Orbit(2 * np.pi / 4, 1000.0, plane_of(np.array([1.0, 0, 0])), np.zeros(2), 1.0)
    np.testing.assert_allclose(orbit.on_sky(sight), np.eye(2) * 1000 / (2 * AU_KM) * MAS_PER_RADIAN, atol=1e-6)
    elements = orbit.elements()
    assert [elements[key] for key in ("period_d", "i_deg", "node_deg")] == pytest.approx([4, 90, 90])
    assert elements["mass_kg"] == pytest.approx(4 * np.pi**2 * 1e18 / (6.6743e-11 * (4 * 86400) ** 2))


@pytest.mark.parametrize("e", [0.0, 0.3, 0.9])
def test_equal_areas_in_equal_times(e):
    orbit, times = Orbit(1.0, 1.0, np.eye(3), np.array([0, e]), 0.0), np.linspace(0, 7, 50)
    here, ahead = orbit.position_km(times), orbit.position_km(times + 1e-6)
    np.testing.assert_allclose(np.cross(here, ahead)[:, 2] / 1e-6, np.sqrt(1 - e**2), rtol=1e-4)


@pytest.mark.parametrize("eccentricity", [(0.06, -0.05), (0.1, 0.35), (-0.6, 0.65)])
def test_an_orbit_is_found_with_no_guess_despite_a_wrong_point(eccentricity):
    truth = Orbit(OUTER.rate, 1200.0, PLANE, np.array(eccentricity), 60010.0)
    points = observe([truth])
    points.offset[3] += 300, -200
    (found,) = link(points, **OPTIONS)
    assert np.flatnonzero(~found.best.used).tolist() == [3]
    row = orbit_row(found.best)
    for name, error in {
        "period_d": "period_err_d",
        "a_km": "a_err_km",
        "e": "e_err",
        "i_deg": "i_err_deg",
        "mass_kg": "mass_err_kg",
    }.items():
        assert abs(row[name] - truth.elements()[name]) < 4 * row[error]


def test_two_moons_are_sorted_out():
    moons = link(observe([OUTER, INNER], 1), **OPTIONS)
    assert sorted(found.best.orbit.a_km for found in moons) == pytest.approx([700, 1200], rel=0.01)


def test_a_view_that_never_changes_lists_the_mirror_and_nightly_dates_list_aliases():
    assert [kind for kind, _ in link(observe([OUTER], ephemeris=FIXED), **OPTIONS)[0].rivals] == ["mirror"]
    assert "alias" in [kind for kind, _ in link(observe([OUTER], jitter=0), **OPTIONS)[0].rivals]


def test_unrelated_points_give_no_orbit():
    points = observe([OUTER], count=8)
    points.offset[:] = np.random.default_rng(2).uniform(-900, 900, (8, 2))
    assert link(points, **OPTIONS) == []


def test_errors_cover_the_truth():
    pulls = []
    for seed in range(40):
        points = observe([OUTER], seed)
        row = orbit_row(fit.settle(OUTER[None], points, 5)[0])
        pulls += [
            (row[f"{name}_{unit}"] - OUTER.elements()[f"{name}_{unit}"]) / row[f"{name}_err_{unit}"]
            for name, unit in (("period", "d"), ("a", "km"), ("i", "deg"), ("mass", "kg"))
        ]
    assert 0.6 < np.mean(np.abs(pulls) < 1) < 0.82


def noise_maps(seed, snr):
    rng, grid = np.random.default_rng(seed), SkyGrid(Box.around(0, 0, 75), 10.0)
    sight, flux = observe([INNER], seed, count=10, nights=14).sight, []
    for east, north in INNER.on_sky(sight):
        noise = ndimage.gaussian_filter(rng.normal(size=grid.box.shape), 1.7)
        flux.append(noise / noise.std() + snr * np.exp(-(grid.box.radius(-east / 10, north / 10) ** 2) / (4 * 1.7**2)))
    return search.Maps(sight, np.arange(10), [grid] * 10, flux, [np.ones(grid.box.shape)] * 10, 40.0)


@pytest.mark.parametrize("snr", [3.0, 0.0])
@pytest.mark.slow
def test_the_search_finds_a_moon_that_no_epoch_shows_and_invents_none(snr):
    maps, region = (
        noise_maps(3, snr),
        search.Region(PLANE[:, 2], 0.06, (0.96 * OUTER.mass_kg, 1.04 * OUTER.mass_kg), (550, 850), 0.1),
    )
    (real, *nulls), tried = search.search(maps, [region], 0, 1)
    found = [
        item.moon
        for item in confirm(maps, real, [max(hit.snr for hit in hits) for hits in nulls], tried)
        if item.moon.false_alarm < 0.01
    ]
    assert len(found) == (snr > 0)
    for moon in found:
        row = orbit_row(moon.best)
        assert abs(row["period_d"] - INNER.elements()["period_d"]) < 4 * row["period_err_d"] < 0.01
        assert abs(row["a_km"] - 700) < 4 * row["a_err_km"] < 40


def test_the_orbit_command_fits_predicts_and_refuses_uncovered_dates(tmp_path):
    points = observe([OUTER])
    write_csv(
        tmp_path / "a.csv",
        ["mjd", "east_mas", "north_mas", "east_err_mas", "north_err_mas"],
        np.c_[points.sight.mjd, points.offset, points.error].tolist(),
    )
    write_csv(tmp_path / "e.csv", ["mjd", "ra_deg", "dec_deg", "distance_au"], np.array(VIEW).T.tolist())
    call = ("orbit", tmp_path / "a.csv", "--ephemeris", tmp_path / "e.csv", "--out", tmp_path / "out", "--predict")
    dehalo_run(*call, 60040.2)
    assert table(tmp_path / "out" / "orbits.ecsv")["period_d"][0] == pytest.approx(3.1, abs=1e-3)
    (row,), (east, north) = (
        table(tmp_path / "out" / "predictions.ecsv"),
        OUTER.on_sky(MOVING.sight(np.array([60040.2])))[0],
    )
    assert (
        np.hypot((row["east_mas"] - east) / row["east_err_mas"], (row["north_mas"] - north) / row["north_err_mas"]) < 4
    )
    assert "does not cover" in dehalo_run(*call, "2030-01-01", status=2).stderr


def test_precession_is_fitted_only_where_there_is_some_and_gives_j2():
    pole, strength = OUTER.axes @ [0.0, np.sin(0.3), np.cos(0.3)], 9000.0
    truth = search.Region(pole, 0, (0, 0), (0, 0), 0, strength).precessing(OUTER)
    plain, turning = (link(observe([orbit], count=25, nights=60), **OPTIONS)[0].best for orbit in (OUTER, truth))
    assert (plain.free, turning.free) == (7, 11)
    row = orbit_row(turning, radius_km=200)
    assert abs(row["j2"] - strength / 200**2) < 4 * row["j2_err"] < 0.1
    assert row["primary_pole_dec_deg"] == pytest.approx(
        np.degrees(np.arcsin(pole[2])), abs=4 * row["primary_pole_dec_err_deg"]
    )


def rows_of(points, **cells):
    names = ("mjd", "east_mas", "north_mas", "east_err_mas", "north_err_mas")
    rows = [dict(zip(names, row, strict=True)) for row in np.c_[points.sight.mjd, points.offset, points.error].tolist()]
    return [row | {name: values[index] for name, values in cells.items()} for index, row in enumerate(rows)]


def test_named_moons_keep_their_numbers_and_share_one_mass():
    rows = rows_of(observe([OUTER, INNER], 1), name=["7"] * 12 + ["Remus"] * 12)
    outer, inner = (
        row for row in fit_astrometry(rows, MOVING, settings()["orbits"])["orbits"] if row["kind"] == "moon"
    )
    assert (outer["moon"], inner["moon"], inner["name"]) == (7, 1, "Remus")
    assert outer["mass_kg"] == inner["mass_kg"] == pytest.approx(OUTER.mass_kg, rel=0.02)
    assert outer["a_err_km"] > 0.005 * 1200 > outer["a_fit_err_km"]


def test_rival_periods_are_no_moon_and_a_date_is_named_to_decide():
    tables = fit_astrometry(rows_of(observe([OUTER], jitter=0)), MOVING, settings(orbits__min_period_d=0.5)["orbits"])
    best, *rivals = tables["orbits"]
    assert best["kind"] == "candidate"
    assert sum(row["probability"] for row in tables["orbits"]) == pytest.approx(1, abs=0.01)
    sight = MOVING.sight(np.array([tables["next_dates"][0]["mjd"]]))
    alias = next(row for row in rivals if row["kind"] == "alias")
    assert np.linalg.norm(np.subtract(*(Orbit.from_state(row["state"]).on_sky(sight) for row in (best, alias)))) > 20


def test_a_best_fit_at_the_users_bound_says_so():
    (found,) = link(observe([OUTER]), periods=(1.0, 3.09), least=5)
    assert "max_period_d" in found.doubt


@pytest.mark.parametrize(
    "text",
    [
        "JD,Sep (arcsec),Sep err (arcsec),PA (deg),PA err (deg)\n2459000.75,0.5,0.002,90,0.22918\n",
        "date_utc;east_arcsec;north_arcsec;east_err_arcsec;north_err_arcsec\n31.05.2020 06:00;0,5;0;0,002;0,002\n",
        "epoch,object,raoff,raoff_err,decoff,decoff_err\n59000.25,1,500,2,0,2\n",
    ],
)
def test_astrometry_as_it_is_published(tmp_path, text):
    (tmp_path / "a.csv").write_text(text)
    (row,) = read_astrometry(str(tmp_path / "a.csv"))
    assert [row[name] for name in ("mjd", "east_mas", "north_mas", "east_err_mas", "north_err_mas")] == pytest.approx(
        [59000.25, 500, 0, 2, 2], abs=1e-4
    )


def test_an_offset_with_no_unit_is_refused(tmp_path):
    (tmp_path / "a.csv").write_text("mjd,east,north,east_err,north_err\n59000,1,1,1,1\n")
    with pytest.raises(ConfigError, match="unit"):
        read_astrometry(str(tmp_path / "a.csv"))


def test_with_no_orbit_a_moon_keeps_its_number_or_gets_its_own():
    nights = [[6.0, 8.0], [8.1], [6.1, 7.9], [5.8, 6.2]]
    rows = [{"mjd": night, "dmag": dmag} for night, dmags in enumerate(nights) for dmag in dmags]
    assert [row["moon"] for row in numbered({"target": "", "orbits": [], "residuals": rows})] == [1, 2, 2, 1, 2, 3, 4]
