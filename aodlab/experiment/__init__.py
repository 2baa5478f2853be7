"""The experiment file, which holds what was built in the workbench. It loads without Jupyter or the native core."""

from aodlab.experiment.experiment import Experiment

__all__ = ["Experiment"]
