"""First light: a weak, known waveform is recorded with an oscilloscope and compared with what was sent."""

from __future__ import annotations

import time
from collections.abc import Callable

import xarray as xr
from numpy.typing import ArrayLike

from aodlab.base.arguments import instance, number, positive
from aodlab.base.errors import AodlabError
from aodlab.base.files import as_path
from aodlab.base.types import Floats, PathLike
from aodlab.base.units import time_text
from aodlab.engine import Engine
from aodlab.engine.engine import player_of
from aodlab.procedures.common import make_generator, reserve_engine
from aodlab.procedures.first_light_analysis import analyse_traces
from aodlab.procedures.first_light_waveform import LAP_DURATION, build_lap, choose_signals
from aodlab.procedures.traces import as_traces, read_table
from aodlab.simulation import oscilloscope

_SIMULATED_FULL_SCALE = 0.5  # volts
_SIMULATED_LAPS = 2.2
_FILE_POLL_INTERVAL = 0.5  # seconds


def first_light(
    engine: Engine,
    traces: PathLike | Callable[[], ArrayLike] | None = None,
    *,
    wait: float = 0.0,
    scope_rate: float | None = None,
    seed: int = 0,
) -> xr.Dataset:
    """Repeat a weak test waveform, and compare an oscilloscope's traces of it with what was sent.

    Switch the amplifier off first, and connect the card's outputs to the oscilloscope's 50 Ω inputs. One lap of the
    waveform lasts 128 µs. It is darkness, one tone, a second tone beside it, a move of both, and a hold.

    Parameters
    ----------
    engine : Engine
        The engine to test. It needs no calibration.
    traces : str, path-like or callable, optional
        A CSV or npy file that holds a table of seconds, and then volts for x and for y. It should cover at least two
        laps. It can also be a function that returns such a table, which is called while the waveform plays. A
        simulated bench makes its own traces by default.
    wait : float
        The longest time to play while waiting for the file to be saved anew, in seconds. With 0, the file is read at
        once.
    scope_rate : float, optional
        The oscilloscope's samples per second. It is needed if the table has no times, and overrides them otherwise.
    seed : int
        The seed for the simulated oscilloscope's noise.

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
    if traces is None and not engine.bench.is_simulated:
        raise AodlabError("On a real bench, pass traces: the file in which the oscilloscope will save them.")
    table: ArrayLike
    source: object = "the oscilloscope's table"
    with reserve_engine(engine):
        engine.submit(build_lap(signals), repeat=True).wait()
        if traces is None:
            samples = engine.tap(round(_SIMULATED_LAPS * LAP_DURATION * card.sample_rate))
            table = oscilloscope.record_traces(samples, card.sample_rate, full_scale, make_generator(seed))
        elif callable(traces):
            table = traces()
        else:
            table = _read_when_saved(traces, number("wait", wait, 0, unit=" s"))
            source = traces
        player_of(engine).raise_faults()
    return analyse_traces(engine, as_traces(table, card.axes, rate, source), signals, full_scale)


def _read_when_saved(path: PathLike, timeout: float) -> Floats:
    """Read a table once its file has changed and has stopped growing, or at once if `timeout` is 0."""
    file = as_path(path)
    if not timeout:
        return read_table(file)

    def file_version() -> tuple[int, int] | None:
        return (file.stat().st_mtime_ns, file.stat().st_size) if file.exists() else None

    print(f"The waveform is playing. Save at least {time_text(2 * LAP_DURATION)} of it as {file}.", flush=True)
    original = file_version()
    previous = original
    deadline = time.monotonic() + timeout
    while time.monotonic() < deadline:
        time.sleep(_FILE_POLL_INTERVAL)
        current = file_version()
        is_new = current is not None and current != original
        if is_new and current == previous:
            return read_table(file)
        previous = current
    raise AodlabError(f"No new traces were saved as {file} within {timeout:g} s.")
