"""Arrays on the camera: their uniformity, their ghosts, and the feedback that evens them out."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from aodlab.base.arguments import instance, integer, real_array
from aodlab.base.errors import AodlabError, collected_warnings, warn
from aodlab.base.types import Floats
from aodlab.base.units import MHz
from aodlab.engine import Engine
from aodlab.patterns.pattern import Pattern, as_raw
from aodlab.patterns.tones import Tones
from aodlab.procedures.common import count_axes, require_calibration, reserve_engine, usable_band
from aodlab.procedures.imager import Imager
from aodlab.procedures.photometer import Photometer
from aodlab.procedures.results import Metric, build_result
from aodlab.procedures.spots import Spots
from aodlab.procedures.trim import normalise_to_targets, spot_targets, spread_floor, update_trim

_METER_READINGS = 5
_MAX_THUMBNAIL_SIDE = 600  # pixels
_RECTIFIED_SIDE = 500  # pixels
_ROW_ATTEMPTS = 4  # the number of brightnesses at which a single row is tried
_MIN_GHOST = 1e-9  # keeps the logarithm finite
_MIN_MEASURED_FRACTION = 0.5  # of the lit spots
# Fewer spots are easier to make even. So a round can be the best only if it has this fraction of the readings of the
# round that has the most.
_MIN_COMPARABLE_FRACTION = 0.9


def centred_grid(engine: Engine, tones: int, spacing: float, efficiency: float) -> Pattern:
    """Return a square array in the middle of the band, or a row if there is only one axis."""
    rows = tones if count_axes(engine) == 2 else None
    return Pattern.grid(tones, rows, spacing=spacing, center=sum(usable_band(engine)) / 2, efficiency=efficiency)


def bin_image(image: ArrayLike) -> Floats:
    """Return the image with its pixels binned, so that its longer side has about 600 or fewer."""
    pixels = np.asarray(image, np.float32)
    binning = min(math.ceil(max(pixels.shape) / _MAX_THUMBNAIL_SIDE), *pixels.shape)
    rows, columns = (size // binning for size in pixels.shape)
    cropped = pixels[: rows * binning, : columns * binning]
    return np.asarray(cropped.reshape(rows, binning, columns, binning).mean(axis=(1, 3)))


def array(
    engine: Engine, tones: int = 50, *, spacing: float = 0.75 * MHz, efficiency: float = 0.5, phases: str = "narahashi"
) -> xr.Dataset:
    """Measure the total light of a square array, and how uniform its spots are.

    The array lies in the middle of the band. The power meter gives its total light, and the camera each spot's part.
    For comparison it is also imaged with control off, where all the tones of an axis have the same rf power.

    Parameters
    ----------
    engine : Engine
        An engine with a calibration, on a bench with a power meter and a camera.
    tones : int
        The number of tones on each axis.
    spacing : float
        The distance between neighbouring tones, in Hz.
    efficiency : float
        The light to ask for in all the spots together, as a fraction of the input light.
    phases : str
        The tones' start phases: "narahashi" or "optimised".

    Returns
    -------
    xarray.Dataset
        The variables are:

        - ``image`` (row, column): the binned frame with control on, in the camera's units.
        - ``spots``, ``spots_off`` (y, x): each spot's light divided by the mean, with control on and off.
        - ``frequency_x`` (x), ``frequency_y`` (y): the tones' frequencies, in Hz.

        The metrics are scalar variables of the Dataset:

        - ``efficiency``: the measured light in all the spots, as a fraction of the input light.
        - ``spread``, ``spread_off``: the spots' standard deviation divided by their mean, with control on and off.

    Raises
    ------
    AodlabError
        If there is no calibration, the array is beyond the AODs' reach, an instrument fails, or the spots are not
        found in the camera's frame.
    """
    pattern = centred_grid(engine, integer("tones", tones, 2, 1024), spacing, efficiency).with_phases(phases)
    powers = require_calibration(engine).drive(pattern)
    equal_power_pattern = as_raw(pattern, [np.full(len(power), power.mean()) for power in powers])
    with reserve_engine(engine):
        total_light = Photometer(engine).measure_efficiency(pattern, _METER_READINGS)
        imager = Imager(engine, pattern)
        spots_off = imager.measure_spots(equal_power_pattern)
        spots = imager.measure_spots(pattern)
    ratios = normalise_to_targets(spots.power.values, pattern)
    ratios_off = normalise_to_targets(spots_off.power.values, pattern)
    return build_result(
        engine,
        "array",
        {
            "image": (("row", "column"), bin_image(imager.last_frame), "1"),
            "spots": (("y", "x"), ratios, "1"),
            "spots_off": (("y", "x"), ratios_off, "1"),
            **_frequency_variables(pattern),
        },
        efficiency=Metric(total_light, "Light in all spots", paper="49.5 ± 2.3 %"),
        spread=Metric(np.nanstd(ratios), "Spread of the spots, rms", paper="5.3 %"),
        spread_off=Metric(np.nanstd(ratios_off), "Spread, control off"),
    )


def intermodulation(
    engine: Engine, tones: int = 11, *, spacing: float = 0.75 * MHz, efficiency: float = 0.3, phases: str = "narahashi"
) -> xr.Dataset:
    """Measure the ghost that appears in an array whose middle row and middle column are dark.

    The tones are evenly spaced, so their third-order intermodulation products fall exactly into the gap.

    With two axes, it then shows what `Pattern.balanced` gains. A square array cannot gain from it, so the array's light
    is put into a single row, which is measured plain and balanced. If that saturates the camera, the row is dimmed.

    Parameters
    ----------
    engine : Engine
        An engine with a calibration, on a bench with a power meter and a camera.
    tones : int
        The number of tones on each axis, including the dark one. It must be odd.
    spacing : float
        The distance between neighbouring tones, in Hz.
    efficiency : float
        The light to ask for in all the lit spots together, as a fraction of the input light.
    phases : str
        The tones' start phases: "narahashi" or "optimised".

    Returns
    -------
    xarray.Dataset
        The variables are:

        - ``image`` (row, column): the frame minus its background, in the camera's units. It is resampled so that x
          rises with the column and y with the row.
        - ``frequency`` (column): the x frequency of each of its columns, in Hz.
        - ``profile`` (column): that image summed along y, as a fraction of its maximum.
        - ``spots`` (y, x): each lit spot's light divided by the mean, and NaN for the dark spots.
        - ``row_plain``, ``row_balanced`` (x): with two axes, the light of each place in the single row, divided by the
          mean of its lit spots.
        - ``frequency_x`` (x), ``frequency_y`` (y): the tones' frequencies, in Hz.

        The metrics are scalar variables of the Dataset:

        - ``ghost_db``: the light in the dark column relative to the mean of the lit columns, in dB.
        - ``efficiency``: the measured light in all the spots, as a fraction of the input light.
        - ``spread``: the lit spots' standard deviation divided by their mean.
        - ``row_ghost_db``, ``row_spread``: with two axes, the same for the single row.
        - ``balanced_ghost_db``, ``balanced_spread``: the same for that row when it is balanced.
        - ``row_efficiency``: the light that was asked of the row.

    Raises
    ------
    AodlabError
        If `tones` is even, there is no calibration, the array is beyond the AODs' reach, an instrument fails, or the
        spots are not found in the camera's frame.
    """
    count = integer("tones", tones, 3, 1023)
    if count % 2 == 0:
        raise AodlabError(f"tones is {count}; it must be odd, to have a middle.")
    middle = count // 2
    dark_rows = [middle] if count_axes(engine) == 2 else []
    pattern = centred_grid(engine, count, spacing, efficiency).blanked([middle], dark_rows)
    pattern = pattern.scaled(efficiency / (pattern.efficiency or 1)).with_phases(phases)
    with reserve_engine(engine):
        total_light = Photometer(engine).measure_efficiency(pattern, _METER_READINGS)
        imager = Imager(engine, pattern)
        spots = imager.measure_spots(pattern)
        frame = imager.last_frame
        row_variables, row_metrics = _compare_balance(imager, pattern, middle) if pattern.y else ({}, {})
    columns = _relative_to_lit(np.nansum(spots.power.values, axis=0), middle)
    # The image reaches three spacings beyond the outer spots. The paper sums it along y too.
    frequency, image = _rectify(frame, spots, width=spacing * (count + 5))
    profile = image.sum(axis=0)
    ratios = normalise_to_targets(spots.power.values, pattern)
    return build_result(
        engine,
        "intermodulation",
        {
            "image": (("row", "column"), image.astype(np.float32), "1"),
            "frequency": ("column", frequency, "Hz"),
            "profile": ("column", profile / profile.max(), "1"),
            "spots": (("y", "x"), ratios, "1"),
            **row_variables,
            **_frequency_variables(pattern),
        },
        ghost_db=Metric(_ghost_db(columns[middle]), "Ghost in the gap", "dB", "−23 dB"),
        efficiency=Metric(total_light, "Light in all spots", paper="24.5 %"),
        spread=Metric(np.nanstd(ratios), "Spread of the spots, rms", paper="9.8 %"),
        **row_metrics,
    )


def _relative_to_lit(columns: Floats, dark_column: int) -> Floats:
    return np.asarray(columns / np.delete(columns, dark_column).mean())


def _ghost_db(ratio: float) -> float:
    return 10 * math.log10(max(ratio, _MIN_GHOST))


def _compare_balance(imager: Imager, pattern: Pattern, dark_column: int) -> tuple[dict[str, Any], dict[str, Metric]]:
    """Measure an array's x tones as a single row, plain and balanced, and return the variables and the metrics."""
    assert pattern.y is not None
    row_count = np.count_nonzero(pattern.y.efficiency)
    brightest = Pattern(pattern.x, Tones(pattern.y.frequency.mean(), pattern.y.efficiency.sum()))
    # In the last attempt, the row's spots are as bright as those of the array.
    for factor in np.geomspace(1, 1 / row_count, _ROW_ATTEMPTS):
        row = brightest.scaled(factor)
        with collected_warnings() as warnings:
            powers = [imager.measure_spots(variant).power.values[0] for variant in (row, row.balanced())]
        if not warnings:
            break
    for message in warnings:
        warn(message)
    plain, balanced = (_relative_to_lit(power, dark_column) for power in powers)
    variables = {"row_plain": ("x", plain, "1"), "row_balanced": ("x", balanced, "1")}
    return variables, {
        "row_efficiency": Metric(row.efficiency, "Light asked of a single row"),
        "row_ghost_db": Metric(_ghost_db(plain[dark_column]), "Ghost in the row, plain", "dB"),
        "balanced_ghost_db": Metric(_ghost_db(balanced[dark_column]), "Ghost in the row, balanced", "dB"),
        "row_spread": Metric(np.delete(plain, dark_column).std(), "Spread in the row, plain"),
        "balanced_spread": Metric(np.delete(balanced, dark_column).std(), "Spread in the row, balanced"),
    }


