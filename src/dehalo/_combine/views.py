"""What the combination knows of each frame, and a shelf that keeps the frames' maps out of memory."""

from __future__ import annotations

import mmap
import os
import pickle
import tempfile
import weakref
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import IO, Any

import numpy as np

from dehalo._moons.accuracy import SMALL, position_covariance
from dehalo._moons.matched import RESPONSE_RADII
from dehalo._numerics.arrays import Array, Box
from dehalo._numerics.geometry import Geometry
from dehalo._numerics.points import Stamp

SPECKLE_STEP = 2  # px between the samples of a frame's speckle noise
SHELF_BYTES = 2**25
MAPPED_BYTES = 2**19  # a smaller array is copied: that is as quick, and each mapping keeps a file open


@dataclass(frozen=True)
class Maps:
    """`flux` is that of a moon at each pixel, over the primary's, and `weight` is its inverse variance.

    `speckles` is the rms of the part of its noise that may recur in other frames, at every second pixel.
    """

    flux: Array
    weight: Array
    speckles: Array

    def sigma(self) -> Array:
        return self.flux * np.sqrt(self.weight)


@dataclass(frozen=True)
class Plain:
    """A frame's `image` without its sky and its defects, and the `core` that a unit source adds to it."""

    image: Array
    core: Array


