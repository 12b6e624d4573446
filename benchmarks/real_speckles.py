"""Simulated bodies and moons under the speckles of real stars: what an epoch finds, and how well it measures."""

import argparse
import sys
import tempfile
from dataclasses import replace
from multiprocessing import Pool
from pathlib import Path
from typing import Any

from common import row

# isort: split
import numpy as np
from reduction import reduce
from sequences import COMBINE, camera_for, read_stars, reduce_shots, scenes

from dehalo._body import views
from dehalo._body.cutout import cut_out
from dehalo._body.measure import measure_bodies
from dehalo._body.outline import ellipse_of
from dehalo._combine.epoch import Epoch, combine
from dehalo._combine.nulls import RADIAL_SHIFTS
from dehalo._errors import DataError
from dehalo._formats.epoch import write_epoch
from dehalo._formats.provenance import Provenance
from dehalo._formats.tables import read_table
from dehalo._inventory.orientation import sky_matrix
from dehalo._numerics.arrays import Array
from dehalo._numerics.body import diameter
from dehalo._numerics.robust import spread
from dehalo._simulate.campaigns import START_MJD, Shot
from dehalo._simulate.optics import Camera
from dehalo._simulate.scene import expose, make_body

PRIMARIES = {0.7: 4e5, 3.0: 1e5, 9.0: 3e4}  # the diameter in FWHM, and the brightest pixel
OUTLINES = 3.0, 6.5, 10.0  # diameters likewise
FROM_LIMB, FAINTER = np.array([3.5, 5, 6.5]), np.array([0, 0.4, 0.8])  # FWHM, and mag under one frame's 50% limit
RINGS = np.ptp(RADIAL_SHIFTS) * np.arange(3)  # FWHM: as far apart as the nulls of a track reach
MINUTES, TURN_DEG_MIN = 3.0 * np.arange(12), 1.2


