"""The engine's verbs."""

import math
import threading
import time
import weakref
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np

from aodlab.base import html
from aodlab.base.arguments import choice, instance, integer, number
from aodlab.base.errors import AodlabError, WaitTimeoutError, warn
from aodlab.base.types import Samples
from aodlab.base.units import ms, time_text, us
from aodlab.bench.bench import Bench, bench_facts
from aodlab.calibration.calibration import Calibration, calibration_text
from aodlab.core import _native
from aodlab.engine import factory, glide_planner, lead_ins
from aodlab.engine.calibration_swap import check_swap
from aodlab.engine.player import Player, PlayOptions, Stats
from aodlab.engine.replay.requests import ReplayRequest
from aodlab.engine.request_history import RequestHistory
from aodlab.engine.ticket import Ticket
from aodlab.patterns import unit_warnings
from aodlab.patterns.packing import UNTIL_TRIGGER, any_flag
from aodlab.patterns.pattern import Pattern, pattern_text
from aodlab.patterns.sequence import Sequence, as_sequence, store_of
from aodlab.patterns.tones import Segment, checked_duration
from aodlab.synthesis import backends, preview
from aodlab.synthesis.clipping_predictor import ClippingPredictor
from aodlab.synthesis.config import CheckedProgram, SynthesisConfig
from aodlab.synthesis.rendering import MAX_SAMPLES, sample_count

_MOST_LAPS = 10**9
_WORTH_WAITING = 50 * ms  # of queued work, which a glide lets play out
_HALT_PATIENCE = 1.0  # seconds in which the card takes no samples
_CHECKED_HOLD = 100 * us
_FULL_QUEUE_NAP = 200 * us


class _Step(NamedTuple):
    checked: CheckedProgram
    asked: Pattern | Sequence
    order: PlayOptions


