"""Ephemerides by name. Every request goes to a server of the test's own, on loopback."""

import runpy

import numpy as np
import pytest
from ephemerides import KECK, NIGHT, answer, service, view
from support import dehalo_run, table, write_frame
from test_grouping import planned

from dehalo._config.files import WORKFLOW
from dehalo._errors import DataError
from dehalo._horizons.fetch import command_for
from dehalo._numerics.ephemeris import Ephemeris
from dehalo._readers.ephemeris import read_ephemeris
from dehalo._workflow.job import Job

AMBIGUOUS = """API VERSION: 1.2
 Matching small-bodies:

    Record #  Epoch-yr  Primary Desig  >MATCH NAME<
    --------  --------  -------------  -------------
        4242            A900 AA         Rock
       77777            2001 AB         Rockpool
"""


@pytest.fixture(autouse=True)
def campaign(tmp_path, monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr("dehalo._horizons.service.PAUSES_S", (0, 0))
    write_frame(tmp_path / "a.fits", INSTRUME="NIRC2")
    (tmp_path / "out").mkdir()
    monkeypatch.chdir(tmp_path / "out")


def job_of(folder, url, **changes):
    plan = planned(folder, ephemeris="horizons", horizons__url=url, **changes)
    (key,) = (key for key in plan.recipes if key.endswith("/fetch_ephemeris"))
    assert all(key in plan.recipes[other]["after"] for other in plan.recipes if other.endswith("/combine_epoch"))
    return Job(key, plan.recipes[key])


def fetched(folder, url, **changes):
    job = job_of(folder, url, **changes)
    runpy.run_path(str(WORKFLOW / "scripts" / "fetch_ephemeris.py"))["main"](job)
    return read_ephemeris(f"targets/{job.name}/ephemeris.ecsv")


@pytest.mark.parametrize(
    ("target", "command"),
    [("(87) Sylvia", "87;"), ("Sylvia", "Sylvia;"), ("2003_un284", "DES=2003 UN284;"), ("a';b&c", "a b c;")],
)
def test_a_name_becomes_a_small_bodys_command(target, command):
    assert command_for(target) == command


def test_nothing_is_asked_by_default_or_while_planning(tmp_path):
    with service(answer) as (url, queries):
        assert not [key for key in planned(tmp_path, horizons__url=url).recipes if "fetch" in key]
        job_of(tmp_path, url)
    assert not queries


def test_the_site_and_the_times_are_asked_for_once(tmp_path):
    with service(answer) as (url, queries):
        ephemeris = fetched(tmp_path, url)
        write_frame(tmp_path / "b.fits", seed=2, minute=1440, INSTRUME="NIRC2")
        fetched(tmp_path, url, orbits__predict_mjd=[NIGHT + 40])
    first, second = queries
    assert (first["COMMAND"], first["CENTER"]) == ("'Rock;'", "'568@399'")
    assert not set(first["TLIST"].split()) & set(second["TLIST"].split())
    near = NIGHT + np.array([-1e-3, 1e-3])
    true = Ephemeris.of("", near, *view(near, KECK)).rate_mas_min(NIGHT)
    for site in (None, KECK):
        np.testing.assert_allclose(ephemeris.rate_mas_min(NIGHT, site), true, atol=0.05)
    assert (ephemeris.geocentric, ephemeris.lighting(NIGHT).sun_pa_deg) == (False, 110)
    assert fetched(tmp_path, url, orbits__predict_mjd=[NIGHT + 40]).covers(NIGHT + 40)  # the server is gone


def test_a_long_list_of_dates_is_split_and_a_busy_service_is_waited_for(tmp_path):
    with service(lambda query: (503, "") if len(queries) == 1 else answer(query)) as (url, queries):
        ephemeris = fetched(tmp_path, url, orbits__predict_mjd=(NIGHT + np.arange(1, 40)).tolist())
    assert max(len(query["TLIST"].split()) for query in queries) <= 40
    assert (len(queries), ephemeris.covers(NIGHT + 39)) == (4, True)


@pytest.mark.parametrize(
    ("respond", "message", "again"),
    [
        (lambda _: (200, "API VERSION: 1.2\n No matches found.\n"), "knows no body.*horizons.names.Rock", False),
        (lambda _: (200, AMBIGUOUS), "ambiguous.*4242 A900 AA Rock; 77777", False),
        (lambda query: answer(query, name="77777 Rockpool", ra=20.0), "took 'Rock;' for 77777 Rockpool", False),
        (lambda _: (503, "busy"), r"refused the request \(HTTP 503", True),
        (lambda _: (200, "<html>Please log in</html>"), "not a whole reply", True),
        (lambda query: (200, answer(query)[1][:-20]), "not a whole reply", True),
    ],
)
def test_each_failure_has_its_message_and_only_a_passing_one_is_tried_again(tmp_path, respond, message, again):
    with service(respond) as (url, _):
        before = job_of(tmp_path, url).recipe
        with pytest.raises(DataError, match=message):
            fetched(tmp_path, url)
    assert (job_of(tmp_path, url).recipe != before) == again


def test_no_network(tmp_path):
    with service(answer) as (url, _):
        pass
    with pytest.raises(DataError, match=r"cannot be reached.*again later"):
        fetched(tmp_path, url)


def test_the_user_says_which_body_a_name_is(tmp_path):
    with service(lambda query: answer(query, name="Europa (502)")) as (url, queries):
        assert fetched(tmp_path, url, horizons__names={"ROCK": "502"}).target == "Europa (502)"
    assert queries[0]["COMMAND"] == "'502'"


@pytest.mark.slow
@pytest.mark.long
def test_a_run_completes_without_horizons_asks_again_and_then_needs_no_network(tmp_path):
    replies = iter([lambda _: (500, "down"), answer])
    with service(lambda query: next(replies)(query)) as (url, queries):
        call = ("run", tmp_path / "a.fits", "--out", ".", "--cores", 1, "--set", "ephemeris=horizons")
        call += ("--set", f"horizons.url={url}", "--set", "instrument.up_pa_deg=30")
        dehalo_run(*call, "--dry-run")
        assert "refused the request" in dehalo_run(*call, status=1).stdout
        assert table("astrometry.ecsv")["separation_km"].mask.all()
        dehalo_run(*call)
    assert len(queries) == 2
    (moon,) = table("astrometry.ecsv")
    assert moon["separation_km"] == pytest.approx(moon["separation_mas"] * 1.5 * 0.72527, rel=1e-3)
    assert "Nothing to be done" in dehalo_run(*call).stdout
    dehalo_run(*call, "--", "--forcerun", "fetch_ephemeris")


def test_a_real_reply_is_replayed(tmp_path, real_data):
    write_frame(tmp_path / "a.fits", target="1 Ceres", minute=(59745 - NIGHT) * 1440, CRVAL1=104.15, CRVAL2=26.7)
    with service(lambda _: (200, (real_data / "horizons" / "ceres.txt").read_text())) as (url, _):
        ephemeris = fetched(tmp_path, url)
    assert ephemeris.sight(np.array([59740.0])).distance_au[0] == pytest.approx(3.517316382)
