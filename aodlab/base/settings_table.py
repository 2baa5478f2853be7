"""Tables of settings that pydantic validates, with errors that name the key."""

from collections.abc import Mapping
from typing import Any, Literal, TypeVar, get_args, get_origin

from pydantic import BaseModel, ConfigDict, ValidationError, model_validator

from aodlab.base.arguments import short_repr, suggestion
from aodlab.base.errors import AodlabError


class SettingsTable(BaseModel):
    """The base class of an immutable table of settings. It refuses unknown keys, wrong types, infinity and NaN."""

    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False, frozen=True)

    @model_validator(mode="before")
    @classmethod
    def _normalise_choices(cls, keys: Any) -> Any:
        """Strip and lower-case the value of each key that is a choice between fixed words."""
        if not isinstance(keys, dict):
            return keys
        choices = [key for key, field in cls.model_fields.items() if _is_choice(field.annotation)]
        return keys | {key: keys[key].strip().lower() for key in choices if isinstance(keys.get(key), str)}


def _is_choice(annotation: Any) -> bool:
    """Return whether the type is a Literal, or a union that has one."""
    return get_origin(annotation) is Literal or any(get_origin(member) is Literal for member in get_args(annotation))


T = TypeVar("T", bound=SettingsTable)


def require(condition: object, message: str) -> None:
    """Fail a table's validator with this message unless the condition holds. `validated` adds the full stop."""
    if not condition:
        raise ValueError(message)


def validated(kind: type[T], content: Mapping[str, Any], name: str = "") -> T:
    """Return the content as a table of the class `kind`, or raise an AodlabError with a sentence for each problem.

    `name` is the table's name within its file. It is empty if the content is the whole file.
    """
    try:
        return kind.model_validate(content)
    except ValidationError as error:
        sentences = [_describe_problem(kind, name, problem) for problem in error.errors()]
        unique_sentences = dict.fromkeys(sentences)
        raise AodlabError(" ".join(unique_sentences)) from None


def _describe_problem(kind: type[SettingsTable], name: str, problem: Any) -> str:
    """Return one of pydantic's errors as a sentence."""
    # A key is named as "table.key" at most. The deeper parts of pydantic's location are left out.
    location = [str(part) for part in problem["loc"][: 1 if name else 2]]
    path = [name, *location] if name else location
    key = ".".join(path)
    if problem["type"] == "extra_forbidden":
        table = kind if len(location) == 1 else _nested_table_class(kind, location[0])
        return f"{key} is not a known key. {suggestion(path[-1], table.model_fields)}"
    if problem["type"] == "missing":
        return f"{key} is missing." if len(path) == 2 else f"The table [{key}] is missing."
    if problem["type"] == "value_error":
        return f"{problem['ctx']['error']}."
    # Pydantic's messages begin like "Input should be" or "List should have".
    requirement = problem["msg"].replace("Input", "it").replace("List", "it")
    return f"{key} is {short_repr(problem['input'])}; {requirement}."


def _nested_table_class(kind: type[SettingsTable], field: str) -> Any:
    """Return the class of the table in a field whose type is either `Table` or `Table | None`."""
    annotation = kind.model_fields[field].annotation
    union_members = get_args(annotation)
    return union_members[0] if union_members else annotation
