"""The ClosedLoop class, which starts the loop's thread and reports on it."""

from __future__ import annotations

import atexit
import logging
import math
import threading
import weakref
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, Self

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from aodlab.atoms.closed_loop.checks import check_detector, checked_layout
from aodlab.atoms.closed_loop.frames import FrameQueue, as_triggered_camera
from aodlab.atoms.closed_loop.log import ShotLog, read_log, require_unused
from aodlab.atoms.closed_loop.runner import LoopControls, LoopStopped, ShotRunner
from aodlab.atoms.closed_loop.shot import DONE, STATUSES, Shot
from aodlab.atoms.detector import Detector
from aodlab.atoms.prepared_transport import PreparedTransport
from aodlab.base import netcdf
from aodlab.base.arguments import instance, integer, number, positive
from aodlab.base.errors import AodlabError, StreamError, WaitTimeoutError, collected_warnings
from aodlab.base.types import PathLike
from aodlab.base.units import plural
from aodlab.base.waiting import wait_interruptibly
from aodlab.bench.bench import bench_provenance
from aodlab.engine import Engine
from aodlab.engine.blank_latch import BlankedError
from aodlab.engine.defocus import DefocusWarner
from aodlab.engine.engine import latch_of, player_of
from aodlab.hardware.cameras import Camera, TriggeredCamera
from aodlab.patterns.pattern import Pattern
from aodlab.patterns.transport import Mask

RECENT_SHOTS = 100  # This many shots are kept in memory. All of them are in the log.
_MAX_SHOTS = 10**9
_LOG = logging.getLogger("aodlab.loop")
_LOG.addHandler(logging.NullHandler())

_latest_loops: weakref.WeakKeyDictionary[Engine, ClosedLoop] = weakref.WeakKeyDictionary()
_running_cameras: dict[ClosedLoop, object] = {}


