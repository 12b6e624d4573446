"""One pass over an epoch: subtract the shared speckles, search all velocities, and measure and judge each track."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from dehalo._combine.identity import Identity, is_in_the_stars, judge
from dehalo._combine.maps import equalised, less_sources, shadowed
from dehalo._combine.nulls import CALMEST, NULL_RANK, Null, Trials, null_of
from dehalo._combine.pupil import Pupil
from dehalo._combine.speckles import subtractions
from dehalo._combine.stack import SkyGrid, Stack
from dehalo._combine.throughput import Subtraction
from dehalo._combine.tracks import CLIP_SIGMA, Model, Reader, Track
from dehalo._combine.views import Frames, Maps, Shelf
from dehalo._numerics.arrays import Array
from dehalo._numerics.peaks import local_peaks
from dehalo._numerics.robust import Zones, clipped_spread

LISTED = 2.0  # tracks are listed down to this many expected by chance
MOST_TRACKS = 20
USUAL_SPEED = 0.7  # mas/min
# In the search, a frame counts up to its share of a moon that is due, and this much noise.
DUE_SNR, FRAME_CLIP = 6.0, 2.0
PARTED = 0.2  # a track that the subtraction leaves less of is measured without it
MODELLED_SNR = 6.0
RING_AREA = 150.0  # FWHM^2


@dataclass(frozen=True)
class Settings:
    """The `combine` section of the config."""

    max_speed_mas_min: float
    radius_mas: float | None
    false_alarm: float

    @property
    def usual_speed(self) -> float:
        """Of the moons that the filter is chosen for, and that the limits hold for."""
        return min(USUAL_SPEED, self.max_speed_mas_min)


@dataclass(frozen=True)
class Plan:
    """What no pass changes. `maps` are the frames' and the stars'. With `diverse`, shared speckles are subtracted.

    `ghosts` keep their place in the pupil. They are judged before the subtraction, which takes most of that evidence.
    """

    frames: Frames
    maps: Sequence[Maps]
    settings: Settings
    star_velocity: Array | None
    grid: SkyGrid
    velocities: Array
    trials: Trials
    diverse: bool
    ghosts: tuple[Found, ...] = ()

    @property
    def moving(self) -> bool:
        return len(self.velocities) > 1

    @property
    def fastest(self) -> float:
        """The greatest speed of the search. Only what single frames or an earlier pass show may go faster."""
        return float(np.hypot(*self.velocities.T).max() * 1.001)

    def threshold(self, separation: float) -> float:
        """The Gaussian sigma that a moon needs there."""
        return self.trials.level(-np.log1p(-self.settings.false_alarm), separation)

    def stack(self, maps: Sequence[Maps], clip: float = 1e9) -> Stack:
        return Stack.of(self.frames, maps, self.grid, self.settings.max_speed_mas_min, self.settings.radius_mas, clip)


@dataclass(frozen=True)
class Found:
    """A track as measured and judged. `contrast` is its flux over the primary's, and `cutouts` show it."""

    identity: Identity
    contrast: float
    null: Null
    cutouts: Array
    false_alarm: float = 1.0
    doubt: float = 0.0  # the relative error that the PSF's core leaves in its flux
    blur_doubt: float = 0.0  # and what is added if that flux is a mere height, with no width fitted
    snr_given: float | None = None  # by the only frame
    colours: Array | float = 1.0  # its flux in each frame's band, over that in all

    @property
    def track(self) -> Track:
        return self.identity.track

    @property
    def snr(self) -> float:
        return self.snr_given or self.contrast / self.null.error

    def scaled(self, gain: float) -> Found:
        return replace(self, contrast=gain * self.contrast, null=replace(self.null, error=gain * self.null.error))

    @property
    def model(self) -> Model:
        """What it adds to each frame, before any subtraction."""
        strength = self.track.flux * np.sqrt(self.track.weight)
        if self.identity.kind == "transient":
            return Model(self.track.pixels, self.track.flux * (strength == strength.max()))
        return Model(self.track.pixels, np.full(strength.size, self.contrast) * self.colours)

    @property
    def is_source(self) -> bool:
        """Whether it is bright enough to bend the subtraction, and is none of the speckles that that should take."""
        return self.snr > MODELLED_SNR and not self.identity.with_speckles

    def covers(self, frames: Frames, track: Track, contrast: float) -> bool:
        """Whether a track is fainter than this one, and lies on it for most of its weight."""
        apart = np.hypot(*(frames.places(track.pixels) - frames.places(self.track.pixels)).T)
        return contrast < self.contrast and track.mean(apart < frames.width_mas / 2) > 0.5


