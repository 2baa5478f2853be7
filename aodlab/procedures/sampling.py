"""Calibration samples: readings of the power meter for single tones of random frequency and power."""

from __future__ import annotations

import threading
import time
from typing import Any

import numpy as np
import xarray as xr

from aodlab.base import netcdf
from aodlab.base.arguments import instance, integer, number, positive
from aodlab.base.errors import AodlabError
from aodlab.base.files import as_path
from aodlab.base.types import Floats, PathLike
from aodlab.bench.bench import bench_provenance
from aodlab.calibration.samples import MAX_SAMPLES, as_dataset
from aodlab.engine import Engine
from aodlab.patterns.pattern import Pattern
from aodlab.patterns.tones import Tones
from aodlab.procedures.common import MAX_SEED, Progress, make_generator, reserve_engine, track_progress
from aodlab.procedures.journal import open_journal, require_same_settings
from aodlab.procedures.photometer import Photometer

# The columns of a journal's row. From the last of these on, it holds a frequency and a power for each axis.
_KIND = 0
_ATTEMPT = 1  # 0 at first, and one more each time that the run is resumed
_UNIX_TIME = 2
_READING = 3  # as a fraction of the input light
_TONES = 4

# The kinds of row.
_SAMPLE = 0
_BASELINE = 1  # darkness, which gives the meter's offset
_REFERENCE = 2  # always the same tone, which gives the drift of the gain

_REFERENCE_POWER = 0.6  # of the highest power that is sampled
_REFERENCE_READINGS = 3  # that are averaged for a baseline or a reference
_MIN_REFERENCE_EFFICIENCY = 1e-3


def sample(
    engine: Engine,
    samples: int = 2000,
    *,
    path: PathLike | None = None,
    seed: int = 0,
    max_power: float | None = None,
    settle: float | None = None,
    warm_up: float = 60.0,
    reference_every: int = 100,
    progress: Progress = True,
    stop: threading.Event | None = None,
) -> xr.Dataset:
    """Measure the efficiency of single tones at random frequencies and powers, for `aodlab.fit`.

    Each axis's frequency is uniform over the bench's band, and its power is uniform from 0 to `max_power`. A dark
    baseline and a reference tone are read regularly, and their trends are used to correct the samples for drift.

    Parameters
    ----------
    engine : Engine
        An engine on a bench with a power meter. It needs no calibration.
    samples : int
        The number of calibration samples.
    path : str or path-like, optional
        The NetCDF file for the finished Dataset. Until then, each reading is appended to a file of the same name with
        ".journal" added. The same call then resumes a run that was stopped, interrupted or killed. If the finished
        file exists already, it is returned and nothing is measured.
    seed : int
        The seed for the random frequencies and powers.
    max_power : float, optional
        The highest power fraction to use. By default it is the bench's power limit, which it may not exceed.
    settle : float, optional
        The time to wait before each reading, in seconds. By default it is the bench's settling time.
    warm_up : float
        The time for which the reference tone warms up the AODs and the meter before the first reading, in seconds.
    reference_every : int
        The number of samples between readings of the baseline and the reference tone.
    progress : bool or callable
        Whether to show a progress bar, or a function to call as ``progress(done, total)`` after each sample.
    stop : threading.Event, optional
        Setting this event ends the run early. The samples so far are returned.

    Returns
    -------
    xarray.Dataset
        Its variables all have the dimension ``sample``, and those for y exist only with two axes.

        - ``frequency_x``, ``frequency_y``: the tones' frequencies, in Hz.
        - ``power_x``, ``power_y``: the tones' power fractions.
        - ``efficiency``: the light as a fraction of the input light, corrected for the baseline and the drift.
        - ``reading``, ``baseline``: the meter's uncorrected reading and its interpolated dark reading, in watts.
        - ``drift``: the light at the reference tone divided by its mean.
        - ``time``: the Unix time of the reading, in seconds.

    Raises
    ------
    AodlabError
        If the meter sees no light or fails three times in a row, something else changes the light, or `path` belongs
        to a run that has other settings or is still going on.
    """
    instance("engine", engine, Engine)
    bench = engine.bench
    axes = bench.card.axes
    low, high = bench.band
    count = integer("samples", samples, 1, MAX_SAMPLES)
    reference_interval = integer("reference_every", reference_every, 1, MAX_SAMPLES)
    max_power = bench.power_limit if max_power is None else positive("max_power", max_power, bench.power_limit)
    warm_up = number("warm_up", warm_up, 0, unit=" s")
    meter = Photometer(engine, settle)
    settings = {
        "bench": bench.options.description,
        "seed": integer("seed", seed, 0, MAX_SEED),
        "max_power": max_power,
        "reference_power": meter.reference_power,
        "band_low": low,
        "band_high": high,
    }
    is_stopped = (stop or threading.Event()).is_set
    data_path = None if path is None else as_path(path)
    if data_path and data_path.exists():
        finished = netcdf.load(data_path, "samples")
        stored = finished.attrs | {"samples": finished.sizes.get("sample")}
        require_same_settings(data_path, stored, settings | {"samples": count})
        return finished
    journal_path = data_path.with_name(data_path.name + ".journal") if data_path else None

    # Tones are arrays that hold a (frequency, power) for each axis.
    planned_tones = make_generator(seed).random((count, axes, 2)) * [high - low, max_power] + [low, 0]
    reference_tones = np.tile([(low + high) / 2, _REFERENCE_POWER * max_power], (axes, 1))

    with open_journal(journal_path, settings, _TONES + 2 * axes) as journal, reserve_engine(engine):
        attempt = max((row[_ATTEMPT] for row in journal.rows), default=-1) + 1
        done = [row[_KIND] for row in journal.rows].count(_SAMPLE)

        def record(kind: int, tones: Floats) -> float:
            pattern = None if kind == _BASELINE else _to_raw_pattern(tones)
            reading = meter.read(pattern, 1 if kind == _SAMPLE else _REFERENCE_READINGS)
            journal.append([kind, attempt, time.time(), reading, *tones.ravel().tolist()])
            return reading

        def record_references() -> None:
            baseline = record(_BASELINE, np.zeros_like(reference_tones))
            reference = record(_REFERENCE, reference_tones)
            if reference - baseline < _MIN_REFERENCE_EFFICIENCY:
                raise AodlabError(
                    "The meter sees no light from a tone in mid band. Check the laser, the amplifier and the beam path."
                )

        try:
            meter.warm_up(_to_raw_pattern(reference_tones), warm_up, is_stopped)
            with track_progress(progress, count, "Sampling", done) as count_step:
                for index, tones in enumerate(planned_tones[done:]):
                    if is_stopped():
                        break
                    if index % reference_interval == 0:
                        record_references()
                    record(_SAMPLE, tones)
                    count_step()
            record_references()
        except AodlabError as error:
            hint = f" The readings so far are in {journal_path}; the same call resumes." if journal_path else ""
            raise type(error)(f"{error}{hint}") from error
        data = _correct_drift(
            np.array(journal.rows), axes, bench_provenance(bench) | settings | {"settle": meter.settle}
        )
        if data_path and journal_path and data.sizes["sample"] >= count:
            netcdf.save(data, data_path)
            journal.remove()
    return data


