"""Step 1 of the paper: a thresholded flat object under an elliptical Moffat core."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from dehalo._calibrate.frame import Frame, Quality, despiked, spikes
from dehalo._calibrate.limb import find_body, find_limb
from dehalo._numerics.arrays import Array, Box, reframe
from dehalo._numerics.convolve import Grid

BRIGHT_SHARE = 0.15  # of the plateau: fainter pixels are mostly halo, which a core cannot fit
LARGEST_CORE = 6.0  # px of radius: a larger image is resolved, whatever its profile
LIMB_SHARE = 0.8  # of the limb's width, which holds the body's shading and our smoothing too
STAR_FLATNESS = 0.285
MISFIT = 0.03  # of the plateau: larger residuals are surface markings or moons, and count less
# The two ellipticity terms and the pedestal are fitted about one, since finite-difference steps are relative.
CENTRED = np.array([0, 0, 1, 1, 0, 0, 0, 1])
CORE_BETA, HALO_BETA = 2.5, 1.7  # fixed: the bright pixels cannot tell a slope from a share of halo


@dataclass(frozen=True)
class Moffat:
    """Widths in pixels along the two axes; `angle_deg` turns the first from +x towards +y."""

    fwhm_a: float
    fwhm_b: float
    angle_deg: float
    beta: float

    @property
    def fwhm(self) -> float:
        return float(np.sqrt(self.fwhm_a * self.fwhm_b))

    def image(self, offsets: Box) -> Array:
        """`(1 + (2^(1/beta) - 1) (2 r / fwhm)^2)^-beta`, scaled to a unit integral over the plane."""
        y, x = offsets.coordinates()
        cos, sin = float(np.cos(np.radians(self.angle_deg))), float(np.sin(np.radians(self.angle_deg)))
        sharpness = 4 * (2 ** (1 / self.beta) - 1)
        radius2 = ((x * cos + y * sin) / self.fwhm_a) ** 2 + ((y * cos - x * sin) / self.fwhm_b) ** 2
        peak = sharpness * (self.beta - 1) / (np.pi * self.fwhm_a * self.fwhm_b)
        return peak * (1 + sharpness * radius2) ** -self.beta


@dataclass(frozen=True)
class Core:
    """`body` is the flat object on the frame's grid; it and `threshold` are in the frame's units."""

    body: Array
    threshold: float
    moffat: Moffat
    halo: Moffat
    halo_share: float

    @property
    def resolved(self) -> bool:
        return bool(np.count_nonzero(self.body) > 1)

    def psf(self, offsets: Box) -> Array:
        return _blend(self.moffat, self.halo, self.halo_share, offsets)


def _blend(core: Moffat, halo: Moffat, share: float, offsets: Box) -> Array:
    """A lone Moffat widens to cover the halo. A second, round and wide one leaves the first to the core."""
    return ((1 - share) * core.image(offsets) + share * halo.image(offsets)).astype(np.float32)


def flatness(image: Array) -> float:
    """The area above 80% of the peak over that above 40%: about 0.25 for a star, and one for a sharp disc."""
    fine = ndimage.zoom(image, 4, order=3)
    return np.count_nonzero(fine > 0.8 * fine.max()) / np.count_nonzero(fine > 0.4 * fine.max())


def fit_core(frame: Frame) -> Core:
    """Fit the threshold, the object's level and the Moffat core to the bright pixels."""
    from scipy import optimize  # here, since later stages import this module for `Core` alone

    whole = Box.of(frame.image.shape)
    known = frame.quality & ~np.uint8(Quality.SATURATED) == 0
    signal = np.where(known, frame.image - np.float32(frame.background), 0) / np.float32(frame.plateau)
    smooth = despiked(signal, known)
    blurred = ndimage.gaussian_filter(smooth, 1.0)
    mask, _ = find_body(blurred)
    radius = float(np.sqrt(mask.sum() / np.pi))
    # The shading of a large body and a strong halo both pull the core wide, but it cannot be wider than the limb.
    limb = find_limb(blurred, radius + 4) if radius > 2 * LARGEST_CORE else None
    widest = max(LIMB_SHARE * limb.width, 5.0) if limb else np.inf
    box = Box.holding(mask).grown(4 + int(min(0.4 * radius, 12))) & whole
    grid = Grid.of(box, box)
    smooth, mask = smooth[box.slices], mask[box.slices]
    cleaned = np.where(
        spikes(signal[box.slices], smooth, np.array(MISFIT / 6)) | ~known[box.slices], smooth, signal[box.slices]
    )
    point = radius < LARGEST_CORE and flatness(cleaned * ndimage.binary_dilation(mask, iterations=2)) < STAR_FLATNESS
    peak = np.zeros(box.shape, np.float32)
    peak.flat[ndimage.gaussian_filter(smooth * mask, 1.0).argmax()] = mask.sum()
    near = ndimage.distance_transform_edt(~mask) <= 3 + 0.2 * radius
    use = (smooth > BRIGHT_SHARE) & frame.good[box.slices]
    data = signal[box.slices][use]
    slope = np.maximum(np.hypot(*np.gradient(ndimage.gaussian_filter(smooth, 1.0))), 0.02)

    def silhouette(threshold: float) -> Array:
        """The share of each pixel above the threshold, which makes the cost smooth in it."""
        return peak if point else (np.clip((smooth - threshold) / slope + 0.5, 0, 1) * near).astype(np.float32)

    def shapes(values: Array) -> tuple[Moffat, Moffat, float]:
        _, width, plus, cross, wider, share, _, _ = (values - CENTRED).tolist()
        stretch, angle = float(np.exp(np.hypot(plus, cross))), float(np.degrees(np.arctan2(cross, plus)) / 2)
        core = Moffat(width * stretch, width / stretch, angle, CORE_BETA)
        return core, Moffat(width * wider, width * wider, 0.0, HALO_BETA), share

    def residuals(values: Array) -> Array:
        model = grid.convolve(grid.spectrum(silhouette(values[0])), _blend(*shapes(values), grid.offsets))
        return values[6] * model[use] + (values[7] - 1) - data

    # A pedestal stands in for a halo wider than the box. Unbounded, it would take the halo's inner part too.
    haze = max(float(np.median(smooth[[0, -1]])) - BRIGHT_SHARE / 2, 1e-3)
    start = np.array([0.6, np.clip(0.5 * radius, 2.2, 4.5), 1, 1, 5.0, 0.6, 1.8, 1 + haze / 2])
    bounds = (
        [0.35, 2.0, 0.8, 0.8, 3.0, 0.1, 0.3, 1.0],
        [0.95, min(max(radius * (1 + 2 * point), 6.0), widest), 1.2, 1.2, 12.0, 0.93, 50.0, 1 + haze],
    )
    best = optimize.least_squares(
        residuals,
        start,
        bounds=bounds,
        loss="cauchy",
        f_scale=MISFIT,
        diff_step=3e-3,
        x_scale=start,
        max_nfev=15,
        ftol=2e-3,
    ).x
    body = reframe(silhouette(best[0]) * np.float32(best[6] * frame.plateau), box, whole)
    return Core(body, float(best[0] * frame.plateau), *shapes(best))
