"""Whole simulated campaigns, with no settings."""

import re
import subprocess
import sys

import pytest
from support import dehalo_run, table

from dehalo._config.files import WORKFLOW
from dehalo._simulate.truth import compare

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    ("kind", "scale_mas"),
    [
        ("nirc2", 9.971),
        *(pytest.param(*night, marks=pytest.mark.long) for night in [("zimpol", 3.63), ("irdis", 12.25)]),
    ],
)
def test_a_raw_night_gives_the_moons_offsets(tmp_path, kind, scale_mas):
    dehalo_run("simulate", tmp_path, "--kind", kind)
    said = dehalo_run("run", tmp_path / "raw", "--out", tmp_path / "results").stdout
    (warning,) = said.partition("Warnings:\n")[2].splitlines()[:-1]
    assert "not verified on sky" in warning
    assert all("unverified" in flags for flags in table(tmp_path / "results" / "astrometry.ecsv")["flags"])
    matches, false = compare(tmp_path, tmp_path / "results")
    assert [match.miss_mas / scale_mas for match in matches] == pytest.approx([0, 0], abs=0.3)
    assert [match.found["dmag"] - match.dmag for match in matches] == pytest.approx([0, 0], abs=0.2)
    assert not false


@pytest.mark.long
def test_nights_give_both_orbits_and_the_mass(tmp_path):
    dehalo_run("simulate", tmp_path, "--kind", "nights")
    options = ("ephemeris=" + str(tmp_path / "ephemeris.csv"), "orbits.search.jobs=2", "orbits.predict_mjd=[60519]")
    dehalo_run("run", tmp_path / "raw", "--out", tmp_path / "results", *(f"--set={option}" for option in options))
    folder, truth = tmp_path / "results" / "targets" / "Sim-nights", table(tmp_path / "truth.ecsv")[:2]
    orbits = table(folder / "orbits.ecsv")
    orbits = orbits[orbits["kind"] == "moon"]
    assert list(orbits["origin"]) == ["measured", "search"]
    for name, tolerance in (("period_d", 0.01), ("a_km", 0.03), ("mass_kg", 0.1)):
        assert list(orbits[name]) == pytest.approx(list(truth[name]), rel=tolerance)
    assert len(table(folder / "predictions.ecsv")) == 2
    assert 1 < table(folder / "limits.ecsv")["diameter_95_km"].min() < 20


def test_the_demo_runs_from_a_wheel(tmp_path):
    pip = [sys.executable, "-m", "pip", "--quiet"]
    subprocess.run([*pip, "wheel", "--no-deps", "--wheel-dir", tmp_path, WORKFLOW], check=True)
    subprocess.run([*pip, "install", "--no-deps", "--target", tmp_path / "site", *tmp_path.glob("*.whl")], check=True)
    said = dehalo_run(
        "demo", cwd=tmp_path, env={"PYTHONPATH": str(tmp_path / "site"), "PATH": "/usr/bin:/bin", "HOME": str(tmp_path)}
    ).stdout
    assert re.search(r"moon 2, dmag 10\.\d+: found .* shown by [01] of 8 single frames", said)
    assert "False moons: 0" in said
    found, false = map(int, re.search(r"True moons found: (\d+) of 19\n.*called a moon: (\d+)", said).groups())
    assert found + false == list(table(next(tmp_path.rglob("results/candidates.ecsv")))["kind"]).count("moon")
    assert (
        str(tmp_path / "site")
        in next((tmp_path / "dehalo-demo" / "results" / ".snakemake" / "log").iterdir()).read_text()
    )