def _to_raw_pattern(tones: Floats) -> Pattern:
    return Pattern(*(Tones(frequency, power, 0.0) for frequency, power in tones), raw=True)


def _correct_drift(rows: Floats, axes: int, attrs: dict[str, Any]) -> xr.Dataset:
    """Return the journal's samples as a Dataset, with the baseline subtracted and the drift of the gain divided out.

    Both are interpolated within each attempt, since they may jump while a run is interrupted.
    """
    kind = rows[:, _KIND]
    reading = rows[:, _READING]
    is_sample = kind == _SAMPLE
    index = np.arange(len(rows))
    baseline = np.zeros(len(rows))
    reference = np.ones(len(rows))
    for attempt in np.unique(rows[is_sample, _ATTEMPT]):
        in_attempt = rows[:, _ATTEMPT] == attempt
        is_baseline = in_attempt & (kind == _BASELINE)
        baseline[in_attempt] = np.interp(index[in_attempt], index[is_baseline], reading[is_baseline])
        light = reading - baseline
        is_reference = in_attempt & (kind == _REFERENCE) & (light >= _MIN_REFERENCE_EFFICIENCY)
        reference[in_attempt] = np.interp(index[in_attempt], index[is_reference], _smooth(light[is_reference]))
    mean_reference = reference[is_sample].mean() if is_sample.any() else 1
    gain = reference[is_sample] / mean_reference

    names = ("frequency_x", "power_x", "frequency_y", "power_y")[: 2 * axes]
    columns = dict(zip(names, rows[is_sample, _TONES:].T, strict=True))
    columns["efficiency"] = (reading - baseline)[is_sample] / gain
    input_watts = attrs["reference_power"]
    return as_dataset(columns, **attrs).assign(
        reading=("sample", input_watts * reading[is_sample], {"units": "W"}),
        baseline=("sample", input_watts * baseline[is_sample], {"units": "W"}),
        drift=("sample", gain, {"units": "1", "long_name": "light at the reference tone, over its mean"}),
        time=("sample", rows[is_sample, _UNIX_TIME], {"units": "s", "long_name": "Unix time"}),
    )


def _smooth(values: Floats) -> Floats:
    """Remove outliers with a running median of three, and then noise with a running mean of five.

    The ends are padded by odd reflection, so that a linear trend is kept.
    """
    for average, half_width in ((np.median, 1), (np.mean, 2)):
        if len(values) > 2 * half_width:
            padded = np.pad(values, half_width, mode="reflect", reflect_type="odd")
            values = average(np.lib.stride_tricks.sliding_window_view(padded, 2 * half_width + 1), axis=1)
    return values
