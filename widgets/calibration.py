"""Takes samples, fits them, and puts the result to use."""

import time
from collections.abc import Callable
from datetime import datetime
from html import escape
from pathlib import Path
from typing import Any

import ipywidgets as w
import xarray as xr
from bokeh.layouts import column
from bokeh.layouts import row as side_by_side

from aodlab.base import netcdf
from aodlab.base.arguments import integer
from aodlab.base.errors import AodlabError
from aodlab.base.files import as_path, read_bytes
from aodlab.base.units import MHz
from aodlab.calibration.calibration import Calibration, calibration_facts
from aodlab.calibration.fitting import fit_without_warnings
from aodlab.calibration.history import drifts, largest_difference
from aodlab.calibration.samples import MAX_SAMPLES
from aodlab.plots import calibration as figures
from aodlab.procedures.sampling import sample
from aodlab.widgets.calibration_files import ReadingForm, Shelf
from aodlab.widgets.controls import LOCK, WIDTH, FileRow, Note, Picture, button, field, fold, row, styled, tiles
from aodlab.widgets.panel import Panel

_JOB = "calibration"
_SYMBOLS = {"alpha": "α", "beta": "β"}


def _fresh_path() -> str:
    return f"samples-{datetime.now():%Y%m%d-%H%M%S}.nc"


