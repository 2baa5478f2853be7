"""The fold of the sequence panel in which atoms are followed."""

from collections.abc import Callable
from typing import Any

import ipywidgets as w
import xarray as xr

from aodlab.atoms import Trap, follow
from aodlab.atoms.trajectories import brightest_spot
from aodlab.atoms.trap import DALTON
from aodlab.base.errors import AodlabError
from aodlab.base.units import ns, um, us
from aodlab.engine import Engine
from aodlab.patterns.pattern import Pattern
from aodlab.patterns.sequence import Sequence
from aodlab.patterns.transport import Mask
from aodlab.widgets.controls import WIDTH, Note, button, field, row, styled, tiles

_ATOMS = 300
_FIELDS = {  # the label, the unit and the default
    "mass": ("Mass (u)", DALTON, 86.909),
    "depth": ("Depth (mK)", 1e-3, 1),
    "temperature": ("Atoms (µK)", 1e-6, 10),
    "waist": ("Waist (µm)", um, 1),
    "wavelength": ("Light (nm)", ns, 800),
    "transit": ("Transit (µs)", us, 2.518),
}


class SurvivalForm(w.VBox):  # type: ignore[misc]
    def __init__(self, transit: float | None, start: Callable[[], object], changed: Callable[[], object]) -> None:
        self.note, self.result = Note(), w.HTML(layout={"flex": "1"})
        self.fields = {
            name: field(w.FloatText, label, WIDTH // 3 - 6, 80, value=default, step=None)
            for name, (label, _, default) in _FIELDS.items()
        }
        if transit:
            self.fields["transit"].value = round(transit / us, 3)
        for control in self.fields.values():
            control.observe(lambda _: changed(), "value")
        self.follow = button("Follow", start, self.note, "primary", "Simulate atoms through this sequence")
        hint = styled(w.HTML("The depth is that of the brightest spot. Watch them with the slider."), "hint")
        super().__init__([row(*self.fields.values(), flex_flow="row wrap"), row(self.follow, hint), self.note])

    def work(self, engine: Engine, sequence: Sequence, sites: Pattern, occupancy: Mask | None) -> Callable[[], Any]:
        """A sequence that starts in darkness picks its atoms out of static traps on `sites`."""
        if not brightest_spot(sequence):
            raise AodlabError("The sequence has no light.")
        values = {name: self.fields[name].value * unit for name, (_, unit, _) in _FIELDS.items()}
        trap = Trap(efficiency=min(1.0, brightest_spot(sequence)), **values)
        static = None if sequence.at(0).efficiency else sites
        return lambda: follow(engine, sequence, trap, atoms=_ATOMS, static=static, occupancy=occupancy)

    def show(self, data: xr.Dataset | None) -> None:
        self.result.value = ""
        if data is not None:
            survival, heating = float(data.survival), 1e6 * float(data.heating)
            facts = [("Survival, simulated", f"{100 * survival:.1f} %")]
            facts += [("Heating of the survivors", f"{heating:.2f} µK")] * (survival > 0)
            self.result.value = tiles(facts, ["Survival, simulated"] * (survival < 0.99))
