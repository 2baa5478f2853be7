"""The bar at the top of a panel, whose Blank and Stop buttons work even while a cell runs. bar.js draws it.

A running cell blocks the kernel's main shell, and with it every widget. The page therefore sends the bar's button
presses on a subshell of its own, and a thread sends the engine's state back.
"""

import os
import threading
import time
from contextlib import suppress
from pathlib import Path
from typing import Any
from weakref import WeakValueDictionary

import anywidget
import comm
import traitlets

from aodlab.base.errors import AodlabError, collected_warnings
from aodlab.engine import Engine
from aodlab.engine.engine import latch_of
from aodlab.remote.server import Server, servers_of
from aodlab.widgets.controls import error_text
from aodlab.widgets.shared_state import shared_state_of

_COMM_TARGET = "aodlab.bar"
_STATUS_INTERVAL = 0.2  # seconds
# The status changes at least once in this many seconds, which tells the page that the kernel is alive.
_HEARTBEAT_INTERVAL = 2.0
# A cell is taken to be running if the kernel's event loop has not run for this many seconds.
_KERNEL_BUSY_THRESHOLD = 1.5
# `aodlab lab` sets this variable to the address of the manual, relative to that of JupyterLab.
_MANUAL_VARIABLE = "AODLAB_MANUAL_URL"
_bars_by_id: WeakValueDictionary[str, "StatusBar"] = WeakValueDictionary()
_latch_lock = threading.Lock()  # Blank and Resume arrive on different threads.
_subshell_id = ""  # A page that is reloaded uses this subshell again, instead of making another.


def _on_channel_opened(channel: Any, open_message: dict[str, Any]) -> None:
    """Pass the button presses that arrive on a page's subshell channel to the bars that they name."""
    global _subshell_id
    _subshell_id = open_message["header"].get("subshell_id") or ""

    def on_message(message: dict[str, Any]) -> None:
        data = message["content"]["data"]
        if bar := _bars_by_id.get(str(data.get("bar"))):
            bar.press(str(data.get("action")), data.get("blanks"))

    channel.on_msg(on_message)


def _describe_engine(engine: Engine) -> str:
    stats = engine.stats
    ticket = engine.latest
    if not stats.running:
        return "lent to a procedure" if engine.reserved else "stopped"
    if latch_of(engine).is_set:
        return "blanked"
    if engine.reserved:
        return "measuring"
    if stats.waiting:
        return "waiting for a trigger"
    if ticket is None or ticket.asked is None:
        return "dark"
    return "replaying" if engine.bench.card.mode == "replay" else "streaming"


def _describe_clients(servers: list[Server]) -> str:
    if not servers:
        return ""
    clients = sorted({client for server in servers for client in server.clients})
    return ", ".join(clients) or f"no one on port {servers[0].port}"


class StatusBar(anywidget.AnyWidget):  # type: ignore[misc]
    """Shows the engine's state, with the buttons Blank, Stop, Start and Resume.

    Its panel sets ``message`` to report an error, and sets ``last_loop_time`` whenever the kernel's event loop runs.
    """

    _esm = Path(__file__).with_name("bar.js").read_text(encoding="utf-8")
    _css = Path(__file__).with_name("style.css").read_text(encoding="utf-8")
    status = traitlets.Dict().tag(sync=True)

    def __init__(self, engine: Engine) -> None:
        super().__init__()
        self.add_class("aod-bar")
        self.message = ""
        self._press_warning = ""  # It stays until the next press.
        self.last_loop_time = time.perf_counter()
        self._engine = engine
        self._closed = threading.Event()
        self._status_lock = threading.Lock()
        _bars_by_id[self.model_id] = self
        comm.get_comm_manager().register_target(_COMM_TARGET, _on_channel_opened)
        # Resume always comes as the widget's own message, and so does every press in a front end without subshells.
        self.on_msg(lambda _widget, content, _buffers: self.press(str(content.get("action")), content.get("blanks")))
        self._update_status()

    def start_status_thread(self) -> None:
        def update_until_closed() -> None:
            while not self._closed.wait(_STATUS_INTERVAL):
                self._update_status()

        threading.Thread(target=update_until_closed, name="aodlab-bar", daemon=True).start()

    def press(self, action: str, seen_blanks: object) -> None:
        """Carry out "blank", "stop", "start" or "resume".

        This takes none of the panels' locks, so that no panel can delay it. A Resume may have waited behind a cell,
        so it counts only if the page had seen every Blank when it was pressed.
        """
        engine = self._engine
        latch = latch_of(engine)
        with _latch_lock:
            if action in ("blank", "stop"):
                latch.set()
            elif action == "resume" and seen_blanks == latch.count:
                latch.release()
            if action != "start":
                for server in servers_of(engine):
                    server.paused = latch.is_set
        if action in ("blank", "stop"):
            for stop_event in list(shared_state_of(engine).stop_events):
                stop_event.set()
        with collected_warnings() as warnings:
            try:
                if action == "blank" and engine.stats.running:
                    engine.blank()
                elif action == "stop":
                    engine.close()
                elif action == "start" and not engine.reserved:
                    engine.start()
            except AodlabError as error:
                warnings.append(error_text(error))
        self._press_warning = " ".join(warnings)
        self._update_status()

    def _update_status(self) -> None:
        engine = self._engine
        bench = engine.bench
        # Setting the status raises AttributeError if another thread has just closed the widget.
        with self._status_lock, suppress(AttributeError):
            stats = engine.stats
            servers = servers_of(engine)
            details = [bench.name, f"{bench.card.sample_rate / 1e6:g} MS/s", engine.backend]
            self.status = {
                "id": self.model_id,
                "subshell": _subshell_id,
                "heartbeat": int(time.perf_counter() / _HEARTBEAT_INTERVAL),
                "simulated": bench.is_simulated,
                "replay_mode": bench.card.mode == "replay",
                "state": _describe_engine(engine),
                "details": " · ".join(detail for detail in details if detail),
                "running": stats.running,
                "kernel_busy": time.perf_counter() - self.last_loop_time > _KERNEL_BUSY_THRESHOLD,
                "remote": _describe_clients(servers),
                "paused": any(server.paused for server in servers),
                "latched": latch_of(engine).is_set,
                "blanks": latch_of(engine).count,
                "manual": os.environ.get(_MANUAL_VARIABLE, ""),
                "message": stats.fault or self._press_warning or self.message,
            }

    def close(self) -> None:
        if hasattr(self, "_closed"):  # A widget is also closed when it is collected, even if its constructor failed.
            self._closed.set()
        super().close()
