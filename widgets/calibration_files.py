"""The folds of the calibration panel: how to read a file of samples, and calibrations over time."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import ipywidgets as w
import xarray as xr

from aodlab.base.errors import AodlabError
from aodlab.calibration.calibration import Calibration
from aodlab.calibration.files.advice import format_advice, parse_column_options
from aodlab.calibration.files.reader import read_samples
from aodlab.calibration.history import calibrations_in
from aodlab.widgets.controls import WIDTH, Inputs, Note, button, field, row

_FIELDS = {
    "pass full_scale_mv": "set Full scale",
    "full_scale_mv": "Full scale",
    "reference_power": "Input light",
    "decimal=": "Decimal mark ",
    "sheet=": "Sheet or rows ",
    "rows=": "Sheet or rows ",
    "pass ": "set ",
    "Pass ": "Set ",
}


class ReadingForm(w.VBox):  # type: ignore[misc]
    def __init__(self) -> None:
        half = WIDTH // 2 - 6
        self.scale = field(w.FloatText, "Full scale (mV)", half, 110, step=None, tooltip="For rf in volts or dBm")
        self.reference = field(w.FloatText, "Input light (mW)", half, 110, step=None, tooltip="For light in watts")
        self.columns = field(w.Text, "Columns", WIDTH - 8, 110, placeholder="such as light=power:mW; monitor=2")
        self.decimal = field(
            w.Dropdown, "Decimal mark", half, 110, options=[("as found", None), (".", "."), (",", ",")]
        )
        self.part = field(w.Text, "Sheet or rows", half, 110)
        super().__init__([row(self.scale, self.reference), self.columns, row(self.decimal, self.part)])

    def read(self, path: str) -> tuple[xr.Dataset, str]:
        """The samples, and the Python that reads them."""
        part = "sheet" if path.lower().endswith((".xlsx", ".xlsm")) else "rows"
        try:
            options: dict[str, Any] = {
                "full_scale_mv": self.scale.value,
                "reference_power": self.reference.value / 1e3,
                "columns": parse_column_options(self.columns.value.split(";")),
                "decimal": self.decimal.value,
                part: self.part.value.strip().strip("'"),
            }
            options = {key: value for key, value in options.items() if value}
            samples = read_samples(path, **options)
        except AodlabError as error:
            told = format_advice(str(error).replace("columns=", "Columns to columns="), "{}", "; ", _FIELDS)
            raise AodlabError(told) from None
        arguments = "".join(f", {key}={value!r}" for key, value in options.items())
        return samples, f"samples = read_samples({path!r}{arguments})"


class Shelf(w.VBox):  # type: ignore[misc]
    """The calibrations in a folder. `chosen(path, calibration)` shows one, and `compared()` follows a new `other`."""

    def __init__(
        self, inputs: Inputs, chosen: Callable[[Path, Calibration], object], compared: Callable[[], object]
    ) -> None:
        self.note, self._inputs = Note(), inputs
        self._found: list[tuple[Path, Calibration]] = []
        self.folder = field(w.Text, "Folder", 300, value=".")
        self.list = w.Select(rows=4, layout={"width": f"{WIDTH - 4}px"})
        self.against = field(w.Dropdown, "Against", WIDTH - 4, options=[("the one in use", -1)])
        self.drift = w.HTML()
        inputs.watch(self.list, self.note, lambda: self.list.index is None or chosen(*self._found[self.list.index]))
        inputs.watch(self.against, self.note, compared)
        super().__init__(
            [row(self.folder, button("List", self.scan, self.note)), self.note, self.list, self.against, self.drift]
        )

    @property
    def other(self) -> Calibration | None:
        return None if self.against.value < 0 else self._found[self.against.value][1]

    def scan(self) -> None:
        self._found = calibrations_in(self.folder.value.strip())
        made = (str(one.provenance.get("created", ""))[:16].replace("T", " ") for _, one in self._found)
        options = [
            (f"{when} UTC   {path}", index)
            for index, (when, (path, _)) in enumerate(zip(made, self._found, strict=True))
        ]
        with self._inputs.silently():
            self.list.options, self.list.index = options, None
            self.against.options, self.against.value = [("the one in use", -1), *options], -1
        self.note.say("Choose one to see it; Apply goes back to it." if options else "There are none here.", quiet=True)