class ClosedLoop:
    """Rearranges atoms in the background: on each triggered frame it detects them, plans their moves, and plays those.

    The loop starts at once, and runs until it is stopped. A frame that is lost, damaged or out of date skips its shot
    and is counted, and the loop goes on. It ends if the workbench's Blank or Stop is pressed, or if the camera or the
    engine fails. However it ends, it leaves the light alone and keeps its log.

    A new loop first stops any other that has the same engine or camera, so a notebook cell can simply be run again.
    In a ``with`` block, the loop is stopped at the end.

    Parameters
    ----------
    engine : Engine
        The engine that plays the moves. It can still be used for other requests between the shots.
    detector : Detector or callable
        What turns a frame into an occupancy, indexed [y, x] like the sites.
    sites : Pattern
        The frequencies at which a tweezer overlaps each static trap, as `aodlab.procedures.align` finds them.
    target : array_like of bool
        The sites to fill, indexed [y, x].
    camera : Camera or callable, optional
        The camera that images the atoms. It is armed for external triggers while the loop runs. It can also be a
        function that waits for the next frame and returns it, or None for a lost frame. By default it is the bench's.
    frames : int
        The number of times that the experiment triggers the camera in each shot.
    rounds : int
        How many of a shot's frames are followed by moves. The rounds after the first repair holes. The frame after the
        last round, if there is one, measures the filling.
    frame_timeout : float, optional
        The longest time from one frame's moves to the next frame of the same shot, in seconds. After a longer pause,
        the next frame begins a new shot, so a missed trigger cannot put the count out of step. By default there is no
        limit.
    shots : int, optional
        The number of shots after which the loop ends. By default there is no limit.
    log : str or path-like, optional
        A new NetCDF file for the log, which is written when the loop ends. Until then, each shot is appended to a file
        with the further suffix ``.journal``. Without a file, the log is available from `dataset` only.
    **options : object
        The keyword arguments of `aodlab.patterns.plan_transport`, such as ``trap``, ``speed`` or ``discard``.
        The calibration and the power limit are the engine's.

    Raises
    ------
    AodlabError
        If an argument is invalid, the detector or the target does not match the sites, a site is outside the band, the
        log exists already, the camera cannot be armed, or the workbench's Blank is in force.

    Warns
    -----
    AodlabWarning
        If the moves will be so fast that they defocus the tweezers by more than a Rayleigh range.

    Examples
    --------
    >>> from aodlab.atoms import ClosedLoop, Detector
    >>> frame = np.zeros((20, 40))
    >>> frame[9:12, 9:12] = frame[9:12, 29:32] = 100
    >>> detector = Detector([(10, 10), (20, 10), (30, 10)], thresholds=20)
    >>> sites = Pattern.grid(3, 1, spacing=2 * MHz, center=101 * MHz, efficiency=0)
    >>> with Engine() as engine:
    ...     loop = ClosedLoop(engine, detector, sites, [1, 1, 0], camera=lambda: frame, shots=2, speed=0.02 * MHz / us)
    ...     log = loop.wait()
    >>> log.moves.values.tolist()
    [[1], [1]]
    """

    def __init__(
        self,
        engine: Engine,
        detector: Detector | Callable[[Any], ArrayLike],
        sites: Pattern,
        target: ArrayLike,
        *,
        camera: Camera | Callable[[], ArrayLike | None] | None = None,
        frames: int = 1,
        rounds: int = 1,
        frame_timeout: float | None = None,
        shots: int | None = None,
        log: PathLike | None = None,
        **options: Any,
    ) -> None:
        instance("engine", engine, Engine)
        blank_count = latch_of(engine).count
        latch_of(engine).require_released()
        player_of(engine).raise_faults()
        transport = PreparedTransport(sites, target, options)
        transport.check_sites(engine)
        layout = checked_layout(frames, rounds, transport)
        check_detector(detector, transport.shape)
        timeout = math.inf if frame_timeout is None else positive("frame_timeout", frame_timeout, unit=" s")
        self._shot_limit = math.inf if shots is None else integer("shots", shots, 1, _MAX_SHOTS)
        if log is not None:
            require_unused(log)
        given_camera = engine.bench.camera if camera is None else camera
        triggered_camera = as_triggered_camera(given_camera)

        self._target = transport.target
        self._controls = LoopControls()
        self._changed = threading.Condition()
        self._recent: deque[Shot] = deque(maxlen=RECENT_SHOTS)
        self._counts = dict.fromkeys(STATUSES, 0)
        self._state = "running"
        self._message = ""

        provenance = bench_provenance(engine.bench) | {
            "procedure": "closed_loop",
            "parent": netcdf.digest(engine.calibration.dataset) if engine.calibration else None,
            "backend": engine.backend,
            "transport": ", ".join(f"{key}={value!r}" for key, value in options.items()),
        }
        _warm_up(engine, detector, transport)
        _stop_loops_using(engine, given_camera)
        triggered_camera.arm()
        try:
            self._log = ShotLog(log, transport, layout, provenance)
        except BaseException:
            triggered_camera.disarm()
            raise
        queue = FrameQueue(triggered_camera)
        # A subclass of Detector may have its own way of detecting.
        detect = partial(detector, refuse_damaged=True) if type(detector) is Detector else detector
        runner = ShotRunner(engine, queue, detect, transport, layout, timeout, self._controls, blank_count)
        _latest_loops[engine] = self
        _running_cameras[self] = given_camera
        # Only the thread refers to the engine, so a loop that has ended does not keep the engine alive.
        threading.Thread(target=self._run, args=(runner, triggered_camera), name="aodlab-loop", daemon=True).start()

    def _run(self, runner: ShotRunner, camera: TriggeredCamera) -> None:
        state, message = self._run_shots(runner)
        try:
            camera.disarm()
            self._log.finish()
        except Exception as error:  # The loop must reach its final state whatever happens.
            state = "failed"
            message = f"{message} The log could not be finished, so its journal has been kept: {error}".strip()
        if state == "failed":
            _LOG.error("The closed loop has failed: %s", message)
        with self._changed:
            self._state = state
            self._message = message
            del _running_cameras[self]
            self._changed.notify_all()

    def _run_shots(self, runner: ShotRunner) -> tuple[str, str]:
        """Run shots until the loop ends, and return its final state with the reason."""
        try:
            index = 0
            while index < self._shot_limit:
                runner.run_shot(index, self._record)
                index += 1
        except LoopStopped:
            return "stopped", ""
        except BlankedError:
            return "blanked", "Blank or Stop was pressed, which ends the loop. Press Resume, and start a new loop."
        except StreamError as error:
            return "failed" if runner.has_engine_fault else "stopped", str(error)
        except AodlabError as error:
            return "failed", str(error)
        except Exception as error:  # A user's detector may raise anything.
            return "failed", f"{type(error).__name__}: {error}"
        return "finished", ""

    def _record(self, shot: Shot) -> None:
        try:
            self._log.append(shot)
        finally:
            with self._changed:
                self._recent.append(shot)
                self._counts[shot.status] += 1
                self._changed.notify_all()
        level = logging.WARNING if shot.message else logging.INFO
        _LOG.log(level, "%s %s", repr(shot).strip("<>"), shot.message)

    @property
    def state(self) -> str:
        """The loop's state: ``"running"``, ``"paused"``, or how it has ended.

        It ends as ``"finished"`` after the given number of shots, as ``"stopped"`` by `stop` or by the closing of the
        engine, as ``"blanked"`` by the workbench's Blank or Stop, or as ``"failed"``. `message` then gives the reason.
        """
        return "paused" if self._state == "running" and self._controls.paused else self._state

    @property
    def message(self) -> str:
        """Why the loop has ended, or an empty string if there is nothing to explain."""
        return self._message

    @property
    def paused(self) -> bool:
        """Whether the loop only detects and logs the atoms, without moving them. It can be set."""
        return self._controls.paused

    @paused.setter
    def paused(self, paused: bool) -> None:
        self._controls.paused = bool(paused)

    @property
    def target(self) -> Mask:
        """The sites that the loop fills, as a boolean array [y, x]."""
        return self._target.copy()

    @property
    def shots(self) -> int:
        """The number of shots so far, including those that were skipped."""
        return sum(self.counts.values())

    @property
    def counts(self) -> dict[str, int]:
        """The number of shots so far with each status, such as ``"done"`` and ``"bad frame"``."""
        with self._changed:
            return dict(self._counts)

    @property
    def recent(self) -> list[Shot]:
        """The last 100 shots, oldest first. Reading them is quick, unlike `dataset`."""
        with self._changed:
            return list(self._recent)

    @property
    def log(self) -> Path | None:
        """The file to which the log is written when the loop ends, or None."""
        return self._log.path

    def dataset(self) -> xr.Dataset:
        """Read the log of every shot so far.

        Returns
        -------
        xarray.Dataset
            Each attribute of a `Shot` as a variable whose first dimension is ``shot``. It also has ``target`` (y, x),
            the sites' frequencies ``site_x`` and ``site_y`` in Hz, and ``bad_frames``, the number of shots with that
            status.

        Raises
        ------
        AodlabError
            If the log's file has been removed or damaged.
        """
        return self._log.read()

    @staticmethod
    def read_log(path: PathLike) -> xr.Dataset:
        """Read a log from its file, even if its loop is still running or has crashed.

        Parameters
        ----------
        path : str or path-like
            The file that was given as ``log``, or its journal.

        Returns
        -------
        xarray.Dataset
            The log, as `dataset` returns it.

        Raises
        ------
        AodlabError
            If the file cannot be read, or is not such a log.
        """
        return read_log(path)

    def wait_for_shot(self, index: int, timeout: float | None = None) -> Shot:
        """Wait until a shot has had all its frames and its moves have played.

        Parameters
        ----------
        index : int
            The shot's number, counted from 0. Before you trigger a shot, `shots` is the number that it will get.
        timeout : float, optional
            The longest time to wait, in seconds. By default there is no limit.

        Returns
        -------
        Shot
            What the loop saw and did in that shot.

        Raises
        ------
        TimeoutError
            If the time runs out. The loop goes on.
        AodlabError
            If the loop has ended before that shot, or the shot is not among the last 100.
        """
        index = integer("The shot", index, 0, _MAX_SHOTS)
        with self._changed:
            self._wait_until(lambda: index < self.shots or self._state != "running", timeout, f"Shot {index:,}")
            age = self.shots - index
            if age <= 0:
                raise AodlabError(f"The loop has ended ({self._state}) before shot {index:,}. {self._message}".strip())
            if age > len(self._recent):
                raise AodlabError(f"Shot {index:,} is not among the last {RECENT_SHOTS}; read it from the log.")
            return self._recent[-age]

    def wait(self, timeout: float | None = None) -> xr.Dataset:
        """Wait until the loop has ended, and return its log. Interrupting the wait leaves the loop running.

        Parameters
        ----------
        timeout : float, optional
            The longest time to wait, in seconds. By default there is no limit.

        Returns
        -------
        xarray.Dataset
            The log, as `dataset` returns it.

        Raises
        ------
        TimeoutError
            If the time runs out. The loop goes on.
        AodlabError
            If the loop has failed or was ended by Blank. `dataset` still returns its log.
        """
        with self._changed:
            self._wait_until(lambda: self._state != "running", timeout, "The loop")
        if self._state in ("failed", "blanked"):
            raise AodlabError(f"The loop has ended after {plural(self.shots, 'shot')}. {self._message}")
        return self.dataset()

    def _wait_until(self, is_over: Callable[[], bool], timeout: float | None, subject: str) -> None:
        seconds = None if timeout in (None, math.inf) else number("timeout", timeout, 0, unit=" s")
        if not wait_interruptibly(partial(self._changed.wait_for, is_over), seconds):
            raise WaitTimeoutError(
                f"{subject} has not ended after {seconds:g} s. The loop goes on, and has had "
                f"{plural(self.shots, 'shot')}."
            )

    def stop(self) -> None:
        """End the loop, disarm the camera and write the log. Moves that have been queued play to their end."""
        self._controls.stop.set()
        with self._changed:
            self._wait_until(lambda: self._state != "running", None, "The loop")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()

    def __repr__(self) -> str:
        problems = [f"{count:,} {status}" for status, count in self.counts.items() if count and status != DONE]
        details = f" ({', '.join(problems)})" if problems else ""
        reason = f". {self._message}" if self._message else ""
        return f"<ClosedLoop: {self.state}, {plural(self.shots, 'shot')}{details}{reason}>"


