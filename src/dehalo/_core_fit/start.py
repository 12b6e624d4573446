"""Step 1 of the paper: a thresholded object under a Moffat PSF. Here the object is shaded, not flat."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import ndimage, optimize

from dehalo._calibrate.frame import SMOOTHING_PX, Frame, sight
from dehalo._calibrate.primary import LEAST_SNR, NO_BODY, Sighting, edges, silhouette
from dehalo._core_fit.moffat import Mixture, components
from dehalo._core_fit.resolution import Resolution, measure_resolution
from dehalo._numerics.arrays import Array, Box, centroid, reframe
from dehalo._numerics.body import LIT
from dehalo._numerics.convolve import Grid, smoothed
from dehalo._numerics.guard import breaking_down
from dehalo._numerics.peaks import segments
from dehalo._numerics.points import FWHM_PER_SIGMA, Source
from dehalo._numerics.robust import median3, spread

LIMB_FALL = 2.5  # FWHM: the softest edge that is a limb. The halo's own edge, at the control radius, is far softer.
LIMB_STEP = 0.12  # of the level: the least that is lost over a limb
RING_ZONE = 3.0  # FWHM outside an edge, within which another is its diffraction ring
UNSHARP, BROAD = 0.6, 4.0  # the share of the broad light that is taken out, and its Gaussian sigma in FWHM
SHADING_ROUNDS = 4
LEAST_SHARE = 0.02  # of the light in the core; each halo keeps a hundredth of that, so that the PSF stays positive
POINT_CONTRAST = 0.055  # rms of a point source's speckles over its halo, as `_hidden_body` filters them
KINK = 1.15  # how much too small a saturated body still makes the width
USUAL_SHARES = (0.35, 0.15, 0.3, 0.15, 0.05)  # where saturation hides the core


@dataclass(frozen=True)
class Core:
    """`body` is on the frame's grid; it, `threshold` and the field `stars` are in the frame's units.

    `rivals` are the thresholds of the other outlines that the body could have, the likeliest first. A `hidden` body
    lies deep inside a saturated patch: its size comes from its speckles, and its flux from a usual PSF.
    """

    body: Array
    threshold: float
    psf: Mixture
    resolution: Resolution
    stars: tuple[Source, ...] = ()
    rivals: tuple[float, ...] = ()
    hidden: bool = False


def limbs(primary: Sighting, width: float, noise: float) -> list[tuple[float, Array]]:
    """The threshold and silhouette of each edge that may be the limb, the likeliest first.

    The strongest edge may be that of a cloud, or of the brighter half of a disc. A PSF has no sharp step far from its
    core, so a closed one further out belongs to the body. Taking out part of the broad light makes it an isophote.
    """
    blur, found = np.hypot(width, FWHM_PER_SIGMA * SMOOTHING_PX), [(primary.edge.level, primary.mask)]
    radius = primary.edge.radius + blur * (1 if primary.edge.resolved else RING_ZONE)
    sharp = primary.smooth - UNSHARP * smoothed(primary.smooth, BROAD * width)
    for edge in edges(sharp):
        if edge.radius > radius and edge.fall < LIMB_FALL * blur and edge.step > LEAST_SNR * noise:
            mask = silhouette(sharp, edge)
            level = float(np.median(primary.smooth[mask & ~ndimage.binary_erosion(mask)]))
            closed = not (mask[[0, -1]].any() or mask[:, [0, -1]].any())
            if closed and edge.step > LIMB_STEP * level and mask[primary.mask].mean() > 0.5:
                found.append((level, mask | primary.mask))
                radius = edge.radius + blur
    return found[::-1]


def _with_dim_parts(mask: Array, sharp: Array, width: float) -> Array:
    """A large body's silhouette, with what is lit beside it in `sharp`, the image less its halo: a lobe, say."""
    radius = np.sqrt(mask.sum() / np.pi)
    if radius < LIMB_FALL * width:
        return mask
    box = Box.holding(mask).grown(int(radius)) & Box.of(mask.shape)
    part, inner = sharp[box.slices], mask[box.slices]
    # The opening leaves out the blur along the limb, and any moon.
    lit = (part > LIT * np.median(part[inner])) & (ndimage.distance_transform_edt(~inner) > width / 2)
    lit = ndimage.binary_opening(lit, iterations=int(np.ceil(width / 2)))
    labels = segments(lit)
    lit &= np.bincount(labels.ravel())[labels] > np.pi * width**2
    return reframe(
        inner | ndimage.binary_dilation(lit, iterations=int(width)) & (part > LIT * np.median(part[inner])),
        box,
        Box.of(mask.shape),
    )


