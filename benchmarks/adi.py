"""dehalo beside PCA-ADI from pyKLIP, on the same pupil-tracking sequences. It needs `pip install ".[benchmarks]"`.

Both search the same field for moons that stand still on the sky, and each method's threshold is the highest false peak
of its own map, so the depths are at equal false alarms. pyKLIP is given the true centres, and for each moon its best
number of modes.
"""

import argparse
import tempfile
import time
from dataclasses import replace
from multiprocessing import Pool
from pathlib import Path

from common import row

# isort: split
import numpy as np
from pyklip.klip import klip_math
from scipy import ndimage
from sequences import COMBINE, read_stars, reduce_shots, scenes

from dehalo._combine.epoch import combine
from dehalo._inventory.orientation import sky_matrix
from dehalo._numerics.arrays import Array, Box
from dehalo._numerics.geometry import Geometry
from dehalo._numerics.points import fwhm
from dehalo._numerics.robust import spread
from dehalo._simulate.campaigns import Shot
from dehalo._simulate.optics import INFRARED, Camera
from dehalo._simulate.scene import expose

# Radius in px, the brightest pixel, and the moons' dmag.
BODIES = {"point": (0.6, 4e5, 6.5), "small": (4.0, 1e5, 7.0), "large": (14.0, 1.2e4, 8.5)}
FROM_LIMB, MODES, FRAMES, TURN_DEG = np.array([3.5, 5, 7]), np.array([1, 2, 4, 8]), 12, 3.6
GRID = Box.around(0, 0, 54)  # within every frame, whatever its dither


def pca_adi(camera: Camera, seed: int, shots: list[Shot], stars: Array | None) -> tuple[Array, float]:
    """The S/N maps, north up, for each number of modes, and the seconds that they took."""
    rng, frames, (ys, xs) = np.random.default_rng([seed, 0]), [], np.broadcast_arrays(*GRID.coordinates())
    exposed = [(scene.photocentre, expose(light, camera, rng)) for scene, light in scenes(camera, seed, shots, stars)]
    start, ring = time.perf_counter(), (GRID.radius() / (2 * camera.sampling)).astype(int)
    for (x, y), image in exposed:
        smooth = ndimage.median_filter(image, 3)
        noise = np.sqrt(np.maximum(smooth, 0) / camera.electrons_per_adu + camera.read_noise**2)
        frames.append(
            ndimage.map_coordinates(
                np.where(abs(image - smooth) > 6 * noise + 0.1 * smooth, smooth, image), [ys + y, xs + x]
            )
        )
    cube, turned = np.array(frames), []
    for index, shot in enumerate(shots):
        left, others = np.zeros((MODES.size, *GRID.shape)), np.abs(np.arange(len(shots)) - index) > 1
        for zone in (ring == number for number in np.unique(ring)):
            left[:, zone] = np.nan_to_num(klip_math(cube[index, zone], cube[others][:, zone], MODES).T)
        geometry = Geometry(np.array(sky_matrix(1, shot.up_pa_deg)), -np.array([GRID.x0, GRID.y0], float))
        where = np.moveaxis(geometry.to_pixels(np.stack([-xs, ys], -1)), -1, 0)[::-1]
        turned.append([ndimage.map_coordinates(plane, where) for plane in left])
    maps = np.sort(turned, 0)[1:-1].mean(0)  # without the extremes, which cosmic rays make
    narrow, wide = (ndimage.gaussian_filter(maps, (0, *[share * camera.sampling] * 2)) for share in (0.42, 1.0))
    maps, ring = narrow - wide, (GRID.radius() / camera.sampling).astype(int)
    for zone in (ring == number for number in np.unique(ring)):
        maps[:, zone] /= np.array([[spread(plane[zone]) or np.inf] for plane in maps])
    return maps, time.perf_counter() - start


def flicker_dmag(stars: Array, radius: float) -> float:
    """Of a moon twice as high as the change of the speckles between frames there, which either method can find."""
    ring = np.abs(Box.centred(stars.shape[1:]).radius() - radius) < 2
    return float(-2.5 * np.log10(2 * np.diff(stars[:, ring], axis=0).std() / stars.mean(0).max()))


def over_threshold(sigma: Array, east: Array, north: Array, places: Array, camera: Camera) -> Array:
    """The height of a map at each moon's place over that of its highest false peak. All lengths are in px."""
    sigma, radius = np.nan_to_num(sigma), np.hypot(east, north)
    distances = np.array([np.hypot(east - place[0], north - place[1]) for place in places])
    inside = (radius > 1.3 * camera.body_radius + 2 * camera.sampling) & (radius < GRID.y1 - 3)
    empty = inside & (distances.min(0) > 3 * camera.sampling)
    return np.array([sigma[distance < 2].max() for distance in distances]) / sigma[empty].max()


def compare(body: str, seed: int, path: str | None) -> tuple[Array, Array, float, float]:
    (radius, peak, level), stars = BODIES[body], read_stars(path) if path else None
    camera, angles = replace(INFRARED, body_radius=radius, peak=peak), seed + np.array([0, 2.1, 4.2])
    if stars is not None:
        camera = replace(camera, size=128, sampling=fwhm(stars.mean(0), Box.centred(stars.shape[1:])))
    places = (1.3 * radius + FROM_LIMB * camera.sampling)[:, None] * np.c_[np.sin(angles), np.cos(angles)]
    dmag = np.array([level if stars is None else flicker_dmag(stars, out) for out in np.hypot(*places.T)])
    moons = [(east, north, own) for east, north, own in np.c_[places * camera.scale_mas, dmag].tolist()]
    shots = [Shot(60500.25 + 3 * index / 1440, TURN_DEG * index, moons) for index in range(FRAMES)]
    with tempfile.TemporaryDirectory() as scratch:
        views, seconds = reduce_shots(Path(scratch), camera, seed, shots, stars=stars)
        start, epoch = time.perf_counter(), combine(views, replace(COMBINE, max_speed_mas_min=0.0))
    seconds += time.perf_counter() - start
    grid = epoch.rest.grid
    offsets = grid.to_sky(*np.indices(grid.box.shape)) / camera.scale_mas
    ours = over_threshold(epoch.sigma, offsets[..., 0], offsets[..., 1], places, camera)
    (maps, their_seconds), (north, west) = pca_adi(camera, seed, shots, stars), GRID.coordinates()
    theirs = np.max([over_threshold(plane, -west, north, places, camera) for plane in maps], 0)
    # A moon that a method missed counts as at half its threshold.
    return (
        dmag + 2.5 * np.log10(np.fmax(ours, 0.5)),
        dmag + 2.5 * np.log10(np.fmax(theirs, 0.5)),
        seconds,
        their_seconds,
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("stars", nargs="*", metavar="FITS", help="centred cubes of real stars, to put a point under")
    parser.add_argument("--seeds", type=int, nargs="+", default=[51, 52, 53, 54], help="one for each sequence")
    arguments = parser.parse_args()
    paths = arguments.stars
    runs = {Path(path).stem: ("point", path) for path in paths} or {body: (body, None) for body in BODIES}
    row("Sequence", *(f"{distance} FWHM out" for distance in FROM_LIMB), "Seconds", header=True)
    with Pool() as pool:
        for name, (body, path) in runs.items():
            both = pool.starmap(compare, [(body, seed, path) for seed in arguments.seeds], 1)
            ours, theirs, *times = (np.mean(part, 0) for part in zip(*both, strict=True))
            row(
                name,
                *(f"{one:.1f} ({other:.1f})" for one, other in zip(ours, theirs, strict=True)),
                "{:.0f} ({:.1f})".format(*times),
            )
