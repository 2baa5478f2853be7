"""First light: a weak, known waveform is recorded with an oscilloscope and compared with what was sent."""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import xarray as xr
from numpy.typing import ArrayLike

from aodlab.base.arguments import instance, integer, number, positive
from aodlab.base.errors import AodlabError
from aodlab.base.files import as_path
from aodlab.base.types import Floats, PathLike
from aodlab.base.units import time_text
from aodlab.engine import Engine
from aodlab.engine.engine import player_of
from aodlab.hardware.card import MAX_MARKERS
from aodlab.procedures.common import make_generator, reserve_engine
from aodlab.procedures.first_light_analysis import analyse_traces
from aodlab.procedures.first_light_waveform import LAP_DURATION, build_lap, choose_signals
from aodlab.procedures.traces import as_traces, read_table
from aodlab.simulation import oscilloscope
from aodlab.simulation.card import SimulatedCard

_SIMULATED_FULL_SCALE = 0.5  # volts
_SIMULATED_LAPS = 2.2
_FILE_POLL_INTERVAL = 0.5  # seconds


def first_light(
    engine: Engine,
    traces: PathLike | Sequence[PathLike] | Callable[[], ArrayLike] | None = None,
    *,
    wait: float = 0.0,
    scope_rate: float | None = None,
    seed: int = 0,
    marker: int = 0,
) -> xr.Dataset:
    """Repeat a weak test waveform, and compare an oscilloscope's traces of it with what was sent.

    Switch the amplifier off first, and connect the card's outputs to the oscilloscope's 50 Ω inputs. One lap of the
    waveform lasts 128 µs. It is darkness, one tone, a second tone beside it, a move of both, and a hold.

    If the bench has ``card.markers``, every marker pulses once in each lap, so disconnect whatever they drive. To check
    one of them, connect its line to the oscilloscope's next channel.

    Parameters
    ----------
    engine : Engine
        The engine to test. It needs no calibration.
    traces : str, path-like, list of them, or callable, optional
        A file that holds a table of seconds, then volts for x and for y, and then optionally volts for a marker. It
        should cover at least two laps. It can also be a list with one file for each channel, or a function that returns
        such a table, which is called while the waveform plays. A simulated bench makes its own traces by default.
    wait : float
        The longest time to play while waiting for the file to be saved anew, in seconds. With 0, the file is read at
        once.
    scope_rate : float, optional
        The oscilloscope's samples per second. It is needed if the table has no times, and overrides them otherwise.
    seed : int
        The seed for the simulated oscilloscope's noise.
    marker : int
        The marker that the oscilloscope records, if it records one: 0, 1 or 2 for the line X0, X1 or X2.

    Returns
    -------
    xarray.Dataset
        The variables are:

        - ``time`` (point): seconds from the end of the darkness.
        - ``level`` (channel, point): the first tone's amplitude divided by the one that was sent.
        - ``phase`` (channel, point): its phase minus the one that was sent, in degrees from the first point.
        - ``frequency`` (bin): the spectrum's frequencies, in Hz.
        - ``spectrum`` (channel, bin): the spectrum while both tones play, in peak volts.

        The metrics are scalar variables of the Dataset. Each is that of the worse channel:

        - ``frequency_error``: the error of the first tone's frequency, in parts per million.
        - ``level_error``: the relative error of its median amplitude.
        - ``channels_swapped``: 1 if x and y are swapped, and otherwise 0.
        - ``spur_db``: the largest spur in the band, in dB relative to the tones.
        - ``phase_step``: the largest jump of the first tone's phase, in degrees.
        - ``dropout``: the deepest dip of its amplitude, as a fraction of the median.

        If the traces include a marker, there are two more:

        - ``marker_delay``: the time from the start of the rf to the marker's rising edge, in ns. It is NaN if the
          marker never rises.
        - ``marker_mismatch``: the time in one lap for which its level is wrong once that delay is allowed for, in ns.

    Raises
    ------
    AodlabError
        If a real bench is given no traces, no file is saved in time, or the traces cannot be read, are sampled too
        slowly, or show no whole lap.
    """
    instance("engine", engine, Engine)
    card = engine.bench.card
    signals = choose_signals(engine.bench)
    rate = None if scope_rate is None else positive("scope_rate", scope_rate)
    full_scale = card.full_scale_mv / 1e3 if card.full_scale_mv else _SIMULATED_FULL_SCALE
    line = integer("marker", marker, 0, MAX_MARKERS - 1)
    if line > 0 and line >= card.markers:
        raise AodlabError(f"marker is {line}, but the bench has card.markers = {card.markers}, and they count from 0.")
    if traces is None and not isinstance(card, SimulatedCard):
        raise AodlabError("On a real bench, pass traces: the file in which the oscilloscope will save them.")
    table: ArrayLike
    source: object = "the oscilloscope's table"
    with reserve_engine(engine):
        engine.submit(build_lap(signals, card.markers), repeat=True).wait()
        if traces is None:
            assert isinstance(card, SimulatedCard)
            table = _record_simulated_traces(card, full_scale, line, seed)
        elif callable(traces):
            table = traces()
        else:
            paths: Any = traces if isinstance(traces, list | tuple) else [traces]
            files = [as_path(path) for path in paths]
            table = _read_when_saved(files, number("wait", wait, 0, unit=" s"))
            source = ", ".join(map(str, files))
        player_of(engine).raise_faults()
    recorded = as_traces(table, card.axes, rate, source, markers=min(card.markers, 1))
    return analyse_traces(engine, recorded, signals, full_scale, line)


def _record_simulated_traces(card: SimulatedCard, full_scale: float, line: int, seed: int) -> Floats:
    samples, markers = card.read_connectors(round(_SIMULATED_LAPS * LAP_DURATION * card.sample_rate))
    marker = markers[:, line] if card.markers else None
    return oscilloscope.record_traces(samples, card.sample_rate, full_scale, make_generator(seed), marker)


def _read_when_saved(files: list[Path], timeout: float) -> Floats:
    """Read a table once all its files have changed and have stopped growing, or at once if `timeout` is 0."""
    if not timeout or not files:
        return read_table(files)

    def file_versions() -> list[tuple[int, int] | None]:
        return [(file.stat().st_mtime_ns, file.stat().st_size) if file.exists() else None for file in files]

    names = ", ".join(map(str, files))
    print(f"The waveform is playing. Save at least {time_text(2 * LAP_DURATION)} of it as {names}.", flush=True)
    original = file_versions()
    previous = original
    deadline = time.perf_counter() + timeout
    while time.perf_counter() < deadline:
        time.sleep(_FILE_POLL_INTERVAL)
        current = file_versions()
        are_new = all(version not in (None, old) for version, old in zip(current, original, strict=True))
        if are_new and current == previous:
            return read_table(files)
        previous = current
    raise AodlabError(f"No new traces were saved as {names} within {timeout:g} s.")
