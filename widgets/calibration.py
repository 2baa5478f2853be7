"""The calibration panel, which takes calibration samples, fits them, and applies the result."""

import time
from datetime import datetime
from html import escape
from pathlib import Path
from typing import Any, NamedTuple

import ipywidgets as w
import xarray as xr
from bokeh import layouts

from aodlab.base import netcdf
from aodlab.base.arguments import integer
from aodlab.base.errors import AodlabError
from aodlab.base.files import as_path, read_bytes
from aodlab.base.units import MHz
from aodlab.calibration.calibration import Calibration, calibration_digest, calibration_facts, peak_efficiency
from aodlab.calibration.fitting import fit_without_warnings
from aodlab.calibration.history import find_drifts, largest_difference
from aodlab.calibration.samples import MAX_SAMPLES
from aodlab.plots import calibration as figures
from aodlab.procedures.sampling import sample
from aodlab.widgets.calibration_files import CalibrationBrowser, ReadOptionsForm
from aodlab.widgets.controls import (
    PANEL_LOCK,
    PANEL_WIDTH,
    FigureWidget,
    MessageLine,
    accordion,
    button,
    field,
    panel_body,
    row,
    tiles_html,
)
from aodlab.widgets.file_controls import FileControls
from aodlab.widgets.number_inputs import NumberField
from aodlab.widgets.panel import Panel, PanelWork
from aodlab.widgets.undo import UndoHistory

_JOB_NAME = "calibration"  # Sampling and fitting share this name, so only one of them runs at a time.
_DEFAULT_PATH = "calibration.nc"
_IN_USE_CODE = "calibration = engine.calibration"
_CURVE_SYMBOLS = {"alpha": "α", "beta": "β"}
_BROWSER_SECTION = 0
_READ_OPTIONS_SECTION = 1
_MAX_TIME_IN_SECONDS = 120  # A longer remaining time is shown in minutes.
_COUPLING_FIELDS = (
    ("ξ0", 1.0, "The strength of the coupling between the axes, which dims the corners of the field"),
    ("ξx (MHz)", MHz, "The x frequency at which the coupling vanishes"),
    ("ξy (MHz)", MHz, "The y frequency at which the coupling vanishes"),
)


class _Candidate(NamedTuple):
    """The calibration that the panel shows, with the code that makes it. Undo restores one of these."""

    calibration: Calibration | None
    code_lines: list[str]
    samples: xr.Dataset | None = None  # It was fitted to these.
    samples_code: str = ""


class _SamplingProgress(NamedTuple):
    """The latest count of samples, and the count and time of the first report, which give the speed."""

    done: int
    total: int
    first_done: int
    first_time: float

    def describe(self) -> str:
        seconds_per_sample = (time.perf_counter() - self.first_time) / (self.done - self.first_done)
        seconds = seconds_per_sample * (self.total - self.done)
        remaining = f"{seconds / 60:.0f} min" if seconds > _MAX_TIME_IN_SECONDS else f"{seconds:.0f} s"
        return f"{self.done:,} of {self.total:,}; {remaining} left"


def _new_samples_path() -> str:
    return f"samples-{datetime.now():%Y%m%d-%H%M%S}.nc"


