"""The "workbench" part of the benchmark, which times the panels inside the kernel."""

import asyncio
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from aodlab.base.units import ms
from aodlab.cli.timing.workloads import Rows, square_array
from aodlab.engine import Engine

_INPUT_STEPS = 30
_PICTURE_TIMEOUT = 10  # seconds
_IDLE_DURATION = 10  # seconds


def measure_workbench() -> Rows:
    """Measure the time from a slider or a drag until the picture is sent to the page, and the load when idle."""
    with ThreadPoolExecutor(1) as executor:  # The calling thread may have an event loop already.
        return executor.submit(asyncio.run, _measure_in_event_loop()).result()


def _walk(widget: Any) -> Iterator[Any]:
    yield widget
    for child in getattr(widget, "children", ()):
        yield from _walk(child)


async def _measure_in_event_loop() -> Rows:
    from bokeh.events import Pan, PanStart

    from aodlab.widgets import Workbench
    from aodlab.widgets.monitor import camera_plot_of, displayed_ticket_of

    with Engine() as engine:
        engine.show(square_array(50)).wait()
        workbench = Workbench(engine)
        await asyncio.sleep(2)
        slider = next(widget for widget in _walk(workbench) if getattr(widget, "description", "") == "Centre x (MHz)")
        first_position = slider.value
        plot = camera_plot_of(workbench.monitor)

        async def time_inputs(name: str, give_input: Callable[[int], object]) -> dict[str, Any]:
            latencies = []
            for step in range(1, _INPUT_STEPS + 1):
                earlier = engine.latest
                start = time.perf_counter()
                give_input(step)
                while time.perf_counter() - start < _PICTURE_TIMEOUT:
                    if earlier is not engine.latest and displayed_ticket_of(workbench.monitor) is engine.latest:
                        break
                    await asyncio.sleep(1 * ms)
                latencies.append(time.perf_counter() - start)
                await asyncio.sleep(0.1)
            return {
                f"{name} to picture, median ms": np.median(latencies) / ms,
                f"{name}, worst ms": max(latencies) / ms,
            }

        row = await time_inputs("slider", lambda step: setattr(slider, "value", first_position - step))
        send = plot.document.callbacks.trigger_event
        send(PanStart(plot, x=100, y=100))
        row |= await time_inputs("drag", lambda step: send(Pan(plot, x=100 + 0.04 * step, y=100 + 0.02 * step)))
        await asyncio.sleep(3)  # The monitor measures the spots once after a change, and is not idle until then.
        cpu_start = time.process_time()
        start = time.perf_counter()
        await asyncio.sleep(_IDLE_DURATION)
        row["idle, share of a core"] = (time.process_time() - cpu_start) / (time.perf_counter() - start)
        workbench.close()
    return [row]
