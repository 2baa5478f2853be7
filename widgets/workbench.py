"""The workbench, which combines all the panels."""

from typing import Any

import ipywidgets as w

from aodlab.widgets.calibration import CalibrationPanel
from aodlab.widgets.controls import styled
from aodlab.widgets.monitor import MonitorPanel
from aodlab.widgets.panel import Panel, Refresher
from aodlab.widgets.pattern import PatternPanel
from aodlab.widgets.procedures import ProceduresPanel
from aodlab.widgets.sequence import SequencePanel


class Workbench(Panel):
    """All the panels in one widget: four tabs beside the monitor, under a bar with Blank and Stop.

    Display it as the last line of a notebook's cell. Opening it does not change the light, and running the cell
    again replaces it.

    Parameters
    ----------
    engine : Engine
        The engine to control.

    Attributes
    ----------
    pattern : PatternPanel
        The tab that edits the pattern.
    sequence : SequencePanel
        The tab that builds and plays a sequence.
    calibration : CalibrationPanel
        The tab that measures, fits and applies a calibration.
    procedures : ProceduresPanel
        The tab that runs procedures.
    monitor : MonitorPanel
        The camera, the spectrum and the engine's counters.

    Examples
    --------
    >>> from aodlab.widgets import Workbench
    >>> with Engine() as engine:
    ...     workbench = Workbench(engine)
    ...     print(len(workbench.pattern.pattern.x))
    ...     workbench.close()
    5
    """

    def _build(self) -> Any:
        self._refreshers: list[Refresher] = []
        self.pattern = PatternPanel(self.engine, _refreshers=self._refreshers)
        self.sequence = SequencePanel(self.engine, _refreshers=self._refreshers)
        self.calibration = CalibrationPanel(self.engine, _refreshers=self._refreshers)
        self.procedures = ProceduresPanel(self.engine, _refreshers=self._refreshers)
        # The monitor is refreshed last, so that an error of the camera keeps no other panel from refreshing.
        self.monitor = MonitorPanel(self.engine, _refreshers=self._refreshers)
        tabs = w.Tab(
            [self.pattern, self.sequence, self.calibration, self.procedures],
            titles=["Pattern", "Sequence", "Calibration", "Procedures"],
            layout={"margin": "0"},
        )
        return w.HBox([tabs, styled(self.monitor, "side")], layout={"flex_flow": "row wrap"})

    async def _refresh(self) -> None:
        for refresh in self._refreshers:
            await refresh()
