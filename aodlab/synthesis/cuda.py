"""The GPU back end: CuPy compiles the kernel, and the native core launches it."""

import importlib.util
import re
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from aodlab.base.errors import AodlabError, warn
from aodlab.base.extras import install_command
from aodlab.base.platform import preserve_locale
from aodlab.base.units import MHz, us
from aodlab.calibration.calibration import Calibration
from aodlab.core import _native
from aodlab.patterns.pattern import Pattern
from aodlab.patterns.sequence import Sequence
from aodlab.synthesis import reference
from aodlab.synthesis.config import SynthesisConfig

# CuPy adds -ftz=true and the architecture, and NVRTC 12.1 to 12.8 refuse an option that is given twice.
# Warning 177 is about unused constants, which here are those that only the host uses.
OPTIONS = ("--std=c++17", "--prec-div=false", "--diag-suppress=177")
OFFLINE_BLOCK = 2**17  # samples
_SOURCES = (
    "loop/model.hpp",
    "cuda/launch.hpp",
    "cuda/tile.cuh",
    "cuda/exact.cuh",
    "cuda/smooth.cuh",
    "cuda/synthesise.cu",
)
_RDMA_SUPPORTED = 116  # cudaDevAttrGPUDirectRDMASupported
_MAX_SELF_TEST_ERROR = 4  # LSB
_SELF_TEST_RATE = 700e6  # samples per second
_SELF_TEST_BLOCK = 4096  # samples
_offline_lock = threading.Lock()


def source() -> str:
    """Return the kernel's source with its headers pasted in, so that CuPy's cache notices a change to any of them."""
    folder = Path(__file__).parent.parent / "core"
    text = "\n".join((folder / name).read_text("utf-8") for name in _SOURCES)
    return re.sub(r"(?m)^#(pragma once|include .*)$", "", text)


def cupy() -> Any:
    """Import and return CuPy, after making sure that its current device has a CUDA context."""
    try:
        import cupy

        cupy.cuda.runtime.free(0)
    except ImportError as error:
        raise AodlabError(
            f"The CUDA back end needs CuPy ({error}). Run {install_command('cuda12')}, or with a driver for CUDA 13, "
            f"{install_command('cuda13')}"
        ) from None
    except Exception as error:  # CuPy's exception classes cannot be named unless it has been imported.
        raise AodlabError(f"CuPy found no usable GPU: {error}") from None
    return cupy


@cache
def _kernel(device: int) -> Any:
    """Compile the kernel for the current device, whose number is `device`. The cache also keeps it loaded."""
    try:
        with preserve_locale():
            return cupy().RawModule(code=source(), options=OPTIONS).get_function("synthesise")
    except Exception as error:
        raise AodlabError(f"The CUDA kernels did not compile for GPU {device}: {error}") from None


def build_synthesiser(block_samples: int, on_gpu: bool) -> _native.Synthesiser:
    """Build a synthesiser for blocks of up to `block_samples`. With `on_gpu`, those blocks are GPU memory."""
    synthesise = _kernel(cupy().cuda.runtime.getDevice())
    try:
        return _native.cuda_synthesiser(synthesise.kernel.ptr, block_samples, on_gpu)
    except RuntimeError as error:
        raise AodlabError(f"The CUDA back end could not start: {error}") from None


@cache
def _offline(device: int) -> _native.Synthesiser:
    return build_synthesiser(OFFLINE_BLOCK, on_gpu=False)


@contextmanager
def borrow_offline_synthesiser() -> Iterator[_native.Synthesiser]:
    """Lend the one synthesiser that does all rendering outside a stream.

    Allocating or freeing memory waits for the whole GPU, which would stall a stream and cause an underrun. This
    synthesiser is therefore built by the self-test, before any stream starts, and is never freed.
    """
    with _offline_lock:
        yield _offline(cupy().cuda.runtime.getDevice())


def supports_rdma() -> bool:
    """Return whether a card can read the current GPU's memory directly, by GPUDirect RDMA."""
    runtime = cupy().cuda.runtime
    return bool(runtime.deviceGetAttribute(_RDMA_SUPPORTED, runtime.getDevice()))


def self_test() -> None:
    """Render through both the smooth and the exact path, and raise an `AodlabError` unless the GPU is accurate."""
    frequency = np.linspace(80 * MHz, 122 * MHz, 256)
    curve = 0.9 + 0.05 * np.sin(frequency / (3 * MHz))
    coupling = (0.9, 108 * MHz, 102 * MHz)
    calibration = Calibration.from_curves(frequency, curve, curve[::-1], curve[::-1], curve, coupling)
    array = Pattern.grid(9, 7, spacing=3 * MHz, center=99 * MHz, efficiency=0.2)
    nearby = array.shifted(0.1 * MHz, 0.1 * MHz)
    far = array.shifted(4 * MHz, -2 * MHz).scaled(0.5)
    sequence = Sequence.start(array).hold(1 * us).move(nearby, 4 * us, "linear").move(far, 2 * us)
    sequence = sequence.ramp(far.blanked(y=range(1, 7)).balanced(), 1 * us).ramp(0, 1 * us)
    config = SynthesisConfig(calibration, _SELF_TEST_RATE)
    expected = reference.waveform(sequence, calibration.model, config.rate)
    actual = np.zeros(expected.shape, np.int16)
    try:
        with borrow_offline_synthesiser() as synthesiser:
            synthesiser.render(config.prepare(sequence).program, config.model, 0, _SELF_TEST_BLOCK, actual)
    except RuntimeError as error:
        raise AodlabError(f"The GPU's self-test did not run: {error}") from None
    error_lsb = np.abs(actual - expected).max()
    if error_lsb > _MAX_SELF_TEST_ERROR:
        raise AodlabError(
            f"The GPU's output differs from the reference by {error_lsb:.0f} LSB; the limit is {_MAX_SELF_TEST_ERROR}."
        )


@cache
def is_usable() -> bool:
    """Return whether the back end "auto" may use a GPU. If CuPy is installed but the self-test fails, it warns."""
    spec = importlib.util.find_spec("cupy")
    if spec is None:
        return False
    # Python takes any folder that is named cupy for a namespace package.
    is_namespace_package = spec.origin is None and spec.submodule_search_locations is not None
    if is_namespace_package:
        return False
    try:
        self_test()
    except AodlabError as error:
        warn(f"Using the CPU. {error}")
        return False
    return True
