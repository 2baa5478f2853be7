"""A stand-in for the four camera classes of pylablib 1.4.5 that aodlab uses, with their differences and defaults.

Each class takes only the arguments that the real one takes. Where the real one adjusts a value in silence, or starts
with a default that spoils the frames, so does this one.
"""

import sys
import time
from types import SimpleNamespace

import numpy as np

WIDTH, HEIGHT = 64, 48
MIN_EXPOSURE, MAX_EXPOSURE = 1e-4, 10.0


class DeviceError(RuntimeError):
    pass


class DeviceTimeoutError(DeviceError):
    pass


class AndorNotSupportedError(DeviceError):
    pass


class Hardware:
    """The camera itself, which tests control. `scene` is the light on its sensor, with rows counted from the top."""

    def __init__(self):
        self.scene = np.arange(WIDTH * HEIGHT, dtype=np.uint16).reshape(HEIGHT, WIDTH)
        self.is_plugged_in = True
        self.is_on_windows = True
        self.has_shutter = True
        self.frames_per_call = 1  # A camera that runs freely takes this many frames during each wait.
        self.owner = None  # the object that has it open

    def edge(self, rising=True):
        """Send an edge to the trigger input."""
        camera = self.owner
        if camera and camera.acquiring and camera.trigger_mode == "ext" and camera.on_rising_edge == rising:
            camera.expose()


class Camera:
    Error = DeviceError
    TimeoutError = DeviceTimeoutError
    hardware = None
    indexing = "rct"
    on_rising_edge = True
    is_shutter_open = True
    region_step = 1
    variables = ("trigger_mode", "exposure", "roi")

    def __init__(self, idx=0):
        if not self.hardware.is_on_windows:
            raise OSError("DLLs are not available on this platform; see pylablib.par['devices/only_windows_dlls']")
        if idx != 0 or not self.hardware.is_plugged_in:
            raise DeviceError(f"camera index {idx} is not available")
        if self.hardware.owner is not None:
            raise DeviceError("the camera is in use")
        self.hardware.owner = self
        self.trigger_mode = "int"
        self.exposure = MIN_EXPOSURE
        self.roi = (0, WIDTH, 0, HEIGHT)
        self.values = {}
        self.acquiring = False
        self.runs_freely = False
        self.frames = []
        self.buffer_size = 0

    def require_connection(self):
        if self.hardware.owner is not self or not self.hardware.is_plugged_in:
            raise DeviceError("the camera does not answer")

    def close(self):
        self.hardware.owner = None
        if not self.hardware.is_plugged_in:
            raise DeviceError("the camera does not answer")

    def set_image_indexing(self, indexing):
        self.indexing = {"rct": "rct", "rcb": "rcb"}[indexing]

    def get_settings(self, include=0):
        return dict.fromkeys(self.variables)

    def set_device_variable(self, key, value):
        if key not in self.variables:
            raise KeyError(f"no property '{key}'")
        if isinstance(value, list):
            raise TypeError("only a tuple is passed on as several arguments")
        self.values[key] = value

    def set_exposure(self, exposure):
        self.require_connection()
        self.exposure = min(max(exposure, MIN_EXPOSURE), MAX_EXPOSURE)
        return self.exposure

    def set_roi(self, hstart=0, hend=None, vstart=0, vend=None, hbin=1, vbin=1):
        self.require_connection()
        edges = (hstart, min(hend or WIDTH, WIDTH), vstart, min(vend or HEIGHT, HEIGHT))
        self.roi = tuple(edge - edge % self.region_step for edge in edges)

    def get_roi(self):
        return (*self.roi, 1, 1)

    def set_trigger_mode(self, mode):
        self.require_connection()
        self.trigger_mode = {"int": "int", "ext": "ext"}[mode]

    def start_acquisition(self, mode="sequence", nframes=100):
        if mode != "sequence":
            raise NotImplementedError(f"the mode {mode} is not modelled")
        self.start(nframes, runs_freely=self.trigger_mode == "int")

    def start(self, nframes, runs_freely):
        self.require_connection()
        self.frames = []
        self.buffer_size = nframes
        self.acquiring = True
        self.runs_freely = runs_freely

    def stop_acquisition(self):
        self.require_connection()
        self.acquiring = False

    def expose(self):
        left, right, top, bottom = self.roi
        frame = self.hardware.scene[top:bottom, left:right] * self.is_shutter_open
        self.frames.append(frame[::-1] if self.indexing == "rcb" else frame)

    def wait_for_frame(self, since="lastread", nframes=1, timeout=20.0, error_on_stopped=False):
        self.require_connection()
        if since != "start":
            raise NotImplementedError(f"waiting since {since} is not modelled")
        if not self.acquiring:
            if error_on_stopped:
                raise DeviceError("waiting for a frame while acquisition is stopped")
            return False
        for _ in range(self.hardware.frames_per_call if self.runs_freely else 0):
            self.expose()
        if len(self.frames) < nframes:
            time.sleep(timeout)
            raise DeviceTimeoutError
        return True

    def read_multiple_images(self, rng):
        """Return those frames of the range that have not been overwritten."""
        self.require_connection()
        oldest = len(self.frames) - self.buffer_size
        return self.frames[max(rng[0], oldest) : rng[1]]

    def read_newest_image(self):
        self.require_connection()
        return self.frames[-1] if self.frames else None


