"""Hard scenes under real stars' speckles: one kind of trouble each, of a random strength, and two moons."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
from cases import Case, Moon
from scipy import ndimage
from sequences import camera_for, read_stars

from dehalo._numerics.arrays import Array, Box
from dehalo._numerics.body import diameter
from dehalo._simulate.optics import Camera
from dehalo._simulate.scene import Scene, expose, make_body

Random = np.random.Generator


@dataclass(frozen=True)
class Draft:
    """A scene before its exposure. `gaps` are the least and the greatest distance of a moon from the limb, in FWHM.

    `stars` are sources that are no moons. `spoil` acts on the exposed image. `size` is the diameter, if it has one.
    """

    camera: Camera
    scene: Scene
    size: float | None
    gaps: tuple[float, float] = (2.5, 9.0)
    stars: tuple[Moon, ...] = ()
    spoil: Callable[[Array], Array] = np.asarray

    def offsets(self, rng: Random) -> Array:
        """Of each pixel from the photocentre, as x + iy in the body's radii, on axes that are turned at random."""
        (rows, columns), (x, y) = np.indices(self.scene.body.shape), self.scene.photocentre
        return (columns - x + 1j * (rows - y)) * _turn(rng) / self.camera.body_radius

    def painted(self, albedo: Array, size: float | None) -> "Draft":
        return replace(self, scene=replace(self.scene, body=self.scene.body * albedo), size=size)

    def with_copies(self, places: Array, shares: Array) -> "Draft":
        """The PSF with copies of itself at these offsets in FWHM."""
        psf, shifts = self.scene.psf, np.rint(self.camera.sampling * np.c_[places.imag, places.real]).astype(int)
        psf = psf + sum(share * np.roll(psf, shift, (0, 1)) for shift, share in zip(shifts, shares, strict=True))
        return replace(self, scene=replace(self.scene, psf=psf / psf.sum()))


def _turn(rng: Random) -> complex:
    return complex(np.exp(2j * np.pi * rng.random()))


def _between(rng: Random, low: float, high: float) -> float:
    """Even in the logarithm."""
    return float(low * (high / low) ** rng.random())


def plain(draft: Draft, rng: Random) -> Draft:
    return draft


def close_moons(draft: Draft, rng: Random) -> Draft:
    return replace(draft, gaps=(1.0, 2.5))


def two_lobes(draft: Draft, rng: Random) -> Draft:
    place, (one, other) = draft.offsets(rng), rng.uniform(0.55, 0.8, 2)
    heights = np.maximum(1 - np.abs(place / one - 0.9) ** 2, 1 - np.abs(place / other + 0.9) ** 2)
    body = ndimage.gaussian_filter(np.maximum(heights, 0) ** 0.1, 0.4)
    return replace(draft, scene=replace(draft.scene, body=body), size=diameter(body))


def crescent(draft: Draft, rng: Random) -> Draft:
    body = make_body(draft.camera.body_radius, int(rng.integers(10**6)), sunward=rng.uniform(0.8, 1.8) * _turn(rng))
    return replace(draft, scene=Scene.of(draft.camera, body, draft.scene.psf), size=None)


def two_tones(draft: Draft, rng: Random) -> Draft:
    return draft.painted(np.where(draft.offsets(rng).real > 0, 1, rng.uniform(0.3, 0.6)), draft.size)


def dark_band(draft: Draft, rng: Random) -> Draft:
    band = np.abs(draft.offsets(rng).real - rng.uniform(0, 0.4)) < rng.uniform(0.1, 0.25)
    return draft.painted(np.where(band, rng.uniform(0.1, 0.5), 1), None)


def _spot(draft: Draft, rng: Random, radius: float) -> Array:
    return np.exp(-(np.abs((draft.offsets(rng) - rng.uniform(0.1, 0.7)) / radius) ** 2))


def volcano(draft: Draft, rng: Random) -> Draft:
    return draft.painted(1 + _between(rng, 10, 100) * _spot(draft, rng, 1.2 / draft.camera.body_radius), draft.size)


