"""What every panel has: the bar with the blank button, a refresh task, and an end."""

import asyncio
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from html import escape
from pathlib import Path
from typing import Any, TypeVar

import ipywidgets as w

from aodlab._errors import AodlabError, instance
from aodlab.engine import Engine
from aodlab.plots.results import load_bokeh
from aodlab.widgets.controls import LOCK, Note, button, explained, row, styled

T = TypeVar("T")
_TICK = 0.025  # seconds
_open: list["Panel"] = []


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
        state = (
            "stopped"
            if not stats.running
            else "measuring"
            if engine._measuring
            else "waiting for a trigger"
            if stats.waiting
            else "blanked"
            if engine._asked is None
            else "streaming"
        )
        facts = [engine.bench.name, f"{engine.bench.card.sample_rate / 1e6:g} MS/s", engine.backend]
        self._state.value = f"<b>{state}</b> · {escape(' · '.join(filter(None, facts)))}"
        self.start.disabled, self.stop.disabled = stats.running, not stats.running
        if stats.fault:
            self.note.say(stats.fault)


class Panel(w.VBox):  # type: ignore[misc]
    """Alone, a panel has the bar and its own task. Inside the workbench it is a body that the workbench refreshes."""

    def __init__(self, engine: Engine, *, _inside: bool = False) -> None:
        instance("engine", engine, Engine)
        super().__init__()
        self.engine, self._quiet = engine, 0
        self._worker = ThreadPoolExecutor(1, "aodlab-panel")
        self._task: asyncio.Task[None] | None = None
        with LOCK:
            body = self._build()
            if _inside:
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
        self._cell, self._execution = message.get("metadata", {}).get("cellId"), message.get("msg_id")
        for other in list(_open):
            if (
                type(other) is type(self)
                and other._cell == self._cell
                and (self._cell is None or other._execution != self._execution)
            ):
                other.close()
        _open.append(self)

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

    @contextmanager
    def _silently(self) -> Iterator[None]:
        """Setting controls inside does not count as the user changing them."""
        with LOCK:
            self._quiet += 1
            try:
                yield
            finally:
                self._quiet -= 1

    def _watch(self, control: Any, note: Note, action: Callable[[], object]) -> None:
        def changed(change: Any) -> None:
            # The page rounds a slider's value to its step and sends that back, which is no wish of the user's.
            rounding = isinstance(control, w.FloatSlider) and abs(change.new - change.old) < 0.501 * control.step
            with LOCK:
                if not self._quiet and not rounding:
                    with note.reporting():
                        action()

        control.observe(changed, "value")

    def _require_free(self) -> None:
        if self.engine._measuring:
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
        if self in _open:
            _open.remove(self)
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
