"""The Python interface of the native core. ``bindings/`` implements it; the paths here are relative to this folder."""

from collections.abc import Sequence
from enum import Enum, IntEnum
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

_Doubles: TypeAlias = NDArray[np.float64]
_Floats: TypeAlias = NDArray[np.float32]
_FloatTriple: TypeAlias = tuple[float, float, float]

MAX_TONES: int  # The most tones on one axis.
MAX_TERMS: int  # The most terms in a polynomial.
MAX_CELLS: int  # The most intervals in a calibration's table.
MAX_QUEUED: int  # The most requests that a stream queues for playing.
FULL_SCALE: int  # The largest value of a sample.
UPSAMPLER_PAIRS: list[int]  # The numbers of tap pairs that the CPU's upsampler supports.
SECOND_FACTORS: list[int]  # The hops in a coarse hop, for each of the two second-level filter banks.
SAME_FREQUENCY_TOLERANCE: float  # Frequencies within this many Hz count as equal.
STEERING_TIME: float  # The seconds that steering takes, except in a steering segment.
PHASE_MEMORY: float  # A tone keeps its phase if it is dark for fewer seconds than this.
MAX_MARKERS: int  # The number of marker lines.
MARKERS_HIGH_SHIFT: int  # From this bit on, a segment's flags give the marker lines that go high.
MARKERS_LOW_SHIFT: int  # From this bit on, they give the lines that go low.
MAX_REPEAT_COUNT: int  # The passes of one repeat.
MAX_REPEAT_DEPTH: int  # Repeats may be nested this deep.
POWER_ALLOWANCE: float  # The power guard's allowance, in seconds at the limiting power.
POWER_MARGIN: float  # The factor by which the power guard's limit exceeds the bench's.
BALANCE_STEPS: int
FRESH: int  # The source of a tone that continues no earlier one; see Entry.
ENDLESS: int  # The number of laps of a request that repeats until another is queued.

class Flag(IntEnum):
    """The properties of a segment, as bits of the flags in a layout. ``loop/segment.hpp`` explains each."""

    RAW = ...
    UNTIL_TRIGGER = ...
    STEER = ...
    STEER_TO_BEST = ...
    BLANK = ...

class PhaseRule(IntEnum):
    """How a segment's given phases are to be used. ``loop/segment.hpp`` explains each."""

    CARRY = ...
    SET = ...
    WANTED = ...
    FRESH_ONLY = ...
    STEERED = ...
    PINNED = ...
    STEERED_EXACTLY = ...

class Violation(Enum):
    """Which limit a program breaks. ``loop/check.hpp`` explains each."""

    FREQUENCY = ...
    NEGATIVE = ...
    UNREACHABLE = ...
    POWER = ...
    BEAT = ...
    INTERFERENCE = ...

class Kind(Enum):
    """What a request asks the stream to do. ``loop/request.hpp`` explains each."""

    PLAY = ...
    SHOW = ...
    BLANK = ...
    HALT = ...
    CALIBRATE = ...
    RECORD = ...

class State(Enum):
    """How far a request has got. ``loop/request.hpp`` explains each."""

    QUEUED = ...
    PLAYING = ...
    RENDERED = ...
    REPLACED = ...
    FAILED = ...

class Model:
    """A calibration, prepared for one sample rate. ``model()`` makes one."""

class Refusal:
    """Where and how a program breaks a limit. ``loop/check.hpp`` explains the fields."""

    kind: Violation
    segment: int
    axis: int
    tone: int
    other: int
    u: float
    value: float
    frequencies: tuple[float, float]

class Program:
    """A sequence, converted for one sample rate. ``program()`` makes one. ``waits`` says if it has a trigger wait."""

    waits: bool
    is_balanced: bool  # Some segment, or the final hold, has a balance.
    fastest_chirp: float  # The largest chirp of a lit tone in any segment that is not raw, in Hz per second.
    def check(self, model: Model | None, limits: _FloatTriple, first: int = 0) -> tuple[Refusal | None, bool]:
        """Check the segments from ``first`` on against the limits: the lowest and highest frequency, and the power.

        Return the first refusal or None, and whether some choice of phases could make the program clip.
        """
    def detuning(self) -> tuple[list[list[float]], float]:
        """Return the detuning of each tone of the final hold, by axis, and the largest in the program, in Hz."""
    def uses_model(self, first: int, /) -> bool:
        """Return whether the final hold, or any segment from ``first`` on, is not raw."""

class Entry:
    """How the tones of one axis enter a segment, with phases in turns. ``loop/phases.hpp`` explains the lists."""

    source: list[int]
    kept: list[bool]
    phase: list[float]
    steering: list[float]
    steering_samples: int
    absent_source: list[int]
    absent_phase: list[float]
    has_merged_tones: bool

