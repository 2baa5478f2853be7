"""Tables of settings, checked by pydantic, with errors that name the key."""

from collections.abc import Mapping
from typing import Any, Literal, TypeVar, get_args, get_origin

from pydantic import BaseModel, ConfigDict, ValidationError, model_validator

from aodlab.base.arguments import short_repr, suggestion
from aodlab.base.errors import AodlabError


class SettingsTable(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False, frozen=True)

    @model_validator(mode="before")
    @classmethod
    def _choices_in_any_case(cls, keys: Any) -> Any:
        if not isinstance(keys, dict):
            return keys
        choices = [key for key, field in cls.model_fields.items() if _is_a_choice(field.annotation)]
        return keys | {key: keys[key].strip().lower() for key in choices if isinstance(keys.get(key), str)}


def _is_a_choice(annotation: Any) -> bool:
    return get_origin(annotation) is Literal or any(get_origin(one) is Literal for one in get_args(annotation))


T = TypeVar("T", bound=SettingsTable)


def require(condition: object, message: str) -> None:
    """For a table's own validators."""
    if not condition:
        raise ValueError(message)


def validated(kind: type[T], content: Mapping[str, Any], name: str = "") -> T:
    """`name` is that of the table, if it lies within a file."""
    try:
        return kind.model_validate(content)
    except ValidationError as error:
        sentences = (_sentence(kind, name, problem) for problem in error.errors())
        raise AodlabError(" ".join(dict.fromkeys(sentences))) from None


def _sentence(kind: type[SettingsTable], name: str, error: Any) -> str:
    within = [str(part) for part in error["loc"][: 1 if name else 2]]
    place = [name, *within] if name else within
    key = ".".join(place)
    if error["type"] == "extra_forbidden":
        owner = kind if len(within) == 1 else _inner(kind, within[0])
        return f"{key} is not a known key. {suggestion(place[-1], owner.model_fields)}"
    if error["type"] == "missing":
        return f"{key} is missing." if len(place) == 2 else f"The table [{key}] is missing."
    if error["type"] == "value_error":
        return f"{error['ctx']['error']}."
    return f"{key} is {short_repr(error['input'])}; {error['msg'].replace('Input', 'it').replace('List', 'it')}."


def _inner(kind: type[SettingsTable], field: str) -> Any:
    annotation = kind.model_fields[field].annotation
    return (get_args(annotation) or (annotation,))[0]
