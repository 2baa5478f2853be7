"""Builds and loads the stand-in drivers, and the little of CuPy that aodlab and spcm use."""

import ctypes
import importlib.machinery
import subprocess
import types
from pathlib import Path

import numpy as np

HERE = Path(__file__).parent
# What CuPy 13 and 14 append to a module's options, beside the architecture.
CUPY_ADDS = ("-ftz=true", "--device-as-default-execution-space")
CORE = HERE.parent.parent / "aodlab" / "core"


def build(name, library, folder):
    options = [
        "-std=c++20",
        "-O2",
        "-shared",
        "-fPIC",
        "-Wall",
        "-Werror",
        "-Wno-unknown-pragmas",
        "-fno-strict-aliasing",
    ]
    subprocess.run(
        [
            "c++",
            *options,
            f"-I{CORE}",
            f"-Wl,-soname,{library}",
            "-Wl,-Bsymbolic",
            HERE / f"{name}.cpp",
            "-o",
            folder / library,
        ],
        check=True,
    )
    return folder / library


class Driver:
    """Once it is loaded, anything that opens the library by name gets it. Its knobs are items."""

    def __init__(self, path):
        self.path, self.library = path, ctypes.CDLL(str(path))
        self.library.standin_get.restype = ctypes.c_int64

    def __getitem__(self, name):
        return self.library.standin_get(str(name).encode())

    def __setitem__(self, name, value):
        self.library.standin_set(name.encode(), ctypes.c_int64(value))

    def violations(self):
        self.library.standin_violations.restype = ctypes.c_char_p
        return self.library.standin_violations().decode()

    def arrived(self, axes=2):
        """What the card took, from its first sample that is not silent."""
        values = np.zeros(2**25, np.int16)
        size = self.library.standin_arrived(values.ctypes.data_as(ctypes.c_void_p), ctypes.c_int64(values.nbytes))
        samples = values[: size // 2].reshape(-1, axes)
        return samples[samples.any(axis=1).argmax() :] if size else samples


def cupy(driver):
    space = types.SimpleNamespace

    def empty(size, dtype):
        """CuPy's pool aligns to 512 bytes, and no more."""
        address = ctypes.c_uint64()
        assert (
            driver.library.cuMemAlloc_v2(ctypes.byref(address), ctypes.c_size_t(size * np.dtype(dtype).itemsize + 512))
            == 0
        )
        return space(data=space(ptr=address.value + 512))

    def module(code, options):
        names = [option.lstrip("-").split("=")[0] for option in (*options, *CUPY_ADDS, "-arch=sm_89")]
        if len(set(names)) < len(names):
            raise RuntimeError("nvrtc: error: an option is defined more than once")
        kernels = {"synthesise": 1} if " synthesise(" in code else {}
        return space(get_function=lambda name: space(kernel=space(ptr=kernels[name])))

    made = types.ModuleType("cupy")
    made.__spec__ = importlib.machinery.ModuleSpec("cupy", None)
    runtime = space(
        free=lambda _: driver.library.cuCtxSetCurrent(ctypes.c_void_p(1)),
        getDevice=lambda: 0,
        deviceGetAttribute=lambda name, _: {116: 1 - driver["geforce"]}[name],
    )
    made.cuda, made.RawModule, made.empty = space(runtime=runtime), module, empty
    return made
