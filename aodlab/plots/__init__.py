"""Bokeh figures for notebooks, panels and reports."""

from aodlab.plots.results import figures, show

__all__ = ["figures", "show"]