class ToneState:
    """The frequency, level and phase of every tone at one instant. A new one is silence."""

    raw: bool
    balance: float
    markers: int
    def absent_frequency(self, axis: int, /) -> list[float]:
        """Return the frequencies of the tones that are not in the segment, but whose phases are remembered."""
    def absent_phase(self, axis: int, /) -> list[float]:
        """Return the phases of those tones, in turns."""
    def frequency(self, axis: int, /) -> list[float]:
        """Return the frequencies of an axis's tones, in Hz."""
    def level(self, axis: int, /) -> list[float]:
        """Return the levels of an axis's tones. A tone that makes no sound has the level zero."""
    def after(self, program: Program, samples: int | None = None) -> ToneState:
        """Return the state after that many samples of a program that follows this state.

        Without a number, return the state once the final hold has begun and any steering is complete.
        """
    def phase(self, axis: int, /) -> list[float]:
        """Return the phases of an axis's tones, in turns."""
    def can_improve_hold(self, program: Program, /) -> bool:
        """Return whether steering could give the program's final hold better phases than it starts with."""
    def settling_samples(self, program: Program, /) -> list[int]:
        """Return, for each segment that plays, the samples until steering ends and dark tones are forgotten."""
    def hold_settling_samples(self, program: Program, /) -> int:
        """Return the same for the program's final hold."""
    def entries(self, program: Program, count: int, /) -> list[list[Entry]]:
        """Return how each axis enters each of the program's first ``count`` segments, if it follows this state."""
    def starts_alike(self, other: ToneState, program: Program, /) -> bool:
        """Return whether the program has the same samples after this state as after the other."""
    def keeps_phase_relation(self, program: Program, /) -> bool:
        """Return whether, on each axis, the program starts all tones anew or continues all in their phase relation."""

class PowerGuard:
    """Caps the rf power of one continuous series of samples at ``limit``, which is a power fraction."""

    def __init__(self, limit: float, rate: float, axes: int, /) -> None: ...

class RenderResult:
    """How many values clipped, whether the guard attenuated any, and each axis's mean power fraction."""

    clipped: int
    capped: bool
    power: list[float]

class Synthesiser:
    """A back end that makes samples. ``cpu_synthesiser()`` and ``cuda_synthesiser()`` make one."""

    def thread_ids(self) -> list[int]:
        """Return the operating system's ids of the worker threads. Only a CPU synthesiser has any."""
    def pin(self, ring: int, size: int, /) -> None:
        """Page-lock ``size`` bytes at the address ``ring``, so that the GPU can copy straight into them (CUDA only)."""
    def render(
        self,
        program: Program,
        model: Model | None,
        first: int,
        block_samples: int,
        out: NDArray[np.int16],
        before: ToneState | None = None,
    ) -> int:
        """Fill ``out``, of shape (samples, axes), from the program's sample ``first`` on.

        The program follows the state ``before``, or silence. Return the number of values that clipped.
        """
    def render_guarded(
        self,
        program: Program,
        model: Model | None,
        first: int,
        block_samples: int,
        out: NDArray[np.int16],
        before: ToneState,
        guard: PowerGuard,
        markers: int,
    ) -> RenderResult:
        """Render as ``render()`` does, pass the samples through the power guard, and add that many marker lines."""

class Card:
    """A card for stream mode.

    ``sizes`` holds its number of axes, its sample rate and its block length. All else needs a simulated card.
    """

    sizes: list[float]
    marker: bool
    running: bool
    def set_speed(self, speed: float, /) -> None:
        """Set how many seconds of a sequence the virtual clock plays in a second; 0 is as fast as possible."""
    def step(self, change: int, /) -> None:
        """Add to a count. While it is positive, the virtual clock stands still in a hold unless a request needs it."""
    def pulse_start(self) -> None:
        """Simulate the external trigger that starts the output."""
    def pulse_trigger(self) -> None:
        """Simulate an edge at the trigger input."""
    def start_recording(self, samples: int, /) -> None:
        """Begin to copy the next samples that reach the card, with their marker bits."""
    def is_recording(self) -> bool:
        """Return whether some of those samples have yet to come."""
    def finish_recording(self) -> bytes:
        """End the recording, and return its samples. Those that never came are zero."""

class Request:
    """The progress of a request to a stream. ``loop/request.hpp`` explains the fields."""

    state: State
    first: int
    end: int
    accepted: bool
    gap: int
    over: bool
    clipped: int
    capped: int
    delivered: float
    buffered: float
    stopped_at: int | None
    recording: NDArray[np.int16]

