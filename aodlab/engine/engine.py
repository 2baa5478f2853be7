"""The Engine class, through which every request reaches the card."""

from __future__ import annotations

import math
import threading
import time
import weakref
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, Literal, NamedTuple, Self, overload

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
from aodlab.engine.balance_jumps import BalanceJumpWarner
from aodlab.engine.blank_latch import BlankLatch, latch_for_new_engine
from aodlab.engine.calibration_swap import check_swap
from aodlab.engine.defocus import DefocusWarner, defocus_of
from aodlab.engine.player import MarkerLevels, Player, PlayOptions, Request, Stats, split_markers
from aodlab.engine.replay.requests import ReplayRequest
from aodlab.engine.request_history import RequestHistory
from aodlab.engine.request_record import RequestRecord
from aodlab.engine.ticket import Ticket, record_of, request_of
from aodlab.patterns import unit_warnings
from aodlab.patterns.packing import UNTIL_TRIGGER, PackedSegments, any_flag
from aodlab.patterns.pattern import Pattern, pattern_text
from aodlab.patterns.segment_store import SegmentStore
from aodlab.patterns.sequence import Sequence, as_sequence, store_of
from aodlab.patterns.tones import Segment, checked_duration
from aodlab.synthesis import backends, preview
from aodlab.synthesis.clipping_predictor import ClippingPredictor
from aodlab.synthesis.config import CheckedProgram, SynthesisConfig
from aodlab.synthesis.modulation_transfer import check_modulation_transfer
from aodlab.synthesis.rendering import MAX_SAMPLES, checked_sample_count

_MAX_LAPS = 10**9
_MAX_GLIDE_DELAY = 50 * ms  # A glide lets this much queued work finish, and halts anything longer.
_HALT_TIMEOUT = 1.0  # A card that takes no samples for this many seconds is taken not to have started.
_CHECK_HOLD_DURATION = 100 * us  # check() judges a pattern as a hold of this length.
_QUEUE_POLL_INTERVAL = 200 * us


class _PlannedRequest(NamedTuple):
    """A program that is ready for the player, with what the user asked for and how it is to be played."""

    checked: CheckedProgram
    asked: Pattern | Sequence
    options: PlayOptions


