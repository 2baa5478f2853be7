"""The "calibration" part of the benchmark, which times sampling and fitting on the simulated bench."""

import time
import tracemalloc

import numpy as np

from aodlab.calibration.fitting import fit_without_warnings
from aodlab.cli.timing.workloads import Rows
from aodlab.engine import Engine
from aodlab.procedures.sampling import sample

_MAX_MEASURED_SAMPLES = 20_000
_ADDED_NOISE = 0.002  # in efficiency


def measure_calibration() -> Rows:
    """Time three sizes of calibration. The largest is only fitted, to ten noisy copies of the second one's samples."""
    rows = []
    with Engine() as engine:
        for count in (2000, _MAX_MEASURED_SAMPLES, 10 * _MAX_MEASURED_SAMPLES):
            row: dict[str, float] = {"samples": count}
            if count <= _MAX_MEASURED_SAMPLES:
                start = time.perf_counter()
                samples = sample(engine, count, progress=False)
                row["sampling s"] = time.perf_counter() - start
            else:
                samples = samples.isel(sample=np.arange(count) % _MAX_MEASURED_SAMPLES)
                samples["efficiency"] = samples.efficiency + np.random.default_rng(0).normal(0, _ADDED_NOISE, count)
            # Tracing slows the fit down, so its memory and its time are measured separately.
            tracemalloc.start()
            fit_without_warnings(samples)
            _, peak_bytes = tracemalloc.get_traced_memory()
            tracemalloc.stop()
            row["fit MB"] = peak_bytes / 1e6
            start = time.perf_counter()
            fit_without_warnings(samples)
            row["fit s"] = time.perf_counter() - start
            rows.append(row)
    return rows