@dataclass(frozen=True)
class Stage:
    """The frames' `maps` after a `subtraction`, which may be none."""

    maps: Sequence[Maps]
    subtraction: Subtraction

    def reader(self, frames: Frames, known: Found | None) -> Reader:
        """Of the maps, with what the subtraction would have left of the `known` source put back."""
        if known is None:
            return Reader(frames, self.maps)
        return Reader(
            frames, self.maps, self.subtraction.imprint(known.model.pixels, known.track.weight, known.model.flux)
        )

    def kept(self, track: Track, pixels: Array | None = None, read_at: Array | None = None) -> float:
        """The mean share that the subtraction leaves of a moon on a track, or at other `pixels` beside it."""
        return track.mean(self.subtraction.kept(track.pixels if pixels is None else pixels, track.weight, read_at))

    def null(self, plan: Plan, track: Track) -> Null:
        length = plan.trials.length(float(np.hypot(*track.position)))
        return null_of(plan.frames, self.maps, self.subtraction, track, length)

    def shadowed_by(self, frames: Frames, found: Sequence[Found]) -> Stage:
        left = [one.model.flux for one in found]
        for index, one in enumerate(found):
            if one.identity.with_speckles:  # it takes its own rings along
                left[index] = left[index] * self.subtraction.kept(one.track.pixels, one.track.weight)

        def shadow(index: int, maps: Maps) -> Maps:
            for item, fluxes in zip(found, left, strict=True):
                if flux := fluxes[index]:
                    count = int(np.count_nonzero(fluxes))
                    maps = shadowed(frames.views[index], maps, item.track.pixels[index], flux, count)
            return maps

        return (
            replace(self, maps=Shelf((index, shadow(index, maps)) for index, maps in enumerate(self.maps)))
            if found
            else self
        )


def stages(plan: Plan, sources: Sequence[Found]) -> tuple[Stage, Stage]:
    """The frames without these sources: as they are, and without the speckles that they share."""
    frames, pupil, count = plan.frames, Pupil.of(plan.frames), len(plan.frames.views)

    def bare(index: int, maps: Maps) -> Maps:
        if index >= count:
            return maps
        parts = [(source.track.pixels[index], source.model.flux[index]) for source in sources]
        return less_sources(frames.views[index], maps, parts)

    every = Shelf((index, bare(index, maps)) for index, maps in enumerate(plan.maps))
    plain = Stage(
        Shelf((index, equalised(view, every[index])) for index, view in enumerate(frames.views)), Subtraction(pupil)
    )
    if not plan.diverse:
        return plain, plain
    return plain, cleaned(frames, pupil, every)


def cleaned(frames: Frames, pupil: Pupil, every: Sequence[Maps]) -> Stage:
    maps = Shelf(())

    def groups() -> Iterator[tuple[int, object]]:
        for number, (group, left) in enumerate(subtractions(pupil, every)):
            for index, own in zip(group.members.tolist(), left, strict=False):
                maps.put(index, equalised(frames.views[index], own))
            yield number, group

    return Stage(maps, Subtraction(pupil, Shelf(groups())))


