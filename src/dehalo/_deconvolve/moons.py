"""Find the point sources that belong in the model, and measure what the fit would absorb of a fainter one."""

from __future__ import annotations

import numpy as np

from dehalo._deconvolve.psf_step import Linearised
from dehalo._deconvolve.state import Fit
from dehalo._numerics.arrays import Array, Box
from dehalo._numerics.body import diameter
from dehalo._numerics.convolve import correlate
from dehalo._numerics.points import Source, local_peaks, peak_position
from dehalo._numerics.robust import Zones
from dehalo._sources.matched import MatchedFilter, Throughput, centred_core, core_offset
from dehalo._sources.outliers import sharp_outliers
from dehalo._sources.shape import BRIGHTEST_SPECKLE, Kind, classify, edge_distance, is_shoulder, speckle_ceiling

KEEP_SHARE = 0.75  # of the threshold: a source that falls below it in the joint fit leaves the model
PROBE_SPACING = 4.5  # FWHM
OUTSHONE = 25.0  # a peak this many times fainter than a new source waits, as it may be that source's speckle
MOST_PEAKS = 200


class Search:
    """The residuals of the current fit, filtered."""

    def __init__(self, fit: Fit) -> None:
        self.fit = fit
        halo, moons = fit.halo(), fit.moons()
        light, self.moons = halo + moons, moons
        self.residual = fit.sky_free() - light
        weight = fit.good / fit.noise.variance(light)
        root = np.sqrt(weight)
        self.core = centred_core(fit.scene.psf, fit.grid.offsets, fit.width)
        self.ceiling = speckle_ceiling(halo, diameter(fit.body), fit.width) / self.core.max()
        self.weight = weight * ~sharp_outliers(self.residual * root, self.core, bright=moons * root)
        self.filter = MatchedFilter(self.residual, self.weight, self.core, fit.width, fit.limb)

    def update_sources(self, throughput: Throughput, *, add: bool = True) -> bool:
        """Drop the sources that no longer stand, and add new ones. Returns whether the list changed."""
        fit, threshold = self.fit, self.fit.settings.source_threshold
        found, edge = self.filter.measure(self.residual, throughput), edge_distance(fit.good)
        dx, dy = core_offset(fit.scene.psf, fit.grid.offsets)

        def is_moon(image: Array, x: float, y: float, flux: float) -> bool:
            pixel = round(y), round(x)
            others = self.moons[pixel] - (image[pixel] - self.residual[pixel])
            if flux < max(self.ceiling[pixel], BRIGHTEST_SPECKLE * others / self.core.max()):
                return False
            kind = classify(image, self.weight, self.core, fit.width, x, y, limb=fit.limb[pixel], edge=edge[pixel])
            return kind == Kind.MOON

        kept: list[tuple[Source, float]] = []
        for source, stamp in zip(fit.scene.sources, fit.scene.stamps(fit.whole, fit.grid.offsets), strict=True):
            x, y = source.x + dx, source.y + dy
            if (Box.around(x, y, 0) & fit.whole).empty or any(_apart(source, other) < fit.width for other, _ in kept):
                continue
            snr = float(source.flux / found.error[round(y), round(x)])
            alone = self.residual.copy()
            alone[stamp.box.slices] += source.flux * stamp.image(fit.scene.psf)
            if snr > KEEP_SHARE * threshold and is_moon(alone, x, y, source.flux):
                kept.append((source, snr))
        changed, sigma, brightest = len(kept) < len(fit.scene.sources), found.sigma, 0.0
        for row, column in local_peaks(sigma, threshold, 1.5 * fit.width)[: MOST_PEAKS * add]:
            x, y = peak_position(np.nan_to_num(sigma), row, column)
            source = Source(x - dx, y - dy, float(found.flux[row, column]))
            crowded = any(
                _apart(source, other) < 1.5 * fit.width or is_shoulder(source, other, fit.width) for other, _ in kept
            )
            room = len(kept) < fit.settings.max_sources and not crowded and source.flux * OUTSHONE > brightest
            if room and is_moon(self.residual, x, y, source.flux * float(throughput.at(fit.limb[row, column]))):
                kept.append((source, float(sigma[row, column])))
                changed, brightest = True, max(brightest, source.flux)
        fit.set_sources([source for source, _ in kept])
        fit.snr = {index: snr for index, (_, snr) in enumerate(kept)}
        return changed

    def throughput(self, local: Linearised, steps: int) -> Throughput:
        """Inject a lattice of faint probes into the linearised fit, and see how much of each is left.

        Their signs are random, so that what the fit makes of one probe averages out at the others.
        """
        fit, spacing = self.fit, max(round(PROBE_SPACING * self.fit.width), 4)
        rng = np.random.default_rng(0)
        rows, columns = (axis.ravel() for axis in np.mgrid[: fit.whole.y1 : spacing, : fit.whole.x1 : spacing])
        rows, columns = (
            np.minimum(axis + rng.integers(0, spacing // 2, axis.size), side - 1)
            for axis, side in zip((rows, columns), fit.whole.shape, strict=True)
        )
        placed = np.zeros(fit.whole.shape, bool)
        placed[rows, columns] = True
        placed &= self.filter.searched
        for source in fit.scene.sources:
            placed[(Box.around(source.x, source.y, int(2 * fit.width)) & fit.whole).slices] = False
        if not placed.any():
            return Throughput(np.zeros(1), np.ones(1))
        probes = np.zeros(fit.whole.shape, np.float32)
        probes[placed] = rng.choice([-1, 1], placed.sum()) / np.sqrt(self.filter.information[placed])
        image = correlate(probes, self.core[::-1, ::-1])
        absorbed = local.forward(local.solve(local.adjoint(local.problem.weight * image), steps))
        before, lost = self.filter.flux(image) * probes, self.filter.flux(absorbed) * probes
        zones = Zones.of(fit.limb, placed, least=7, width=fit.width, growth=0.3)
        information = self.filter.information
        share = [
            1 - np.sum(b) / np.sum(a)
            for a, b in zip(zones.samples(before * information), zones.samples(lost * information), strict=True)
        ]
        # The fit absorbs less the fainter the halo, so a dip further out is the probes' own scatter.
        share = (np.maximum.accumulate(share) + np.minimum.accumulate(share[::-1])[::-1]) / 2
        return Throughput(zones.centres.astype(float), np.clip(share, 0.02, 1))


def _apart(one: Source, other: Source) -> float:
    return float(np.hypot(one.x - other.x, one.y - other.y))
