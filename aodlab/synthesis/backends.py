"""Chooses a back end and builds its synthesiser."""

from collections.abc import Iterator
from contextlib import contextmanager

from aodlab.base.arguments import choice, integer
from aodlab.base.errors import AodlabError
from aodlab.base.platform import core_count
from aodlab.core import _native
from aodlab.synthesis import cuda, filter_bank

MAX_THREADS = 64
_MAX_DEFAULT_THREADS = 8
_CPU_BUILDS = ("avx512", "avx2", "baseline")
_CPU_OFFLINE_BLOCK = 2**20  # samples; the threads wait for each other at the end of each block

# A CPU synthesiser holds about a megabyte for each thread, and its helper threads sleep while it is idle.
_MAX_IDLE_SYNTHESISERS = 4
_idle_synthesisers: dict[object, _native.Synthesiser] = {}  # by the arguments that each was built with, oldest first


def default_threads() -> int:
    """Return the default number of threads: every core if there are at most two, or else all but one, up to eight."""
    available = core_count()
    return available if available <= 2 else min(_MAX_DEFAULT_THREADS, available - 1)


def _thread_count(threads: int | None) -> int:
    return default_threads() if threads is None else integer("threads", threads, 1, MAX_THREADS)


def resolve(backend: str) -> str:
    """Return the name of the back end that will really run: "cuda", a CPU build, or "per-sample"."""
    usable_builds = _native.kernels()
    choice("backend", backend, dict.fromkeys(("auto", "cpu", "cuda", "per-sample", *_CPU_BUILDS, *usable_builds)))
    if backend == "auto" and cuda.is_usable():
        return "cuda"
    if backend in _CPU_BUILDS and backend not in usable_builds:
        raise AodlabError(f"This processor cannot run the {backend} back end; it can run {', '.join(usable_builds)}.")
    return usable_builds[0] if backend in ("auto", "cpu") else backend


def build(
    name: str, threads: int | None, band: tuple[float, float], rate: float, block_samples: int, on_gpu: bool = False
) -> _native.Synthesiser:
    """Build a synthesiser for a name that `resolve` returned. With `on_gpu`, the blocks it fills are GPU memory."""
    thread_count = _thread_count(threads)
    if name == "cuda":
        return cuda.build_synthesiser(block_samples, on_gpu)
    if name == "per-sample":
        return _native.cpu_synthesiser(_native.kernels()[0], thread_count, *filter_bank.design(None, rate))
    return _native.cpu_synthesiser(name, thread_count, *filter_bank.design(band, rate))


def offline_block(name: str) -> int:
    """Return how many samples a borrowed synthesiser should render at a time."""
    return cuda.OFFLINE_BLOCK if name == "cuda" else _CPU_OFFLINE_BLOCK


@contextmanager
def borrow_synthesiser(
    name: str, threads: int | None, band: tuple[float, float], rate: float
) -> Iterator[_native.Synthesiser]:
    """Lend a synthesiser that can be used without disturbing a running stream.

    It is kept for the next caller, because building one takes as long as a short render.
    """
    thread_count = _thread_count(threads)
    if name == "cuda":
        with cuda.borrow_offline_synthesiser() as synthesiser:
            yield synthesiser
        return
    key = (name, thread_count, band, rate)
    idle = _idle_synthesisers.pop(key, None)
    synthesiser = idle or build(name, thread_count, band, rate, _CPU_OFFLINE_BLOCK)
    yield synthesiser
    _idle_synthesisers[key] = synthesiser
    for old_key in list(_idle_synthesisers)[:-_MAX_IDLE_SYNTHESISERS]:
        _idle_synthesisers.pop(old_key, None)