def _hidden_body(signal: Array, sigma: Array, saturated: Array, mask: Array, width: float) -> Array | None:
    """A disc in the middle of a saturated patch, if the speckles round it are too sharp for a body that fills it.

    Speckles are images of the body, so their contrast falls in inverse proportion to its diameter.
    """
    if np.count_nonzero(saturated & mask) < mask.sum() / 3:
        return None
    box = Box.holding(mask).grown(int(7 * width)) & Box.of(mask.shape)
    around = ndimage.distance_transform_edt(~(mask | saturated)[box.slices]) / width
    zone, light = (around > 2) & (around < 6), np.log(np.maximum(signal, sigma)[box.slices])
    relief = ndimage.gaussian_filter(light, width / 4) - ndimage.gaussian_filter(light, width / 2)
    contour = np.rint(around[zone] * width).astype(int)
    if contour.size < 100:
        return None
    ripple = spread(relief[zone] - (np.bincount(contour, relief[zone]) / np.maximum(np.bincount(contour), 1))[contour])
    contrast = np.sqrt(max(ripple**2 - np.median((sigma[box.slices] * np.exp(-light))[zone]) ** 2 / width**2 / 2, 1e-6))
    size = width * max(POINT_CONTRAST / contrast, 1)
    if size + width > np.sqrt(mask.sum() / np.pi):
        return None
    disc = Box.of(mask.shape).radius(*centroid(mask & saturated, Box.of(mask.shape)))
    return np.clip(np.sqrt(size**2 - 0.75 * width**2) / 2 + 0.5 - disc, 0, 1).astype(np.float32)


def _fit_shares(blurred: list[Array], smooth: Array, trust: Array) -> Array:
    """The amplitudes of the blurred images that best add up to `smooth`."""
    step = 1 + int(np.sqrt(smooth.size) / 200)
    design = np.stack([(image * trust)[::step, ::step].ravel() for image in blurred], 1).astype(float)
    amplitudes = optimize.nnls(design, (smooth * trust)[::step, ::step].ravel().astype(float))[0]
    return np.maximum(amplitudes, max(amplitudes.sum(), 1e-9) * LEAST_SHARE * np.r_[1, np.full(len(blurred) - 1, 0.01)])


def _shade(
    shape: Array, smooth: Array, sigma: Array, use: Array, width: float, *, hidden: bool
) -> tuple[Array, Mixture, Array]:
    """Fit the halos' shares and the body's shading in turn, within the body's `shape`. Also returns the halo."""
    box = Box.holding(shape > 0)
    grid, body = Grid.of(Box.of(smooth.shape), box), (shape * np.maximum(smooth, 1e-3))[box.slices]
    parts = [grid.spectrum(part) for part in components(np.hypot(width, FWHM_PER_SIGMA * SMOOTHING_PX), grid.offsets)]
    # Each ring counts alike, by its relative error, or the far field's many pixels would decide.
    rings = Box.of(smooth.shape).radius(*centroid(body, box)) + np.sqrt(shape.sum())
    trust = use / (np.maximum(smooth, 0) + 10 * sigma) / rings
    for _ in range(SHADING_ROUNDS):
        spectrum = grid.spectrum(body)
        blurred = [grid.image(spectrum * part)[grid.valid] for part in parts]
        amplitudes = _fit_shares(blurred, smooth, trust)
        if hidden:
            amplitudes[:2] = amplitudes[2:].sum() * np.divide(USUAL_SHARES[:2], sum(USUAL_SHARES[2:]))
        model = sum(amplitude * image[box.slices] for amplitude, image in zip(amplitudes, blurred, strict=True))
        ratio = np.clip(smooth[box.slices] / np.maximum(model, 1e-9), 0.5, 2)
        body = (
            body * amplitudes.sum() * np.where(use[box.slices], ratio, 1 if hidden else np.maximum(ratio, 1))
        ).astype(np.float32)
    psf = Mixture(width, tuple((amplitudes / amplitudes.sum()).tolist()))
    return reframe(body, box, Box.of(smooth.shape)), psf, np.tensordot(amplitudes[2:], blurred[2:], 1)


