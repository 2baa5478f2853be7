"""What goes into the card's slots, and how it is rendered and checked."""

import weakref
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from aodlab.base.errors import AodlabError
from aodlab.base.types import Samples
from aodlab.core import _native
from aodlab.synthesis.config import SynthesisConfig

BLOCK = 2**17
_WORTH_POOLING = 2**15  # values
_SPARE_BUFFERS = 6


class Excerpt(NamedTuple):
    """Samples of a program. They depend on the calibration, but their phases do not."""

    program: _native.Program
    before: _native.ToneState
    first: int
    count: int  # type: ignore[assignment]

    def state_after(self) -> _native.ToneState:
        return self.before.after(self.program, self.first + self.count)


@dataclass(eq=False)
class Wave:
    """The content of one slot: excerpts end to end. Several steps may share it."""

    excerpts: tuple[Excerpt, ...]
    is_loop: bool = False
    slot: int | None = None
    samples: Samples = field(default_factory=lambda: np.empty((0, 0), np.int16))
    clipped: int = 0
    power: tuple[float, float] = (0.0, 0.0)

    @property
    def length(self) -> int:
        return sum(excerpt.count for excerpt in self.excerpts)


class Pool:
    """Memory for waves, used again and again, since touching fresh pages takes longer than rendering into them."""

    def __init__(self, slot_samples: int, axes: int) -> None:
        self._axes = axes
        self._values = slot_samples * axes
        self._spare = [np.ones(self._values, np.int16) for _ in range(_SPARE_BUFFERS)]

    def take(self, samples: int) -> Samples:
        values = samples * self._axes
        if values < _WORTH_POOLING or not self._spare:
            return np.empty((samples, self._axes), np.int16)
        buffer = self._spare.pop()
        lent = np.frombuffer(buffer.data, np.int16, values)  # every view of it keeps this one alive
        weakref.finalize(lent, self._spare.append, buffer).atexit = False
        return lent.reshape(samples, self._axes)


class Renderer:
    """Renders waves in the order in which they play, and refuses them if the stream's guard would have acted."""

    def __init__(self, synthesiser: _native.Synthesiser, config: SynthesisConfig, pool: Pool) -> None:
        self._pool = pool
        self._synthesiser = synthesiser
        self._config = config
        self._guard = _native.PowerGuard(config.power_limit, config.rate, config.axes)

    def render(self, wave: Wave) -> None:
        config = self._config
        wave.samples = self._pool.take(wave.length)
        wave.clipped = 0
        energy = np.zeros(2)
        done = 0
        for program, before, first, count in wave.excerpts:
            out = wave.samples[done : done + count]
            try:
                found = self._synthesiser.render_guarded(program, config.model, first, BLOCK, out, before, self._guard)
            except RuntimeError as error:
                raise AodlabError(f"Rendering stopped: {error}") from None
            if found.capped:
                raise self._too_strong()
            wave.clipped += found.clipped
            energy += np.multiply(found.power, count)
            done += count
        wave.power = (float(energy[0] / done), float(energy[1] / done))
        # What comes round again and again has no allowance to live on.
        if wave.is_loop and max(wave.power) > _native.POWER_MARGIN * config.power_limit:
            raise self._too_strong()

    def _too_strong(self) -> AodlabError:
        return AodlabError(
            f"The samples of this request pass the bench's power limit of {self._config.power_limit:g}, so they were "
            "not uploaded. Move close tones apart, or ask for less light."
        )
