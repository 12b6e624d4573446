"""The frames of an epoch on one grid: north up, east left, with the body at one place by the middle pixel."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import fft, ndimage

from dehalo._body.cutout import Cutout
from dehalo._body.outline import traced
from dehalo._core_fit.result import Nature
from dehalo._numerics.arrays import Array, Box, centroid
from dehalo._numerics.body import cover

NORTH_UP = np.array([[-1.0, 0.0], [0.0, 1.0]])  # from (x, y) to (east, north), and back


@dataclass(frozen=True)
class Shot:
    """One frame. `matrix` turns (dx, dy) into (east, north) in mas, or with no orientation turns nothing.

    `width` is the PSF's FWHM and `size` the frame's own diameter, or a point's upper limit, both in the frame's px.
    """

    name: str
    cutout: Cutout
    matrix: Array
    mjd: float | None
    filter: str
    wavelength_um: float | None
    nature: Nature
    width: float
    size: float
    flags: tuple[str, ...]

    @property
    def band(self) -> tuple[float, str]:
        """The two channels of a dual-band camera share the name of their filter."""
        return self.wavelength_um or 0.0, self.filter

    @property
    def scale(self) -> float:
        return float(np.sqrt(abs(np.linalg.det(self.matrix))))


@dataclass(frozen=True)
class View:
    """A shot on the epoch's grid. `width` is in its px, and so is the `photocentre`, as x + iy from the middle."""

    shot: Shot
    data: Array
    weight: Array
    psf: Array
    body: Array
    width: float
    photocentre: complex

    @cached_property
    def transfer(self) -> Array:
        return fft.rfft2(fft.ifftshift(self.psf))

    @cached_property
    def outline(self) -> Array:
        """Of the frame's own body."""
        return traced(self.body)

    def blurred(self, images: Array) -> Array:
        """`o * p`. The grid has room for the whole of it, so nothing wraps round."""
        return fft.irfft2(fft.rfft2(images) * self.transfer, self.data.shape)

    def gathered(self, image: Array) -> Array:
        """The adjoint of `blurred`."""
        return fft.irfft2(fft.rfft2(image) * self.transfer.conj(), self.data.shape)


def _view(shot: Shot, side: int, scale: float, photocentre: Array) -> View:
    cutout, (rows, columns) = shot.cutout, np.broadcast_arrays(*Box.centred((side, side)).coordinates())
    to_frame = np.linalg.solve(shot.matrix, scale * NORTH_UP)
    steps, origin = np.tensordot(to_frame, [columns, rows], 1), tuple(cutout.origin - to_frame @ photocentre)
    area, middle = (scale / shot.scale) ** 2, (len(cutout.psf) // 2,) * 2

    def turned(image: Array, origin: tuple[float, ...], order: int) -> Array:
        where = (steps + np.reshape(origin, (2, 1, 1)))[::-1]
        return ndimage.map_coordinates(image, where, np.float32, order, "grid-constant")

    psf, body = turned(cutout.psf, middle, 5), np.maximum(turned(cutout.body, origin, 3), 0)
    body *= turned(cutout.body, origin, 1) > 0  # the spline rings beyond the limb
    return View(
        shot,
        turned(cutout.data, origin, 5) * np.float32(area),
        turned(cutout.weight, origin, 0) / np.float32(area),
        psf / psf.sum(),
        body / body.sum(),
        shot.width * shot.scale / scale,
        complex(*photocentre),
    )


def turned_back(view: View, angle: float) -> View:
    """The view of a body that has turned by `angle`, from +x towards +y, as it was before. Its PSF turns with it."""
    cos, sin, shot = np.cos(angle), np.sin(angle), view.shot
    matrix = NORTH_UP @ np.array([[cos, sin], [-sin, cos]]) @ NORTH_UP @ shot.matrix
    scale, place = shot.scale * shot.width / view.width, np.array([view.photocentre.real, view.photocentre.imag])
    return _view(replace(shot, matrix=matrix), len(view.data), scale, place) if angle else view


def _off_centre(shot: Shot) -> Array:
    """The photocentre from the centre of the lit area, in mas. Features move it, and not alike in every band."""
    body = shot.cutout.body
    return shot.matrix @ np.subtract(shot.cutout.origin, centroid(cover(body), Box.of(body.shape)))


def photocentre_of(views: list[View]) -> complex:
    return sum(view.photocentre for view in views) / len(views)


def mostly_featured(shots: list[Shot]) -> bool:
    return 2 * sum(shot.nature == Nature.FEATURED for shot in shots) > len(shots)


def on_one_grid(shots: list[Shot]) -> tuple[list[View], float]:
    """The views in the order of time, and the size of the grid's pixel. Its side is even, with the middle at half."""
    scale = float(np.median([shot.scale for shot in shots]))
    half = max(len(shot.cutout.data) / 2 * np.linalg.norm(shot.matrix, 2) / scale for shot in shots)
    side = 2 * fft.next_fast_len(int(half) + 1, real=True)
    shots = sorted(shots, key=lambda shot: shot.mjd or 0)
    # A featured body's frames are laid limb on limb, and any other's photocentre on photocentre, which is steadier.
    apart = np.array(list(map(_off_centre, shots))) if mostly_featured(shots) else np.zeros((len(shots), 2))
    # Interpolation softens a limb, so a pixel of the grid is laid exactly on one of the middle frame.
    middle = shots[index := len(shots) // 2]
    places = apart - apart[index] + middle.matrix @ (middle.cutout.origin - np.rint(middle.cutout.origin))
    return [_view(shot, side, scale, NORTH_UP @ at / scale) for shot, at in zip(shots, places, strict=True)], scale
