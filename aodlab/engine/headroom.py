"""Finds the most light that a pattern can have on a bench."""

from aodlab.base.errors import AodlabError
from aodlab.core import _native
from aodlab.engine.engine import Engine
from aodlab.engine.factory import config_for
from aodlab.patterns.pattern import Pattern
from aodlab.synthesis.clipping_predictor import ClippingPredictor

_BISECTION_STEPS = 8
_ROUNDING_MARGIN = 0.9999  # At exactly the AODs' limit, rounding could cause a refusal.


def max_efficiency(engine: Engine, pattern: Pattern) -> tuple[float, str]:
    """Return the highest total efficiency to which a pattern can be scaled, and what limits it.

    The limit is "the AODs", "the power limit" or "clipping".
    """
    if engine.calibration is None:
        raise AodlabError("There is no calibration.")
    config = config_for(engine.bench, engine.calibration)
    predictor = ClippingPredictor(config)

    def find_exceeded_limit(efficiency: float) -> str:
        """Return the limit that the pattern exceeds at this efficiency, or an empty string if it exceeds none."""
        try:
            scaled = pattern.scaled(efficiency / pattern.efficiency)
            checked = config.prepare(config.single_sample(scaled), still=True)
        except AodlabError:
            return "the power limit"
        return "clipping" if predictor.estimate_ends(_native.ToneState(), checked).clipped else ""

    low = 0.0
    high = engine.calibration.reachable(pattern)
    limit = find_exceeded_limit(_ROUNDING_MARGIN * high) if high else ""
    if not limit:
        return high, "the AODs"
    for _ in range(_BISECTION_STEPS):
        middle = (low + high) / 2
        if exceeded := find_exceeded_limit(middle):
            high = middle
            limit = exceeded
        else:
            low = middle
    return low, limit
