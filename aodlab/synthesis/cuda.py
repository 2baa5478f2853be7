"""The GPU back end: CuPy compiles the kernels, and the native loop launches them."""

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
# Warning 177 is of constants that only the host uses.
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
_MOST_ERROR = 4  # LSB
_offline_lock = threading.Lock()


def source() -> str:
    """The kernels with their headers in place, so that CuPy's cache sees a change to any of them."""
    folder = Path(__file__).parent.parent / "core"
    text = "\n".join((folder / name).read_text("utf-8") for name in _SOURCES)
    return re.sub(r"(?m)^#(pragma once|include .*)$", "", text)


def cupy() -> Any:
    """CuPy, with a context on its current device."""
    try:
        import cupy

        cupy.cuda.runtime.free(0)
    except ImportError as error:
        raise AodlabError(
            f"The CUDA back end needs CuPy ({error}). Run {install_command('cuda12')}, or with a driver for CUDA 13, "
            f"{install_command('cuda13')}"
        ) from None
    except Exception as error:  # CuPy's own errors, which cannot be named without it
        raise AodlabError(f"CuPy found no usable GPU: {error}") from None
    return cupy


@cache
def _kernel(device: int) -> Any:
    """Cached for each device, which also keeps the kernel loaded."""
    try:
        with preserve_locale():
            return cupy().RawModule(code=source(), options=OPTIONS).get_function("synthesise")
    except Exception as error:
        raise AodlabError(f"The CUDA kernels did not compile for GPU {device}: {error}") from None


def synthesiser(block_samples: int, direct: bool) -> _native.Synthesiser:
    synthesise = _kernel(cupy().cuda.runtime.getDevice())
    try:
        return _native.cuda_synthesiser(synthesise.kernel.ptr, block_samples, direct)
    except RuntimeError as error:
        raise AodlabError(f"The CUDA back end could not start: {error}") from None


@cache
def _offline(device: int) -> _native.Synthesiser:
    return synthesiser(OFFLINE_BLOCK, False)


@contextmanager
def offline() -> Iterator[_native.Synthesiser]:
    """The one synthesiser for all that is rendered outside a stream.

    Taking or freeing memory waits for the whole GPU, which would stall a stream into an underrun. So this one is made
    by the self-test, before any stream starts, and is kept for good.
    """
    with _offline_lock:
        yield _offline(cupy().cuda.runtime.getDevice())


def supports_rdma() -> bool:
    runtime = cupy().cuda.runtime
    return bool(runtime.deviceGetAttribute(_RDMA_SUPPORTED, runtime.getDevice()))


def self_test() -> None:
    """Render smooth tiles and exact ones on the GPU, and refuse it unless they match the reference."""
    frequency = np.linspace(80 * MHz, 122 * MHz, 256)
    wave = 0.9 + 0.05 * np.sin(frequency / (3 * MHz))
    calibration = Calibration.from_curves(frequency, wave, wave[::-1], wave[::-1], wave, (0.9, 108 * MHz, 102 * MHz))
    array = Pattern.grid(9, 7, spacing=3 * MHz, center=99 * MHz, efficiency=0.2)
    nearby = array.shifted(0.1 * MHz, 0.1 * MHz)
    far = array.shifted(4 * MHz, -2 * MHz).scaled(0.5)
    sequence = Sequence.start(array).hold(1 * us).move(nearby, 4 * us, "linear").move(far, 2 * us).ramp(0, 1 * us)
    config = SynthesisConfig(calibration, 700e6)
    wanted = reference.waveform(sequence, calibration.model, config.rate)
    found = np.zeros(wanted.shape, np.int16)
    try:
        with offline() as made:
            made.render(config.prepare(sequence).program, config.model, 0, 4096, found)
    except RuntimeError as error:
        raise AodlabError(f"The GPU's self-test did not run: {error}") from None
    if (error_lsb := np.abs(found - wanted).max()) > _MOST_ERROR:
        raise AodlabError(
            f"The GPU's output differs from the reference by {error_lsb:.0f} LSB; the limit is {_MOST_ERROR}."
        )


@cache
def is_usable() -> bool:
    """Whether "auto" may use a GPU. One that is there but fails is reported."""
    found = importlib.util.find_spec("cupy")
    a_mere_folder = found is not None and found.origin is None and found.submodule_search_locations is not None
    if found is None or a_mere_folder:
        return False
    try:
        self_test()
    except AodlabError as error:
        warn(f"Using the CPU. {error}")
        return False
    return True
