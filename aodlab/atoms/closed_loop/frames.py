"""The frames of the closed loop, in the order of their triggers, with the time at which each arrived."""

import queue
import threading
import time
from collections import deque
from collections.abc import Callable
from typing import Any, NamedTuple

from aodlab.base.errors import AodlabError
from aodlab.hardware.cameras import BadFrameError, TriggeredCamera, as_camera


class Frame(NamedTuple):
    """One trigger's image, or the reason why there is none."""

    pixels: Any
    arrival: float  # on the clock of time.perf_counter
    problem: str = ""
    is_during_move: bool = False


class _FunctionCamera:
    """Makes a triggered camera of a function that waits for the next frame.

    The function runs in a thread of its own, so that the loop can be stopped while the function waits.
    """

    def __init__(self, function: Callable[[], Any]) -> None:
        self.snap = function
        self._results: queue.SimpleQueue[tuple[Any, Exception | None]] = queue.SimpleQueue()
        self._is_calling = False

    def arm(self) -> None:
        if not self._results.empty():  # An earlier loop's call has returned since that loop ended.
            self._results.get()
            self._is_calling = False

    def disarm(self) -> None:
        pass

    def next_frame(self, timeout: float) -> Any:
        if timeout == 0:  # The function has no frames waiting. It takes one when it is called.
            return None
        if not self._is_calling:
            self._is_calling = True
            _waiting_functions.append(self)
            threading.Thread(target=self._call, name="aodlab-camera-function", daemon=True).start()
        try:
            pixels, error = self._results.get(timeout=timeout)
        except queue.Empty:
            return None
        self._is_calling = False
        if isinstance(error, AodlabError):
            raise error
        if error is not None:
            raise AodlabError(f"The camera failed: {type(error).__name__}: {error}") from error
        if pixels is None:
            raise BadFrameError("The camera's function returned no frame.")
        return pixels

    def _call(self) -> None:
        try:
            self._results.put((self.snap(), None))
        except Exception as error:  # The loop's thread raises it.
            self._results.put((None, error))
        finally:
            _waiting_functions.remove(self)


# A call cannot be cancelled, so it may outlast its loop. The next loop takes it over, or it would lose its first frame.
_waiting_functions: list[_FunctionCamera] = []


def as_triggered_camera(camera: Any) -> TriggeredCamera:
    """Return a triggered camera as it is. Of a function or any other camera, each call gives the next frame."""
    if isinstance(camera, TriggeredCamera):
        return camera
    function = camera if callable(camera) else as_camera(camera).snap
    waiting = [other for other in list(_waiting_functions) if other.snap == function]
    return waiting[0] if waiting else _FunctionCamera(function)


class FrameQueue:
    """Reads an armed camera, and can look ahead to see whether further frames have arrived."""

    def __init__(self, camera: TriggeredCamera) -> None:
        self._camera = camera
        self._waiting: deque[Frame] = deque()

    def take(self, timeout: float) -> Frame | None:
        """Return the next frame, or None if none arrives in `timeout` seconds."""
        return self._waiting.popleft() if self._waiting else self._read(timeout)

    def has_newer_frame(self) -> bool:
        """Return whether the camera has been triggered again since the frame that was taken last."""
        if not self._waiting and (frame := self._read(0)):
            self._waiting.append(frame)
        return bool(self._waiting)

    def collect_during_move(self, is_moving: Callable[[], bool]) -> None:
        """Note a frame that has arrived while the atoms move. It does not show where they will end."""
        frame = self._read(0)
        if frame is None:
            return
        if is_moving():
            frame = frame._replace(pixels=None, is_during_move=True)
        self._waiting.append(frame)

    def _read(self, timeout: float) -> Frame | None:
        try:
            pixels = self._camera.next_frame(timeout)
        except BadFrameError as error:
            return Frame(None, time.perf_counter(), str(error) or "The frame was lost.")
        return None if pixels is None else Frame(pixels, time.perf_counter())
