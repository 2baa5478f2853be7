"""Registers the BLACS tab. labscript finds this file by its name."""

from labscript_utils.device_registry import register_classes

register_classes("AODLab", BLACS_tab="aodlab.remote.labscript.tab.AODLabTab", runviewer_parser=None)
