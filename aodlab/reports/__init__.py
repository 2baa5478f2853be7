"""Runs of procedures: their folders, their verdicts and their reports."""

from aodlab.reports.run import Run

__all__ = ["Run"]
