"""The base class of the panels. It adds the bar, refreshes the panel, runs slow work in threads, and closes it."""

import asyncio
import math
import threading
import time
from collections.abc import Awaitable, Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import ipywidgets as w

from aodlab.base.arguments import instance
from aodlab.base.errors import AodlabError, collected_warnings, warn
from aodlab.engine import Engine
from aodlab.engine.engine import latch_of
from aodlab.engine.ticket import Ticket
from aodlab.experiment.experiment import ExperimentContent
from aodlab.plots.results import load_bokeh
from aodlab.remote.server import servers_of
from aodlab.widgets.bar import StatusBar
from aodlab.widgets.controls import PANEL_LOCK, InputWatcher, MessageLine, clear_messages, error_text, styled
from aodlab.widgets.shared_state import shared_state_of

Result = TypeVar("Result")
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


@dataclass
class PanelWork:
    """What the user has made in a panel. It passes to the panel's successor when the cell is run again."""

    content: ExperimentContent
    unapplied_calibration: Any = None  # This is not stored in files.


class PanelHooks(NamedTuple):
    """The functions that a panel hands to the workbench that it is part of."""

    refresh: Callable[[], Awaitable[None]]
    collect_work: Callable[[PanelWork], None]
    open_work: Callable[[PanelWork], None]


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
    appends its functions to the workbench's list ``_hooks``.
    """

    def __init__(self, engine: Engine, *, _hooks: list[PanelHooks] | None = None) -> None:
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
            if _hooks is not None:
                _hooks.append(PanelHooks(self._finish_jobs_and_refresh, self._collect_work, self._open_work))
                self.children = [body]
                return
            self._bar = StatusBar(engine)
            self._opening_message = MessageLine(margin="2px 10px")
            styled(self._opening_message, "offer")
            self.children = [self._bar, self._opening_message, body]
            self.add_class("aod")
            with self._opening_message.catching_errors():
                self._replace_earlier_panels()
        with suppress(RuntimeError):  # Outside a kernel there is no event loop, and no page to refresh.
            self._refresh_task = asyncio.get_running_loop().create_task(self._refresh_forever())
            self._record_loop_time()
            self._bar.start_status_thread()

    def _build(self) -> Any:
        """Create the panel's controls, and return the widget that holds them."""
        raise NotImplementedError

    async def _refresh(self) -> None:
        """Update the panel from the engine's present state."""

    def _collect_work(self, work: PanelWork) -> None:
        """Add this panel's part to ``work``."""

    def _open_work(self, work: PanelWork) -> None:
        """Take this panel's part from ``work``, without changing the light."""

    def _before_closing(self) -> None:
        """Store what must not be lost."""

    def _recover_work(self) -> None:
        """Open what an earlier kernel has left. This is called if there is no earlier panel to replace."""

    def _replace_earlier_panels(self) -> None:
        """Close the panels of this class that an earlier run of the same cell made, and go on with their work.

        If the front end sends no cell ids, every earlier panel of this class is closed.
        """
        from IPython.core.getipython import get_ipython

        shell: Any = get_ipython()
        header = getattr(shell, "parent_header", None) or {}
        present = _CellExecution(header.get("metadata", {}).get("cellId"), header.get("msg_id"))
        replaced = []
        for panel, earlier in list(_open_panels.items()):
            is_same_cell = earlier.cell_id == present.cell_id
            is_earlier_run = present.cell_id is None or earlier.message_id != present.message_id
            if type(panel) is type(self) and is_same_cell and is_earlier_run:
                replaced.append(panel)
        _open_panels[self] = present
        if not replaced:
            self._recover_work()
            return
        work = PanelWork(ExperimentContent())
        replaced[-1]._collect_work(work)  # noqa: SLF001 - It is of this class.
        for panel in replaced:
            panel.close()
            if panel.engine is not self.engine and present.cell_id is not None:
                _retire_engine(panel.engine, shell.user_ns)
        self._open_work(work)

    def _record_loop_time(self) -> None:
        """Tell the bar regularly that the event loop is running.

        This is separate from the refresh task, so that a slow camera is not mistaken for a running cell.
        """
        if self.comm is not None:
            self._bar.last_loop_time = time.perf_counter()
            asyncio.get_running_loop().call_later(_LOOP_CHECK_INTERVAL, self._record_loop_time)

    async def _refresh_forever(self) -> None:
        """Refresh until the task is cancelled. The bar shows an error until the next refresh that succeeds."""
        last_error = ""
        latch = latch_of(self.engine)
        was_latched = latch.is_set
        while True:
            has_resumed = was_latched and not latch.is_set
            was_latched = latch.is_set
            clear_messages(due_by=math.inf if has_resumed else time.perf_counter())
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
                with job.message.catching_errors(lasting=True):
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

    def _require_light_available(self) -> None:
        latch_of(self.engine).require_released()
        self._require_unreserved()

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
        if self in _open_panels:
            self._before_closing()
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


def _retire_engine(engine: Engine, variables: dict[str, Any]) -> None:
    """Close an engine whose panel has been replaced by that of another engine, together with its servers.

    If the notebook still has a name for it, or it is playing on a real card of its own, it goes on, with a warning.
    """
    is_named = any(value is engine for name, value in list(variables.items()) if not name.startswith("_"))
    is_on_real_card = engine.stats.running and not engine.bench.is_simulated
    if is_named or is_on_real_card:
        if engine.stats.running:
            warn("The engine that this cell showed before is still running, and this Blank does not reach it.")
        return
    for server in servers_of(engine):
        server.close()
        warn(f"The server on port {server.port} was closed with the earlier engine. Call serve again for this one.")
    engine.close()


def close_recursively(widget: Any) -> None:
    """Close a widget and everything inside it. ipywidgets would otherwise keep them alive, and with them the engine."""
    # A panel closes its own children.
    children = [] if isinstance(widget, Panel) else list(getattr(widget, "children", ()))
    widget.close()
    for part in (*children, getattr(widget, "layout", None), getattr(widget, "style", None)):
        if isinstance(part, w.Widget):
            close_recursively(part)
