"""What the procedures panel needs: `aodlab run` in a child process, and a list of earlier runs."""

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
from aodlab.reports.notebooks import NotebookParameter, read_parameters
from aodlab.reports.parameters import convert_values
from aodlab.reports.run import METRICS_FILE, NOTEBOOK_FILE, new_folder

_AUTOMATIC_PARAMETERS = ("bench", "calibration", "out")  # RunProcess sets these itself.
# These two are in the child's environment.
_PARENT_PID_VARIABLE = "AODLAB_LAUNCHER"
_CANCEL_FILE_VARIABLE = "AODLAB_CANCEL_FILE"
_CANCEL_POLL_INTERVAL = 0.05  # seconds
_LOG_TAIL_BYTES = 4000
# This matches a bar from tqdm, such as "Sampling:  25%|██   | 50/200".
_PROGRESS_BAR = re.compile(r"(?P<label>[A-Z][\w ]*): +(?P<percent>\d+)%\|[^|]*\| *(?P<done>\d+)/(?P<total>\d+)")


class StoredRun(NamedTuple):
    folder: Path
    verdict: str  # or "unfinished"
    time: datetime  # when it last wrote its metrics or its notebook


def list_stored_runs(folder: Path) -> list[StoredRun]:
    """Return the runs in a folder's subfolders, the newest first. Those that cannot be read are left out."""
    runs = []
    for run_folder in folder.glob("*/"):
        with suppress(OSError, AodlabError):
            has_metrics = (run_folder / METRICS_FILE).exists()
            status = (run_folder / (METRICS_FILE if has_metrics else NOTEBOOK_FILE)).stat()
            # A validation claims its folder with an empty metrics.json.
            is_finished = has_metrics and status.st_size > 0
            verdict = pages.read_outcome(run_folder)["verdict"] if is_finished else "unfinished"
            runs.append(StoredRun(run_folder, verdict, datetime.fromtimestamp(status.st_mtime)))
    return sorted(runs, key=lambda run: run.time, reverse=True)


def _read_parameters(name: str) -> dict[str, NotebookParameter]:
    return runner.VALIDATION_PARAMETERS if name == "validate" else read_parameters(runner.read_procedure_notebook(name))


def list_user_parameters(name: str) -> dict[str, NotebookParameter]:
    """Return the parameters of a procedure that are left for the panel's user to choose."""
    return {
        key: parameter
        for key, parameter in _read_parameters(name).items()
        if key.isidentifier() and key not in _AUTOMATIC_PARAMETERS
    }


def exit_with_launcher() -> None:
    """Have this process interrupted when its launcher cancels it, or ends, since no Blank could reach it after that.

    It does nothing unless this process was started by `RunProcess`. That cancels by creating a file, because Windows
    has no signal with which one process could interrupt another.
    """
    parent_pid = os.environ.pop(_PARENT_PID_VARIABLE, "")
    cancel_file = os.environ.pop(_CANCEL_FILE_VARIABLE, "")

    def watch_launcher() -> None:
        launcher_is_running = platform.watch_process(int(parent_pid))
        while launcher_is_running() and not Path(cancel_file).exists():
            time.sleep(_CANCEL_POLL_INTERVAL)
        platform.interrupt_this_process()

    if parent_pid and cancel_file:
        threading.Thread(target=watch_launcher, daemon=True).start()


class RunProcess:
    """A procedure that runs in a child process, on the engine's bench and with its calibration.

    The child needs a real card for itself, so the engine is closed meanwhile, and its light goes off. Setting `cancel`
    interrupts the child.
    """

    def __init__(self, engine: Engine, name: str, given: dict[str, str], cancel: threading.Event) -> None:
        known = _read_parameters(name)
        bench_options = engine.bench.options
        convert_values({**given}, known)  # This refuses a mistake before the engine is closed.
        if bench_options.path is None and not bench_options.equivalent_file:
            raise AodlabError("This bench was not loaded from a file, so run its procedures from a cell.")
        self.folder = new_folder(name)
        self._scratch = tempfile.TemporaryDirectory(prefix="aodlab-", ignore_cleanup_errors=True)
        scratch = Path(self._scratch.name)
        (scratch / "bench.toml").write_text(bench_options.equivalent_file, "utf-8")
        files = {"bench": bench_options.path or scratch / "bench.toml"}
        if engine.calibration is not None:
            files["calibration"] = engine.calibration.save(scratch / "in-use.nc")
        values = given | {key: str(path) for key, path in files.items() if key in known}
        options = [word for key, value in values.items() for word in ("-p", key, value)]

        environment = {key: value for key, value in os.environ.items() if key != "JPY_PARENT_PID"}
        self._cancel_file = scratch / "cancel"
        environment |= {
            "PYTHONUNBUFFERED": "1",
            "PYTHONIOENCODING": "utf-8",
            _PARENT_PID_VARIABLE: str(os.getpid()),
            _CANCEL_FILE_VARIABLE: str(self._cancel_file),
        }
        holds_real_card = not engine.bench.is_simulated and engine.stats.running
        self._engine_to_restart = engine if holds_real_card else None
        if holds_real_card:
            engine.close()
        self._log = scratch / "log"
        with self._log.open("wb") as log:
            self._process = subprocess.Popen(
                [sys.executable, "-m", "aodlab", "run", name, "--out", self.folder, *options],
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                env=environment,
                start_new_session=True,  # Interrupting a cell then does not end the run.
            )
        threading.Thread(target=self._interrupt_on, args=(cancel,), name="aodlab-run", daemon=True).start()

    @property
    def has_ended(self) -> bool:
        return self._process.poll() is not None

    def progress(self) -> tuple[str, float]:
        """Return the child's latest progress bar as text, and as the fraction that is done."""
        bars = list(_PROGRESS_BAR.finditer(self._read_log_tail()))
        if not bars:
            return "", 0.0
        bar = bars[-1]
        return f"{bar['label']}: {bar['done']} of {bar['total']}", int(bar["percent"]) / 100

    def finish(self) -> str:
        """Clean up after the child, and return its last line of output. A closed engine restarts with the light off."""
        last_line = self._read_log_tail().strip().rpartition("\n")[2]
        self._scratch.cleanup()
        if self._engine_to_restart:
            self._engine_to_restart.start()
        return last_line

    def _interrupt_on(self, cancel: threading.Event) -> None:
        """Interrupt the child when `cancel` is set. The child then switches its light off, and keeps its readings.

        This has a thread of its own, so that it works while a cell runs.
        """
        while not self.has_ended:
            if cancel.wait(_CANCEL_POLL_INTERVAL):
                with suppress(FileNotFoundError):  # The child may just have ended, and its folder been removed.
                    self._cancel_file.touch()
                return

    def _read_log_tail(self) -> str:
        with self._log.open("rb") as log:
            log.seek(max(0, self._log.stat().st_size - _LOG_TAIL_BYTES))
            return log.read().decode(errors="replace")
