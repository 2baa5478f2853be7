"""The reactive loop of atom transport: load, image, plan, submit, image again, repair."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from aodlab.atoms import Detector, Trap
from aodlab.atoms.shots import SimulatedShots, fluorescence
from aodlab.atoms.trap import rubidium
from aodlab.base import plugins
from aodlab.base.arguments import instance, integer, number
from aodlab.base.errors import AodlabError
from aodlab.base.units import MHz, us
from aodlab.engine import Engine
from aodlab.patterns.pattern import Pattern
from aodlab.patterns.transport import Mask, central_target, plan_transport
from aodlab.procedures.arrays import grid
from aodlab.procedures.common import Metric, Progress, counting, generator, measuring, result

_USUAL_SPEED = 0.1 * MHz / us
_LEARNING_FRAMES = 60


class _Simulated:
    """The whole cycle: what the procedure sees of the atoms is what a detector makes of their image."""

    def __init__(self, sites: Pattern, trap: Trap, loading: float, random: np.random.Generator) -> None:
        self.shots = SimulatedShots(sites, trap, loading, random)
        shape = self.shots.atoms.shape
        frames = [fluorescence(random.random(shape) < 0.5, random) for _ in range(_LEARNING_FRAMES)]
        self.detector = Detector.learn(frames, shape)

    def __call__(self, fresh: bool) -> Mask:
        return self.detector(self.shots.image(fresh))


def transport(
    engine: Engine,
    tones: int = 20,
    *,
    spacing: float = 1.5 * MHz,
    target: float = 0.36,
    shots: int = 20,
    loading: float = 0.55,
    speed: float | None = None,
    efficiency: float = 1e-3,
    image: Callable[[bool], ArrayLike] | str | None = None,
    seed: int = 0,
    progress: Progress = True,
    trap: Trap | None = None,
    rounds: int | None = None,
) -> xr.Dataset:
    """Fill a block that covers the share `target` of a square of static traps, `shots` times.

    `image(fresh)` returns the occupancy [y, x], after loading new atoms if `fresh`; it can also be the name of an
    installed instrument. Without it the atoms are simulated, in `trap` or else as ⁸⁷Rb 1 mK deep: they load with the
    probability `loading`, are imaged with shot noise, and follow the light of the card's samples.

    `speed` (Hz a second) and the ramps are by default what the trap allows; with none, 0.1 MHz/µs and 20 µs. Each
    round after the first repairs the holes that are left. There are two for simulated atoms, and otherwise one.
    """
    sites = grid(engine, integer("tones", tones, 2, 1024), spacing, 0)
    wanted = central_target((1 if sites.y is None else tones, tones), number("target", target, 0, 1))
    if not image and not engine.bench.is_simulated:
        raise AodlabError(
            "On a real bench, pass image: a function, or an installed instrument, that returns the occupancy."
        )
    if trap is not None:
        instance("trap", trap, Trap)
    look = plugins.instrument(image) if image and isinstance(image, str) else image
    if not look:
        trap = trap or rubidium(efficiency, engine.bench.transit or 0)
        look = _Simulated(sites, trap, number("loading", loading, 0, 1), generator(seed))
    assert callable(look)
    safe_speed, ramp = trap.pace(abs(spacing)) if trap else (_USUAL_SPEED, 20 * us)
    speed = safe_speed if speed is None else speed
    pace: dict[str, Any] = {"speed": speed, "ramp": ramp, "efficiency": trap.efficiency if trap else efficiency}
    rounds = 1 + isinstance(look, _Simulated) if rounds is None else integer("rounds", rounds, 1, 100)
    before, after = np.zeros((2, integer("shots", shots, 1, 10_000), *wanted.shape), np.int8)
    reaction, duration, enough = np.zeros((3, shots))
    with measuring(engine), counting(progress, shots, "Transport") as step:
        for shot in range(shots):
            loaded = seen = look(True)
            for repairs in range(rounds):
                start = time.perf_counter()
                plan = plan_transport(sites, seen, wanted, partial=repairs > 0, **pace)
                if repairs and not (plan.moves and enough[shot]):
                    break
                ticket = engine.submit(plan.sequence)
                if not repairs:
                    reaction[shot], enough[shot] = time.perf_counter() - start, plan.filled
                duration[shot] += plan.sequence.duration
                ticket.wait()
                if isinstance(look, _Simulated):
                    look.shots.play(engine, plan.sequence)
                seen = look(False)
            before[shot], after[shot] = np.reshape(loaded, wanted.shape), np.reshape(seen, wanted.shape)
            step()
    filling = after[:, wanted].mean(axis=1)
    tried = filling[enough > 0] if enough.any() else np.full(1, np.nan)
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
        filling=Metric(tried.mean(), "Target filled, in shots with enough atoms"),
        perfect=Metric(np.mean(filling == 1), "Shots that end with a perfect array"),
        enough_atoms=Metric(enough.mean(), "Shots with enough atoms"),
        speed=Metric(speed, "Top speed of the tweezers", "MHz/µs"),
        reaction=Metric(float(np.median(reaction)), "From occupancy to a queued sequence, median (measured)", "µs"),
        duration=Metric(float(np.median(duration)), "Length of a shot's sequences, median", "ms"),
    )
