"""The engine: it checks requests, joins them to what is playing, and hands them to a player."""

from aodlab.engine.engine import Engine

__all__ = ["Engine"]
