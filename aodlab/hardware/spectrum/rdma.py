"""Allocates a ring buffer in the GPU's memory, which the card reads by remote direct memory access (RDMA)."""

import ctypes
from typing import Any

import numpy as np

from aodlab.base.errors import AodlabError
from aodlab.base.platform import CUDA_DRIVER
from aodlab.synthesis import cuda

_GPU_PAGE_BYTES = 65536  # The card's driver maps whole pages, but CuPy aligns its arrays to only 512 bytes.
_SYNC_MEMOPS = 6  # This is CUDA's CU_POINTER_ATTRIBUTE_SYNC_MEMOPS, which GPUDirect requires to be set.


def allocate_gpu_ring(size: int) -> tuple[Any, int]:
    """Allocate a ring buffer of `size` bytes that starts on a page boundary.

    Returns the CuPy array that owns the memory, which the caller must keep, and the buffer's address within it.
    """
    if not cuda.supports_rdma():
        raise AodlabError('This GPU has no GPUDirect RDMA, as GeForce cards do not. Use route = "pinned".')
    array = cuda.cupy().empty(size + 2 * _GPU_PAGE_BYTES, np.uint8)
    first_whole_page = (array.data.ptr + _GPU_PAGE_BYTES - 1) // _GPU_PAGE_BYTES
    address = first_whole_page * _GPU_PAGE_BYTES
    enabled = ctypes.c_int(1)
    cuda_driver = ctypes.CDLL(CUDA_DRIVER)
    status = cuda_driver.cuPointerSetAttribute(ctypes.byref(enabled), _SYNC_MEMOPS, ctypes.c_uint64(address))
    if status:
        raise AodlabError(f"The GPU's driver refused to prepare the ring for RDMA, with error {status}.")
    return array, address