class Engine:
    """Plays on a bench's card, from now until it is closed.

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
        self._bench = factory.bench_for(calibration) if bench is None else bench
        instance("bench", self._bench, Bench)
        self._blank_when_dry = choice("when_dry", when_dry, ("hold", "blank")) == "blank"
        self._backend = factory.backend_for(self._bench, backend)
        self._threads = factory.threads_for(self._bench, threads)
        self._lock = threading.RLock()  # never held while anything is rendered or waited for, so blank() gets through
        self._reservations: list[int] = []  # threads
        self._overruled: set[int] = set()
        self._blanked = -math.inf  # when last, on the monotonic clock
        if calibration is None and self._bench.is_simulated:
            calibration = factory.packaged_calibration(self._bench.band, self._bench.card.axes)
        self._open(factory.config_for(self._bench, calibration))

    def _open(self, config: SynthesisConfig) -> None:
        self._player, config = factory.open_player(self._bench, config, self._backend, self._threads)
        self._finalizer = weakref.finalize(self, self._player.close)  # also runs when the interpreter exits
        self._predictor = ClippingPredictor(config)
        self._history = RequestHistory(self._player)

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
        return self._player.stats()

    @property
    def pattern(self) -> Pattern | None:
        """The pattern that the card ends on, once all has played; None when that is darkness."""
        return self._history.pattern()

    @property
    def latest(self) -> Ticket | None:
        """The ticket of the latest request, whoever made it."""
        return self._history.latest

    @property
    def reserved(self) -> bool:
        """Whether a measurement is using the light."""
        return bool(self._reservations)

    @contextmanager
    def reserve(self) -> Iterator[None]:
        """Inside this block the panels leave the light alone, but for Blank and Stop. After a blank from another
        thread, the block's own requests for light are refused."""
        holder = threading.get_ident()
        self._reservations.append(holder)
        try:
            yield
        finally:
            self._reservations.remove(holder)
            if holder not in self._reservations:
                self._overruled.discard(holder)

    def _require_not_overruled(self) -> None:
        if self._overruled and threading.get_ident() in self._overruled:
            raise AodlabError("Something else changed or blanked the light, so the measurement has stopped.")

    @property
    def calibration(self) -> Calibration | None:
        """Setting it takes effect at the next block, unless something playing or queued would then be refused."""
        return self._predictor.config.calibration

    @calibration.setter
    def calibration(self, calibration: Calibration) -> None:
        instance("calibration", calibration, Calibration)
        config = factory.config_for(self._bench, calibration)
        with self._lock:
            if self._player.running:
                self._player.raise_faults()
                check_swap(self._player, self._predictor.config, config)
                self._player.use(config)
            self._predictor = ClippingPredictor(config)

    def show(self, pattern: Pattern, *, scale: bool = False) -> Ticket:
        """Replace what is playing and queued, at the next block, and hold `pattern`.

        With `scale`, a pattern that asks for too much light or power is dimmed as a whole instead of refused.
        """
        _require_pattern("show", pattern)
        clipped = 0.0

        def plan(predictor: ClippingPredictor) -> list[_Step]:
            nonlocal clipped
            foreseeable = self._player.idle or all(ticket.order.preempts for ticket in self._history.pending())
            before = self._player.final_state() if foreseeable else None
            checked, clipped = lead_ins.to_show(before, pattern, scale, predictor)
            return [_Step(checked, pattern, PlayOptions(preempts=True))]

        return self._told(self._send(plan, None), clipped)

    def glide(self, pattern: Pattern, duration: float | None = None) -> Ticket:
        """Go from whatever is playing to `pattern`, with no phase step and no clipping, and hold it.

        The move or fade takes `duration` seconds; by default at least 200 µs, at 0.03 MHz/µs at most. Steering the
        phases, where that is needed, takes up to 600 µs more.
        """
        _require_pattern("glide", pattern)
        if duration is not None:
            duration = checked_duration(duration)
            unit_warnings.check_duration("The duration", duration)
        requested = time.monotonic()
        ticket = None
        while ticket is None:  # planned again if another request or calibration comes between
            self._player.raise_faults()
            predictor = self._predictor
            config = predictor.config
            config.prepare(config.single_sample(pattern), still=True)  # first, so that a refusal leaves all as it is
            follows, present = self._come_to_rest()
            before = self._player.final_state()
            steps = []
            if present is not None and len(present.axes) != len(pattern.axes):
                fading = Sequence.start(present).ramp(0, glide_planner.SHORTEST)
                steps.append(_Step(config.prepare(fading), fading, PlayOptions()))
                present, before = None, _native.ToneState()
            route = glide_planner.route(present, before, pattern, duration, predictor)
            steps.append(_Step(config.prepare(route.sequence), pattern, PlayOptions()))
            with self._lock:
                self._player.raise_faults()
                if self._blanked > requested:
                    return self._overtaken(steps[-1])
                if self.latest is follows and self._predictor is predictor:
                    ticket = self._offer(steps, requested)
        if route.dimming < 1:
            warn(f"To get there without clipping, the glide dims every spot to {100 * route.dimming:.0f} % on the way.")
        return self._told(ticket, route.clipped)

    def _come_to_rest(self) -> tuple[Ticket | None, Pattern | None]:
        """Lets short work play out, and halts anything else. Returns what a glide then follows."""
        with self._lock:
            if sum(ticket.seconds for ticket in self._history.pending()) <= _WORTH_WAITING:
                return self.latest, self.pattern
            ticket = self._history.add(Ticket(self._player, self._player.halt(), None, PlayOptions(preempts=True)))
        while not ticket.request.over:
            samples = self.stats.samples
            try:
                self._player.wait(ticket.request, _HALT_PATIENCE)
            except WaitTimeoutError:
                if self.stats.samples == samples:  # the card has yet to start, so there is no light to keep
                    return self._silence(), None
        ticket.asked = glide_planner.held_pattern(self._player.final_state(), self._bench.card.axes)
        return ticket, ticket.asked

    def submit(
        self,
        segments: Iterable[Segment],
        *,
        scale: bool = False,
        repeat: bool | int = False,
        timeout: float | None = None,
    ) -> Ticket:
        """Queue a sequence, to start on the sample after the one before it ends, or else at the next block.

        `repeat` is a number of laps, or True to loop until another request is waiting. A full queue makes this wait,
        for `timeout` seconds at most. A Sequence is checked once, so submitting it again is quick.
        """
        return self._queue(
            as_sequence(segments), scale, PlayOptions(False, _laps(repeat), self._blank_when_dry), timeout
        )

    def _queue(self, sequence: Sequence, scale: bool, order: PlayOptions, timeout: float | None) -> Ticket:
        def plan(predictor: ClippingPredictor) -> list[_Step]:
            step = _Step(predictor.config.prepare(sequence, scale), sequence, order)
            lead_in = self._lead_in(step.checked, predictor)
            return (
                [step] if lead_in is None else [_Step(predictor.config.prepare(lead_in), lead_in, PlayOptions()), step]
            )

        return self._told(self._send(plan, timeout))

    def _lead_in(self, checked: CheckedProgram, predictor: ClippingPredictor) -> Sequence | None:
        """Only after a hold: queued sequences join on the exact sample."""
        if not checked.may_clip or not self._player.idle:
            return None
        before = self._player.final_state()
        return (
            None if before.keeps_phase_relation(checked.program) else lead_ins.join(before, checked, predictor).lead_in
        )

    def _send(self, plan: Callable[[ClippingPredictor], list[_Step]], timeout: float | None) -> Ticket:
        """Plans again if the calibration has changed meanwhile."""
        requested = time.monotonic()
        while True:
            self._player.raise_faults()
            predictor = self._predictor
            steps = plan(predictor)
            with self._lock:
                if self._blanked > requested:
                    return self._overtaken(steps[-1])
                if self._predictor is not predictor:
                    continue
                if ticket := self._offer(steps, requested):
                    return ticket
            if timeout is not None and time.monotonic() - requested >= number("timeout", timeout, 0):
                raise WaitTimeoutError(
                    f"The queue stayed full for {timeout:g} s, at {self.stats.queued:,} requests; this one "
                    "was not queued."
                )
            time.sleep(_FULL_QUEUE_NAP)

    def _overtaken(self, step: _Step) -> Ticket:
        """A blank drops a request that another thread is still preparing, as it does those that are queued."""
        request = ReplayRequest(lambda: None)
        request.leave()
        return Ticket(self._player, request, step.asked, step.order)

    def _offer(self, steps: list[_Step], requested: float) -> Ticket | None:
        self._require_not_overruled()
        ticket = None
        for checked, asked, order in steps:
            request = self._player.offer(checked, order, requested)
            if request is None:
                return None
            ticket = self._history.add(Ticket(self._player, request, asked, order, checked.scale, checked.seconds))
            if self._bench.card.frequency_tolerance:
                ticket.detuning, ticket.largest_detuning = self._player.detuning_of(request, checked)
        return ticket

    def _told(self, ticket: Ticket, will_clip: float = 0.0) -> Ticket:
        ticket.clipping_told = will_clip > 0
        self._history.tell(but=ticket)
        if will_clip:
            warn(
                f"About {100 * will_clip:.2g} % of this pattern's samples are clipped at the card's full scale. "
                "Ask for less light, or choose better phases."
            )
        return ticket

    def blank(self) -> Ticket:
        """Silence at the next block; drops what is queued. It takes effect even if it then reports a fault."""
        self._blanked = time.monotonic()
        self._overruled |= set(self._reservations) - {threading.get_ident()}
        return self._silence()

    def _silence(self) -> Ticket:
        self._player.interrupt()
        with self._lock:
            ticket = self._history.add(Ticket(self._player, self._player.blank(), None, PlayOptions(preempts=True)))
        self._player.raise_faults()
        return self._told(ticket)

    def record(self, segments: Iterable[Segment], *, timeout: float | None = None) -> Samples:
        """Play a sequence, and return the samples that the card got for it, shape (samples, channels)."""
        sequence = as_sequence(segments)
        if any_flag(store_of(sequence).packed, UNTIL_TRIGGER):
            raise AodlabError("A sequence that waits for a trigger has no fixed length to record; use tap().")
        order = PlayOptions(then_blank=self._blank_when_dry, record=sample_count(sequence, self._predictor.config.rate))
        ticket = self._queue(sequence, False, order, timeout)
        if not ticket.wait(timeout):
            raise AodlabError("Another request replaced the sequence before it was recorded.")
        return ticket.request.recording.reshape(-1, self._bench.card.axes)

    def tap(self, samples: int = 65536) -> Samples:
        """The next samples that go to the card, shape (samples, channels). Once closed, they are zero."""
        return self._player.tap(integer("samples", samples, 1, MAX_SAMPLES))

    def check(self, segments: Iterable[Segment] | Pattern) -> preview.Preview:
        """Refuse what `submit` would refuse; otherwise tell its peak, power, closest tones, chirp and cost.

        It judges what would really play if the request came now, from the phases that the tones then have.
        """
        predictor = self._predictor
        config = predictor.config
        card = self._bench.card
        before = self._player.final_state() if self._player.running else _native.ToneState()
        if isinstance(segments, Pattern):
            sequence = Sequence.start(segments).hold(_CHECKED_HOLD)
            lead_in = lead_ins.join(before, config.prepare(sequence), predictor).lead_in
        else:
            sequence = as_sequence(segments)
            lead_in = self._lead_in(config.prepare(sequence), predictor) if self._player.running else None
        if lead_in is not None:
            sequence = lead_in + sequence
        detuning = self._player.detuning(config.prepare(sequence))
        buffer = math.inf if card.mode == "replay" else card.latency_bounds[0]
        with backends.borrow_synthesiser(self._backend, self._threads, config.band, config.rate) as synthesiser:
            found = preview.preview(sequence, before, config, synthesiser, buffer)
        transit = self._bench.transit
        defocus = None if transit is None else math.pi * found.chirp * transit**2
        return replace(found, detuning=detuning.held, largest_detuning=detuning.largest, defocus=defocus)

    def trigger(self) -> None:
        """Release one trigger wait. A wait counts the triggers that came after its sequence was submitted."""
        self._player.raise_faults()
        self._player.trigger()
        self._history.tell()

    def mark(self, high: bool = True) -> None:
        """Set the card's marker output, before the next block is computed."""
        self._player.raise_faults()
        self._player.mark(bool(high))
        self._history.tell()

    def start(self) -> None:
        """Open the card again after `close` or a fault, silent and with fresh counters."""
        with self._lock:
            if not self._player.running:
                self._finalizer()
                self._open(self._predictor.config)

    def close(self) -> None:
        """Stop, leave the output at zero and let go of the card."""
        self._player.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        stats = self.stats
        state = "faulted" if stats.fault else "closed"
        if stats.running:
            state = f"{self._bench.card.mode}ing on {self._backend}"
        return f"<Engine: {state}, {self._bench.card.name}, {stats.underruns} underruns>"

    def _repr_html_(self) -> str:
        stats, calibration, pattern = self.stats, self.calibration, self.pattern
        played = time_text(stats.samples / self._bench.card.sample_rate)
        rows = [
            *bench_facts(self._bench),
            ("Calibration", calibration_text(calibration) if calibration else "none"),
            ("Pattern", pattern_text(pattern) if pattern else "blank"),
            ("Streamed", f"{played}, {stats.clipped:,} values clipped"),
        ]
        if stats.fault:
            rows.append(("Fault", stats.fault))
        return html.summary(repr(self)[1:-1], rows)


def player_of(engine: Engine) -> Player:
    """Return the player that drives the card for an engine."""
    return engine._player  # noqa: SLF001


def _require_pattern(verb: str, pattern: object) -> None:
    if not isinstance(pattern, Pattern):
        hint = " Segments and sequences go to submit()." if isinstance(pattern, Sequence | Segment | list) else ""
        raise AodlabError(f"{verb}() takes a Pattern, not {type(pattern).__name__}.{hint}")


def _laps(repeat: Any) -> int:
    if repeat is None or isinstance(repeat, bool | np.bool_):
        return _native.ENDLESS if repeat else 1
    return integer("repeat", repeat, 1, _MOST_LAPS)
