"""Builds, checks, previews and plays a sequence."""

import time
from typing import Any, NamedTuple

import ipywidgets as w
import xarray as xr

from aodlab.base.errors import AodlabError, warn
from aodlab.base.units import time_text, us
from aodlab.engine.ticket import Ticket
from aodlab.patterns import editing
from aodlab.patterns.pattern import Pattern, as_continuing, pattern_text, with_axes
from aodlab.patterns.sequence import Sequence, sequence_text
from aodlab.patterns.tones import Tones
from aodlab.plots.live import Timeline
from aodlab.procedures.arrays import grid
from aodlab.synthesis import preview
from aodlab.widgets import steps
from aodlab.widgets.controls import LOCK, WIDTH, FileRow, Note, Picture, button, field, fold, row, styled, tiles, toggle
from aodlab.widgets.history import History
from aodlab.widgets.panel import Panel, is_settled
from aodlab.widgets.shared import Preview
from aodlab.widgets.steps import Step
from aodlab.widgets.survival import SurvivalForm

_SLOW_MOTION = 6.0  # seconds for the whole sequence
_NOTCHES = 500  # of the time slider
_FRAME = 0.08  # seconds


class _Base(NamedTuple):
    """What the steps follow."""

    sequence: Sequence
    label: str
    python: str
    adopted: bool = False


class _Draft(NamedTuple):
    base: _Base | None = None
    steps: tuple[Step, ...] = ()


