"""Errors and warnings."""

import inspect
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

_PACKAGE = str(Path(__file__).parent.parent) + os.sep
_collected: ContextVar[list[str] | None] = ContextVar("collected", default=None)


class AodlabError(Exception):
    """The base of every error that bad input or a fault raises."""


class StreamError(AodlabError):
    """The stream has met a fault, or is closed."""


class WaitTimeoutError(AodlabError, TimeoutError):
    """A wait ran out of time. The stream plays on."""


class AodlabWarning(UserWarning):
    """The result stands, but something about it needs attention."""


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """This thread's own, for whoever asked on the other side of a panel or a socket."""
    messages: list[str] = []
    token = _collected.set(messages)
    try:
        yield messages
    finally:
        _collected.reset(token)


def warn(message: str) -> None:
    """Warn at the first caller outside aodlab."""
    if (collected := _collected.get()) is not None:
        collected.append(message)
        return
    frame = inspect.currentframe()
    level = 1
    while frame and frame.f_back and frame.f_code.co_filename.startswith(_PACKAGE):
        frame = frame.f_back
        level += 1
    warnings.warn(message, AodlabWarning, stacklevel=level)
