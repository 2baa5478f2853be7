"""A notebook's parameters, read without running it."""

import ast
from typing import Any, NamedTuple

from aodlab.base import literals
from aodlab.base.arguments import short_repr
from aodlab.base.errors import AodlabError
from aodlab.base.files import MEGABYTE, decode, read_bytes
from aodlab.base.types import PathLike


class NotebookParameter(NamedTuple):
    default: Any
    meaning: str


def read_notebook(path: PathLike) -> Any:
    import nbformat

    text = decode(read_bytes(path, 500 * MEGABYTE), path)
    try:
        return nbformat.reads(text, as_version=4)  # type: ignore[no-untyped-call]
    except Exception as error:  # nbformat raises many kinds
        raise AodlabError(f"{path} is not a Jupyter notebook: {short_repr(str(error))}") from None


def parameters(notebook: Any) -> dict[str, NotebookParameter]:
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
            is_constant = isinstance(node.value, ast.Constant)
            default = getattr(node.value, "value", None) if is_constant else _default(ast.unparse(node.value))
            comment = source.splitlines()[(node.end_lineno or 1) - 1].encode()[node.end_col_offset :].decode()
            found[target.id] = NotebookParameter(
                None if isinstance(default, set | bytes) else default, comment.strip(" #")
            )
    return found


def _default(text: str) -> Any:
    try:
        return literals.parse(text)
    except AodlabError:
        return None


def introduction(notebook: Any) -> tuple[str, str]:
    """The notebook's title, and what it asks a person to do first on a real bench."""
    text = next((cell.source for cell in notebook.cells if cell.cell_type == "markdown"), "")
    first = next((part for part in text.split("\n\n") if part.startswith("**On a real bench")), "")
    return text.partition("\n")[0].lstrip("# "), " ".join(first.replace("**", "").split())
