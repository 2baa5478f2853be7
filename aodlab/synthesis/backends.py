"""Chooses and builds a synthesiser."""

from collections.abc import Iterator
from contextlib import contextmanager

from aodlab.base.arguments import choice, integer
from aodlab.base.errors import AodlabError
from aodlab.base.platform import cores
from aodlab.core import _native
from aodlab.synthesis import cuda, filter_bank

_BUILDS = ("avx512", "avx2", "baseline")
MAX_THREADS = 64
_CPU_BLOCK = 2**20  # samples; threads meet at the end of each
_KEPT = 4  # synthesisers, each with a megabyte and a sleeping helper for every thread
_idle: dict[object, _native.Synthesiser] = {}  # by what each was built for


def default_threads() -> int:
    """Every core of a small computer; on a larger one, all but one, up to eight."""
    return min(8, cores() - (cores() > 2))


def _thread_count(threads: int | None) -> int:
    return default_threads() if threads is None else integer("threads", threads, 1, MAX_THREADS)


def resolve(backend: str) -> str:
    """The name of what will run: "cuda", a CPU build, or "per-sample"."""
    builds = _native.kernels()
    choice("back end", backend, dict.fromkeys(("auto", "cpu", "cuda", "per-sample", *_BUILDS, *builds)))
    if backend == "auto" and cuda.is_usable():
        return "cuda"
    if backend in _BUILDS and backend not in builds:
        raise AodlabError(f"This processor cannot run the {backend} back end; it can run {', '.join(builds)}.")
    return builds[0] if backend in ("auto", "cpu") else backend


def build(
    name: str, threads: int | None, band: tuple[float, float], rate: float, block_samples: int, on_gpu: bool = False
) -> _native.Synthesiser:
    """`name` is one that `resolve` gave. With `on_gpu`, the blocks to be filled are GPU memory."""
    count = _thread_count(threads)
    if name == "cuda":
        return cuda.synthesiser(block_samples, on_gpu)
    if name == "per-sample":
        return _native.cpu_synthesiser(_native.kernels()[0], count, *filter_bank.design(None, rate))
    return _native.cpu_synthesiser(name, count, *filter_bank.design(band, rate))


def offline_block(name: str) -> int:
    """The samples that a borrowed synthesiser should make at a time."""
    return cuda.OFFLINE_BLOCK if name == "cuda" else _CPU_BLOCK


@contextmanager
def borrow_synthesiser(
    name: str, threads: int | None, band: tuple[float, float], rate: float
) -> Iterator[_native.Synthesiser]:
    """A synthesiser that does not disturb a stream beside it. Building one takes as long as a short render."""
    count = _thread_count(threads)
    if name == "cuda":
        with cuda.offline() as synthesiser:
            yield synthesiser
        return
    purpose = (name, count, band, rate)
    kept = _idle.pop(purpose, None)
    lent = kept or build(name, count, band, rate, _CPU_BLOCK)
    yield lent
    _idle[purpose] = lent
    for oldest in list(_idle)[:-_KEPT]:
        _idle.pop(oldest, None)
