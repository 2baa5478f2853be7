"""Basler's cameras, through the vendor's pypylon package."""

from collections.abc import Mapping, Sequence
from typing import Any

from numpy.typing import NDArray

from aodlab.base.arguments import choice
from aodlab.base.errors import AodlabError
from aodlab.base.extras import install_command
from aodlab.base.units import ms, us
from aodlab.hardware.driven_camera import BUFFERED_FRAMES, DrivenCamera, Region

# pylon's name for the transport layer of each interface. Only the one that is asked for is searched.
_TRANSPORT_LAYERS = {"usb": "BaslerUsb", "gige": "BaslerGigE", "emulator": "BaslerCamEmu"}
_PIXEL_FORMATS = ("Mono16", "Mono12", "Mono10", "Mono8")  # in order of preference
# With these values the counts are proportional to the light. A camera need not have all of the features.
_LINEAR_RESPONSE = {"ExposureMode": "Timed", "ExposureAuto": "Off", "GainAuto": "Off", "GammaEnable": False, "Gamma": 1}
_OTHER_TRIGGERS = ("AcquisitionStart", "FrameBurstStart")  # Either would hold back the frame trigger if left on.
_NO_BLOCK_ID = 2**64 - 1
_GIGE_BLOCK_IDS = 65535  # A GigE camera counts its frames from 1 to this, and then from 1 again.


def _import_pylon() -> Any:
    try:
        from pypylon import pylon
    except ImportError:
        raise AodlabError(f"A Basler camera needs pypylon: {install_command('basler')}") from None
    return pylon


