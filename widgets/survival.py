"""The section of the sequence panel that simulates atoms in the sequence."""

from collections.abc import Callable
from typing import NamedTuple

import ipywidgets as w
import xarray as xr

from aodlab.atoms import Trap, follow
from aodlab.atoms.trajectories import max_spot_efficiency
from aodlab.atoms.trap import DALTON
from aodlab.base.errors import AodlabError
from aodlab.base.units import um, us
from aodlab.engine import Engine
from aodlab.patterns.pattern import Pattern
from aodlab.patterns.sequence import Sequence
from aodlab.patterns.transport import Mask
from aodlab.widgets.controls import PANEL_WIDTH, MessageLine, button, field, row, styled, tiles_html

_ATOM_COUNT = 300
_MIN_GOOD_SURVIVAL = 0.99
_SURVIVAL_LABEL = "Survival, simulated"


class _TrapField(NamedTuple):
    label: str
    unit: float  # in SI units
    default: float  # in that unit


# The keys are arguments of Trap.
_TRAP_FIELDS = {
    "mass": _TrapField("Mass (u)", DALTON, 86.909),
    "depth": _TrapField("Depth (mK)", 1e-3, 1),
    "temperature": _TrapField("Atoms (µK)", 1e-6, 10),
    "waist": _TrapField("Waist (µm)", um, 1),
    "wavelength": _TrapField("Light (nm)", 1e-9, 800),
    "transit": _TrapField("Transit (µs)", us, 2.518),
}


class SurvivalForm(w.VBox):  # type: ignore[misc]
    """The parameters of the trap, and the Follow button. The sequence panel places ``result`` outside the form."""

    def __init__(self, transit: float | None, on_follow: Callable[[], object], on_change: Callable[[], object]) -> None:
        self.message = MessageLine()
        self.result = w.HTML(layout={"flex": "1"})
        self._fields = {
            name: field(w.FloatText, trap_field.label, PANEL_WIDTH // 3 - 6, 80, value=trap_field.default, step=None)
            for name, trap_field in _TRAP_FIELDS.items()
        }
        if transit:
            self._fields["transit"].value = round(transit / us, 3)
        for control in self._fields.values():
            control.observe(lambda _: on_change(), "value")
        follow_button = button("Follow", on_follow, self.message, "primary", "Simulate atoms through this sequence")
        hint = styled(w.HTML("The depth is that of the brightest spot. Watch them with the slider."), "hint")
        super().__init__([row(*self._fields.values(), flex_flow="row wrap"), row(follow_button, hint), self.message])

    def prepare_simulation(
        self, engine: Engine, sequence: Sequence, sites: Pattern, occupancy: Mask | None
    ) -> Callable[[], xr.Dataset]:
        """Read the form, and return a function that runs the simulation and can be called from any thread.

        A sequence that starts dark picks its atoms up from static traps at ``sites``.
        """
        peak_efficiency = max_spot_efficiency(sequence)
        if not peak_efficiency:
            raise AodlabError("The sequence has no light.")
        values = {name: self._fields[name].value * trap_field.unit for name, trap_field in _TRAP_FIELDS.items()}
        trap = Trap(efficiency=min(1.0, peak_efficiency), **values)
        static_traps = None if sequence.at(0).efficiency else sites
        return lambda: follow(engine, sequence, trap, atoms=_ATOM_COUNT, static=static_traps, occupancy=occupancy)

    def show_result(self, data: xr.Dataset | None) -> None:
        if data is None:
            self.result.value = ""
            return
        survival = float(data.survival)
        readings = [(_SURVIVAL_LABEL, f"{100 * survival:.1f} %")]
        if survival > 0:
            readings.append(("Heating of the survivors", f"{1e6 * float(data.heating):.2f} µK"))
        alarms = [_SURVIVAL_LABEL] if survival < _MIN_GOOD_SURVIVAL else []
        self.result.value = tiles_html(readings, alarms)
