"""Carries atoms through the light that a sequence would make."""

import math
from collections.abc import Iterable
from dataclasses import asdict
from itertools import pairwise

import numpy as np
import xarray as xr
from numpy.polynomial.polynomial import polyval
from numpy.typing import ArrayLike

from aodlab.atoms import routes
from aodlab.atoms.cloud import NO_AOD, Cloud, Floats, Indices, Stage
from aodlab.atoms.sound import Sound
from aodlab.atoms.trap import STATIC_SHARE, Trap, rayleigh_range
from aodlab.base import netcdf
from aodlab.base.arguments import instance, integer, positive
from aodlab.base.errors import AodlabError
from aodlab.base.units import time_text
from aodlab.core import _native
from aodlab.engine import Engine
from aodlab.engine.offline_render import SampleReader, offline_renderer
from aodlab.patterns.pattern import Pattern
from aodlab.patterns.sequence import Sequence, as_sequence
from aodlab.patterns.tones import Segment, as_series
from aodlab.patterns.transport import checked_mask

_LONGEST = 1.0  # seconds
_MOST_ATOMS = 1_000_000
_STAGE_STEPS = 4000
_FRAMES = 200  # of the trajectories
_MOST_POINTS = 2_000_000  # in them, of all atoms together
_OWN_TRAP = 3.0  # waists


def follow(
    engine: Engine,
    sequence: Iterable[Segment],
    trap: Trap,
    *,
    atoms: int = 1000,
    seed: int = 0,
    static: Pattern | None = None,
    static_depth: float | None = None,
    occupancy: ArrayLike | None = None,
) -> xr.Dataset:
    """Simulate classical atoms in the light of the samples that `sequence` would give. Nothing is played.

    The atoms are shared among the lit spots of its first pattern, at least one each; or among the sites of `static`,
    whose traps are `static_depth` kelvin deep, by default a fifth of the tweezer's depth. `occupancy` [y, x] says
    which of those hold any.

    `survival` is the share that ends bound in the trap that was to carry it, and `heating` the survivors' mean gain
    of energy above the trap's bottom, in kelvin. `trap_survival` and `trap_heating` run along `trap`. `x` and `y`
    (Hz, as the tones) and `z` (m) are the trajectories.
    """
    instance("engine", engine, Engine)
    instance("trap", trap, Trap)
    sequence = as_sequence(sequence)
    if not 0 < sequence.duration <= _LONGEST:
        raise AodlabError(f"The sequence lasts {time_text(sequence.duration)}; atoms are followed for up to 1 s.")
    if static is not None:
        instance("static", static, Pattern)
    share = STATIC_SHARE if static_depth is None else positive("static_depth", static_depth, 0.2, " K") / trap.depth
    share *= static is not None
    calibration, bench = engine.calibration, engine.bench
    deepest = share + max(1.0, brightest_spot(sequence) / trap.efficiency)
    sound = Sound(trap, bench.band, bench.card.sample_rate, calibration.dataset if calibration else None, deepest)
    starts = _starts(static or sequence.at(0), static is None, occupancy, sound)
    count = max(integer("atoms", atoms, 1, _MOST_ATOMS), len(starts))
    with offline_renderer(engine, sequence, sound.lead) as recording:
        journey = _Journey(sound, recording, Cloud(trap, sound.grid, share), len(sequence[0].axes), static)
        journey.make(sequence, starts, count, np.random.default_rng(integer("seed", seed, 0, 2**53)))
    return _result(journey, sound, trap, starts, seed)


def brightest_spot(sequence: Sequence) -> float:
    """The most light that one spot asks for."""
    instants = np.linspace(0, 1, 5)
    most = 0.0
    for segment in sequence:
        levels = [polyval(instants, as_series(tones.efficiency).T).max(axis=0, initial=0) for tones in segment.axes]
        most = max(most, float(np.prod(levels, axis=0).max()))
    return most


def _lines(pattern: Pattern, sound: Sound) -> list[Floats]:
    """With one AOD, the row lies at y = 0."""
    return [sound.place(tones.frequency) for tones in pattern.axes] + [np.zeros(1)] * (pattern.y is None)


def _starts(pattern: Pattern, must_be_lit: bool, occupancy: ArrayLike | None, sound: Sound) -> Floats:
    x, y = np.meshgrid(*_lines(pattern, sound))
    held = np.ones(x.shape, bool) if occupancy is None else checked_mask("occupancy", occupancy, x.shape)
    if must_be_lit:
        held &= np.outer(1 if pattern.y is None else pattern.y.efficiency, pattern.x.efficiency) > 0
    if not held.any():
        hint = " The sequence starts in darkness, so pass static, the sites of the static traps." * must_be_lit
        raise AodlabError("No trap holds an atom at the start." + hint * (occupancy is None))
    return np.stack([x[held], y[held]], axis=1)