class CalibrationPanel(Panel):
    """A panel that measures or loads a calibration, compares it with another, and applies or saves it.

    Sampling can be paused and resumed. The result can be fitted again with another smoothness, and its coupling can
    be edited. The engine does not use the panel's calibration until Apply is pressed.

    Parameters
    ----------
    engine : Engine
        The engine to calibrate. Sampling needs a power meter on its bench.
    """

    def _build(self) -> Any:
        self._in_use = self.engine.calibration
        self._candidate = self._in_use
        self._code_lines = [_IN_USE_CODE]
        self._samples: xr.Dataset | None = None
        self._samples_code = ""
        self._stop_event = self._new_stop_event()
        self._pause_was_pressed = False
        self._sampling_progress: _SamplingProgress | None = None
        self._was_busy = False
        self._status_is_result = False

        self._sampling_message = MessageLine()
        self._sample_count = field(
            w.FloatText, "Samples", 130, value=2000, step=100, tooltip="How many readings of the power meter to take"
        )
        journals = sorted(Path().glob("samples-*.nc.journal"))  # Sampling that was interrupted leaves a journal.
        self._samples_path = field(
            w.Text,
            "into",
            230,
            value=journals[-1].stem if journals else _new_samples_path(),
            tooltip="The file in which the readings are stored as they are taken",
        )
        self._samples_path.observe(lambda _: self._update_buttons(), "value")
        self._run_button = button(
            "Run",
            self._start_sampling,
            self._sampling_message,
            "Take readings and fit them. This switches the light, so atoms are lost.",
            "primary",
        )
        self._pause_button = button(
            "Pause", self._pause_sampling, self._sampling_message, "Stop for now, and keep the readings"
        )
        self._progress_bar = w.FloatProgress(max=1, layout={"width": "250px", "height": "14px"})
        self._status = w.HTML(layout={"margin": "0 8px"})

        self._fit_message = MessageLine()
        self._plots = layouts.column(height=290, width=PANEL_WIDTH)
        self._summary = w.HTML()
        tooltip = "How strongly the fitted curves are smoothed. 0 chooses it on held-out samples."
        self._smoothness = field(w.FloatText, "Smoothness", 160, step=None, tooltip=tooltip)
        self._coupling_fields = [
            field(NumberField, label, PANEL_WIDTH // 3 - 6, tooltip=tooltip) for label, _, tooltip in _COUPLING_FIELDS
        ]
        self._history = UndoHistory(self._present_candidate(), self._show_candidate, self._fit_message)
        for control in self._coupling_fields:
            self._inputs.watch(control, self._fit_message, self._edit_coupling)
        self._refit_button = button("Refit", self._start_fit, self._fit_message, "Fit the same readings again")
        self._apply_button = button(
            "Apply", self._apply, self._fit_message, "Use this calibration from the next block", "primary"
        )

        self._read_options = ReadOptionsForm()
        self._browser = CalibrationBrowser(self._inputs, self._show_stored, self._redraw)
        self._sections = accordion({"Over time": self._browser, "Reading a file of samples": self._read_options})
        self._inputs.watch(self._sections, self._browser.message, self._scan_if_browsing, "selected_index")
        self._files = FileControls(_DEFAULT_PATH, self._save, self._load, self.python)
        self._redraw()
        return panel_body(
            [
                row(self._sample_count, self._samples_path, self._run_button, self._pause_button),
                row(self._progress_bar, self._status, height="18px"),
                self._sampling_message,
                FigureWidget(
                    self._plots, tooltip="α is the peak efficiency, and β the rf power at which it is reached"
                ),
                self._summary,
                row(*self._coupling_fields, margin="4px 0 0"),
                row(
                    self._smoothness,
                    self._refit_button,
                    self._apply_button,
                    self._history.undo_button,
                    self._history.redo_button,
                ),
                self._fit_message,
                self._sections,
                self._files,
            ]
        )

    @property
    def calibration(self) -> Calibration:
        """The calibration that the panel shows. The engine does not use it until it is applied.

        Reading it raises ``AodlabError`` if the panel has none yet.
        """
        if self._candidate is None:
            raise AodlabError("There is no calibration yet; run the sampling, or load a file.")
        return self._candidate

    def python(self) -> str:
        """Return Python code that makes the panel's calibration and applies it.

        Returns
        -------
        str
            The code, which expects a variable called ``engine``.
        """
        imports = "from aodlab import Calibration, fit, read_samples"
        return "\n".join([imports, "", *self._code_lines, "engine.calibration = calibration"])

    def close(self) -> None:
        """Remove the panel from the page. Sampling that is under way is paused, and another panel can resume it."""
        super().close()

    # Sampling and fitting

    def _start_sampling(self) -> None:
        self._stop_event.clear()  # A Blank that comes after this line either refuses the run or ends it.
        self._require_light_available()
        count = integer("The number of samples", self._sample_count.value, 1, MAX_SAMPLES)
        path = self._samples_path.value.strip()
        previous_pattern = self.engine.pattern
        self._pause_was_pressed = False
        self._sampling_progress = None
        self._set_status("Warming up")

        def take_samples() -> xr.Dataset:
            return sample(self.engine, count, path=path, progress=self._record_progress, stop=self._stop_event)

        def on_sampled(samples: xr.Dataset) -> None:
            self._sampling_progress = None
            if samples.sizes["sample"] < count:
                self._set_status(f"Paused at {samples.sizes['sample']:,} of {count:,}", is_result=True)
            else:
                self._samples_path.value = _new_samples_path()
                self._progress_bar.value = 1
                self._use_samples(samples, f"samples = read_samples({path!r})")
            was_blanked = self._stop_event.is_set() and not self._pause_was_pressed
            if previous_pattern is not None and not was_blanked:
                self.engine.glide(previous_pattern)

        self._start_job(_JOB_NAME, take_samples, on_sampled, self._sampling_message)
        self._update_buttons()

    def _record_progress(self, done: int, total: int) -> None:
        """Store the count of samples for the next refresh. The sampling thread calls this."""
        progress = self._sampling_progress or _SamplingProgress(done, total, done, time.perf_counter())
        self._sampling_progress = progress._replace(done=done, total=total)

    def _pause_sampling(self) -> None:
        self._pause_was_pressed = True
        self._stop_event.set()

    def _use_samples(self, samples: xr.Dataset, code: str) -> None:
        self._samples = samples
        self._samples_code = code
        self._start_fit()

    def _start_fit(self) -> None:
        samples = self._samples
        assert samples is not None
        smoothness = self._smoothness.value or None

        def on_fitted(calibration: Calibration) -> None:
            self._set_status(f"Fitted to {samples.sizes['sample']:,} samples", is_result=True)
            fit_code = f"calibration = fit(samples, smoothness={smoothness})"
            self._set_candidate(calibration, [self._samples_code, fit_code])

        self._set_status("Fitting")
        self._start_job(
            _JOB_NAME, lambda: fit_without_warnings(samples, None, smoothness), on_fitted, self._fit_message
        )
        self._update_buttons()

    # Editing, applying, saving and loading

    def _set_candidate(self, calibration: Calibration | None, code_lines: list[str]) -> None:
        """Show a calibration in place of the present one, which Undo brings back."""
        self._show_candidate(_Candidate(calibration, code_lines, self._samples, self._samples_code))
        self._history.add(self._present_candidate())

    def _present_candidate(self) -> _Candidate:
        return _Candidate(self._candidate, self._code_lines, self._samples, self._samples_code)

    def _show_candidate(self, candidate: _Candidate) -> None:
        self._candidate, self._code_lines, self._samples, self._samples_code = candidate
        self._redraw()
        self._fit_message.show_warning(" ".join(self._candidate.warnings) if self._candidate else "")

    def _collect_work(self, work: PanelWork) -> None:
        work.content = work.content._replace(calibration=self.engine.calibration)
        if self._candidate is not self._in_use:
            work.unapplied_calibration = self._present_candidate()

    def _open_work(self, work: PanelWork) -> None:
        calibration = work.content.calibration
        in_use = self.engine.calibration
        if calibration and (in_use is None or calibration_digest(calibration) != calibration_digest(in_use)):
            self._samples = None
            self._set_candidate(calibration, ["calibration = ...  # the experiment's"])
        if work.unapplied_calibration:
            self._show_candidate(work.unapplied_calibration)
            self._history.add(work.unapplied_calibration)

    def _edit_coupling(self) -> None:
        xi_0, xi_x, xi_y = (control.si_value for control in self._coupling_fields)
        coupling = (xi_0, xi_x, xi_y)
        edited = self.calibration.with_coupling(coupling)
        # Efficiencies that are relative to a reference reading may be above 1 already.
        limit = max(1.0, peak_efficiency(self.calibration))
        if peak_efficiency(edited) > limit:
            raise AodlabError(
                f"With this coupling, a spot would get {100 * peak_efficiency(edited):.0f} % of the input light; the "
                f"limit is {100 * limit:.0f} %."
            )
        code_lines = [line for line in self._code_lines if "with_coupling" not in line]
        code_lines.append(f"calibration = calibration.with_coupling({coupling})")
        self._set_candidate(edited, code_lines)

    def _apply(self) -> None:
        self._require_unreserved()
        self.engine.calibration = self.calibration
        self._in_use = self.calibration
        self._redraw()
        self._fit_message.show_info("Applied.")

    def _save(self, path: str) -> None:
        self.calibration.save(path)
        self._scan_if_browsing()

    def _load(self, path: str) -> None:
        """Show the calibration in a file, or fit one if the file holds samples."""
        content = b"" if as_path(path).is_dir() else read_bytes(path, netcdf.MAX_BYTES)
        is_netcdf = content.startswith(netcdf.SIGNATURES)
        if is_netcdf and netcdf.parse(content, path).attrs.get("format") == "aodlab.calibration":
            self._show_stored(path, Calibration.load(path))
            return
        try:
            samples, code = self._read_options.read(path)
        except AodlabError:
            self._sections.selected_index = _READ_OPTIONS_SECTION
            raise
        self._use_samples(samples, code)
        self._files.path.value = _DEFAULT_PATH  # Otherwise Save would offer to replace the file of samples.

    def _show_stored(self, path: object, calibration: Calibration) -> None:
        had_fit = self._samples is not None
        self._samples = None
        self._set_candidate(calibration, [f"calibration = Calibration.load({str(path)!r})"])
        if had_fit:
            self._browser.message.show_info("Undo brings your fit back.")

    def _scan_if_browsing(self) -> None:
        if self._sections.selected_index == _BROWSER_SECTION:
            self._browser.scan()

    # Drawing

    def _set_status(self, text: str, is_result: bool = False) -> None:
        """Show a text beside the progress bar. Only a result stays there after the job has ended."""
        self._status.value = escape(text)
        self._status_is_result = is_result

    def _update_buttons(self) -> None:
        is_busy = self._is_busy(_JOB_NAME)
        self._was_busy = is_busy
        try:
            can_resume = Path(self._samples_path.value.strip() + ".journal").exists()
        except (OSError, ValueError):
            can_resume = False
        self._run_button.description = "Resume" if can_resume else "Run"
        self._run_button.disabled = is_busy
        self._pause_button.disabled = not is_busy
        self._refit_button.disabled = is_busy or self._samples is None
        self._apply_button.disabled = self._candidate is None or self._candidate is self._in_use

    def _redraw(self) -> None:
        candidate = self._candidate
        stored_reference = self._browser.reference
        reference = stored_reference or self._in_use
        legend = "other" if stored_reference else "in use"
        with self._inputs.muted():
            self._show_coupling()
            self._plots.children = _make_figures(candidate, reference, legend) if candidate else []
        if candidate:
            facts = dict(calibration_facts(candidate))
            readings = [("Source", str(candidate.provenance.get("source", "curves")))]
            readings += [(label, facts[label]) for label in ("Peak efficiency", "Held-out residuals") if label in facts]
            comparison_label = "Against the other" if stored_reference else "Against the one in use"
            readings.append((comparison_label, _describe_difference(candidate, reference)))
            self._summary.value = tiles_html(readings)
            self._browser.drift.value = _drift_html(candidate, reference)
        else:
            self._summary.value = "There is no calibration yet."
        self._files.update_code()
        self._update_buttons()

    def _show_coupling(self) -> None:
        coupling = self._candidate.coupling if self._candidate else None
        for index, control in enumerate(self._coupling_fields):
            _, unit, _ = _COUPLING_FIELDS[index]
            control.show(coupling[index] if coupling else 0.0, unit)
            control.disabled = not coupling

    async def _refresh(self) -> None:
        with PANEL_LOCK:
            if self.engine.calibration is not self._in_use:
                self._follow_engine_calibration()
            progress = self._sampling_progress
            if self._was_busy and not self._is_busy(_JOB_NAME):
                self._sampling_progress = None
                if not self._status_is_result:
                    self._set_status("")
                self._update_buttons()
            elif progress and progress.done > progress.first_done:
                self._progress_bar.value = progress.done / progress.total
                self._set_status(progress.describe())

    def _follow_engine_calibration(self) -> None:
        """Take note of a calibration that was applied elsewhere, and show it unless the panel has one of its own."""
        has_own_candidate = self._candidate is not self._in_use
        self._in_use = self.engine.calibration
        if has_own_candidate:
            self._redraw()
        else:
            self._set_candidate(self._in_use, [_IN_USE_CODE])


def _make_figures(calibration: Calibration, reference: Calibration | None, reference_legend: str) -> list[Any]:
    """Return the rows of figures: the curves α and β, and below them the maps and the residuals."""
    data = calibration.dataset
    reference_data = reference.dataset if reference and reference is not calibration else None
    top_row = [
        figures.plot_curves(name, data, reference_data, reference_legend, width=PANEL_WIDTH // 2, height=135)
        for name in ("alpha", "beta")
    ]
    bottom_row = figures.plot_maps(calibration, width=PANEL_WIDTH * 3 // 8 - 6, height=155)
    if "residual" in data:
        residuals = figures.plot_residuals(data.residual, width=PANEL_WIDTH // 4 + 12, height=155)
        residuals.xaxis.axis_label = "%"
        residuals.yaxis.visible = False
        bottom_row.append(residuals)
    for plot in top_row + bottom_row:
        plot.axis.ticker.desired_num_ticks = 3
    return [layouts.row(*plots) for plots in (top_row, bottom_row) if plots]


def _describe_difference(calibration: Calibration, reference: Calibration | None) -> str:
    if reference is None:
        return "none is in use"
    if calibration is reference:
        return "this is it"
    try:
        return f"differs by up to {100 * largest_difference(calibration, reference):.2f} %"
    except AodlabError:
        return "not comparable"


def _drift_html(calibration: Calibration, reference: Calibration | None) -> str:
    """Return a tile for the largest change of each curve from the reference."""
    if reference is None or calibration is reference:
        return ""
    try:
        curve_drifts = find_drifts(calibration, reference)
    except AodlabError as error:
        return escape(str(error))
    readings = []
    for drift in curve_drifts:
        curve, axis = drift.name.split("_")
        label = f"{_CURVE_SYMBOLS[curve]} of {axis}, at most"
        readings.append((label, f"{100 * drift.change:+.1f} % at {drift.frequency / MHz:.0f} MHz"))
    return tiles_html(readings)