class Engine:
    """Plays patterns and sequences on a bench's card.

    The engine opens the card at once, and its output is zero until the first request. It plays in the background
    until it is closed, so a request returns a `Ticket` without waiting for the light. Every request is checked before
    it plays. If it is refused, whatever was playing goes on.

    Any thread may call any method. Making a new engine on the same card closes the older one, so a notebook cell can
    simply be run again. In a ``with`` block, the engine is closed at the end.

    Parameters
    ----------
    bench : Bench, optional
        The instruments and their limits. The default is a simulated bench, with the band and axes of `calibration`
        if one is given.
    calibration : Calibration, optional
        The model's parameters for the AODs. A simulated bench has a default one. Without a calibration, a real bench
        plays only raw patterns.
    backend : str, optional
        The code that synthesises the samples: "auto", "cpu", "cuda", or a CPU build such as "avx2". It overrides the
        bench file.
    threads : int, optional
        The number of CPU threads that synthesise. It overrides the bench file.
    when_dry : {"hold", "blank"}
        What follows the last queued sequence: its final pattern is held, or all tones are switched off.

    Raises
    ------
    AodlabError
        If an argument is invalid, the calibration does not suit the bench, or the card cannot be opened.

    Examples
    --------
    >>> array = Pattern.grid(5, 5, spacing=2 * MHz, center=101 * MHz, efficiency=0.3)
    >>> with Engine() as engine:
    ...     ticket = engine.show(array)
    ...     ticket.wait()
    ...     engine.tap(1000).shape
    True
    (1000, 2)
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
        self._bench = factory.simulated_bench_for(calibration) if bench is None else bench
        instance("bench", self._bench, Bench)
        self._blank_when_dry = choice("when_dry", when_dry, ("hold", "blank")) == "blank"
        self._backend = factory.backend_for(self._bench, backend)
        self._threads = factory.threads_for(self._bench, threads)
        # This lock is held from the offer of a request until its answer, which in replay mode includes the rendering.
        self._lock = threading.RLock()
        # This one is held only for a moment, to keep the history in the order of the offers. It is all that blank()
        # ever waits for.
        self._offer_lock = threading.RLock()
        self._has_played_balance = False
        self._last_offered: PackedSegments | None = None
        self._balance_jump_warner = BalanceJumpWarner()
        self._defocus_warner = DefocusWarner()
        self._reserving_threads: list[int] = []  # A thread appears once for each reserve() block that it is in.
        self._cancelled_threads: set[int] = set()  # Another thread has blanked during these threads' reservations.
        self._last_blank_time = -math.inf  # on the monotonic clock
        self._latch = latch_for_new_engine(self._bench)
        if calibration is None and self._bench.is_simulated:
            calibration = factory.packaged_calibration(self._bench.band, self._bench.card.axes)
        self._open(factory.config_for(self._bench, calibration))

    def _open(self, config: SynthesisConfig) -> None:
        player, config = factory.open_player(self._bench, config, self._backend, self._threads)
        predictor = ClippingPredictor(config)
        history = RequestHistory(player)
        # The finalizer closes the player when the engine is garbage collected, and when the interpreter exits.
        self._finalizer = weakref.finalize(self, player.close)
        self._predictor = predictor
        self._history = history
        self._player = player  # This comes last, so that an interrupted start() can simply be called again.

    @property
    def bench(self) -> Bench:
        """The bench on whose card the engine plays."""
        return self._bench

    @property
    def backend(self) -> str:
        """The name of the back end that synthesises: "cuda", or a CPU build such as "avx2"."""
        return self._backend

    @property
    def stats(self) -> Stats:
        """The engine's counters at this moment. Reading them never raises, even after a fault."""
        return self._player.stats()

    @property
    def pattern(self) -> Pattern | None:
        """The pattern that the card will hold once everything queued has played.

        It is None before the first request, if the output ends in a blank, and when the engine is not running.
        """
        return self._history.final_pattern()

    @property
    def latest(self) -> Ticket | None:
        """The ticket of the latest request from any thread, or None if there has been no request."""
        return self._history.latest

    @property
    def reserved(self) -> bool:
        """Whether any thread is inside a `reserve` block, which means that a measurement is using the light."""
        return bool(self._reserving_threads)

    @contextmanager
    def reserve(self) -> Iterator[None]:
        """Reserve the light for a measurement, for the length of a ``with`` block.

        Inside the block, the workbench's panels leave the light alone, except for their Blank and Stop buttons. If
        another thread blanks, the reserving thread's further requests for light raise an `AodlabError` until it
        leaves the block. A measurement therefore cannot switch the light on again after a blank.

        Yields
        ------
        None
            The block needs no ``as`` clause.
        """
        thread = threading.get_ident()
        self._reserving_threads.append(thread)
        try:
            yield
        finally:
            self._reserving_threads.remove(thread)
            if thread not in self._reserving_threads:
                self._cancelled_threads.discard(thread)

    def _require_reservation_not_cancelled(self) -> None:
        if self._cancelled_threads and threading.get_ident() in self._cancelled_threads:
            raise AodlabError("Something else changed or blanked the light, so the measurement has stopped.")

    @property
    def calibration(self) -> Calibration | None:
        """The calibration that turns efficiencies into rf amplitudes, or None if there is none.

        You may assign a new one while the engine plays. In stream mode it takes effect at the next block. If it would
        refuse anything that is playing or queued, the assignment raises an `AodlabError` and the old one stays.
        """
        return self._predictor.config.calibration

    @calibration.setter
    def calibration(self, calibration: Calibration) -> None:
        instance("calibration", calibration, Calibration)
        config = factory.config_for(self._bench, calibration)
        with self._lock:
            if self._player.running:
                self._player.raise_faults()
                check_swap(self._player, self._predictor.config, config)
                try:
                    self._player.set_config(config)
                finally:
                    # If the caller is interrupted, only the player knows whether the change was made.
                    if self._player.config is config:
                        self._predictor = ClippingPredictor(config)
            else:
                self._predictor = ClippingPredictor(config)

    def show(self, pattern: Pattern, *, scale: bool = False) -> Ticket:
        """Switch to a pattern at once and hold it, replacing whatever is playing and queued.

        In stream mode the change comes at the next block. Tones that stay lit keep their phases, unless the pattern
        sets phases of its own. Use `glide` for a smooth change.

        Parameters
        ----------
        pattern : Pattern
            The pattern to hold.
        scale : bool
            If True, a pattern that asks for too much light or rf power is dimmed as a whole instead of being refused.
            ``ticket.scale`` gives the factor.

        Returns
        -------
        Ticket
            The request's ticket. It counts as played once the pattern has begun to leave the card.

        Raises
        ------
        AodlabError
            If the pattern is refused, for example because a tone is outside the band or the light is out of reach.
        StreamError
            If the engine is closed or has met a fault.

        Warns
        -----
        AodlabWarning
            If the pattern's samples will clip.

        Examples
        --------
        >>> array = Pattern.grid(5, 5, spacing=2 * MHz, center=101 * MHz, efficiency=0.3)
        >>> with Engine() as engine:
        ...     engine.show(array).wait()
        ...     engine.pattern == array
        True
        True
        """
        _require_pattern("show", pattern)
        clipped_fraction = 0.0

        def plan(predictor: ClippingPredictor) -> list[_PlannedRequest]:
            nonlocal clipped_fraction
            # While a sequence is playing, there is no telling at which of its samples the pattern will preempt it.
            before = self._player.final_state() if self._ends_in_known_hold() else None
            checked, clipped_fraction = lead_ins.prepare_show(before, pattern, scale, predictor)
            return [_PlannedRequest(checked, pattern, PlayOptions(preempts=True))]

        ticket = self._plan_and_offer(plan, None)
        self._emit_warnings(ticket, clipped_fraction)
        return ticket

    def glide(self, pattern: Pattern, duration: float | None = None) -> Ticket:
        """Go smoothly from whatever is playing to a pattern, and hold it.

        The engine plans a path that has no phase step and avoids clipping. On an axis that keeps its number of tones,
        each tone moves to the target's tone with the same index. If the number changes, or tones are only switched on
        or only switched off, they fade in and out where they are. Steering the phases, where that is needed, takes up
        to 600 µs more.

        If at most 50 ms of requests are playing and queued, they finish first. Otherwise they are dropped, and the
        glide starts from the point that the tones have reached.

        Parameters
        ----------
        pattern : Pattern
            The pattern to end on. It is held even if the engine was made with ``when_dry="blank"``.
        duration : float, optional
            Length of the move or fade, in seconds. By default it is at least 200 µs, and long enough that no tone
            moves faster than 0.03 MHz/µs.

        Returns
        -------
        Ticket
            The request's ticket. It counts as played once the whole glide has left the card.

        Raises
        ------
        AodlabError
            If the pattern is refused, or if every path to it is.
        StreamError
            If the engine is closed or has met a fault.

        Warns
        -----
        AodlabWarning
            If spots that should stay unchanged must be dimmed on the way, or if clipping cannot be avoided.

        Examples
        --------
        >>> array = Pattern.grid(5, 5, spacing=2 * MHz, center=101 * MHz, efficiency=0.3)
        >>> with Engine() as engine:
        ...     ticket = engine.show(array)
        ...     engine.glide(array.shifted(x=3 * MHz), duration=500 * us).wait()
        True
        """
        _require_pattern("glide", pattern)
        if duration is not None:
            duration = checked_duration(duration)
            unit_warnings.check_duration("The duration", duration)
        request_time = time.perf_counter()
        ticket = None
        # The glide is planned again if another request or a new calibration arrives while it is being planned.
        while ticket is None:
            self._player.raise_faults()
            predictor = self._predictor
            config = predictor.config
            # The target is checked before anything is halted, so that a refusal leaves the light as it is.
            config.prepare(config.single_sample(pattern), still=True)
            predecessor, present = self._come_to_rest()
            before = self._player.final_state()
            planned = []
            if present is not None and len(present.axes) != len(pattern.axes):
                fade_out = Sequence.start(present).ramp(0, glide_planner.MIN_DURATION)
                planned.append(_PlannedRequest(config.prepare(fade_out), fade_out, PlayOptions()))
                present = None
                before = _native.ToneState()
            plan = glide_planner.plan_glide(present, before, pattern, duration, predictor)
            planned.append(_PlannedRequest(config.prepare(plan.sequence), pattern, PlayOptions()))
            with self._lock:
                self._player.raise_faults()
                if self._last_blank_time > request_time:
                    return self._make_replaced_ticket(planned[-1])
                if self.latest is predecessor and self._predictor is predictor:
                    ticket = self._offer(planned, request_time)
        if plan.dimming < 1:
            warn(f"To get there without clipping, the glide dims every spot to {100 * plan.dimming:.0f} % on the way.")
        self._emit_warnings(ticket, plan.clipped_fraction)
        self._defocus_warner.check(planned[-1].checked.fastest_chirp, self._bench.transit)
        return ticket

    def _come_to_rest(self) -> tuple[Ticket | None, Pattern | None]:
        """Halt what is playing, unless it ends soon, and return the ticket and the pattern that a glide will follow."""
        with self._lock:
            self._player.refresh()
            if sum(record.seconds for record in self._history.pending()) <= _MAX_GLIDE_DELAY:
                return self.latest, self.pattern
            ticket = self._send_control(self._player.create_halt, is_blank=False)
        halt = record_of(ticket)
        while not halt.request.over:
            samples_before = self.stats.samples
            try:
                self._player.wait(halt.request, _HALT_TIMEOUT)
            except WaitTimeoutError:
                if self.stats.samples == samples_before:
                    # The card has yet to start, so there is no light to keep.
                    return self._send_blank(), None
        halt.asked = glide_planner.held_pattern(self._player.final_state(), self._bench.card.axes)
        return ticket, halt.asked

    def submit(
        self,
        segments: Iterable[Segment],
        *,
        scale: bool = False,
        repeat: bool | int = False,
        timeout: float | None = None,
    ) -> Ticket:
        """Queue a sequence to play after everything that is already queued.

        The sequence starts on the sample after the one before it ends. If only a hold is playing, it starts as soon
        as it can, and ``ticket.gap`` tells for how long the light stood still. The result of checking a `Sequence` is
        remembered, so submitting the same one again is quick.

        If the sequence does not start with the pattern that the one before it ends on, the tones jump, and nothing
        warns you. The same is true from one lap to the next. Call `glide` first to get there smoothly.

        Parameters
        ----------
        segments : Sequence or iterable of Segment
            What to play.
        scale : bool
            If True, a sequence that asks for too much light or rf power is dimmed as a whole instead of being refused.
            ``ticket.scale`` gives the factor.
        repeat : bool or int
            The number of laps, or True to loop until another request is waiting. False plays the sequence once.
        timeout : float, optional
            The longest time to wait for room in a full queue, in seconds. By default there is no limit.

        Returns
        -------
        Ticket
            The request's ticket. It counts as played once the last lap has left the card, or with ``repeat=True``,
            once the first lap has.

        Raises
        ------
        AodlabError
            If the sequence is refused. The message names the tone, the value and the limit.
        TimeoutError
            If the queue stayed full for `timeout` seconds. The sequence was then not queued.
        StreamError
            If the engine is closed or has met a fault.

        Warns
        -----
        AodlabWarning
            If the bench's transit time shows that a move defocuses the traps by more than a Rayleigh range. The engine
            says so once, and again only for a clearly faster move. It also warns, once, if the balance jumps while a
            spot stays lit.

        Examples
        --------
        >>> array = Pattern.grid(5, 5, spacing=2 * MHz, center=101 * MHz, efficiency=0.3)
        >>> there_and_back = Sequence.start(array).move(array.shifted(x=3 * MHz), 200 * us).move(array, 200 * us)
        >>> with Engine() as engine:
        ...     ticket = engine.submit(there_and_back, repeat=3)
        ...     ticket.wait()
        ...     ticket.state
        True
        'played'
        """
        sequence = as_sequence(segments)
        options = PlayOptions(laps=_count_laps(repeat), then_blank=self._blank_when_dry)
        return self._enqueue(sequence, scale, options, timeout)

    def _enqueue(self, sequence: Sequence, scale: bool, options: PlayOptions, timeout: float | None) -> Ticket:
        """Queue a sequence, after a lead-in if it needs one."""
        checked: CheckedProgram
        preceding: PackedSegments | None = None

        def plan(predictor: ClippingPredictor) -> list[_PlannedRequest]:
            nonlocal checked, preceding
            checked = predictor.config.prepare(sequence, scale)
            if self._may_change_balance(checked):
                preceding = None if self._ends_in_known_hold() else self._last_offered
            main = _PlannedRequest(checked, sequence, options)
            lead_in = self._find_lead_in(checked, predictor)
            if lead_in is None:
                return [main]
            return [_PlannedRequest(predictor.config.prepare(lead_in), lead_in, PlayOptions()), main]

        ticket = self._plan_and_offer(plan, timeout)
        self._emit_warnings(ticket)
        self._defocus_warner.check(checked.fastest_chirp, self._bench.transit)
        if self._may_change_balance(checked):
            self._balance_jump_warner.check(checked.packed, options.laps != 1, preceding)
        return ticket

    def _may_change_balance(self, checked: CheckedProgram) -> bool:
        """Return False if all requests are plain, since those should not pay for looking at the balance."""
        return self._has_played_balance or checked.program.is_balanced

    def _ends_in_known_hold(self) -> bool:
        """Return whether a pattern is being held or about to be shown, with no sequence playing or queued."""
        return self._player.idle or all(record.options.preempts for record in self._history.pending())

    def _find_lead_in(self, checked: CheckedProgram, predictor: ClippingPredictor) -> Sequence | None:
        """Return the lead-in that a queued program needs, if any.

        A lead-in can only follow a hold, because queued sequences must join on the exact sample.
        """
        if self._may_change_balance(checked) and self._ends_in_known_hold():
            before = self._player.final_state()
            if lead_ins.changes_balance(before, checked):
                return lead_ins.plan_lead_in(before, checked, predictor).lead_in
        if not checked.may_clip or not self._player.idle:
            return None
        before = self._player.final_state()
        if before.keeps_phase_relation(checked.program):
            return None
        return lead_ins.plan_lead_in(before, checked, predictor).lead_in

    def _plan_and_offer(
        self, plan: Callable[[ClippingPredictor], list[_PlannedRequest]], timeout: float | None
    ) -> Ticket:
        """Plan a request and hand it to the player, trying again if the calibration changes or the queue is full."""
        request_time = time.perf_counter()
        while True:
            self._player.raise_faults()
            predictor = self._predictor
            planned = plan(predictor)
            with self._lock:
                if self._last_blank_time > request_time:
                    return self._make_replaced_ticket(planned[-1])
                if self._predictor is not predictor:
                    continue
                if ticket := self._offer(planned, request_time):
                    return ticket
            if timeout is not None and time.perf_counter() - request_time >= number("timeout", timeout, 0):
                raise WaitTimeoutError(
                    f"The queue stayed full for {timeout:g} s, at {self.stats.queued:,} requests; this one "
                    "was not queued."
                )
            time.sleep(_QUEUE_POLL_INTERVAL)

    def _make_replaced_ticket(self, planned: _PlannedRequest) -> Ticket:
        """Return a ticket in the state "replaced", for a request that never reached the player.

        A blank drops a request that another thread is still planning, just as it drops those that are queued.
        """
        self._latch.require_released()
        request = ReplayRequest(None, planned.options, self._last_blank_time, refresh=lambda: None)
        request.retire()
        return Ticket(RequestRecord(self._player, request, planned.asked, planned.options))

    def _offer(self, planned: list[_PlannedRequest], request_time: float) -> Ticket | None:
        """Hand the requests to the player in turn, and return the last one's ticket, or None if there is no room."""
        self._require_reservation_not_cancelled()
        ticket = None
        for checked, asked, options in planned:
            self._has_played_balance = self._may_change_balance(checked)
            request = self._player.create_request(checked, options, request_time)
            record = RequestRecord(self._player, request, asked, options, checked.scale, checked.seconds)
            try:
                with self._offer_lock:
                    self._latch.require_released()
                    if self._last_blank_time > request_time:
                        return self._make_replaced_ticket(planned[-1])
                    ticket = self._history.add(record)
                    self._player.offer(request)
                if not self._player.confirm(request):
                    return None
                self._last_offered = checked.packed
            except BaseException:
                self._player.withdraw(request)
                raise
            if self._bench.card.frequency_tolerance:
                record.detuning = self._player.detuning_of(request, checked)
        return ticket

    def _send_control(self, create: Callable[[], Request], is_blank: bool) -> Ticket:
        """Send a blank or a halt, trying again for as long as the queue is full."""
        while True:
            request = create()
            record = RequestRecord(self._player, request, None, PlayOptions(preempts=True), is_halt=not is_blank)
            try:
                with self._offer_lock:
                    if not is_blank:
                        self._latch.require_released()
                    ticket = self._history.add(record, is_blank)
                    self._player.offer(request)
                if self._player.confirm(request):
                    return ticket
            except BaseException:
                self._player.withdraw(request)
                raise
            if not self._player.running:
                self._player.raise_faults()
            time.sleep(_QUEUE_POLL_INTERVAL)

    def _emit_warnings(self, ticket: Ticket, clipped_fraction: float = 0.0) -> None:
        """Warn of clipping and capping in earlier requests, and of the clipping that is predicted for this one."""
        record = record_of(ticket)
        record.clipping_warned = clipped_fraction > 0
        self._history.emit_warnings(exclude=record)
        if clipped_fraction:
            warn(
                f"About {100 * clipped_fraction:.2g} % of this pattern's samples are clipped at the card's full scale. "
                "Ask for less light, or choose better phases."
            )

    def blank(self) -> Ticket:
        """Switch all tones off, and drop everything that is playing and queued.

        In stream mode the output is zero from the next block on, and in replay mode it is zero when the call returns.
        Requests that other threads are still preparing are dropped too.

        Returns
        -------
        Ticket
            The request's ticket. It counts as played once the card's output is zero.

        Raises
        ------
        StreamError
            If the engine is closed or has met a fault. The light goes off even then.
        """
        self._last_blank_time = time.perf_counter()
        self._cancelled_threads |= set(self._reserving_threads) - {threading.get_ident()}
        return self._send_blank()

    def _send_blank(self) -> Ticket:
        """Blank the output without cancelling any reservation or any request that is being planned."""
        ticket = self._send_control(self._player.create_blank, is_blank=True)
        self._player.raise_faults()
        self._emit_warnings(ticket)
        return ticket

    @overload
    def record(
        self, segments: Iterable[Segment], *, timeout: float | None = None, markers: Literal[False] = False
    ) -> Samples: ...
    @overload
    def record(
        self, segments: Iterable[Segment], *, timeout: float | None = None, markers: Literal[True]
    ) -> tuple[Samples, MarkerLevels]: ...
    def record(
        self, segments: Iterable[Segment], *, timeout: float | None = None, markers: bool = False
    ) -> Samples | tuple[Samples, MarkerLevels]:
        """Play a sequence, wait for its end, and return the samples that the card received for it.

        Parameters
        ----------
        segments : Sequence or iterable of Segment
            What to play. It is queued as by `submit`, and must not wait for a trigger.
        timeout : float, optional
            The longest time to wait for room in the queue, and then again for the sequence to play, in seconds. By
            default there is no limit.
        markers : bool, default False
            Whether to return the levels of the marker lines as well.

        Returns
        -------
        samples : numpy.ndarray
            The rf as 16-bit integers, with shape (samples, channels).
        levels : numpy.ndarray
            Only with `markers`: whether each line is high, with shape (samples, ``card.markers``).

        Raises
        ------
        AodlabError
            If the sequence is refused, waits for a trigger, is too long to record, or is replaced by another request.
        TimeoutError
            If a wait lasted longer than `timeout`.
        StreamError
            If the engine is closed or has met a fault.
        """
        sequence = as_sequence(segments)
        if any_flag(store_of(sequence).packed, UNTIL_TRIGGER):
            raise AodlabError("A sequence that waits for a trigger has no fixed length to record; use tap().")
        samples = checked_sample_count(sequence, self._predictor.config.rate)
        ticket = self._enqueue(sequence, False, PlayOptions(then_blank=self._blank_when_dry, record=samples), timeout)
        if not ticket.wait(timeout):
            raise AodlabError("Another request replaced the sequence before it was recorded.")
        card = self._bench.card
        rf, levels = split_markers(request_of(ticket).recording.reshape(-1, card.axes), card.markers)
        return (rf, levels) if markers else rf

    def tap(self, samples: int = 65536) -> Samples:
        """Return a copy of the next samples that go to the card, without changing what plays.

        Parameters
        ----------
        samples : int
            The number of samples on each channel.

        Returns
        -------
        numpy.ndarray
            The samples as 16-bit integers, with shape (samples, channels). They are zero if the engine is not running.

        Raises
        ------
        AodlabError
            If `samples` is not a positive integer, or is too large.
        StreamError
            If the engine stops while the samples are being collected.
        """
        return self._player.tap(integer("samples", samples, 1, MAX_SAMPLES))

    def check(
        self, segments: Iterable[Segment] | Pattern, *, scale: bool = False, repeat: bool | int = False
    ) -> preview.Preview:
        """Check a sequence or a pattern without playing it, and report what it would do.

        The check judges what would really play if the request were made now. It starts from the phases that the tones
        would then have, and includes any lead-in that the engine would add.

        Parameters
        ----------
        segments : Sequence, iterable of Segment, or Pattern
            What to check. A pattern is judged as a hold of 100 µs.
        scale : bool
            As for `submit`. If True, the figures are those of the sequence after any dimming.
        repeat : bool or int
            As for `submit`. The refusals, the detuning and the trigger timing are those of all laps, and the other
            figures are those of the first.

        Returns
        -------
        Preview
            The peak amplitude, the rf power, the closest tones, the fastest chirp, the trigger timing and the cost
            of synthesis.

        Raises
        ------
        AodlabError
            If `submit` would refuse the sequence.

        Examples
        --------
        >>> array = Pattern.grid(5, 5, spacing=2 * MHz, center=101 * MHz, efficiency=0.3)
        >>> with Engine() as engine:
        ...     preview = engine.check(Sequence.start(array).move(array.shifted(x=3 * MHz), 200 * us))
        >>> preview.clipped
        0
        >>> round(preview.closest / MHz, 3)
        2.0
        """
        predictor = self._predictor
        config = predictor.config
        card = self._bench.card
        options = PlayOptions(laps=_count_laps(repeat), then_blank=self._blank_when_dry)
        before = self._player.final_state() if self._player.running else _native.ToneState()
        is_pattern = isinstance(segments, Pattern)
        sequence = Sequence.start(segments).hold(_CHECK_HOLD_DURATION) if isinstance(segments, Pattern) else segments
        sequence = as_sequence(sequence)
        checked = config.prepare(sequence, scale)
        if checked.packed is not store_of(sequence).packed:  # It was dimmed, or plays without its balance.
            sequence = Sequence(SegmentStore.from_packed(checked.packed))
        if is_pattern:
            lead_in = lead_ins.plan_lead_in(before, checked, predictor).lead_in
        else:
            lead_in = self._find_lead_in(checked, predictor) if self._player.running else None
        if lead_in is not None:
            sequence = lead_in + sequence
            if options.laps == 1:
                checked = config.prepare(sequence)
        # Replay mode renders in advance, so its synthesis can never fall behind the card.
        buffer_seconds = math.inf if card.mode == "replay" else card.latency_bounds[0]
        with backends.borrow_synthesiser(self._backend, self._threads, config.band, config.rate) as synthesiser:
            assessment = self._player.assess(checked, options, synthesiser)
            result = preview.preview(sequence, before, config, synthesiser, buffer_seconds)
        transit_time = self._bench.transit
        defocus = None if transit_time is None else defocus_of(result.chirp, transit_time)
        return replace(
            result,
            detuning=assessment.detuning.held,
            largest_detuning=assessment.detuning.largest,
            defocus=defocus,
            trigger_delay=assessment.trigger_delay,
            trigger_gaps=assessment.trigger_gaps,
            modulation_transfer=check_modulation_transfer(sequence, transit_time),
        )

    def trigger(self) -> None:
        """Send a software trigger, which releases one trigger wait.

        A wait counts every trigger that came after its sequence was submitted, even one that came before the card
        reached the wait.

        Raises
        ------
        StreamError
            If the engine is closed or has met a fault.
        """
        self._player.raise_faults()
        self._player.trigger()
        self._history.emit_warnings()

    def mark(self, high: bool = True) -> None:
        """Set the card's digital marker output.

        This output, which ``card.marker_line`` chooses, does not pass through the sample buffers. In stream mode it
        changes before the next block is computed. For an output in step with the rf, use `Sequence.marker`.

        Parameters
        ----------
        high : bool
            True sets the output high, and False sets it low.

        Raises
        ------
        StreamError
            If the engine is closed or has met a fault.
        """
        self._player.raise_faults()
        self._player.mark(bool(high))
        self._history.emit_warnings()

    def start(self) -> None:
        """Open the card again after `close` or a fault, with the output and the counters at zero.

        It does nothing if the engine is running.

        Raises
        ------
        AodlabError
            If the card cannot be opened.
        """
        with self._lock:
            if not self._player.running:
                self._finalizer()
                self._open(self._predictor.config)

    def close(self) -> None:
        """Stop playing, leave the output at zero, and release the card. Closing a closed engine does nothing."""
        self._player.close()

    def __setattr__(self, name: str, value: object) -> None:
        # Assigning the calibration has an effect, so a user may expect that of a misspelt name or of an argument too.
        if not name.startswith("_") and type(self) is Engine and not hasattr(Engine, name):
            warn(f"Setting engine.{name} has no effect on the engine. Only engine.calibration can be assigned.")
        super().__setattr__(name, value)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        stats = self.stats
        if stats.running:
            state = f"{self._bench.card.mode}ing on {self._backend}"
        else:
            state = "faulted" if stats.fault else "closed"
        return f"<Engine: {state}, {self._bench.card.name}, {stats.underruns} underruns>"

    def _repr_html_(self) -> str:
        stats = self.stats
        calibration = self.calibration
        pattern = self.pattern
        played = time_text(stats.samples / self._bench.card.sample_rate)
        rows = [
            *bench_facts(self._bench),
            ("Calibration", calibration_text(calibration) if calibration else "none"),
            ("Pattern", pattern_text(pattern) if pattern else "blank"),
            ("Streamed", f"{played}, {stats.clipped:,} values clipped"),
        ]
        if stats.fault:
            rows.append(("Fault", stats.fault))
        title = repr(self).removeprefix("<").removesuffix(">")
        return html.summary(title, rows)


def player_of(engine: Engine) -> Player:
    """Return the player that drives the card for an engine."""
    return engine._player  # noqa: SLF001


def latch_of(engine: Engine) -> BlankLatch:
    """Return the latch with which the workbench's Blank keeps an engine's light off."""
    return engine._latch  # noqa: SLF001


def _require_pattern(method_name: str, pattern: object) -> None:
    if not isinstance(pattern, Pattern):
        hint = " Segments and sequences go to submit()." if isinstance(pattern, Sequence | Segment | list) else ""
        raise AodlabError(f"{method_name}() takes a Pattern, not {type(pattern).__name__}.{hint}")


def _count_laps(repeat: Any) -> int:
    """Convert the ``repeat`` argument of `Engine.submit` to a number of laps, or to ``ENDLESS``."""
    if repeat is None or isinstance(repeat, bool | np.bool_):
        return _native.ENDLESS if repeat else 1
    return integer("repeat", repeat, 1, _MAX_LAPS)
