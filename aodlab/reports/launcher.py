"""`aodlab run` in a process of its own, for a panel; and the runs that a folder holds."""

import os
import re
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import suppress
from datetime import datetime
from pathlib import Path
from typing import NamedTuple

from aodlab.base import platform
from aodlab.base.errors import AodlabError
from aodlab.engine import Engine
from aodlab.reports import pages, runner
from aodlab.reports.notebooks import NotebookParameter, parameters
from aodlab.reports.parameters import converted
from aodlab.reports.run import METRICS, NOTEBOOK, new_folder

_SET_BY_THE_ENGINE = ("bench", "calibration", "out")
_PROGRESS = re.compile(r"([A-Z][\w ]*): +(\d+)%\|[^|]*\| *(\d+/\d+)")
_LAUNCHER = "AODLAB_LAUNCHER"
_TAIL = 4000  # bytes of the output


class StoredRun(NamedTuple):
    folder: Path
    verdict: str
    time: datetime


def stored_runs(folder: Path) -> list[StoredRun]:
    """The newest first."""
    found = []
    for run in folder.glob("*/"):
        with suppress(OSError, AodlabError):
            mark = run / METRICS if (run / METRICS).exists() else run / NOTEBOOK
            verdict = pages.outcome_of(run)["verdict"] if mark.name == METRICS and mark.stat().st_size else "unfinished"
            found.append(StoredRun(run, verdict, datetime.fromtimestamp(mark.stat().st_mtime)))
    return sorted(found, key=lambda run: run.time, reverse=True)


def _all_settings(name: str) -> dict[str, NotebookParameter]:
    return runner.VALIDATE if name == "validate" else parameters(runner.notebook_for(name))


def settings_of(name: str) -> dict[str, NotebookParameter]:
    """Those that are left to choose."""
    return {
        key: one for key, one in _all_settings(name).items() if key.isidentifier() and key not in _SET_BY_THE_ENGINE
    }


def exit_with_launcher() -> None:
    """In the run's process. Once the panel's kernel has gone, no Blank could reach it."""
    launcher = os.environ.pop(_LAUNCHER, "")

    def watch() -> None:
        while str(os.getppid()) == launcher:
            time.sleep(0.2)
        platform.interrupt(os.getpid())

    if launcher:
        threading.Thread(target=watch, daemon=True).start()


class RunProcess:
    """A run on the engine's bench, with its calibration. A real card is given up meanwhile, so the light goes off."""

    def __init__(self, engine: Engine, name: str, given: dict[str, str], cancel: threading.Event) -> None:
        known, setup = _all_settings(name), engine.bench.options
        converted({**given}, known)
        if setup.path is None and not setup.as_file:
            raise AodlabError("This bench was not loaded from a file, so run its procedures from a cell.")
        self.folder = new_folder(name)
        self._scratch = tempfile.TemporaryDirectory(prefix="aodlab-")
        scratch = Path(self._scratch.name)
        (scratch / "bench.toml").write_text(setup.as_file, "utf-8")
        files = {"bench": setup.path or scratch / "bench.toml"}
        if engine.calibration is not None:
            files["calibration"] = engine.calibration.save(scratch / "in-use.nc")
        values = given | {key: str(path) for key, path in files.items() if key in known}
        words = [word for key, value in values.items() for word in ("-p", key, value)]
        self._engine = None if engine.bench.is_simulated or not engine.stats.running else engine
        if self._engine:
            engine.close()
        self._log = scratch / "log"
        with self._log.open("wb") as log:
            self._process = subprocess.Popen(
                [sys.executable, "-m", "aodlab", "run", name, "--out", self.folder, *words],
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                env={key: value for key, value in os.environ.items() if key != "JPY_PARENT_PID"}
                | {"PYTHONUNBUFFERED": "1", _LAUNCHER: str(os.getpid())},
                start_new_session=True,  # so that interrupting a cell does not end it
            )
        threading.Thread(target=self._obey, args=(cancel,), name="aodlab-run", daemon=True).start()

    def _obey(self, cancel: threading.Event) -> None:
        """On a thread, so that it works while a cell runs. The run switches its light off, and keeps its readings."""
        while not self.has_ended:
            if cancel.wait(0.1):
                platform.interrupt(self._process.pid)
                return

    def _tail(self) -> str:
        with self._log.open("rb") as log:
            log.seek(max(0, self._log.stat().st_size - _TAIL))
            return log.read().decode(errors="replace")

    def progress(self) -> tuple[str, float]:
        found = _PROGRESS.findall(self._tail())
        return (f"{found[-1][0]}: {found[-1][2].replace('/', ' of ')}", int(found[-1][1]) / 100) if found else ("", 0.0)

    @property
    def has_ended(self) -> bool:
        return self._process.poll() is not None

    def finish(self) -> str:
        """Takes the card back, silent. Returns what the run said last."""
        last = self._tail().strip().rpartition("\n")[2]
        self._scratch.cleanup()
        if self._engine:
            self._engine.start()
        return last