def tracks_for(camera: Camera, from_limb: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """The places at the middle of the epoch and the velocities, as east + i north in mas and mas/min."""
    count, radii = from_limb.size, 1.3 * camera.body_radius + from_limb * camera.sampling
    turns = np.exp(1j * (rng.uniform(0, 7) + 2 * np.pi * np.arange(count) / count))
    return camera.scale_mas * radii * turns, turns * rng.choice([-1j, 1j], count) * rng.uniform(0.1, 0.7, count)


def shots_of(places: Array, velocities: Array, dmag: Array) -> list[Shot]:
    shots = []
    for minute in MINUTES - MINUTES.mean():
        now = places + minute * velocities
        shots.append(Shot(START_MJD + minute / 1440, TURN_DEG_MIN * minute, np.c_[now.real, now.imag, dmag].tolist()))
    return shots


def plan_moons(camera: Camera, seed: int, stars: Array) -> tuple[Array, Array, Array]:
    """The places, the velocities and the dmag."""
    rng, ((_, light),) = np.random.default_rng(seed), scenes(camera, seed, [Shot(START_MJD, 0.0, [])], stars)
    limits, (places, velocities) = reduce(expose(light, camera, rng))[2].limits, tracks_for(camera, FROM_LIMB, rng)
    dmag = np.interp(abs(places) / camera.scale_mas, limits.separation, limits.dmag_50) + rng.permutation(FAINTER)
    return places, velocities, dmag


def one_epoch(size: float, path: str, seed: int) -> tuple[list[dict[str, Any]], int]:
    """What became of each moon, and the count of false ones."""
    stars = read_stars(path)
    places, velocities, dmag = plan_moons(camera := camera_for(stars, size, PRIMARIES[size]), seed, stars)
    shots = shots_of(places, velocities, dmag)
    with tempfile.TemporaryDirectory() as scratch:
        epoch = combine(reduce_shots(Path(scratch), camera, seed, shots, stars=stars)[0], COMBINE)
        write_epoch(Path(scratch), epoch, "", Provenance("", {}, {}))
        claimed = [track for track in read_table(Path(scratch, "moons.ecsv")) if track["kind"] == "moon"]
    moons = []
    for place, true in zip(places, dmag, strict=True):
        moons.append({"due": true < np.interp(abs(place), epoch.limits.separation, epoch.limits.dmag_95)})
        for track in claimed:
            if abs(miss := complex(track["east_mas"], track["north_mas"]) - place) < epoch.frames.width_mas:
                pulls = miss.real / track["east_err_mas"], miss.imag / track["north_err_mas"]
                moons[-1] |= {"dmag": track["dmag"] - true, "dmag_err": track["dmag_err"], "offsets": pulls}
    return moons, len(claimed) - sum("dmag" in moon for moon in moons)


def moons_table(paths: list[str], seeds: list[int]) -> None:
    heads = "Found", "Found, of those above the 95% limit", "False moons", "Median dmag error"
    row("Diameter (FWHM)", *heads, "Errors over the quoted: dmag, offset", header=True)
    with Pool() as pool:
        for size in PRIMARIES:
            runs = [(size, path, 10 * seed + index) for index, path in enumerate(paths) for seed in seeds]
            epochs = pool.starmap(one_epoch, runs, 1)
            moons = [moon for own, _ in epochs for moon in own]
            found, due = [moon for moon in moons if "dmag" in moon], ["dmag" in moon for moon in moons if moon["due"]]
            misses, errors, offsets = (np.array([one[key] for one in found]) for key in ("dmag", "dmag_err", "offsets"))
            counts = f"{len(found)} of {len(moons)}", f"{sum(due)} of {len(due)}", sum(false for _, false in epochs)
            pulls = f"{spread(misses / errors):.1f}, {spread(offsets):.1f}"
            row(size, *counts, f"{np.median(np.abs(misses)):.2f}", pulls)


def at_the_limits(size: float, path: str, seed: int) -> Array:
    """Of three moons at an empty epoch's limits: whether each is at the 95% limit or the 50% one, and is found.

    Each has a ring to itself. Moons that share one raise the noise that is measured for each other.
    """
    stars, rng = read_stars(path), np.random.default_rng(seed)
    camera = replace(camera_for(stars, size, PRIMARIES[size]), size=160)

    def searched(shots: list[Shot], noise_seed: int) -> Epoch:
        with tempfile.TemporaryDirectory() as scratch:
            return combine(reduce_shots(Path(scratch), camera, seed, shots, noise_seed, stars)[0], COMBINE)

    limits = searched(shots_of(*np.zeros((3, 0))), 0).limits
    places, velocities = tracks_for(camera, rng.uniform(2.5, 3.5) + RINGS, rng)
    sure = np.arange(RINGS.size) == rng.integers(RINGS.size)
    half, most = (np.interp(abs(places), limits.separation, dmag) for dmag in (limits.dmag_50, limits.dmag_95))
    epoch = searched(shots_of(places, velocities, np.where(sure, most, half)), 1)
    moons = [complex(*found.track.position) for found in epoch.found if found.identity.kind == "moon"]
    return np.column_stack([sure, (np.abs(places[:, None] - moons) < epoch.frames.width_mas).any(1)])


def limits_table(paths: list[str], seeds: list[int]) -> None:
    row("Diameter (FWHM)", "Found at the 50% limit", "Found at the 95% limit", header=True)
    with Pool() as pool:
        for size in PRIMARIES:
            runs = [(size, path, 10 * seed + index) for index, path in enumerate(paths) for seed in seeds]
            sure, found = np.vstack(pool.starmap(at_the_limits, runs, 1)).T
            row(size, *(f"{own.sum()} of {own.size}" for own in (found[~sure], found[sure])))


def one_outline(size: float, path: str, seed: int) -> tuple[float, float, float]:
    """The miss of five frames' diameter from the whole outline's: relative, in FWHM, and over its quoted error."""
    stars, rng, own = read_stars(path), np.random.default_rng(seed), []
    camera, shots = camera_for(stars, size, 3e4), [Shot(START_MJD + 2 * index / 1440, 0.0, []) for index in range(5)]
    for shot, (_, light) in zip(shots, scenes(camera, seed, shots, stars), strict=True):
        try:
            frame, fit, found = reduce(expose(light, camera, rng))
        except DataError as error:
            print(f"A frame with seed {seed} failed: {error}", file=sys.stderr)
            continue
        seen, matrix = found.primary, np.array(sky_matrix(camera.scale_mas, 0.0))
        cutout = cut_out(fit, frame.saturated, (seen.x, seen.y), seen.psf_fwhm)
        own.append(
            views.Shot("", cutout, matrix, shot.mjd, "", None, seen.nature, seen.psf_fwhm, seen.diameter, seen.flags)
        )
    body, true = measure_bodies(own).whole, diameter(make_body(100, seed, sunward=0j)) * camera.body_radius / 100
    if body.outline is None or body.errors is None:
        return np.inf, np.inf, np.inf
    miss = ellipse_of(body.outline).diameter - true
    return miss / true, miss / camera.sampling, miss / body.errors.diameter


def outlines_table(paths: list[str], seeds: list[int]) -> None:
    heads = "Epochs", "Mean error", "Largest error", "Error in FWHM, rms", "Error over the quoted, rms"
    row("Diameter (FWHM)", *heads, header=True)
    with Pool() as pool:
        for size in OUTLINES:
            runs = [(size, path, 10 * seed + index) for index, path in enumerate(paths) for seed in seeds]
            relative, *others = np.transpose(pool.starmap(one_outline, runs, 1))
            scatters = (f"{np.sqrt(np.mean(values**2)):.2f}" for values in others)
            row(size, len(runs), f"{relative.mean():+.1%}", f"{np.abs(relative).max():.1%}", *scatters)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["moons", "limits", "outlines"])
    parser.add_argument("stars", nargs="+", metavar="FITS", help="centred cubes of real stars")
    parser.add_argument("--seeds", type=int, nargs="+", default=[61, 62], help="one for each epoch of a star and size")
    arguments = parser.parse_args()
    tables = {"moons": moons_table, "limits": limits_table, "outlines": outlines_table}
    tables[arguments.part](arguments.stars, arguments.seeds)