class CalibrationPanel(Panel):
    """Sample or load, look, refit or edit, compare with the calibration in use, apply and save."""

    def _build(self) -> Any:
        self._candidate = self._in_use = self.engine.calibration
        self._samples: xr.Dataset | None = None
        self._code = ["calibration = engine.calibration"]
        self._pause, self._counts, self._began = self._halt(), (0, 0), (0.0, 0)
        self._paused_here, self._was_busy = False, False
        self._note, self._fit_note = Note(), Note()
        unfinished = sorted(Path().glob("samples-*.nc.journal"))
        self._count = field(w.FloatText, "Samples", 130, value=2000, step=100)
        self._path = field(w.Text, "into", 230, value=unfinished[-1].stem if unfinished else _fresh_path())
        self._run, self._stop = (
            button("Run", self._start, self._note, "primary"),
            button("Pause", self._pause_sampling, self._note),
        )
        self._progress, self._status = (
            w.FloatProgress(max=1, layout={"width": "250px", "height": "14px"}),
            w.HTML(layout={"margin": "0 8px"}),
        )
        self._plots, self._facts = column(height=290, width=WIDTH), w.HTML()
        self._smoothness = field(w.FloatText, "Smoothness", 136, step=None, tooltip="0 chooses it on held-out samples")
        self._xi = [
            field(w.FloatText, label, width, step=None) for label, width in (("ξ0", 78), ("ξx", 88), ("ξy", 88))
        ]
        self._refit = button("Refit", self._fit, self._fit_note)
        self._apply = button(
            "Apply", self._put_to_use, self._fit_note, "primary", "Use this calibration from the next block"
        )
        self._reading, self._shelf = ReadingForm(), Shelf(self._inputs, self._take_stored, self._display)
        self._folds = fold(Over_time=self._shelf, Reading_a_file_of_samples=self._reading)
        self._inputs.watch(self._folds, self._shelf.note, self._unfolded, "selected_index")
        self._files = FileRow("calibration.nc", self._save, self._load, self.python)
        for control in self._xi:
            self._inputs.watch(control, self._fit_note, self._edit_coupling)
        self._path.observe(lambda _: self._enable(), "value")
        self._display()
        parts = [
            row(self._count, self._path, self._run, self._stop),
            row(self._progress, self._status, height="18px"),
            self._note,
            Picture(self._plots),
            self._facts,
            row(self._smoothness, self._refit, *self._xi, self._apply, margin="4px 0 0"),
            self._fit_note,
            self._folds,
            self._files,
        ]
        return styled(w.VBox(parts, layout={"width": f"{WIDTH + 20}px"}), "body")

    @property
    def calibration(self) -> Calibration:
        """The one that the panel shows, which is not in use until it is applied."""
        if self._candidate is None:
            raise AodlabError("There is no calibration yet; run the sampling, or load a file.")
        return self._candidate

    def python(self) -> str:
        """The code that makes the panel's calibration and applies it."""
        return "\n".join(
            ["from aodlab import Calibration, fit, read_samples", "", *self._code, "engine.calibration = calibration"]
        )

    def _work(self, work: Callable[[], Any], then: Callable[[Any], None], note: Note) -> None:
        self._in_background(_JOB, work, then, note)
        self._enable()

    def _pause_sampling(self) -> None:
        self._paused_here = True
        self._pause.set()

    def _unfolded(self) -> None:
        if self._folds.selected_index == 0:
            self._shelf.scan()

    def _save(self, path: str) -> None:
        self.calibration.save(path)
        self._unfolded()

    def _take_stored(self, path: object, loaded: Calibration) -> None:
        self._samples = None
        self._offer(loaded, [f"calibration = Calibration.load({str(path)!r})"])

    def _start(self) -> None:
        self._require_free()
        count = integer("The number of samples", self._count.value, 1, MAX_SAMPLES)
        path, before = self._path.value.strip(), self.engine.pattern
        self._pause.clear()
        self._paused_here = False
        self._counts, self._began, self._status.value = (0, 0), (0.0, 0), "Warming up"

        def counted(done: int, total: int) -> None:
            self._counts, self._began = (done, total), self._began if self._began[0] else (time.monotonic(), done)

        def finished(samples: xr.Dataset) -> None:
            self._counts = (0, 0)
            if samples.sizes["sample"] < count:
                self._status.value = f"Paused at {samples.sizes['sample']:,} of {count:,}"
            else:
                self._path.value, self._progress.value = _fresh_path(), 1
                self._take(samples, f"samples = read_samples({path!r})")
            was_blanked = self._pause.is_set() and not self._paused_here
            if before is not None and not was_blanked:
                self.engine.glide(before)

        self._work(
            lambda: sample(self.engine, count, path=path, progress=counted, stop=self._pause), finished, self._note
        )

    def _take(self, samples: xr.Dataset, code: str) -> None:
        self._samples, self._samples_code = samples, code
        self._fit()

    def _fit(self) -> None:
        samples, smoothness = self._samples, self._smoothness.value or None
        assert samples is not None

        def fitted(calibration: Calibration) -> None:
            self._status.value = f"Fitted to {samples.sizes['sample']:,} samples"
            self._offer(calibration, [self._samples_code, f"calibration = fit(samples, smoothness={smoothness})"])

        self._status.value = "Fitting"
        self._work(lambda: fit_without_warnings(samples, None, smoothness), fitted, self._fit_note)

    def _offer(self, calibration: Calibration | None, code: list[str]) -> None:
        self._candidate, self._code = calibration, code
        self._display()
        self._fit_note.say(" ".join(calibration.warnings) if calibration else "")

    def _load(self, path: str) -> None:
        content = b"" if as_path(path).is_dir() else read_bytes(path, netcdf.MAX_BYTES)
        is_netcdf = content.startswith(netcdf.SIGNATURES)
        if is_netcdf and netcdf.parse(content, path).attrs.get("format") == "aodlab.calibration":
            self._take_stored(path, Calibration.load(path))
            return
        try:
            samples, code = self._reading.read(path)
        except AodlabError:
            self._folds.selected_index = 1
            raise
        self._take(samples, code)
        self._files.path.value = "calibration.nc"  # so that Save cannot land on the samples

    def _edit_coupling(self) -> None:
        coupling = self._xi[0].value, self._xi[1].value * MHz, self._xi[2].value * MHz
        kept = [line for line in self._code if "with_coupling" not in line]
        self._offer(
            self.calibration.with_coupling(coupling), [*kept, f"calibration = calibration.with_coupling({coupling})"]
        )

    def _put_to_use(self) -> None:
        self._require_free()
        self.engine.calibration = self._in_use = self.calibration
        self._display()
        self._fit_note.say("Applied.", quiet=True)

    def _enable(self) -> None:
        busy, candidate = self._is_busy(_JOB), self._candidate
        try:
            resuming = Path(self._path.value.strip() + ".journal").exists()
        except (OSError, ValueError):
            resuming = False
        self._was_busy = busy
        self._run.description, self._run.disabled, self._stop.disabled = "Resume" if resuming else "Run", busy, not busy
        self._refit.disabled, self._apply.disabled = (
            busy or self._samples is None,
            candidate is None or candidate is self._in_use,
        )

    def _display(self) -> None:
        candidate = self._candidate
        other, name = (self._shelf.other, "other") if self._shelf.other else (self._in_use, "one in use")
        with self._inputs.silently():
            for control, value, unit in zip(
                self._xi, (candidate and candidate.coupling) or (0, 0, 0), (1, MHz, MHz), strict=True
            ):
                control.value, control.disabled = (
                    round(value / unit, 3 if unit == 1 else 2),
                    not (candidate and candidate.coupling),
                )
            self._plots.children = self._figures(candidate, other, name.removeprefix("one ")) if candidate else []
        self._facts.value = "There is no calibration yet."
        if candidate:
            facts = dict(calibration_facts(candidate))
            shown = [(key, facts[key]) for key in ("Peak efficiency", "Held-out residuals") if key in facts]
            source = ("Source", str(candidate.provenance.get("source", "curves")))
            self._facts.value = tiles([source, *shown, (f"Against the {name}", _difference(candidate, other))])
            self._shelf.drift.value = _drift(candidate, other)
        self._files.update()
        self._enable()

    def _figures(self, shown: Calibration, against: Calibration | None, its_name: str) -> list[Any]:
        data, other = shown.dataset, against.dataset if against and against is not shown else None
        top = [figures.curves(name, data, other, its_name, width=WIDTH // 2, height=135) for name in ("alpha", "beta")]
        bottom = figures.maps(shown, width=WIDTH * 3 // 8 - 6, height=155)
        if "residual" in data:
            bottom.append(figures.residuals(data.residual, width=WIDTH // 4 + 12, height=155))
            bottom[-1].xaxis.axis_label, bottom[-1].yaxis.visible = "%", False
        for plot in top + bottom:
            plot.axis.ticker.desired_num_ticks = 3
        return [side_by_side(*plots) for plots in (top, bottom) if plots]

    async def _refresh(self) -> None:
        with LOCK:
            if self.engine.calibration is not self._in_use:
                untouched, self._in_use = self._candidate is self._in_use, self.engine.calibration
                self._offer(
                    *(
                        (self._in_use, ["calibration = engine.calibration"])
                        if untouched
                        else (self._candidate, self._code)
                    )
                )
            done, total = self._counts
            if self._was_busy and not self._is_busy(_JOB):
                self._counts = (0, 0)
                self._status.value = self._status.value if self._status.value.startswith(("Paused", "Fitted")) else ""
                self._enable()
            elif total and done > self._began[1]:
                left = (time.monotonic() - self._began[0]) / (done - self._began[1]) * (total - done)
                self._progress.value = done / total
                self._status.value = escape(
                    f"{done:,} of {total:,}; {f'{left / 60:.0f} min' if left > 120 else f'{left:.0f} s'} left"
                )

    def close(self) -> None:
        """Sampling that is under way is paused, and can be resumed."""
        super().close()


def _difference(new: Calibration, old: Calibration | None) -> str:
    if new is old or old is None:
        return "this is it" if old else "none is in use"
    try:
        return f"differs by up to {100 * largest_difference(new, old):.2f} %"
    except AodlabError:
        return "not comparable"


def _drift(new: Calibration, old: Calibration | None) -> str:
    if new is old or old is None:
        return ""
    try:
        found = drifts(new, old)
    except AodlabError as error:
        return escape(str(error))
    names = (f"{_SYMBOLS[one.name[:-2]]} of {one.name[-1]}, at most" for one in found)
    return tiles(
        zip(names, (f"{100 * one.change:+.1f} % at {one.frequency / MHz:.0f} MHz" for one in found), strict=True)
    )
