"""The moons that are too bright or too large to be left out of the first model. The PSF would take them up."""

from __future__ import annotations

import numpy as np
from scipy import fft, ndimage, optimize

from dehalo._calibrate.primary import TWIN_GAP, radial_profile
from dehalo._core_fit.choice import WIDEST_POINT
from dehalo._core_fit.spots import MOST_SPOTS
from dehalo._numerics.arrays import Array, Box, centroid, reframe
from dehalo._numerics.convolve import frequencies
from dehalo._numerics.peaks import local_peaks, segments
from dehalo._numerics.points import Source
from dehalo._numerics.robust import Zones, spread

# Lengths are in lambda/D.
REACH = 6.0  # from the limb, within which a bright moon is fitted with the body
MOON_ZONE = 3.0  # from a moon's own limb, within which its shape shows
POINT_RADIUS = 0.7  # where the smoothed image of a point falls to half its height
FAINTEST_COMPANION = 0.04  # of the body's height or flux: a fainter point hardly bends the fit, and the search finds it
LEAST_SNR = 10.0  # a fainter source cannot bend the PSF, nor show its size
RIVAL = 1 / 3  # of the body's flux
BRIGHTEST_KNOT = 3.0  # the knots of real stars' first ring rise above it by up to this many times its level


def _as_moon(light: Array, top: tuple[int, int], width: float) -> Source | None:
    """A peak's place, flux and size, if it falls to half its height all round. A ring or a halo does not."""
    whole = Box.of(light.shape)
    half = ndimage.binary_propagation(whole.radius(*top[::-1]) < 1, mask=light > light[top] / 2)
    radius, (x, y) = np.sqrt(half.sum() / np.pi), centroid(light * half, whole)
    circle = 1.5 * max(radius, width) * np.exp(2j * np.pi * np.arange(24) / 24)
    around = ndimage.map_coordinates(light, [y + circle.imag, x + circle.real], order=1, mode="nearest")
    if around.max() > light[top] / 2:
        return None
    flux = max(light[whole.radius(x, y) < max(width, radius + width / 2)].sum(), light[top])
    return Source(x, y, float(flux), blur=float(max(radius**2 - (POINT_RADIUS * width) ** 2, 0) / 4))


def _noise(smooth: Array, lag: int) -> float:
    """From second differences over a PSF's width, since an earlier reduction may have correlated the pixels."""
    return spread(np.diff(smooth[::lag, ::lag], 2).ravel()) / np.sqrt(6)


def companions(smooth: Array, silhouette: Array, width: float) -> tuple[list[Source], list[Source]]:
    """The sources that far outshine the halo, with roughly their size, and their flux over the body's.

    Returns those that are near enough to be fitted with the body, and then the others.
    """
    radius = float(np.sqrt(silhouette.sum() / np.pi))
    least = max(FAINTEST_COMPANION, LEAST_SNR * _noise(smooth, int(width) + 1))
    room, lit = int(2 * radius + REACH * width), silhouette.copy()
    for top in (tops := [top for top in local_peaks(smooth, least, 1.5 * width) if not silhouette[top]]):
        lit[top] = True
    if not tops:
        return [], []
    box, near, far = Box.holding(lit).grown(room) & Box.of(smooth.shape), list[Source](), list[Source]()
    light, outside = smooth[box.slices], ndimage.distance_transform_edt(~silhouette[box.slices])
    contours = Zones.of(outside, outside > 0, least=8, width=1, growth=0.1, most=1000)
    halo = contours.paint([np.median(values) for values in contours.samples(light)])
    own = float(light[outside < width / 2].sum())
    for row, column in tops:
        top, part = (row - box.y0, column - box.x0), Box.around(column, row, room) & box
        gap, excess = outside[top], light[part.within(box)] - halo[part.within(box)]
        if gap <= width or light[top] - halo[top] <= least:
            continue
        if moon := _as_moon(excess, (row - part.y0, column - part.x0), width):
            bright = moon.flux > FAINTEST_COMPANION * own
            close = gap < max(REACH * width, TWIN_GAP * radius * bright)
            if moon.radius + width < gap and (close or bright or moon.is_resolved(width)):  # a lobe has no gap
                (near if close else far).append(moon.moved(part.x0, part.y0).scaled(1 / own))
            profile = np.maximum(radial_profile(excess, moon.x, moon.y), 0)
            halo[part.within(box)] += (1 + BRIGHTEST_KNOT) * profile  # it has knots too
    return near[:MOST_SPOTS], far[:MOST_SPOTS]


def lobes_or_moons(
    lobes: Array, near: list[Source], far: list[Source], width: float
) -> tuple[Array, list[Source], list[Source]]:
    """A separate part of the silhouette is a moon if that moon's image fills it. Otherwise the moon is a spot on it.

    A near disc that rivals the body is a lobe. The two may be the horns of a crescent, and of true twins either could
    be taken for the primary, which would turn the moon's offset round from one frame to the next.
    """
    labels, whole = segments(lobes), Box.of(lobes.shape)
    for moon in (*near, *far):
        radius, label = whole.radius(moon.x, moon.y), labels[whole.nearest(moon.x, moon.y)]
        rival = moon.radius > width and moon.flux > RIVAL
        if rival and not label and moon in near and 2 * moon.radius > WIDEST_POINT * width:  # no point is so blurred
            lobes = lobes | (radius < moon.radius)
        elif label and not rival and np.median(radius[labels == label]) < moon.radius + width:
            lobes = lobes & (labels != label)
    near, far = ([moon for moon in moons if not lobes[whole.nearest(moon.x, moon.y)]] for moons in (near, far))
    return lobes, near, far


def fitted_alone(moon: Source, signal: Array, good: Array, psf: Array, width: float) -> Source | None:
    """A far moon as an oval disc under the primary's `psf`, on a sloping halo.

    The `good` pixels count alike, since speckles and the moon's shape outweigh the noise. It is none if the disc fits
    better with no PSF at all, as a blot on the detector does.
    """
    box = Box.around(moon.x, moon.y, int(2 * moon.radius + MOON_ZONE * width))
    data, use = (reframe(image, Box.of(signal.shape), box).astype(float) for image in (signal, good))
    ky, kx = (axis.astype(float) for axis in frequencies(box.shape))
    plane = np.linalg.qr((np.array([np.ones(box.shape), *np.indices(box.shape)]) * use).reshape(3, -1).T)[0]

    def disc(values: Array) -> Source:
        dx, dy, flux, size, *stretch = values.tolist()
        trail, blur = width * np.sqrt(complex(*stretch)), moon.blur + size * width**2
        return Source(moon.x + dx, moon.y + dy, flux, trail.real, trail.imag, max(blur, 0.0))

    def misfit(values: Array, transfer: Array) -> Array:
        image = fft.irfft2(transfer * disc(values).moved(-box.x0, -box.y0).spectrum(ky, kx), box.shape)
        rest = ((data - image) * use).ravel()
        return rest - plane @ (rest @ plane)

    transfer = fft.rfft2(fft.ifftshift(reframe(psf, Box.centred(psf.shape), Box.centred(box.shape)).astype(float)))
    start = [0, 0, max(float(data.sum() - np.median(data) * data.size), 0) / transfer[0, 0].real, 0.01, 0.01, 0.01]
    blurred, sharp = (
        optimize.least_squares(misfit, start, args=(one,), x_scale="jac", ftol=1e-4, max_nfev=30)
        for one in (transfer, transfer[0, 0])
    )
    found = disc(blurred.x)
    return found if blurred.cost < sharp.cost and found.flux > 0 and found.distance(moon) < width else None
