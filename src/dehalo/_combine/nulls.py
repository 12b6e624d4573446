"""How rare a track is, from the same maps where no moon can add up.

The track turned about the primary meets the same kind of speckles for as long, and so gives the stack's spread. Turned
by another angle in each frame, it gives the tail: the distribution of all such shuffles at once follows from each
frame's own values.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage, special

from dehalo._combine.throughput import Subtraction
from dehalo._combine.tracks import Track
from dehalo._combine.views import Frames, Maps
from dehalo._moons.chance import as_gaussian
from dehalo._numerics.arrays import Array
from dehalo._numerics.robust import clipped_spread

# Lengths are in FWHM of the PSF.
RADIAL_SHIFTS = np.linspace(-1.8, 1.8, 5)
BESIDE = np.linspace(1.5, 3.5, 5)  # from a track, clear of its own core: about 50 independent samples
BESIDE_CHANCE = 1.1  # an rms up to this is chance
FLICKER_CHANCE = 0.05  # the share of faint moons whose frames differ enough to count against them
MOST_FLICKER = 2.0  # beyond it, the changes are a bright source's own
MOST_TURNS = 120
PRIOR_FREEDOM = 15.0  # of the spread that the weights predict, which is right to about a fifth
CLEARANCE = 2.5  # from the track itself
COMPARABLE = 0.6  # of the usual weight in a ring
CALMEST = 0.85  # of the variance that the subtraction should leave
UNPARTED = 0.6  # the overlap of a track that moves by little more than one FWHM among the speckles
CLIP = 5.0  # sigma: a track's own deviant frame is clipped too
BLUR = 0.5  # of each frame's rms: the Gaussian that smooths its values, and so reaches beyond the highest of them
LEVELS = np.linspace(0, 40, 401)
NULL_RANK = 3  # of the negated maps' peaks: steadier than their first, and still in the tail
NULL_SCATTER = 1.05  # how far chance moves that peak


@dataclass(frozen=True)
class Null:
    """A track's `error` in flux, and the Gaussian sigma that is as `rare` as each S/N in `LEVELS`.

    `kept` is the share of its flux that the subtraction left in each frame, and `spread` the stack's over what the
    weights say. The nulls alone gave the spread `measured`, which a lasting speckle may exceed. `overlap` is one if the
    track stays on one speckle, and falls as it crosses more.
    """

    error: float
    rare: Array
    kept: Array
    spread: float
    measured: float
    overlap: float

    def gaussian(self, snr: float) -> float:
        return float(np.interp(snr, LEVELS, self.rare))

    def level(self, sigma: float) -> float:
        return float(np.interp(sigma, self.rare, LEVELS))


def sampled(frames: Frames, maps: Sequence[Maps], places: Array) -> Array:
    """The flux and the weight of each frame's maps at its row of `places`, which are `east + i north` in mas."""
    values = []
    for view, own, row in zip(frames.views, maps, places, strict=False):
        where = view.geometry.to_pixels(np.c_[row.real, row.imag]).T[::-1]
        values.append([ndimage.map_coordinates(image, where, order=0) for image in (own.flux, own.weight)])
    return np.swapaxes(values, 0, 1)


def _on_sky(frames: Frames, pixels: Array) -> Array:
    return np.array([view.geometry.to_sky(at) for view, at in zip(frames.views, pixels, strict=True)]) @ (1, 1j)


