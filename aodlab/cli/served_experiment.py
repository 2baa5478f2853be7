"""The patterns and sequences of an experiment file, as ``aodlab serve`` offers them to its clients."""

import logging
from pathlib import Path

from aodlab.base.errors import AodlabError
from aodlab.bench import Bench
from aodlab.calibration.calibration import Calibration
from aodlab.experiment import Experiment
from aodlab.remote.server_state import ServerState, StoredItem, Unplayable

_LOG = logging.getLogger("aodlab.remote")


class ServedExperiment:
    """Reads an experiment file and builds its sequences, without playing anything.

    A file may hold drafts, so one that cannot be built or played does not keep the others from being served.
    """

    def __init__(self, path: Path) -> None:
        self._path = path
        experiment = Experiment.load(path)
        self._calibration = experiment.calibration
        self._items: dict[str, StoredItem] = dict(experiment.patterns)
        for name in experiment.sequence_names:
            if name in self._items:
                _LOG.warning("%r is both a pattern and a sequence in %s. The name plays the sequence.", name, path)
            try:
                self._items[name] = experiment.sequence(name)
            except AodlabError as error:
                self._items[name] = Unplayable(str(error))

    def calibration_for(self, bench: Bench | None) -> Calibration | None:
        """Return the file's calibration, or refuse it if it is a simulated one and the bench is real."""
        if self._calibration is None:
            return None
        is_real_bench = bench is not None and not bench.is_simulated
        if is_real_bench and self._calibration.provenance.get("source") == "simulated":
            raise AodlabError(
                f"The calibration in {self._path} comes from a simulated bench, but the card is real. Pass "
                "--calibration with a file that was measured on this bench."
            )
        _LOG.info("The calibration is the one in %s", self._path)
        return self._calibration

    def store_in(self, state: ServerState) -> None:
        """Store everything under its name, and log a warning for each item that a client could not play."""
        for name, item in self._items.items():
            try:
                state.store(name, item)
                state.engine.check(state.find_request(name))
            except AodlabError as error:
                _LOG.warning("%r in %s cannot be played. %s", name, self._path, error)