def closed_loop_of(engine: Engine) -> ClosedLoop | None:
    """Return the loop that was started last on an engine, even if it has ended, or None if there has been none."""
    return _latest_loops.get(engine)


def _stop_loops_using(engine: Engine, camera: object) -> None:
    for loop, its_camera in list(_running_cameras.items()):
        if loop is closed_loop_of(engine) or its_camera is camera:
            loop.stop()


@atexit.register
def _stop_all_loops() -> None:
    for loop in list(_running_cameras):
        loop.stop()


def _warm_up(engine: Engine, detector: object, transport: PreparedTransport) -> None:
    """Detect and plan once without playing anything, so that the first shot does not wait for imports and caches.

    The engine's warning of moves that are too fast would reach only the log, so it is given to the caller here.
    """
    with suppress(AodlabError), collected_warnings():
        if isinstance(detector, Detector):
            columns, rows = np.ceil(detector.sites.reshape(-1, 2).max(axis=0)).astype(int) + 1
            detector(np.zeros(detector.frame_shape or (rows, columns), np.uint16))
    chirp = 0.0
    with suppress(AodlabError), collected_warnings():
        shifted_target = np.roll(transport.target, (1, 1), axis=(0, 1))
        chirp = engine.check(transport.plan(engine, shifted_target).sequence).chirp
    DefocusWarner().check(chirp, engine.bench.transit)
