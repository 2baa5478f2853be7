"""One run of a procedure: its folder, its engine and its stored result."""

import json
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import datetime
from pathlib import Path
from typing import Any

import xarray as xr

from aodlab.base import netcdf
from aodlab.base.arguments import instance
from aodlab.base.errors import AodlabError
from aodlab.base.files import as_path, translate_write_errors, write_bytes
from aodlab.base.platform import remove_file
from aodlab.base.types import PathLike
from aodlab.bench import Bench
from aodlab.bench.bench import bench_provenance, load_bench
from aodlab.calibration.calibration import Calibration
from aodlab.engine import Engine
from aodlab.patterns.pattern import Pattern, pattern_to_json
from aodlab.reports import verdict

# The files in a run's folder.
DATA_FILE = "data.nc"
METRICS_FILE = "metrics.json"
NOTEBOOK_FILE = "notebook.ipynb"
REPORT_FILE = "report.html"
READINGS_FILE = "readings.jsonl"


def new_folder(name: str) -> Path:
    """Return an unused path under runs/, named for the procedure and the time. The folder is not made."""
    stem = f"{name}-{datetime.now():%Y%m%d-%H%M%S}"
    folder = Path("runs") / stem
    suffix = 1
    while folder.exists():
        suffix += 1
        folder = Path("runs") / f"{stem}-{suffix}"
    return folder


def write_metrics(folder: Path, values: dict[str, Any]) -> None:
    write_bytes(folder / METRICS_FILE, (json.dumps(values, indent=2, allow_nan=False) + "\n").encode())


class Run:
    """One run of a procedure, with the folder that holds its results.

    A procedure's notebook makes a Run, measures inside `engine`, and hands the data and its limits to `finish`. In a
    notebook, a finished Run is displayed as its verdict and a table of its metrics.

    Parameters
    ----------
    name : str
        The procedure's name.
    out : str or path-like
        The folder for the results, which is made if need be. By default it is a new folder under ``runs/``.

    Attributes
    ----------
    name : str
        The procedure's name.
    folder : pathlib.Path
        The folder for the results.

    Raises
    ------
    AodlabError
        If the folder holds an earlier run, or cannot be made.

    Examples
    --------
    >>> import xarray as xr
    >>> from aodlab.reports import Run
    >>> run = Run("depth", "results")
    >>> run.finish(xr.Dataset({"depth": 1.2e-3}), depth=(1e-3, None))
    <Run: depth, pass, in results>
    """

    def __init__(self, name: str, out: PathLike = "") -> None:
        self.name = name
        self.folder = as_path(out) if out else new_folder(name)
        if any((self.folder / file).exists() for file in (DATA_FILE, METRICS_FILE, READINGS_FILE)):
            raise AodlabError(f"{self.folder} holds an earlier run, which is never overwritten. Choose another folder.")
        with translate_write_errors(self.folder):
            self.folder.mkdir(parents=True, exist_ok=True)
        self._provenance: dict[str, Any] = {}
        self._data: xr.Dataset | None = None

    @contextmanager
    def engine(
        self, bench: PathLike = "simulated", calibration: PathLike = "", seed: int = 0, **simulated: Any
    ) -> Iterator[Engine]:
        """Open an engine for the measurement, in a ``with`` statement that closes it again.

        Each reading that a procedure takes from the power meter is appended to ``readings.jsonl``, so that a failed
        measurement loses none. A run named "calibrate" is the exception, since sampling keeps its own journal.

        Parameters
        ----------
        bench : str or path-like
            A bench file, or "simulated".
        calibration : str or path-like
            A calibration file. Without one, the engine chooses as ``Engine(bench)`` does.
        seed : int
            The seed for a simulated bench, unless its file gives one. It is also stored with the result.
        **simulated : dict
            Further keywords for `aodlab.Bench.simulated`. They are ignored when `bench` is a file.

        Yields
        ------
        Engine
            The open engine.

        Raises
        ------
        AodlabError
            If the bench or the calibration cannot be loaded, or the engine cannot be started.
        """
        if bench in ("simulated", ""):
            loaded_bench = Bench.simulated(seed=seed, **simulated)
        else:
            loaded_bench = load_bench(Bench, bench, seed)
        calibration_name = as_path(calibration).name if calibration else None
        self._provenance = bench_provenance(loaded_bench) | {"seed": seed, "calibration": calibration_name}
        if self.name != "calibrate":
            loaded_bench.on_reading = self._log_reading
        with Engine(loaded_bench, Calibration.load(calibration) if calibration else None) as engine:
            yield engine

    def _log_reading(self, pattern: Pattern | None, reading: float) -> None:
        entry = {"reading": reading, "pattern": None if pattern is None else pattern_to_json(pattern)}
        with (
            translate_write_errors(self.folder / READINGS_FILE),
            (self.folder / READINGS_FILE).open("a", encoding="utf-8") as file,
        ):
            file.write(json.dumps(entry) + "\n")

    def finish(self, data: xr.Dataset, **limits: verdict.Limit) -> "Run":
        """Compare the metrics with their limits, and store the data and the verdict.

        This writes ``data.nc`` and ``metrics.json``, and removes ``readings.jsonl``. The verdict is "pass" if every
        metric is within its limits, and otherwise "fail". A metric that is NaN fails any limit.

        Parameters
        ----------
        data : xarray.Dataset
            The result. Each of its scalar numbers is a metric.
        **limits : tuple of (float or None, float or None)
            For each metric that is named, its lowest and its highest allowed value, in the metric's own unit. None
            leaves that end open.

        Returns
        -------
        Run
            This run, so that a notebook displays its verdict.

        Raises
        ------
        AodlabError
            If the run has finished already, or a limit is malformed or names no metric. After a mistake in a limit,
            ``data.nc`` is still written.
        """
        instance("data", data, xr.Dataset)
        if (self.folder / METRICS_FILE).exists():
            raise AodlabError(f"{self.folder} holds a finished run, which is never overwritten. Make a new Run.")
        defaults = netcdf.standard_attributes("result", procedure=self.name, **self._provenance)
        file_format = {"format": "aodlab.result", "format_version": 1}
        data = data.assign_attrs(defaults | data.attrs | file_format)
        try:
            data = verdict.apply_limits(data, limits)
        finally:
            # A mistake in a limit must not cost the measurement.
            netcdf.save(data, self.folder / DATA_FILE)
        write_metrics(self.folder, verdict.summarise(data))
        # The result is stored, so the run must not fail just because another program has the readings open.
        with suppress(FileNotFoundError, PermissionError):
            remove_file(self.folder / READINGS_FILE)
        self._data = data
        return self

    def __repr__(self) -> str:
        state = "unfinished" if self._data is None else self._data.verdict
        return f"<Run: {self.name}, {state}, in {self.folder}>"

    def _repr_html_(self) -> str | None:
        if self._data is None:
            return None
        return f"<p>{verdict.render_badge(self._data.verdict)}</p>{verdict.render_table(self._data)}"