class SequencePanel(Panel):
    """Holds, moves, ramps, trigger waits, paths and pictures, from the playing pattern. Preview, play and loop."""

    def _build(self) -> Any:
        self._note, self._play_note = Note(), Note()
        self._draft, self._sequence = _Draft(), Sequence()
        self._known = self.engine.latest
        self._playing: Ticket | None = None  # whose clipping has yet to be told
        self._found: preview.Preview | None = None
        self._atoms: xr.Dataset | None = None
        self._ruler, self._frame = self._shared.ruler, 0.0
        with self._note.reporting():
            kinds = steps.kinds()
        self._forms = [steps.Form(kind, self._ruler) for kind in kinds]
        self._kind = field(w.Dropdown, "Step", 190, options=[(kind.title, index) for index, kind in enumerate(kinds)])
        self._list = w.Select(rows=4, layout={"flex": "1", "min_width": "0"})
        self._timeline, self._check = Timeline(WIDTH), w.HTML()
        self._scrub = field(w.IntSlider, "Time", 255, max=_NOTCHES, readout=False)  # whole, so the page rounds nothing
        self._clock = w.HTML(layout={"width": "66px"})
        self._slow = toggle("Slow motion", "Preview it on the monitor; the light is left alone")
        self._loop = toggle("Loop", "Play it again and again")
        self._add = button("Add", self._append, self._note, "primary", "Add this step at the end")
        self._play = button("Play", self._play_once, self._play_note, "primary")
        self._hold = button("Hold here", self._hold_here, self._play_note, tooltip="Glide the light to this instant")
        self._edits = {
            label: button(label, action, self._note, tooltip=tip)
            for label, action, tip in (
                ("Update", self._update, "Give the chosen step these values"),
                ("Duplicate", self._duplicate, "Repeat the chosen step"),
                ("Remove", self._remove, "Remove the chosen step"),
                ("↑", lambda: self._shift(-1), "Move the chosen step earlier"),
                ("↓", lambda: self._shift(1), "Move the chosen step later"),
            )
        }
        self._history = History(self._draft, self._rebuild, self._note)
        self._survival = SurvivalForm(self.engine.bench.transit, self._follow, lambda: self._set_atoms(None))
        self._files = FileRow("sequence.json", lambda path: self._built().save(path), self._load, self.python)
        self._kind.observe(lambda _: self._choose(), "value")
        self._inputs.watch(self._list, self._note, self._selected)
        self._inputs.watch(self._scrub, self._play_note, self._preview)
        self._inputs.watch(self._slow, self._play_note, self._toggle_slow_motion)
        self._inputs.watch(self._loop, self._play_note, self._looped)
        self._choose()
        self._display()
        update, duplicate, remove, up, down = self._edits.values()
        clear = button("Clear", lambda: self._change(_Draft()), self._note)
        trigger = button("Trigger", self.engine.trigger, self._play_note)
        parts = [
            row(self._kind, self._add, update, duplicate, remove, clear),
            w.VBox(self._forms, layout={"min_height": "56px"}),
            self._note,
            row(self._list, w.VBox([up, down]), w.VBox([self._history.undo, self._history.redo])),
            Picture(self._timeline.layout),
            row(self._scrub, self._clock, self._slow, self._hold),
            row(self._play, self._loop, trigger, self._survival.result),
            self._play_note,
            self._check,
            fold(Atoms=self._survival),
            self._files,
        ]
        return styled(w.VBox(parts, layout={"width": f"{WIDTH + 20}px"}), "body")

    @property
    def sequence(self) -> Sequence:
        """What the steps make."""
        return self._sequence

    def python(self) -> str:
        """The code that makes the panel's sequence and submits it."""
        base, chosen = self._draft
        if base is None:
            return "# There are no steps yet."
        body = "\n".join([base.python, *(step.python for step in chosen), "engine.submit(sequence)"])
        imports = ["from pathlib import Path"] * ("Path(" in body) + [
            "from aodlab import MHz, Pattern, Sequence, Tones"
        ]
        return "\n".join([*imports, *["from aodlab.modules import generators"] * ("generators()" in body), "", body])

    def _built(self) -> Sequence:
        if not len(self._sequence):
            raise AodlabError("There are no steps yet; add one.")
        return self._sequence

    # Editing

    def _choose(self) -> None:
        for index, form in enumerate(self._forms):
            form.layout.display = None if index == self._kind.value else "none"

    def _selected(self) -> None:
        """Line 0 of the list is the start."""
        line = self._list.index or 0
        if line:
            step = self._draft.steps[line - 1]
            self._kind.value = next(index for index, form in enumerate(self._forms) if form.kind is step.kind)
            self._forms[self._kind.value].load(step)
        self._enable()

    def _enable(self) -> None:
        line, count = self._list.index or 0, len(self._draft.steps)
        possible = (line > 0, line > 0, self._draft.base is not None, line > 1, 0 < line < count)
        for control, is_possible in zip(self._edits.values(), possible, strict=True):
            control.disabled = not is_possible

    def _splice(self, first: int, last: int, new: list[Step], line: int) -> None:
        chosen = self._draft.steps
        self._change(self._draft._replace(steps=(*chosen[:first], *new, *chosen[last:])), line)

    def _append(self) -> None:
        count = len(self._draft.steps)
        self._splice(count, count, [self._forms[self._kind.value].step()], count + 1)

    def _update(self) -> None:
        line = self._list.index
        self._splice(line - 1, line, [self._forms[self._kind.value].step()], line)

    def _duplicate(self) -> None:
        line = self._list.index
        self._splice(line, line, [self._draft.steps[line - 1]], line + 1)

    def _remove(self) -> None:
        if line := self._list.index:
            self._splice(line - 1, line, [], line)
        else:  # the steps then start from what is playing now
            self._change(self._draft._replace(base=None))

    def _shift(self, by: int) -> None:
        line = self._list.index
        first = min(line, line + by) - 1
        self._splice(first, first + 2, list(self._draft.steps[first : first + 2][::-1]), line + by)

    def _load(self, path: str) -> None:
        loaded = Sequence.load(path)
        self._change(_Draft(_Base(loaded, f"{path}: {sequence_text(loaded)}", f"sequence = Sequence.load({path!r})")))

    def _change(self, draft: _Draft, line: int | None = None, gesture: object = None) -> None:
        if draft.base is None and draft.steps:
            lit = (one for one in (self.engine.pattern, self._shared.pattern) if one is not None and one.efficiency)
            start = as_continuing(next(lit, None) or grid(self.engine, 1, 0, 0.3))
            python = f"sequence = Sequence.start({editing.source(start)})"
            draft = draft._replace(base=_Base(Sequence.start(start), f"Start: {pattern_text(start)}", python))
        self._rebuild(draft, line)
        self._history.add(self._draft, gesture)

    def _rebuild(self, draft: _Draft, line: int | None = None) -> None:
        """Nothing changes unless the result may play."""
        sequence = draft.base.sequence if draft.base else Sequence()
        for step in draft.steps:
            sequence = step.kind.extend(sequence, **step.values)
        self._found = self.engine.check(sequence) if len(sequence) else None
        self._draft, self._sequence = draft if len(sequence) else _Draft(), sequence
        self._set_atoms(None)
        self._display(line)

    def _display(self, line: int | None = None) -> None:
        base, chosen = self._draft
        found, ruler = self._found, self._ruler
        self._shared.preview = None
        with self._inputs.silently():
            labels = [base.label if base else "Steps start from the pattern that is playing."]
            labels += [steps.label(step, ruler) for step in chosen]
            self._list.options = [(label, index) for index, label in enumerate(labels)]
            self._list.index = min(len(chosen), len(chosen) if line is None else line)
            self._slow.value = False
            self._scrub.value, self._clock.value = 0, time_text(0)
            self._timeline.draw(self._sequence, ruler)
            self._timeline.point_at(0)
            self._files.update()
            self._enable()
        self._check.value = ""
        if found:
            streams = self.engine.bench.card.paced and self.engine.bench.card.mode == "stream"
            alarms = {
                "Peak amplitude": found.clipped,
                "Closest tones": found.closest == 0,
                "Synthesis": not found.in_time,
            }
            facts = [
                fact
                for fact in preview.preview_facts(found, ruler.name, ruler.unit)
                if streams or fact[0] != "Synthesis"
            ]
            self._check.value = tiles(facts, (name for name, raised in alarms.items() if raised))

    # Seeing it

    def _instant(self) -> float:
        return float(self._scrub.value / _NOTCHES * self._built().duration)

    def _preview(self) -> None:
        self._timeline.point_at(self._instant())
        self._clock.value = time_text(self._instant())
        self._shared.preview = Preview(self._sequence, self._instant(), self._atoms, self.engine.latest)

    def _toggle_slow_motion(self) -> None:
        if self._slow.value:
            with self._inputs.silently():
                self._scrub.value = 0 if self._instant() > 0.99 * self._sequence.duration else self._scrub.value
            self._frame = time.monotonic()
            self._preview()

    def _advance(self) -> None:
        passed = time.monotonic() - self._frame
        if passed < _FRAME:
            return
        self._frame += passed
        with self._inputs.silently():
            shown = self._shared.preview
            if shown is None or shown.during is not self.engine.latest:  # it was ended at the monitor, or by a request
                self._slow.value = False
                return
            notches = max(1, round(_NOTCHES * min(passed, 4 * _FRAME) / _SLOW_MOTION))
            self._scrub.value += notches
            self._slow.value = self._scrub.value < self._scrub.max
        self._preview()

    def _set_atoms(self, atoms: xr.Dataset | None) -> None:
        self._atoms = atoms
        self._survival.show(atoms)

    def _follow(self) -> None:
        sequence, (base, chosen) = self._built(), self._draft
        assert base is not None
        sites = base.sequence.at(0)

        def followed(atoms: xr.Dataset) -> None:
            if sequence is self._sequence:
                self._set_atoms(atoms)
                with self._inputs.silently():
                    self._scrub.value, self._slow.value = 0, True
                self._toggle_slow_motion()

        work = self._survival.work(self.engine, sequence, sites, steps.occupancy(chosen[0], sites) if chosen else None)
        self._in_background("atoms", work, followed, self._survival.note)
        self._survival.note.say("Following…", quiet=True)

    # Playing it

    def _sent(self, looping: bool) -> None:
        self._known = self.engine.latest
        with self._inputs.silently():
            self._loop.value = looping

    def _glide(self, pattern: Pattern) -> None:
        self._require_free()
        self._shared.from_a_sequence = self.engine.glide(pattern)

    def _hold_here(self) -> None:
        self._glide(self._built().at(self._instant()))
        self._sent(False)

    def _play_once(self, repeat: bool = False) -> None:
        start = self._built().at(0)
        pairs = zip(start.axes, self._sequence[0].axes, strict=True)
        phased = [
            Tones(now.frequency, now.efficiency, own.phase if len(own) == len(now) else None) for now, own in pairs
        ]
        self._glide(with_axes(start, phased))
        self._playing = self.engine.submit(self._sequence, repeat=repeat)
        self._sent(repeat)
        if self._found and self._found.clipped:
            self._playing.clipping_told = True
            warn(f"About {self._found.clipped:,} values of this sequence are clipped. Ask for less light.")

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
            if self._ruler != self._shared.ruler:
                self._ruler = self._shared.ruler
                for form in self._forms:
                    form.measure_with(self._ruler)
                self._display(self._list.index)
            if self._slow.value:
                self._advance()
            played = self._playing
            if played is not None and is_settled(played):
                self._playing = None
                if played.capped or (played.clipped and not played.clipping_told):
                    with self._play_note.reporting():
                        played.wait(0)  # which tells of it
            if self.engine.latest is not self._known:
                self._adopt(self.engine.latest)

    def _adopt(self, ticket: Ticket | None) -> None:
        """A sequence from elsewhere is taken up, unless that would replace one that was built or loaded here."""
        asked, (base, chosen) = ticket and ticket.asked, self._draft
        is_free = not chosen and (base is None or base.adopted) and not self.engine.reserved
        if isinstance(asked, Sequence) and is_free and asked is not self._sequence:
            if time.monotonic() - self._frame < 1:  # an experiment may send hundreds in a second
                return
            self._frame = time.monotonic()
            with self._note.reporting():
                python = "sequence = ...  # the one that was submitted"
                self._change(
                    _Draft(_Base(asked, f"Submitted: {sequence_text(asked)}", python, True)), gesture="elsewhere"
                )
        self._sent(self._repeating() and asked is self._sequence)
