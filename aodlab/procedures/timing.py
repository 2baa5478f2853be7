"""From a request to its first sample: what the buffers impose, and what the software adds."""

import time

import numpy as np
import xarray as xr

from aodlab.base.arguments import integer
from aodlab.base.units import us
from aodlab.engine import Engine
from aodlab.engine.engine import player_of
from aodlab.engine.ticket import request_of
from aodlab.patterns.sequence import Sequence
from aodlab.procedures.arrays import grid
from aodlab.procedures.common import Metric, Progress, counting, generator, measuring, result


def latency(engine: Engine, requests: int = 10_000, *, seed: int = 0, progress: Progress = True) -> xr.Dataset:
    """Submit a short flash to an empty queue, again and again. The marker output rises with each request.

    The time in `submit` is always measured. On a card with a real clock the total is measured too, from the card's
    fill level; on the virtual clock it is computed, as that time plus a wait spread evenly over the buffers' bounds.
    """
    card, random = engine.bench.card, generator(seed)
    spot = grid(engine, 1, 0, 0.3)
    flash = Sequence.start(spot).hold(20 * us).ramp(0, 1 * us)
    least, most = card.latency_bounds
    software, total = np.empty((2, integer("requests", requests, 2, 10**7)))
    with measuring(engine), counting(progress, len(total), "Latency") as step:
        engine.submit(flash).wait()
        for index in range(len(total)):
            time.sleep(random.uniform(0, most - least) if card.paced else 0)
            engine.mark(True)
            start = time.monotonic()
            request = request_of(engine.submit(flash))
            software[index] = time.monotonic() - start
            while not request.delivered:
                player_of(engine).raise_faults()
                time.sleep(2e-5)
            engine.mark(False)
            measured = request.delivered - start + request.buffered
            total[index] = measured if card.paced else software[index] + random.uniform(least, most)
            step()
        how = "measured" if card.paced else "computed"
        metrics = {
            "median": Metric(float(np.median(total)), f"Request to first sample, median ({how})", "µs", "207 µs"),
            "peak": Metric(total.max(), f"Request to first sample, peak ({how})", "µs", "247 µs"),
            "excess": Metric(
                max(0.0, float(np.percentile(total, 99)) - most), f"Beyond the buffers' bound, 99 % ({how})", "µs"
            ),
            "buffer_least": Metric(least, "Imposed by the buffers, least (computed)", "µs", "164 µs"),
            "buffer_most": Metric(most, "Imposed by the buffers, most (computed)", "µs", "257 µs"),
            "software": Metric(float(np.median(software)), "Added by the software, median (measured)", "µs"),
            "software_peak": Metric(software.max(), "Added by the software, peak (measured)", "µs"),
        }
        if photodiode := engine.bench.photodiode:
            length = 2 * photodiode.window / card.sample_rate
            seconds, watts = photodiode.trace(
                engine.record(Sequence.start(spot.with_phases("narahashi")).hold(length)), 120
            )
            start, end = np.interp([0.1, 0.9], np.maximum.accumulate(watts) / watts[-1], seconds)
            metrics["rise_time"] = Metric(end - start, "Rise of the light, 10 to 90 % (simulated)", "µs")
    variables = {"totals": ("request", total, "s"), "submit_times": ("request", software, "s")}
    return result(engine, "latency", variables, **metrics).assign_attrs(total_is=how)
