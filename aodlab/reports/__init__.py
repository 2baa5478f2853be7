"""Runs of procedures: their folders, verdicts and reports."""

from aodlab.reports.run import Run

__all__ = ["Run"]
