"""What every panel has: the bar with the blank button, a refresh task, and an end."""

import asyncio
import threading
import time
from collections.abc import Awaitable, Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from typing import Any, NamedTuple, TypeVar

import ipywidgets as w

from aodlab.base.arguments import instance
from aodlab.base.errors import AodlabError, collected_warnings, warn
from aodlab.engine import Engine
from aodlab.engine.ticket import Ticket
from aodlab.plots.results import load_bokeh
from aodlab.widgets.bar import Bar
from aodlab.widgets.controls import LOCK, Inputs, Note, explained
from aodlab.widgets.shared import shared_by

T = TypeVar("T")
_TICK = 0.025  # seconds
_open: dict["Panel", tuple[object, object]] = {}  # with the cell, and the run of it, that made each
Refresh = Callable[[], Awaitable[None]]


def is_settled(ticket: Ticket | None) -> bool:
    """Whether the light has arrived where the request leads, or never will."""
    return ticket is None or ticket.state not in ("queued", "playing")


class _Job(NamedTuple):
    future: Future[Any]
    then: Callable[[Any], object]
    note: Note


class Panel(w.VBox):  # type: ignore[misc]
    """Alone, a panel has the bar and its own task. Inside the workbench it is a body that the workbench refreshes."""

    def __init__(self, engine: Engine, *, _inside: list[Refresh] | None = None) -> None:
        instance("engine", engine, Engine)
        super().__init__()
        self.engine = engine
        self._inputs = Inputs()
        self._shared = shared_by(engine)
        self._jobs: dict[str, _Job] = {}
        self._halts: list[threading.Event] = []
        self._worker = ThreadPoolExecutor(1, "aodlab-panel")
        self._task: asyncio.Task[None] | None = None
        with LOCK:
            body = self._build()
            if _inside is not None:
                _inside.append(self._catch_up)
                self.children = [body]
                return
            self._bar = Bar(engine)
            self.children = [self._bar, body]
            self.add_class("aod")
        self._replace_earlier()
        with suppress(RuntimeError):  # outside a kernel there is no loop, and nothing to refresh
            self._task = asyncio.get_running_loop().create_task(self._keep_fresh())
            self._watch_the_loop()
            self._bar.keep_reporting()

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

    def _watch_the_loop(self) -> None:
        """Apart from the refreshes, so that a slow camera is not taken for a running cell."""
        if self.comm is not None:
            self._bar.loop_turned = time.monotonic()
            asyncio.get_running_loop().call_later(0.25, self._watch_the_loop)

    async def _keep_fresh(self) -> None:
        trouble = ""
        while True:
            try:
                await self._catch_up()
                if trouble and self._bar.note == trouble:
                    self._bar.note = trouble = ""
            except Exception as error:
                self._bar.note = trouble = explained(error)
                await asyncio.sleep(1)
            await asyncio.sleep(_TICK)

    async def _catch_up(self) -> None:
        for name, (future, then, note) in list(self._jobs.items()):
            if future.done():
                del self._jobs[name]
                with note.reporting():
                    result, warnings = future.result()
                    for warning in warnings:
                        warn(warning)
                    then(result)
        await self._refresh()

    def _in_background(self, name: str, work: Callable[[], T], then: Callable[[T], object], note: Note) -> None:
        """Long work, on a thread of its own. `then` gets the result, and `note` any error."""
        if self._is_busy(name):
            raise AodlabError("The panel is still busy.")
        future: Future[Any] = Future()

        def run() -> None:
            with collected_warnings() as warnings:
                try:
                    future.set_result((work(), warnings))
                except Exception as error:
                    future.set_exception(error)

        self._jobs[name] = _Job(future, then, note)
        threading.Thread(target=run, name=f"aodlab-{name}", daemon=True).start()

    def _is_busy(self, name: str) -> bool:
        return name in self._jobs

    def _halt(self) -> threading.Event:
        """An event that Blank, Stop and closing the panel set."""
        self._halts = [*self._halts[-1:], threading.Event()]
        self._shared.halts.add(self._halts[-1])
        return self._halts[-1]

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
        for halt in self._halts:
            halt.set()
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