def _turned(frames: Frames, maps: Sequence[Maps], track: Track) -> tuple[Array, float]:
    """Each frame's S/N on copies of a track that are turned about the primary, and the area that each stands for."""
    width = frames.width_mas
    radius = max(float(np.hypot(*track.position)) / width, 1.0)
    turns = np.linspace(-np.pi, np.pi, int(min(4 * np.pi * radius + 20, MOST_TURNS)), endpoint=False)
    turns = turns[np.abs(turns) > min(CLEARANCE / radius, np.pi / 2)]
    # Copies further in and out are moved among the speckles, so that they cross as many of them as the track does.
    outward = np.exp(1j * np.angle(frames.places(track.pixels).mean(0) @ (1, 1j))) * width
    steps = frames.pupil[: len(track.pixels)] @ (outward.real, outward.imag)
    shifted = _on_sky(frames, track.pixels[:, None] + RADIAL_SHIFTS[:, None] * steps[:, None])
    copies = shifted[..., None] * np.exp(1j * turns)
    flux, weight = sampled(frames, maps, copies.reshape(len(copies), -1)).reshape(2, *copies.shape)
    # Where a source or a bright speckle has lowered the weight, the map is calmer than elsewhere.
    seen = weight > COMPARABLE * np.sort(weight)[..., [3 * turns.size // 4]]
    values = np.where(seen, flux * np.sqrt(weight), np.nan).reshape(len(copies), -1)
    return values, 2 * np.pi * radius * width**2 * np.ptp(RADIAL_SHIFTS) / values.shape[1]


def _restlessness(frames: Frames, maps: Sequence[Maps], track: Track) -> float:
    """The rms S/N of the tracks that run beside this one. What a ghost or a bright speckle leaves is no lone peak."""
    beside = np.outer(
        BESIDE * frames.width_mas, np.exp(2j * np.pi * np.arange(BESIDE.size**2) / BESIDE.size**2)
    ).ravel()
    flux, weight = sampled(frames, maps, _on_sky(frames, track.pixels)[:, None] + beside)
    total, weights = (flux * weight).sum(0), weight.sum(0)
    snr = total[weights > 0] / np.sqrt(weights[weights > 0])
    return float(np.sqrt(np.minimum(snr**2, CLIP**2).sum() / max(snr.size, 1)))


def _flicker(track: Track, kept: Array) -> float:
    """The rms S/N by which a track's frames differ from one steady source, over what chance allows. Speckles flare."""
    if (freedom := np.count_nonzero(track.weight) - 1) < 2:
        return 0.0
    flux = track.steady_flux()
    left = flux - kept * track.mean(flux * kept) / max(track.mean(kept**2), 1e-6)
    return min(float(np.sqrt(track.weight @ left**2 / special.chdtri(freedom, FLICKER_CHANCE))), MOST_FLICKER)


def shuffled_tail(terms: Array) -> Array:
    """The Gaussian sigma as rare as each of `LEVELS`, for the sum of one random term from each row, of unit variance.

    By the saddle-point method: with K(t) the sum's cumulant generating function, a level K'(t) is as rare as
    `sqrt(2 (t K'(t) - K(t)))`. NaN is no term.
    """
    seen = np.isfinite(terms)
    centred = np.nan_to_num(terms) - np.nansum(terms, 1, keepdims=True) / np.maximum(seen.sum(1, keepdims=True), 1)
    variance = (np.square(centred * seen).sum(1) / np.maximum(seen.sum(1), 1)).sum()
    tilts = np.r_[np.linspace(0, 10, 21), np.geomspace(12, 200, 8)]
    generating, slope = np.square(BLUR * tilts) / 2, BLUR**2 * tilts
    for row, use in zip(centred * np.sqrt((1 - BLUR**2) / max(variance, 1e-30)), seen, strict=True):
        if (own := row[use].astype(np.float32)).size:
            tilted = np.exp(np.outer(tilts.astype(np.float32), own - own.max()))
            total = tilted.sum(1)
            generating, slope = generating + tilts * own.max() + np.log(total / own.size), slope + tilted @ own / total
    return np.minimum(np.interp(LEVELS, slope, np.sqrt(np.maximum(2 * (tilts * slope - generating), 0))), LEVELS)


def _skewness(values: Array) -> float:
    """Speckles that flare are few and bright, so their tail reaches far beyond the highest that the nulls meet."""
    known = values[np.isfinite(values)].clip(-CLIP, CLIP)
    return float(np.mean((known - known.mean()) ** 3) / max(known.std() ** 3, 1e-30)) if known.size else 0.0


def _overlap(frames: Frames, track: Track) -> float:
    """The variance of the mean of lasting speckles along a track, over that of one."""
    thinned = np.unique(np.linspace(0, len(track.pixels) - 1, 50).astype(int))
    places, shares = frames.places(track.pixels)[thinned] / frames.width_mas, track.weight[thinned]
    alike = np.exp(-4 * np.log(2) * np.square(places[:, None] - places).sum(-1))
    return float(shares @ alike @ shares / max(shares.sum(), 1e-30) ** 2)


def null_of(frames: Frames, maps: Sequence[Maps], subtraction: Subtraction, track: Track, length: float) -> Null:
    """`length` is the Gaussian width of a peak there, in mas: one independent sample takes up `pi length^2`."""
    values, area = _turned(frames, maps, track)
    shares = np.sqrt(track.weight / max(track.weight.sum(), 1e-30))[:, None]
    terms, coverage = np.clip(values, -CLIP, CLIP) * shares, (np.isfinite(values) * shares**2).sum(0)
    stacks = (np.nansum(terms, 0) / np.sqrt(np.maximum(coverage, 1e-9)))[coverage > 0.6]
    kept, samples = subtraction.kept(track.pixels, track.weight), stacks.size * min(area / (np.pi * length**2), 1)
    # A least-squares subtraction takes as much of the variance along a track as of its flux, and no more.
    least, freedom = float(np.clip(track.mean(kept), 0.01, 1)), samples + PRIOR_FREEDOM
    measured = clipped_spread(stacks, 4.5) ** 2 if stacks.size else 0.0
    spread = np.sqrt(max((samples * measured + PRIOR_FREEDOM * least) / freedom, CALMEST * least))
    noise = spread / np.sqrt(max(track.weight.sum(), 1e-30))
    # What the subtraction leaves of a speckle is in every frame, so it averages only as the track leaves it.
    still = frames.fixed_in_pupil(frames.places(track.pixels)[len(kept) // 2])[: len(kept)]
    overlap = _overlap(frames, track)
    lasting = track.mean(track.speckles) * np.sqrt(overlap) * (overlap > UNPARTED)
    lasting *= abs(track.mean(subtraction.kept(still, track.weight))) if lasting else 0
    noise = max(noise, lasting)
    skew = np.median([view.skew for view in frames.views]) * np.sqrt(overlap) * lasting / noise
    # A sum over n independent places keeps 1 / sqrt(n) of their skewness. Frames that share a place count as one.
    skew = max(skew, _skewness(values) * np.sqrt(overlap))
    rare = np.minimum(shuffled_tail(terms), as_gaussian(LEVELS, skew, np.array(1e9)))
    rare = np.sqrt(freedom * np.log1p(rare**2 / freedom))  # Student's t, as the spread is measured
    rough = max(_restlessness(frames, maps, track) / spread / BESIDE_CHANCE, _flicker(track, kept), 1)
    rare = np.interp(LEVELS / rough, LEVELS, rare)
    return Null(
        noise / max(track.mean(kept), 1e-3), rare, kept, float(noise * np.sqrt(track.weight.sum())), spread, overlap
    )


@dataclass(frozen=True)
class Trials:
    """The volume searched, in mas. A peak's Gaussian width is one of the `lengths` at each of the `radii`.

    Moons are likelier near the primary, as one over the separation, and `reach` is that prior's sum over the field.
    `drift` is how far the fastest moon moves in the rms time from the reference. `scale` widens the noise's tail.
    """

    radii: Array
    lengths: Array
    reach: float
    drift: float
    scale: float = 1.0

    def length(self, separation: float) -> float:
        return float(np.interp(separation, self.radii, self.lengths))

    def expected(self, sigma: Array | float, separation: float) -> Array:
        """The count of noise peaks as rare as one at this separation: the Euler characteristic of a Gaussian field.

        `N = A exp(-z^2 / 2) (z / (2 pi)^1.5 + pi V (z^2 - 1) / (2 pi)^2 + pi V^2 (z^3 - 3 z) / (2 pi)^2.5)`
        """
        z = np.maximum(np.asarray(sigma, float) / self.scale, 2.5)
        length = self.length(separation)
        drift = self.drift / length
        terms = (
            z / (2 * np.pi) ** 1.5
            + np.pi * drift * (z**2 - 1) / (2 * np.pi) ** 2
            + np.pi * drift**2 * (z**3 - 3 * z) / (2 * np.pi) ** 2.5
        )
        return max(self.reach * separation / length**2, 1) * terms * np.exp(-(z**2) / 2)

    def level(self, count: float, separation: float) -> float:
        """The Gaussian sigma above which `count` noise peaks are expected."""
        sigma = np.linspace(2.5, 15, 1000) * self.scale
        return float(np.interp(-np.log(count), -np.log(self.expected(sigma, separation)), sigma))

    def checked_against(self, dips: list[tuple[float, float]]) -> Trials:
        """Widen the tail if the negated maps peak too high. Each dip is a Gaussian sigma and a separation."""
        ratios = sorted(sigma / self.level(NULL_RANK - 1 / 3, separation) for sigma, separation in dips)
        return replace(self, scale=max(1.0, ratios[-NULL_RANK] / NULL_SCATTER)) if len(ratios) >= NULL_RANK else self
