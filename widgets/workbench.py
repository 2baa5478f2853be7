"""All the panels together."""

from typing import Any

import ipywidgets as w

from aodlab.widgets.calibration import CalibrationPanel
from aodlab.widgets.controls import styled
from aodlab.widgets.monitor import MonitorPanel
from aodlab.widgets.panel import Panel
from aodlab.widgets.pattern import PatternPanel
from aodlab.widgets.sequence import SequencePanel


class Workbench(Panel):
    """The pattern, sequence and calibration panels as tabs, beside the monitor. Each is an attribute of that name."""

    def _build(self) -> Any:
        self.pattern, self.sequence = PatternPanel(self.engine, _inside=True), SequencePanel(self.engine, _inside=True)
        self.calibration, self.monitor = (
            CalibrationPanel(self.engine, _inside=True),
            MonitorPanel(self.engine, _inside=True),
        )
        tabs = w.Tab(
            [self.pattern, self.sequence, self.calibration],
            titles=["Pattern", "Sequence", "Calibration"],
            layout={"margin": "0"},
        )
        return w.HBox([tabs, styled(self.monitor, "side")], layout={"flex_flow": "row wrap"})

    async def _refresh(self) -> None:
        # The monitor last, so that a camera that fails keeps no other panel from refreshing.
        for panel in (self.pattern, self.sequence, self.calibration, self.monitor):
            await panel._refresh()