class CameraWithAttributes(Camera):
    attributes = ()

    def set_attribute_value(self, name, value):
        if name not in self.attributes:
            raise DeviceError(f"attribute {name} is missing")
        self.values[name] = value


class AndorSDK2Camera(Camera):
    indexing = "rcb"
    variables = (*Camera.variables, "temperature", "EMCCD_gain", "fan_mode", "shutter")

    def __init__(self, idx=0, ini_path="", temperature=None, fan_mode="off", amp_mode=None):
        super().__init__(idx)
        self.values["fan_mode"] = fan_mode
        self.is_shutter_open = not self.hardware.has_shutter

    def setup_shutter(self, mode):
        if not self.hardware.has_shutter:
            raise AndorNotSupportedError("option feat.AC_FEATURES_SHUTTER is not supported")
        self.is_shutter_open = {"auto": True, "open": True, "closed": False}[mode]


class AndorSDK3Camera(CameraWithAttributes):
    variables = (*Camera.variables, "temperature", "cooler")
    attributes = ("PixelEncoding",)


class DCAMCamera(CameraWithAttributes):
    on_rising_edge = False
    region_step = 4
    attributes = ("READOUT SPEED",)

    def setup_ext_trigger(self, invert=False, delay=0.0):
        self.on_rising_edge = invert


class ThorlabsTLCamera(Camera):
    on_rising_edge = False  # Its last user may have left it so.
    variables = (*Camera.variables, "gain")

    def __init__(self, serial=None):
        if serial not in (None, "12345"):
            raise DeviceError(f"camera with serial number {serial} isn't present among available cameras: ['12345']")
        super().__init__()
        self.serial = "12345"

    def setup_ext_trigger(self, polarity):
        self.on_rising_edge = {"rise": True, "fall": False}[polarity]

    def start_acquisition(self, frames_per_trigger="default", auto_start=True, nframes=None):
        """Arm the camera. The software trigger of `auto_start` takes a frame in either trigger mode."""
        is_unlimited = frames_per_trigger is None or (frames_per_trigger == "default" and self.trigger_mode == "int")
        self.start(nframes or 100, runs_freely=auto_start and is_unlimited)
        if auto_start:
            self.expose()


def install(monkeypatch):
    """Put the stand-in in pylablib's place for one test, and return the camera that it controls."""
    hardware = Hardware()
    monkeypatch.setattr(Camera, "hardware", hardware)
    modules = {
        "Andor": (AndorSDK2Camera, AndorSDK3Camera, AndorNotSupportedError),
        "DCAM": (DCAMCamera,),
        "Thorlabs": (ThorlabsTLCamera,),
    }
    for name, classes in modules.items():
        module = SimpleNamespace(**{member.__name__: member for member in classes})
        monkeypatch.setitem(sys.modules, f"pylablib.devices.{name}", module)
    return hardware
