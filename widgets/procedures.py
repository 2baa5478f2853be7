"""Runs procedures, and shows earlier runs."""

import time
from contextlib import ExitStack
from html import escape
from pathlib import Path
from typing import Any
from urllib.parse import quote

import ipywidgets as w

from aodlab import modules
from aodlab.base.errors import AodlabError
from aodlab.reports import launcher, notebooks, pages, runner, verdict
from aodlab.reports.run import REPORT
from aodlab.widgets.controls import LOCK, WIDTH, Note, button, field, heading, row, styled
from aodlab.widgets.panel import Panel, discard

_RUNS = Path("runs")
_LOOK = 0.3  # seconds


class ProceduresPanel(Panel):
    """Choose a procedure, set its parameters and run it, on this bench and with the calibration in use."""

    def _build(self) -> Any:
        self._note = Note()
        with self._note.reporting():
            names = [*modules.procedures(), "validate"]
        self._launch: launcher.RunProcess | None = None
        self._reserved = ExitStack()
        self._stop = self._halt()
        self._warned, self._next_look = False, 0.0
        self._earlier: list[launcher.StoredRun] = []
        self._typed: dict[str, dict[str, str]] = {}  # for each procedure
        self._fields: dict[str, Any] = {}
        options = [("choose one", ""), *((name.replace("_", " "), name) for name in names)]
        self._name = field(w.Dropdown, "Procedure", 230, options=options)
        self._run = button("Run", self._start, self._note, "primary")
        self._cancel = button("Cancel", self._stop.set, self._note)
        self._about, self._form = styled(w.HTML(), "hint"), w.VBox()
        self._progress = w.FloatProgress(max=1, layout={"width": "200px", "height": "14px"})
        self._status = w.HTML(layout={"margin": "0 8px"})
        self._meter = row(self._progress, self._status, display="none")
        self._list, self._details = w.Select(rows=4, layout={"width": f"{WIDTH - 4}px"}), w.HTML()
        self._inputs.watch(self._name, self._note, self._chosen)
        self._inputs.watch(self._list, self._note, self._describe)
        self._scan(None)
        self._enable()
        parts = [
            row(self._name, self._run, self._cancel),
            self._about,
            self._form,
            self._meter,
            self._note,
            row(heading("Earlier runs", flex="1"), button("Refresh", lambda: self._scan(None), self._note)),
            self._list,
            self._details,
        ]
        return styled(w.VBox(parts, layout={"width": f"{WIDTH + 20}px"}), "body")

    def _enable(self) -> None:
        busy = self._launch is not None
        self._run.disabled, self._cancel.disabled = busy or not self._name.value, not busy
        self._meter.layout.display = None if busy else "none"

    def _chosen(self) -> None:
        name, old = self._name.value, self._form.children
        settings = launcher.settings_of(name) if name else {}
        typed = self._typed.setdefault(name, {})
        self._fields, lines = {}, []
        for key, (default, meaning) in settings.items():
            usual = (
                f"{default:g}".replace("e+0", "e").replace("e+", "e") if isinstance(default, float) else str(default)
            )
            control = self._fields[key] = field(w.Text, key, 235, 135, value=typed.get(key, ""), placeholder=usual)
            control.observe(lambda change, key=key: typed.update({key: change.new}), "value")
            lines.append(row(control, styled(w.HTML(escape(meaning), layout={"flex": "1"}), "hint")))
        self._form.children, self._warned = lines, False
        for line in old:
            discard(line)
        first = notebooks.introduction(runner.notebook_for(name))[1] if name not in ("", "validate") else ""
        self._about.value = "" if self.engine.bench.is_simulated else escape(first)
        self._enable()

    def _start(self) -> None:
        self._require_free()
        is_real = not self.engine.bench.is_simulated
        if is_real and not self._warned:
            self._warned = True
            raise AodlabError("The run takes over the card, so the light goes off. Press Run again to start it.")
        given = {key: control.value for key, control in self._fields.items() if control.value.strip()}
        self._warned = False
        self._stop.clear()
        self._launch = launcher.RunProcess(self.engine, self._name.value, given, self._stop)
        if is_real:
            self._reserved.enter_context(self.engine.reserve())
        self._progress.value, self._status.value = 0, "Starting"
        self._enable()

    def _scan(self, chosen: Path | None) -> None:
        self._earlier = launcher.stored_runs(_RUNS)
        with self._inputs.silently():
            self._list.options = [
                (f"{run.verdict.upper()}   {run.time:%Y-%m-%d %H:%M}   {run.folder.name}", index)
                for index, run in enumerate(self._earlier)
            ]
            self._list.index = next((index for index, run in enumerate(self._earlier) if run.folder == chosen), None)
        self._describe()

    def _describe(self) -> None:
        self._details.value = "" if self._earlier else "There are none in runs/ yet."
        if self._list.index is None:
            return
        folder, outcome, _ = self._earlier[self._list.index]
        data = pages.data_of(folder)
        facts = {} if outcome == "unfinished" else pages.outcome_of(folder)
        parts = [f"{key.removesuffix('_verdict')}: {value}" for key, value in facts.items() if key.endswith("_verdict")]
        report = folder / REPORT
        link = f'<a href="{quote(str(report))}" target="_blank">{escape(str(report))}</a>' * report.exists()
        words = escape(str(facts.get("message", ", ".join(parts))))
        table = "" if data is None else verdict.table(data)
        self._details.value = f"{verdict.badge(outcome)} {link}<div>{words}</div>{table}"

    async def _refresh(self) -> None:
        launch = self._launch
        if launch is None or time.monotonic() < self._next_look:
            return
        self._next_look = time.monotonic() + _LOOK
        with LOCK:
            if not launch.has_ended:
                text, self._progress.value = launch.progress()
                self._status.value = "Cancelling" if self._stop.is_set() else escape(text or "Running")
                return
            self._launch = None
            self._reserved.close()
            self._enable()
            with self._note.reporting():
                last = launch.finish()
                self._scan(launch.folder)
                if self._stop.is_set() or self._list.index is None:
                    self._note.say("Cancelled." if self._stop.is_set() else last, quiet=self._stop.is_set())

    def close(self) -> None:
        if hasattr(self, "_reserved"):
            self._reserved.close()
        super().close()