def equalise(
    engine: Engine,
    pattern: Pattern,
    rounds: int = 4,
    *,
    measure: Callable[[Pattern], ArrayLike] | None = None,
) -> tuple[Pattern, xr.Dataset]:
    """Even out a stationary pattern's spots, by trimming each row and each column with feedback.

    Ghosts depend on the tones' phases, so the trim is valid only with the phases for which it was measured. A pattern
    that lacks phases on any axis gets Narahashi phases, and keeps them.

    Parameters
    ----------
    engine : Engine
        An engine with a calibration.
    pattern : Pattern
        The pattern to trim. Its spots may have different targets.
    rounds : int
        The number of corrections. The pattern is measured before the first and after each.
    measure : callable, optional
        A function that is called with each pattern while it plays. It returns values that are proportional to the
        spots' light, such as trap depths, indexed [y, x] and with NaN where there is no reading. By default the bench's
        camera measures.

    Returns
    -------
    trimmed : Pattern
        The measured pattern that had the smallest spread.
    data : xarray.Dataset
        The variables are:

        - ``spreads`` (round): the spread in each round, starting with that of the pattern as it was given.
        - ``spots_before``, ``spots`` (y, x): each spot's light divided by its target and scaled to a mean of 1, before
          the feedback and for `trimmed`.
        - ``frequency_x`` (x), ``frequency_y`` (y): the tones' frequencies, in Hz.

        The metrics are scalar variables of the Dataset, and are all fractions:

        - ``spread_before``, ``spread``: the standard deviations of ``spots_before`` and of ``spots``.
        - ``measured``: the fraction of the lit spots that have a reading.
        - ``floor``: the spread that the coupling between the axes leaves, whatever the trim.

    Raises
    ------
    AodlabError
        If there is no calibration, the pattern is raw or beyond the AODs' reach, its spots are not found in the
        camera's frame, or `measure` returns the wrong shape or values that are not positive.

    Warns
    -----
    AodlabWarning
        If fewer than half of the lit spots have a reading, or only one has. The two spreads are then NaN.
    """
    instance("pattern", pattern, Pattern)
    calibration = require_calibration(engine)
    rounds = integer("rounds", rounds, 1, 100)
    calibration.drive(pattern)  # This refuses an impossible pattern before the light is touched.
    if any(tones.phase is None for tones in pattern.axes):
        pattern = pattern.with_phases("narahashi")

    # Each round has a pattern, and its spots' light relative to their targets.
    patterns = [pattern]
    ratios = []
    with reserve_engine(engine):
        imager = None if measure else Imager(engine, pattern)
        for _ in range(rounds + 1):
            current = patterns[-1]
            if measure:
                engine.show(current).wait()
                values = _check_measured_values(measure(current), pattern)
            elif imager:
                values = imager.measure_spots(current).power.values
            ratios.append(normalise_to_targets(values, pattern))
            patterns.append(update_trim(current, ratios[-1]))

    spreads = np.array([np.nanstd(round_ratios) for round_ratios in ratios])
    reading_counts = np.array([np.count_nonzero(np.isfinite(round_ratios)) for round_ratios in ratios])
    is_comparable = reading_counts >= _MIN_COMPARABLE_FRACTION * reading_counts.max()
    best = int(np.where(is_comparable, spreads, np.inf).argmin())
    measured = float(np.isfinite(ratios[best][spot_targets(pattern) > 0]).mean())
    has_enough_readings = measured >= _MIN_MEASURED_FRACTION and reading_counts[best] > 1
    if not has_enough_readings:
        warn(f"Only {100 * measured:.0f} % of the lit spots have a reading, which does not tell the array's spread.")
    data = build_result(
        engine,
        "equalise",
        {
            "spreads": ("round", spreads, "1"),
            "spots_before": (("y", "x"), ratios[0], "1"),
            "spots": (("y", "x"), ratios[best], "1"),
            **_frequency_variables(pattern),
        },
        spread=Metric(spreads[best] if has_enough_readings else np.nan, "Spread of the spots, rms", paper="5.3 %"),
        spread_before=Metric(spreads[0] if has_enough_readings else np.nan, "Spread before feedback"),
        measured=Metric(measured, "Lit spots with a reading"),
        floor=Metric(spread_floor(pattern, calibration), "Floor set by the coupling"),
    )
    return patterns[best], data


