"""Builds and loads the stand-in drivers, and imitates the small part of CuPy that aodlab and spcm use."""

import ctypes
import importlib.machinery
import os
import subprocess
import sys
from pathlib import Path
from types import ModuleType, SimpleNamespace

import numpy as np

HERE = Path(__file__).parent
CORE = HERE.parent.parent / "aodlab" / "core"
COMPILER_OPTIONS = (
    "-std=c++20",
    "-O2",
    "-shared",
    "-fPIC",
    "-Wall",
    "-Werror",
    "-Wno-unknown-pragmas",
    "-fno-strict-aliasing",
)
# CuPy 13 and 14 append these to a module's compiler options, as well as the architecture.
CUPY_EXTRA_OPTIONS = ("-ftz=true", "--device-as-default-execution-space")
LINE_MASKS = np.array([1, 2, 4], np.uint8)
CUPY_ALIGNMENT = 512  # bytes
RDMA_SUPPORTED_ATTRIBUTE = 116  # cudaDevAttrGPUDirectRDMASupported


def build(name, library, folder):
    """Compile the source file `name`.cpp to a shared library in `folder`, and return the library's path.

    If AODLAB_TEST_STANDINS names a folder, the library is taken from there instead.
    """
    if "AODLAB_TEST_STANDINS" in os.environ:
        return Path(os.environ["AODLAB_TEST_STANDINS"]) / library
    output = folder / library
    if output.suffix == ".dll":
        compiler = (sys.executable, "-m", "ziglang", "c++", "-target", "x86_64-windows-gnu", "-s")
    else:
        compiler = ("c++", f"-Wl,-soname,{library}", "-Wl,-Bsymbolic")
    subprocess.run([*compiler, *COMPILER_OPTIONS, f"-I{CORE}", HERE / f"{name}.cpp", "-o", output], check=True)
    return output


class Driver:
    """A loaded stand-in driver. From then on, anything in this process that opens the library by name gets it.

    Its settings and counters are read and written as items, such as ``driver["underrun"] = 1``. Those of the
    Spectrum driver are listed at the top of spcm.cpp.
    """

    def __init__(self, path):
        self.path = path
        self.library = ctypes.CDLL(str(path))
        self.library.standin_get.restype = ctypes.c_int64

    def __getitem__(self, name):
        return self.library.standin_get(str(name).encode())

    def __setitem__(self, name, value):
        self.library.standin_set(name.encode(), ctypes.c_int64(value))

    def violations(self):
        """Return a description of the calls that broke the real driver's rules, or an empty string."""
        self.library.standin_violations.restype = ctypes.c_char_p
        return self.library.standin_violations().decode()

    def connector_log(self):
        """Return the card's whole log, including leading silence, as the rf and the levels of X0 to X2.

        The columns of the rf are the card's outputs in ascending order.
        """
        samples = self["logged"]
        values = np.zeros((samples, self["columns"]), np.int16)
        levels = np.zeros((samples, 1), np.uint8)
        pointers = (array.ctypes.data_as(ctypes.c_void_p) for array in (values, levels))
        self.library.standin_copy_log(*pointers, ctypes.c_int64(samples))
        return values, (levels & LINE_MASKS).astype(bool)

    def output_log(self, axes=2):
        """Return the rf of the card's whole log."""
        values, _ = self.connector_log()
        return values.reshape(-1, axes)

    def arrived(self, axes=2):
        """Return the samples that the card has taken, from the first one that is not zero."""
        samples = self.output_log(axes)
        if not samples.any():
            return samples[:0]
        first_nonzero = samples.any(axis=1).argmax()
        return samples[first_nonzero:]


def cupy(driver):
    """Return a module that takes the place of CuPy, on top of the stand-in CUDA driver."""

    def empty(size, dtype):
        """Allocate memory that is aligned to 512 bytes and no more, as in CuPy's pool."""
        address = ctypes.c_uint64()
        byte_count = size * np.dtype(dtype).itemsize + CUPY_ALIGNMENT
        assert driver.library.cuMemAlloc_v2(ctypes.byref(address), ctypes.c_size_t(byte_count)) == 0
        return SimpleNamespace(data=SimpleNamespace(ptr=address.value + CUPY_ALIGNMENT))

    def raw_module(code, options):
        """Refuse a repeated compiler option, as NVRTC does, and return a module with the code's kernel."""
        names = [option.lstrip("-").split("=")[0] for option in (*options, *CUPY_EXTRA_OPTIONS, "-arch=sm_89")]
        if len(set(names)) < len(names):
            raise RuntimeError("nvrtc: error: an option is defined more than once")
        kernels = {"synthesise": 1} if " synthesise(" in code else {}
        return SimpleNamespace(get_function=lambda name: SimpleNamespace(kernel=SimpleNamespace(ptr=kernels[name])))

    def get_device_attribute(attribute, device):
        attributes = {RDMA_SUPPORTED_ATTRIBUTE: 0 if driver["geforce"] else 1}
        return attributes[attribute]

    runtime = SimpleNamespace(
        free=lambda _: driver.library.cuCtxSetCurrent(ctypes.c_void_p(1)),
        getDevice=lambda: 0,
        deviceGetAttribute=get_device_attribute,
    )
    module = ModuleType("cupy")
    module.__spec__ = importlib.machinery.ModuleSpec("cupy", None)
    module.cuda = SimpleNamespace(runtime=runtime)
    module.RawModule = raw_module
    module.empty = empty
    return module