class BaslerCamera(DrivenCamera):
    """A Basler camera. It is opened when it is first used, and has been tested only against pylon's emulator.

    Parameters
    ----------
    exposure : float
        The exposure time, in seconds.
    serial : str or int, optional
        The camera's serial number. It is needed if there are several cameras.
    interface : {"usb", "gige", "emulator"}
        How the camera is connected.
    region : sequence of int, optional
        The pixels to read, as (left, top, width, height). The default is the whole sensor.
    trigger : {"software", "external"}
        Whether `snap` exposes at once, or waits for a rising edge on the trigger line.
    trigger_line : str
        pylon's name for the input that takes external triggers.
    timeout : float
        How long `snap` waits for a frame beyond the exposure time, in seconds.
    settings : dict, optional
        Values for any other features of the camera, under the names that the pylon Viewer shows, such as
        ``{"Gain": 6.0}``. They are set in this order whenever the camera is opened.

    Raises
    ------
    AodlabError
        If an argument is out of range.

    Examples
    --------
    >>> from aodlab.hardware import BaslerCamera
    >>> BaslerCamera(2 * ms, serial="40012345", region=(400, 300, 640, 480))
    <Basler camera 40012345: 2 ms exposure, software trigger>
    """

    def __init__(
        self,
        exposure: float,
        *,
        serial: str | int | None = None,
        interface: str = "usb",
        region: Sequence[int] | None = None,
        trigger: str = "software",
        trigger_line: str = "Line1",
        timeout: float = 5.0,
        settings: Mapping[str, Any] | None = None,
    ) -> None:
        self.serial = None if serial is None else str(serial).strip()
        self.interface = choice("interface", interface, _TRANSPORT_LAYERS)
        self.trigger_line = trigger_line
        name = f"Basler camera {self.serial}" if self.serial else "Basler camera"
        super().__init__(name, exposure, region, trigger, timeout, settings)
        self.connected_serial = ""  # the serial number of the camera that was last opened
        self._last_block_id: int | None = None
        self._lost_count = 0  # This many lost frames are still to be reported, and then the held result.
        self._held_result: Any = None

    def _connect(self) -> Any:
        pylon = _import_pylon()
        layer = pylon.TlFactory.GetInstance().CreateTl(_TRANSPORT_LAYERS[self.interface])
        found = {info.GetSerialNumber(): info for info in layer.EnumerateDevices()} if layer else {}
        matches = [serial for serial in found if self.serial in (None, serial)]
        if not matches:
            others = f"; it finds {', '.join(found)}" if found else ""
            raise AodlabError(
                f'pylon finds no {self.name} on the interface "{self.interface}"{others}. Check its cable and power.'
            )
        if len(matches) > 1:
            raise AodlabError(f"There are several Basler cameras: {', '.join(matches)}. Give the serial of one.")
        self.connected_serial = matches[0]
        camera = pylon.InstantCamera(layer.CreateDevice(found[self.connected_serial]))
        camera.Open()
        return camera

    def _disconnect(self, device: Any) -> None:
        self._held_result = None
        device.DestroyDevice()

    def _may_share_device(self, other: DrivenCamera) -> bool:
        if not isinstance(other, BaslerCamera) or other.interface != self.interface:
            return False
        return self.serial in (None, other.connected_serial)

    def _writable_feature(self, *names: str) -> Any:
        """Return the first of these features that the camera has and that can be set now, or None."""
        features = (getattr(self._device, name) for name in names)
        return next((feature for feature in features if feature.IsWritable()), None)

    def _apply_defaults(self) -> None:
        camera = self._device
        camera.MaxNumBuffer.Value = BUFFERED_FRAMES
        formats = [name for name in _PIXEL_FORMATS if name in camera.PixelFormat.Symbolics]
        if formats:  # Otherwise the camera keeps its format, and `_read` checks that it gives one value for a pixel.
            camera.PixelFormat.Value = formats[0]
        for name, value in _LINEAR_RESPONSE.items():
            if (feature := self._writable_feature(name)) is not None:
                feature.Value = value
        for selector in _OTHER_TRIGGERS:
            if selector in camera.TriggerSelector.Symbolics:
                camera.TriggerSelector.Value = selector
                camera.TriggerMode.Value = "Off"
        camera.TriggerSelector.Value = "FrameStart"
        camera.TriggerMode.Value = "On"
        sources = camera.TriggerSource.Symbolics
        if self.trigger_line not in sources:
            lines = ", ".join(source for source in sources if source.startswith("Line"))
            raise AodlabError(f"{self.name} has no trigger line {self.trigger_line!r}; it has {lines}.")
        camera.TriggerSource.Value = self.trigger_line
        camera.TriggerActivation.Value = "RisingEdge"

    def _apply_setting(self, name: str, value: Any) -> None:
        feature = self._device.GetNodeMap().GetNode(name)
        if not feature.IsWritable():
            raise AodlabError(f"{self.name} has no feature {name} that can be set. The pylon Viewer shows their names.")
        feature.FromString(str(int(value)) if isinstance(value, bool) else str(value))

    def _apply_exposure(self, exposure: float) -> float:
        feature = self._writable_feature("ExposureTime", "ExposureTimeAbs")  # Older cameras have the second.
        if feature is None:
            raise AodlabError(f'The exposure time of {self.name} cannot be set; its ExposureMode must be "Timed".')
        feature.Value = min(max(exposure / us, feature.Min), feature.Max)
        return float(feature.Value) * us

    def _apply_region(self, region: Region | None) -> Region:
        camera = self._device
        # The largest size depends on the offset, and the largest offset on the size.
        camera.OffsetX.Value = 0
        camera.OffsetY.Value = 0
        left, top, width, height = region or (0, 0, camera.Width.Max, camera.Height.Max)
        width = _set_nearest(camera.Width, width)
        height = _set_nearest(camera.Height, height)
        return Region(_set_nearest(camera.OffsetX, left), _set_nearest(camera.OffsetY, top), width, height)

    def _start(self, external: bool) -> None:
        pylon = _import_pylon()
        camera = self._device
        camera.TriggerSelector.Value = "FrameStart"
        camera.TriggerMode.Value = "On"
        camera.TriggerSource.Value = self.trigger_line if external else "Software"
        self._last_block_id = None
        self._lost_count = 0
        camera.StartGrabbing(pylon.GrabStrategy_OneByOne)
        if camera.CanWaitForFrameTriggerReady():  # The camera ignores a trigger that comes before it is ready.
            camera.WaitForFrameTriggerReady(round(self.timeout / ms), pylon.TimeoutHandling_Return)
        if not external:
            camera.ExecuteSoftwareTrigger()

    def _stop(self) -> None:
        self._held_result = None
        self._device.StopGrabbing()

    def _read(self, timeout: float) -> NDArray[Any] | None:
        if self._held_result is None:
            # On Linux, RetrieveResult's own timeout relies on the signal SIGALRM, and never comes if other code has
            # taken that signal over. The wait object needs no signal.
            self._device.GetGrabResultWaitObject().Wait(round(timeout / ms))
            result = self._device.RetrieveResult(0, _import_pylon().TimeoutHandling_Return)
            if self._device.IsCameraDeviceRemoved() or not self._device.IsGrabbing():
                raise ConnectionError("it has been disconnected")
            if not result.IsValid():
                return None
            self._held_result = result
            self._lost_count = self._count_lost_frames(result.BlockID)
        if self._lost_count:
            self._lost_count -= 1
            raise self._lost_frame("it never arrived, perhaps because too many were waiting to be read")
        with self._held_result as result:
            self._held_result = None
            if not result.GrabSucceeded():
                raise self._lost_frame(result.GetErrorDescription())
            frame: NDArray[Any] = result.GetArray()  # This is a copy, so the buffer can be used again.
        if frame.ndim != 2:
            raise AodlabError(f"{self.name} sends colour frames. Choose a Mono PixelFormat in its settings.")
        return frame

    def _count_lost_frames(self, block_id: int) -> int:
        """Return how many frames are missing before the one that the camera has given this number."""
        previous = self._last_block_id
        if block_id == _NO_BLOCK_ID:  # A damaged frame may have no number.
            self._last_block_id = None if previous is None else previous + 1
            return 0
        self._last_block_id = block_id
        if previous is None:
            return 0
        missing = block_id - previous - 1
        has_wrapped = missing < 0 and self.interface == "gige"
        return missing % _GIGE_BLOCK_IDS if has_wrapped else max(0, missing)


def _set_nearest(feature: Any, value: int) -> int:
    """Set an integer feature to the nearest value at or below this one that it can take, and return that."""
    limited = min(max(value, feature.Min), feature.Max)
    feature.Value = limited - (limited - feature.Min) % feature.Inc
    return int(feature.Value)