def _frequency_variables(pattern: Pattern) -> dict[str, Any]:
    y = np.zeros(1) if pattern.y is None else pattern.y.frequency
    return {"frequency_x": ("x", pattern.x.frequency, "Hz"), "frequency_y": ("y", y, "Hz")}


def _rectify(frame: ArrayLike, spots: Spots, width: float) -> tuple[Floats, Floats]:
    """Resample a frame, minus its background, on a square `width` Hz wide around the spots.

    Returns the x frequency of each column, and the image [y, x].
    """
    from scipy import ndimage

    x = spots.power.frequency_x.values.mean() + width * np.linspace(-0.5, 0.5, _RECTIFIED_SIDE)
    y = x - x.mean() + float(spots.power.frequency_y.mean())
    columns, rows = spots.position(x, y[:, None])
    return x, ndimage.map_coordinates(np.asarray(frame, float) - spots.background, (rows, columns), order=1)


def _check_measured_values(values: ArrayLike, pattern: Pattern) -> Floats:
    """Return what the user's `measure` gave as an array [y, x], or refuse it."""
    measured = np.atleast_2d(real_array("The measured values", values))
    targets = spot_targets(pattern)
    if measured.shape != targets.shape:
        raise AodlabError(
            f"The measured values have the shape {measured.shape}; the pattern, as [y, x], has {targets.shape}."
        )
    lit = measured[targets > 0]
    if np.isnan(lit).all() or np.isinf(lit).any() or (lit <= 0).any():
        raise AodlabError(
            "Each lit spot's measured value must be finite and above 0, or NaN for no reading; and not all NaN."
        )
    return measured
