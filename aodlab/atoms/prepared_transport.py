"""The arguments of ``plan_transport`` that are the same in every shot, checked before the first one."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from aodlab.base.arguments import choice, instance, real_array
from aodlab.engine import Engine
from aodlab.patterns.pattern import Pattern
from aodlab.patterns.tones import Tones
from aodlab.patterns.transport import Mask, Plan, checked_mask, plan_transport

BOOLEAN_OPTIONS = ("static", "discard", "partial")
_OPTIONS = ("efficiency", "speed", "ramp", "profile", "trap", *BOOLEAN_OPTIONS)
_PROBE_EFFICIENCY = 1e-3


class PreparedTransport:
    """Sites, a target and the planner's options. Mistakes in them are refused here, and not in the middle of a shot."""

    def __init__(self, sites: Pattern, target: ArrayLike, options: dict[str, Any]) -> None:
        instance("sites", sites, Pattern)
        for key in options:
            choice("an option", key, _OPTIONS)
        self.sites = sites
        self.shape = (1 if sites.y is None else len(sites.y), len(sites.x))
        self.target = self.as_mask("target", target)
        self.has_static_traps = bool(options.get("static", True))
        self._options = options
        plan_transport(sites, self.target, self.target, **options)

    def check_sites(self, engine: Engine) -> None:
        """Refuse sites that the engine's tweezers cannot reach."""
        for extreme in (np.min, np.max):
            corner = Pattern(*(Tones(extreme(tones.frequency), _PROBE_EFFICIENCY) for tones in self.sites.axes))
            engine.check(corner)

    def as_mask(self, name: str, values: Any) -> Mask:
        """Return a boolean array [y, x]. ARTIQ's core device may send the values flattened row by row."""
        array = values if isinstance(values, np.ndarray) else real_array(name, values)
        if array.shape == (self.shape[0] * self.shape[1],):
            array = array.reshape(self.shape)
        return checked_mask(name, array, self.shape)

    def plan(self, engine: Engine, occupancy: Mask, is_repair: bool = False) -> Plan:
        """Plan the moves for an occupancy. A repair fills as many holes as it can, even if there are too few atoms."""
        options = dict(self._options)
        if is_repair:
            options["partial"] = True
        calibration = engine.calibration
        if calibration is not None and calibration.axes == len(self.sites.axes):
            options.update(calibration=calibration, power_limit=engine.bench.power_limit)
        return plan_transport(self.sites, occupancy, self.target, **options)