@dataclass(frozen=True)
class View:
    """One frame. `read` gives its maps, and `read_plain` the image itself.

    `responses` are the flux maps of a unit source at `RESPONSE_RADII`, and `peaks` are the frame's own candidates, as
    table rows. `skew` is that of its speckles, and `doubt` the relative error that its PSF leaves in a flux. Without
    `on_sky`, the geometry is in pixels.
    """

    name: str
    mjd: float | None
    geometry: Geometry
    on_sky: bool
    shape: tuple[int, int]
    read: Callable[[], Maps]
    read_plain: Callable[[], Plain]
    responses: Array
    body: Array  # centred on the pixel nearest to the photocentre
    width: float
    peaks: list[dict[str, Any]]
    skew: float = 0.0
    doubt: float = 0.0
    wings: Array | None = None  # of a point: its map's highest value at each whole FWHM from it
    pupil_pa_deg: float | None = None
    flags: tuple[str, ...] = ()
    diameter_mas: float = 0.0
    wavelength_um: float | None = None
    filter: str = ""
    scale_err: float | None = None
    north_err_deg: float | None = None
    centre_mas: tuple[float, float] | None = None  # of the outline, east and north of the photocentre

    @property
    def width_mas(self) -> float:
        return self.width * self.geometry.scale_mas

    @property
    def band(self) -> tuple[str, float]:
        return self.filter, self.wavelength_um or 0.0

    @property
    def barely_resolved(self) -> bool:
        return not SMALL.isdisjoint(self.flags)

    def separation(self) -> Array:
        """Of each pixel from the primary, in pixels."""
        return Box.of(self.shape).radius(*self.geometry.origin)

    def response(self, separation: float) -> Array:
        """The flux map of a unit source that is this many mas from the primary."""
        limb = (separation - self.diameter_mas / 2) / self.width_mas
        place = float(np.interp(limb, RESPONSE_RADII[: len(self.responses)], np.arange(len(self.responses))))
        below = self.responses[int(place)]
        return below + np.float32(place % 1) * (self.responses[int(np.ceil(place))] - below)

    def peak_near(self, pixel: Array, reach: float = 0.7) -> dict[str, Any] | None:
        """The frame's own candidate within `reach` FWHM."""
        near = [(np.hypot(peak["x"] - pixel[0], peak["y"] - pixel[1]), index) for index, peak in enumerate(self.peaks)]
        return self.peaks[min(near)[1]] if near and min(near)[0] < reach * self.width else None

    def add_source(self, image: Array, covered: Box, pixel: Array, flux: float) -> None:
        """Add the map of a source to an image that covers a box of the frame."""
        x, y = pixel.tolist()
        response = self.response(float(np.hypot(*(pixel - self.geometry.origin))) * self.geometry.scale_mas)
        box = Box.around(x, y, len(response) // 2 + 1) & covered
        if flux and not box.empty:
            image[box.within(covered)] += flux * Stamp(x, y, box, Box.centred(response.shape)).image(response)


def _appended(file: IO[bytes], content: bytes | memoryview) -> tuple[int, int]:
    """Write at the start of a new page. Returns the place and the length."""
    end = file.seek(0, os.SEEK_END)
    span = file.seek(end + -end % mmap.ALLOCATIONGRANULARITY), file.write(content)
    file.flush()
    return span


class Shelf(Sequence[Any]):
    """A list that is filled once. What does not fit in a few megabytes waits in a temporary file.

    An item's large arrays are mapped from there while it is in use, so that a small cut of them costs little.
    """

    def __init__(self, items: Iterable[tuple[int, Any]]) -> None:
        self._held: dict[int, Any] = {}
        self._places: dict[int, list[tuple[int, int]]] = {}  # of an item's pickle, and then of its large arrays
        self._file: IO[bytes] | None = None
        self._size = 0
        for index, item in items:
            self.put(index, item)

    def put(self, index: int, item: Any) -> None:
        self._size += sum(getattr(part, "nbytes", 0) for part in vars(item).values())
        if self._size < SHELF_BYTES:
            self._held[index] = item
            return
        if self._file is None:
            self._file = tempfile.TemporaryFile()  # noqa: SIM115 (it lives as long as the shelf)
            weakref.finalize(self, self._file.close)
        file, spans = self._file, []

        def is_copied(buffer: pickle.PickleBuffer) -> bool:
            if buffer.raw().nbytes < MAPPED_BYTES:
                return True
            spans.append(_appended(file, buffer.raw()))
            return False

        rest = _appended(file, pickle.dumps(item, 5, buffer_callback=is_copied))
        self._places[index] = [rest, *spans]

    def __len__(self) -> int:
        return len(self._held) + len(self._places)

    def __getitem__(self, index: Any) -> Any:
        if index in self._held or self._file is None:
            return self._held[index]
        ((start, length), *spans), file = self._places[index], self._file.fileno()
        buffers = [mmap.mmap(file, size, access=mmap.ACCESS_COPY, offset=at) for at, size in spans]
        return pickle.loads(os.pread(file, length, start), buffers=buffers)

    def __iter__(self) -> Iterator[Any]:
        return (self[index] for index in range(len(self)))


def typical_width(views: Sequence[View]) -> float:
    """The PSF's FWHM in mas."""
    return float(np.median([view.width_mas for view in views]))


def pupil_matrices(views: Sequence[View]) -> Array:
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
        matrices.append(stretch * view.geometry.inverse @ axes)
    return np.array(matrices)


@dataclass(frozen=True)
class Frames:
    """The frames of an epoch in order of time, at `minutes` from its middle, and the frames of its PSF `stars`.

    Beside a `point`, the maps are filtered copies of the frames themselves.
    """

    views: tuple[View, ...]
    minutes: Array
    stars: tuple[View, ...]
    width_mas: float
    pupil: Array  # `pupil_matrices` of the views, then of the stars
    point: bool = False

    @staticmethod
    def of(views: Sequence[View], minutes: Array, stars: Sequence[View] = (), *, point: bool = False) -> Frames:
        pupil = pupil_matrices([*views, *stars])
        return Frames(tuple(views), minutes, tuple(stars), typical_width(views), pupil, point)

    @property
    def span(self) -> float:
        return float(np.ptp(self.minutes))

    def peak_covariance(self, separation: float) -> Array:
        """On the sky, of the position of a peak of unit S/N."""
        views = self.views[:: 1 + len(self.views) // 12]
        return np.mean(
            [view.geometry.sky_covariance(position_covariance(view.response(separation))) for view in views], 0
        )

    def offsets(self, position: Array, velocity: Array) -> Array:
        return position + np.outer(self.minutes, velocity)

    def pixels(self, offsets: Array) -> Array:
        """Where an offset on the sky for each frame falls in it."""
        return np.array([view.geometry.to_pixels(offset) for view, offset in zip(self.views, offsets, strict=True)])

    def places(self, pixels: Array) -> Array:
        """Where a pixel of each frame lies among the speckles."""
        moved = pixels - [view.geometry.origin for view in self.views]
        return np.linalg.solve(self.pupil[: len(pixels)], moved[..., None])[..., 0]

    def fixed_in_pupil(self, place: Array) -> Array:
        """The pixels of a speckle in each frame, then in each star."""
        return self.pupil @ place + [view.geometry.origin for view in (*self.views, *self.stars)]
