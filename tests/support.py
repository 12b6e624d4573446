"""Small scenes, files and command runs that the tests share."""

import json
import re
import subprocess
import sys
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

import numpy as np
from astropy.io import fits
from astropy.table import Table

from dehalo._calibrate.frame import prepare
from dehalo._config.settings import resolve
from dehalo._core_fit.start import fit_core
from dehalo._deconvolve.blind import deconvolve
from dehalo._deconvolve.model import Settings
from dehalo._detect.candidates import detect
from dehalo._inventory.describe import Describer
from dehalo._simulate import campaigns
from dehalo._simulate.optics import INFRARED, make_psf
from dehalo._simulate.scene import Scene, expose, make_body

SMALL = replace(INFRARED, size=128, body_radius=11.0)


@dataclass(frozen=True)
class Simulated:
    image: np.ndarray
    scene: Scene
    moons: tuple


@cache
def moon_scene(seed=1, moons=((30.3, 95.6, 6.5), (101.2, 40.4, 7.3)), camera=SMALL):
    rng = np.random.default_rng(seed)
    scene = Scene.of(camera, make_body(camera.body_radius, seed), make_psf(camera, seed, rng))
    return Simulated(expose(scene.render(list(moons)), camera, rng), scene, moons)


def write_frame(path, *, seed=1, target="Rock", minute=0.0, **cards):
    """A small reduced frame with a WCS, a time and one bright moon."""
    header = campaigns.reduced_header(target, SMALL, campaigns.Shot(60500.25 + minute / 1440, 30.0, []))
    header.update(cards)
    path.parent.mkdir(parents=True, exist_ok=True)
    fits.writeto(path, moon_scene(seed, ((30.3 + minute / 10, 95.6, 6.0),)).image, header, overwrite=True)
    return path


def settings(**changes):
    return resolve(("test", {key.replace("__", "."): value for key, value in changes.items()}))


def deconvolved(frame):
    """The deconvolution of a prepared frame, at the default settings."""
    return deconvolve(frame, fit_core(frame), Settings(**settings()["deconvolve"]))


def searched(image):
    """The detection in an image, at the default settings."""
    frame = prepare(image)
    return detect(frame, deconvolved(frame), **settings()["detect"])


def describe(path, **changes):
    return Describer(settings(**changes)).describe(str(path))


def command(*words):
    return [sys.executable, "-m", "dehalo", *map(str, words)]


def dehalo_run(*words, status=0, **options):
    result = subprocess.run(command(*words), capture_output=True, text=True, check=False, **options)
    assert result.returncode == status, result.stdout + result.stderr
    return result


def table(path):
    return Table.read(path, format="ascii.ecsv")


def receipts(out):
    """When each job last finished."""
    jobs = Path(out, ".dehalo", "jobs")
    return {str(path.relative_to(jobs).with_suffix("")): path.lstat().st_mtime_ns for path in jobs.rglob("*.done")}


def rules_run(out, *words, **options):
    """Run the command, and count the jobs that it ran by rule. The dry run must have said the same."""
    said = dehalo_run(*words, "--dry-run", **{key: value for key, value in options.items() if key != "status"}).stdout
    before = receipts(out)
    dehalo_run(*words, **options)
    ran, planned = {}, {}
    for key, date in receipts(out).items():
        if before.get(key) != date:
            ran[Path(key).name] = ran.get(Path(key).name, 0) + 1
    for rule, count in re.findall(r"^  (\w+) +(\d+)  ", said, re.MULTILINE):
        planned[rule] = planned.get(rule, 0) + int(count)
    assert planned == ran, said
    return ran


def plan_of(out):
    return json.loads(Path(out, ".dehalo", "plan.json").read_text())
