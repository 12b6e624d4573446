"""The frames that the single-frame benchmarks reduce, and how each result is scored."""

import json
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from detection import DIAMETERS, DMAGS, simulated
from reduction import reduce
from scipy import ndimage
from sequences import camera_for, read_stars

from dehalo._calibrate.quality import empty_pixels
from dehalo._detect.candidates import Detection
from dehalo._numerics.arrays import Array, Box, centroid, reframe
from dehalo._numerics.points import Stamp
from dehalo._readers.fits_pixels import find_image, read_plane
from dehalo._simulate.scene import Scene, expose, make_body

Moon = tuple[float, float, float]  # x, y and dmag
BINARIES, PAIRS = (0.7, 1.6, 2.8), (3.5, 5.0, 8.0)  # the primary's diameter in FWHM
APERTURE = 100  # px of radius, which hold the halo of a star


@dataclass(frozen=True)
class Case:
    """`others` are the (x, y) of real sources that are no moons, such as stars and ghosts.

    `diffraction` is lambda/D in px, if a header would give it.
    """

    name: str
    image: Array
    moons: tuple[Moon, ...] = ()
    diameter: float | None = None
    others: tuple[tuple[float, float], ...] = ()
    photocentre: tuple[float, float] | None = None
    diffraction: float | None = None


@dataclass(frozen=True)
class Score:
    """`false_alarms` are those of the false peaks. For each true moon, `misses` has its dmag error and `pulls` that
    over the quoted error, both NaN unless it was called a moon, and `heights` has the map's S/N.
    """

    false: int
    false_alarms: list[float]
    found: int
    heights: list[float]
    misses: list[float]
    pulls: list[float]
    diameter: float
    width: float
    shift: float  # of the photocentre from the true one, in FWHM


def score(case: Case, found: Detection) -> Score:
    width, sigma = found.primary.psf_fwhm, np.nan_to_num(found.sigma)
    peaks, heights, matches = [peak for peak in found.candidates if peak.odds >= 0], [], []
    for x, y, dmag in case.moons:
        heights.append(float(sigma[(Box.around(x, y, 1) & Box.of(sigma.shape)).slices].max()))
        near = (peak for peak in peaks if peak.kind == "moon" and np.hypot(peak.x - x, peak.y - y) < width)
        matches += [(peak.dmag - dmag, peak.dmag_err) for peak in near][:1]
    known = [*(moon[:2] for moon in case.moons), *case.others]
    false = [peak for peak in peaks if all(np.hypot(peak.x - x, peak.y - y) >= width for x, y in known)]
    return Score(
        false=sum(peak.kind == "moon" for peak in false),
        false_alarms=[peak.false_alarm for peak in false if peak.kind in ("moon", "marginal", "speckle")],
        found=len(matches),
        heights=heights,
        misses=[miss for miss, _ in matches if np.isfinite(miss)],
        pulls=[miss / error for miss, error in matches if np.isfinite(miss)],
        diameter=found.primary.diameter,
        width=width,
        shift=math.dist(case.photocentre or (np.nan, np.nan), (found.primary.x, found.primary.y)) / width,
    )


def recut(image: Array, rng: np.random.Generator) -> Array:
    y, x = np.unravel_index(ndimage.median_filter(np.nan_to_num(image), 5).argmax(), image.shape)
    top, bottom, left, right = rng.integers(80, 130, 4)
    cut = np.rot90(image[max(y - top, 0) : y + bottom, max(x - left, 0) : x + right], int(rng.integers(4)))
    return ndimage.shift(np.nan_to_num(cut), rng.uniform(0, 1, 2), mode="nearest")


