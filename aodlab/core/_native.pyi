from enum import Enum, IntEnum
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

_Doubles: TypeAlias = NDArray[np.float64]
_Floats: TypeAlias = NDArray[np.float32]
_Three: TypeAlias = tuple[float, float, float]

MAX_TONES: int
MAX_TERMS: int
MAX_CELLS: int
MAX_QUEUED: int
FULL_SCALE: int
UPSAMPLER_PAIRS: list[int]
SECOND_FACTORS: list[int]
SAME_FREQUENCY_TOLERANCE: float
STEERING_TIME: float
POWER_ALLOWANCE: float
POWER_MARGIN: float
LOOP_GRANULE: int
FRESH: int
ENDLESS: int

class Flag(IntEnum):
    RAW = ...
    UNTIL_TRIGGER = ...
    STEER = ...

class PhaseRule(IntEnum):
    CARRY = ...
    SET = ...
    WANTED = ...
    FRESH_ONLY = ...
    STEERED = ...
    PINNED = ...
    STEERED_EXACTLY = ...

class Violation(Enum):
    FREQUENCY = ...
    NEGATIVE = ...
    UNREACHABLE = ...
    POWER = ...
    BEAT = ...

class Kind(Enum):
    PLAY = ...
    SHOW = ...
    BLANK = ...
    HALT = ...
    CALIBRATE = ...
    RECORD = ...

class State(Enum):
    QUEUED = ...
    PLAYING = ...
    RENDERED = ...
    REPLACED = ...
    FAILED = ...

class Model: ...

class Refusal:
    kind: Violation
    segment: int
    axis: int
    tone: int
    other: int
    u: float
    value: float
    frequencies: tuple[float, float]

class Program:
    waits: bool
    def check(self, model: Model | None, limits: _Three, first: int = 0) -> tuple[Refusal | None, bool]: ...
    def detuning(self) -> tuple[list[list[float]], float]: ...
    def uses_model(self, first: int, /) -> bool: ...

class Entry:
    source: list[int]
    kept: list[bool]
    phase: list[float]
    steering: list[float]
    steering_samples: int

class ToneState:
    raw: bool
    def frequency(self, axis: int, /) -> list[float]: ...
    def level(self, axis: int, /) -> list[float]: ...
    def after(self, program: Program, samples: int | None = None) -> ToneState: ...
    def phase(self, axis: int, /) -> list[float]: ...
    def hold_steering_samples(self, program: Program, /) -> int: ...
    def entries(self, program: Program, count: int, /) -> list[list[Entry]]: ...
    def keeps_phase_relation(self, program: Program, /) -> bool: ...

class PowerGuard:
    def __init__(self, limit: float, rate: float, axes: int, /) -> None: ...

class RenderResult:
    clipped: int
    capped: bool
    power: list[float]

class Synthesiser:
    def thread_ids(self) -> list[int]: ...
    def pin(self, ring: int, size: int, /) -> None: ...
    def render(
        self,
        program: Program,
        model: Model | None,
        first: int,
        block_samples: int,
        out: NDArray[np.int16],
        before: ToneState | None = None,
    ) -> int: ...
    def render_guarded(
        self,
        program: Program,
        model: Model | None,
        first: int,
        block_samples: int,
        out: NDArray[np.int16],
        before: ToneState,
        guard: PowerGuard,
    ) -> RenderResult: ...

class Card:
    sizes: list[float]
    marker: bool
    running: bool
    def set_speed(self, speed: float, /) -> None: ...
    def step(self, change: int, /) -> None: ...
    def pulse_start(self) -> None: ...
    def pulse_trigger(self) -> None: ...

class Request:
    state: State
    first: int
    end: int
    over: bool
    clipped: int
    capped: int
    delivered: float
    buffered: float
    stopped_at: int | None
    recording: NDArray[np.int16]

class Stream:
    idle: bool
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
        self, card: Card, synthesiser: Synthesiser, model: Model | None, power_limit: float, restart: bool
    ) -> None: ...
    def offer(
        self,
        kind: Kind,
        requested: float,
        program: Program | None = None,
        laps: int = 1,
        then_blank: bool = False,
        record: int = 0,
        model: Model | None = None,
    ) -> Request | None: ...
    def wait(self, request: Request, seconds: float, /) -> bool: ...
    def remaining(self) -> list[tuple[Program, int]]: ...
    def final_state(self) -> ToneState: ...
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
    detuning: _Doubles | None,
    tolerance: float,
    steers_hold: bool,
) -> Program | None: ...
def fit_loop(
    x: list[float], y: list[float], rate: float, tolerance: float, shortest: int, longest_exact: int, longest: int
) -> tuple[int, list[list[float]]] | None: ...
def cpu_synthesiser(
    kernel: str,
    threads: int,
    hop: int,
    first_band: int,
    halfway: list[float],
    twiddle: _Floats,
    weights: list[_Floats],
    pass_bands: list[float],
    second_weights: list[_Floats],
    second_twiddle: list[_Floats],
    /,
) -> Synthesiser: ...
def cuda_synthesiser(synthesise: int, block_samples: int, direct: bool, /) -> Synthesiser: ...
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
    trigger_line: int | None,
    marker_line: int | None,
) -> Card: ...
def adopt_card(address: int, /) -> Card: ...

class AxisField:
    def __init__(
        self,
        field: NDArray[np.complex128],
        centre: NDArray[np.float64],
        coupling: NDArray[np.float64],
        static_lines: NDArray[np.float64],
    ) -> None: ...

class Aperture:
    def __init__(self, half: int, stride: int, spacing: float, reach: float, /) -> None: ...

def propagate_atoms(
    axes: tuple[AxisField, AxisField],
    aperture: Aperture,
    static_depth: float,
    pull: list[float],
    paths: NDArray[np.int64],
    first: int,
    last: int,
    states: NDArray[np.float64],
    potentials: NDArray[np.float64],
) -> None: ...
