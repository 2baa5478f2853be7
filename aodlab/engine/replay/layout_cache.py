"""Remembers the layouts of the sequences that have played, so that they can play again from the same slots."""

import weakref
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

from aodlab.base.types import Floats
from aodlab.core import _native
from aodlab.engine.player import PlayOptions
from aodlab.engine.replay.layout import Layout, reserved_room, waveforms_of
from aodlab.engine.replay.step_graph import StepGraph
from aodlab.engine.replay.waveforms import Waveform
from aodlab.hardware.sequencer import SequencerLimits
from aodlab.synthesis.config import CheckedProgram

_MAX_LAYOUTS = 64
# The computer keeps a copy of each slot. Beside the largest layout, this share of the card's memory is kept.
_MAX_MEMORY_SHARE = 1 / 8


class Origin(NamedTuple):
    """Everything that a layout was planned from."""

    checked: CheckedProgram
    options: PlayOptions
    before: _native.ToneState
    prefix: bytes  # The last samples of the request before, if they share the first slot.


@dataclass(eq=False)
class _Entry:
    program: _native.Program
    laps: int
    then_blank: bool
    before: _native.ToneState
    prefix: bytes
    layout: Layout
    waveforms: list[Waveform]
    samples: int
    durations: weakref.ref[Floats]  # This array lives for as long as the user's sequence does.

    def matches(self, origin: Origin) -> bool:
        options = origin.options
        return (
            self.program is origin.checked.program
            and (self.laps, self.then_blank, self.prefix) == (options.laps, options.then_blank, origin.prefix)
            and self.before.starts_alike(origin.before, self.program)
        )


class LayoutCache:
    """Keeps layouts for as long as their sequences exist. The graph keeps their slots until it needs the room."""

    def __init__(self, graph: StepGraph, limits: SequencerLimits) -> None:
        self._graph = graph
        self._max_slots = limits.slots - 2 * reserved_room(limits.slots).slots
        self._max_samples = _MAX_MEMORY_SHARE * limits.slots * limits.slot_samples
        self._entries: dict[int, _Entry] = {}  # The key is the layout's id, and the latest to be used comes last.

    def find(self, origin: Origin) -> Layout | None:
        """Return a layout whose samples are those that planning from this origin would give, if there is one."""
        for entry in list(self._entries.values()):
            if entry.durations() is None:
                self._remove(entry)
        found = next((entry for entry in self._entries.values() if entry.matches(origin)), None)
        if found is None:
            return None
        self._entries[id(found.layout)] = self._entries.pop(id(found.layout))
        return found.layout

    def add(self, origin: Origin, layout: Layout) -> None:
        """Remember a layout, unless it is known already or does not fit into the card at once."""
        if id(layout) in self._entries:
            return
        played = layout.waveforms()
        waveforms = played + waveforms_of(layout.pause_loops())
        if len(waveforms) > self._max_slots:
            return
        checked, options, before, prefix = origin
        samples = sum(waveform.length for waveform in waveforms)
        durations = weakref.ref(checked.packed.durations)
        self._entries[id(layout)] = _Entry(
            checked.program, options.laps, options.then_blank, before, prefix, layout, waveforms, samples, durations
        )
        while self._is_too_large():
            self._remove(next(iter(self._entries.values())))

    def keep_slots(self, layout: Layout, waveforms: Iterable[Waveform]) -> None:
        """Keep the slots of some staged waveforms, if their layout is remembered."""
        if entry := self._entries.get(id(layout)):
            self._graph.keep(set(waveforms).intersection(entry.waveforms))

    def stage_slots(self, layout: Layout) -> None:
        """Stage whatever the card still has of a layout."""
        if entry := self._entries.get(id(layout)):
            self._graph.stage_kept(entry.waveforms)

    def clear(self) -> None:
        for entry in list(self._entries.values()):
            self._remove(entry)

    def _is_too_large(self) -> bool:
        sizes = [entry.samples for entry in self._entries.values()]
        return len(sizes) > _MAX_LAYOUTS or sum(sizes) - max(sizes) > self._max_samples

    def _remove(self, entry: _Entry) -> None:
        del self._entries[id(entry.layout)]
        self._graph.stop_keeping(entry.waveforms)
