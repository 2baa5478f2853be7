"""Parses values that are written as in Python or JSON. Nothing is ever evaluated."""

import re
from collections.abc import Callable, Mapping
from typing import Any

from aodlab.base.arguments import short_repr
from aodlab.base.errors import AodlabError

MAX_DEPTH = 32
_LONGEST_NUMBER = 64  # characters
_TOKEN = re.compile(
    r"""\s*+(?:
        (?P<mark>[][(){},:])
      | (?P<number>[+-]?(?:(?:\d++\.?\d*+|\.\d++)(?:[eE][+-]?\d++)?|inf\b|nan\b|Infinity\b|NaN\b))
      | (?P<text>b?"(?:[^"\\]++|\\.)*+"|b?'(?:[^'\\]++|\\.)*+')
      | (?P<name>[A-Za-z_]\w*+)
      | (?P<end>\Z)
    )""",
    re.VERBOSE | re.ASCII | re.DOTALL,
)
_ESCAPE = re.compile(r"\\(x[0-9a-fA-F]{2}|u[0-9a-fA-F]{4}|U00(?:0[0-9a-fA-F]|10)[0-9a-fA-F]{4}|.)", re.DOTALL)
_ESCAPED = {"n": "\n", "r": "\r", "t": "\t", "b": "\b", "f": "\f", "\\": "\\", '"': '"', "'": "'", "/": "/"}
_WORDS = {"None": None, "null": None, "True": True, "true": True, "False": False, "false": False}
Constructors = Mapping[str, Callable[..., Any]]


def parse(text: str, makers: Constructors | None = None) -> Any:
    """Numbers, text, bytes, lists, tuples, sets and dicts. `makers` are the only names that may be called."""
    parser = _Parser(text, makers or {})
    value = parser.value(MAX_DEPTH)
    if parser.kind != "end":
        raise parser.unexpected()
    return value


def _unescaped(found: re.Match[str]) -> str:
    code = found[1]
    return chr(int(code[1:], 16)) if len(code) > 1 else _ESCAPED.get(code, found[0])


class _Parser:
    def __init__(self, text: str, makers: Constructors) -> None:
        self._text = text
        self._makers = makers
        self._place = 0
        self.kind = ""
        self._token = ""
        self._advance()

    def _advance(self) -> None:
        found = _TOKEN.match(self._text, self._place)
        if found is None or found.lastgroup is None:
            raise AodlabError(f"{short_repr(self._text[self._place : self._place + 20].strip())} is no plain value.")
        self.kind = found.lastgroup
        self._token = found[self.kind]
        self._place = found.end()

    def unexpected(self) -> AodlabError:
        if self.kind == "end":
            return AodlabError("It ends too soon.")
        return AodlabError(f"{short_repr(self._token)} is out of place, by character {self._place:,}.")

    def _takes(self, mark: str) -> bool:
        if self._token != mark:
            return False
        self._advance()
        return True

    def value(self, depth: int) -> Any:
        kind, token = self.kind, self._token
        if not depth:
            raise AodlabError(f"It is nested more than {MAX_DEPTH} deep, which is the limit.")
        is_known_name = token in _WORDS or token in self._makers
        if not (kind in ("number", "text") or token in ("[", "(", "{") or is_known_name):
            raise self.unexpected()
        self._advance()
        if kind == "number":
            return _number(token)
        if kind == "text":
            text = _ESCAPE.sub(_unescaped, token.removeprefix("b")[1:-1])
            if token[0] == "b":
                return text.encode("latin-1", "replace")
            return text.encode("utf-16", "surrogatepass").decode("utf-16", "replace")  # JSON writes some in two halves
        if kind == "name":
            return _WORDS[token] if token in _WORDS else self._made(token, depth)
        if token == "{":
            return self._braces(depth)
        if token == "[":
            return self._items("]", depth)
        if self._takes(")"):
            return ()
        first = self.value(depth - 1)
        return first if self._takes(")") else tuple(self._after(first, ")", depth))

    def _after(self, first: Any, closing: str, depth: int) -> list[Any]:
        if self._takes(closing):
            return [first]
        if not self._takes(","):
            raise self.unexpected()
        return [first, *self._items(closing, depth)]

    def _items(self, closing: str, depth: int) -> list[Any]:
        items = []
        while not self._takes(closing):
            items.append(self.value(depth - 1))
            if self._token != closing and not self._takes(","):
                raise self.unexpected()
        return items

    def _braces(self, depth: int) -> Any:
        found: dict[Any, Any] = {}
        while not self._takes("}"):
            key = _key(self.value(depth - 1))
            if not found and self._token != ":":
                return {_key(member) for member in self._after(key, "}", depth)}
            if key in found:
                raise AodlabError(f"It gives {short_repr(key)} twice.")
            if not self._takes(":"):
                raise self.unexpected()
            found[key] = self.value(depth - 1)
            if self._token != "}" and not self._takes(","):
                raise self.unexpected()
        return found

    def _made(self, name: str, depth: int) -> Any:
        if not self._takes("("):
            raise self.unexpected()
        arguments = self._items(")", depth)
        try:
            return self._makers[name](*arguments)
        except (TypeError, ValueError, OverflowError) as error:
            raise AodlabError(f"Its {name} is malformed: {short_repr(str(error))}.") from None


def _number(token: str) -> int | float:
    if len(token) > _LONGEST_NUMBER:
        raise AodlabError(f"It has a number of {len(token):,} characters; the limit is {_LONGEST_NUMBER}.")
    return int(token) if token.lstrip("+-").isdigit() else float(token)


def _key(value: Any) -> Any:
    if not isinstance(value, str | bytes | int | float | None):
        raise AodlabError(f"A key, or a member of a set, must be text or a number, not {type(value).__name__}.")
    return value