class Stream:
    """The streaming thread, which starts at once. ``loop/stream.hpp`` and ``loop/loop.hpp`` explain the fields."""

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
        self,
        card: Card,
        synthesiser: Synthesiser,
        model: Model | None,
        power_limit: float,
        restart: bool,
        markers: int = 0,
    ) -> None: ...
    def make_request(
        self,
        kind: Kind,
        requested: float,
        program: Program | None = None,
        laps: int = 1,
        then_blank: bool = False,
        record: int = 0,
        model: Model | None = None,
    ) -> Request:
        """Return a request that has yet to be offered.

        ``requested`` is the ``time.perf_counter()`` from which its latency counts. ``record`` is a number of samples.
        """
    def offer(self, request: Request, /) -> bool:
        """Submit a request, or return False if there is no room for it or the stream is closed."""
    def wait(self, request: Request, seconds: float, /) -> bool:
        """Wait for up to ``seconds``, and return whether the request has played, been replaced or failed.

        An underrun or the end of the stream cuts the wait short.
        """
    def remaining(self) -> list[tuple[Program, int]]:
        """Return the programs that have segments left to play, each with the index of the first such segment."""
    def final_state(self) -> ToneState:
        """Return the tone state that will be held once every request has played."""
    def trigger(self) -> None:
        """Send a software trigger."""
    def mark(self, high: bool, /) -> None:
        """Set the level of the card's marker output."""
    def close(self) -> None:
        """End the streaming thread and leave the output at zero. The counters can still be read."""
    def thread_id(self) -> int:
        """Return the operating system's id of the streaming thread."""
    def block_times(self) -> list[float]:
        """Return the seconds that each of the latest blocks took to make, oldest first."""

def model(
    low: float,
    high: float,
    alpha: _Doubles,
    beta: _Doubles,
    xi: _FloatTriple,
    ceiling: float,
    smooth_sweep: float,
    rate: float,
    /,
) -> Model:
    """Prepare a calibration for a sample rate. All frequencies are in Hz.

    ``alpha`` and ``beta`` have a row for each axis, evenly spaced from ``low`` to ``high``. ``xi`` is (ξ0, ξx, ξy).
    ``ceiling`` is the load up to which a balance may drive an axis.
    """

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
    repeats: list[tuple[int, int, int, int]],
) -> Program | None:
    """Build a program from a packed sequence, or return None if a duration other than zero rounds to no samples.

    Still tones may be detuned by up to ``tolerance`` Hz to give them a period.
    """

def decode_markers(samples: NDArray[np.int16], levels: NDArray[np.bool_]) -> None:
    """Take the marker lines out of the samples, and write them to ``levels``, which has a column for each line."""

def fit_loop(
    x: list[float],
    y: list[float],
    rate: float,
    tolerance: float,
    shortest: int,
    longest_exact: int,
    longest: int,
    granule: int,
) -> tuple[int, list[list[float]]] | None:
    """Return the length of a loop for these frequencies and each tone's detuning, or None if there is no such loop.

    ``loop/periods.hpp`` explains the limits.
    """

def cpu_synthesiser(
    kernel: str,
    threads: int,
    hop: int,
    first_band: int,
    upsampler_weights: list[float],
    twiddle: _Floats,
    filters: Sequence[tuple[_Floats, float, list[float], list[float]]],
    short_upsampler: tuple[list[float], list[float], float, float, list[float], list[float]],
    second_pass_band: float,
    second_weights: list[_Floats],
    second_twiddle: list[_Floats],
    /,
) -> Synthesiser:
    """Make a synthesiser from one of the ``kernels()`` and the design of a filter bank; see ``cpu/kernel.hpp``."""

def cuda_synthesiser(synthesise: int, block_samples: int, direct: bool, /) -> Synthesiser:
    """Make a synthesiser from the address of the compiled CUDA kernel. With ``direct``, blocks are in GPU memory."""

def kernels() -> list[str]:
    """Return the names of the CPU builds that this processor can run, fastest first."""

def synthesise_plainly(kernel: str, tones: _Doubles, out: NDArray[np.int16]) -> None:
    """Run the benchmark's baseline. Each row of ``tones`` is a ``PlainTone`` of ``cpu/kernel.hpp``."""

def simulated_card(
    axes: int, rate: float, block_samples: int, blocks: int, wall: bool, external_start: bool, /
) -> Card:
    """Make a simulated card with a ring buffer of ``blocks`` blocks. ``wall`` chooses the wall clock."""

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
) -> Card:
    """Wrap a Spectrum card that is open and configured. ``cards/spectrum_card.hpp`` explains the arguments."""

def adopt_card(address: int, /) -> Card:
    """Take ownership of an ``aod::Card`` that another library has made with ``new``."""

class AxisField:
    """The sound in one AOD near each path, and the static traps' positions on that axis; see ``atoms/motion.hpp``."""

    def __init__(
        self,
        field: NDArray[np.complex64],
        centre: NDArray[np.float64],
        coupling: NDArray[np.float64],
        static_lines: NDArray[np.float64],
    ) -> None: ...

class Aperture:
    """The points at which the diffraction integral is summed. ``atoms/motion.hpp`` explains the arguments."""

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
) -> None:
    """Move atoms from step ``first`` to step ``last``, and write their potential energies to ``potentials``.

    ``states`` has a row of position and velocity for each atom, and is updated in place. ``paths`` has the indices of
    each atom's x and y paths. ``pull`` is the acceleration that a unit gradient of the intensity causes along x, y, z.
    """
