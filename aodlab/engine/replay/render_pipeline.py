"""Keeps the render thread ahead of the uploads, even from one chunk of a request to the next."""

from collections import deque
from collections.abc import Iterator
from functools import partial

from aodlab.engine.replay.card_session import CardSession
from aodlab.engine.replay.threads import Task
from aodlab.engine.replay.waveforms import RenderedWaveform, Renderer, Waveform


class RenderPipeline:
    """Renders up to two slots ahead of the waveform that is being uploaded."""

    def __init__(self, session: CardSession) -> None:
        self._session = session
        self._lead = session.device.limits.slot_samples
        self._tasks: dict[Waveform, Task[RenderedWaveform]] = {}

    def render(
        self, waveforms: list[Waveform], upcoming: list[Waveform], renderer: Renderer
    ) -> Iterator[tuple[Waveform, RenderedWaveform]]:
        """Yield each waveform with its samples. Work on the `upcoming` ones begins meanwhile, for the next call."""
        unstarted = deque(waveform for waveform in dict.fromkeys(waveforms + upcoming) if waveform not in self._tasks)
        for waveform in waveforms:
            while unstarted and (waveform not in self._tasks or self._samples_beyond(waveform) < self._lead):
                following = unstarted.popleft()
                self._tasks[following] = self._session.render_thread.submit(partial(renderer.render, following))
            yield waveform, self._session.wait_for(self._tasks.pop(waveform))

    def cancel(self) -> None:
        """Drop everything that has been begun."""
        for task in self._tasks.values():
            task.is_cancelled = True
        self._tasks.clear()

    def _samples_beyond(self, waveform: Waveform) -> int:
        return sum(other.length for other in self._tasks if other is not waveform)
