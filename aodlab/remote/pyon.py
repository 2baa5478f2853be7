"""The two encodings of sipyco's protocol. Decoding builds plain values and arrays of numbers, and nothing else."""

import base64
import json
import math
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from aodlab.base import literals
from aodlab.base.arguments import short_repr
from aodlab.base.errors import AodlabError

_CLASS = "__jsonclass__"
_DTYPE = re.compile(r"[<>|=]?(b1|[iu][1248]|f[248])")
_JSON_LEVELS = 3  # that a tuple takes in the second encoding
_NOT_BRACKETS = re.compile(r'(?:[^][{}"]++|"(?:[^"\\]++|\\.)*+"?)++', re.DOTALL)


class Encoding(NamedTuple):
    encode: Callable[[Any], str]
    decode: Callable[[str], Any]


def _array(shape: Any, dtype: Any, data: Any) -> Any:
    if not isinstance(dtype, str) or not _DTYPE.fullmatch(dtype):
        raise AodlabError(f"An array has the type {short_repr(dtype)}; only real numbers and booleans are accepted.")
    if not isinstance(shape, list | tuple) or not all(type(size) is int and size >= 0 for size in shape):
        raise AodlabError(f"An array has the shape {short_repr(shape)}.")
    values = np.frombuffer(base64.b64decode(data, validate=True), dtype)
    if not values.size and math.prod(filter(None, shape)) > 1:  # it would cost nothing to send, and much to go through
        raise AodlabError(f"An empty array has the shape {short_repr(shape)}.")
    return (values.view(np.uint8) != 0 if values.dtype == bool else values.copy()).reshape(shape)


def _scalar(dtype: Any, data: Any) -> Any:
    return _array((), dtype, data).item()


def _mapping(pairs: Any = ()) -> dict[Any, Any]:
    return dict(pairs)


def _listed(kind: type) -> Callable[[Any], Any]:
    def make(members: Any) -> Any:
        if not isinstance(members, list):
            raise TypeError("it must hold a list")
        return kind(members)

    return make


_CALLS: literals.Constructors = {"nparray": _array, "npscalar": _scalar, "OrderedDict": _mapping}
_CLASSES: literals.Constructors = {**_CALLS, "tuple": _listed(tuple), "set": _listed(set), "dict": _mapping}


def _parts(array: Any) -> tuple[list[int], str, str]:
    return list(array.shape), array.dtype.str, base64.b64encode(array.tobytes()).decode()


def _encode_1(value: Any) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{_encode_1(key)}: {_encode_1(inner)}" for key, inner in value.items()) + "}"
    if isinstance(value, tuple):
        return "(" + "".join(f"{_encode_1(inner)}, " for inner in value) + ")"
    if isinstance(value, list | set):
        members = ", ".join(map(_encode_1, value if isinstance(value, list) else sorted(value)))
        return f"[{members}]" if isinstance(value, list) else f"{{{members}}}"
    if isinstance(value, np.ndarray):
        shape, dtype, data = _parts(value)
        return f'nparray({_encode_1(tuple(shape))}, "{dtype}", b"{data}")'
    value = value.item() if isinstance(value, np.generic) else value
    return repr(value) if isinstance(value, float) else json.dumps(value)


def _wrapped(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _wrapped(inner) for key, inner in value.items()}
    if isinstance(value, list):
        return [inner if type(inner) is float else _wrapped(inner) for inner in value]
    if isinstance(value, tuple | set):
        kind, members = ("tuple", list(value)) if isinstance(value, tuple) else ("set", sorted(value))
        return {_CLASS: [kind, [_wrapped(members)]]}
    if isinstance(value, np.ndarray):
        return {_CLASS: ["nparray", _parts(value)]}
    return value.item() if isinstance(value, np.generic) else value


def _unwrapped(found: dict[str, Any]) -> Any:
    if _CLASS not in found:
        return found
    name, arguments = found[_CLASS]
    if name not in _CLASSES:
        raise AodlabError(f"Values of the type {short_repr(name)} are not accepted.")
    return _CLASSES[name](*arguments)


def _check_depth(line: str) -> None:
    most = _JSON_LEVELS * literals.MAX_DEPTH
    if line.count("[") + line.count("{") > most:
        brackets = np.frombuffer(_NOT_BRACKETS.sub("", line).encode(), np.uint8)
        if np.cumsum(np.where(np.isin(brackets, list(b"[{")), 1, -1)).max(initial=0) > most:
            raise AodlabError(f"It is nested more than {most} deep, which is the limit.")


def _decode_2(line: str) -> Any:
    _check_depth(line)
    try:
        return _DECODER.decode(line)
    except (ValueError, TypeError, OverflowError, RecursionError) as error:
        raise AodlabError(f"It is malformed: {short_repr(str(error))}.") from None


_DECODER = json.JSONDecoder(object_hook=_unwrapped)
PYON_1 = Encoding(_encode_1, lambda line: literals.parse(line, _CALLS))
PYON_2 = Encoding(lambda value: json.dumps(_wrapped(value)), _decode_2)
