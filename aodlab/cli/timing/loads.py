"""The loads that labs play, and the part "loads" of the benchmark, which compares them with a plain synthesiser."""

import subprocess
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

from aodlab.base.errors import AodlabError
from aodlab.base.platform import core_count
from aodlab.base.units import MHz, kHz, ms, us
from aodlab.cli.timing.throughput import AXES, measure_throughput
from aodlab.cli.timing.workloads import (
    BLOCK_SAMPLES,
    PAPER_SPACING,
    SAMPLE_RATE,
    Rows,
    paper_grid,
    square_array,
    steady_move,
    stretching_move,
)
from aodlab.core import _native
from aodlab.patterns.pattern import Pattern
from aodlab.patterns.sequence import Sequence, store_of
from aodlab.patterns.tones import Tones

_PROBE_DURATION = 0.04  # seconds
_LOW_RATE = 400e6  # samples per second
_BASELINE_TIMEOUT = 120  # seconds
_END_GRID = 60 * kHz
_END_OFFSETS = 20  # Tones that can cross have different offsets from the grid.
_SITES = 46
_ATOMS_IN_LINE = 14
_LINES = 3


def independent_move(tones: int) -> Sequence:
    """Return a move there and back in which each tone has its own distance of up to 3 MHz, and fades by up to 10 %."""
    rng = np.random.default_rng(0)
    home = square_array(tones).scaled(1 / 3)
    axes = []
    for axis in home.axes:
        # The tones cross on the way, but each ends at a place of its own.
        frequencies = np.round((axis.frequency + rng.uniform(0, 3 * MHz, tones)) / _END_GRID) * _END_GRID
        frequencies += np.arange(tones) % _END_OFFSETS * _END_GRID / _END_OFFSETS
        axes.append(Tones(frequencies, axis.efficiency * rng.uniform(0.9, 1, tones)))
    return Sequence.start(home).move(Pattern(*axes), 200 * us).move(home, 200 * us)


def lines_of_rearrangement() -> Sequence:
    """Return three lines of a rearrangement. In each, 14 tweezers ramp up, move by up to five sites, and ramp down."""
    rng = np.random.default_rng(0)
    sites = 84 * MHz + PAPER_SPACING * np.arange(_SITES)
    sequence = Sequence()
    for line in range(_LINES):
        holes = np.sort(rng.choice(np.arange(8, 38), _ATOMS_IN_LINE, replace=False))
        atoms = holes + np.sort(rng.integers(-5, 6, _ATOMS_IN_LINE))
        start, end = (Pattern(Tones(sites[indices], 0.002), Tones(sites[line + 10], 1.0)) for indices in (atoms, holes))
        sequence += Sequence.start(start.scaled(0)).ramp(start, 56 * us).move(end, 580 * us).ramp(0, 56 * us)
    return sequence


def ramp_of(pattern: Pattern) -> Sequence:
    return Sequence.start(pattern).ramp(0.1, 2 * ms).ramp(pattern, 2 * ms)


def all_loads() -> dict[str, Sequence]:
    """Return the loads by name. They have 50 × 50 tones unless the name says otherwise."""
    aperiodic = Pattern.grid(50, 50, spacing=0.7123457 * MHz, center=100.98765 * MHz, efficiency=0.4)
    return {
        "array shifted as one": steady_move(50),
        "array stretched": stretching_move(50),
        "each tone on its own": independent_move(50),
        "the same with 200 × 200 tones": independent_move(200),
        "rearrangement, 14 × 1 tones": lines_of_rearrangement(),
        "ramp of the paper's grid": ramp_of(paper_grid()),
        "ramp of a grid with no period": ramp_of(aperiodic),
        "modulation of the paper's grid": Sequence.start(paper_grid()).modulate(0.1, 200 * kHz, 4 * ms),
        "modulation of a grid with no period": Sequence.start(aperiodic).modulate(0.1, 200 * kHz, 4 * ms),
    }


def plain_rate(tones: int) -> float:
    """Return the samples per second at which one thread of the plain synthesiser makes this many tones."""
    index = np.arange(tones)
    columns = (index**2 / (2 * tones), (82 + 37 * index / tones) * MHz / SAMPLE_RATE, 4e-8, 8000 / tones**0.5, 1e-6)
    table = np.ascontiguousarray(np.column_stack(np.broadcast_arrays(*columns)))
    out = np.ones(BLOCK_SAMPLES, np.int16)
    times: list[float] = []
    while sum(times) < _PROBE_DURATION:
        start = time.perf_counter()
        _native.synthesise_plainly(_native.kernels()[0], table, out)
        times.append(time.perf_counter() - start)
    return BLOCK_SAMPLES / float(np.median(times))


def program_rate(program: Path, tones: int) -> float:
    """Run another synthesiser, which takes a number of tones and prints its MS/s, and return its samples per second."""
    command = [str(program.absolute()), str(tones)]
    try:
        return 1e6 * float(subprocess.run(command, capture_output=True, check=True, timeout=_BASELINE_TIMEOUT).stdout)
    except (OSError, ValueError, subprocess.SubprocessError) as error:
        raise AodlabError(f"The baseline {program} did not print a rate: {error}") from None


def measure_loads(rounds: int, baseline: Path | None) -> Rows:
    """Stream each load through an engine. The cases of a row take turns, so that all meet the same noise."""
    baseline_rate: Callable[[int], float] = plain_rate if baseline is None else lambda n: program_rate(baseline, n)
    rows = []
    for name, sequence in all_loads().items():
        tone_counts = [len(tones) for tones in next(store_of(sequence).stored_segments()).axes]
        shares = []
        for _ in range(rounds):
            shares.append(
                [
                    _share_of_real_time(sequence, 1, SAMPLE_RATE),
                    _share_of_real_time(sequence, min(2, core_count()), SAMPLE_RATE),
                    _share_of_real_time(sequence, 1, _LOW_RATE),
                    sum(SAMPLE_RATE / baseline_rate(count) for count in tone_counts),
                ]
            )
        one_thread, two_threads, low_rate, plain = np.transpose(shares)
        rows.append(
            {
                "load": name,
                "one thread": np.median(one_thread),
                "two threads": np.median(two_threads),
                "times the baseline": np.median(plain / one_thread),
                "cost at 400 MS/s": np.median(low_rate / one_thread),
            }
        )
    return rows


def _share_of_real_time(sequence: Sequence, threads: int, rate: float) -> float:
    return AXES * rate / measure_throughput(sequence, "cpu", threads, seconds=_PROBE_DURATION, sample_rate=rate).rate
