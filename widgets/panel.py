"""What every panel has: the bar with the blank button, a refresh task, and an end."""

import asyncio
import time
from collections.abc import Awaitable, Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from html import escape
from pathlib import Path
from typing import Any, TypeVar

import ipywidgets as w

from aodlab.base.arguments import instance
from aodlab.base.errors import AodlabError
from aodlab.engine import Engine
from aodlab.engine.ticket import Ticket
from aodlab.plots.results import load_bokeh
from aodlab.widgets.controls import LOCK, Inputs, Note, button, explained, row, styled

T = TypeVar("T")
_TICK = 0.025  # seconds
_open: dict["Panel", tuple[object, object]] = {}  # with the cell, and the run of it, that made each
Refresh = Callable[[], Awaitable[None]]


def is_settled(ticket: Ticket | None) -> bool:
    """Whether the light has arrived where the request leads, or never will."""
    return ticket is None or ticket.state not in ("queued", "playing")


def _state_of(engine: Engine) -> str:
    stats, ticket = engine.stats, engine.latest
    if not stats.running:
        return "stopped"
    if engine.reserved:
        return "measuring"
    if stats.waiting:
        return "waiting for a trigger"
    return "blanked" if ticket is None or ticket.asked is None else "streaming"


class Bar(w.VBox):  # type: ignore[misc]
    def __init__(self, engine: Engine) -> None:
        self.engine, self.note, self._state = engine, Note(), w.HTML(layout={"flex": "1", "margin": "0 10px"})
        kind = "simulated" if engine.bench.is_simulated else "real"
        banner = w.HTML(f'<span class="aod-banner aod-{kind}">{kind.upper()} BENCH</span>', layout={"flex": "none"})
        self.start, self.stop = button("Start", engine.start, self.note), button("Stop", engine.close, self.note)
        self.blank = w.Button(
            description="Blank",
            button_style="danger",
            tooltip="Switch the light off now",
            layout={"width": "76px", "flex": "none"},
        )
        self.blank.on_click(self._blank)
        super().__init__([row(banner, self._state, self.start, self.stop, self.blank, width="100%"), self.note])
        styled(self, "bar")

    def _blank(self, _: object) -> None:
        # Outside the panels' lock, so that nothing can keep it waiting.
        try:
            self.engine.blank()
            self.note.say()
        except AodlabError as error:
            self.note.say(explained(error))

    def refresh(self) -> None:
        engine, stats = self.engine, self.engine.stats
        state = _state_of(engine)
        facts = [engine.bench.name, f"{engine.bench.card.sample_rate / 1e6:g} MS/s", engine.backend]
        self._state.value = f"<b>{state}</b> · {escape(' · '.join(filter(None, facts)))}"
        self.start.disabled, self.stop.disabled = stats.running, not stats.running
        if stats.fault:
            self.note.say(stats.fault)


class Panel(w.VBox):  # type: ignore[misc]
    """Alone, a panel has the bar and its own task. Inside the workbench it is a body that the workbench refreshes."""

    def __init__(self, engine: Engine, *, _inside: list[Refresh] | None = None) -> None:
        instance("engine", engine, Engine)
        super().__init__()
        self.engine = engine
        self._inputs = Inputs()
        self._worker = ThreadPoolExecutor(1, "aodlab-panel")
        self._task: asyncio.Task[None] | None = None
        with LOCK:
            body = self._build()
            if _inside is not None:
                _inside.append(self._refresh)
                self.children = [body]
                return
            self._bar = Bar(engine)
            self._bar.refresh()
            look = w.HTML(
                f"<style>{Path(__file__).with_name('style.css').read_text()}</style>", layout={"display": "none"}
            )
            self.children = [look, self._bar, body]
            self.add_class("aod")
        self._replace_earlier()
        with suppress(RuntimeError):  # outside a kernel there is no loop, and nothing to refresh
            self._task = asyncio.get_running_loop().create_task(self._keep_fresh())

    def _build(self) -> Any:
        raise NotImplementedError

    async def _refresh(self) -> None:
        """Catch up with the engine."""

    def _replace_earlier(self) -> None:
        """A cell run again closes the panel of this kind that it made; without cell ids, any earlier one."""
        from IPython.core.getipython import get_ipython

        message = getattr(get_ipython(), "parent_header", None) or {}
        cell = message.get("metadata", {}).get("cellId")
        execution = message.get("msg_id")
        for other, (its_cell, its_execution) in list(_open.items()):
            run_again = its_cell == cell and (cell is None or its_execution != execution)
            if type(other) is type(self) and run_again:
                other.close()
        _open[self] = cell, execution

    async def _keep_fresh(self) -> None:
        last = 0.0
        while True:
            try:
                await self._refresh()
                if time.monotonic() - last > 0.2:
                    last = time.monotonic()
                    self._bar.refresh()
            except Exception as error:
                self._bar.note.say(explained(error))
                await asyncio.sleep(1)
            await asyncio.sleep(_TICK)

    async def _aside(self, work: Callable[[], T]) -> T:
        """On the panel's thread, so that the page stays live."""
        return await asyncio.wrap_future(self._worker.submit(work))

    def _require_free(self) -> None:
        if self.engine.reserved:
            raise AodlabError("A measurement is using the light. Wait for it, or stop it.")

    def _ipython_display_(self) -> None:
        from IPython.display import display

        load_bokeh()
        display(self._repr_mimebundle_(), raw=True)  # type: ignore[no-untyped-call]

    def __repr__(self) -> str:
        return f"<{type(self).__name__}>"

    def close(self) -> None:
        """Stop refreshing, and take the panel off the page. The engine plays on."""
        if getattr(self, "comm", None) is None or not hasattr(self, "_worker"):
            return
        if self._task and not self._task.get_loop().is_closed():
            self._task.get_loop().call_soon_threadsafe(self._task.cancel)
        self._worker.shutdown(wait=False, cancel_futures=True)
        _open.pop(self, None)
        children = self.children
        super().close()
        for child in children:
            discard(child)


def discard(widget: Any) -> None:
    """Close a widget and all inside it; ipywidgets would otherwise keep them, and through them the engine."""
    parts = [] if isinstance(widget, Panel) else list(getattr(widget, "children", ()))
    widget.close()
    for part in (*parts, getattr(widget, "layout", None), getattr(widget, "style", None)):
        if isinstance(part, w.Widget):
            discard(part)
