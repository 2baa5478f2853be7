"""Random single tones against the power meter: the samples that a calibration is fitted to."""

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
from aodlab.bench.bench import provenance
from aodlab.calibration.samples import MAX_SAMPLES, as_dataset
from aodlab.engine import Engine
from aodlab.patterns.pattern import Pattern
from aodlab.patterns.tones import Tones
from aodlab.procedures import journal
from aodlab.procedures.common import Photometer, Progress, counting, generator, measuring

# A row of the journal: kind, the sitting that took it, Unix time, reading, then frequency and power for each axis.
_SAMPLE, _BASELINE, _REFERENCE = 0, 1, 2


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
    """Measure the efficiency of single tones, random over the band and in power up to `max_power` or the bench's limit.

    With `path`, each reading goes to `path`.journal as it comes, and the finished Dataset to `path`. The same call
    then resumes a run that was stopped, interrupted or killed. The AODs and the meter first warm up for `warm_up`
    seconds; a dark baseline and a reference tone every `reference_every` samples take out drift. `settle` overrides
    the bench's settling time. Setting `stop` ends the run early and returns what it has.
    """
    instance("engine", engine, Engine)
    bench, axes = engine.bench, engine.bench.card.axes
    count, every = (
        integer("samples", samples, 1, MAX_SAMPLES),
        integer("reference_every", reference_every, 1, MAX_SAMPLES),
    )
    top = bench.power_limit if max_power is None else positive("max_power", max_power, bench.power_limit)
    warm_up, meter = number("warm_up", warm_up, 0, unit=" s"), Photometer(engine, settle)
    settings = {
        "bench": bench.options.description,
        "seed": integer("seed", seed, 0, 2**53),
        "max_power": top,
        "reference_power": meter.reference,
        "band_low": bench.band[0],
        "band_high": bench.band[1],
    }
    stopped = (stop or threading.Event()).is_set
    target = None if path is None else as_path(path)
    if target and target.exists():
        finished = netcdf.load(target, "samples")
        journal.require_same(
            target, finished.attrs | {"samples": finished.sizes.get("sample")}, settings | {"samples": count}
        )
        return finished
    log_path = target and target.with_name(target.name + ".journal")
    plan = generator(seed).random((count, axes, 2)) * [bench.band[1] - bench.band[0], top] + [bench.band[0], 0]
    reference = np.tile([sum(bench.band) / 2, 0.6 * top], (axes, 1))

    with journal.opened(log_path, settings, 4 + 2 * axes) as log, measuring(engine):
        sitting = max((row[1] for row in log.rows), default=-1) + 1
        done = sum(row[0] == _SAMPLE for row in log.rows)

        def take(kind: int, tones: Floats) -> None:
            reading = meter.share(None if kind == _BASELINE else _pattern(tones), 1 if kind == _SAMPLE else 3)
            log.append([kind, sitting, time.time(), reading, *tones.ravel().tolist()])

        def take_references() -> None:
            take(_BASELINE, 0 * reference)
            take(_REFERENCE, reference)
            if log.rows[-1][3] - log.rows[-2][3] < 1e-3:
                raise AodlabError(
                    "The meter sees no light from a tone in mid band. Check the laser, the amplifier and the beam path."
                )

        try:
            meter.warm_up(_pattern(reference), warm_up, stopped)
            with counting(progress, count, "Sampling", done) as step:
                for taken, tones in enumerate(plan[done:]):
                    if stopped():
                        break
                    if taken % every == 0:
                        take_references()
                    take(_SAMPLE, tones)
                    step()
            take_references()
        except AodlabError as error:
            kept = f" The readings so far are in {log_path}; the same call resumes." if log_path else ""
            raise type(error)(f"{error}{kept}") from error
        data = _corrected(np.array(log.rows), axes, provenance(bench) | settings | {"settle": meter.settle})
        if target and log_path and data.sizes["sample"] >= count:
            netcdf.save(data, target)
            log_path.unlink()
    return data


def _pattern(tones: Floats) -> Pattern:
    return Pattern(*(Tones(frequency, power, 0.0) for frequency, power in tones), raw=True)


def _corrected(rows: Floats, axes: int, attrs: dict[str, Any]) -> xr.Dataset:
    """Each sitting's baseline and gain, smoothed and interpolated, are taken out of its own samples."""
    kind, sitting, when, reading = rows.T[:4]
    order, baseline, lit = np.arange(len(rows)), np.zeros(len(rows)), np.ones(len(rows))
    for own in (sitting == one for one in np.unique(sitting[kind == _SAMPLE])):
        dark, bright = own & (kind == _BASELINE), own & (kind == _REFERENCE)
        baseline[own] = np.interp(order[own], order[dark], reading[dark])
        bright &= reading - baseline >= 1e-3
        lit[own] = np.interp(order[own], order[bright], _smoothed((reading - baseline)[bright]))
    keep = kind == _SAMPLE
    gain = lit[keep] / (lit[keep].mean() if keep.any() else 1)
    names = ("frequency_x", "power_x", "frequency_y", "power_y")[: 2 * axes]
    columns = dict(zip(names, rows[keep, 4:].T, strict=True)) | {"efficiency": (reading - baseline)[keep] / gain}
    watts = attrs["reference_power"]
    return as_dataset(columns, **attrs).assign(
        reading=("sample", watts * reading[keep], {"units": "W"}),
        baseline=("sample", watts * baseline[keep], {"units": "W"}),
        drift=("sample", gain, {"units": "1", "long_name": "light at the reference tone, over its mean"}),
        time=("sample", when[keep], {"units": "s", "long_name": "Unix time"}),
    )


def _smoothed(values: Floats) -> Floats:
    """A running median of three against a wild reading, then a running mean against noise; both keep a trend."""
    for average, reach in ((np.median, 1), (np.mean, 2)):
        if len(values) > 2 * reach:
            padded = np.pad(values, reach, mode="reflect", reflect_type="odd")
            values = average(np.lib.stride_tricks.sliding_window_view(padded, 2 * reach + 1), axis=1)
    return values
