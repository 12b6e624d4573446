"""A track as it was judged, with its pictures."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from dehalo._combine.tracks import Track
from dehalo._combine.verdict import Verdict
from dehalo._combine.views import View
from dehalo._numerics.arrays import Array

MOST_CUTOUTS, CUTOUT_FWHM, CUTOUT_SIDE = 12, 3.0, 25


@dataclass(frozen=True)
class Found:
    """A track as judged. `snr` is over the stack's measured spread, and `cutouts` are north-up stamps through time."""

    verdict: Verdict
    snr: float
    spread: float
    retained: float  # of its flux, once the persistent speckles were subtracted
    cutouts: Array
    false_alarm: float = 1.0

    @property
    def contrast(self) -> float:
        """Its mean flux over the primary's."""
        track = self.verdict.track
        flux = track.flux if self.verdict.kind == "transient" else track.steady_flux()
        return float(track.weight @ flux / track.weight.sum() / self.retained)


def cutout_frames(count: int) -> list[int]:
    return np.unique(np.rint(np.linspace(0, count - 1, min(count, MOST_CUTOUTS))).astype(int)).tolist()


def cutouts(views: list[View], track: Track) -> Array:
    stamps, axis = [], np.linspace(-1, 1, CUTOUT_SIDE) * CUTOUT_FWHM * views[0].width_mas
    offsets = np.stack(np.meshgrid(-axis, axis), -1)
    for index in cutout_frames(len(views)):
        view = views[index]
        where = np.moveaxis(track.pixels[index] + offsets @ np.linalg.inv(view.geometry.matrix).T, -1, 0)[::-1]
        stamps.append(
            ndimage.map_coordinates(view.flux, where, order=1)
            * np.sqrt(ndimage.map_coordinates(view.weight, where, order=0))
        )
    return np.array(stamps)
