"""A frame's detection maps as the combination sees them, and their values along a path."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import ndimage

from dehalo._numerics.arrays import Array, Box, reframe
from dehalo._numerics.body import limb_distance
from dehalo._numerics.geometry import Geometry
from dehalo._numerics.points import Stamp

LIMB_GUARD = 2.2  # FWHM
LOBE_ERROR, LOBE_RADIUS, LOBE_REACH = 0.25, 1.8, 6.0  # of the peak, and FWHM: as measured beside small bodies
CEILING_STEP = 4  # px: the speckle ceiling is smooth, and kept on a coarse grid


@dataclass(frozen=True)
class View:
    """`flux` is relative to the primary's and `weight` is its inverse variance; `remove` changes both in place.

    `peaks` are the frame's own candidates, as table rows. Without `on_sky`, the geometry is in pixels.
    """

    name: str
    mjd: float | None
    geometry: Geometry
    on_sky: bool
    flux: Array
    weight: Array
    ceiling: Array
    response: Array
    body: Array  # centred on the pixel nearest to the photocentre
    width: float
    peaks: list[dict[str, Any]]
    pupil_pa_deg: float | None = None
    flags: tuple[str, ...] = ()
    diameter_mas: float = 0.0
    wavelength_um: float | None = None
    filter: str = ""
    scale_err: float | None = None
    north_err_deg: float | None = None
    centre_mas: tuple[float, float] | None = None  # of the outline, east and north of the photocentre
    plain: Array | None = None  # the frame less its smooth halo, unfiltered
    core: Array | None = None  # a unit source in `plain`

    @property
    def width_mas(self) -> float:
        return self.width * self.geometry.scale_mas

    @property
    def barely_resolved(self) -> bool:
        return not {"unresolved", "barely_resolved"}.isdisjoint(self.flags)

    def separation_mas(self) -> Array:
        return Box.of(self.flux.shape).radius(*self.geometry.origin) * np.float32(self.geometry.scale_mas)

    def ceiling_at(self, pixel: Array) -> float:
        column, row = np.clip(np.rint(pixel / CEILING_STEP).astype(int), 0, np.array(self.ceiling.shape[::-1]) - 1)
        return float(self.ceiling[row, column])

    def peak_near(self, pixel: Array, reach: float = 0.7) -> dict[str, Any] | None:
        """The frame's own candidate within `reach` FWHM."""
        near = [(np.hypot(peak["x"] - pixel[0], peak["y"] - pixel[1]), index) for index, peak in enumerate(self.peaks)]
        return self.peaks[min(near)[1]] if near and min(near)[0] < reach * self.width else None

    def guard_limb(self) -> None:
        """Take the weight off the pixels where the body's own misfit, too weak for one frame, adds up over many."""
        x, y = self.geometry.origin
        box = Box.around(x, y, self.body.shape[0] // 2)
        wide = box.grown(int(LIMB_GUARD * self.width) + 1) & Box.of(self.flux.shape)
        self.weight[wide.slices] *= limb_distance(reframe(self.body, box, wide)) > LIMB_GUARD * self.width

    def image_of(self, pixel: Array, flux: float) -> tuple[Box, Array]:
        """What a source adds to the flux map, and where."""
        x, y = pixel.tolist()
        box = Box.around(x, y, self.response.shape[0] // 2 + 1) & Box.of(self.flux.shape)
        if box.empty:
            return Box(0, 0, 0, 0), np.zeros((0, 0))
        return box, flux * Stamp(x, y, box, Box.centred(self.response.shape)).image(self.response)

    def remove(self, pixel: Array, flux: float, frames: int) -> None:
        """Subtract a source, so that it makes no ghost on a crossing track. Its core loses all weight.

        Its side lobes depend on the speckles under it. Their error is alike in all `frames`, and adds up.
        """
        box, image = self.image_of(pixel, flux)
        self.flux[box.slices] -= image
        box = Box.around(pixel[0], pixel[1], int(LOBE_REACH * self.width)) & Box.of(self.flux.shape)
        if not box.empty:
            radius, weight = box.radius(*pixel) / self.width, self.weight[box.slices]
            error = LOBE_ERROR * flux / (1 + (radius / LOBE_RADIUS) ** 4)
            weight *= (radius > 1) / (1 + frames * weight * error**2)


def typical_width(views: Sequence[View]) -> float:
    """The PSF's FWHM in mas."""
    return float(np.median([view.width_mas for view in views]))


def pupil_matrices(views: list[View]) -> list[Array]:
    """For each view, what turns a place among the speckles, in mas at the first one's wavelength, into pixels.

    Speckles turn with the pupil, and move outwards with wavelength. An unknown pupil is taken as fixed on the detector.
    """
    known, matrices = all(view.pupil_pa_deg is not None for view in views), []
    coloured = all(view.wavelength_um for view in views)
    for view in views:
        matrix = view.geometry.matrix
        turn = np.radians(view.pupil_pa_deg or 0) if known else np.arctan2(matrix[0, 1], matrix[1, 1])
        stretch = (view.wavelength_um or 1) / (views[0].wavelength_um or 1) if coloured else 1
        axes = np.array([[-np.cos(turn), np.sin(turn)], [np.sin(turn), np.cos(turn)]])
        matrices.append(stretch * np.linalg.inv(matrix) @ axes)
    return matrices


class Path:
    """Cut-outs of every frame round one pixel position each, to read the maps near them quickly."""

    def __init__(self, views: list[View], pixels: Array) -> None:
        self.pixels = pixels
        half = int(1.5 * max(view.width for view in views)) + 3
        boxes = [Box.around(x, y, half) for x, y in pixels]
        self._corners = np.array([(box.x0, box.y0) for box in boxes])
        cuts = np.stack(
            [reframe(view.flux, Box.of(view.flux.shape), box) for view, box in zip(views, boxes, strict=True)]
        )
        self._spline = ndimage.spline_filter(cuts, mode="mirror")
        self.weight = np.array(
            [
                reframe(view.weight, Box.of(view.flux.shape), Box.around(x, y, 0)).item()
                for view, (x, y) in zip(views, pixels, strict=True)
            ]
        )

    def flux(self, shift: Array | float = 0.0) -> Array:
        x, y = (self.pixels + shift - self._corners).T
        return ndimage.map_coordinates(self._spline, [np.arange(x.size), y, x], prefilter=False, mode="mirror")

    def snr(self, shift: Array | float = 0.0) -> float:
        return float(self.weight @ self.flux(shift) / np.sqrt(self.weight.sum())) if self.weight.any() else 0.0
