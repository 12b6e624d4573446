"""Simulated nights through `dehalo run`: what the search claims with no faint moon, and whether the errors hold."""

import argparse
import tempfile
from pathlib import Path

from common import measured, row

# isort: split
import numpy as np
from astropy.table import Table

from dehalo._simulate.campaigns import nights

ELEMENTS = (("period_d", "period_err_d"), ("a_km", "a_err_km"), ("mass_kg", "mass_err_kg"))

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--campaigns", type=int, default=8)
    claimed, pulls = 0, []
    for seed in range(900, 900 + (count := parser.parse_args().campaigns)):
        with tempfile.TemporaryDirectory() as scratch:
            truth = nights(Path(scratch), seed, faint_snr=0)[0]
            measured("-m", "dehalo", "run", "raw", "--out", "results", "--set", "ephemeris=ephemeris.csv", cwd=scratch)
            orbits = Table.read(Path(scratch, "results", "targets", "Sim-nights", "orbits.ecsv"))
        moons = orbits[orbits["kind"] == "moon"]
        claimed += len(moons) - 1
        pulls += [abs(moons[0][name] - truth[name]) / moons[0][error] for name, error in ELEMENTS]
    row("Campaigns", "False moons", "Elements within 1 sigma", "Within 2 sigma", header=True)
    row(count, claimed, *(f"{np.mean(np.less(pulls, sigmas)):.0%}" for sigmas in (1, 2)))
