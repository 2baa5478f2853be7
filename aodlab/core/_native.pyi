from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

_Doubles: TypeAlias = NDArray[np.float64]
_Floats: TypeAlias = NDArray[np.float32]
_Three: TypeAlias = tuple[float, float, float]
_Refusal: TypeAlias = tuple[int, int, int, int, float, float]

class Model: ...

class Program:
    def check(self, model: Model | None, limits: _Three) -> _Refusal | None: ...

class Synthesiser:
    def thread_ids(self) -> list[int]: ...
    def pin(self, ring: int, size: int, /) -> None: ...
    def render(
        self, program: Program, model: Model | None, first: int, block_samples: int, out: NDArray[np.int16]
    ) -> int: ...

class Card:
    marker: bool
    running: bool
    def set_speed(self, speed: float, /) -> None: ...
    def step(self, change: int, /) -> None: ...
    def pulse_start(self) -> None: ...
    def pulse_trigger(self) -> None: ...

class Request:
    state: int
    first: int
    end: int
    clipped: int
    recorded: bool
    requested: float
    delivered: float
    buffered: float
    recording: NDArray[np.int16]

class Stream:
    queued: int
    ended: bool
    fault: str
    samples: int
    blocks: int
    played: int
    segments: int
    underruns: int
    restarts: int
    clipped: int
    capped: int
    load: float
    latency: float
    waiting: bool
    power: tuple[float, float]
    def __init__(
        self,
        card: Card,
        synthesiser: Synthesiser,
        model: Model | None,
        power_limit: float,
        blank_when_dry: bool,
        restart: bool,
    ) -> None: ...
    def offer(
        self, kind: int, program: Program | None, model: Model | None, repeat: bool, record: int, requested: float
    ) -> Request | None: ...
    def check(self, model: Model, limits: _Three, /) -> _Refusal | None: ...
    def uses_model(self) -> bool: ...
    def wait(self, request: Request, seconds: float, /) -> bool: ...
    def trigger(self) -> None: ...
    def mark(self, high: bool, /) -> None: ...
    def close(self) -> None: ...
    def thread_id(self) -> int: ...
    def block_times(self) -> list[float]: ...

def model(
    low: float, high: float, alpha: _Doubles, beta: _Doubles, xi: _Three, smooth_sweep: float, rate: float, /
) -> Model: ...
def program(
    rate: float,
    model: Model | None,
    durations: _Doubles,
    layout: NDArray[np.int64],
    frequency: _Doubles,
    level: _Doubles,
    phase: _Doubles | None,
) -> Program | None: ...
def cpu_synthesiser(
    kernel: str,
    threads: int,
    hop: int,
    first_band: int,
    halfway: list[float],
    twiddle: _Floats,
    weights: list[_Floats],
    pass_bands: list[float],
    /,
) -> Synthesiser: ...
def cuda_synthesiser(synthesise: int, attenuate: int, block_samples: int, direct: bool, /) -> Synthesiser: ...
def kernels() -> list[str]: ...
def multiply_add(kernel: str, count: int, /) -> float: ...
def simulated_card(
    axes: int, rate: float, block_samples: int, blocks: int, wall: bool, external_start: bool, /
) -> Card: ...
def spectrum_card(
    axes: int,
    rate: float,
    block_samples: int,
    handle: int,
    ring: int,
    ring_bytes: int,
    onboard_bytes: int,
    on_gpu: bool,
    trigger_line: int,
    marker_line: int,
    /,
) -> Card: ...
