"""The reactive loop of atom transport: load, image, plan, submit, image again."""

import time
from collections.abc import Callable

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from aodlab.base import plugins
from aodlab.base.arguments import integer, number
from aodlab.base.errors import AodlabError
from aodlab.base.units import MHz, us
from aodlab.engine import Engine
from aodlab.patterns.pattern import Pattern
from aodlab.patterns.sequence import Sequence
from aodlab.patterns.tones import tones_at
from aodlab.patterns.transport import Mask, central_target, plan_transport
from aodlab.procedures.arrays import grid
from aodlab.procedures.common import Metric, Progress, counting, generator, measuring, result


class _SimulatedAtoms:
    """Atoms that a tweezer takes along if it starts on their site. They follow the segments, not the plan."""

    def __init__(self, sites: Pattern, loading: float, random: np.random.Generator) -> None:
        self.lines = [np.zeros(1)] * (sites.y is None) + [t.frequency for t in sites.axes[::-1]]
        self.loading, self.random = loading, random
        self.atoms = np.zeros([len(line) for line in self.lines], bool)

    def __call__(self, fresh: bool) -> Mask:
        if fresh:
            self.atoms = self.random.random(self.atoms.shape) < self.loading
        return self.atoms.copy()

    def follow(self, sequence: Sequence) -> None:
        for segment in sequence:
            places = []
            for u in (0, 1):
                tones = [np.zeros(1)] * (segment.y is None) + [tones_at(t, u).frequency for t in segment.axes[::-1]]
                places.append(
                    np.ix_(
                        *(np.abs(f[:, None] - line).argmin(axis=1) for f, line in zip(tones, self.lines, strict=True))
                    )
                )
            carried, self.atoms[places[0]] = self.atoms[places[0]], False
            self.atoms[places[1]] ^= carried  # two atoms in one trap are both lost


def transport(
    engine: Engine,
    tones: int = 20,
    *,
    spacing: float = 1.5 * MHz,
    target: float = 0.36,
    shots: int = 20,
    loading: float = 0.55,
    speed: float = 0.1 * MHz / us,
    efficiency: float = 1e-3,
    image: Callable[[bool], ArrayLike] | str | None = None,
    seed: int = 0,
    progress: Progress = True,
) -> xr.Dataset:
    """Fill a block that covers the share `target` of a square of static traps, `shots` times.

    `image(fresh)` returns the occupancy [y, x], after loading new atoms if `fresh`; it can also be the name of an
    installed instrument. On a simulated bench, atoms load with the probability `loading`.
    """
    sites = grid(engine, integer("tones", tones, 2, 1024), spacing, 0)
    wanted = central_target((1 if sites.y is None else tones, tones), number("target", target, 0, 1))
    atoms = _SimulatedAtoms(sites, number("loading", loading, 0, 1), generator(seed))
    if not image and not engine.bench.is_simulated:
        raise AodlabError(
            "On a real bench, pass image: a function, or an installed instrument, that returns the occupancy."
        )
    look = plugins.instrument(image) if image and isinstance(image, str) else image or atoms
    assert callable(look)
    before, after = np.zeros((2, integer("shots", shots, 1, 10_000), *wanted.shape), np.int8)
    reaction, duration, enough = np.zeros((3, shots))
    with measuring(engine), counting(progress, shots, "Transport") as step:
        for shot in range(shots):
            loaded = look(True)
            start = time.perf_counter()
            plan = plan_transport(sites, loaded, wanted, speed=speed, efficiency=efficiency)
            ticket = engine.submit(plan.sequence)
            reaction[shot], duration[shot], enough[shot] = (
                time.perf_counter() - start,
                plan.sequence.duration,
                plan.filled,
            )
            ticket.wait()
            if look is atoms:
                atoms.follow(plan.sequence)
            before[shot], after[shot] = loaded, look(False)
            step()
    filling = after[:, wanted].mean(axis=1)
    dims = ("shot", "y", "x")
    return result(
        engine,
        "transport",
        {
            "before": (dims, before, "1"),
            "after": (dims, after, "1"),
            "target": (dims[1:], wanted.astype(np.int8), "1"),
            "fillings": ("shot", filling, "1"),
        },
        filling=Metric(
            filling[enough > 0].mean() if enough.any() else np.nan, "Target filled, in shots with enough atoms"
        ),
        enough_atoms=Metric(enough.mean(), "Shots with enough atoms"),
        reaction=Metric(float(np.median(reaction)), "From occupancy to a queued sequence, median (measured)", "µs"),
        duration=Metric(float(np.median(duration)), "Length of the sequence, median", "ms"),
    )
