"""A notebook's parameters and its introduction, which are read without running it."""

import ast
from typing import Any, NamedTuple

from aodlab.base import literals
from aodlab.base.arguments import short_repr
from aodlab.base.errors import AodlabError
from aodlab.base.files import MEGABYTE, decode, read_bytes
from aodlab.base.types import PathLike


class NotebookParameter(NamedTuple):
    """One assignment in a notebook's parameters cell."""

    default: Any
    meaning: str  # the comment at the end of the line


def read_notebook(path: PathLike) -> Any:
    import nbformat

    text = decode(read_bytes(path, 500 * MEGABYTE), path)
    try:
        return nbformat.reads(text, as_version=4)  # type: ignore[no-untyped-call]
    except Exception as error:  # nbformat raises many kinds of exception.
        raise AodlabError(f"{path} is not a Jupyter notebook: {short_repr(str(error))}") from None


def read_parameters(notebook: Any) -> dict[str, NotebookParameter]:
    """Return the assignments in the cell tagged "parameters". A default that is not a plain literal becomes None."""
    source = next((cell.source for cell in notebook.cells if "parameters" in cell.metadata.get("tags", ())), "")
    try:
        statements = ast.parse(source).body
    except SyntaxError as error:
        raise AodlabError(f"The parameters cell is not plain Python: {error}.") from None
    assignments = {}
    for statement in statements:
        if not isinstance(statement, ast.Assign | ast.AnnAssign) or statement.value is None:
            continue
        target = statement.targets[0] if isinstance(statement, ast.Assign) else statement.target
        if isinstance(target, ast.Name):
            assignments[target.id] = NotebookParameter(_read_literal(statement.value), _read_comment(source, statement))
    return assignments


def _read_literal(expression: ast.expr) -> Any:
    """Return the value of a plain literal. Any other expression, and a set or bytes, gives None."""
    try:
        value = expression.value if isinstance(expression, ast.Constant) else literals.parse(ast.unparse(expression))
    except AodlabError:
        return None
    return None if isinstance(value, set | bytes) else value


def _read_comment(source: str, statement: ast.stmt) -> str:
    """Return the comment that follows a statement on its last line."""
    last_line = source.splitlines()[(statement.end_lineno or 1) - 1]
    # The parser counts columns in bytes of UTF-8.
    return last_line.encode()[statement.end_col_offset :].decode().strip(" #")


def read_introduction(notebook: Any) -> tuple[str, str]:
    """Return a notebook's title, and the paragraph that says what to do first on a real bench, if it has one."""
    text = next((cell.source for cell in notebook.cells if cell.cell_type == "markdown"), "")
    title = text.partition("\n")[0].lstrip("# ")
    preparation = next((paragraph for paragraph in text.split("\n\n") if paragraph.startswith("**On a real bench")), "")
    return title, " ".join(preparation.replace("**", "").split())
