"""Whether one frame's `dmag_err` is honest, for moons that are images of a real star and not of the fitted PSF.

Under a cube of stars, a simulated primary is blurred by one image. Its moons are copies of that same image, as on
the sky, or of the next one. In a real frame that holds no moon, they are copies of each star that `--psfs` names.
"""

import argparse
from collections.abc import Iterator
from dataclasses import replace
from multiprocessing import Pool
from pathlib import Path

from common import row

# isort: split
import numpy as np
from cases import Case, Score, raw_star, with_moons
from scenes import POINT, Draft, faint_and_bright
from sequences import camera_for, read_stars
from switches import scores_without

from dehalo._readers.fits_pixels import find_image, read_plane
from dehalo._simulate.scene import Scene, expose, make_body

SIZES = {"a point": POINT, "1.2 to 3.5 FWHM": (1.2, 3.5), "3.5 to 12 FWHM": (3.5, 12.0)}


def under_stars(paths: list[str], count: int, seed: int) -> Iterator[Case]:
    rng = np.random.default_rng(seed)
    for stars in map(read_stars, paths):
        for name in list(SIZES) * count:
            camera = camera_for(stars, size := rng.uniform(*SIZES[name]), 3e4 * max(4 / size, 1))
            index, body = rng.integers(len(stars) - 1), make_body(camera.body_radius, int(rng.integers(10**6)))
            scene = Scene.of(camera, body, stars[index])
            scene = replace(scene, body=scene.body * camera.peak / scene.render().max())
            light = scene.render()
            moons = faint_and_bright(Draft(camera, scene, size), light, rng)
            for which, star in (("its own image", stars[index]), ("the next image", stars[index + 1])):
                other = replace(scene, psf=star)
                image = expose(np.maximum(light + other.render(moons) - other.render(), 0), camera, rng)
                yield Case(f"{name}, {which}", image, moons)


def in_frames(paths: list[str], psfs: list[str], seed: int) -> Iterator[Case]:
    rng = np.random.default_rng(seed)
    for path in paths:
        image = read_plane(path, find_image(path)).astype(float)
        yield from (Case(Path(path).stem, *with_moons(image, raw_star(psf), rng)) for psf in psfs if psf != path)


def measured(case: Case) -> Score | None:
    return scores_without([], case)[""]


def report(results: list[tuple[Case, Score | None]]) -> None:
    heads = "Moons found", "Median error (mag)", "Median quoted error", "Within twice the quoted error"
    row("Primary and moons", *heads, header=True)
    for name in dict.fromkeys(case.name for case, _ in results):
        own = [score for case, score in results if case.name == name and score]
        misses = np.array([miss for score in own for miss in score.misses] or [np.nan])
        pulls = np.array([pull for score in own for pull in score.pulls] or [np.nan])
        found = f"{sum(one.found for one in own)} of {sum(len(case.moons) for case, _ in results if case.name == name)}"
        within = f"{np.mean(np.abs(pulls) < 2):.0%}"
        row(name, found, f"{np.median(misses):+.2f}", f"{np.median(misses / pulls):.2f}", within)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("frames", nargs="*", metavar="FITS")
    parser.add_argument("--psfs", nargs="*", default=[], metavar="FITS", help="frames of stars, for the real frames")
    parser.add_argument("--stars", nargs="*", default=[], metavar="FITS", help="centred cubes of stars")
    parser.add_argument("--count", type=int, default=8, help="frames of each size of primary under each cube")
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    every = [
        *under_stars(arguments.stars, arguments.count, arguments.seed),
        *in_frames(arguments.frames, arguments.psfs, arguments.seed),
    ]
    with Pool() as pool:
        report(list(zip(every, pool.map(measured, every, 1), strict=True)))
