"""The section of the sequence panel that describes the trap, and simulates atoms in the sequence."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import ipywidgets as w
import xarray as xr

from aodlab.atoms.trap import DALTON
from aodlab.base.units import ns, um, us
from aodlab.experiment.recipe import Recipe
from aodlab.experiment.steps import TRANSPORT
from aodlab.experiment.trap_values import DEFAULT_TRAP_VALUES, trap_for
from aodlab.patterns.generators import random_occupancy
from aodlab.patterns.sequence import Sequence, start_pattern
from aodlab.widgets.controls import PANEL_WIDTH, MessageLine, button, field, hint, row, tiles_html
from aodlab.widgets.number_inputs import NumberField

_ATOM_COUNT = 300
_MIN_GOOD_SURVIVAL = 0.99
_SURVIVAL_LABEL = "Survival, simulated"


class _TrapField(NamedTuple):
    label: str
    unit: float  # in SI units
    tooltip: str


# The keys are arguments of Trap.
_TRAP_FIELDS = {
    "mass": _TrapField("Mass (u)", DALTON, "The atom's mass; 86.909 is rubidium-87"),
    "depth": _TrapField("Depth (mK)", 1e-3, "The depth of the brightest spot when the sequence starts"),
    "temperature": _TrapField("Atoms (µK)", 1e-6, "The atoms' temperature when the sequence starts"),
    "waist": _TrapField("Waist (µm)", um, "The tweezer's 1/e² radius at the atoms"),
    "wavelength": _TrapField("Laser (nm)", 1e-9, "The wavelength of the trapping light"),
    "transit": _TrapField("Transit (µs)", us, "The time in which sound crosses the beam's waist in the AOD"),
}


class SurvivalForm(w.VBox):  # type: ignore[misc]
    """The parameters of the trap, and the Follow button. The sequence panel places ``result`` outside the form."""

    def __init__(self, transit: float | None, on_follow: Callable[[], object], on_change: Callable[[], object]) -> None:
        self.message = MessageLine()
        self.result = w.HTML(layout={"flex": "1"})
        self._fields = {
            name: field(NumberField, trap_field.label, PANEL_WIDTH // 3 - 6, 80, tooltip=trap_field.tooltip)
            for name, trap_field in _TRAP_FIELDS.items()
        }
        self.show_trap({**DEFAULT_TRAP_VALUES, "transit": round(transit / ns) * ns} if transit else DEFAULT_TRAP_VALUES)
        for control in self._fields.values():
            control.observe(lambda _: on_change(), "value")
        follow_button = button("Follow", on_follow, self.message, "Simulate atoms through this sequence", "primary")
        explanation = hint("The depth is that of the brightest spot. Watch the atoms with the slider.")
        fields = row(*self._fields.values(), flex_flow="row wrap")
        super().__init__([fields, row(follow_button, explanation), self.message])

    @property
    def trap_values(self) -> dict[str, float]:
        return {name: control.si_value for name, control in self._fields.items()}

    def show_trap(self, values: Mapping[str, float]) -> None:
        for name, control in self._fields.items():
            control.show(values[name], _TRAP_FIELDS[name].unit)

    def simulation_options(self, recipe: Recipe, sequence: Sequence) -> dict[str, Any]:
        """Return the keyword arguments for ``follow`` or ``scan``.

        A sequence that starts dark picks its atoms up from static traps at the sites of its start.
        """
        options: dict[str, Any] = {"trap": trap_for(sequence, self.trap_values), "atoms": _ATOM_COUNT}
        if recipe.start is None or start_pattern(sequence).efficiency:
            return options
        sites = recipe.start.at(0) if isinstance(recipe.start, Sequence) else recipe.start
        options["static"] = sites
        if transport := next((step for step in recipe.steps if step.kind == TRANSPORT), None):
            options["occupancy"] = random_occupancy(sites, transport.values["loading"], transport.values["seed"])
        return options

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
