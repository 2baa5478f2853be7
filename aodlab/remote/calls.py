"""From one request's line to its reply."""

import inspect
import logging
import time
from typing import Any

from aodlab.base.arguments import short_repr, suggestion
from aodlab.base.errors import AodlabError, collected_warnings
from aodlab.remote.methods import RemoteMethods
from aodlab.remote.pyon import Encoding

LOG = logging.getLogger("aodlab.remote")
METHODS = {name: method for name, method in vars(RemoteMethods).items() if not name.startswith("_")}
_BUILT_IN = (TimeoutError, TypeError, AttributeError)


def failure(error: Exception) -> dict[str, Any]:
    """sipyco's clients know only built-in classes. Ours reads the further key."""
    name = next((kind.__name__ for kind in _BUILT_IN if isinstance(error, kind)), "GenericRemoteException")
    own = type(error).__name__
    message = str(error) if isinstance(error, (AodlabError, *_BUILT_IN)) else f"{own}: {error}"
    return {"status": "failed", "exception": {"class": name, "message": message, "traceback": [], "aodlab": own}}


def answer(verbs: RemoteMethods, line: str, encoding: Encoding, peer: str) -> str:
    began = time.perf_counter()
    called = "a malformed request"
    reply: dict[str, Any]
    with collected_warnings() as warnings:
        try:
            name, arguments, keywords = _call_in(line, encoding)
            called = name + (f" {short_repr(arguments[0])}" if arguments and isinstance(arguments[0], str) else "")
            reply = {"status": "ok", "ret": METHODS[name](verbs, *arguments, **keywords) if name else _manual()}
        except Exception as error:  # whatever one request does, the connection goes on
            reply = failure(error)
    if LOG.isEnabledFor(logging.INFO):
        outcome = "ok" if "ret" in reply else f"refused: {reply['exception']['message'][:300]!r}"
        LOG.info("%s %s: %s, %.2f ms", peer, called or "list", outcome, 1e3 * (time.perf_counter() - began))
    for warning in warnings:
        LOG.warning("%s %s: %s", peer, called, warning)
    return encoding.encode(reply | {"warnings": warnings} if warnings else reply)


def _call_in(line: str, encoding: Encoding) -> tuple[str, list[Any], dict[str, Any]]:
    """The name is empty where the list of methods is asked for."""
    try:
        request = encoding.decode(line)
    except AodlabError as error:
        raise AodlabError(f"The request cannot be read. {error}") from None
    action = request.get("action") if isinstance(request, dict) else None
    if not isinstance(action, str) or action not in ("call", "get_rpc_method_list"):
        raise AodlabError('A request is a dict whose action is "call" or "get_rpc_method_list".')
    if action != "call":
        return "", [], {}
    name, arguments, keywords = request.get("name"), request.get("args", ()), request.get("kwargs", {})
    if not isinstance(name, str) or name not in METHODS:
        raise AttributeError(
            f"There is no verb {short_repr(name)}. {suggestion(short_repr(name).strip(chr(39)), METHODS)}"
        )
    if not isinstance(arguments, list | tuple) or not isinstance(keywords, dict):
        raise TypeError("args must be a list or a tuple, and kwargs a dict.")
    return name, list(arguments), keywords


def _manual() -> dict[str, Any]:
    methods: dict[str, Any] = {
        name: (inspect.getfullargspec(method)._asdict() | {"annotations": {}}, inspect.getdoc(method))
        for name, method in METHODS.items()
    }
    return {"docstring": inspect.getdoc(RemoteMethods), "methods": methods}
