"""The speed of calibrating and of the workbench, on the simulated bench."""

import asyncio
import time
import tracemalloc

import numpy as np

from aodlab.base.units import ms
from aodlab.calibration.fitting import fit_without_warnings
from aodlab.cli.timing.synthesis import Rows, array
from aodlab.engine import Engine
from aodlab.procedures.sampling import sample


def calibrating() -> Rows:
    """The largest size is fitted only, to the measured samples taken ten times over with fresh noise."""
    rows = []
    with Engine() as engine:
        for count in (2000, 20_000, 200_000):
            row: dict[str, float] = {"samples": count}
            if count <= 20_000:
                start = time.perf_counter()
                samples = sample(engine, count, progress=False)
                row["sampling s"] = time.perf_counter() - start
            else:
                samples = samples.isel(sample=np.arange(count) % 20_000)
                samples["efficiency"] = samples.efficiency + np.random.default_rng(0).normal(0, 0.002, count)
            tracemalloc.start()
            fit_without_warnings(samples)
            row["fit MB"] = tracemalloc.get_traced_memory()[1] / 1e6
            tracemalloc.stop()
            start = time.perf_counter()
            fit_without_warnings(samples)
            rows.append(row | {"fit s": time.perf_counter() - start})
    return rows


def workbench() -> Rows:
    """In the kernel: from a slider's new value until the picture that shows it has been handed to the page."""
    from concurrent.futures import ThreadPoolExecutor

    from aodlab.widgets import Workbench

    async def measure() -> Rows:
        with Engine() as engine:
            engine.show(array(50)).wait()
            panels = Workbench(engine)
            await asyncio.sleep(2)
            # The benchmark stands in for the user's hand and eye, which no public name does.
            slider = panels.pattern._centre[0]  # noqa: SLF001

            def pictured() -> bool:
                return panels.monitor._pictured is engine.latest  # noqa: SLF001

            seconds = []
            for step in range(30):
                start = time.perf_counter()
                slider.value = 100 + 0.05 * step
                while not pictured() and time.perf_counter() - start < 10:
                    await asyncio.sleep(1e-3)
                seconds.append(time.perf_counter() - start)
                await asyncio.sleep(0.1)
            await asyncio.sleep(3)  # the monitor measures the spots once after a change
            cpu, start = time.process_time(), time.perf_counter()
            await asyncio.sleep(10)
            idle = (time.process_time() - cpu) / (time.perf_counter() - start)
            panels.close()
        return [
            {
                "slider to picture, median ms": np.median(seconds) / ms,
                "worst ms": max(seconds) / ms,
                "idle, share of a core": idle,
            }
        ]

    with ThreadPoolExecutor(1) as thread:  # the caller may have an event loop already
        return thread.submit(asyncio.run, measure()).result()
