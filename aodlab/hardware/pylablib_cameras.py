"""Andor's, Hamamatsu's and Thorlabs' scientific cameras, through the pylablib package."""

import contextlib
import importlib
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from aodlab.base.arguments import choice, integer, suggestion
from aodlab.base.errors import AodlabError
from aodlab.base.extras import install_command
from aodlab.hardware.driven_camera import BUFFERED_FRAMES, DrivenCamera, Region

_MAX_INDEX = 63
_WINDOWS_ONLY_PARAMETER = "only_windows_dlls"


class _Make(NamedTuple):
    vendor: str
    module: str  # in pylablib.devices
    class_name: str


_MAKES = {
    "andor-sdk2": _Make("Andor", "Andor", "AndorSDK2Camera"),
    "andor-sdk3": _Make("Andor", "Andor", "AndorSDK3Camera"),
    "hamamatsu": _Make("Hamamatsu", "DCAM", "DCAMCamera"),
    "thorlabs": _Make("Thorlabs", "Thorlabs", "ThorlabsTLCamera"),
}


class PylablibCamera(DrivenCamera):
    """An Andor, Hamamatsu or Thorlabs camera. It is opened when it is first used.

    This class was written from pylablib's source, and has never run with a real camera. The vendor's own library must
    be installed too, and pylablib loads it only on Windows.

    Parameters
    ----------
    make : {"andor-sdk2", "andor-sdk3", "hamamatsu", "thorlabs"}
        The vendor's library. Andor's SDK2 is for the iXon, iKon and Luca, and its SDK3 for the Zyla, Neo and Marana.
    exposure : float
        The exposure time, in seconds.
    index : int, optional
        Which of several Andor or Hamamatsu cameras to use, counting from 0. The default is the first.
    serial : str or int, optional
        Which of several Thorlabs cameras to use. The default is the first.
    region : sequence of int, optional
        The pixels to read, as (left, top, width, height). The default is the whole sensor.
    trigger : {"software", "external"}
        Whether `snap` exposes at once, or waits for a rising edge at the trigger input.
    timeout : float
        How long `snap` waits for a frame beyond the exposure time, in seconds.
    settings : dict, optional
        Values for any other settings, under the names in pylablib's ``get_settings()``, such as
        ``{"temperature": -70}``. Andor's SDK3 and Hamamatsu also take the names of the camera's attributes. They are
        set in this order whenever the camera is opened.

    Raises
    ------
    AodlabError
        If an argument is out of range, or does not suit the make.

    Examples
    --------
    >>> from aodlab.hardware import PylablibCamera
    >>> PylablibCamera("andor-sdk2", 20 * ms, trigger="external", settings={"EMCCD_gain": 100})
    <Andor camera 0: 20 ms exposure, external trigger>
    """

    def __init__(
        self,
        make: str,
        exposure: float,
        *,
        index: int | None = None,
        serial: str | int | None = None,
        region: Sequence[int] | None = None,
        trigger: str = "software",
        timeout: float = 5.0,
        settings: Mapping[str, Any] | None = None,
    ) -> None:
        self.make = choice("make", make, _MAKES)
        vendor = _MAKES[self.make].vendor
        if self.make == "thorlabs" and index is not None:
            raise AodlabError("A Thorlabs camera is chosen by its serial, not by an index.")
        if self.make != "thorlabs" and serial is not None:
            raise AodlabError(f"{vendor}'s cameras are chosen by an index, counting from 0, not by a serial.")
        self.index = 0 if index is None else integer("index", index, 0, _MAX_INDEX)
        self.serial = None if serial is None else str(serial).strip()
        label = (self.serial or "") if self.make == "thorlabs" else self.index
        super().__init__(f"{vendor} camera {label}".strip(), exposure, region, trigger, timeout, settings)
        self._is_external = False
        self._frames_read = 0

    def _import_module(self) -> Any:
        try:
            return importlib.import_module(f"pylablib.devices.{_MAKES[self.make].module}")
        except ImportError as error:
            raise AodlabError(f"{self.name} needs pylablib ({error}): {install_command('pylablib')}") from None

    def _connect(self) -> Any:
        camera_class = getattr(self._import_module(), _MAKES[self.make].class_name)
        keywords: dict[str, object] = {"serial": self.serial} if self.make == "thorlabs" else {"idx": self.index}
        if self.make == "andor-sdk2":
            keywords["fan_mode"] = "full"  # pylablib starts the cooler, and by default stops the fan that it needs.
        try:
            return camera_class(**keywords)
        except OSError as error:
            if _WINDOWS_ONLY_PARAMETER not in str(error):
                raise
            # pylablib's own message advises an override, but it looks only for files that Windows has.
            raise AodlabError(
                f"{self.name} cannot be opened here, because pylablib loads the vendor's library only on Windows. Let "
                "the camera's own software save images in a folder, and give that as camera.images."
            ) from None

    def _disconnect(self, device: Any) -> None:
        device.close()

    def _may_share_device(self, other: DrivenCamera) -> bool:
        if not isinstance(other, PylablibCamera) or other.make != self.make:
            return False
        if self.make == "thorlabs":
            return self.serial in (None, other.device.serial)
        return self.index == other.index

    def _apply_defaults(self) -> None:
        camera = self._device
        camera.set_image_indexing("rct")  # rows first, counted from the top; Andor's SDK2 counts from the bottom
        if self.make == "andor-sdk2":
            with contextlib.suppress(self._import_module().AndorNotSupportedError):  # Not every model has a shutter.
                camera.setup_shutter("open")
        elif self.make == "hamamatsu":
            camera.setup_ext_trigger(invert=True)  # To pylablib, the falling edge is the one that is not inverted.
        elif self.make == "thorlabs":
            camera.setup_ext_trigger("rise")

    def _apply_setting(self, name: str, value: Any) -> None:
        camera = self._device
        known_names = camera.get_settings(include="all")
        if name in known_names:
            camera.set_device_variable(name, tuple(value) if isinstance(value, list) else value)
        elif hasattr(camera, "set_attribute_value"):
            camera.set_attribute_value(name, value)
        else:
            raise AodlabError(f"{self.name} has no setting {name}. {suggestion(name, known_names)}")

    def _apply_exposure(self, exposure: float) -> float:
        return float(self._device.set_exposure(exposure))

    def _apply_region(self, region: Region | None) -> Region:
        camera = self._device
        if region is None:
            camera.set_roi()
        else:
            camera.set_roi(region.left, region.left + region.width, region.top, region.top + region.height)
        left, right, top, bottom = camera.get_roi()[:4]
        return Region(left, top, right - left, bottom - top)

    def _start(self, external: bool) -> None:
        camera = self._device
        self._is_external = external
        self._frames_read = 0
        camera.set_trigger_mode("ext" if external else "int")
        if self.make == "thorlabs":
            camera.start_acquisition(frames_per_trigger=1, auto_start=not external, nframes=BUFFERED_FRAMES)
        else:
            # In "snap" mode the camera would stop by itself, and pylablib does not wait for a stopped camera.
            camera.start_acquisition(mode="sequence", nframes=BUFFERED_FRAMES)

    def _stop(self) -> None:
        self._device.stop_acquisition()

    def _read(self, timeout: float) -> NDArray[Any] | None:
        camera = self._device
        index = self._frames_read
        try:
            camera.wait_for_frame(since="start", nframes=index + 1, timeout=timeout, error_on_stopped=True)
        except camera.TimeoutError:
            return None
        self._frames_read += 1
        if self._is_external:
            frames = camera.read_multiple_images(rng=(index, index + 1))
            frame = frames[0] if frames else None
        else:  # The camera runs freely, so any of its frames will do, and the first may be overwritten already.
            frame = camera.read_newest_image()
        if frame is None:
            raise self._lost_frame("it was overwritten, because too many were waiting to be read")
        is_colour = frame.ndim == 3
        return np.asarray(frame.mean(axis=2)) if is_colour else np.array(frame)
