"""A ring in the GPU's memory, from which the card reads by itself."""

import ctypes
from typing import Any

import numpy as np

from aodlab.base.errors import AodlabError
from aodlab.base.platform import CUDA_DRIVER
from aodlab.synthesis import cuda

_GPU_PAGE = 65536  # bytes; the card's driver maps whole pages, where CuPy aligns to 512 bytes only
_SYNC_MEMOPS = 6  # CU_POINTER_ATTRIBUTE_SYNC_MEMOPS, which GPUDirect requires


def gpu_ring(size: int) -> tuple[Any, int]:
    """The array that must be kept, and the ring's address within it."""
    if not cuda.supports_rdma():
        raise AodlabError('This GPU has no GPUDirect RDMA, as GeForce cards do not. Use route = "pinned".')
    array = cuda.cupy().empty(size + 2 * _GPU_PAGE, np.uint8)
    address = -(-array.data.ptr // _GPU_PAGE) * _GPU_PAGE
    on = ctypes.c_int(1)
    if status := ctypes.CDLL(CUDA_DRIVER).cuPointerSetAttribute(
        ctypes.byref(on), _SYNC_MEMOPS, ctypes.c_uint64(address)
    ):
        raise AodlabError(f"The GPU's driver refused to prepare the ring for RDMA, with error {status}.")
    return array, address
