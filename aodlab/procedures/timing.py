"""The latency from a request to its first sample: what the buffers impose, and what the software adds."""

import time

import numpy as np
import xarray as xr

from aodlab.base.arguments import integer
from aodlab.base.units import us
from aodlab.engine import Engine
from aodlab.engine.engine import player_of
from aodlab.engine.ticket import request_of
from aodlab.patterns.pattern import Pattern
from aodlab.patterns.sequence import Sequence
from aodlab.procedures.arrays import centred_grid
from aodlab.procedures.common import Progress, make_generator, reserve_engine, track_progress
from aodlab.procedures.results import Metric, build_result
from aodlab.simulation.instruments import SimulatedPhotodiode

_FLASH_EFFICIENCY = 0.3
_POLL_INTERVAL = 2e-5  # seconds
_PHOTODIODE_POINTS = 120


def latency(engine: Engine, requests: int = 10_000, *, seed: int = 0, progress: Progress = True) -> xr.Dataset:
    """Find the time from a request to its first sample, by submitting many short flashes to an empty queue.

    The card's marker output rises with each request, so that an oscilloscope can show the delay to the light.

    The time spent in ``submit`` is always measured. On a card with a real clock, the total is measured too, from how
    full the card's buffers are. On the virtual clock, the total is computed: it is the time in ``submit`` plus a random
    wait that is uniform between the buffers' bounds.

    Parameters
    ----------
    engine : Engine
        An engine with a calibration.
    requests : int
        The number of flashes to time.
    seed : int
        The seed for the random pauses between requests, or on the virtual clock for the random waits.
    progress : bool or callable
        Whether to show a progress bar, or a function to call as ``progress(done, total)`` after each request.

    Returns
    -------
    xarray.Dataset
        All values are in seconds. The attribute ``total_is`` is "measured" or "computed". The variables are:

        - ``totals`` (request): the time from each request to its first sample.
        - ``submit_times`` (request): the time that each spent in ``submit``.

        The metrics are scalar variables of the Dataset:

        - ``median``, ``peak``: the median and the maximum of ``totals``.
        - ``buffer_least``, ``buffer_most``: the shortest and the longest wait that the buffers' sizes impose.
        - ``excess``: the amount by which the 99th percentile of ``totals`` exceeds ``buffer_most``, or 0.
        - ``software``, ``software_peak``: the median and the maximum of ``submit_times``.
        - ``rise_time``: the time in which the light rises from 10 to 90 %. Only a simulated bench gives it.

    Raises
    ------
    AodlabError
        If there is no calibration, or the engine has a fault.
    """
    card = engine.bench.card
    random = make_generator(seed)
    spot = centred_grid(engine, tones=1, spacing=0, efficiency=_FLASH_EFFICIENCY)
    flash = Sequence.start(spot).hold(20 * us).ramp(0, 1 * us)
    min_wait, max_wait = card.latency_bounds
    count = integer("requests", requests, 2, 10**7)
    submit_times = np.empty(count)
    totals = np.empty(count)
    with reserve_engine(engine), track_progress(progress, count, "Latency") as count_step:
        engine.submit(flash).wait()
        for index in range(count):
            # A random pause keeps the requests from falling into step with the stream's blocks.
            time.sleep(random.uniform(0, max_wait - min_wait) if card.paced else 0)
            submit_times[index], total = _time_request(engine, flash)
            totals[index] = total if card.paced else submit_times[index] + random.uniform(min_wait, max_wait)
            count_step()
        method = "measured" if card.paced else "computed"
        excess = max(0.0, float(np.percentile(totals, 99)) - max_wait)
        metrics = {
            "median": Metric(float(np.median(totals)), f"Request to first sample, median ({method})", "µs", "207 µs"),
            "peak": Metric(totals.max(), f"Request to first sample, peak ({method})", "µs", "247 µs"),
            "excess": Metric(excess, f"Beyond the buffers' bound, 99 % ({method})", "µs"),
            "buffer_least": Metric(min_wait, "Imposed by the buffers, least (computed)", "µs", "164 µs"),
            "buffer_most": Metric(max_wait, "Imposed by the buffers, most (computed)", "µs", "257 µs"),
            "software": Metric(float(np.median(submit_times)), "Added by the software, median (measured)", "µs"),
            "software_peak": Metric(submit_times.max(), "Added by the software, peak (measured)", "µs"),
        }
        if photodiode := engine.bench.photodiode:
            rise_time = _simulate_rise_time(engine, photodiode, spot)
            metrics["rise_time"] = Metric(rise_time, "Rise of the light, 10 to 90 % (simulated)", "µs")
    variables = {"totals": ("request", totals, "s"), "submit_times": ("request", submit_times, "s")}
    return build_result(engine, "latency", variables, **metrics).assign_attrs(total_is=method)


def _time_request(engine: Engine, sequence: Sequence) -> tuple[float, float]:
    """Submit a sequence, and return the seconds in `submit` and the seconds until its first sample leaves the card."""
    engine.mark(True)
    start = time.perf_counter()
    request = request_of(engine.submit(sequence))
    submit_time = time.perf_counter() - start
    while not request.delivered:
        player_of(engine).raise_faults()
        time.sleep(_POLL_INTERVAL)
    engine.mark(False)
    return submit_time, request.delivered - start + request.buffered


def _simulate_rise_time(engine: Engine, photodiode: SimulatedPhotodiode, spot: Pattern) -> float:
    """Return the seconds in which a spot's light rises from 10 to 90 % when it is switched on."""
    duration = 2 * photodiode.window / engine.bench.card.sample_rate
    samples = engine.record(Sequence.start(spot.with_phases("narahashi")).hold(duration))
    times, watts = photodiode.trace(samples, _PHOTODIODE_POINTS)
    start, end = np.interp([0.1, 0.9], np.maximum.accumulate(watts) / watts[-1], times)
    return float(end - start)
