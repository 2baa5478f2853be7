"""The row of the pattern panel with which patterns are kept under a name."""

from collections.abc import Callable, Mapping

import ipywidgets as w

from aodlab.base.errors import AodlabError
from aodlab.patterns.pattern import Pattern
from aodlab.widgets.controls import MessageLine, button, confirmed_button, field, row
from aodlab.widgets.shared_state import SharedPanelState


class NamedPatterns(w.VBox):  # type: ignore[misc]
    """Keeps what ``get_pattern`` returns under a name, and passes a kept pattern to ``recall``."""

    def __init__(
        self, shared: SharedPanelState, get_pattern: Callable[[], Pattern], recall: Callable[[Pattern], object]
    ) -> None:
        self._shared = shared
        self._get_pattern = get_pattern
        self._listed: Mapping[str, Pattern] | None = None
        message = MessageLine()
        self._name = field(w.Text, "Name", 160, tooltip="The name under which Keep stores this pattern")
        self._menu = field(w.Dropdown, "Kept", 180, tooltip="The patterns that are saved with the experiment")
        keep_button = confirmed_button(
            "Keep", self._keep, self._describe_replacement, message, "Store this pattern in the experiment"
        )
        self._recall_button = button(
            "Recall", lambda: recall(shared.named_patterns[self._menu.value]), message, "Glide to the chosen pattern"
        )
        self._delete_button = confirmed_button(
            "Delete", self._delete, lambda: f"This deletes “{self._menu.value}”.", message, "Forget the chosen pattern"
        )
        super().__init__([row(self._name, keep_button, self._menu, self._recall_button, self._delete_button), message])
        self.refresh()

    def _describe_replacement(self) -> str:
        name = self._name.value.strip()
        return f"This replaces “{name}”." if name in self._shared.named_patterns else ""

    def _keep(self) -> None:
        name = self._name.value.strip()
        if not name:
            raise AodlabError("Type a name for the pattern first.")
        self._shared.named_patterns = {**self._shared.named_patterns, name: self._get_pattern()}
        self.refresh()
        self._menu.value = name

    def _delete(self) -> None:
        patterns = dict(self._shared.named_patterns)
        del patterns[self._menu.value]
        self._shared.named_patterns = patterns
        self.refresh()

    def refresh(self) -> None:
        patterns = self._shared.named_patterns
        if patterns is self._listed:
            return
        self._listed = patterns
        self._menu.options = list(patterns)
        self._menu.index = 0 if patterns else None
        for control in (self._menu, self._recall_button, self._delete_button):
            control.disabled = not patterns
