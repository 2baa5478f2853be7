"""The exceptions and warnings of aodlab."""

import inspect
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

_PACKAGE_FOLDER = str(Path(__file__).parent.parent) + os.sep
_collected_messages: ContextVar[list[str] | None] = ContextVar("collected_messages", default=None)


class AodlabError(Exception):
    """The base class of the errors that aodlab raises for bad input, a refused request or a fault.

    The message says what is wrong, with the value and the limit where there are any.

    Examples
    --------
    >>> try:
    ...     Segment(-1, Tones(100 * MHz, 0.5))
    ... except AodlabError as error:
    ...     print(error)
    The duration is -1 s; it must be above 0.
    """


class StreamError(AodlabError):
    """The engine cannot play, because it is closed or because the card, its driver or the synthesis has a fault."""


class WaitTimeoutError(AodlabError, TimeoutError):
    """A wait reached its timeout. The engine goes on playing."""


class AodlabWarning(UserWarning):
    """The category of aodlab's warnings. The call has succeeded, but something about it needs attention.

    A value may seem to have lost its unit, for example, or a pattern may clip. To turn these warnings into errors,
    call ``warnings.simplefilter("error", AodlabWarning)``.
    """


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Collect the messages that this thread passes to `warn` in a list, instead of issuing them.

    The panels and the remote server use this to pass warnings on to their own users.
    """
    messages: list[str] = []
    token = _collected_messages.set(messages)
    try:
        yield messages
    finally:
        _collected_messages.reset(token)


def warn(message: str) -> None:
    """Issue an AodlabWarning that points to the first caller outside aodlab, unless warnings are being collected."""
    messages = _collected_messages.get()
    if messages is not None:
        messages.append(message)
        return
    frame = inspect.currentframe()
    stack_level = 1
    while frame and frame.f_back and frame.f_code.co_filename.startswith(_PACKAGE_FOLDER):
        frame = frame.f_back
        stack_level += 1
    warnings.warn(message, AodlabWarning, stacklevel=stack_level)
