"""Bokeh figures from data, for panels and reports alike."""

from aodlab.plots.results import figures, show

__all__ = ["figures", "show"]
