"""The state of a blind deconvolution, in units where the object's plateau is one."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from dehalo._calibrate.frame import Frame, Quality, despiked, spikes
from dehalo._core_fit.moffat import Core
from dehalo._deconvolve.psf_step import Scene
from dehalo._numerics.arrays import Array, Box, reframe
from dehalo._numerics.body import limb_distance
from dehalo._numerics.convolve import Grid
from dehalo._numerics.points import Source, fwhm
from dehalo._numerics.robust import cauchy_weight, median3
from dehalo._sources.outliers import measure_spill, with_spill

REJECT_SIGMA = 5.0  # the paper rejects at 2.4 sigma, which locks early misfit in
LENIENCY = 2.0  # on the Cauchy scale: with the outliers rejected, the full strength only adds noise
LEAST_WIDTH = 0.5  # of the core fit's, which is up to 1.6 times too wide at a low Strehl ratio
SAMPLED_WIDTH = 3.0  # px: a sharper core is believed only if the core fit saw one too
SPARED_LIMB = 3.0  # px


@dataclass(frozen=True)
class Settings:
    """The `deconvolve` section of the config. A `mu` of None is set from the data."""

    mu_obj: float | None
    mu_psf: float | None
    epsilon: float
    max_alternations: int
    tolerance: float
    source_threshold: float
    max_sources: int


class Fit:
    """Everything that the steps refine in turn. `data * unit + frame.background` is the frame."""

    def __init__(self, frame: Frame, core: Core, settings: Settings) -> None:
        self.settings, self.good = settings, frame.good
        self.whole = Box.of(frame.image.shape)
        self.unit = float(core.body.max())
        known = frame.quality & ~np.uint8(Quality.SATURATED) == 0
        self.data = np.where(known, frame.image - np.float32(frame.background), 0) / np.float32(self.unit)
        self.noise = frame.noise.scaled(1 / self.unit)
        self.correlation = 1.0  # how many neighbouring pixels share one draw of the noise
        self.radius = float(np.sqrt(core.body.sum(dtype=float) / self.unit / np.pi))
        box = Box.holding(core.body > 0).grown(4 + int(0.1 * self.radius)) & self.whole
        self.grid = Grid.of(self.whole, box)
        self.body = core.body[box.slices] / np.float32(self.unit)
        self.support = ndimage.binary_dilation(self.body > 0, iterations=3)
        self.scene = Scene(core.psf(self.grid.offsets), 0.0)
        self.surface = np.zeros(self.whole.shape, np.float32)  # the background's departure from a constant
        self.width = core.moffat.fwhm
        self.least_width = max(LEAST_WIDTH * self.width, min(0.9 * self.width, SAMPLED_WIDTH))
        self.collapsed = False  # whether the body alone drove the PSF's core below that width
        self.moon_trust = 1.0
        self.smooth = despiked(self.data, known)
        variance = self.noise.variance(self.smooth)
        outliers = self.good & spikes(self.data, self.smooth, np.sqrt(variance))
        excess = (self.data - self.smooth) / np.sqrt(variance)
        self.spill = measure_spill(outliers, excess)
        self.weight = (self.good & ~with_spill(outliers, excess, self.spill)) / variance
        self.limb = np.zeros(self.whole.shape, np.float32)
        self.snr: dict[int, float] = {}
        self.least_eta = 0.2 * self.noise.eta  # near a small body the PSF fits much of the noise away

    def halo(self) -> Array:
        """Equation 6: `o * p`."""
        return self.grid.convolve(self.grid.spectrum(self.body), self.scene.psf)

    def moons(self) -> Array:
        image = np.zeros(self.whole.shape, np.float32)
        for source, stamp in zip(self.scene.sources, self.scene.stamps(self.whole, self.grid.offsets), strict=True):
            image[stamp.box.slices] += source.flux * stamp.image(self.scene.psf)
        return image

    def sky_free(self) -> Array:
        return self.data - self.surface - np.float32(self.scene.background)

    def measure_shapes(self) -> None:
        """Update the PSF's width and the distance from the limb."""
        self.width = max(fwhm(self.scene.psf, self.grid.offsets), 1.5)
        self.limb = limb_distance(reframe(self.body, self.grid.body, self.whole))

    def set_sources(self, sources: list[Source]) -> None:
        """Draw each source as far out as its light reaches a twentieth of the noise."""
        radius, reaches = self.grid.offsets.radius(), []
        for source in sources:
            row, column = (
                int(np.clip(round(at), 0, side - 1))
                for at, side in zip((source.y, source.x), self.whole.shape, strict=True)
            )
            faintest = 0.05 * np.sqrt(
                self.noise.read_variance + 0.1 * self.noise.eta * max(self.smooth[row, column], 0)
            )
            bright = np.count_nonzero((self.scene.psf > faintest / source.flux) & (radius < 150))
            reaches.append(int(np.clip(1.2 * np.sqrt(bright / np.pi), 4 * self.width, 150)))
        self.scene = replace(self.scene, sources=tuple(sources), reaches=tuple(reaches))


def robust_factor(whitened: Array, spread: Array | float, spared: Array | bool, spill: float) -> Array:
    """Equations 9 and 10, judged against the `spread` that the residuals really have.

    Where `spared`, the spread is that of the nearest pixels, so that only lone outliers lose weight and a misfit limb
    or cloud can still be mended.
    """
    nearby = 2.1 * ndimage.uniform_filter(median3(median3(np.abs(whitened))), 7)
    smooth = median3(whitened)
    spared = spared | (smooth < -3)  # no moon or cosmic ray is negative: that is the model's fault
    scaled = whitened / np.maximum(np.where(spared, nearby, spread), 1)
    rejected = (np.abs(scaled) > REJECT_SIGMA) & (~np.asarray(spared) | (np.abs(whitened) > 2 * np.abs(smooth)))
    # Misfit is as smooth as the PSF, so a cosmic ray across a badly fitted limb still stands out by its sharpness.
    excess = np.abs(whitened - smooth)
    grain = np.maximum(2.1 * ndimage.uniform_filter(median3(excess), 7), 1)
    sharp = excess > REJECT_SIGMA * grain + np.abs(smooth)
    lone = sharp | (rejected & (np.abs(whitened) > 2 * nearby))
    return cauchy_weight(scaled / LENIENCY) * ~(rejected | with_spill(lone, whitened - smooth, spill))