def _colours(reader: Reader, track: Track) -> Array:
    """A source's flux in each frame's band, over its mean. A colour counts as far as it stands out from the noise.

    With one flux for all bands, the subtraction would take the source's colour for speckles.
    """
    own, bands = reader.at((track.position, track.velocity), track.pixels), [view.band for view in reader.frames.views]
    mean, colours = max(own.mean(own.flux), 1e-30), np.ones(len(bands))
    for band in set(bands):
        use = np.array([other == band for other in bands])
        part = replace(own, weight=own.weight * use)
        excess = part.mean(own.flux) - mean
        chi2 = excess**2 * part.weight.sum()
        colours[use] += excess / mean * chi2 / (chi2 + CLIP_SIGMA**2)
    return np.maximum(colours, 0)


def follow(
    plan: Plan, both: tuple[Stage, Stage], position: Array, velocity: Array, known: Found | None = None
) -> Found | None:
    """Refine a track, measure it and judge it, if it is worth listing. `known` is its model, which the maps lack.

    Its flux is `sum w E / sum w kept`, over the frames.
    """
    frames, settings = plan.frames, plan.settings
    for stage in both[::-1]:
        reader = stage.reader(frames, known)
        track = reader.refined(
            position,
            velocity,
            fastest=np.inf if np.hypot(*velocity) > plan.fastest or (known and plan.moving) else plan.fastest,
            kept=partial(stage.kept, known.track) if known and stage.subtraction.groups else None,
        )
        if not track.weight.any():
            return None
        # A known source gets some leeway: dropped now, it would leave the misfit of its model to pass for a moon.
        if (kept := stage.kept(track)) > PARTED / (2 if known else 1):
            break

    def is_listed(sigma: float) -> bool:
        return len(frames.views) == 1 or float(plan.trials.expected(sigma, np.hypot(*track.position))) < LISTED

    if not is_listed(track.snr / np.sqrt(CALMEST * min(kept, 1))):  # most peaks need no null
        return None
    null = stage.null(plan, track)
    if not is_listed(track.snr / null.measured):
        return None
    identity = judge(reader, track, null.spread, max_speed=settings.max_speed_mas_min, star_velocity=plan.star_velocity)
    if identity.track is not track:  # a fixed source won, and has its own path
        if stage.kept(identity.track) < PARTED:
            stage, reader = both[0], both[0].reader(frames, known)
            fixed = identity.track
            identity = replace(identity, track=reader.at((fixed.position, fixed.velocity), fixed.pixels))
        track, null = identity.track, stage.null(plan, identity.track)
    flux = track.flux if identity.kind == "transient" else track.steady_flux()
    contrast = track.mean(flux) / max(track.mean(null.kept), 1e-3)
    for ghost in plan.ghosts:
        if ghost.covers(frames, track, contrast):
            return ghost
    if is_in_the_stars(frames, plan.maps, track, contrast):
        note = "a PSF star shows it too, so it is a ghost or a speckle of the optics"
        identity = Identity("speckle", note, track, with_speckles=True)
    coloured = len({view.band for view in frames.views}) > 1
    colours = _colours(both[0].reader(frames, known), track) if coloured else 1.0
    return Found(identity, contrast, null, reader.cutouts(track), colours=colours) if contrast > 0 else None


