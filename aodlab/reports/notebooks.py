"""A notebook's parameters, read without running it."""

import ast
import math
from typing import Any, NamedTuple

from aodlab.base.arguments import brief, nearest
from aodlab.base.errors import AodlabError
from aodlab.base.files import MEGABYTE, decode, read_bytes
from aodlab.base.types import PathLike

_WORDS = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}


class Setting(NamedTuple):
    default: Any
    meaning: str


def read_notebook(path: PathLike) -> Any:
    import nbformat

    text = decode(read_bytes(path, 500 * MEGABYTE), path)
    try:
        return nbformat.reads(text, as_version=4)  # type: ignore[no-untyped-call]
    except Exception as error:  # nbformat raises many kinds
        raise AodlabError(f"{path} is not a Jupyter notebook: {brief(str(error))}") from None


def parameters(notebook: Any) -> dict[str, Setting]:
    """The assignments in the cell tagged "parameters". A default that is no plain literal is given as None."""
    source = next((cell.source for cell in notebook.cells if "parameters" in cell.metadata.get("tags", ())), "")
    try:
        statements = ast.parse(source).body
    except SyntaxError as error:
        raise AodlabError(f"The parameters cell is not plain Python: {error}.") from None
    found = {}
    for node in statements:
        target = node.targets[0] if isinstance(node, ast.Assign) else getattr(node, "target", None)
        if isinstance(target, ast.Name) and isinstance(node, ast.Assign | ast.AnnAssign) and node.value:
            value, sign = node.value, 1
            if isinstance(value, ast.UnaryOp) and isinstance(value.op, ast.USub):
                value, sign = value.operand, -1
            default: Any = value.value if isinstance(value, ast.Constant) else None
            comment = source.splitlines()[(node.end_lineno or 1) - 1].encode()[node.end_col_offset :].decode()
            found[target.id] = Setting(default if sign > 0 or default is None else -default, comment.strip(" #"))
    return found


def converted(given: dict[str, str], known: dict[str, Setting]) -> dict[str, Any]:
    """Command-line text as the type of each default. Text stays text, whatever it looks like."""
    values: dict[str, Any] = {}
    for name, text in given.items():
        if name not in known:
            raise AodlabError(
                f"There is no parameter {name!r}. " + (nearest(name, known) if known else "This notebook has none.")
            )
        default = known[name].default
        try:
            value = float(text)
        except ValueError:
            value = math.nan
        if isinstance(default, str) or (default is None and not math.isfinite(value)):
            values[name] = text
        elif isinstance(default, bool):
            if text.lower() not in _WORDS:
                raise AodlabError(f"The parameter {name} is {text!r}; it must be true or false.")
            values[name] = _WORDS[text.lower()]
        elif not math.isfinite(value):
            raise AodlabError(f"The parameter {name} is {text!r}; it must be a number, such as {default}.")
        else:
            values[name] = int(value) if value == int(value) and not isinstance(default, float) else value
    return values


def introduction(notebook: Any) -> tuple[str, str]:
    """The notebook's title, and what it asks a person to do first on a real bench."""
    text = next((cell.source for cell in notebook.cells if cell.cell_type == "markdown"), "")
    first = next((part for part in text.split("\n\n") if part.startswith("**On a real bench")), "")
    return text.partition("\n")[0].lstrip("# "), " ".join(first.replace("**", "").split())
