"""The function with which reports load a bench file, with a seed of their own."""

from aodlab.bench.bench import load_bench as load

__all__ = ["load"]
