"""Tests that the CUDA kernel compiles with NVRTC, which needs no GPU."""

import ctypes
import locale
from pathlib import Path

import pytest
import standins

from aodlab.base.platform import preserve_locale
from aodlab.synthesis import cuda


def load_nvrtc(major):
    """Load a major version of NVRTC from NVIDIA's wheel, or skip the test if it is not installed."""
    folders = pytest.importorskip("nvidia").__path__
    libraries = [path for folder in folders for path in Path(folder).glob(f"*/lib/libnvrtc.so.{major}")]
    if not libraries:
        pytest.skip(f"NVRTC {major} is not installed")
    for builtins in libraries[0].parent.glob("libnvrtc-builtins.so*"):
        ctypes.CDLL(str(builtins))
    return ctypes.CDLL(str(libraries[0]))


def compile_kernel(nvrtc, options):
    """Compile the kernel, and return NVRTC's status and its log."""
    program = ctypes.c_void_p()
    nvrtc.nvrtcCreateProgram(ctypes.byref(program), cuda.source().encode(), b"synthesise.cu", 0, None, None)
    encoded_options = (ctypes.c_char_p * len(options))(*(option.encode() for option in options))
    encoding = locale.getencoding()
    with preserve_locale():
        status = nvrtc.nvrtcCompileProgram(program, len(options), encoded_options)
    assert locale.getencoding() == encoding
    log_size = ctypes.c_size_t()
    nvrtc.nvrtcGetProgramLogSize(program, ctypes.byref(log_size))
    log = ctypes.create_string_buffer(log_size.value)
    nvrtc.nvrtcGetProgramLog(program, log)
    return status, log.value.decode()


@pytest.mark.parametrize(
    ("major", "architecture"), [(12, 75), (12, 89), *((13, sm) for sm in (75, 80, 86, 89, 90, 100, 120))]
)
def test_the_kernel_compiles_with_nvrtc_and_cupys_options_without_spills(major, architecture):
    options = [*cuda.OPTIONS, *standins.CUPY_EXTRA_OPTIONS, f"-arch=sm_{architecture}", "--ptxas-options=-v"]
    status, log = compile_kernel(load_nvrtc(major), options)
    assert status == 0 and "warning" not in log, log
    assert " 0 bytes spill stores" in log and "'synthesise'" in log, log
    print(log)


def test_the_installed_nvrtc_12_refuses_an_option_that_is_given_twice():
    """Only such a version lets the test above notice an option that both aodlab and CuPy pass."""
    status, log = compile_kernel(load_nvrtc(12), ["--ftz=true", *cuda.OPTIONS, *standins.CUPY_EXTRA_OPTIONS])
    assert status != 0 and "more than once" in log
