"""The two collapsible sections of the calibration panel: options for reading samples, and stored calibrations."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import ipywidgets as w
import xarray as xr

from aodlab.base.errors import AodlabError
from aodlab.calibration.calibration import Calibration
from aodlab.calibration.files.advice import format_advice, parse_column_options
from aodlab.calibration.files.reader import read_samples
from aodlab.calibration.history import find_calibrations
from aodlab.widgets.controls import PANEL_WIDTH, InputWatcher, MessageLine, button, field, row

# The advice in an error names keywords of read_samples. These replacements, made in order, name the form's fields.
_FIELD_FOR_KEYWORD = {
    "pass full_scale_mv": "set Full scale",
    "full_scale_mv": "Full scale",
    "reference_power": "Input light",
    "decimal=": "Decimal mark ",
    "sheet=": "Sheet or rows ",
    "rows=": "Sheet or rows ",
    "pass ": "set ",
    "Pass ": "Set ",
}
_LABEL_WIDTH = 110  # pixels
_IN_USE = -1
_IN_USE_OPTION = ("the one in use", _IN_USE)


class ReadOptionsForm(w.VBox):  # type: ignore[misc]
    """A field for each option of ``read_samples``. A field that is empty or zero is not passed."""

    def __init__(self) -> None:
        half_width = PANEL_WIDTH // 2 - 6
        self.full_scale = field(
            w.FloatText,
            "Full scale (mV)",
            half_width,
            _LABEL_WIDTH,
            step=None,
            tooltip="The card's full scale, for a file that gives the rf in volts or dBm",
        )
        self.input_light = field(
            w.FloatText,
            "Input light (mW)",
            half_width,
            _LABEL_WIDTH,
            step=None,
            tooltip="The light before the AODs, for a file that gives the light in watts",
        )
        self.columns = field(
            w.Text,
            "Columns",
            PANEL_WIDTH - 8,
            _LABEL_WIDTH,
            placeholder="such as light=power:mW; monitor=2",
            tooltip="Which column holds what, if the headings do not say",
        )
        self.decimal = field(
            w.Dropdown,
            "Decimal mark",
            half_width,
            _LABEL_WIDTH,
            options=[("as found", None), (".", "."), (",", ",")],
            tooltip="Whether 1,234 in the file is about one or about a thousand",
        )
        self.sheet_or_rows = field(
            w.Text,
            "Sheet or rows",
            half_width,
            _LABEL_WIDTH,
            tooltip="The sheet of a workbook, or the vector that runs down a square matrix",
        )
        super().__init__([row(self.full_scale, self.input_light), self.columns, row(self.decimal, self.sheet_or_rows)])

    def read(self, path: str) -> tuple[xr.Dataset, str]:
        """Read a file with the form's options. Return the samples, and the Python code that reads them."""
        is_workbook = path.lower().endswith((".xlsx", ".xlsm"))
        try:
            options: dict[str, Any] = {
                "full_scale_mv": self.full_scale.value,
                "reference_power": self.input_light.value / 1e3,
                "columns": parse_column_options(self.columns.value.split(";")),
                "decimal": self.decimal.value,
                "sheet" if is_workbook else "rows": self.sheet_or_rows.value.strip().strip("'"),
            }
            options = {key: value for key, value in options.items() if value}
            samples = read_samples(path, **options)
        except AodlabError as error:
            advice = str(error).replace("columns=", "Columns to columns=")
            raise AodlabError(format_advice(advice, "{}", "; ", _FIELD_FOR_KEYWORD)) from None
        arguments = "".join(f", {key}={value!r}" for key, value in options.items())
        return samples, f"samples = read_samples({path!r}{arguments})"


class CalibrationBrowser(w.VBox):  # type: ignore[misc]
    """Lists the calibrations in a folder, so that the user can choose one to see and another to compare it with.

    It calls ``on_select(path, calibration)`` for the first choice, and ``on_reference_change()`` for the second.
    """

    def __init__(
        self,
        inputs: InputWatcher,
        on_select: Callable[[Path, Calibration], object],
        on_reference_change: Callable[[], object],
    ) -> None:
        self._inputs = inputs
        self._on_select = on_select
        self._entries: list[tuple[Path, Calibration]] = []
        self.message = MessageLine()
        self.drift = w.HTML()
        self._folder = field(
            w.Text, "Folder", 300, value=".", tooltip="The folder to search for calibrations, with the runs below it"
        )
        self._list = w.Select(
            rows=4, tooltip="Choose a calibration to see it", layout={"width": f"{PANEL_WIDTH - 4}px"}
        )
        self._reference = field(
            w.Dropdown, "Against", PANEL_WIDTH - 4, options=[_IN_USE_OPTION], tooltip="The calibration to compare with"
        )
        inputs.watch(self._list, self.message, self._report_selection)
        inputs.watch(self._reference, self.message, on_reference_change)
        folder_row = row(self._folder, button("List", self.scan, self.message, "Search the folder again"))
        super().__init__([folder_row, self.message, self._list, self._reference, self.drift])

    @property
    def reference(self) -> Calibration | None:
        """The stored calibration to compare with, or None to compare with the one in use."""
        if self._reference.value == _IN_USE:
            return None
        _, calibration = self._entries[int(self._reference.value)]
        return calibration

    def _report_selection(self) -> None:
        if self._list.index is not None:
            self._on_select(*self._entries[self._list.index])

    def scan(self) -> None:
        """List the folder's calibrations again, and clear both choices."""
        self._entries = find_calibrations(self._folder.value.strip())
        options = [
            (f"{_creation_time(calibration)} UTC   {path}", index)
            for index, (path, calibration) in enumerate(self._entries)
        ]
        with self._inputs.muted():
            self._list.options = options
            self._list.index = None
            self._reference.options = [_IN_USE_OPTION, *options]
            self._reference.value = _IN_USE
        self.message.show_info("Choose one to see it; Apply goes back to it." if options else "There are none here.")


def _creation_time(calibration: Calibration) -> str:
    """Return the time at which a calibration was made, to the minute."""
    timestamp = str(calibration.provenance.get("created", ""))
    return timestamp[: len("YYYY-MM-DDThh:mm")].replace("T", " ")
