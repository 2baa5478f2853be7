"""Chooses and builds a synthesiser."""

from collections.abc import Iterator
from contextlib import contextmanager

from aodlab.base.arguments import choice, integer
from aodlab.base.errors import AodlabError
from aodlab.base.platform import cores
from aodlab.core import _native
from aodlab.synthesis import bank, cuda

_BUILDS = ("avx512", "avx2", "baseline")
MAX_THREADS = 64
OFFLINE_BLOCK = cuda.OFFLINE_BLOCK


def default_threads() -> int:
    """Every core of a small computer; on a larger one, all but one, up to eight."""
    return min(8, cores() - (cores() > 2))


def resolve(backend: str) -> str:
    """The name of what will run: "cuda", a CPU build, or "per-sample"."""
    builds = _native.kernels()
    choice("back end", backend, dict.fromkeys(("auto", "cpu", "cuda", "per-sample", *_BUILDS, *builds)))
    if backend == "auto" and cuda.trusted():
        return "cuda"
    if backend in _BUILDS and backend not in builds:
        raise AodlabError(f"This processor cannot run the {backend} back end; it can run {', '.join(builds)}.")
    return builds[0] if backend in ("auto", "cpu") else backend


def build(
    name: str, threads: int | None, band: tuple[float, float], rate: float, block_samples: int, on_gpu: bool = False
) -> _native.Synthesiser:
    """`name` is one that `resolve` gave. With `on_gpu`, the blocks to be filled are GPU memory."""
    count = default_threads() if threads is None else integer("threads", threads, 1, MAX_THREADS)
    if name == "cuda":
        return cuda.synthesiser(block_samples, on_gpu)
    if name == "per-sample":
        return _native.cpu_synthesiser(_native.kernels()[0], count, *bank.design(None, rate))
    return _native.cpu_synthesiser(name, count, *bank.design(band, rate))


@contextmanager
def borrowed(name: str, threads: int | None, band: tuple[float, float], rate: float) -> Iterator[_native.Synthesiser]:
    """A synthesiser for blocks of up to OFFLINE_BLOCK samples, that does not disturb a stream beside it."""
    if name != "cuda":
        yield build(name, threads, band, rate, OFFLINE_BLOCK)
        return
    with cuda.offline() as synthesiser:
        yield synthesiser
