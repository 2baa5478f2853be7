"""The Undo and Redo buttons of a panel."""

import time
from collections.abc import Callable
from typing import Generic, TypeVar

from aodlab.widgets.controls import MessageLine, button

State = TypeVar("State")
_MAX_STATES = 200
_GESTURE_TIMEOUT = 1.0  # The changes of one drag follow each other within this many seconds.


class UndoHistory(Generic[State]):
    """A panel's recent states, with buttons that go back and forth among them.

    The buttons call ``restore(state)``. If that raises an exception, the position in the history does not change.
    """

    def __init__(self, state: State, restore: Callable[[State], object], message: MessageLine) -> None:
        self._states = [state]
        self._position = 0
        self._restore = restore
        self._last_gesture: object = None
        self._last_change_time = 0.0
        self.undo_button = button("Undo", lambda: self._move_by(-1), message, "Take back the last change on this tab")
        self.redo_button = button(
            "Redo", lambda: self._move_by(1), message, "Make the change that was taken back again"
        )
        self._update_buttons()

    def add(self, state: State, gesture: object = None, *, may_pause: bool = False) -> None:
        """Record a new state, and drop those that could have been redone.

        Changes that follow each other closely and have the same ``gesture``, such as a slider, are undone as one.
        With ``may_pause``, they need not follow each other closely.
        """
        now = time.perf_counter()
        is_same_gesture = gesture is not None and gesture == self._last_gesture
        replaces_present_state = is_same_gesture and (may_pause or now - self._last_change_time < _GESTURE_TIMEOUT)
        kept_count = self._position if replaces_present_state else self._position + 1
        self._states = [*self._states[:kept_count], state][-_MAX_STATES:]
        self._position = len(self._states) - 1
        self._last_gesture = gesture
        self._last_change_time = now
        self._update_buttons()

    def _move_by(self, offset: int) -> None:
        position = self._position + offset
        if 0 <= position < len(self._states):
            self._restore(self._states[position])
            self._position = position
            self._last_gesture = None
            self._update_buttons()

    def _update_buttons(self) -> None:
        self.undo_button.disabled = self._position == 0
        self.redo_button.disabled = self._position == len(self._states) - 1
