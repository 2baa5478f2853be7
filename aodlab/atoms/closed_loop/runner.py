"""The work of the closed loop's thread: from each frame to an occupancy, a plan and a sequence."""

import threading
import time
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from aodlab.atoms.closed_loop import shot as statuses
from aodlab.atoms.closed_loop.frames import Frame, FrameQueue
from aodlab.atoms.closed_loop.shot import UNKNOWN, Shot, ShotLayout
from aodlab.atoms.prepared_transport import PreparedTransport
from aodlab.base import netcdf
from aodlab.base.errors import AodlabError, StreamError, WaitTimeoutError, collected_warnings
from aodlab.engine import Engine
from aodlab.engine.blank_latch import BlankedError
from aodlab.engine.engine import latch_of, player_of
from aodlab.engine.ticket import Ticket
from aodlab.patterns.sequence import Sequence
from aodlab.patterns.transport import Mask, Plan

_FRAME_POLL_INTERVAL = 0.05  # seconds
_MOVE_POLL_INTERVAL = 0.002  # seconds


class LoopStopped(Exception):
    """The user has stopped the loop."""


@dataclass
class LoopControls:
    """What other threads may ask of the loop's thread."""

    stop: threading.Event = field(default_factory=threading.Event)
    paused: bool = False


class ShotRunner:
    """Carries out one shot after another."""

    def __init__(
        self,
        engine: Engine,
        frames: FrameQueue,
        detector: Callable[..., ArrayLike],
        transport: PreparedTransport,
        layout: ShotLayout,
        frame_timeout: float,
        controls: LoopControls,
        blank_count: int,
    ) -> None:
        self._engine = engine
        self._frames = frames
        self._detector = detector
        self._transport = transport
        self._layout = layout
        self._frame_timeout = frame_timeout
        self._controls = controls
        self._latch = latch_of(engine)
        self._blank_count = blank_count
        self._calibration = engine.calibration

    @property
    def has_engine_fault(self) -> bool:
        return bool(self._engine.stats.fault)

    def run_shot(self, index: int, record: Callable[[Shot], None]) -> None:
        """Wait for a shot and carry it out. Once its first frame has arrived, it is recorded however it ends."""
        frame = self._wait_for_frame(float("inf"))
        assert frame is not None
        start_time = time.time() - (time.perf_counter() - frame.arrival)
        shot = self._layout.new_shot(index, start_time)
        with collected_warnings() as warnings:
            try:
                self._handle_frames(shot, frame)
            except Exception as error:
                _note_problem(shot, statuses.INTERRUPTED, str(error))
                raise
            finally:
                shot.message = " ".join([shot.message, *warnings, self._describe_new_calibration()]).strip()
                self._compute_fillings(shot)
                record(shot)

    def _describe_new_calibration(self) -> str:
        """Return a sentence for the log if the calibration has changed since the last shot, and otherwise ""."""
        calibration = self._engine.calibration
        if calibration is self._calibration:
            return ""
        self._calibration = calibration
        return f"The calibration has changed to {netcdf.digest(calibration.dataset) if calibration else 'none'}."

    def _handle_frames(self, shot: Shot, first_frame: Frame) -> None:
        self._handle_frame(shot, 0, first_frame)
        for position in range(1, self._layout.frames):
            frame = self._wait_for_frame(self._frame_timeout)
            if frame is None:
                reason = f"Frame {position + 1} of {self._layout.frames} did not come within {self._frame_timeout:g} s."
                _note_problem(shot, statuses.BAD_FRAME, reason)
                return
            self._handle_frame(shot, position, frame)

    def _wait_for_frame(self, timeout: float) -> Frame | None:
        deadline = time.perf_counter() + timeout
        while True:
            self._require_permission()
            self._require_running_engine()
            remaining = deadline - time.perf_counter()
            if remaining <= 0:
                return self._frames.take(0)
            if frame := self._frames.take(min(remaining, _FRAME_POLL_INTERVAL)):
                return frame

    def _require_permission(self) -> None:
        """Raise if the loop has been stopped, or if Blank has been pressed since it started, even if it was resumed."""
        if self._latch.count != self._blank_count:
            raise BlankedError("Blank or Stop was pressed.")
        if self._controls.stop.is_set():
            raise LoopStopped("The loop was stopped.")

    def _require_running_engine(self) -> None:
        """Raise if the engine is closed or a fault has stopped it. After an underrun it may have restarted itself."""
        player = player_of(self._engine)
        if not player.running:
            player.raise_faults()

    def _handle_frame(self, shot: Shot, position: int, frame: Frame) -> None:
        occupancy = self._detect(shot, frame)
        if occupancy is None:
            return
        shot.occupancy[position] = occupancy
        if position < self._layout.rounds and shot.status == statuses.DONE:
            self._rearrange(shot, position, occupancy, frame.arrival)

    def _detect(self, shot: Shot, frame: Frame) -> Mask | None:
        """Return a frame's occupancy, or note in the shot why there is none."""
        if frame.problem:
            _note_problem(shot, statuses.BAD_FRAME, frame.problem)
            return None
        if frame.is_during_move:
            _note_problem(shot, statuses.BUSY, "The frame arrived while the atoms were still being moved.")
            return None
        try:
            return self._transport.as_mask("The occupancy", self._detector(frame.pixels))
        except AodlabError as error:
            _note_problem(shot, statuses.BAD_FRAME, str(error))
            return None

    def _rearrange(self, shot: Shot, round_index: int, occupancy: Mask, arrival: float) -> None:
        if self._controls.paused:
            _note_problem(shot, statuses.PAUSED, "")
            return
        is_repair = round_index > 0
        try:
            plan = self._transport.plan(self._engine, occupancy, is_repair)
        except AodlabError as error:
            _note_problem(shot, statuses.REFUSED, str(error))
            return
        # Tweezers that hold the atoms themselves have work even without moves, since the empty ones fade out.
        if plan.moves or not self._transport.has_static_traps:
            ticket = self._submit(shot, plan)
            if ticket is None:
                return
            shot.reaction[round_index] = time.perf_counter() - arrival
            shot.duration[round_index] = plan.sequence.duration
            _note_plan(shot, round_index, plan)
            self._wait_for_move(shot, ticket)
        else:
            _note_plan(shot, round_index, plan)
        if plan.missing and not is_repair:
            _note_problem(shot, statuses.TOO_FEW_ATOMS, "")

    def _submit(self, shot: Shot, plan: Plan) -> Ticket | None:
        """Queue a plan's sequence, or note in the shot why it must not or cannot be played."""
        if self._frames.has_newer_frame():
            _note_problem(shot, statuses.LATE, "The next frame had arrived before the moves could start.")
            return None
        if self._engine.reserved:
            _note_problem(shot, statuses.BUSY, "A measurement is using the light.")
            return None
        latest = self._engine.latest
        if latest is not None and isinstance(latest.asked, Sequence) and _is_unfinished(latest):
            _note_problem(shot, statuses.BUSY, "Another sequence has not finished, so the moves would come too late.")
            return None
        self._require_permission()
        try:
            return self._engine.submit(plan.sequence, timeout=0)
        except BlankedError:
            raise
        except AodlabError as error:
            self._require_running_engine()
            _note_problem(shot, statuses.REFUSED, str(error))
            return None

    def _wait_for_move(self, shot: Shot, ticket: Ticket) -> None:
        while True:
            try:
                if not ticket.wait(_MOVE_POLL_INTERVAL):
                    _note_problem(
                        shot, statuses.INTERRUPTED, "Another request, a blank or a fault cut the moves short."
                    )
                return
            except WaitTimeoutError:
                self._require_permission()
                self._frames.collect_during_move(lambda: _is_unfinished(ticket))
            except StreamError as error:
                self._require_running_engine()
                _note_problem(shot, statuses.INTERRUPTED, str(error))
                return

    def _compute_fillings(self, shot: Shot) -> None:
        target = self._transport.target
        rounds = self._layout.rounds
        if self._layout.frames > rounds:
            shot.filling = _filled_fraction(shot.occupancy[rounds], target)
        planned_rounds = np.flatnonzero(shot.moves != UNKNOWN)
        if len(planned_rounds):
            shot.planned_filling = _filled_fraction(shot.planned[planned_rounds[-1]], target)


def _is_unfinished(ticket: Ticket) -> bool:
    return ticket.state in ("queued", "playing")


def _note_problem(shot: Shot, status: str, message: str) -> None:
    """Give a shot its status, unless something has gone wrong in it before."""
    if shot.status == statuses.DONE:
        shot.status = status
        shot.message = message


def _note_plan(shot: Shot, round_index: int, plan: Plan) -> None:
    shot.planned[round_index] = plan.occupancy
    shot.moves[round_index] = plan.moves
    shot.missing[round_index] = plan.missing


def _filled_fraction(occupancy: ArrayLike, target: Mask) -> float:
    in_target = np.asarray(occupancy)[target]
    return float("nan") if UNKNOWN in in_target else float(in_target.mean())