def clouds(draft: Draft, rng: Random) -> Draft:
    spots = sum(_between(rng, 2, 20) * _spot(draft, rng, rng.uniform(0.1, 0.3)) for _ in range(3))
    return draft.painted(1 + np.asarray(spots), draft.size)


def haze(draft: Draft, rng: Random) -> Draft:
    body = ndimage.gaussian_filter(draft.scene.body, rng.uniform(0.03, 0.08) * draft.camera.body_radius)
    return replace(draft, scene=replace(draft.scene, body=body * (body > 0.01 * body.max())))


def ring(draft: Draft, rng: Random) -> Draft:
    place, body = draft.offsets(rng), draft.scene.body
    out = (np.hypot(place.real, place.imag / rng.uniform(0.4, 0.9)) - rng.uniform(1.9, 2.4)) * draft.camera.body_radius
    light = _between(rng, 0.03, 0.3) * body.max() * np.maximum(1 - np.abs(out) / 1.5, 0)
    return replace(draft, scene=replace(draft.scene, body=np.maximum(body, light)), size=None, gaps=(2.5, 5.0))


def split_psf(draft: Draft, rng: Random) -> Draft:
    return draft.with_copies(_turn(rng) * rng.uniform(1.2, 2.2, 1), rng.uniform(0.4, 0.8, 1))


def waffle(draft: Draft, rng: Random) -> Draft:
    places = _turn(rng) * rng.uniform(7, 11) * 1j ** np.arange(4)
    return draft.with_copies(places, _between(rng, 0.002, 0.01) * rng.uniform(0.7, 1.3, 4))


def ghost(draft: Draft, rng: Random) -> Draft:
    return draft.with_copies(_turn(rng) * rng.uniform(6, 12, 1), np.array([_between(rng, 0.005, 0.05)]))


def field_star(draft: Draft, rng: Random) -> Draft:
    place = complex(*draft.scene.photocentre) + _turn(rng) * rng.uniform(0.35, 0.55) * draft.camera.size
    return replace(draft, stars=((place.real, place.imag, rng.uniform(-1, 4)),))


def brighter_star(draft: Draft, rng: Random) -> Draft:
    """Its speckles cover the frame."""
    ((x, y, _),) = field_star(draft, rng).stars
    return replace(draft, stars=((x, y, rng.uniform(-1.5, -0.5)),))


def star_trail(draft: Draft, rng: Random) -> Draft:
    turn, dmag = _turn(rng), rng.uniform(6, 9)
    steps = np.linspace(-1, 1, 25) * rng.uniform(2.5, 6) * draft.camera.sampling
    places = complex(*draft.scene.photocentre) + turn * (0.38 * draft.camera.size + 1j * steps)
    return replace(draft, stars=tuple((place.real, place.imag, dmag) for place in places))


def saturated(draft: Draft, rng: Random) -> Draft:
    well = rng.uniform(0.5, 0.8) * draft.camera.peak
    return replace(draft, spoil=lambda image: np.minimum(image, well))


def warm_pixels(draft: Draft, rng: Random) -> Draft:
    shape = draft.scene.body.shape
    warm = (rng.random(shape) < _between(rng, 0.003, 0.03)) * rng.exponential(6 * draft.camera.read_noise, shape)
    return replace(draft, spoil=lambda image: image + warm)


def resampled(draft: Draft, rng: Random) -> Draft:
    """As when a distortion is corrected: the noise and the defects are spread, and the light is not moved."""
    sigma = rng.uniform(0.5, 1.0)
    return replace(draft, spoil=lambda image: ndimage.gaussian_filter(image, sigma))


def noisy_patch(draft: Draft, rng: Random) -> Draft:
    patch = np.abs(draft.offsets(rng) * draft.camera.body_radius / draft.camera.size - 0.4) < rng.uniform(0.08, 0.2)
    noise = patch * ndimage.gaussian_filter(rng.normal(0, 6 * draft.camera.read_noise, patch.shape), 0.7)
    return replace(draft, spoil=lambda image: image + noise)


