"""The "workbench" part of the benchmark, which times the panels inside the kernel."""

import asyncio
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from aodlab.base.units import ms
from aodlab.cli.timing.workloads import Rows, square_array
from aodlab.engine import Engine

_SLIDER_STEPS = 30
_PICTURE_TIMEOUT = 10  # seconds
_IDLE_DURATION = 10  # seconds


def measure_workbench() -> Rows:
    """Measure the time from a slider's change until its picture is sent to the page, and the load when idle."""
    with ThreadPoolExecutor(1) as executor:  # The calling thread may have an event loop already.
        return executor.submit(asyncio.run, _measure_in_event_loop()).result()


async def _measure_in_event_loop() -> Rows:
    from aodlab.widgets import Workbench
    from aodlab.widgets.monitor import displayed_ticket_of
    from aodlab.widgets.pattern import center_slider_of

    with Engine() as engine:
        engine.show(square_array(50)).wait()
        workbench = Workbench(engine)
        await asyncio.sleep(2)
        slider = center_slider_of(workbench.pattern, axis=0)

        def is_drawn() -> bool:
            return displayed_ticket_of(workbench.monitor) is engine.latest

        latencies = []
        for step in range(_SLIDER_STEPS):
            start = time.perf_counter()
            slider.value = 100 + 0.05 * step
            while not is_drawn() and time.perf_counter() - start < _PICTURE_TIMEOUT:
                await asyncio.sleep(1 * ms)
            latencies.append(time.perf_counter() - start)
            await asyncio.sleep(0.1)
        await asyncio.sleep(3)  # The monitor measures the spots once after a change, and is not idle until then.
        cpu_start = time.process_time()
        start = time.perf_counter()
        await asyncio.sleep(_IDLE_DURATION)
        idle_load = (time.process_time() - cpu_start) / (time.perf_counter() - start)
        workbench.close()
    return [
        {
            "slider to picture, median ms": np.median(latencies) / ms,
            "worst ms": max(latencies) / ms,
            "idle, share of a core": idle_load,
        }
    ]
