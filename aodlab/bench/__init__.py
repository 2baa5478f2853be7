"""The instruments and their limits, and the file that describes them."""

from aodlab.bench.bench import Bench

__all__ = ["Bench"]
