"""What the subtraction of shared speckles leaves of a moon, found by passing the moon through it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dehalo._combine.pupil import Pupil
from dehalo._combine.views import Frames
from dehalo._numerics.arrays import Array, Box

IMPRINT_REACH = 6.0  # FWHM round a source: the stamps that are read lie within it


def _waves(cycles: Array) -> Array:
    """`exp(2 pi i cycles)`, in single precision, which is ten times quicker."""
    phases = (2 * np.pi * cycles).astype(np.float32)
    return np.cos(phases) + 1j * np.sin(phases)


@dataclass(frozen=True)
class Group:
    """The subtraction in one group of frames, which is linear. `members` are its frames, and then the stars.

    In each way, member j predicts the spectrum of frame i as `casts[way, i] * reads[way, j]` times its own, in units of
    the `noise` at each whole radius. The rings are at `radii`. `shares[way, ring, i, j]` is that member's part in the
    prediction, and `spared[ring, i]` what the freedom of the regression leaves of any source. `moon` is a unit source's
    spectrum in each ring, on the frequencies in `band`.
    """

    members: Array
    radii: Array
    noise: Array
    shares: Array
    spared: Array
    casts: Array
    reads: Array
    moon: Array
    band: Array

    @property
    def frames(self) -> Array:
        return self.members[: self.spared.shape[1]]

    def passed(self, places: Array, seen: Array) -> tuple[Array, Array, Array]:
        """Pass a unit moon through, which is at these places on the grid in the frames where it is `seen`.

        Returns for each frame the share of the moon that is spared, the spectrum of the images of the other frames'
        moons that is subtracted from it, and the waves that move a spectrum from the moon's place to the origin.
        """
        count, radius = len(places), np.linalg.norm(places, axis=1)
        waves, noise = _waves(places @ self.band), np.interp(radius, np.arange(self.noise.size), self.noise)
        ring = np.interp(radius, self.radii, np.arange(self.radii.size))
        mix = np.maximum(1 - np.abs(ring[:, None] - np.arange(self.radii.size)), 0).astype(np.float32)
        shares = np.einsum("ir,wrij->wij", mix, self.shares[..., :count]) * seen * noise[:, None] / noise
        spared, others = (mix * self.spared.T).sum(1), self.reads * waves.conj() * (mix @ self.moon)
        return spared, (self.casts * ((shares * spared[:, None]).astype(np.complex64) @ others)).sum(0), waves

    def kept(self, places: Array, seen: Array, shifts: Array | None = None) -> Array:
        """The share that each frame keeps of a moon at these places on the grid, found by passing it through.

        `kappa_i = (1 - sum_j c_ij O_ij) q_i`. `O_ij` is the height that the moon of frame j, with the bodies exchanged,
        has at the moon's place in frame i, and `q` is what the regression's freedom has `spared`. With `shifts`,
        the other frames' images are read that far from the moon.
        """
        spared, images, waves = self.passed(places, seen)
        if shifts is not None:
            waves = waves * _waves(shifts @ self.band)
        return spared - (images * waves).real.sum(1)


@dataclass(frozen=True)
class Subtraction:
    """The `groups` in which shared speckles were subtracted. With none, nothing was."""

    pupil: Pupil
    groups: Sequence[Group] = ()

    def kept(self, pixels: Array, weight: Array, read_at: Array | None = None) -> Array:
        """The share of its flux that a moon at these pixels keeps in each frame. One with no `weight` hides it."""
        places, kept = self.pupil.frames.places(pixels) / self.pupil.step, np.ones(len(pixels))
        shifts = None if read_at is None else self.pupil.frames.places(read_at) / self.pupil.step - places
        for group in self.groups:
            own = group.frames
            kept[own] = group.kept(places[own], weight[own] > 0, None if shifts is None else shifts[own])
        return np.where(self._reaches(places), kept, 1)

    def _reaches(self, places: Array) -> Array:
        return np.hypot(*places.T) < self.pupil.side / 2 - 3

    def imprint(self, pixels: Array, weight: Array, flux: Array) -> Imprint:
        """Of a source with this `flux` in each frame."""
        frames, step, spared, others = self.pupil.frames, self.pupil.step, np.ones(len(pixels)), {}
        places = frames.places(pixels) / step
        for group in self.groups:
            own = group.frames
            shares, images, _ = group.passed(places[own], flux[own] * (weight[own] > 0))
            for index, share, spectrum in zip(own.tolist(), shares, images, strict=True):
                if self._reaches(places[index]):
                    waves = np.linalg.inv(step * frames.pupil[index]).T @ group.band
                    spared[index], others[index] = share, (spectrum, waves.astype(np.float32))
        return Imprint(frames, pixels, flux * spared, others)


@dataclass(frozen=True)
class Imprint:
    """What a subtraction leaves of a source: in each frame its own image, less those of the other frames.

    `flux` is that of its own image at the `pixels`. For each frame that has them, `others` holds the spectrum of the
    rest and its frequencies in (x, y), in cycles per pixel from the primary.
    """

    frames: Frames
    pixels: Array
    flux: Array
    others: dict[int, tuple[Array, Array]]

    def add(self, index: int, image: Array, box: Box) -> None:
        """To an image that covers a small `box` of one frame."""
        view = self.frames.views[index]
        view.add_source(image, box, self.pixels[index], self.flux[index])
        near = Box.around(self.pixels[index, 0], self.pixels[index, 1], int(IMPRINT_REACH * view.width))
        if index in self.others and not (part := near & box).empty:
            (spectrum, (kx, ky)), (rows, columns) = self.others[index], part.coordinates()
            x, y = view.geometry.origin.tolist()
            down, along = _waves((rows - y) * ky), _waves((columns - x) * kx[:, None])
            image[part.within(box)] -= ((down * spectrum) @ along).real
