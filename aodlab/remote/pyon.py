"""PYON, the encoding of sipyco's protocol, in both of its versions.

Version 1 looks like Python literals. Version 2 is JSON, in which other types are tagged objects. Decoding evaluates
nothing: it builds only plain values and arrays of numbers.
"""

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

_TYPE_TAG = "__jsonclass__"
_ACCEPTED_DTYPE = re.compile(r"[<>|=]?(b1|[iu][1248]|f[248])")
_JSON_LEVELS_PER_TUPLE = 3
# This matches everything in a line of JSON but its brackets and braces. Those inside strings are matched too.
_NOT_BRACKETS = re.compile(r'(?:[^][{}"]++|"(?:[^"\\]++|\\.)*+"?)++', re.DOTALL)


class Encoding(NamedTuple):
    encode: Callable[[Any], str]
    decode: Callable[[str], Any]


def _decode_array(shape: Any, dtype: Any, data: Any) -> Any:
    if not isinstance(dtype, str) or not _ACCEPTED_DTYPE.fullmatch(dtype):
        raise AodlabError(f"An array has the type {short_repr(dtype)}; only real numbers and booleans are accepted.")
    if not isinstance(shape, list | tuple) or not all(type(size) is int and size >= 0 for size in shape):
        raise AodlabError(f"An array has the shape {short_repr(shape)}.")
    values = np.frombuffer(base64.b64decode(data, validate=True), dtype)
    # An empty array of a shape such as (10**9, 0) costs nothing to send, but takes long to iterate over.
    if not values.size and math.prod(size for size in shape if size > 0) > 1:
        raise AodlabError(f"An empty array has the shape {short_repr(shape)}.")
    if values.dtype == bool:
        # NumPy expects a boolean's byte to be 0 or 1, but the peer may have sent any.
        return (values.view(np.uint8) != 0).reshape(shape)
    return values.copy().reshape(shape)


def _decode_scalar(dtype: Any, data: Any) -> Any:
    return _decode_array((), dtype, data).item()


def _decode_dict(pairs: Any = ()) -> dict[Any, Any]:
    return dict(pairs)


def _collection_decoder(collection_type: type) -> Callable[[Any], Any]:
    """Return a function that converts a list, and nothing else, to this type."""

    def decode(members: Any) -> Any:
        if not isinstance(members, list):
            raise TypeError("it must hold a list")
        return collection_type(members)

    return decode


_V1_CONSTRUCTORS: literals.Constructors = {
    "nparray": _decode_array,
    "npscalar": _decode_scalar,
    "OrderedDict": _decode_dict,
}
_V2_CONSTRUCTORS: literals.Constructors = {
    **_V1_CONSTRUCTORS,
    "tuple": _collection_decoder(tuple),
    "set": _collection_decoder(set),
    "dict": _decode_dict,
}


def _encode_array(array: Any) -> tuple[list[int], str, str]:
    """Return an array's shape, its dtype, and its data in base 64."""
    return list(array.shape), array.dtype.str, base64.b64encode(array.tobytes()).decode()


def _encode_v1(value: Any) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{_encode_v1(key)}: {_encode_v1(item)}" for key, item in value.items()) + "}"
    if isinstance(value, tuple):
        return "(" + "".join(f"{_encode_v1(item)}, " for item in value) + ")"
    if isinstance(value, list):
        return "[" + ", ".join(map(_encode_v1, value)) + "]"
    if isinstance(value, set):
        return "{" + ", ".join(map(_encode_v1, sorted(value))) + "}"
    if isinstance(value, np.ndarray):
        shape, dtype, data = _encode_array(value)
        return f'nparray({_encode_v1(tuple(shape))}, "{dtype}", b"{data}")'
    if isinstance(value, np.generic):
        value = value.item()
    return repr(value) if isinstance(value, float) else json.dumps(value)


def _decode_v1(line: str) -> Any:
    return literals.parse(line, _V1_CONSTRUCTORS)


def _tag_types(value: Any) -> Any:
    """Replace the tuples, sets and arrays inside a value by tagged objects, which JSON can hold."""
    if isinstance(value, dict):
        return {key: _tag_types(item) for key, item in value.items()}
    if isinstance(value, list):
        # Most items are floats, and it is quicker not to make a call for them.
        return [item if type(item) is float else _tag_types(item) for item in value]
    if isinstance(value, tuple):
        return {_TYPE_TAG: ["tuple", [_tag_types(list(value))]]}
    if isinstance(value, set):
        return {_TYPE_TAG: ["set", [_tag_types(sorted(value))]]}
    if isinstance(value, np.ndarray):
        return {_TYPE_TAG: ["nparray", _encode_array(value)]}
    return value.item() if isinstance(value, np.generic) else value


def _decode_tagged(json_object: dict[str, Any]) -> Any:
    """Return the value that a tagged object stands for. An object without a tag is an ordinary dict."""
    if _TYPE_TAG not in json_object:
        return json_object
    type_name, arguments = json_object[_TYPE_TAG]
    if type_name not in _V2_CONSTRUCTORS:
        raise AodlabError(f"Values of the type {short_repr(type_name)} are not accepted.")
    return _V2_CONSTRUCTORS[type_name](*arguments)


_JSON_DECODER = json.JSONDecoder(object_hook=_decode_tagged)


def _check_depth(line: str) -> None:
    """Refuse a line of JSON that is nested too deeply, before the recursive decoder sees it."""
    max_depth = _JSON_LEVELS_PER_TUPLE * literals.MAX_DEPTH
    if line.count("[") + line.count("{") <= max_depth:
        return
    brackets = np.frombuffer(_NOT_BRACKETS.sub("", line).encode(), np.uint8)
    is_opening = np.isin(brackets, list(b"[{"))
    depths = np.cumsum(np.where(is_opening, 1, -1))
    if depths.max(initial=0) > max_depth:
        raise AodlabError(f"It is nested more than {max_depth} deep, which is the limit.")


def _encode_v2(value: Any) -> str:
    return json.dumps(_tag_types(value))


def _decode_v2(line: str) -> Any:
    _check_depth(line)
    try:
        return _JSON_DECODER.decode(line)
    except (ValueError, TypeError, OverflowError, RecursionError) as error:
        raise AodlabError(f"It is malformed: {short_repr(str(error))}.") from None


PYON_1 = Encoding(_encode_v1, _decode_v1)
PYON_2 = Encoding(_encode_v2, _decode_v2)
