"""The bar with Blank and Stop, which work while a cell runs. bar.js is its other half.

A running cell holds up the kernel's main shell, and with it every widget. So the page sends these presses on a subshell
of its own, and a thread sends the state back.
"""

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
from aodlab.remote.server import servers_of
from aodlab.widgets.controls import explained
from aodlab.widgets.shared import shared_by

_TARGET = "aodlab.bar"
_LOOK = 0.2  # seconds
_BEAT = 2.0  # seconds between signs of life
_HELD_UP = 1.5  # seconds without a turn of the kernel's loop
_bars: WeakValueDictionary[str, "Bar"] = WeakValueDictionary()
_subshells: list[str] = []  # which a page that is loaded again goes on using


def _opened(channel: Any, message: dict[str, Any]) -> None:
    _subshells[:] = filter(None, [message["header"].get("subshell_id")])

    def pressed(message: dict[str, Any]) -> None:
        data = message["content"]["data"]
        if bar := _bars.get(str(data.get("bar"))):
            bar.press(str(data.get("action")))

    channel.on_msg(pressed)


def _state_of(engine: Engine) -> str:
    stats, ticket = engine.stats, engine.latest
    if not stats.running:
        return "lent to a procedure" if engine.reserved else "stopped"
    if engine.reserved:
        return "measuring"
    if stats.waiting:
        return "waiting for a trigger"
    return "blanked" if ticket is None or ticket.asked is None else f"{engine.bench.card.mode}ing"


class Bar(anywidget.AnyWidget):  # type: ignore[misc]
    _esm = Path(__file__).with_name("bar.js").read_text(encoding="utf-8")
    _css = Path(__file__).with_name("style.css").read_text(encoding="utf-8")
    status = traitlets.Dict().tag(sync=True)

    def __init__(self, engine: Engine) -> None:
        super().__init__()
        self.add_class("aod-bar")
        self.note = ""
        self.loop_turned = time.monotonic()
        self._engine = engine
        self._closed = threading.Event()
        self._reporting = threading.Lock()
        _bars[self.model_id] = self
        comm.get_comm_manager().register_target(_TARGET, _opened)
        self.on_msg(lambda _, content, __: self.press(str(content.get("action"))))
        self._report()

    def keep_reporting(self) -> None:
        def report() -> None:
            while not self._closed.wait(_LOOK):
                self._report()

        threading.Thread(target=report, name="aodlab-bar", daemon=True).start()

    def press(self, action: str) -> None:
        """It takes none of the panels' locks, so that nothing can keep it waiting."""
        engine = self._engine
        if action in ("blank", "stop", "resume"):
            for server in servers_of(engine):
                server.paused = action != "resume"
        if action in ("blank", "stop"):
            for halt in list(shared_by(engine).halts):
                halt.set()
        verbs = {"blank": engine.blank, "stop": engine.close, "start": engine.start}
        needless = (action == "blank" and not engine.stats.running) or (action == "start" and engine.reserved)
        with collected_warnings() as warnings:
            try:
                if action in verbs and not needless:
                    verbs[action]()
            except AodlabError as error:
                warnings.append(explained(error))
        self.note = " ".join(warnings)
        self._report()

    def _report(self) -> None:
        engine, bench = self._engine, self._engine.bench
        with self._reporting, suppress(AttributeError):  # it was closed meanwhile
            stats, servers = engine.stats, servers_of(engine)
            facts = [bench.name, f"{bench.card.sample_rate / 1e6:g} MS/s", engine.backend]
            clients = sorted({client for server in servers for client in server.clients})
            self.status = {
                "id": self.model_id,
                "subshell": "".join(_subshells),
                "beat": int(time.monotonic() / _BEAT),
                "simulated": bench.is_simulated,
                "replays": bench.card.mode == "replay",
                "state": _state_of(engine),
                "facts": " · ".join(filter(None, facts)),
                "running": stats.running,
                "held_up": time.monotonic() - self.loop_turned > _HELD_UP,
                "remote": (", ".join(clients) or f"no one on port {servers[0].port}") if servers else "",
                "paused": any(server.paused for server in servers),
                "note": stats.fault or self.note,
            }

    def close(self) -> None:
        if hasattr(self, "_closed"):
            self._closed.set()
        super().close()
