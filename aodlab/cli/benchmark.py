"""`aodlab benchmark`."""

import json
import platform
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from aodlab.base.arguments import choice, positive
from aodlab.base.platform import cores

_CAPTIONS = {"rates": ": share of real time for two axes of moving tones. This computer sustains what is under 0.8."}


def benchmark(
    as_json: Annotated[bool, Option("--json", help="Print JSON instead of tables.")] = False,
    parts: Annotated[
        str,
        Option(
            help=(
                "Between commas: synthesis, rates, blocks, ratios, submit, memory, gil, calibration, workbench, "
                "stream, hold, duty, replay, remote, atoms; or all."
            )
        ),
    ] = "synthesis,rates,blocks,ratios,submit,memory",
    rounds: Annotated[int, Option(min=1, help="Repeats of each measurement.")] = 5,
    baseline: Annotated[
        Path | None, Option(help="A program to compare with: it takes a tone count, and prints MS/s.")
    ] = None,
    seconds: Annotated[float, Option(help="Length of the stream, gil, hold and duty parts.")] = 10.0,
    rate: Annotated[float, Option(help="Samples a second of the stream and gil parts.")] = 350e6,
    buffer: Annotated[float, Option(help="Their buffer, and the first that duty tries, in seconds.")] = 0.05,
) -> None:
    """Measure what this computer can sustain, on the simulated card."""
    from aodlab.cli.doctor import jitter
    from aodlab.cli.timing import atoms, bench_work, holding, remote, requests, synthesis
    from aodlab.core import _native

    wall = positive("--seconds", seconds), rate, positive("--buffer", buffer)
    known: dict[str, Callable[[], synthesis.Rows]] = {
        "synthesis": lambda: synthesis.by_tones(rounds),
        "rates": synthesis.by_rate,
        "blocks": lambda: synthesis.worst_blocks(rounds),
        "ratios": lambda: synthesis.ratios(rounds, baseline),
        "submit": lambda: requests.submitting(rounds),
        "memory": requests.memory,
        "gil": lambda: requests.wall_clock(*wall, hold_gil=True),
        "calibration": bench_work.calibrating,
        "workbench": bench_work.workbench,
        "stream": lambda: [
            requests.wall_clock(*wall)[0] | {"longest stall when idle µs": 1e6 * jitter(min(seconds, 10))}
        ],
        "remote": lambda: remote.calls(rounds),
        "atoms": lambda: atoms.atoms(rounds),
        "hold": lambda: holding.holds(seconds),
        "duty": lambda: holding.duty_cycle(seconds, buffer),
        "replay": lambda: holding.replayed_moves(rounds),
    }
    names = list(known) if parts == "all" else [choice("part", word.strip(), known) for word in parts.split(",")]
    found: dict[str, Any] = {
        "machine": {
            "system": f"{platform.system()} {platform.machine()}",
            "cores": cores(),
            "build": _native.kernels()[0],
        }
    }
    if not as_json:
        print(
            (
                "{system}, {cores} cores, {build}. Simulated card. MS/s counts both axes, so 1,400 is real time "
                "at 700 MS/s."
            ).format(**found["machine"])
        )
    for name in names:
        found[name] = known[name]()
        if not as_json:
            print(f"\n{name}{_CAPTIONS.get(name, '')}\n{_table(found[name])}", flush=True)
    if as_json:
        print(json.dumps(found, indent=2, ensure_ascii=False))


def _table(rows: list[dict[str, Any]]) -> str:
    def text(value: Any) -> str:
        return (f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}") if isinstance(value, float) else str(value)

    keys = list(dict.fromkeys(key for row in rows for key in row))
    cells = [keys, *([text(row.get(key, "")) for key in keys] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join(
        "  " + "  ".join(cell.rjust(width) for cell, width in zip(line, widths, strict=True)) for line in cells
    )