Trouble = Callable[[Draft, Random], Draft]
POINT, SMALL, MIDDLING, LARGE = (0.3, 0.9), (1.7, 3.5), (3.0, 9.0), (7.0, 12.0)  # the body's diameter in FWHM
KINDS: dict[str, tuple[Trouble, tuple[float, float]]] = {
    "point": (plain, POINT),
    "small body": (plain, SMALL),
    "close moons": (close_moons, MIDDLING),
    "two lobes": (two_lobes, (2.0, 6.0)),
    "crescent": (crescent, LARGE),
    "two tones": (two_tones, MIDDLING),
    "dark band": (dark_band, LARGE),
    "volcano": (volcano, LARGE),
    "clouds": (clouds, LARGE),
    "haze": (haze, LARGE),
    "ring": (ring, (5.0, 8.0)),
    "split PSF": (split_psf, MIDDLING),
    "waffle": (waffle, (0.3, 3.0)),
    "ghost": (ghost, MIDDLING),
    "field star": (field_star, MIDDLING),
    "star's trail": (star_trail, MIDDLING),
    "saturated": (saturated, MIDDLING),
    "warm pixels": (warm_pixels, MIDDLING),
    "resampled": (resampled, MIDDLING),
    "noisy patch": (noisy_patch, MIDDLING),
    "brighter star": (brighter_star, MIDDLING),
    "small body, close moons": (close_moons, SMALL),
}
HEIGHTS = (3.0, 8.0), (10.0, 60.0)  # of the faint and the bright moon, over the noise and the speckles of a pixel


def faint_and_bright(draft: Draft, light: Array, rng: Random) -> tuple[Moon, ...]:
    """A body blurs its speckles, so their contrast falls as it grows."""
    camera, scene, whole, moons = draft.camera, draft.scene, Box.of(light.shape), list[Moon]()
    gap, contrast = scene.limb_distance() / camera.sampling, min(camera.sampling / (2 * camera.body_radius), 1) ** 1.5
    free = (gap > draft.gaps[0]) & (gap < draft.gaps[1]) & (Box.centred(light.shape).radius() < camera.size / 2 - 10)
    for heights in HEIGHTS:
        row, column = rng.choice(np.argwhere(free))
        free &= whole.radius(column, row) > 4 * camera.sampling
        local = light[row, column]
        rms = np.sqrt(local / camera.electrons_per_adu + camera.read_noise**2 + (0.7 * contrast * local) ** 2)
        share = _between(rng, *heights) * rms / (scene.psf.max() * scene.body.sum())
        moons.append((column + rng.uniform(-0.5, 0.5), row + rng.uniform(-0.5, 0.5), max(-2.5 * np.log10(share), 1)))
    return tuple(moons)


def hard_scene(kind: str, stars: Array, rng: Random) -> Case:
    trouble, sizes = KINDS[kind]
    camera = camera_for(stars, size := rng.uniform(*sizes), _between(rng, 1e4, 5e4) * max(4 / size, 1))
    body = make_body(camera.body_radius, int(rng.integers(10**6)))
    star = np.roll(np.rot90(rng.choice(stars), 2), 1, (0, 1)) if rng.random() < 0.5 else rng.choice(stars)
    draft = trouble(Draft(camera, Scene.of(camera, body, star), diameter(body) if size > 1.7 else None), rng)
    scene = replace(draft.scene, body=draft.scene.body * camera.peak / draft.scene.render().max())
    moons = faint_and_bright(replace(draft, scene=scene), scene.render(draft.stars), rng)
    image = draft.spoil(expose(scene.render([*moons, *draft.stars]), camera, rng))
    others = tuple(star[:2] for star in draft.stars) if len(draft.stars) == 1 else ()  # a trail is no moon
    return Case(kind, image, moons, draft.size, others, (scene.photocentre[0], scene.photocentre[1]))


def hard_scenes(paths: list[str], count: int, seed: int) -> Iterator[Case]:
    """`count` scenes of each kind under each cube of stars."""
    for number, stars in enumerate(map(read_stars, paths)):
        for index, kind in enumerate(KINDS):
            yield from (hard_scene(kind, stars, np.random.default_rng([seed, number, index, n])) for n in range(count))
