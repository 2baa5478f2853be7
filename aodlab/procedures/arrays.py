"""Arrays on the camera: how even they are, their ghosts, and feedback that evens them out."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from aodlab.base.arguments import instance, integer, real_array
from aodlab.base.errors import AodlabError, warn
from aodlab.base.types import Floats
from aodlab.base.units import MHz
from aodlab.engine import Engine
from aodlab.patterns.pattern import Pattern, as_raw
from aodlab.patterns.tones import Tones
from aodlab.procedures.common import (
    Metric,
    Photometer,
    axes_of,
    band_of,
    calibration_of,
    measuring,
    require_undisturbed,
    result,
)
from aodlab.procedures.spots import Spots, brightest, find_spots

_PICTURE = 600  # pixels a side that a result keeps
_LEAST_MEASURED = 0.5  # of the lit spots
_COMPARABLE = 0.9  # of the readings that the fullest round has; fewer spots are easier to get even


def grid(engine: Engine, tones: int, spacing: float, efficiency: float) -> Pattern:
    """A square array in mid band; for one axis, a row."""
    return Pattern.grid(
        tones,
        tones if axes_of(engine) == 2 else None,
        spacing=spacing,
        center=sum(band_of(engine)) / 2,
        efficiency=efficiency,
    )


class Imager:
    """Shows patterns and finds their spots. It first learns how the camera is mounted, from three single spots."""

    def __init__(self, engine: Engine, near: Pattern) -> None:
        self.engine, self.image = engine, np.empty((0, 0))
        self._ticket = engine.latest
        low, high = band_of(engine)
        corner = np.array([t.frequency.mean() for t in near.axes])
        step = np.where(corner < (low + high) / 2, 1, -1) * np.array(
            [max(np.ptp(t.frequency) / 3, 0.02 * (high - low)) for t in near.axes]
        )
        light = min(near.efficiency / np.prod([len(t) for t in near.axes]), 0.1) ** (1 / len(corner))
        places = [corner, *(corner + np.diag(step))]
        frames = [np.array(self.snap(Pattern(*(Tones(f, light) for f in place))), np.float32) for place in places]
        unmoved = np.minimum.reduce(frames)  # such as the zeroth order
        first, *moved = (brightest(frame - unmoved) for frame in frames)
        slopes = [(m - first) / s for m, s in zip(moved, step, strict=True)]
        swapped = bool(abs(slopes[0][1]) > abs(slopes[0][0]))
        self.mounting = {
            "transpose": swapped,
            "flip_x": bool(slopes[0][int(swapped)] < 0),
            "flip_y": len(slopes) > 1 and bool(slopes[1][1 - swapped] < 0),
        }

    def snap(self, pattern: Pattern) -> Any:
        require_undisturbed(self.engine, self._ticket)
        self._ticket = self.engine.show(pattern)
        self._ticket.wait()
        self.image = self.engine.bench.camera.snap()
        require_undisturbed(self.engine, self._ticket)
        return self.image

    def spots(self, pattern: Pattern) -> Spots:
        return find_spots(self.snap(pattern), pattern, **self.mounting)


def thumbnail(image: ArrayLike) -> Floats:
    array = np.asarray(image, np.float32)
    n = min(-(-max(array.shape) // _PICTURE), *array.shape)
    rows, columns = (size // n for size in array.shape)
    return np.asarray(array[: rows * n, : columns * n].reshape(rows, n, columns, n).mean(axis=(1, 3)))


def _targets(pattern: Pattern) -> Floats:
    return np.outer(1.0 if pattern.y is None else pattern.y.efficiency, pattern.x.efficiency)


def _relative(values: Floats, pattern: Pattern) -> Floats:
    """Each lit spot over its target, about a mean of 1; NaN where the pattern is dark."""
    target = _targets(pattern)
    ratio = values / np.where(target > 0, target, np.nan)
    return np.asarray(ratio / np.nanmean(ratio))


def _frequencies(spots: Spots) -> dict[str, Any]:
    return {f"frequency_{a}": (a, spots.power[f"frequency_{a}"].values, "Hz") for a in "xy"}


def array(
    engine: Engine, tones: int = 50, *, spacing: float = 0.75 * MHz, efficiency: float = 0.5, phases: str = "narahashi"
) -> xr.Dataset:
    """A square array's total light and the rms spread of its spots; and the spread with equal rf powers instead."""
    pattern = grid(engine, integer("tones", tones, 2, 1024), spacing, efficiency).with_phases(phases)
    uncontrolled = as_raw(pattern, [np.full(len(p), p.mean()) for p in calibration_of(engine).drive(pattern)])
    with measuring(engine):
        light = Photometer(engine).efficiency(pattern, 5)
        imager = Imager(engine, pattern)
        off = _relative(imager.spots(uncontrolled).power.values, pattern)
        spots = imager.spots(pattern)
    on = _relative(spots.power.values, pattern)
    return result(
        engine,
        "array",
        {
            "image": (("row", "column"), thumbnail(imager.image), "1"),
            "spots": (("y", "x"), on, "1"),
            "spots_off": (("y", "x"), off, "1"),
        }
        | _frequencies(spots),
        efficiency=Metric(light, "Light in all spots", paper="49.5 ± 2.3 %"),
        spread=Metric(np.nanstd(on), "Spread of the spots, rms", paper="5.3 %"),
        spread_off=Metric(np.nanstd(off), "Spread, control off"),
    )