def _resolution(frame: Frame, signal: Array, sigma: Array, mask: Array, diffraction_px: float | None) -> Resolution:
    """Saturation leaves a kink, which would pass for fine detail. A sine rounds most of it off."""
    well = signal[frame.saturated & mask].max(initial=0)
    if well <= 0:
        return measure_resolution(signal, sigma, mask, diffraction_px)
    found = measure_resolution(well * np.sin(np.minimum(signal / well, 1) * np.pi / 2), sigma, mask, diffraction_px)
    return found if diffraction_px else Resolution(KINK * found.width, found.width)


def fit_core(
    frame: Frame,
    *,
    diffraction_px: float | None = None,
    resolution: Resolution | None = None,
    threshold: float | None = None,
) -> Core:
    """The start of the deconvolution.

    `diffraction_px` is lambda/D. A start's `resolution` and a `threshold` give its rival.
    """
    with breaking_down(NO_BODY):
        return _fit_core(frame, diffraction_px, resolution, threshold)


def _fit_core(
    frame: Frame, diffraction_px: float | None, resolution: Resolution | None, threshold: float | None
) -> Core:
    signal, noise = frame.signal(), frame.noise.scaled(1 / frame.plateau)
    primary, spikes = sight(signal, noise, (frame.x, frame.y))
    signal = np.where(spikes, median3(median3(signal)), signal)
    sigma = np.sqrt(noise.variance(ndimage.uniform_filter(signal, 5)))
    resolution = resolution or _resolution(frame, signal, sigma, primary.mask, diffraction_px)
    # A core that starts too wide makes a small body a ring, and stays so. One too narrow widens by itself.
    width, use = resolution.least, ~ndimage.binary_dilation(frame.saturated) & (primary.smooth != 0)
    hidden = _hidden_body(signal, sigma, frame.saturated, primary.mask, resolution.width)
    choices = (
        limbs(primary, resolution.width, np.sqrt(noise.read_variance))
        if hidden is None
        else [(primary.edge.level, hidden)]
    )
    level, shape = min(choices, key=lambda choice: abs(choice[0] * frame.plateau - threshold) if threshold else 0)
    body, psf, halo = _shade(shape, primary.smooth, sigma, use, width, hidden=hidden is not None)
    if hidden is None and (wider := _with_dim_parts(shape, primary.smooth - halo, width)).sum() > shape.sum():
        body, psf, _ = _shade(wider, primary.smooth, sigma, use, width, hidden=False)
    peak, whole = float(psf.image(Box.around(0, 0, 0)).item()), Box.of(signal.shape)
    return Core(
        body=body * np.float32(frame.plateau),
        threshold=level * frame.plateau,
        psf=psf,
        resolution=resolution,
        stars=tuple(Source(x, y, frame.plateau * float(signal[whole.nearest(x, y)]) / peak) for x, y in primary.stars),
        rivals=tuple(other * frame.plateau for other, _ in choices if other != level),
        hidden=hidden is not None,
    )
