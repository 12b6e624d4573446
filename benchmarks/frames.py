"""Single frames, real and simulated: false moons, steadiness under re-cutting, dmag errors, and what each rule buys.

Give reduced frames that hold no moon. Each is also cut out, turned and shifted, and gets moons that are images of the
frame named by `--psf`, a star, so that they are not images of the fitted PSF.
"""

import argparse
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from multiprocessing import Pool
from pathlib import Path
from typing import Any
from unittest.mock import patch

from common import row

# isort: split
import numpy as np
from detection import DIAMETERS, DMAGS, simulated
from reduction import reduce
from scipy import ndimage

from dehalo._calibrate.quality import empty_pixels
from dehalo._detect.candidates import Detection
from dehalo._errors import DataError
from dehalo._numerics.arrays import Array, Box
from dehalo._numerics.points import Stamp
from dehalo._readers.fits_pixels import find_image, read_plane

Moon = tuple[float, float, float]
# What stands in for each rule when it is switched off.
RULES: dict[str, tuple[str, Any]] = {
    "close moon": ("_core_fit.choice._with_moon", lambda window, family, first, alone: alone),
    "spots": ("_core_fit.start.bright_spots", lambda *_: []),
    "far halos": ("_deconvolve.blind.fit_halos", lambda data, model, *_: model),
    "core's shape": ("_deconvolve.blind.core_shape", lambda psf, *_: 0 * psf),
    "held peak": ("_deconvolve.blind.HELD_CORE", 0),
    "rings": ("_deconvolve.blind.MOST_STARTS", 1),
    "lit ground": ("_deconvolve.sources._lit_ground", lambda data, model: np.zeros_like(data.good)),
    "least jitter": ("_core_fit.telescope.Telescope.least_jitter", lambda values: values),
    "robust weights": ("_deconvolve.weights.robust_weight", lambda residual, *_: np.ones_like(residual)),
    "model error": ("_deconvolve.weights.MODEL_ERROR", 0),
    "gain's range": ("_deconvolve.weights.ETA_RANGE", (0, 1e9)),
    "sky's surface": ("_deconvolve.weights.SURFACE_SIGMA", 1e4),
    "twins": ("_moons.errors.from_twins", lambda field, flux, error: 0 * flux),
    "bright sources": ("_moons.errors.round_sources", lambda field, flux, error: 0 * flux),
    "rough patches": ("_moons.survey.rough_patches", lambda whitened, *_: np.ones_like(whitened)),
    "bright speckles": ("_moons.survey.bright_speckles", lambda contrast, *_: np.ones_like(contrast)),
    "points' tops": ("_detect.candidates.point_light", lambda signal, _: 0 * signal),
    "noisy patches": ("_moons.scatter.local_excess", lambda sigma, width: np.ones_like(sigma)),
    "crowds": ("_moons.chance.Chance.with_crowd", lambda chance, *_: chance),
    "ridges": ("_moons.survey.is_ridge", lambda *_: False),
    "limb rivals": ("_moons.survey.limb_rivals", lambda *_: []),
    "sources' skew": ("_moons.errors.EXPONENTIAL_SKEW", 0.0),
    "suspects": ("_moons.survey.MOST_SUSPECTS", 0),
    "probes": ("_moons.survey.measure_gain", lambda field, *_: np.ones_like(field.data)),
}


@dataclass(frozen=True)
class Case:
    name: str
    image: Array
    moons: tuple[Moon, ...] = ()


def recut(image: Array, rng: np.random.Generator) -> Array:
    y, x = np.unravel_index(ndimage.median_filter(np.nan_to_num(image), 5).argmax(), image.shape)
    top, bottom, left, right = rng.integers(80, 130, 4)
    cut = np.rot90(image[max(y - top, 0) : y + bottom, max(x - left, 0) : x + right], int(rng.integers(4)))
    return ndimage.shift(np.nan_to_num(cut), rng.uniform(0, 1, 2), mode="nearest")


