"""Builds, checks and plays a sequence."""

from typing import Any

import ipywidgets as w

from aodlab.base.errors import AodlabError
from aodlab.base.units import us
from aodlab.patterns import editing
from aodlab.patterns.pattern import pattern_text
from aodlab.patterns.sequence import Sequence, sequence_text
from aodlab.plots.live import Timeline
from aodlab.procedures.arrays import grid
from aodlab.synthesis.preview import preview_facts
from aodlab.widgets import steps
from aodlab.widgets.controls import LOCK, WIDTH, FileRow, Note, Picture, button, field, row, styled, tiles
from aodlab.widgets.panel import Panel


class SequencePanel(Panel):
    """Holds, moves, ramps, trigger waits, paths and pictures, from the playing pattern. Scrub, play and loop."""

    def _build(self) -> Any:
        self._note, self._play_note = Note(), Note()
        self._steps: list[steps.Step] = []
        self._base: tuple[Sequence, str, str] | None = None  # what the steps follow, its label, and its Python
        self._sequence, self._known = Sequence(), self.engine.latest
        with self._note.reporting():
            kinds = steps.kinds()
        self._forms = [steps.Form(kind) for kind in kinds]
        self._kind = field(w.Dropdown, "Step", 215, options=[(kind.title, index) for index, kind in enumerate(kinds)])
        self._list = w.Select(rows=4, layout={"width": f"{WIDTH - 4}px"})
        self._timeline, self._check = Timeline(WIDTH), w.HTML()
        self._scrub = field(w.FloatSlider, "Time (µs)", 355, readout_format=".0f")
        self._loop = w.ToggleButton(description="Loop", layout={"width": "auto"})
        self._add = button(
            "Add",
            lambda: self._rebuild(self._base, [*self._steps, self._forms[self._kind.value].step()]),
            self._note,
            "primary",
        )
        self._play = button("Play", self._play_once, self._play_note, "primary")
        self._files = FileRow("sequence.json", lambda path: self._built().save(path), self._load, self.python)
        self._kind.observe(lambda _: self._choose(), "value")
        self._inputs.watch(self._scrub, self._play_note, self._scrubbed)
        self._inputs.watch(self._loop, self._play_note, self._looped)
        self._choose()
        self._display()
        parts = [
            row(
                self._kind,
                self._add,
                button("Remove", self._remove, self._note),
                button("Clear", lambda: self._rebuild(None, []), self._note),
            ),
            w.VBox(self._forms, layout={"min_height": "56px"}),
            self._note,
            self._list,
            Picture(self._timeline.layout),
            row(self._scrub, self._play, self._loop, button("Trigger", self.engine.trigger, self._play_note)),
            self._play_note,
            self._check,
            self._files,
        ]
        return styled(w.VBox(parts, layout={"width": f"{WIDTH + 20}px"}), "body")

    @property
    def sequence(self) -> Sequence:
        """What the steps make."""
        return self._sequence

    def python(self) -> str:
        """The code that makes the panel's sequence and submits it."""
        if self._base is None:
            return "# There are no steps yet."
        body = "\n".join([self._base[2], *(step.python for step in self._steps), "engine.submit(sequence)"])
        imports = ["from pathlib import Path"] * ("Path(" in body) + [
            "from aodlab import MHz, Pattern, Sequence, Tones"
        ]
        return "\n".join([*imports, *["from aodlab.modules import generators"] * ("generators()" in body), "", body])

    def _choose(self) -> None:
        for index, form in enumerate(self._forms):
            form.layout.display = None if index == self._kind.value else "none"

    def _built(self) -> Sequence:
        if not len(self._sequence):
            raise AodlabError("There are no steps yet; add one.")
        return self._sequence

    def _rebuild(self, base: tuple[Sequence, str, str] | None, chosen: list[steps.Step]) -> None:
        """Nothing changes unless the result may play."""
        if base is None and chosen:
            start = (self.engine.pattern or grid(self.engine, 1, 0, 0.3)).with_phases(None)
            base = (
                Sequence.start(start),
                f"Start: {pattern_text(start)}",
                f"sequence = Sequence.start({editing.source(start)})",
            )
        sequence = base[0] if base else Sequence()
        for step in chosen:
            sequence = step.kind.extend(sequence, **step.values)
        preview = self.engine.check(sequence) if len(sequence) else None
        self._base, self._steps, self._sequence = base if preview else None, chosen, sequence
        self._check.value = ""
        if preview:
            alarms = {
                "Peak amplitude": preview.clipped,
                "Closest tones": preview.closest == 0,
                "Synthesis": not preview.in_time and self.engine.bench.card.paced,
            }
            self._check.value = tiles(preview_facts(preview), (name for name, raised in alarms.items() if raised))
        self._display()

    def _remove(self) -> None:
        if self._list.index:
            self._rebuild(self._base, [step for index, step in enumerate(self._steps, 1) if index != self._list.index])
        else:
            self._rebuild(None, self._steps)

    def _load(self, path: str) -> None:
        loaded = Sequence.load(path)
        self._rebuild((loaded, f"{path}: {sequence_text(loaded)}", f"sequence = Sequence.load({path!r})"), [])

    def _display(self) -> None:
        with self._inputs.silently():
            labels = [
                self._base[1] if self._base else "Steps start from the pattern that is playing.",
                *(step.label for step in self._steps),
            ]
            self._list.options = [(label, index) for index, label in enumerate(labels)]
            self._list.index = len(labels) - 1
            self._scrub.value, self._scrub.max = 0, self._sequence.duration / us or 1
            self._scrub.step = self._scrub.max / 500
            self._timeline.draw(self._sequence)
            self._timeline.point_at(0)
            self._files.update()

    def _sent(self, looping: bool) -> None:
        self._known = self.engine.latest
        with self._inputs.silently():
            self._loop.value = looping

    def _scrubbed(self) -> None:
        self._require_free()
        seconds = min(self._scrub.value * us, self._built().duration)
        self._timeline.point_at(seconds)
        self.engine.glide(self._sequence.at(seconds))
        self._sent(False)

    def _play_once(self, repeat: bool = False) -> None:
        self._require_free()
        start = self._built().at(0)
        self.engine.glide(start.with_phases("narahashi"))
        self.engine.submit(self._sequence, repeat=repeat)
        self._sent(repeat)

    def _looped(self) -> None:
        try:
            if self._loop.value:
                self._play_once(repeat=True)
            elif self._repeating():  # the pass under way ends, and its last pattern holds
                self.engine.submit(Sequence.start(self.engine.pattern or self._built().end).hold(1 * us))
        finally:
            self._sent(self._repeating())

    def _repeating(self) -> bool:
        ticket = self.engine.latest
        return ticket is not None and ticket.repeating

    async def _refresh(self) -> None:
        with LOCK:
            ticket = self.engine.latest
            if ticket is self._known:
                return
            asked = ticket and ticket.asked
            self._sent(self._repeating() and asked is self._sequence)
            # A sequence from a cell is taken up, unless that would throw away steps that were built here.
            if isinstance(asked, Sequence) and not self._steps and not self.engine.reserved:
                with self._note.reporting():
                    label = f"From a cell: {sequence_text(asked)}"
                    self._rebuild((asked, label, "sequence = ...  # the one that was submitted"), [])
                    self._sent(self._repeating())
