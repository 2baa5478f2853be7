"""The arithmetic of equalising an array: each spot's light relative to its target, and the trim that corrects it."""

from dataclasses import replace

import numpy as np

from aodlab.base.types import Floats
from aodlab.calibration.calibration import Calibration
from aodlab.patterns.pattern import Pattern

_FIT_ITERATIONS = 10
# The feedback is damped and bounded, so that a bad reading cannot make it diverge.
_FEEDBACK_GAIN = 0.8
_IMBALANCE_LIMITS = (0.7, 1.4)  # of what one round corrects
_TRIM_LIMITS = (0.25, 4)


def spot_targets(pattern: Pattern) -> Floats:
    """Return the efficiency that the pattern asks of each spot, indexed [y, x]."""
    return np.outer(1.0 if pattern.y is None else pattern.y.efficiency, pattern.x.efficiency)


def normalise_to_targets(values: Floats, pattern: Pattern) -> Floats:
    """Return each spot's value divided by its target, scaled to a mean of 1. Dark spots get NaN."""
    targets = spot_targets(pattern)
    ratios = values / np.where(targets > 0, targets, np.nan)
    return np.asarray(ratios / np.nanmean(ratios))


def update_trim(pattern: Pattern, ratios: Floats) -> Pattern:
    """Return the pattern after one round of feedback on these normalised values. Each axis keeps its total level."""
    old_trims = pattern.trim or ((1.0,), (1.0,))
    trims = []
    for tones, old_trim, imbalance in zip(pattern.axes, old_trims, _fit_line_factors(ratios), strict=False):
        correction = np.clip(imbalance, *_IMBALANCE_LIMITS) ** -_FEEDBACK_GAIN
        trim = np.clip(old_trim * correction, *_TRIM_LIMITS)
        trims.append(tuple(trim * tones.efficiency.sum() / (trim @ tones.efficiency)))
    return replace(pattern, trim=tuple(trims))


def spread_floor(pattern: Pattern, calibration: Calibration) -> float:
    """Return the rms spread that no trim can remove: the part of the coupling factor that is not rows times columns."""
    if pattern.y is None:
        return 0.0
    coupling_factor = calibration.model.coupling_factor(pattern.x.frequency, pattern.y.frequency[:, None])
    ratios = normalise_to_targets(coupling_factor * spot_targets(pattern), pattern)
    column_factors, row_factors = _fit_line_factors(ratios)
    return float(np.nanstd(ratios / column_factors / row_factors[:, None]))


def _fit_line_factors(ratios: Floats) -> tuple[Floats, Floats]:
    """Return the column factors and the row factors whose product is closest to `ratios` [y, x].

    The fit is by alternating least squares on the logarithms. A row or a column that has no reading gets 1.
    """
    has_reading = ratios > 0
    logs = np.log(np.where(has_reading, ratios, 1))
    readings_per_column = np.maximum(np.count_nonzero(has_reading, axis=0), 1)
    readings_per_row = np.maximum(np.count_nonzero(has_reading, axis=1), 1)
    row_logs = np.zeros(len(ratios))
    for _ in range(_FIT_ITERATIONS):
        column_logs = np.where(has_reading, logs - row_logs[:, None], 0).sum(axis=0) / readings_per_column
        row_logs = np.where(has_reading, logs - column_logs, 0).sum(axis=1) / readings_per_row
    return np.exp(column_logs), np.exp(row_logs)
