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
from aodlab.engine import gliding, joining, opening
from aodlab.engine.ledger import Ledger
from aodlab.engine.player import Order, Stats
from aodlab.engine.replay.requests import ReplayRequest
from aodlab.engine.swapping import check_swap
from aodlab.engine.ticket import Ticket
from aodlab.patterns import slips
from aodlab.patterns.packing import UNTIL_TRIGGER, any_flag
from aodlab.patterns.pattern import Pattern, pattern_text
from aodlab.patterns.sequence import Sequence, as_sequence
from aodlab.patterns.tones import Segment, checked_duration
from aodlab.synthesis import backends, preview
from aodlab.synthesis.prepare import Prepared, Setting
from aodlab.synthesis.rehearsal import Rehearsal
from aodlab.synthesis.rendering import MAX_SAMPLES, length

_MOST_LAPS = 10**9
_WORTH_WAITING = 50 * ms  # of queued work, which a glide lets play out
_HALT_PATIENCE = 1.0  # seconds in which the card takes no samples
_CHECKED_HOLD = 100 * us
_FULL_QUEUE_NAP = 200 * us


class _Step(NamedTuple):
    prepared: Prepared
    asked: Pattern | Sequence
    order: Order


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
        self._bench = opening.bench_for(calibration) if bench is None else bench
        instance("bench", self._bench, Bench)
        self._blank_when_dry = choice("when_dry", when_dry, ("hold", "blank")) == "blank"
        self._backend = opening.backend_for(self._bench, backend)
        self._threads = opening.threads_for(self._bench, threads)
        self._lock = threading.RLock()  # never held while anything is rendered or waited for, so blank() gets through
        self._reservations: list[int] = []  # threads
        self._overruled: set[int] = set()
        self._blanked = -math.inf  # when last, on the monotonic clock
        if calibration is None and self._bench.is_simulated:
            calibration = opening.packaged_calibration(self._bench.band, self._bench.card.axes)
        self._open(opening.setting_for(self._bench, calibration))

    def _open(self, setting: Setting) -> None:
        self.player, setting = opening.open_player(self._bench, setting, self._backend, self._threads)
        self._finalizer = weakref.finalize(self, self.player.close)  # also runs when the interpreter exits
        self._rehearsal = Rehearsal(setting)
        self._ledger = Ledger(self.player)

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
        return self.player.stats()

    @property
    def pattern(self) -> Pattern | None:
        """The pattern that the card ends on, once all has played; None when that is darkness."""
        return self._ledger.pattern()

    @property
    def latest(self) -> Ticket | None:
        """The ticket of the latest request, whoever made it."""
        return self._ledger.latest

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
        return self._rehearsal.setting.calibration

    @calibration.setter
    def calibration(self, calibration: Calibration) -> None:
        instance("calibration", calibration, Calibration)
        setting = opening.setting_for(self._bench, calibration)
        with self._lock:
            if self.player.running:
                self.player.raise_faults()
                check_swap(self.player, self._rehearsal.setting, setting)
                self.player.use(setting)
            self._rehearsal = Rehearsal(setting)

    def show(self, pattern: Pattern, *, scale: bool = False) -> Ticket:
        """Replace what is playing and queued, at the next block, and hold `pattern`.

        With `scale`, a pattern that asks for too much light or power is dimmed as a whole instead of refused.
        """
        _require_pattern("show", pattern)
        clipped = 0.0

        def plan(rehearsal: Rehearsal) -> list[_Step]:
            nonlocal clipped
            foreseeable = self.player.idle or all(ticket.order.cuts_in for ticket in self._ledger.pending())
            before = self.player.forecast() if foreseeable else None
            prepared, clipped = joining.to_show(before, pattern, scale, rehearsal)
            return [_Step(prepared, pattern, Order(cuts_in=True))]

        return self._told(self._send(plan, None), clipped)

    def glide(self, pattern: Pattern, duration: float | None = None) -> Ticket:
        """Go from whatever is playing to `pattern`, with no phase step and no clipping, and hold it.

        The move or fade takes `duration` seconds; by default at least 200 µs, at 0.03 MHz/µs at most. Steering the
        phases, where that is needed, takes up to 600 µs more.
        """
        _require_pattern("glide", pattern)
        if duration is not None:
            duration = checked_duration(duration)
            slips.check_duration("The duration", duration)
        requested = time.monotonic()
        ticket = None
        while ticket is None:  # planned again if another request or calibration comes between
            self.player.raise_faults()
            rehearsal = self._rehearsal
            setting = rehearsal.setting
            setting.prepare(setting.instant(pattern), still=True)  # first, so that a refusal leaves all as it is
            follows, present = self._come_to_rest()
            before = self.player.forecast()
            steps = []
            if present is not None and len(present.axes) != len(pattern.axes):
                fading = Sequence.start(present).ramp(0, gliding.SHORTEST)
                steps.append(_Step(setting.prepare(fading), fading, Order()))
                present, before = None, _native.Sounding()
            route = gliding.route(present, before, pattern, duration, rehearsal)
            steps.append(_Step(setting.prepare(route.sequence), pattern, Order()))
            with self._lock:
                self.player.raise_faults()
                if self._blanked > requested:
                    return self._overtaken(steps[-1])
                if self.latest is follows and self._rehearsal is rehearsal:
                    ticket = self._offer(steps, requested)
        if route.dimming < 1:
            warn(f"To get there without clipping, the glide dims every spot to {100 * route.dimming:.0f} % on the way.")
        return self._told(ticket, route.clipped)

    def _come_to_rest(self) -> tuple[Ticket | None, Pattern | None]:
        """Lets short work play out, and halts anything else. Returns what a glide then follows."""
        with self._lock:
            if sum(ticket.seconds for ticket in self._ledger.pending()) <= _WORTH_WAITING:
                return self.latest, self.pattern
            ticket = self._ledger.add(Ticket(self.player, self.player.halt(), None, Order(cuts_in=True)))
        while not ticket.request.over:
            samples = self.stats.samples
            try:
                self.player.wait(ticket.request, _HALT_PATIENCE)
            except WaitTimeoutError:
                if self.stats.samples == samples:  # the card has yet to start, so there is no light to keep
                    return self._silence(), None
        ticket.asked = gliding.held_pattern(self.player.forecast(), self._bench.card.axes)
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
        return self._queue(as_sequence(segments), scale, Order(False, _laps(repeat), self._blank_when_dry), timeout)

    def _queue(self, sequence: Sequence, scale: bool, order: Order, timeout: float | None) -> Ticket:
        def plan(rehearsal: Rehearsal) -> list[_Step]:
            step = _Step(rehearsal.setting.prepare(sequence, scale), sequence, order)
            lead_in = self._lead_in(step.prepared, rehearsal)
            return [step] if lead_in is None else [_Step(rehearsal.setting.prepare(lead_in), lead_in, Order()), step]

        return self._told(self._send(plan, timeout))

    def _lead_in(self, prepared: Prepared, rehearsal: Rehearsal) -> Sequence | None:
        """Only after a hold: queued sequences join on the exact sample."""
        if not prepared.may_clip or not self.player.idle:
            return None
        before = self.player.forecast()
        return None if before.joins_plainly(prepared.program) else joining.join(before, prepared, rehearsal).lead_in

    def _send(self, plan: Callable[[Rehearsal], list[_Step]], timeout: float | None) -> Ticket:
        """Plans again if the calibration has changed meanwhile."""
        requested = time.monotonic()
        while True:
            self.player.raise_faults()
            rehearsal = self._rehearsal
            steps = plan(rehearsal)
            with self._lock:
                if self._blanked > requested:
                    return self._overtaken(steps[-1])
                if self._rehearsal is not rehearsal:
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
        return Ticket(self.player, request, step.asked, step.order)

    def _offer(self, steps: list[_Step], requested: float) -> Ticket | None:
        self._require_not_overruled()
        ticket = None
        for prepared, asked, order in steps:
            request = self.player.offer(prepared, order, requested)
            if request is None:
                return None
            ticket = self._ledger.add(Ticket(self.player, request, asked, order, prepared.scale, prepared.seconds))
            if self._bench.card.frequency_tolerance:
                ticket.detuning, ticket.largest_detuning = self.player.detuning_of(request, prepared)
        return ticket

    def _told(self, ticket: Ticket, will_clip: float = 0.0) -> Ticket:
        ticket.clipping_told = will_clip > 0
        self._ledger.tell(but=ticket)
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
        self.player.interrupt()
        with self._lock:
            ticket = self._ledger.add(Ticket(self.player, self.player.blank(), None, Order(cuts_in=True)))
        self.player.raise_faults()
        return self._told(ticket)

    def record(self, segments: Iterable[Segment], *, timeout: float | None = None) -> Samples:
        """Play a sequence, and return the samples that the card got for it, shape (samples, channels)."""
        sequence = as_sequence(segments)
        if any_flag(sequence.chain.packed, UNTIL_TRIGGER):
            raise AodlabError("A sequence that waits for a trigger has no fixed length to record; use tap().")
        order = Order(then_blank=self._blank_when_dry, record=length(sequence, self._rehearsal.setting.rate))
        ticket = self._queue(sequence, False, order, timeout)
        if not ticket.wait(timeout):
            raise AodlabError("Another request replaced the sequence before it was recorded.")
        return ticket.request.recording.reshape(-1, self._bench.card.axes)

    def tap(self, samples: int = 65536) -> Samples:
        """The next samples that go to the card, shape (samples, channels). Once closed, they are zero."""
        return self.player.tap(integer("samples", samples, 1, MAX_SAMPLES))

    def check(self, segments: Iterable[Segment] | Pattern) -> preview.Preview:
        """Refuse what `submit` would refuse; otherwise tell its peak, power, closest tones, chirp and cost.

        It judges what would really play if the request came now, from the phases that the tones then have.
        """
        rehearsal = self._rehearsal
        setting = rehearsal.setting
        card = self._bench.card
        before = self.player.forecast() if self.player.running else _native.Sounding()
        if isinstance(segments, Pattern):
            sequence = Sequence.start(segments).hold(_CHECKED_HOLD)
            lead_in = joining.join(before, setting.prepare(sequence), rehearsal).lead_in
        else:
            sequence = as_sequence(segments)
            lead_in = self._lead_in(setting.prepare(sequence), rehearsal) if self.player.running else None
        if lead_in is not None:
            sequence = lead_in + sequence
        detuning = self.player.detuning(setting.prepare(sequence))
        buffer = math.inf if card.mode == "replay" else card.latency_bounds[0]
        with backends.borrowed(self._backend, self._threads, setting.band, setting.rate) as synthesiser:
            found = preview.preview(sequence, before, setting, synthesiser, buffer)
        transit = self._bench.transit
        defocus = None if transit is None else math.pi * found.chirp * transit**2
        return replace(found, detuning=detuning.held, largest_detuning=detuning.largest, defocus=defocus)

    def trigger(self) -> None:
        """Release one trigger wait. A wait counts the triggers that came after its sequence was submitted."""
        self.player.raise_faults()
        self.player.trigger()
        self._ledger.tell()

    def mark(self, high: bool = True) -> None:
        """Set the card's marker output, before the next block is computed."""
        self.player.raise_faults()
        self.player.mark(bool(high))
        self._ledger.tell()

    def start(self) -> None:
        """Open the card again after `close` or a fault, silent and with fresh counters."""
        with self._lock:
            if not self.player.running:
                self._finalizer()
                self._open(self._rehearsal.setting)

    def close(self) -> None:
        """Stop, leave the output at zero and let go of the card."""
        self.player.close()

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


def _require_pattern(verb: str, pattern: object) -> None:
    if not isinstance(pattern, Pattern):
        hint = " Segments and sequences go to submit()." if isinstance(pattern, Sequence | Segment | list) else ""
        raise AodlabError(f"{verb}() takes a Pattern, not {type(pattern).__name__}.{hint}")


def _laps(repeat: Any) -> int:
    if repeat is None or isinstance(repeat, bool | np.bool_):
        return _native.ENDLESS if repeat else 1
    return integer("repeat", repeat, 1, _MOST_LAPS)
