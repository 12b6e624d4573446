"""Alternate the object and PSF steps in a window round the body, where the two are told apart."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import ndimage

from dehalo._deconvolve.object_step import EdgePrior, ObjectSolver
from dehalo._deconvolve.psf_step import PsfProblem, Scene, SmoothPrior, psf_step, scaled
from dehalo._deconvolve.state import REJECT_SIGMA, Fit, robust_factor
from dehalo._numerics.arrays import Array, Box, centroid, reframe
from dehalo._numerics.body import plateau
from dehalo._numerics.convolve import Grid
from dehalo._numerics.points import Source, Stamp, core_of, fwhm
from dehalo._sources.matched import core_offset

MARGIN = 12  # px of data round the body's box
KNEE = 1.0  # plateaus per pixel; lower makes the limb too sharp, higher lets the PSF shrink without end
MU_OBJ_GAIN = 2.5
MU_OBJ_PER_SNR = 0.4
LEAST_MU_OBJ = 12.0  # without a floor, a small body roughens, which lowers mu, which roughens it
MU_PSF_CORE = 7.0
REFERENCE_RADIUS = 25.0  # px
SMALL_BODY = 2.5  # FWHM of radius
TYPICAL_WIDTH = 4.0  # px: a PSF fitted too sharp must not shrink the stamps that would correct it
MOON_TRUST = 20.0  # on a moon's weight once it has overruled the body, whose far more pixels would win the core back
MOON_MISFIT = 1.5  # rms, in sigma
SUPPORT_LEVEL = 0.2  # of the plateau: fainter light outside the body is halo, and belongs to the PSF
MOMENTUM = 0.8
OBJECT_STEPS, PSF_STEPS = 10, 8
INFORMING_SNR = 20.0  # a source this bright is an image of the PSF's core, wherever it lies


def mu_obj(fit: Fit, stiffer: float = 1.0) -> float:
    """The inverse of the object's mean gradient, as for a Laplace prior: low for a small or cloudy body.

    It is capped by the S/N of a pixel on the body. Beyond that the markings are flattened and the PSF bends to them.
    """
    if fit.settings.mu_obj is not None:
        return stiffer * fit.settings.mu_obj
    roughness = EdgePrior(1.0, fit.settings.epsilon, KNEE).cost(np.pad(fit.body, 1))
    mu = min(MU_OBJ_GAIN * np.count_nonzero(fit.body > SUPPORT_LEVEL) / roughness, 2 * fit.radius)
    level = fit.smooth[fit.grid.body.slices][fit.body > SUPPORT_LEVEL * min(1.0, fit.body.max())].mean()
    snr = level / np.sqrt(fit.noise.variance(level))
    return float(
        max(
            min(stiffer * mu, np.sqrt(stiffer) * MU_OBJ_PER_SNR * snr) / np.sqrt(fit.correlation),
            stiffer**0.5 * LEAST_MU_OBJ,
        )
    )


def mu_psf_core(fit: Fit) -> float:
    """The limb's pull on the PSF's core grows with its length, and the prior keeps pace."""
    return MU_PSF_CORE * max(fit.radius / REFERENCE_RADIUS, 1.0) if fit.settings.mu_psf is None else fit.settings.mu_psf


def knee(fit: Fit) -> float:
    """A body a few FWHM across is all limb, and needs a firmer push towards a sharp one."""
    return KNEE * float(np.clip(fit.radius / (SMALL_BODY * fit.width), 0.5, 1))


def split_islands(body: Array, box: Box, width: float) -> tuple[Array, list[Source]]:
    """The body's support, grown by a pixel, and the compact islands apart from it, which are moons."""
    labels, _ = ndimage.label(body > SUPPORT_LEVEL, np.ones((3, 3)))
    fluxes, areas = np.bincount(labels.ravel(), body.ravel())[1:], np.bincount(labels.ravel())[1:]
    if not fluxes.size:
        return body > 0, []
    # A second lobe behind a dark neck is neither compact nor faint.
    lobes = (areas > 2.5 * width**2) & (fluxes > 0.15 * fluxes.max()) | (fluxes == fluxes.max())
    main = ndimage.binary_fill_holes(np.isin(labels, 1 + np.flatnonzero(lobes)))
    distance, islands = ndimage.distance_transform_edt(~main) if not lobes.all() else None, []
    for index in np.flatnonzero(~lobes & (areas < 6 * width**2)):
        island = body * (labels == index + 1)
        if distance is not None and distance.flat[island.argmax()] > 0.8 * width and island.max() > 2 * SUPPORT_LEVEL:
            islands.append(Source(*centroid(island, box), float(fluxes[index])))
    return ndimage.binary_dilation(main), islands


