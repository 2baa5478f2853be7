"""The waveforms that go into the card's slots, and how they are rendered and checked."""

import weakref
from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from aodlab.base.errors import AodlabError
from aodlab.base.types import Floats, Samples
from aodlab.core import _native
from aodlab.engine.replay.threads import stop_if_cancelled
from aodlab.synthesis.config import SynthesisConfig

RENDER_BLOCK = 2**17  # samples
_MIN_POOLED_SAMPLES = 2**14
_POOLED_SAMPLES = 2**20
_HUGE_PAGE = 2**21  # bytes
_MAX_SPARE_BUFFERS = 72  # These hold 100 ms at 700 MS/s.


class Excerpt(NamedTuple):
    """A stretch of a program's samples. The samples depend on the calibration, but the phases do not."""

    program: _native.Program
    before: _native.ToneState  # The program follows this tone state.
    start: int
    length: int

    def end_state(self) -> _native.ToneState:
        """Return the tone state at the end of the excerpt."""
        return self.before.after(self.program, self.start + self.length)


def total_length(excerpts: tuple[Excerpt, ...]) -> int:
    return sum(excerpt.length for excerpt in excerpts)


def slice_excerpts(excerpts: tuple[Excerpt, ...], start: int, end: int) -> tuple[Excerpt, ...]:
    """Return the samples from `start` to `end` of excerpts that play one after another."""
    selected = []
    offset = 0
    for excerpt in excerpts:
        first = max(start - offset, 0)
        last = min(end - offset, excerpt.length)
        if first < last:
            selected.append(Excerpt(excerpt.program, excerpt.before, excerpt.start + first, last - first))
        offset += excerpt.length
    return tuple(selected)


@dataclass(frozen=True, eq=False)
class Loop:
    """Identifies the waveforms that together repeat without end."""

    length: int


@dataclass(frozen=True, eq=False)
class Waveform:
    """Describes the content of one slot. Steps that share a Waveform object share its slot."""

    excerpts: tuple[Excerpt, ...]
    length: int
    loop: Loop | None = None


class RenderedWaveform(NamedTuple):
    samples: Samples
    clipped: int = 0  # The number of values that saturated.
    power: tuple[float, float] = (0.0, 0.0)  # The mean power fraction of each axis.
    is_capped: bool = False

    @property
    def is_distorted(self) -> bool:
        return self.is_capped or self.clipped > 0


class BufferPool:
    """Reuses the memory of waveforms, because touching fresh pages takes longer than rendering into them."""

    def __init__(self, axes: int, buffers: int) -> None:
        self._axes = axes
        self._spare = deque(np.ones(_POOLED_SAMPLES * axes, np.int16) for _ in range(buffers))
        # Further buffers are made as they are needed, but only for waveforms that fill at least half of one.
        self._spare_for_long: deque[Samples] = deque(maxlen=_MAX_SPARE_BUFFERS)

    def take(self, samples: int) -> Samples:
        """Return an array that goes back to the pool when nothing refers to it any more."""
        is_long = samples >= _POOLED_SAMPLES // 2
        suits_pool = _MIN_POOLED_SAMPLES <= samples <= _POOLED_SAMPLES
        if not (suits_pool and (self._spare or is_long)):
            return np.empty((samples, self._axes), np.int16)
        spare = self._spare_for_long if is_long and (self._spare_for_long or not self._spare) else self._spare
        buffer = spare.pop() if spare else self._allocate()
        base_of_views = np.frombuffer(buffer.data, np.int16, samples * self._axes)
        weakref.finalize(base_of_views, spare.append, buffer).atexit = False
        return base_of_views.reshape(samples, self._axes)

    def _allocate(self) -> Samples:
        """Return a buffer that starts on a huge page, so that filling it takes a few page faults and not hundreds."""
        size = _POOLED_SAMPLES * self._axes * np.dtype(np.int16).itemsize
        memory = np.empty(size + _HUGE_PAGE, np.uint8)
        start = -memory.ctypes.data % _HUGE_PAGE
        return memory[start : start + size].view(np.int16)


class Renderer:
    """Renders waveforms in the order in which they play, under the power guard.

    A waveform that the guard caps is refused. With `may_cap` it is kept as the guard has left it, as in a stream. That
    is for accepted requests, which passed this test but may have been planned again from other phases.
    """

    def __init__(
        self, synthesiser: _native.Synthesiser, config: SynthesisConfig, pool: BufferPool, may_cap: bool
    ) -> None:
        self._may_cap = may_cap
        self._synthesiser = synthesiser
        self._config = config
        self._pool = pool
        self._guard = _native.PowerGuard(config.power_limit, config.rate, config.axes)
        self._loop_totals: dict[Loop, tuple[int, Floats]] = {}  # The samples and the energy so far.

    def render(self, waveform: Waveform) -> RenderedWaveform:
        samples = self._pool.take(waveform.length)
        clipped = 0
        is_capped = False
        energy = np.zeros(2)
        done = 0
        for excerpt in waveform.excerpts:
            result = self._render_excerpt(excerpt, samples[done : done + excerpt.length])
            clipped += result.clipped
            is_capped = is_capped or result.capped
            energy += np.multiply(result.power, excerpt.length)
            done += excerpt.length
        if waveform.loop is not None:
            self._check_loop_power(waveform.loop, done, energy)
        power_x, power_y = (energy / done).tolist()
        return RenderedWaveform(samples, clipped, (power_x, power_y), is_capped)

    def check(self, waveforms: Iterable[Waveform]) -> None:
        """Render waveforms only to see whether they are refused."""
        for waveform in waveforms:
            stop_if_cancelled()
            self.render(waveform)

    def _check_loop_power(self, loop: Loop, samples: int, energy: Floats) -> None:
        """Hold a loop's mean power to the limit. The guard's allowance for brief excesses does not apply to it."""
        earlier_samples, earlier_energy = self._loop_totals.get(loop, (0, np.zeros(2)))
        samples += earlier_samples
        energy = energy + earlier_energy
        self._loop_totals[loop] = (samples, energy)
        if samples == loop.length and energy.max() / samples > _native.POWER_MARGIN * self._config.power_limit:
            raise self._power_error()

    def _render_excerpt(self, excerpt: Excerpt, out: Samples) -> _native.RenderResult:
        try:
            result = self._synthesiser.render_guarded(
                excerpt.program,
                self._config.model,
                excerpt.start,
                RENDER_BLOCK,
                out,
                excerpt.before,
                self._guard,
                self._config.markers,
            )
        except RuntimeError as error:
            raise AodlabError(f"Rendering stopped: {error}") from None
        if result.capped and not self._may_cap:
            raise self._power_error()
        return result

    def _power_error(self) -> AodlabError:
        return AodlabError(
            f"The samples of this request pass the bench's power limit of {self._config.power_limit:g}, so they were "
            "not uploaded. Move close tones apart, or ask for less light."
        )
