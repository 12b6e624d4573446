"""Detection maps of stationary Gaussian noise, made directly, for the tests of the combination."""

from copy import copy
from functools import partial

import numpy as np
from scipy import ndimage

from dehalo._combine.search import Settings
from dehalo._combine.views import Maps, Plain, View
from dehalo._inventory.orientation import sky_matrix
from dehalo._numerics.arrays import Box
from dehalo._numerics.geometry import Geometry

SIDE, WIDTH, ERROR = 112, 4.0, 1e-4
BLUR = WIDTH / 2.355
SETTINGS = Settings(max_speed_mas_min=2.0, radius_mas=None, false_alarm=0.01)


def make_views(count, seed=0, sources=(), *, step_minutes=4.0, turn_deg=2.0, dither=5, timed=True, noise=None):
    """Each source is `f(index, minute, geometry) -> (pixel, S/N in that frame)`."""
    rng, box, views = np.random.default_rng(seed), Box.of((SIDE, SIDE)), []
    for index in range(count):
        minute, error = (index - (count - 1) / 2) * step_minutes, ERROR * (noise[index] if noise else 1)
        geometry = Geometry(np.array(sky_matrix(10, 20 + turn_deg * index)), SIDE / 2 + rng.uniform(-dither, dither, 2))
        flux = (
            ndimage.gaussian_filter(rng.normal(size=box.shape), BLUR, mode="wrap") * 2 * np.sqrt(np.pi) * BLUR * error
        )
        peaks = []
        for pixel, snr in (source(index, minute, geometry) for source in sources):
            flux += snr * ERROR * np.exp(-(box.radius(*pixel) ** 2) / (4 * BLUR**2))
            if snr * ERROR > 6 * error and min(pixel) > 0 and max(pixel) < SIDE - 1:
                east, north = geometry.to_sky(pixel)
                peaks.append(
                    {
                        "x": pixel[0],
                        "y": pixel[1],
                        "east_mas": east,
                        "north_mas": north,
                        "snr": snr,
                        "kind": "moon",
                        "false_alarm": 1e-9,
                        "dmag": -2.5 * np.log10(snr * ERROR),
                    }
                )
        weight = (box.radius(*geometry.origin) > 12) / error**2
        response = np.exp(-(Box.around(0, 0, 12).radius() ** 2) / (4 * BLUR**2))
        body = (Box.around(0, 0, 12).radius() < 8).astype(np.float32)
        mjd = 60000 + minute / 1440 if timed else None
        maps = Maps(flux.astype("f4"), weight.astype("f4"), np.zeros((SIDE // 2, SIDE // 2), "f4"))
        read = partial(copy, maps)  # the copy shares its arrays, so a test can change them
        images = read, partial(Plain, maps.flux, response), response[None], body
        views.append(View(f"f{index:02d}", mjd, geometry, True, box.shape, *images, WIDTH, peaks))
    return views


def moon(position, velocity, snr):
    return lambda index, minute, geometry: (geometry.to_pixels(np.add(position, np.multiply(velocity, minute))), snr)


def kinds(epoch):
    return [found.identity.kind for found in epoch.found if found.false_alarm < 0.01]


def speckled(count, seed, sources=(), **options):
    """Views that share speckles three times as strong as their noise."""
    views, pattern = make_views(count, seed, sources, dither=0, **options), make_views(1, 99)[0].read().flux
    for view in views:
        view.read().flux[...] += 3 * ndimage.shift(pattern, (view.geometry.origin - 56)[::-1])
        view.read().weight[...] /= 10
        view.body[...] = view.body == 2
        view.body[12, 12] = 1
    return views


def add(view, pixel, flux):
    view.add_source(view.read().flux, Box.of(view.shape), pixel, flux)
