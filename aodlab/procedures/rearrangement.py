"""The cycle of atom rearrangement: load, image, plan, move, image again, and repair."""

from __future__ import annotations

import time
from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from aodlab.atoms import Detector, Trap
from aodlab.atoms.shots import SimulatedShots, simulate_frame
from aodlab.atoms.trap import rubidium
from aodlab.base import plugins
from aodlab.base.arguments import instance, integer, number
from aodlab.base.errors import AodlabError
from aodlab.base.units import MHz, us
from aodlab.engine import Engine
from aodlab.patterns.pattern import Pattern
from aodlab.patterns.transport import Mask, central_target, plan_transport
from aodlab.procedures.arrays import centred_grid
from aodlab.procedures.common import Progress, make_generator, reserve_engine, track_progress
from aodlab.procedures.results import Metric, build_result

# These apply when there is no trap from which to derive them.
_DEFAULT_SPEED = 0.1 * MHz / us
_DEFAULT_RAMP = 20 * us
_TRAINING_FRAMES = 60


class _SimulatedImaging:
    """Stands in for the user's `image` function. It returns what a detector finds in a frame of simulated atoms."""

    def __init__(self, sites: Pattern, trap: Trap, loading: float, random: np.random.Generator) -> None:
        self.shots = SimulatedShots(sites, trap, loading, random)
        shape = self.shots.occupancy.shape
        frames = [simulate_frame(random.random(shape) < 0.5, random) for _ in range(_TRAINING_FRAMES)]
        self._detector = Detector.learn(frames, shape)

    def __call__(self, fresh: bool) -> Mask:
        return self._detector(self.shots.take_image(fresh))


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
    """Rearrange randomly loaded atoms into a block at the centre of a square of static traps, shot after shot.

    Without `image`, the atoms are simulated. They are loaded at random, are imaged with shot noise, and move in the
    light of the card's samples.

    Parameters
    ----------
    engine : Engine
        An engine with a calibration.
    tones : int
        The number of static traps along each axis. They are centred in the band.
    spacing : float
        The distance between neighbouring static traps, in Hz.
    target : float
        The fraction of the traps that the block covers.
    shots : int
        The number of times that atoms are loaded and rearranged.
    loading : float
        The probability that a trap loads a simulated atom.
    speed : float, optional
        The tweezers' highest chirp, in Hz per second. By default it is what `aodlab.atoms.Trap.pace` allows, or
        0.1 MHz/µs for real atoms without `trap`.
    efficiency : float
        Each tweezer's light, as a fraction of the input light. If `trap` is given, its efficiency is used instead.
    image : callable or str, optional
        A function ``image(fresh)`` that returns the occupancy, indexed [y, x], after loading new atoms if ``fresh`` is
        true. It can also be the name of an installed instrument that does so. A real bench needs it.
    seed : int
        The seed for the simulated atoms.
    progress : bool or callable
        Whether to show a progress bar, or a function to call as ``progress(done, total)`` after each shot.
    trap : aodlab.atoms.Trap, optional
        The tweezer and its atom, which set the ramp time and the default speed. Without it, simulated atoms are ⁸⁷Rb
        in a tweezer 1 mK deep, and real atoms get ramps of 20 µs.
    rounds : int, optional
        The greatest number of rearrangements in one shot. Each round after the first repairs the holes that are left.
        By default there are two for simulated atoms, and one for real atoms.

    Returns
    -------
    xarray.Dataset
        The variables are:

        - ``before``, ``after`` (shot, y, x): the detected occupancy after loading and at the end, as 0 or 1.
        - ``target`` (y, x): 1 for the sites that are to be filled, and 0 for the others.
        - ``fillings`` (shot): the fraction of the target that is filled at the end.

        The metrics are scalar variables of the Dataset:

        - ``filling``: the mean of ``fillings`` over the shots that loaded enough atoms; NaN if none did.
        - ``perfect``: the fraction of all shots that end with a full target.
        - ``enough_atoms``: the fraction of the shots that loaded enough atoms.
        - ``speed``: the highest chirp that was allowed, in Hz per second.
        - ``reaction``: the median time from the first occupancy to a submitted sequence, in seconds.
        - ``duration``: the median total length of a shot's sequences, in seconds.

    Raises
    ------
    AodlabError
        If there is no calibration, a real bench is given no `image`, an occupancy has the wrong shape, or the engine
        refuses a move.
    """
    tones = integer("tones", tones, 2, 1024)
    shots = integer("shots", shots, 1, 10_000)
    sites = centred_grid(engine, tones, spacing, 0)
    shape = (1 if sites.y is None else tones, tones)
    target_sites = central_target(shape, number("target", target, 0, 1))
    if not image and not engine.bench.is_simulated:
        raise AodlabError(
            "On a real bench, pass image: a function, or an installed instrument, that returns the occupancy."
        )
    if trap is not None:
        instance("trap", trap, Trap)
    detect = plugins.open_instrument(image) if image and isinstance(image, str) else image
    simulation = None
    if not detect:
        trap = trap or rubidium(efficiency, engine.bench.transit or 0)
        simulation = _SimulatedImaging(sites, trap, number("loading", loading, 0, 1), make_generator(seed))
        detect = simulation
    assert callable(detect)

    safe_speed, ramp = trap.pace(abs(spacing)) if trap else (_DEFAULT_SPEED, _DEFAULT_RAMP)
    if speed is None:
        speed = safe_speed
    plan_options: dict[str, Any] = {
        "speed": speed,
        "ramp": ramp,
        "efficiency": trap.efficiency if trap else efficiency,
        "calibration": engine.calibration,
        "power_limit": engine.bench.power_limit,
    }
    default_rounds = 2 if simulation else 1
    rounds = default_rounds if rounds is None else integer("rounds", rounds, 1, 100)

    before = np.zeros((shots, *target_sites.shape), np.int8)
    after = np.zeros_like(before)
    reaction_times = np.zeros(shots)
    durations = np.zeros(shots)
    has_enough_atoms = np.zeros(shots, bool)
    with reserve_engine(engine), track_progress(progress, shots, "Transport") as count_step:
        for shot in range(shots):
            loaded = detect(True)
            occupancy = loaded
            for round_index in range(rounds):
                is_repair = round_index > 0
                start = time.perf_counter()
                plan = plan_transport(sites, occupancy, target_sites, partial=is_repair, **plan_options)
                if is_repair and (plan.moves == 0 or not has_enough_atoms[shot]):
                    break
                ticket = engine.submit(plan.sequence)
                if not is_repair:
                    reaction_times[shot] = time.perf_counter() - start
                    has_enough_atoms[shot] = plan.filled
                durations[shot] += plan.sequence.duration
                ticket.wait()
                if simulation:
                    simulation.shots.apply(engine, plan.sequence)
                occupancy = detect(False)
            before[shot] = np.reshape(loaded, target_sites.shape)
            after[shot] = np.reshape(occupancy, target_sites.shape)
            count_step()

    fillings = after[:, target_sites].mean(axis=1)
    mean_filling = fillings[has_enough_atoms].mean() if has_enough_atoms.any() else np.nan
    median_reaction = float(np.median(reaction_times))
    return build_result(
        engine,
        "transport",
        {
            "before": (("shot", "y", "x"), before, "1"),
            "after": (("shot", "y", "x"), after, "1"),
            "target": (("y", "x"), target_sites.astype(np.int8), "1"),
            "fillings": ("shot", fillings, "1"),
        },
        filling=Metric(mean_filling, "Target filled, in shots with enough atoms"),
        perfect=Metric(np.mean(fillings == 1), "Shots that end with a perfect array"),
        enough_atoms=Metric(has_enough_atoms.mean(), "Shots with enough atoms"),
        speed=Metric(speed, "Top speed of the tweezers", "MHz/µs"),
        reaction=Metric(median_reaction, "From occupancy to a queued sequence, median (measured)", "µs"),
        duration=Metric(float(np.median(durations)), "Length of a shot's sequences, median", "ms"),
    )
