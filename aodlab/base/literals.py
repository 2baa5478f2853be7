"""A parser for values that are written as Python or JSON literals. Nothing is ever evaluated."""

import re
from collections.abc import Callable, Mapping
from typing import Any

from aodlab.base.arguments import short_repr
from aodlab.base.errors import AodlabError

MAX_DEPTH = 32
_MAX_NUMBER_LENGTH = 64  # characters
_TOKEN = re.compile(
    r"""\s*+(?:
        (?P<punctuation>[][(){},:])
      | (?P<number>[+-]?(?:(?:\d++\.?\d*+|\.\d++)(?:[eE][+-]?\d++)?|inf\b|nan\b|Infinity\b|NaN\b))
      | (?P<string>b?"(?:[^"\\]++|\\.)*+"|b?'(?:[^'\\]++|\\.)*+')
      | (?P<name>[A-Za-z_]\w*+)
      | (?P<end>\Z)
    )""",
    re.VERBOSE | re.ASCII | re.DOTALL,
)
_ESCAPE = re.compile(r"\\(x[0-9a-fA-F]{2}|u[0-9a-fA-F]{4}|U00(?:0[0-9a-fA-F]|10)[0-9a-fA-F]{4}|.)", re.DOTALL)
_SIMPLE_ESCAPES = {"n": "\n", "r": "\r", "t": "\t", "b": "\b", "f": "\f", "\\": "\\", '"': '"', "'": "'", "/": "/"}
_CONSTANTS = {"None": None, "null": None, "True": True, "true": True, "False": False, "false": False}
Constructors = Mapping[str, Callable[..., Any]]


def parse(text: str, constructors: Constructors | None = None) -> Any:
    """Parse one value: a number, string, bytes, boolean, None, list, tuple, set or dict.

    The text may also call the functions in `constructors` by name, with positional arguments. It can call nothing else.
    """
    return _LiteralParser(text, constructors or {}).parse()


class _LiteralParser:
    """A recursive-descent parser that looks one token ahead. `depth` is the number of nesting levels still allowed."""

    def __init__(self, text: str, constructors: Constructors) -> None:
        self._text = text
        self._constructors = constructors
        self._position = 0
        self._token = ""
        self._token_kind = ""
        self._advance()

    def parse(self) -> Any:
        value = self._parse_value(MAX_DEPTH)
        if self._token_kind != "end":
            raise self._unexpected_token()
        return value

    def _advance(self) -> None:
        match = _TOKEN.match(self._text, self._position)
        if match is None or match.lastgroup is None:
            excerpt = self._text[self._position : self._position + 20].strip()
            raise AodlabError(f"{short_repr(excerpt)} is no plain value.")
        self._token_kind = match.lastgroup
        self._token = match[self._token_kind]
        self._position = match.end()

    def _unexpected_token(self) -> AodlabError:
        if self._token_kind == "end":
            return AodlabError("It ends too soon.")
        return AodlabError(f"{short_repr(self._token)} is out of place, by character {self._position:,}.")

    def _accept(self, punctuation: str) -> bool:
        """Consume the next token if it is this one, and return whether it was."""
        if self._token != punctuation:
            return False
        self._advance()
        return True

    def _expect(self, punctuation: str) -> None:
        if not self._accept(punctuation):
            raise self._unexpected_token()

    def _parse_value(self, depth: int) -> Any:
        kind = self._token_kind
        token = self._token
        if not depth:
            raise AodlabError(f"It is nested more than {MAX_DEPTH} deep, which is the limit.")
        is_known_name = token in _CONSTANTS or token in self._constructors
        starts_a_value = kind in ("number", "string") or token in ("[", "(", "{") or is_known_name
        if not starts_a_value:
            raise self._unexpected_token()
        self._advance()
        if kind == "number":
            return _parse_number(token)
        if kind == "string":
            return _parse_string(token)
        if kind == "name":
            return _CONSTANTS[token] if token in _CONSTANTS else self._parse_call(token, depth)
        if token == "{":
            return self._parse_dict_or_set(depth)
        if token == "[":
            return self._parse_items("]", depth)
        return self._parse_parentheses(depth)

    def _parse_parentheses(self, depth: int) -> Any:
        """Parse a tuple, or a single value in parentheses."""
        if self._accept(")"):
            return ()
        first = self._parse_value(depth - 1)
        if self._accept(")"):
            return first
        return tuple(self._parse_items_after(first, ")", depth))

    def _parse_items_after(self, first: Any, closing: str, depth: int) -> list[Any]:
        """Parse the rest of a collection whose first item has been read, and return all its items."""
        if self._accept(closing):
            return [first]
        self._expect(",")
        return [first, *self._parse_items(closing, depth)]

    def _parse_items(self, closing: str, depth: int) -> list[Any]:
        items = []
        while not self._accept(closing):
            items.append(self._parse_value(depth - 1))
            if self._token != closing:
                self._expect(",")
        return items

    def _parse_dict_or_set(self, depth: int) -> Any:
        entries: dict[Any, Any] = {}
        while not self._accept("}"):
            key = _checked_key(self._parse_value(depth - 1))
            is_set = not entries and self._token != ":"
            if is_set:
                return {_checked_key(member) for member in self._parse_items_after(key, "}", depth)}
            if key in entries:
                raise AodlabError(f"It gives {short_repr(key)} twice.")
            self._expect(":")
            entries[key] = self._parse_value(depth - 1)
            if self._token != "}":
                self._expect(",")
        return entries

    def _parse_call(self, name: str, depth: int) -> Any:
        self._expect("(")
        arguments = self._parse_items(")", depth)
        try:
            return self._constructors[name](*arguments)
        except (TypeError, ValueError, OverflowError) as error:
            raise AodlabError(f"Its {name} is malformed: {short_repr(str(error))}.") from None


def _parse_number(token: str) -> int | float:
    if len(token) > _MAX_NUMBER_LENGTH:
        raise AodlabError(f"It has a number of {len(token):,} characters; the limit is {_MAX_NUMBER_LENGTH}.")
    return int(token) if token.lstrip("+-").isdigit() else float(token)


def _parse_string(token: str) -> str | bytes:
    between_quotes = token.removeprefix("b")[1:-1]
    text = _ESCAPE.sub(_unescape, between_quotes)
    if token.startswith("b"):
        return text.encode("latin-1", "replace")
    # JSON writes some characters as surrogate pairs. The round trip through UTF-16 joins each pair.
    return text.encode("utf-16", "surrogatepass").decode("utf-16", "replace")


def _unescape(match: re.Match[str]) -> str:
    """Return the character for an escape sequence. An unknown sequence is left as it is."""
    code = match[1]
    is_hexadecimal = len(code) > 1
    return chr(int(code[1:], 16)) if is_hexadecimal else _SIMPLE_ESCAPES.get(code, match[0])


def _checked_key(value: Any) -> Any:
    if not isinstance(value, str | bytes | int | float | None):
        raise AodlabError(f"A key, or a member of a set, must be text or a number, not {type(value).__name__}.")
    return value
