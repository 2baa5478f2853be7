"""Takes samples, fits them, and puts the result to use."""

import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from datetime import datetime
from html import escape
from pathlib import Path
from typing import Any

import ipywidgets as w
import numpy as np
import xarray as xr
from bokeh.layouts import column
from bokeh.layouts import row as side_by_side

from aodlab.base import netcdf
from aodlab.base.errors import AodlabError
from aodlab.base.files import read_bytes
from aodlab.base.units import MHz
from aodlab.calibration.calibration import Calibration, calibration_facts
from aodlab.calibration.files.reading import read_samples
from aodlab.calibration.fitting import fit_quietly
from aodlab.plots import calibration as figures
from aodlab.procedures.sampling import sample
from aodlab.widgets.controls import LOCK, WIDTH, FileRow, Note, Picture, button, field, row, styled, tiles
from aodlab.widgets.panel import Panel


def _fresh_path() -> str:
    return f"samples-{datetime.now():%Y%m%d-%H%M%S}.nc"


class CalibrationPanel(Panel):
    """Sample or load, look, refit or edit, compare with the calibration in use, apply and save."""

    def _build(self) -> Any:
        self._candidate = self._in_use = self.engine.calibration
        self._samples: xr.Dataset | None = None
        self._code = ["calibration = engine.calibration"]
        self._job: tuple[Future[Any], Callable[[Any], None], Note] | None = None
        self._halt, self._counts, self._began = threading.Event(), (0, 0), (0.0, 0)
        self._note, self._fit_note = Note(), Note()
        unfinished = sorted(Path().glob("samples-*.nc.journal"))
        self._count = field(w.IntText, "Samples", 130, value=2000)
        self._path = field(w.Text, "into", 235, value=unfinished[-1].stem if unfinished else _fresh_path())
        self._run, self._stop = (
            button("Run", self._start, self._note, "primary"),
            button("Pause", self._halt.set, self._note),
        )
        self._progress, self._status = (
            w.FloatProgress(max=1, layout={"width": "250px", "height": "14px"}),
            w.HTML(layout={"margin": "0 8px"}),
        )
        self._plots, self._facts = column(height=325, width=WIDTH), w.HTML()
        self._smoothness = field(w.FloatText, "Smoothness", 136, step=None, tooltip="0 chooses it on held-out samples")
        self._xi = [
            field(w.FloatText, label, width, step=None) for label, width in (("ξ0", 78), ("ξx", 88), ("ξy", 88))
        ]
        self._refit = button("Refit", self._fit, self._fit_note)
        self._apply = button(
            "Apply", self._put_to_use, self._fit_note, "primary", "Use this calibration from the next block"
        )
        self._scale = field(
            w.FloatText, "Full scale (mV)", 160, step=None, tooltip="The card's full scale, for samples in volts or dBm"
        )
        self._files = FileRow(
            "calibration.nc", lambda path: self.calibration.save(path), self._load, self.python, self._scale
        )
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

    def _in_background(self, work: Callable[[], Any], then: Callable[[Any], None], note: Note) -> None:
        if self._job:
            raise AodlabError("The panel is still busy.")
        self._job = self._worker.submit(work), then, note
        self._enable()

    def _start(self) -> None:
        self._require_free()
        count, path, before = self._count.value, self._path.value.strip(), self.engine.pattern
        self._halt.clear()
        self._counts, self._began, self._status.value = (0, 0), (0.0, 0), "Warming up"

        def counted(done: int, total: int) -> None:
            self._counts, self._began = (done, total), self._began if self._began[0] else (time.monotonic(), done)

        def finished(samples: xr.Dataset) -> None:
            if samples.sizes["sample"] < count:
                self._status.value = f"Paused at {samples.sizes['sample']:,} of {count:,}"
            else:
                self._path.value, self._progress.value = _fresh_path(), 1
                self._take(samples, f"samples = read_samples({path!r})")
            if before is not None:
                self.engine.glide(before)

        self._in_background(
            lambda: sample(self.engine, count, path=path, progress=counted, stop=self._halt), finished, self._note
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
        self._in_background(lambda: fit_quietly(samples, None, smoothness), fitted, self._fit_note)

    def _offer(self, calibration: Calibration | None, code: list[str]) -> None:
        self._candidate, self._code = calibration, code
        self._display()
        self._fit_note.say(" ".join(calibration.warnings) if calibration else "")

    def _load(self, path: str) -> None:
        content = read_bytes(path, netcdf.MAX_BYTES)
        if (
            content.startswith(netcdf.SIGNATURES)
            and netcdf.parse(content, path).attrs.get("format") == "aodlab.calibration"
        ):
            loaded, self._samples = Calibration.load(path), None
            self._offer(loaded, [f"calibration = Calibration.load({path!r})"])
        else:
            scale = self._scale.value or None
            self._take(
                read_samples(path, full_scale_mv=scale), f"samples = read_samples({path!r}, full_scale_mv={scale})"
            )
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
        busy, candidate = self._job is not None, self._candidate
        try:
            resuming = Path(self._path.value.strip() + ".journal").exists()
        except (OSError, ValueError):
            resuming = False
        self._run.description, self._run.disabled, self._stop.disabled = "Resume" if resuming else "Run", busy, not busy
        self._refit.disabled, self._apply.disabled = (
            busy or self._samples is None,
            candidate is None or candidate is self._in_use,
        )

    def _display(self) -> None:
        candidate = self._candidate
        with self._inputs.silently():
            for control, value, unit in zip(
                self._xi, (candidate and candidate.coupling) or (0, 0, 0), (1, MHz, MHz), strict=True
            ):
                control.value, control.disabled = (
                    round(value / unit, 3 if unit == 1 else 2),
                    not (candidate and candidate.coupling),
                )
            self._plots.children = self._figures(candidate) if candidate else []
        self._facts.value = "There is no calibration yet."
        if candidate:
            facts = dict(calibration_facts(candidate))
            shown = [(key, facts[key]) for key in ("Peak efficiency", "Held-out residuals") if key in facts]
            source = ("Source", str(candidate.provenance.get("source", "curves")))
            self._facts.value = tiles(
                [source, *shown, ("Against the one in use", _difference(candidate, self._in_use))]
            )
        self._files.update()
        self._enable()

    def _figures(self, shown: Calibration) -> list[Any]:
        data, other = shown.dataset, self._in_use.dataset if self._in_use and self._in_use is not shown else None
        top = [figures.curves(name, data, other, width=WIDTH // 2, height=150) for name in ("alpha", "beta")]
        bottom = figures.maps(shown, width=WIDTH * 3 // 8 - 6, height=175)
        if "residual" in data:
            bottom.append(figures.residuals(data.residual, width=WIDTH // 4 + 12, height=175))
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
            if self._job is None:
                return
            (future, then, note), (done, total) = self._job, self._counts
            if future.done():
                self._job, self._counts, self._status.value = None, (0, 0), ""
                with note.reporting():
                    then(future.result())
                self._enable()
            elif total and done > self._began[1]:
                left = (time.monotonic() - self._began[0]) / (done - self._began[1]) * (total - done)
                self._progress.value = done / total
                self._status.value = escape(
                    f"{done:,} of {total:,}; {f'{left / 60:.0f} min' if left > 120 else f'{left:.0f} s'} left"
                )

    def close(self) -> None:
        if hasattr(self, "_halt"):
            self._halt.set()
        super().close()


def _difference(new: Calibration, old: Calibration | None) -> str:
    """The most that a single spot's efficiency differs between them, below saturation."""
    if new is old or old is None:
        return "this is it" if old else "none is in use"
    low, high = max(new.band[0], old.band[0]), min(new.band[1], old.band[1])
    if new.axes != old.axes or low >= high:
        return "not comparable"
    random = np.random.default_rng(0)
    trial = {}
    for axis, name in enumerate("xy"[: new.axes]):
        frequency = random.uniform(low, high, 4000)
        trial[f"frequency_{name}"] = ("sample", frequency)
        trial[f"power_{name}"] = ("sample", random.random(4000) * np.minimum(1, new.model.curves(axis, frequency)[1]))
    return (
        f"differs by up to {100 * np.abs(new.predict(xr.Dataset(trial)) - old.predict(xr.Dataset(trial))).max():.2f} %"
    )
