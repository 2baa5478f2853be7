"""How much light a pattern can really have."""

from aodlab.base.errors import AodlabError
from aodlab.core import _native
from aodlab.engine.engine import Engine
from aodlab.engine.factory import config_for
from aodlab.patterns.pattern import Pattern
from aodlab.synthesis.clipping_predictor import ClippingPredictor

_HALVINGS = 8
_JUST_UNDER = 0.9999


def max_efficiency(engine: Engine, pattern: Pattern) -> tuple[float, str]:
    """The share of the input light, and what sets it: "the AODs", "the power limit" or "clipping"."""
    if engine.calibration is None:
        raise AodlabError("There is no calibration.")
    config = config_for(engine.bench, engine.calibration)
    predictor = ClippingPredictor(config)

    def obstacle(light: float) -> str:
        try:
            checked = config.prepare(config.single_sample(pattern.scaled(light / pattern.efficiency)), still=True)
        except AodlabError:
            return "the power limit"
        return "clipping" if predictor.estimate_ends(_native.ToneState(), checked).clipped else ""

    low, high = 0.0, engine.calibration.reachable(pattern)
    limit = obstacle(_JUST_UNDER * high) if high else ""
    if not limit:
        return high, "the AODs"
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        found = obstacle(middle)
        low, high, limit = (low, middle, found) if found else (middle, high, limit)
    return low, limit
