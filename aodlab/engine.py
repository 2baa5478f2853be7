"""The engine: checks requests, and hands them to the native loop that streams them."""

import threading
import time
import weakref
from collections.abc import Iterable
from pathlib import Path
from typing import Self

import numpy as np

from aodlab import _html
from aodlab._errors import AodlabError, Samples, WaitTimeoutError, choice, instance, integer, number, warn
from aodlab._ticket import Ticket
from aodlab._units import time_text
from aodlab.bench import Bench
from aodlab.calibration.calibration import Calibration
from aodlab.core import _native
from aodlab.hardware.output import CALIBRATE, PLAY, SHOW, Output, Stats
from aodlab.patterns.packed import UNTIL_TRIGGER
from aodlab.patterns.pattern import Pattern
from aodlab.patterns.sequence import Sequence, as_sequence
from aodlab.patterns.tones import Segment
from aodlab.simulation.physics import PAPER_BAND
from aodlab.synthesis import backends, cuda
from aodlab.synthesis.prepare import Setting, nyquist
from aodlab.synthesis.preview import Preview, preview
from aodlab.synthesis.rendering import MAX_SAMPLES, clipping, length

PACKAGED_CALIBRATION = Path(__file__).parent / "simulation" / "calibration.nc"


class Engine:
    """Streams to a bench's card from a native thread, from now until it is closed.

    With no bench it makes a simulated one, and a simulated bench comes calibrated. `backend` and `threads` override
    the bench file. `when_dry` says what follows the last queued sequence: "hold" its end, or "blank".
    Any thread may call any method.
    """

    def __init__(
        self,
        bench: Bench | None = None,
        calibration: Calibration | None = None,
        *,
        backend: str | None = None,
        threads: int | None = None,
        when_dry: str = "hold",
    ) -> None:
        if calibration is not None:
            instance("calibration", calibration, Calibration)
        if bench is None:
            bench = Bench.simulated() if calibration is None else _bench_for(calibration)
        instance("bench", bench, Bench)
        self._bench = bench
        self._blank_when_dry = choice("when_dry", when_dry, ("hold", "blank")) == "blank"
        self._backend = _backend_for(bench, backend or bench._backend)
        self._threads = _threads_for(bench, threads)
        self._lock = threading.RLock()
        self._setting = self._setting_for(
            _packaged(bench) if calibration is None and bench.is_simulated else calibration
        )
        self._asked: Pattern | Sequence | None = None
        self._scale = 1.0
        self._measuring = 0  # procedures under way, which the panels keep out of
        self._latest: _native.Request | None = None
        self._open()

    def _setting_for(self, calibration: Calibration | None) -> Setting:
        bench = self._bench
        setting = Setting(calibration, bench.card.sample_rate, bench.band, bench.power_limit, bench.card.axes)
        if calibration is not None and not bench.is_simulated:
            made_for = calibration.provenance.get("full_scale_mv")
            if made_for is not None and made_for != bench.card.full_scale_mv:
                raise AodlabError(
                    f"The calibration is for a full scale of {made_for} mV, but the card is set to "
                    f"{bench.card.full_scale_mv} mV, so every power would be wrong."
                )
            if calibration.provenance.get("source") == "simulated":
                warn("This calibration comes from a simulated bench, but the card is real.")
        return setting

    def _open(self) -> None:
        bench, card = self._bench, self._bench.card
        synthesiser = self._synthesiser(card.block_samples, card.route == "rdma")
        Output.release(card)
        rate, native = card.sample_rate, card._open()
        try:
            if card.sample_rate != rate:
                if bench.band[1] >= card.sample_rate / 2:
                    raise AodlabError(nyquist(card.sample_rate, bench.band))
                self._setting = self._setting_for(self.calibration)
                synthesiser = self._synthesiser(card.block_samples, card.route == "rdma")
            if self._backend == "cuda" and (ring := card._host_ring()):
                synthesiser.pin(*ring)
            helpers = synthesiser.thread_ids()
            stream = _native.Stream(
                native, synthesiser, self._setting.model, bench.power_limit, self._blank_when_dry, card.restart
            )
        except BaseException as error:
            card._close()
            if isinstance(error, RuntimeError):
                raise AodlabError(f"The stream could not start: {error}") from None
            raise
        self._output = Output(card, stream)
        self._asked, self._latest, self._repeating = None, None, False
        self._finalizer = weakref.finalize(self, self._output.close)  # also runs when the interpreter exits
        bench._realtime.apply([stream.thread_id(), *helpers])

    def _synthesiser(self, block_samples: int, on_gpu: bool = False) -> _native.Synthesiser:
        return backends.build(
            self._backend, self._threads, self._bench.band, self._bench.card.sample_rate, block_samples, on_gpu
        )

    @property
    def bench(self) -> Bench:
        return self._bench

    @property
    def backend(self) -> str:
        """What synthesises: "cuda", or a CPU build such as "avx2"."""
        return self._backend

    @property
    def stats(self) -> Stats:
        """The stream's counters. Reading them never raises."""
        return self._output.stats()

    @property
    def pattern(self) -> Pattern | None:
        """The pattern that the latest request ends on; None when that is darkness."""
        asked, scale = self._asked, self._scale
        if asked is None or not self._output.running or (isinstance(asked, Sequence) and self._blank_when_dry):
            return None
        pattern = asked if isinstance(asked, Pattern) else asked.end
        return pattern if scale == 1 else pattern.scaled(scale ** (1 / len(pattern._axes)) if pattern.raw else scale)

    @property
    def calibration(self) -> Calibration | None:
        """Setting it takes effect at the next block, unless something playing or queued would then be refused."""
        return self._setting.calibration

    @calibration.setter
    def calibration(self, calibration: Calibration) -> None:
        instance("calibration", calibration, Calibration)
        setting = self._setting_for(calibration)
        assert setting.model is not None
        with self._lock:
            output = self._output
            if output.running:
                output.raise_faults()
                if self._latest is not None and not isinstance(self._asked, Sequence):
                    output.stream.wait(self._latest, 1.0)  # what a show replaces need not suit the new calibration
                self._check_playing(setting)
                output.send(CALIBRATE, setting.model)
            self._setting = setting

    def _check_playing(self, setting: Setting) -> None:
        assert setting.model is not None and setting.calibration is not None
        stream, old = self._output.stream, self.calibration
        if old is not None and old.axes != setting.calibration.axes and stream.uses_model():
            problem = f"It is for {old.axes} axes, and the new calibration has {setting.calibration.axes}."
        elif refusal := stream.check(setting.model, setting.limits):
            problem = setting.describe(
                refusal,
                "",
                False,
                lambda _, load: f"It needs {100 * load:.4g} % of the AODs' peak; the limit is 100 %.",
            )
        else:
            return
        problem = problem.replace(" Pass scale=True to dim it as a whole.", "")
        raise AodlabError(
            f"The calibration was not applied, because of what is playing or queued. {problem} Dim or blank it first."
        )

    def _send(
        self,
        kind: int,
        sequence: Sequence,
        asked: Pattern | Sequence,
        scale: bool,
        repeat: bool,
        record: int,
        timeout: float | None,
    ) -> Ticket:
        requested = time.monotonic()
        while True:
            with self._lock:
                output = self._output
                output.raise_faults()
                program, factor = self._setting.prepare(sequence, scale, still=kind == SHOW)
                if request := output.stream.offer(kind, program, None, repeat, record, requested):
                    before, self._latest, self._asked, self._scale = self._latest, request, asked, factor
                    self._repeating = repeat
                    break
            if timeout is not None and time.monotonic() - requested >= number("timeout", timeout, 0):
                raise WaitTimeoutError(
                    f"The queue stayed full for {timeout:g} s, at {output.stream.queued:,} requests; this one "
                    "was not queued."
                )
            time.sleep(2e-4)
        if before is not None and before.clipped and output.clips_told != before.first:
            warn(f"In the request before this one, {clipping(before.clipped)}")
        return Ticket(output, request, factor)

    def show(self, pattern: Pattern, *, scale: bool = False) -> Ticket:
        """Replace what is playing and queued, at the next block, and hold `pattern`.

        With `scale`, a pattern that asks for too much light or power is dimmed as a whole instead of refused.
        """
        if not isinstance(pattern, Pattern):
            hint = " Segments and sequences go to submit()." if isinstance(pattern, Sequence | Segment | list) else ""
            raise AodlabError(f"show() takes a Pattern, not {type(pattern).__name__}.{hint}")
        return self._send(SHOW, Sequence.start(pattern).hold(1 / self._setting.rate), pattern, scale, False, 0, None)

    def submit(
        self, segments: Iterable[Segment], *, scale: bool = False, repeat: bool = False, timeout: float | None = None
    ) -> Ticket:
        """Queue a sequence, to start on the sample after the one before it ends, or else at the next block.

        With `repeat` it loops until another request is waiting. A full queue makes this wait, for `timeout` seconds
        at most. A Sequence is checked once, so submitting it again is quick.
        """
        sequence = as_sequence(segments)
        return self._send(PLAY, sequence, sequence, scale, repeat, 0, timeout)

    def blank(self) -> Ticket:
        """Silence at the next block; drops what is queued. It takes effect even if it then reports a fault."""
        with self._lock:
            output = self._output
            self._latest, self._asked, self._repeating = output.send(SHOW), None, False
            ticket = Ticket(output, self._latest, 1.0)
        output.raise_faults()
        return ticket

    def record(self, segments: Iterable[Segment], *, timeout: float | None = None) -> Samples:
        """Play a sequence, and return the samples that the card got for it, shape (samples, channels)."""
        sequence = as_sequence(segments)
        if (sequence._packed.layout[:, 0] & UNTIL_TRIGGER).any():
            raise AodlabError("A sequence that waits for a trigger has no fixed length to record; use tap().")
        ticket = self._send(PLAY, sequence, sequence, False, False, length(sequence, self._setting.rate), timeout)
        if not ticket.wait(timeout):
            raise AodlabError("Another request replaced the sequence before it was recorded.")
        return ticket._request.recording.reshape(-1, self._bench.card.axes)

    def tap(self, samples: int = 65536) -> Samples:
        """The next samples that go to the card, shape (samples, channels). Once closed, they are zero."""
        count, output = integer("samples", samples, 1, MAX_SAMPLES), self._output
        return output.tap(count) if output.running else np.zeros((count, output.card.axes), np.int16)

    def check(self, segments: Iterable[Segment] | Pattern) -> Preview:
        """Refuse what `submit` would refuse; otherwise tell its peak, power, closest tones, chirp and cost."""
        sequence = Sequence.start(segments).hold(1e-4) if isinstance(segments, Pattern) else as_sequence(segments)
        return preview(sequence, self._setting, self._synthesiser(65536), self._bench.card.latency_bounds[0])

    def trigger(self) -> None:
        """Release one trigger wait. A wait counts the triggers that came after its sequence was submitted."""
        self._output.raise_faults()
        self._output.stream.trigger()

    def mark(self, high: bool = True) -> None:
        """Set the card's marker output, before the next block is computed."""
        self._output.raise_faults()
        self._output.stream.mark(bool(high))

    def start(self) -> None:
        """Open the card again after `close` or a fault, silent and with fresh counters."""
        with self._lock:
            if not self._output.running:
                self._finalizer()
                self._open()

    def close(self) -> None:
        """Stop, leave the output at zero and let go of the card."""
        self._output.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        stats = self.stats
        state = f"streaming on {self._backend}" if stats.running else "faulted" if stats.fault else "closed"
        return f"<Engine: {state}, {self._bench.card.name}, {stats.underruns} underruns>"

    def _repr_html_(self) -> str:
        stats = self.stats
        rows = [
            *self._bench._facts(),
            ("Calibration", repr(self.calibration)[14:-1] if self.calibration else "none"),
            ("Pattern", repr(self.pattern)[10:-1] if self.pattern else "blank"),
            ("Streamed", f"{time_text(stats.samples / self._setting.rate)}, {stats.clipped:,} values clipped"),
        ]
        return _html.summary(repr(self)[1:-1], rows + [("Fault", stats.fault)] * bool(stats.fault))


