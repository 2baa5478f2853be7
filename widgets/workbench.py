"""All the panels together."""

from typing import Any

import ipywidgets as w

from aodlab.widgets.calibration import CalibrationPanel
from aodlab.widgets.controls import styled
from aodlab.widgets.monitor import MonitorPanel
from aodlab.widgets.panel import Panel, Refresh
from aodlab.widgets.pattern import PatternPanel
from aodlab.widgets.procedures import ProceduresPanel
from aodlab.widgets.sequence import SequencePanel


class Workbench(Panel):
    """The panels as tabs, beside the monitor: `pattern`, `sequence`, `calibration`, `procedures` and `monitor`."""

    def _build(self) -> Any:
        self._refreshes: list[Refresh] = []
        self.pattern = PatternPanel(self.engine, _inside=self._refreshes)
        self.sequence = SequencePanel(self.engine, _inside=self._refreshes)
        self.calibration = CalibrationPanel(self.engine, _inside=self._refreshes)
        self.procedures = ProceduresPanel(self.engine, _inside=self._refreshes)
        # The monitor last, so that a camera that fails keeps no other panel from refreshing.
        self.monitor = MonitorPanel(self.engine, _inside=self._refreshes)
        tabs = w.Tab(
            [self.pattern, self.sequence, self.calibration, self.procedures],
            titles=["Pattern", "Sequence", "Calibration", "Procedures"],
            layout={"margin": "0"},
        )
        return w.HBox([tabs, styled(self.monitor, "side")], layout={"flex_flow": "row wrap"})

    async def _refresh(self) -> None:
        for refresh in self._refreshes:
            await refresh()
