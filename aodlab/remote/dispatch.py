"""Decodes one remote call, runs the method that it names, and encodes the reply."""

import inspect
import logging
import time
from typing import Any, NamedTuple

from aodlab.base.arguments import short_repr, suggestion
from aodlab.base.errors import AodlabError, collected_warnings
from aodlab.remote.methods import RemoteMethods
from aodlab.remote.pyon import Encoding

METHODS = {name: method for name, method in vars(RemoteMethods).items() if not name.startswith("_")}
_LOG = logging.getLogger("aodlab.remote")
_BUILT_IN_ERRORS = (TimeoutError, TypeError, AttributeError)
_MAX_LOGGED_MESSAGE = 300  # characters

# A call with the wrong arguments is answered with Python's own TypeError, which quotes the method's qualified name.
# That text is part of the released protocol, so it must not depend on the name of the class.
for _name, _method in METHODS.items():
    _method.__qualname__ = f"Verbs.{_name}"


class _RemoteCall(NamedTuple):
    name: str
    arguments: list[Any]
    keywords: dict[str, Any]

    def describe(self) -> str:
        """Return the method's name for the log, followed by its first argument if that is a stored name."""
        if self.arguments and isinstance(self.arguments[0], str):
            return f"{self.name} {short_repr(self.arguments[0])}"
        return self.name


def error_reply(error: Exception) -> dict[str, Any]:
    """Return the reply that reports an exception to the client.

    sipyco's clients read the key "class", and know only built-in exceptions. aodlab's client reads the key "aodlab".
    """
    sipyco_class = next((cls.__name__ for cls in _BUILT_IN_ERRORS if isinstance(error, cls)), "GenericRemoteException")
    actual_class = type(error).__name__
    is_expected = isinstance(error, (AodlabError, *_BUILT_IN_ERRORS))
    message = str(error) if is_expected else f"{actual_class}: {error}"
    exception = {"class": sipyco_class, "message": message, "traceback": [], "aodlab": actual_class}
    return {"status": "failed", "exception": exception}


def handle_call(methods: RemoteMethods, line: str, encoding: Encoding, peer: str) -> str:
    """Carry out the call in ``line``, log it under the client's address ``peer``, and return the encoded reply."""
    start = time.perf_counter()
    description = "a malformed request"
    reply: dict[str, Any]
    with collected_warnings() as warnings:
        try:
            call = _parse_call(line, encoding)
            if call is None:
                description = "list"
                result = _method_list()
            else:
                description = call.describe()
                result = METHODS[call.name](methods, *call.arguments, **call.keywords)
            reply = {"status": "ok", "ret": result}
        except Exception as error:  # No error in one call may end the connection.
            reply = error_reply(error)
    if _LOG.isEnabledFor(logging.INFO):
        outcome = "ok" if "ret" in reply else f"refused: {reply['exception']['message'][:_MAX_LOGGED_MESSAGE]!r}"
        _LOG.info("%s %s: %s, %.2f ms", peer, description, outcome, 1e3 * (time.perf_counter() - start))
    for warning in warnings:
        _LOG.warning("%s %s: %s", peer, description, warning)
    if warnings:
        reply["warnings"] = warnings
    return encoding.encode(reply)


def _parse_call(line: str, encoding: Encoding) -> _RemoteCall | None:
    """Return the call in a line, or None if the line asks for the list of methods."""
    try:
        message = encoding.decode(line)
    except AodlabError as error:
        raise AodlabError(f"The request cannot be read. {error}") from None
    action = message.get("action") if isinstance(message, dict) else None
    if not isinstance(action, str) or action not in ("call", "get_rpc_method_list"):
        raise AodlabError('A request is a dict whose action is "call" or "get_rpc_method_list".')
    if action == "get_rpc_method_list":
        return None
    name = message.get("name")
    arguments = message.get("args", ())
    keywords = message.get("kwargs", {})
    if not isinstance(name, str) or name not in METHODS:
        quoted_name = short_repr(name)
        hint = suggestion(quoted_name.strip("'"), METHODS)
        raise AttributeError(f"There is no method {quoted_name}. {hint}")
    if not isinstance(arguments, list | tuple) or not isinstance(keywords, dict):
        raise TypeError("args must be a list or a tuple, and kwargs a dict.")
    return _RemoteCall(name, list(arguments), keywords)


def _method_list() -> dict[str, Any]:
    """Return every method's signature and docstring, in the form that ``sipyco_rpctool list-methods`` prints."""
    methods: dict[str, Any] = {
        name: (inspect.getfullargspec(method)._asdict() | {"annotations": {}}, inspect.getdoc(method))
        for name, method in METHODS.items()
    }
    return {"docstring": inspect.getdoc(RemoteMethods), "methods": methods}
