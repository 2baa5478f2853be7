"""What all the procedures need: sole use of the engine, facts about its bench, random numbers and a progress bar."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress

import numpy as np

from aodlab.base.arguments import instance, integer
from aodlab.base.errors import AodlabError
from aodlab.base.progress import Progress as Progress
from aodlab.base.progress import track_progress as track_progress
from aodlab.calibration.calibration import Calibration
from aodlab.engine import Engine
from aodlab.engine.engine import player_of
from aodlab.engine.ticket import Ticket
from aodlab.simulation.card import SimulatedCard

MAX_SEED = 2**53


@contextmanager
def reserve_engine(engine: Engine) -> Iterator[None]:
    """Reserve the engine for a measurement. The light is off at the start, and is switched off however it ends."""
    instance("engine", engine, Engine)
    player_of(engine).raise_faults()
    card = engine.bench.card
    # A simulated card's virtual clock then advances only on request, so that a seed repeats a measurement exactly.
    with engine.reserve(), card.paused_clock() if isinstance(card, SimulatedCard) else nullcontext():
        try:
            engine.blank().wait()
            yield
        finally:
            with suppress(AodlabError):
                engine.blank()


def require_undisturbed(engine: Engine, own_ticket: Ticket | None) -> None:
    """Raise if the engine has a fault, or has had a request since the measurement's own latest one."""
    player_of(engine).raise_faults()
    if own_ticket and engine.latest is not own_ticket:
        raise AodlabError("Something else changed or blanked the light, so the measurement has stopped.")


def count_axes(engine: Engine) -> int:
    """Return the number of axes in use: the calibration's, or without one the card's."""
    return engine.calibration.axes if engine.calibration else engine.bench.card.axes


def require_calibration(engine: Engine) -> Calibration:
    """Return the engine's calibration, or raise if it has none."""
    instance("engine", engine, Engine)
    if engine.calibration is None:
        raise AodlabError("This procedure needs a calibration; run `calibrate` first.")
    return engine.calibration


def usable_band(engine: Engine) -> tuple[float, float]:
    """Return the lowest and the highest frequency that both the bench and the calibration cover, in Hz."""
    bench_low, bench_high = engine.bench.band
    calibrated_low, calibrated_high = require_calibration(engine).band
    return max(bench_low, calibrated_low), min(bench_high, calibrated_high)


def make_generator(seed: int) -> np.random.Generator:
    return np.random.default_rng(integer("seed", seed, 0, MAX_SEED))
