"""Undo and redo."""

import time
from collections.abc import Callable
from typing import Generic, TypeVar

from aodlab.widgets.controls import Note, button

T = TypeVar("T")
_DEPTH = 200
_ONE_GESTURE = 1.0  # seconds between the changes of one drag


class History(Generic[T]):
    """`restore(state)` may refuse, and then nothing is lost."""

    def __init__(self, state: T, restore: Callable[[T], object], note: Note) -> None:
        self._states = [state]
        self._at = 0
        self._restore = restore
        self._gesture: tuple[object, float] = (None, 0.0)
        self.undo = button("Undo", lambda: self._go(-1), note)
        self.redo = button("Redo", lambda: self._go(1), note)
        self._enable()

    def add(self, state: T, gesture: object = None) -> None:
        """Changes that follow each other closely, with the same `gesture`, are undone as one."""
        goes_on = (
            gesture is not None and gesture == self._gesture[0] and time.monotonic() - self._gesture[1] < _ONE_GESTURE
        )
        self._states[self._at + (not goes_on) :] = [state]
        del self._states[:-_DEPTH]
        self._at = len(self._states) - 1
        self._gesture = gesture, time.monotonic()
        self._enable()

    def _go(self, step: int) -> None:
        if 0 <= self._at + step < len(self._states):
            self._restore(self._states[self._at + step])
            self._at += step
            self._gesture = None, 0.0
            self._enable()

    def _enable(self) -> None:
        self.undo.disabled = self._at == 0
        self.redo.disabled = self._at == len(self._states) - 1
