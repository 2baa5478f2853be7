"""What a procedure's notebook needs around its measurement."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime
from itertools import count
from pathlib import Path
from typing import Any

import xarray as xr

from aodlab.base import netcdf
from aodlab.base.arguments import instance
from aodlab.base.errors import AodlabError
from aodlab.base.files import as_path, saving, write_bytes
from aodlab.base.types import PathLike
from aodlab.bench import Bench, loader
from aodlab.bench.bench import provenance
from aodlab.calibration.calibration import Calibration
from aodlab.engine import Engine
from aodlab.patterns.pattern import Pattern, pattern_to_json
from aodlab.reports import verdict

DATA, METRICS, NOTEBOOK, REPORT, READINGS = "data.nc", "metrics.json", "notebook.ipynb", "report.html", "readings.jsonl"


def new_folder(name: str) -> Path:
    stem = f"{name}-{datetime.now():%Y%m%d-%H%M%S}"
    return next(f for n in count(1) if not (f := Path("runs") / (stem if n == 1 else f"{stem}-{n}")).exists())


def write_metrics(folder: Path, values: dict[str, Any]) -> None:
    write_bytes(folder / METRICS, (json.dumps(values, indent=2, allow_nan=False) + "\n").encode())


class Run:
    """The folder `out` of one run of a procedure; by default a new one under runs/. An earlier run is refused."""

    def __init__(self, name: str, out: PathLike = "") -> None:
        self.name, self.folder = name, as_path(out) if out else new_folder(name)
        if any((self.folder / file).exists() for file in (DATA, METRICS, READINGS)):
            raise AodlabError(f"{self.folder} holds an earlier run, which is never overwritten. Choose another folder.")
        with saving(self.folder):
            self.folder.mkdir(parents=True, exist_ok=True)
        self._provenance: dict[str, Any] = {}
        self._data: xr.Dataset | None = None

    @contextmanager
    def engine(
        self, bench: PathLike = "simulated", calibration: PathLike = "", seed: int = 0, **simulated: Any
    ) -> Iterator[Engine]:
        """An engine on a bench file, or on "simulated" with any further keywords. It logs the meter's readings."""
        opened = (
            Bench.simulated(seed=seed, **simulated) if bench in ("simulated", "") else loader.load(Bench, bench, seed)
        )
        self._provenance = provenance(opened) | {
            "seed": seed,
            "calibration": as_path(calibration).name if calibration else None,
        }
        if self.name != "calibrate":  # whose sampling keeps a journal of its own
            opened.on_reading = self._log
        with Engine(opened, Calibration.load(calibration) if calibration else None) as engine:
            yield engine

    def _log(self, pattern: Pattern | None, share: float) -> None:
        with saving(self.folder / READINGS), (self.folder / READINGS).open("a") as file:
            file.write(json.dumps({"reading": share, "pattern": pattern and pattern_to_json(pattern)}) + "\n")

    def finish(self, data: xr.Dataset, **limits: verdict.Limit) -> "Run":
        """Store the data and the verdict. Each keyword names a scalar in `data`, and gives its (low, high) limits."""
        instance("data", data, xr.Dataset)
        if (self.folder / METRICS).exists():
            raise AodlabError(f"{self.folder} holds a finished run, which is never overwritten. Make a new Run.")
        kind = {"format": "aodlab.result", "format_version": 1}
        data = data.assign_attrs(
            netcdf.standard_attributes("result", procedure=self.name, **self._provenance) | data.attrs | kind
        )
        try:
            data = verdict.judged(data, limits)
        finally:  # a mistake in a limit must not cost the measurement
            netcdf.save(data, self.folder / DATA)
        write_metrics(self.folder, verdict.flat(data))
        (self.folder / READINGS).unlink(missing_ok=True)
        self._data = data
        return self

    def __repr__(self) -> str:
        return f"<Run: {self.name}, {'unfinished' if self._data is None else self._data.verdict}, in {self.folder}>"

    def _repr_html_(self) -> str | None:
        return None if self._data is None else f"<p>{verdict.badge(self._data.verdict)}</p>{verdict.table(self._data)}"