def intermodulation(
    engine: Engine, tones: int = 11, *, spacing: float = 0.75 * MHz, efficiency: float = 0.3, phases: str = "narahashi"
) -> xr.Dataset:
    """An array with its middle row and column dark, and the ghost that appears in the gap."""
    count = integer("tones", tones, 3, 1023)
    if count % 2 == 0:
        raise AodlabError(f"tones is {count}; it must be odd, to have a middle.")
    middle = count // 2
    pattern = grid(engine, count, spacing, efficiency).blanked([middle], [middle] * (axes_of(engine) - 1))
    pattern = pattern.scaled(efficiency / (pattern.efficiency or 1)).with_phases(phases)
    with measuring(engine):
        light = Photometer(engine).efficiency(pattern, 5)
        imager = Imager(engine, pattern)
        spots = imager.spots(pattern)
    columns = np.nansum(spots.power.values, axis=0)
    ghost = max(columns[middle] / np.delete(columns, middle).mean(), 1e-9)
    # The image, set upright in frequency, and summed along y as the paper does.
    from scipy import ndimage

    x = pattern.x.frequency.mean() + spacing * (count + 5) * np.linspace(-0.5, 0.5, 500)
    y = x - x.mean() + float(spots.power.frequency_y.mean())
    upright = ndimage.map_coordinates(
        np.asarray(imager.image, float) - spots.background, spots.position(x, y[:, None])[::-1], order=1
    )
    profile = upright.sum(axis=0)
    on = _relative(spots.power.values, pattern)
    return result(
        engine,
        "intermodulation",
        {
            "image": (("row", "column"), upright.astype(np.float32), "1"),
            "frequency": ("column", x, "Hz"),
            "profile": ("column", profile / profile.max(), "1"),
            "spots": (("y", "x"), on, "1"),
        }
        | _frequencies(spots),
        ghost_db=Metric(10 * np.log10(ghost), "Ghost in the gap", "dB", "−23 dB"),
        efficiency=Metric(light, "Light in all spots", paper="24.5 %"),
        spread=Metric(np.nanstd(on), "Spread of the spots, rms", paper="9.8 %"),
    )