def degraded(image: Array, rng: np.random.Generator) -> dict[str, Array]:
    """A cut of a frame as another pipeline or a worse night would have left it."""
    cut = recut(image, rng)
    cut = cut[: cut.shape[0] // 2 * 2, : cut.shape[1] // 2 * 2]
    top, (rows, columns) = np.ptp(ndimage.median_filter(cut, 5)), np.indices(cut.shape) / len(cut)
    return {
        "rotated": ndimage.rotate(cut, rng.uniform(10, 80), order=1, cval=np.nan),
        "binned": cut.reshape(len(cut) // 2, 2, -1, 2).sum((1, 3)),
        "noisy": rng.normal(cut, top / rng.uniform(15, 60)),
        "on a sloping sky": cut + 0.01 * top * (rng.normal() * rows + rng.normal() * columns),
        "striped": cut + 1e-3 * top * rng.normal(size=(len(cut), 1)),
    }


def above_sky(image: Array, x: float, y: float, reach: float) -> Array:
    """The light within `reach` of (x, y), less the median just beyond."""
    radius = Box.of(image.shape).radius(x, y)
    return np.nan_to_num(image - np.nanmedian(image[(radius > reach) & (radius < 1.2 * reach)])) * (radius < reach)


def raw_star(path: str) -> Array:
    """A star's own pixels within the `APERTURE`, centred, with a sum of one. No fit of ours shapes them."""
    image = read_plane(path, find_image(path)).astype(float)
    smooth = ndimage.gaussian_filter(ndimage.median_filter(np.nan_to_num(image), 3), 1)
    x, y = centroid(np.maximum(smooth - 0.6 * smooth.max(), 0), whole := Box.of(image.shape))
    star = ndimage.shift(above_sky(image, x, y, APERTURE), (round(y) - y, round(x) - x))
    return reframe(star, whole, Box.around(x, y, APERTURE)) / star.sum()


def with_moons(image: Array, star: Array, rng: np.random.Generator) -> tuple[Array, tuple[Moon, ...]]:
    """Three images of a `raw_star`, each 1.5 mag above the frame's 95% limit. Their dmag is that of apertures."""
    found, moons, whole = reduce(image)[2], [], Box.of(image.shape)
    primary, limits = found.primary, found.limits
    image = np.where(empty_pixels(image), np.nan, image)  # a blank border gets no light
    flux = above_sky(image, primary.x, primary.y, APERTURE + primary.diameter / 4).sum()
    for turn, distance in zip(rng.uniform(0, 7) + np.array([0, 1.9, 4.5]), (4, 6.5, 9), strict=True):
        place = (primary.diameter / 2 + distance * primary.psf_fwhm) * np.exp(1j * turn)
        x, y = primary.x + place.real, primary.y + place.imag
        dmag = float(np.interp(abs(place), limits.separation, limits.dmag_95)) - 1.5
        image += flux * 10 ** (-0.4 * dmag) * Stamp(x, y, whole, Box.centred(star.shape)).image(star)
        moons.append((x, y, dmag))
    return image, tuple(moons)


def from_files(paths: list[str], psf: str | None, seed: int) -> Iterator[Case]:
    """A frame with a JSON file of the same name is taken as it is. Any other has no moon, and is cut and degraded.

    That file has `diameter_px`, `others`, perhaps `diffraction_px`, and `moons`, each with `x`, `y` and perhaps `dmag`.
    """
    rng, star = np.random.default_rng(seed), raw_star(psf) if psf else None
    for path in paths:
        image, name = read_plane(path, find_image(path)).astype(float), Path(path).stem
        if (known := Path(path).with_suffix(".json")).exists():
            truth = json.loads(known.read_text())
            moons = tuple((moon["x"], moon["y"], moon.get("dmag", np.nan)) for moon in truth["moons"])
            others = tuple(map(tuple, truth["others"]))
            yield Case(name, image, moons, truth["diameter_px"], others, diffraction=truth.get("diffraction_px"))
            continue
        yield from (Case(name, one) for one in (image, recut(image, rng), recut(image, rng)))
        yield from (Case(f"any, {how}", one) for how, one in degraded(image, rng).items())
        if star is not None and path != psf:
            yield Case(name, *with_moons(image, star, rng))


def simulations(count: int, seed: int) -> Iterator[Case]:
    for size in DIAMETERS:
        for index in range(count):
            image, moons = simulated(size, 100 * seed + index, DMAGS)
            yield Case(f"simulated, {size} lambda/D", image, tuple(moons))


def binaries(paths: list[str], count: int, seed: int) -> Iterator[Case]:
    """A small primary under real stars, with one moon of dmag 0.2 to 3.5 at 1.5 to 8 FWHM from its limb."""
    rng = np.random.default_rng(seed)
    for stars in map(read_stars, paths):
        for size in np.repeat(BINARIES, count):
            camera = camera_for(stars, size, 1e5)
            scene = Scene.of(camera, make_body(camera.body_radius, int(rng.integers(10**6))), rng.choice(stars))
            scene = replace(scene, body=scene.body * camera.peak / scene.render().max())
            place = (1.2 * camera.body_radius + camera.sampling * 1.5 * (8 / 1.5) ** rng.random()) * np.exp(
                2j * np.pi * rng.random()
            )
            moon = scene.photocentre[0] + place.real, scene.photocentre[1] + place.imag, rng.uniform(0.2, 3.5)
            yield Case(f"binary, {size} FWHM", expose(scene.render([moon]), camera, rng), (moon,))


def pairs(paths: list[str], count: int, seed: int) -> Iterator[Case]:
    """Two lumpy bodies of one albedo under real stars. The moon is 0.15 to 0.6 as large, and 2 to 6 FWHM away."""
    rng = np.random.default_rng(seed)
    for stars in map(read_stars, paths):
        for size in np.repeat(PAIRS, count):
            camera, ratio = camera_for(stars, size, 3e4), 0.15 * 4 ** rng.random()
            bodies = (make_body(camera.body_radius * share, int(rng.integers(10**6))) for share in (1, ratio))
            scene, small = (Scene.of(camera, body, star) for star in [rng.choice(stars)] for body in bodies)
            apart = 1.2 * (1 + ratio) * camera.body_radius + camera.sampling * rng.uniform(2, 6)
            shift = np.rint(apart * np.real(np.exp(2j * np.pi * rng.random()) * np.array([1, -1j]))).astype(int)
            other = np.roll(small.body, shift, (1, 0)) * ratio**2 * scene.body.sum() / small.body.sum()
            light = replace(scene, body=scene.body + other).render()
            moon = small.photocentre[0] + shift[0], small.photocentre[1] + shift[1], -5 * np.log10(ratio)
            yield Case(f"pair, {size} FWHM", expose(light * camera.peak / light.max(), camera, rng), (moon,))