def with_moons(image: Array, star: Array, rng: np.random.Generator) -> tuple[Array, tuple[Moon, ...]]:
    """Three moons, each 1.5 mag above the frame's 95% limit. `star` is centred, and sums to one."""
    found, moons, whole = reduce(image)[2], [], Box.of(image.shape)
    primary, limits = found.primary, found.limits
    image = np.where(empty_pixels(image), np.nan, image)  # a blank border gets no light
    for turn, distance in zip(rng.uniform(0, 7) + np.array([0, 1.9, 4.5]), (4, 6.5, 9), strict=True):
        place = (primary.diameter / 2 + distance * primary.psf_fwhm) * np.exp(1j * turn)
        x, y = primary.x + place.real, primary.y + place.imag
        dmag = float(np.interp(abs(place), limits.separation, limits.dmag_95)) - 1.5
        image += primary.flux * 10 ** (-0.4 * dmag) * Stamp(x, y, whole, Box.centred(star.shape)).image(star)
        moons.append((x, y, dmag))
    return image, tuple(moons)


def cases(paths: list[str], psf: str | None, seed: int) -> Iterator[Case]:
    rng, star = np.random.default_rng(seed), reduce(read_plane(psf, find_image(psf)))[1].psf_on_frame if psf else None
    for path in paths:
        image, name = read_plane(path, find_image(path)).astype(float), Path(path).stem
        yield from (Case(name, one) for one in (image, recut(image, rng), recut(image, rng)))
        if star is not None and path != psf:
            yield Case(name, *with_moons(image, star, rng))


def tally(case: Case, found: Detection) -> tuple[int, list[float]]:
    """The count of false moons, and the dmag error of each true one over the quoted error."""
    claimed, width = [peak for peak in found.candidates if peak.kind == "moon"], found.primary.psf_fwhm
    pairs = [(peak, dmag) for peak in claimed for x, y, dmag in case.moons if np.hypot(peak.x - x, peak.y - y) < width]
    return len(claimed) - len(pairs), [(peak.dmag - dmag) / peak.dmag_err for peak, dmag in pairs]


def measure(case: Case, rules: list[str]) -> dict[str, Any]:
    try:
        found = reduce(case.image)[2]
    except DataError:
        return {}
    outcome = {"": tally(case, found), "sizes": (found.primary.diameter, found.primary.psf_fwhm)}
    for rule in rules:
        outcome[rule] = 0, []  # if the frame then fails
        with patch(f"dehalo.{RULES[rule][0]}", RULES[rule][1]), suppress(DataError):
            outcome[rule] = tally(case, reduce(case.image)[2])
    return outcome


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("frames", nargs="*", metavar="FITS")
    parser.add_argument("--psf", metavar="FITS")
    parser.add_argument("--simulated", type=int, default=2, help="frames of each size of body")
    parser.add_argument("--without", nargs="*", default=[], choices=RULES, help="rules to switch off, one at a time")
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    every = list(cases(arguments.frames, arguments.psf, arguments.seed))
    for size in DIAMETERS:
        scenes = (simulated(size, 100 * arguments.seed + index, DMAGS) for index in range(arguments.simulated))
        every += [Case(f"simulated, {size} lambda/D", image, tuple(moons)) for image, moons in scenes]
    with Pool() as pool:
        results = list(zip(every, pool.starmap(measure, [(case, arguments.without) for case in every], 1), strict=True))
    row(
        "Frame",
        "Reduced",
        "False moons",
        "Diameter (px)",
        "FWHM (px)",
        "Moons found",
        "dmag error / quoted",
        header=True,
    )
    for name in dict.fromkeys(case.name for case in every):
        own = [(case, result) for case, result in results if case.name == name]
        done = [result for _, result in own if result]
        errors = [error for result in done for error in result[""][1]]
        ranges = (
            f"{min(values):.1f} to {max(values):.1f}" for values in zip(*(one["sizes"] for one in done), strict=True)
        )
        found = f"{len(errors)} of {sum(len(case.moons) for case, _ in own)}", " ".join(f"{one:+.1f}" for one in errors)
        row(name, f"{len(done)} of {len(own)}", sum(result[""][0] for result in done), *ranges, *found)
    row("Switched off", "False moons", "Moons found", header=True)
    for rule in ("", *arguments.without):
        tallies = [result[rule] for _, result in results if result]
        row(rule or "nothing", sum(false for false, _ in tallies), sum(len(errors) for _, errors in tallies))