@dataclass(frozen=True)
class Heights:
    """The highest S/N over all velocities of the maps and of their negative, and which velocity gave each."""

    best: Array
    which: Array

    @staticmethod
    def of(plan: Plan, maps: Sequence[Maps], clip: float) -> Heights:
        stack, size = plan.stack(maps, clip), plan.frames.width_mas / plan.grid.step
        best, which = stack.extremes(plan.velocities)
        usual = stack.sigma(plan.velocities[-1] / 2)
        zones = Zones.of(plan.grid.box.radius(), usual != 0, least=int(RING_AREA * size**2), width=size, growth=0.3)
        spreads = [max(clipped_spread(values), 0.1) for values in zones.samples(usual)]
        return Heights(best / zones.paint(spreads) if spreads else best, which)

    def peaks(self, plan: Plan, side: int, most: int) -> list[tuple[Array, Array]]:
        """(position, velocity) of the peaks that might be listed, the rarest first. Side 1 gives the dips."""
        grid, image = plan.grid, self.best[side]
        tops = local_peaks(image, 3.0, 1.5 * plan.frames.width_mas / grid.step)
        chances = [float(plan.trials.expected(image[top], float(np.hypot(*grid.to_sky(*top))))) for top in tops]
        ranked = [
            top
            for chance, _, top in sorted(zip(chances, (-image[top] for top in tops), tops, strict=True))
            if side or chance < 5 * LISTED
        ]
        return [(grid.to_sky(*top), plan.velocities[self.which[side][top]]) for top in ranked[:most]]


@dataclass(frozen=True)
class Pass:
    """What one pass `found`. Its `stages` have the sources that it was given taken out, and `heights` is its search."""

    found: list[Found]
    stages: tuple[Stage, Stage]
    heights: Heights


def _follow_all(
    plan: Plan, both: tuple[Stage, Stage], starts: Sequence[tuple[Array, Array, Found | None]]
) -> tuple[list[Found], tuple[Stage, Stage]]:
    """The tracks from these starts, and the stages under their shadows. Each hides its light from the next."""
    found = []
    for start in starts:
        if item := follow(plan, both, *start):
            found.append(item)
            plain = both[0].shadowed_by(plan.frames, [item])
            both = plain, both[1].shadowed_by(plan.frames, [item]) if plan.diverse else plain
    return found, both


def evident(plan: Plan, seeds: Sequence[tuple[Array, Array]]) -> list[Found]:
    """What the `seeds` are before any subtraction, which would take a bright source's light for noise."""
    if not (seeds and plan.diverse):
        return []
    plain = replace(plan, diverse=False)
    return _follow_all(plain, stages(plain, []), [(*seed, None) for seed in seeds])[0]


def search(plan: Plan, sources: Sequence[Found], seeds: Sequence[tuple[Array, Array]]) -> Pass:
    """Measure the known `sources` again, then follow the `seeds` and the peaks."""
    first = stages(plan, sources)
    known = [(one.track.position, one.track.velocity, one) for one in sorted(sources, key=lambda one: -one.snr)]
    found, both = _follow_all(plan, first, [*known, *((*seed, None) for seed in seeds)])
    heights = Heights.of(plan, both[1].maps, FRAME_CLIP + DUE_SNR / np.sqrt(len(plan.frames.views)))
    more, _ = _follow_all(plan, both, [(*peak, None) for peak in heights.peaks(plan, 0, MOST_TRACKS)])
    return Pass(found + more, first, heights)


def dips(plan: Plan, last: Pass) -> list[tuple[float, float]]:
    """The Gaussian sigma and the separation of the rarest tracks of the negated maps."""
    stage, found = last.stages[1].shadowed_by(plan.frames, last.found), []
    for dip in last.heights.peaks(plan, 1, NULL_RANK + 2):
        track = Reader(plan.frames, stage.maps).refined(*dip, fastest=plan.fastest, sign=-1.0)
        if track.weight.any():
            null = stage.null(plan, track)
            snr = replace(track, flux=-track.flux).steady_snr / null.spread
            found.append((null.gaussian(snr), float(np.hypot(*track.position))))
    return found


def restored(plan: Plan, stage: Stage, sources: Sequence[Found]) -> Shelf:
    """A stage's maps with the sources put back, for the eye."""

    def whole(index: int, maps: Maps) -> Maps:
        parts = [(item.track.pixels[index], -item.model.flux[index] * item.null.kept[index]) for item in sources]
        return less_sources(plan.frames.views[index], maps, parts)

    return Shelf((index, whole(index, maps)) for index, maps in enumerate(stage.maps))
