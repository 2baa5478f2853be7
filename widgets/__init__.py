"""ipywidgets panels for an Engine. Opening one never changes the output."""

from aodlab.widgets.calibration import CalibrationPanel
from aodlab.widgets.monitor import MonitorPanel
from aodlab.widgets.pattern import PatternPanel
from aodlab.widgets.sequence import SequencePanel
from aodlab.widgets.workbench import Workbench

__all__ = ["CalibrationPanel", "MonitorPanel", "PatternPanel", "SequencePanel", "Workbench"]