def equalise(
    engine: Engine,
    pattern: Pattern,
    rounds: int = 4,
    *,
    measure: Callable[[Pattern], ArrayLike] | None = None,
) -> tuple[Pattern, xr.Dataset]:
    """Trim each row and column of a still pattern by feedback. Returns the best pattern seen, and the record.

    `measure(pattern)` is called while the pattern plays, and returns any value in proportion to each spot's light,
    indexed [y, x], with NaN where there is none. By default the camera measures. Ghosts depend on the phases, so a
    pattern that has none gets Narahashi's, and keeps them.
    """
    instance("pattern", pattern, Pattern)
    calibration, count = calibration_of(engine), integer("rounds", rounds, 1, 100)
    calibration.drive(pattern)
    if any(tones.phase is None for tones in pattern.axes):
        pattern = pattern.with_phases("narahashi")
    tried, seen = [pattern], []
    with measuring(engine):
        imager = None if measure else Imager(engine, pattern)
        for _ in range(count + 1):
            if measure:
                engine.show(tried[-1]).wait()
                values = _measured(measure(tried[-1]), pattern)
            elif imager:
                values = imager.spots(tried[-1]).power.values
            seen.append(_relative(values, pattern))
            tried.append(_trimmed(tried[-1], seen[-1]))
    spreads = np.array([np.nanstd(s) for s in seen])
    counts = np.array([np.isfinite(s).sum() for s in seen])
    best = int(np.where(counts >= _COMPARABLE * counts.max(), spreads, np.inf).argmin())
    measured = float(np.isfinite(seen[best][_targets(pattern) > 0]).mean())
    is_telling = measured >= _LEAST_MEASURED and np.isfinite(seen[best]).sum() > 1
    if not is_telling:
        warn(f"Only {100 * measured:.0f} % of the lit spots have a reading, which does not tell the array's spread.")
    y = np.zeros(1) if pattern.y is None else pattern.y.frequency
    floor = 0.0
    if pattern.y is not None:
        cross = _relative(calibration.model.cross_term(pattern.x.frequency, y[:, None]) * _targets(pattern), pattern)
        by_x, by_y = _imbalance(cross)
        floor = float(np.nanstd(cross / by_x / by_y[:, None]))
    return tried[best], result(
        engine,
        "equalise",
        {
            "spreads": ("round", spreads, "1"),
            "spots_before": (("y", "x"), seen[0], "1"),
            "spots": (("y", "x"), seen[best], "1"),
            "frequency_x": ("x", pattern.x.frequency, "Hz"),
            "frequency_y": ("y", y, "Hz"),
        },
        spread=Metric(spreads[best] if is_telling else np.nan, "Spread of the spots, rms", paper="5.3 %"),
        spread_before=Metric(spreads[0] if is_telling else np.nan, "Spread before feedback"),
        measured=Metric(measured, "Lit spots with a reading"),
        floor=Metric(floor, "Floor set by the cross-axis term"),
    )


def _measured(values: ArrayLike, pattern: Pattern) -> Floats:
    found, target = np.atleast_2d(real_array("The measured values", values)), _targets(pattern)
    if found.shape != target.shape:
        raise AodlabError(
            f"The measured values have the shape {found.shape}; the pattern, as [y, x], has {target.shape}."
        )
    lit = found[target > 0]
    if np.isnan(lit).all() or np.isinf(lit).any() or (lit <= 0).any():
        raise AodlabError(
            "Each lit spot's measured value must be finite and above 0, or NaN for no reading; and not all NaN."
        )
    return found


def _imbalance(ratio: Floats) -> tuple[Floats, Floats]:
    """The column and row factors whose product is closest to `ratio`. A line with no reading gets 1."""
    known = ratio > 0
    log, by_y = np.log(np.where(known, ratio, 1)), np.zeros(len(ratio))
    for _ in range(10):
        by_x = (known * (log - by_y[:, None])).sum(axis=0) / np.maximum(known.sum(axis=0), 1)
        by_y = (known * (log - by_x)).sum(axis=1) / np.maximum(known.sum(axis=1), 1)
    return np.exp(by_x), np.exp(by_y)


def _trimmed(pattern: Pattern, ratio: Floats) -> Pattern:
    """One step, damped and bounded so that a bad reading cannot run away. Each axis keeps its total."""
    trim = []
    for tones, old, excess in zip(pattern.axes, pattern.trim or ((1.0,), (1.0,)), _imbalance(ratio), strict=False):
        factor = np.clip(old * np.clip(excess, 0.7, 1.4) ** -0.8, 0.25, 4)
        trim.append(tuple(factor * tones.efficiency.sum() / (factor @ tones.efficiency)))
    return replace(pattern, trim=tuple(trim))
