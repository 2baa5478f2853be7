"""Panels that control an engine from Jupyter. Opening a panel never changes the light."""

from aodlab.widgets.calibration import CalibrationPanel
from aodlab.widgets.monitor import MonitorPanel
from aodlab.widgets.pattern import PatternPanel
from aodlab.widgets.procedures import ProceduresPanel
from aodlab.widgets.sequence import SequencePanel
from aodlab.widgets.workbench import Workbench

__all__ = ["CalibrationPanel", "MonitorPanel", "PatternPanel", "ProceduresPanel", "SequencePanel", "Workbench"]
