"""The command ``aodlab benchmark``. The measurements themselves are in ``aodlab.cli.timing``."""

import json
import platform
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from aodlab.base.arguments import choice, positive
from aodlab.base.platform import core_count

_CAPTIONS = {
    "loads": ": share of real time at 2 × 700 MS/s, and speed of one thread over the plain synthesiser's.",
    "rates": ": share of real time for two axes of moving tones. This computer sustains what is under 0.8.",
}
_HEADER = "{system}, {cores} cores, {build}. Simulated card. MS/s counts both axes, so 1,400 is real time at 700 MS/s."


def benchmark(
    as_json: Annotated[bool, Option("--json", help="Print JSON instead of tables.")] = False,
    parts: Annotated[
        str,
        Option(
            help=(
                "The parts to run, separated by commas: loads, synthesis, rates, blocks, ratios, submit, memory, gil, "
                "calibration, workbench, stream, hold, duty, replay, early, controls, remote, atoms, loop; or all."
            )
        ),
    ] = "loads,synthesis,rates,blocks,ratios,submit,memory",
    rounds: Annotated[int, Option(min=1, help="How often to repeat each measurement.")] = 5,
    baseline: Annotated[
        Path | None,
        Option(help="A baseline to use instead of the built-in one. It takes a number of tones, and prints MS/s."),
    ] = None,
    seconds: Annotated[float, Option(help="The length of the stream, gil, hold and duty parts, in seconds.")] = 10.0,
    rate: Annotated[
        float, Option(help="The sample rate of the stream, gil and loop parts, in samples per second.")
    ] = 350e6,
    buffer: Annotated[
        float, Option(help="The buffer of the stream, gil and loop parts, and the first that duty tries, in seconds.")
    ] = 0.05,
) -> None:
    """Measure what this computer can sustain, on the simulated card."""
    from aodlab.cli.timing import (
        atoms,
        calibration,
        closed_loop,
        early_start,
        loads,
        real_time,
        remote,
        requests,
        synthesis,
        workbench,
    )
    from aodlab.cli.timing.workloads import Rows
    from aodlab.core import _native

    seconds = positive("--seconds", seconds)
    buffer = positive("--buffer", buffer)
    measurements: dict[str, Callable[[], Rows]] = {
        "synthesis": lambda: synthesis.measure_tone_counts(rounds),
        "loads": lambda: loads.measure_loads(rounds, baseline),
        "rates": synthesis.measure_sample_rates,
        "blocks": lambda: synthesis.measure_block_times(rounds),
        "ratios": lambda: synthesis.measure_ratios(rounds, baseline),
        "submit": lambda: requests.measure_submit(rounds),
        "memory": requests.measure_memory,
        "gil": lambda: real_time.measure_stream_with_gil_held(seconds, rate, buffer),
        "calibration": calibration.measure_calibration,
        "workbench": workbench.measure_workbench,
        "stream": lambda: real_time.measure_stream(seconds, rate, buffer),
        "remote": lambda: remote.measure_remote_calls(rounds),
        "atoms": lambda: atoms.measure_atoms(rounds),
        "loop": lambda: closed_loop.measure_closed_loop(rounds, rate, buffer),
        "hold": lambda: real_time.measure_holds(seconds),
        "duty": lambda: real_time.measure_duty_cycle(seconds, buffer),
        "replay": lambda: real_time.measure_replay_latency(rounds),
        "early": lambda: early_start.measure_early_starts(rounds),
        "controls": lambda: real_time.measure_replay_controls(rounds),
    }
    if parts == "all":
        names = list(measurements)
    else:
        names = [choice("a part", name.strip(), measurements) for name in parts.split(",")]
    machine = {
        "system": f"{platform.system()} {platform.machine()}",
        "cores": core_count(),
        "build": _native.kernels()[0],
    }
    results: dict[str, Any] = {"machine": machine}
    if not as_json:
        print(_HEADER.format(**machine))
    for name in names:
        results[name] = measurements[name]()
        if not as_json:
            print(f"\n{name}{_CAPTIONS.get(name, '')}\n{_format_table(results[name])}", flush=True)
    if as_json:
        print(json.dumps(results, indent=2, ensure_ascii=False))


def _format_cell(value: Any) -> str:
    if not isinstance(value, float):
        return str(value)
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def _format_table(rows: list[dict[str, Any]]) -> str:
    """Return the rows as right-aligned text, with one column for each key that any row has."""
    headings = list(dict.fromkeys(key for row in rows for key in row))
    body = [[_format_cell(row.get(heading, "")) for heading in headings] for row in rows]
    lines = [headings, *body]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join(
        "  " + "  ".join(cell.rjust(width) for cell, width in zip(line, widths, strict=True)) for line in lines
    )