class Alternation:
    """One run of alternations. It works on a cut of the PSF, and `finish` writes the result back."""

    def __init__(self, fit: Fit, *, wings_known: bool) -> None:
        self.fit = fit
        self.grid = grid = Grid.of(fit.grid.body.grown(MARGIN) & fit.whole, fit.grid.body)
        psf = _cut(fit.scene.psf, fit.grid.offsets, grid.offsets)
        self._active = [
            index
            for index, source in enumerate(fit.scene.sources)
            if not (Box.around(source.x, source.y, 0) & grid.window.grown(MARGIN * (not wings_known))).empty
            or fit.snr.get(index, 0) > INFORMING_SNR
        ]
        sources = tuple(fit.scene.sources[index] for index in self._active)
        reach = int(4 * max(fit.width, TYPICAL_WIDTH))
        inside = [not (Box.around(source.x, source.y, reach) & grid.window).empty for source in sources]
        reaches = tuple(
            fit.scene.reaches[index] if near else reach for index, near in zip(self._active, inside, strict=True)
        )
        self.scene = Scene(psf, 0.0, sources, tuple(min(reach, min(grid.shape) // 2 - 6) for reach in reaches))
        used = reframe(np.ones(grid.window.shape, bool), grid.window, fit.whole)
        for source in sources:
            used[(Box.around(source.x, source.y, reach // 2 + 1) & fit.whole).slices] = True
        self._used = used
        self._plane = plane = Box.holding(used)
        self._window = grid.window.within(plane)
        self._weight = (fit.weight * used)[plane.slices]
        self._data = np.zeros(plane.shape, np.float32)
        self._prior = self._psf_prior(psf, wings_known)
        # All the light that this window does not vary stays subtracted as it is now.
        light = fit.halo() + fit.moons()
        self._data = (fit.sky_free() - light)[plane.slices] - self._problem().residual(self.scene)
        self._inverse_variance = (fit.good / fit.noise.variance(np.maximum(light, 0.5 * fit.smooth)))[
            grid.window.slices
        ]
        self._solver, self._previous = ObjectSolver(grid), psf

    def _psf_prior(self, psf: Array, wings_known: bool) -> SmoothPrior:
        mu = mu_psf_core(self.fit)
        radius, logarithm = self.grid.offsets.radius(), np.log(psf)
        # The window sees little of the wings, so once the whole frame has set them they are held.
        held = np.clip((radius - MARGIN - 4) / 10, 0, 1) * wings_known
        level = np.mean(logarithm[np.abs(radius - MARGIN - 9) < 5])
        return SmoothPrior(
            (2 * mu * (1 + 4 * held)).astype(np.float32), (held * (logarithm - level)).astype(np.float32)
        )

    def _problem(self) -> PsfProblem:
        return PsfProblem(self.grid, self._plane, self.fit.body, self._data, self._weight, self._prior, False)

    def reweight(self) -> None:
        whitened = self._problem().residual(self.scene)[self._window] * np.sqrt(self._inverse_variance)
        # Mirrored at the window's edge, a cluster of hot pixels would look broad.
        factor = robust_factor(np.pad(whitened, 1), 1.0, True, self.fit.spill)[1:-1, 1:-1]
        self._weight[self._window] = self._inverse_variance * factor / self.fit.correlation

    def _keep_wide(self) -> None:
        """On a soft limb the best fit is no blur at all. Stop the core short of that, unless moons show its width."""
        missing = self.fit.least_width**2 - fwhm(self.scene.psf, self.grid.offsets) ** 2
        if missing > 0:
            self.fit.collapsed = True
            self.scene = replace(self.scene, psf=ndimage.gaussian_filter(self.scene.psf, np.sqrt(missing) / 2.355))

    def follow_moons(self) -> None:
        """Where bright moons disagree with the PSF's core, or it collapsed, take the core from them.

        A soft limb lets the core come out too sharp, and small steps cannot leave that solution.
        """
        weight = self._weight.copy()
        weight[self._window] = 0
        if not weight.any():
            return
        misfit = np.mean(np.minimum(weight * self._problem().residual(self.scene) ** 2, REJECT_SIGMA**2)[weight > 0])
        if misfit < MOON_MISFIT**2 and not self.fit.collapsed:
            return
        before, radius = self.scene.psf, self.grid.offsets.radius()
        inner = np.clip(self.scene.reaches[0] / 2 + 2 - radius, 0, 4) / 4
        held = SmoothPrior(np.where(inner > 0, 2 * MU_PSF_CORE, 1e3).astype(np.float32), self._prior.trend)
        weight[self._window] = 1e-4 * self._weight[self._window]
        for _ in range(5):
            self.scene, _ = psf_step(replace(self._problem(), weight=weight, prior=held), self.scene, 25)
        level = float((before * inner).sum() / (self.scene.psf * inner).sum())
        self.scene = _rescaled(self.scene, level)
        self.scene = replace(self.scene, psf=before + inner * (self.scene.psf - before))
        self._previous, self.fit.least_width = self.scene.psf, 0.9 * fwhm(self.scene.psf, self.grid.offsets)
        self.fit.moon_trust = MOON_TRUST
        body_weight = self._weight[self._window].copy()
        self._weight *= MOON_TRUST
        self._weight[self._window] = body_weight
        self.object_step(steps=5 * OBJECT_STEPS)

    def object_step(self, *, stiffer: float = 1.0, steps: int = OBJECT_STEPS) -> None:
        fit, data = self.fit, self._data.copy()
        for source, stamp in zip(self.scene.sources, self.scene.stamps(self._plane, self.grid.offsets), strict=True):
            data[stamp.box.within(self._plane)] -= source.flux * stamp.image(self.scene.psf)
        prior = EdgePrior(mu_obj(fit, stiffer), fit.settings.epsilon, knee(fit))
        body = self._solver.solve(
            fit.body, self.scene.psf, data[self._window], self._weight[self._window], fit.support, prior, steps
        )
        if body.any():
            fit.body = body

    def alternate(self, *, stiffer: float, momentum: bool) -> float:
        """One PSF step and one object step. Returns the relative change of the PSF's core."""
        fit = self.fit
        self.scene, _ = psf_step(self._problem(), self.scene, PSF_STEPS)
        self.reweight()
        psf, previous = self.scene.psf, self._previous
        if momentum:
            # Blur can move between the object and the PSF at almost no cost, and plain alternation creeps that way.
            self.scene = replace(self.scene, psf=scaled(psf, MOMENTUM * np.clip(1 - previous / psf, -0.5, 0.5)))
        self._keep_wide()
        self.object_step(stiffer=stiffer)
        level = plateau(fit.body)
        fit.body /= np.float32(level)
        fit.support, _ = split_islands(fit.body, self.grid.body, fit.width)
        fit.body *= fit.support
        fit.scene = _rescaled(fit.scene, level)
        self.scene, self._previous = _rescaled(self.scene, level), psf * np.float32(level)
        new, old = (core_of(image, self.grid.offsets, int(2 * fit.width)) for image in (psf, previous))
        return float(np.linalg.norm(new / new.sum() - old / old.sum()) / np.linalg.norm(new / new.sum()))

    def finish(self) -> None:
        fit, shared = self.fit, self.grid.offsets & self.fit.grid.offsets
        psf, sources = fit.scene.psf.copy(), list(fit.scene.sources)
        # The corners of the cut were barely seen, so the old wings take over towards them.
        trust = np.clip(3 - 3 * shared.radius() / (min(shared.shape) / 2), 0, 1)
        part = psf[shared.within(fit.grid.offsets)]
        part *= (self.scene.psf[shared.within(self.grid.offsets)] / part) ** trust
        for index, source in zip(self._active, self.scene.sources, strict=True):
            sources[index] = source
        fit.scene = replace(fit.scene, psf=psf, sources=tuple(sources))
        fit.weight[self._used] = self._weight[self._used[self._plane.slices]]


def _cut(psf: Array, old: Box, new: Box) -> Array:
    rows, columns = np.arange(new.y0, new.y1) - old.y0, np.arange(new.x0, new.x1) - old.x0
    return psf.take(rows, 0, mode="clip").take(columns, 1, mode="clip")


def _rescaled(scene: Scene, level: float) -> Scene:
    sources = tuple(replace(source, flux=source.flux / level) for source in scene.sources)
    return replace(scene, psf=scene.psf * np.float32(level), sources=sources)


def recentre(fit: Fit) -> None:
    """Move the PSF's peak to its origin, and the object and the sources the other way."""
    offsets = fit.grid.offsets
    x, y = core_offset(fit.scene.psf, offsets)
    if np.hypot(x, y) < 0.15:
        return
    psf, box = fit.scene.psf.copy(), Box.around(0, 0, 40) & offsets.grown(-14)
    psf[box.within(offsets)] = np.exp(Stamp(-x, -y, box, offsets).image(np.log(psf)))
    sources = tuple(Source(source.x + x, source.y + y, source.flux) for source in fit.scene.sources)
    fit.scene = replace(fit.scene, psf=psf, sources=sources)
    fit.body = ndimage.shift(fit.body, (y, x), order=1)
    fit.support = ndimage.binary_dilation(fit.body > SUPPORT_LEVEL * min(1.0, fit.body.max()))
