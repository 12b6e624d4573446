"""How sharp the frame is, from the frequency at which its power spectrum meets the noise."""

from __future__ import annotations

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, ndimage

from dehalo._numerics.arrays import Array, Box, reframe
from dehalo._numerics.convolve import frequencies
from dehalo._numerics.points import NARROWEST

RINGS = 32
MARGIN = 20  # px over which the window falls, round the body
FAINT = 3.0  # times the noise's power
MOST_TILES = 24
CLIFF, CLIFF_SPAN = 100.0, 1.3  # a fall in power, and a ratio of frequencies. No body's own spectrum is so steep.
CONTRADICTED = 0.8  # a frame with strong detail finer than this share of the header's lambda/D shows that to be wrong


def _radial_power(image: Array) -> Array:
    ring = np.rint(2 * RINGS * np.hypot(*frequencies(image.shape))).astype(int).ravel()
    counts, rings = np.bincount(ring), np.arange(1, RINGS + 1)
    power = np.bincount(ring, np.abs(fft.rfft2(image.astype(float))).ravel() ** 2)[counts > 0] / counts[counts > 0]
    return np.maximum(np.interp(rings, np.flatnonzero(counts), power), 1e-30)


def _noise_colour(signal: Array, sigma: Array) -> Array:
    """The shape of the noise's spectrum, which an interpolation bends: the median over the faintest tiles."""
    side = min(RINGS, *signal.shape)
    tiles, noise = (sliding_window_view(image, (side, side))[:: side // 2, :: side // 2] for image in (signal, sigma))
    rows, columns = np.unravel_index(np.argsort(noise[..., ::4, ::4].mean((2, 3)), None), tiles.shape[:2])
    window, spectra = np.outer(*[np.hanning(side)] * 2), []
    for index in np.unique(np.linspace(0, rows.size / 3, MOST_TILES).astype(int)):
        tile = tiles[rows[index], columns[index]]
        power = _radial_power((tile - tile.mean()) * window)
        spectra.append(power / power[RINGS // 2 :].mean())
    colour = np.median(spectra, 0)
    return np.minimum(colour, colour[RINGS // 4 :].max())  # the halo's slope is no noise


def _crossing(ratio: Array, level: float) -> float:
    """The frequency, in cycles per pixel, at which `ratio` first falls to `level`."""
    falling = np.minimum.accumulate(np.log(ratio))
    return float(np.interp(-np.log(level), -falling, np.arange(1, ratio.size + 1))) / (2 * RINGS)


def _floor(ratio: Array) -> float:
    """The power that did not come through the telescope: the noise, or the shelf at the foot of a cliff.

    The errors of the flat field, and an interpolation, make such a shelf under a bright point.
    """
    rings, envelope = np.arange(1, ratio.size + 1), np.maximum.accumulate(np.log(ratio)[::-1])[::-1]
    falls = np.interp(rings / CLIFF_SPAN, rings, envelope) - envelope
    shelf = np.exp(envelope[falls.argmax()]) / FAINT if falls.max() > np.log(CLIFF) else 0
    return float(max(ndimage.uniform_filter1d(ratio, 5).min(), shelf))


def _rounded_over(signal: Array, saturated: Array) -> Array:
    """The image with the smoothest surface over its saturated pixels, whose kink would pass for fine detail."""
    from scipy import sparse  # few frames need it

    box, filled = Box.holding(saturated).grown(3) & Box.of(signal.shape), signal.copy()
    known, hole = signal[box.slices].ravel(), saturated[box.slices].ravel()
    bend = sparse.linalg.LaplacianNd(box.shape, dtype=float).tosparse()
    rows = (bend @ bend @ bend).tocsr()[hole]  # so that the slope and the curvature both run on across the rim
    filled[saturated] = sparse.linalg.spsolve(rows[:, hole], -rows @ (known * ~hole))
    return filled


def measure_resolution(
    signal: Array, sigma: Array, mask: Array, saturated: Array, diffraction_px: float | None
) -> tuple[float, bool]:
    """Lambda/D in px, and whether that is the header's `diffraction_px`. `mask` is the body, and `sigma` the noise.

    A telescope passes nothing beyond D/lambda. A bright, sharp source shows power nearly up to there, and then loses
    it at once. The spectrum of a faint or soft one meets the noise early and gently, so the cut-off is extrapolated.
    A bright moon or a defect lays a shelf across the spectrum, so the last decade alone counts if that is steeper.
    """
    if (saturated & mask).any():
        signal = _rounded_over(signal, saturated & mask)
    box = Box.holding(mask).grown(MARGIN + 4)
    box = box.grown(max(2 * RINGS - min(box.shape) + 1, 0) // 2)
    inside = reframe(np.ones(signal.shape, np.float32), Box.of(signal.shape), box)
    rim = ndimage.distance_transform_edt(np.pad(inside, 1))[1:-1, 1:-1]
    window = np.sin(np.pi / 2 * np.minimum(rim / MARGIN, 1)) ** 2
    cut = reframe(signal, Box.of(signal.shape), box) * window
    ratio = _radial_power(cut) / _noise_colour(signal, sigma)
    ratio /= _floor(ratio)
    faint, middle, strong = (_crossing(ratio, FAINT * 10**decades) for decades in range(3))
    if diffraction_px and 1 / strong > CONTRADICTED * diffraction_px:
        return max(diffraction_px, NARROWEST), True
    cutoff = faint + min(faint - strong, 2 * (faint - middle))  # two more decades down
    return max(min(1.1 / cutoff, 1 / faint), NARROWEST), False
