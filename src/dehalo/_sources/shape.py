"""Tell a moon from what imitates one, by the shape of its peak."""

from __future__ import annotations

from enum import StrEnum

import numpy as np
from scipy import ndimage

from dehalo._numerics.arrays import Array, Box
from dehalo._numerics.points import Source, Stamp

SHARP_WIDTH = 0.4  # of the PSF's FWHM: a hot pixel after an interpolation
BROAD_BLUR = 1.1  # Gaussian sigma in FWHM: wins for a source more than about twice as wide as the PSF
MARGIN = 6.0  # the chi-squared by which another shape must beat the PSF
LIMB_ZONE = 1.1  # FWHM from the limb within which the object's own misfit looks like a moon
BRIGHTEST_SPECKLE = 6.0  # over the halo round it
SHOULDER_ZONE = 2.5  # FWHM
EDGE_ZONE = 1.3  # FWHM from the frame's edge within which the shape cannot be tested


class Kind(StrEnum):
    MOON = "moon"
    HOT_PIXEL = "hot_pixel"
    COSMIC_RAY = "cosmic_ray"
    EDGE = "edge"
    LIMB = "limb"
    STRIPE = "stripe"
    EXTENDED = "extended"
    SPECKLE = "speckle"


def _gains(templates: Array, data: Array, weight: Array, nuisance: Array) -> Array:
    """The chi-squared that each positive template removes, over a fitted plane."""
    root = np.sqrt(weight.ravel(), dtype=float)
    basis = np.linalg.qr((nuisance.reshape(len(nuisance), -1) * root).T)[0]
    columns = (templates.reshape(len(templates), -1) * root).T
    columns -= basis @ (basis.T @ columns)
    return np.maximum((data.ravel() * root) @ columns, 0) ** 2 / (np.square(columns).sum(0) + 1e-300)


def shape_of(residual: Array, weight: Array, core: Array, width: float, x: float, y: float) -> Kind:
    """Which fits the peak at (x, y) best: the PSF, or something sharper, broader or longer."""
    box = Box.around(x, y, int(np.ceil(2.5 * width))) & Box.of(residual.shape)
    rows, columns = box.coordinates()
    dx, dy = np.broadcast_arrays(columns - x, rows - y)
    offsets = Box.centred(core.shape)
    psf = Stamp(x, y, box, offsets).image(core)
    data, trust = residual[box.slices], weight[box.slices]
    plane = np.stack([np.ones_like(dx), dx, dy])
    narrow = max(SHARP_WIDTH * width, 1.0) / 2.355
    steps = np.arange(-2, 3) * narrow

    def best(templates: list[Array]) -> float:
        return float(_gains(np.stack(templates), data, trust, plane).max())

    def streak(angle: float, side: float) -> Array:
        across, along = dy * np.cos(angle) - dx * np.sin(angle), dx * np.cos(angle) + dy * np.sin(angle)
        return np.exp(-0.5 * ((across - side) / narrow) ** 2 - 0.5 * (along / (1.2 * width)) ** 2)

    # A moon that trails, or a core fitted too sharp, is still a moon.
    moon = best([psf, ndimage.gaussian_filter(psf, 0.35 * width)])
    rivals = {
        Kind.HOT_PIXEL: best([np.exp(-((dx - i) ** 2 + (dy - j) ** 2) / (2 * narrow**2)) for i in steps for j in steps])
        - MARGIN,
        Kind.STRIPE: best([streak(0.0, side) for side in steps]) - MARGIN / 2,
        Kind.COSMIC_RAY: best([streak(angle, 0.0) for angle in np.arange(1, 12) * np.pi / 12]) - MARGIN,
        Kind.EXTENDED: best([ndimage.gaussian_filter(psf, BROAD_BLUR * width)]) - MARGIN,
    }
    rival = max(rivals, key=lambda kind: rivals[kind])
    return rival if rivals[rival] > moon else Kind.MOON


def classify(
    residual: Array, weight: Array, core: Array, width: float, x: float, y: float, *, limb: float, edge: float
) -> Kind:
    """`limb` and `edge` are the peak's distances from the body and from the end of the data, in px."""
    kind = shape_of(residual, weight, core, width, x, y)
    if kind in (Kind.HOT_PIXEL, Kind.COSMIC_RAY):
        return kind
    if edge < EDGE_ZONE * width or (kind != Kind.MOON and edge < 3 * width):
        return Kind.EDGE
    if limb < LIMB_ZONE * width or (kind != Kind.MOON and limb < 3 * width):
        return Kind.LIMB
    return kind


def is_shoulder(source: Source, other: Source, width: float) -> bool:
    """Whether `source` may be what is left of a brighter `other` that trails, or whose first ring the PSF misses."""
    return source.flux < 0.6 * other.flux and np.hypot(source.x - other.x, source.y - other.y) < SHOULDER_ZONE * width


def speckle_ceiling(halo: Array, diameter: float, width: float) -> Array:
    """The highest peak that a speckle of the primary could make in a `halo` of this brightness.

    A speckle has the body's shape, so a well-resolved body spreads it too wide to pass for a moon. Behind a body of
    two FWHM or less the two look alike, and speckles are far from Gaussian: only brightness tells them apart.
    """
    return np.maximum(halo, 0) * np.float32(BRIGHTEST_SPECKLE * 20.0 ** min(2 - diameter / width, 0))


def edge_distance(good: Array) -> Array:
    """Each pixel's distance from the frame's border or a blank region. Lone bad pixels are no edge."""
    blank = ndimage.minimum_filter(~good, 3, mode="constant", cval=True)
    inside = np.pad(~ndimage.maximum_filter(blank, 3), 1)
    return ndimage.distance_transform_cdt(inside, metric="chessboard")[1:-1, 1:-1].astype(np.float32)