class _Journey:
    """From a little before the sequence, while the beam still sees only its first pattern, until a little after."""

    def __init__(self, sound: Sound, recording: SampleReader, cloud: Cloud, axes: int, static: Pattern | None) -> None:
        self.cloud = cloud
        self.axes = axes
        self.times: list[float] = []
        self.frames: list[Floats] = []
        self._sound = sound
        self._recording = recording
        self._static = [np.sort(line) for line in _lines(static, sound)] if static else [np.empty(0)] * 2

    def make(self, sequence: Sequence, starts: Floats, count: int, random: np.random.Generator) -> None:
        cloud, grid = self.cloud, self._sound.grid
        self.trap_of = np.arange(count) * len(starts) // count
        everyone = np.arange(count)
        legs = list(routes.legs(sequence, starts, self._sound.place))
        edges = [-grid.margin, *(round(leg.start / grid.step) for leg in legs[1:])]
        edges.append(math.ceil(sequence.duration / grid.step) + grid.margin)
        self._every = math.ceil((edges[-1] - edges[0]) / np.clip(_MOST_POINTS // count, 2, _FRAMES))

        stage = self._stage(legs[0], everyone, edges[0], 1)
        cloud.load(stage, starts[self.trap_of], random)
        before = cloud.energies - cloud.potential_at(stage, 0, starts[self.trap_of])
        self._note(edges[0])
        for index, (leg, (first, last)) in enumerate(zip(legs, pairwise(edges), strict=True)):
            # An atom in a static trap that no tweezer comes near keeps its energy, and is left as it is.
            in_light = np.any([near.in_light for near in legs[max(0, index - 1) : index + 2]], axis=0)
            moving = everyone[in_light[self.trap_of]] if len(self._static[0]) else everyone
            for start in range(first, last, _STAGE_STEPS):
                self._advance(leg, moving, start, min(last, start + _STAGE_STEPS))
        if self.times[-1] < edges[-1] * grid.step:
            self._note(edges[-1])

        stage = self._stage(legs[-1], everyone, edges[-1], 1)
        cloud.carry(stage, 0, 0)
        self.ends = legs[-1].ends
        goals = self.ends[self.trap_of]
        self.gains = cloud.energies - cloud.potential_at(stage, 0, goals) - before
        self.bound = cloud.energies < 0
        self.survived = self.bound & (np.abs(cloud.states[:, :2] - goals) < self._own_reach(sequence.end)).all(axis=1)

    def _own_reach(self, end: Pattern) -> Floats:
        lines = zip(_lines(end, self._sound), self._static, strict=True)
        gaps = [np.diff(np.unique(np.round(np.concatenate(both)))).min(initial=np.inf) for both in lines]
        return np.asarray(np.clip(np.array(gaps) / 2, 1, _OWN_TRAP))

    def _stage(self, leg: routes.Leg, atoms: Indices, first: int, steps: int) -> Stage:
        sound = self._sound
        times: Floats = np.arange(first, first + steps + 1, dtype=np.float64) * sound.grid.step
        traps, trap_of = np.unique(self.trap_of[atoms], return_inverse=True)
        paths, which = zip(*(leg.paths(axis, traps, times) for axis in (0, 1)), strict=True)
        fields = [*sound.near(self._recording, first, list(paths[: self.axes])), NO_AOD]
        x, y = (
            _native.AxisField(fields[axis], path, sound.coupling(axis, path) * (self.axes - 1), self._static[axis])
            for axis, path in enumerate(paths)
        )
        return Stage(x, y, atoms, np.stack(which, axis=1)[trap_of])

    def _advance(self, leg: routes.Leg, atoms: Indices, first: int, last: int) -> None:
        stage = self._stage(leg, atoms, first, last - first) if len(atoms) else None
        escaping = np.setdiff1d(np.flatnonzero(self.cloud.energies > 0), atoms)
        frames = range(first + self._every - first % self._every, last + 1, self._every)
        for start, end in pairwise(sorted({first, *frames, last})):
            if stage:
                self.cloud.carry(stage, start - first, end - first)
            self.cloud.fly(escaping, end - start)
            if end in frames:
                self._note(end)

    def _note(self, step: int) -> None:
        self.times.append(step * self._sound.grid.step)
        self.frames.append(self.cloud.states[:, :3].copy())


def _result(journey: _Journey, sound: Sound, trap: Trap, starts: Floats, seed: int) -> xr.Dataset:
    def frequency(places: Floats, axis: int) -> Floats:
        return sound.frequency(places) - (0 if axis < journey.axes else sound.frequency(np.zeros(1)))

    survived, trap_of = journey.survived, journey.trap_of
    gains = np.where(survived, journey.gains * trap.depth, 0)
    survivors = np.bincount(trap_of, survived)
    places = np.array(journey.frames)
    variables = {
        "survival": ((), survived.mean(), "1"),
        "heating": ((), gains[survived].mean() if survived.any() else np.nan, "K"),
        "trap_survival": ("trap", survivors / np.bincount(trap_of), "1"),
        "trap_heating": ("trap", np.bincount(trap_of, gains) / np.where(survivors, survivors, np.nan), "K"),
        "trap_of": ("atom", trap_of, "1"),
        "survived": ("atom", survived, "1"),
        "bound": ("atom", journey.bound, "1"),
        "gain": ("atom", journey.gains * trap.depth, "K"),
        "time": ("time", np.array(journey.times), "s"),
        "z": (("time", "atom"), places[..., 2] * rayleigh_range(trap), "m"),
    }
    for axis, name in enumerate("xy"):
        variables[name] = ("time", "atom"), frequency(places[..., axis], axis), "Hz"
        variables[f"start_{name}"] = "trap", frequency(starts[:, axis], axis), "Hz"
        variables[f"end_{name}"] = "trap", frequency(journey.ends[:, axis], axis), "Hz"
    data = xr.Dataset({name: (dims, values, {"units": unit}) for name, (dims, values, unit) in variables.items()})
    data.survival.attrs |= {"long_name": "Survival (simulated)", "shown_in": "%"}
    data.heating.attrs |= {"long_name": "Heating (simulated)", "shown_in": "µK"}
    return data.assign_attrs(
        netcdf.standard_attributes("result", procedure="follow", source="simulated", seed=seed, **asdict(trap))
    )
