"""The base class of the panels. It adds the bar, refreshes the panel, runs slow work in threads, and closes it."""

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
from aodlab.widgets.bar import StatusBar
from aodlab.widgets.controls import PANEL_LOCK, InputWatcher, MessageLine, error_text
from aodlab.widgets.shared_state import shared_state_of

Result = TypeVar("Result")
Refresher = Callable[[], Awaitable[None]]
# These intervals are in seconds.
_REFRESH_INTERVAL = 0.025
_RETRY_INTERVAL = 1
_LOOP_CHECK_INTERVAL = 0.25


class _CellExecution(NamedTuple):
    """One run of a notebook's cell. The ids are None if the front end does not send them."""

    cell_id: object
    message_id: object


class _BackgroundJob(NamedTuple):
    future: Future[Any]
    on_result: Callable[[Any], object]
    message: MessageLine


_open_panels: dict["Panel", _CellExecution] = {}


def is_finished(ticket: Ticket | None) -> bool:
    """Return whether a request has played, been replaced or failed, or whether there is none."""
    return ticket is None or ticket.state not in ("queued", "playing")


def has_real_time_deadline(engine: Engine) -> bool:
    """Return whether synthesis must keep up with the card, as it must in a stream on the wall clock."""
    card = engine.bench.card
    return card.paced and card.mode == "stream"


class Panel(w.VBox):  # type: ignore[misc]
    """A widget that controls an engine. A subclass implements ``_build`` and ``_refresh``.

    A panel that stands alone has a bar, and a task that refreshes it. A panel inside the workbench has neither: it
    appends its refresh function to the workbench's list ``_refreshers``.
    """

    def __init__(self, engine: Engine, *, _refreshers: list[Refresher] | None = None) -> None:
        instance("engine", engine, Engine)
        super().__init__()
        self.engine = engine
        self._inputs = InputWatcher()
        self._shared = shared_state_of(engine)
        self._jobs: dict[str, _BackgroundJob] = {}
        self._stop_events: list[threading.Event] = []
        self._executor = ThreadPoolExecutor(1, "aodlab-panel")
        self._refresh_task: asyncio.Task[None] | None = None
        with PANEL_LOCK:
            body = self._build()
            if _refreshers is not None:
                _refreshers.append(self._finish_jobs_and_refresh)
                self.children = [body]
                return
            self._bar = StatusBar(engine)
            self.children = [self._bar, body]
            self.add_class("aod")
        self._close_earlier_panels()
        with suppress(RuntimeError):  # Outside a kernel there is no event loop, and no page to refresh.
            self._refresh_task = asyncio.get_running_loop().create_task(self._refresh_forever())
            self._record_loop_time()
            self._bar.start_status_thread()

    def _build(self) -> Any:
        """Create the panel's controls, and return the widget that holds them."""
        raise NotImplementedError

    async def _refresh(self) -> None:
        """Update the panel from the engine's present state."""

    def _close_earlier_panels(self) -> None:
        """Close the panels of this class that an earlier run of the same cell made.

        If the front end sends no cell ids, every earlier panel of this class is closed.
        """
        from IPython.core.getipython import get_ipython

        header = getattr(get_ipython(), "parent_header", None) or {}
        present = _CellExecution(header.get("metadata", {}).get("cellId"), header.get("msg_id"))
        for panel, earlier in list(_open_panels.items()):
            is_same_cell = earlier.cell_id == present.cell_id
            is_earlier_run = present.cell_id is None or earlier.message_id != present.message_id
            if type(panel) is type(self) and is_same_cell and is_earlier_run:
                panel.close()
        _open_panels[self] = present

    def _record_loop_time(self) -> None:
        """Tell the bar regularly that the event loop is running.

        This is separate from the refresh task, so that a slow camera is not mistaken for a running cell.
        """
        if self.comm is not None:
            self._bar.last_loop_time = time.monotonic()
            asyncio.get_running_loop().call_later(_LOOP_CHECK_INTERVAL, self._record_loop_time)

    async def _refresh_forever(self) -> None:
        """Refresh until the task is cancelled. The bar shows an error until the next refresh that succeeds."""
        last_error = ""
        while True:
            try:
                await self._finish_jobs_and_refresh()
                if last_error and self._bar.message == last_error:
                    last_error = ""
                    self._bar.message = ""
            except Exception as error:
                last_error = error_text(error)
                self._bar.message = last_error
                await asyncio.sleep(_RETRY_INTERVAL)
            await asyncio.sleep(_REFRESH_INTERVAL)

    async def _finish_jobs_and_refresh(self) -> None:
        for name, job in list(self._jobs.items()):
            if job.future.done():
                del self._jobs[name]
                with job.message.catching_errors():
                    result, warnings = job.future.result()
                    for warning in warnings:
                        warn(warning)
                    job.on_result(result)
        await self._refresh()

    def _start_job(
        self, name: str, work: Callable[[], Result], on_result: Callable[[Result], object], message: MessageLine
    ) -> None:
        """Run slow work in a new thread. Only one job of each name can run at a time.

        A later refresh passes the result to ``on_result``, and shows any error or warning on ``message``.
        """
        if self._is_busy(name):
            raise AodlabError("The panel is still busy.")
        future: Future[Any] = Future()

        def run() -> None:
            with collected_warnings() as warnings:
                try:
                    future.set_result((work(), warnings))
                except Exception as error:
                    future.set_exception(error)

        self._jobs[name] = _BackgroundJob(future, on_result, message)
        threading.Thread(target=run, name=f"aodlab-{name}", daemon=True).start()

    def _is_busy(self, job_name: str) -> bool:
        return job_name in self._jobs

    def _new_stop_event(self) -> threading.Event:
        """Return an event that is set by Blank, by Stop, and by closing the panel."""
        event = threading.Event()
        self._stop_events = [*self._stop_events[-1:], event]  # The previous event's job may still be running.
        self._shared.stop_events.add(event)
        return event

    async def _run_in_thread(self, work: Callable[[], Result]) -> Result:
        """Await work on the panel's own thread, so that the kernel goes on answering the page."""
        return await asyncio.wrap_future(self._executor.submit(work))

    def _require_unreserved(self) -> None:
        if self.engine.reserved:
            raise AodlabError("A measurement is using the light. Wait for it, or stop it.")

    def _ipython_display_(self) -> None:
        from IPython.display import display

        load_bokeh()
        display(self._repr_mimebundle_(), raw=True)  # type: ignore[no-untyped-call]

    def __repr__(self) -> str:
        return f"<{type(self).__name__}>"

    def close(self) -> None:
        """Stop refreshing the panel, and remove it from the page. The engine goes on playing."""
        # A widget is also closed when it is collected, even if it is closed already or its constructor failed.
        if getattr(self, "comm", None) is None or not hasattr(self, "_executor"):
            return
        task = self._refresh_task
        if task and not task.get_loop().is_closed():
            task.get_loop().call_soon_threadsafe(task.cancel)
        for event in self._stop_events:
            event.set()
        self._executor.shutdown(wait=False, cancel_futures=True)
        _open_panels.pop(self, None)
        children = self.children
        super().close()
        for child in children:
            close_recursively(child)


def close_recursively(widget: Any) -> None:
    """Close a widget and everything inside it. ipywidgets would otherwise keep them alive, and with them the engine."""
    # A panel closes its own children.
    children = [] if isinstance(widget, Panel) else list(getattr(widget, "children", ()))
    widget.close()
    for part in (*children, getattr(widget, "layout", None), getattr(widget, "style", None)):
        if isinstance(part, w.Widget):
            close_recursively(part)