def _bench_for(calibration: Calibration) -> Bench:
    return Bench.simulated(
        band=calibration.band, axes=calibration.axes, sample_rate=max(700e6, 2.5 * calibration.band[1])
    )


def _packaged(bench: Bench) -> Calibration:
    """The default simulated bench's calibration, stretched as that bench's response is."""
    stored = Calibration.load(PACKAGED_CALIBRATION)
    if bench.band == PAPER_BAND and bench.card.axes == 2:
        return stored
    data, (low, high) = stored.dataset, bench.band
    stretch = (high - low) / (PAPER_BAND[1] - PAPER_BAND[0])
    data = data.assign_coords(frequency=data.frequency.copy(data=np.linspace(low, high, data.sizes["frequency"])))
    data = data.assign(
        {k: data[k].copy(data=low + (data[k].values - PAPER_BAND[0]) * stretch) for k in ("xi_x", "xi_y")}
    )
    return Calibration(data if bench.card.axes == 2 else data[["alpha_x", "beta_x"]])


def _backend_for(bench: Bench, asked: str) -> str:
    route = bench.card.route
    if route in ("pinned", "rdma"):
        if asked not in ("auto", "cuda"):
            raise AodlabError(f'The route "{route}" starts on the GPU, so the back end must be "cuda", not "{asked}".')
        asked = "cuda"
    elif route == "cpu":
        if asked == "cuda":
            raise AodlabError('The route "cpu" cannot take the back end "cuda"; use the route "pinned" or "rdma".')
        asked = "cpu" if asked == "auto" else asked
    if asked == "cuda":
        cuda.self_test()
    return backends.resolve(asked)


def _threads_for(bench: Bench, threads: int | None) -> int:
    if threads is not None:
        return integer("threads", threads, 1, backends.MAX_THREADS)
    most = backends.MAX_THREADS if bench.card.paced else 2  # the virtual clock has no deadline to meet
    return bench._threads or len(bench._realtime.cores) or min(most, backends.default_threads())
