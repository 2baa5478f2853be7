"""What all cameras that aodlab drives through a vendor's library have in common."""

import atexit
import contextlib
import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from numpy.typing import NDArray

from aodlab.base.arguments import choice, instance, integer, number, positive, short_repr
from aodlab.base.errors import AodlabError
from aodlab.base.units import time_text
from aodlab.hardware.cameras import BadFrameError

BUFFERED_FRAMES = 32  # This many triggered frames can wait to be read.
_MAX_SECONDS = 3600
_MAX_PIXELS = 2**16  # along one side of a sensor
_EXPOSURE_TOLERANCE = 0.1  # A camera may round the exposure by this fraction.
_WAIT_SLICE = 0.05  # A wait is cut into parts of this many seconds, so that Ctrl-C and other threads get their turn.

_open_cameras: list["DrivenCamera"] = []


class Region(NamedTuple):
    """A rectangle of a camera's sensor, in pixels from its top left corner."""

    left: int
    top: int
    width: int
    height: int


class DrivenCamera(ABC):
    """The base class of `BaslerCamera` and `PylablibCamera`, which describe its arguments.

    A subclass supplies the calls to its library. This class decides when they are made, and reports their errors.
    """

    def __init__(
        self,
        name: str,
        exposure: float,
        region: Sequence[int] | None,
        trigger: str,
        timeout: float,
        settings: Mapping[str, Any] | None,
    ) -> None:
        self.name = name
        self.trigger = choice("trigger", trigger, ("software", "external"))
        self.timeout = positive("timeout", timeout, _MAX_SECONDS, " s")
        self._exposure = positive("exposure", exposure, _MAX_SECONDS, " s")
        self._region = _checked_region(region)
        if settings is not None:
            instance("settings", settings, Mapping)
        self._settings = dict(settings or {})
        self._device: Any = None
        self._armed = False
        self._lock = threading.RLock()  # A panel and a procedure may use the camera from different threads.

    # The calls to the library

    @abstractmethod
    def _connect(self) -> Any:
        """Open the camera, and return the library's object for it."""

    @abstractmethod
    def _disconnect(self, device: Any) -> None: ...

    @abstractmethod
    def _may_share_device(self, other: "DrivenCamera") -> bool:
        """Return whether another object, which is open, has the device that this one would open."""

    @abstractmethod
    def _apply_defaults(self) -> None:
        """Make the frames proportional to the light, and let a rising edge trigger them."""

    @abstractmethod
    def _apply_setting(self, name: str, value: Any) -> None: ...

    @abstractmethod
    def _apply_exposure(self, exposure: float) -> float:
        """Set the nearest exposure that the camera has, and return it in seconds."""

    @abstractmethod
    def _apply_region(self, region: Region | None) -> Region:
        """Set the nearest region that the camera has, or the whole sensor for None, and return it."""

    @abstractmethod
    def _start(self, external: bool) -> None:
        """Start with empty buffers. Unless the trigger is external, also begin an exposure."""

    @abstractmethod
    def _read(self, timeout: float) -> NDArray[Any] | None:
        """Return the next frame, or None after `timeout` seconds. Raise BadFrameError for one that was lost."""

    @abstractmethod
    def _stop(self) -> None: ...

    # Opening and closing

    @contextlib.contextmanager
    def _using_device(self) -> Iterator[None]:
        """Open the camera if necessary. If its library fails, close it, so that the next call starts afresh."""
        with self._lock:
            if self._device is None:
                self._open()
            try:
                yield
            except AodlabError:
                raise
            except Exception as error:  # Each vendor's library has exceptions of its own.
                self.close()
                raise AodlabError(
                    f"{self.name} failed: {_describe(error)}. Check its cable and power; the next call reconnects."
                ) from error

    def _open(self) -> None:
        for other in list(_open_cameras):
            if self._may_share_device(other):
                if other.armed:
                    raise AodlabError(f"{self.name} is armed by another object. Stop the loop that uses it first.")
                other.close()
        action = "be opened"
        try:
            self._device = self._connect()
            _open_cameras.append(self)
            action = "be set up"
            self._apply_defaults()
            for name, value in self._settings.items():
                action = f"take the setting {name} = {short_repr(value)}"
                self._apply_setting(name, value)
            action = "be set up"
            self._configure(self._exposure, self._region)
        except BaseException as error:
            self.close()
            if isinstance(error, Exception) and not isinstance(error, AodlabError):
                raise AodlabError(f"{self.name} could not {action}: {_describe(error)}.") from error
            raise

    def _configure(self, exposure: float, region: Region | None) -> None:
        """Set the region and the exposure, and raise an error if the camera has taken others."""
        actual_region = self._apply_region(region)  # It comes first, since it can limit the exposure.
        if region is not None and actual_region != region:
            raise AodlabError(
                f"{self.name} cannot read the region {list(region)}; the nearest that it can is {list(actual_region)}."
            )
        actual_exposure = self._apply_exposure(exposure)
        if abs(actual_exposure - exposure) > _EXPOSURE_TOLERANCE * exposure:
            raise AodlabError(
                f"{self.name} cannot expose for {time_text(exposure)}; the nearest that it can is "
                f"{time_text(actual_exposure)}."
            )

    def _reconfigure(self, exposure: float, region: Region | None) -> None:
        """Change the settings. If an open camera refuses them, it keeps the old ones."""
        with self._lock:
            self._require_disarmed("change its settings")
            if self._device is not None:
                with self._using_device():
                    try:
                        self._configure(exposure, region)
                    except AodlabError:
                        self._configure(self._exposure, self._region)
                        raise
            self._exposure = exposure
            self._region = region

    def _require_disarmed(self, action: str) -> None:
        if self._armed:
            raise AodlabError(f"{self.name} is armed for triggered frames, so it cannot {action}. Call disarm() first.")

    def close(self) -> None:
        """Release the camera for other programs. The next call that needs it opens it again."""
        with self._lock:
            device = self._device
            self._device = None
            self._armed = False
            if self in _open_cameras:
                _open_cameras.remove(self)
            if device is not None:
                with contextlib.suppress(Exception):  # A camera that has been unplugged must be released too.
                    self._disconnect(device)

    # Settings

    @property
    def device(self) -> Any:
        """The library's own object for the camera, which is opened if necessary."""
        with self._using_device():
            return self._device

    @property
    def exposure(self) -> float:
        """The exposure time, in seconds. It can be set while the camera is not armed."""
        return self._exposure

    @exposure.setter
    def exposure(self, exposure: float) -> None:
        self._reconfigure(positive("exposure", exposure, _MAX_SECONDS, " s"), self._region)

    @property
    def region(self) -> Sequence[int] | None:
        """The pixels that are read, as (left, top, width, height), or None for all. It can be set like `exposure`."""
        return self._region

    @region.setter
    def region(self, region: Sequence[int] | None) -> None:
        self._reconfigure(self._exposure, _checked_region(region))

    @property
    def armed(self) -> bool:
        """Whether the camera is keeping a frame for each external trigger."""
        return self._armed

    # Frames

    def snap(self) -> NDArray[Any]:
        """Take one frame, whose exposure begins after this call. With an external trigger, wait for the next one.

        Returns
        -------
        numpy.ndarray
            The camera's counts, with shape (rows, columns).

        Raises
        ------
        AodlabError
            If the camera cannot be opened, is armed or unplugged, damages the frame, or sends none in time.
        """
        is_external = self.trigger == "external"
        with self._using_device():
            self._require_disarmed("take a frame on demand")
            frame = None
            try:
                # The camera is stopped between calls, so it holds no older frame and no exposure is under way.
                self._start(is_external)
                deadline = time.perf_counter() + self._exposure + self.timeout
                while frame is None and time.perf_counter() < deadline:
                    frame = self._read(_WAIT_SLICE)
            finally:
                self._stop_or_close()
        if frame is None:
            advice = "Check the trigger's cable, or raise the timeout" if is_external else "Check its cable"
            raise AodlabError(f"{self.name} sent no frame within {self.timeout:g} s. {advice}.")
        return frame

    def arm(self) -> None:
        """Discard the frames that are waiting, and from now on keep one frame for each external trigger.

        Raises
        ------
        AodlabError
            If the camera cannot be opened or started.
        """
        with self._lock:
            self.disarm()
            with self._using_device():
                self._armed = True
                self._start(external=True)

    def next_frame(self, timeout: float) -> NDArray[Any] | None:
        """Wait for the next triggered frame. Frames are returned in the order of their triggers.

        Parameters
        ----------
        timeout : float
            The longest wait, in seconds.

        Returns
        -------
        numpy.ndarray or None
            The camera's counts, with shape (rows, columns), or None if there was no frame in time.

        Raises
        ------
        AodlabError
            If the camera is not armed or has failed, or if this frame was lost. After a lost frame the camera is still
            armed, and the next call goes on to the next frame.
        """
        deadline = time.perf_counter() + number("timeout", timeout, 0, unit=" s")
        while True:
            with self._lock:
                if not self._armed:
                    raise AodlabError(f"{self.name} is not armed. Call arm() before next_frame().")
                with self._using_device():
                    frame = self._read(min(_WAIT_SLICE, max(0.0, deadline - time.perf_counter())))
            if frame is not None or time.perf_counter() >= deadline:
                return frame
            time.sleep(0)  # This lets a thread that waits for the lock have it.

    def disarm(self) -> None:
        """Stop taking triggered frames."""
        with self._lock:
            if self._armed:
                self._armed = False
                self._stop_or_close()

    def _stop_or_close(self) -> None:
        try:
            self._stop()
        except Exception:  # A camera that may still be running must not supply a later frame.
            self.close()

    def _lost_frame(self, reason: str) -> BadFrameError:
        return BadFrameError(f"{self.name} lost a frame: {reason.rstrip('.')}.")

    def __repr__(self) -> str:
        return f"<{self.name}: {time_text(self._exposure)} exposure, {self.trigger} trigger>"


def _checked_region(region: Sequence[int] | None) -> Region | None:
    if region is None:
        return None
    try:
        left, top, width, height = region
    except (TypeError, ValueError):
        raise AodlabError(f"region is {short_repr(region)}; it must be (left, top, width, height) in pixels.") from None
    return Region(
        integer("The region's left edge", left, 0, _MAX_PIXELS),
        integer("The region's top edge", top, 0, _MAX_PIXELS),
        integer("The region's width", width, 1, _MAX_PIXELS),
        integer("The region's height", height, 1, _MAX_PIXELS),
    )


def _describe(error: Exception) -> str:
    return str(error).strip().rstrip(".") or type(error).__name__


@atexit.register
def _close_all() -> None:
    """Close every camera, since some drivers keep one that was left open until the computer is restarted."""
    for camera in list(_open_cameras):
        camera.close()
