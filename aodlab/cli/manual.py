"""Renders the manual's Markdown pages as HTML, so that ``aodlab lab`` can serve them without Sphinx or a network."""

import re
from html import escape
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from latex2mathml.converter import convert
from markdown_it import MarkdownIt
from mdit_py_plugins.anchors import anchors_plugin
from mdit_py_plugins.dollarmath import dollarmath_plugin

import aodlab
from aodlab.base.files import write_bytes

_PACKAGE_FOLDER = Path(aodlab.__file__).parent
_SOURCE_FOLDERS = (_PACKAGE_FOLDER / "docs", _PACKAGE_FOLDER.parent / "docs")  # in a wheel, and in a checkout
_COPIED_SUFFIXES = (".png", ".svg", ".toml")
# These pages consist of instructions for Sphinx. Shift-Tab in a notebook shows what the API reference would.
_SPHINX_PAGES = ("api.md", "index.md")
_SPHINX_BLOCK = re.compile(r"^```\{.*?^```$", re.MULTILINE | re.DOTALL)
_STYLE = """
body { display: flex; gap: 2.5em; margin: 0 2em; font: 15px/1.55 system-ui, sans-serif; color: #1d2430; }
nav { flex: none; position: sticky; top: 0; align-self: start; padding-top: 2em; }
nav a { display: block; padding: 2px 0; text-decoration: none; }
nav a[aria-current] { font-weight: 700; }
main { min-width: 0; max-width: 58em; padding-bottom: 4em; }
a[href] { color: #1f6fb2; }
img { max-width: 100%; }
code, pre { background: #f3f5f7; border-radius: 3px; font-size: 13px; }
pre { padding: 0.8em; overflow: auto; }
table { border-collapse: collapse; }
td, th { padding: 4px 10px 4px 0; border-bottom: 1px solid #dde2e7; text-align: left; vertical-align: top; }
"""


def _render_math(latex: str, options: dict[str, Any]) -> str:
    # GitHub needs the environment "aligned", which latex2mathml knows only as "align*".
    return convert(latex.replace("{aligned}", "{align*}"), display="block" if options["display_mode"] else "inline")


def _render_page(text: str, available_files: set[str]) -> str:
    """Return a page's HTML. A link to a file that is not part of the manual becomes plain text."""
    parser = MarkdownIt().enable("table").use(anchors_plugin, max_level=4).use(dollarmath_plugin, renderer=_render_math)
    tokens = parser.parse(_SPHINX_BLOCK.sub("", text))
    links = [child for token in tokens for child in token.children or () if child.type == "link_open"]
    for link in links:
        address = urlsplit(str(link.attrs["href"]))
        if address.path in available_files:
            link.attrs["href"] = address._replace(path=re.sub(r"\.md$", ".html", address.path)).geturl()
        elif address.path and not address.scheme:
            del link.attrs["href"]
    return str(parser.renderer.render(tokens, parser.options, {}))


def render_manual(folder: Path) -> bool:
    """Write the manual into a folder, and return whether this installation has one."""
    source = next((candidate for candidate in _SOURCE_FOLDERS if (candidate / "workbench.md").is_file()), None)
    if source is None:
        return False
    copied = [path.relative_to(source) for path in source.rglob("*") if path.suffix in _COPIED_SUFFIXES]
    for path in copied:
        write_bytes(folder / path, (source / path).read_bytes())
    index = (source / "index.md").read_text(encoding="utf-8").splitlines()  # Its contents have a line for each page.
    paths = [path for path in sorted(source.glob("*.md")) if path.name not in _SPHINX_PAGES]
    paths.sort(key=lambda path: index.index(path.stem) if path.stem in index else len(index))
    texts = {path.stem: path.read_text(encoding="utf-8") for path in paths}
    titles = {name: escape(text.partition("\n")[0].lstrip("# ")) for name, text in texts.items()}
    available_files = {path.name for path in paths} | {path.as_posix() for path in copied}
    for name, text in texts.items():
        menu = "".join(
            f'<a href="{other}.html"{" aria-current=page" if other == name else ""}>{title}</a>'
            for other, title in titles.items()
        )
        page = (
            f'<!doctype html><html lang="en"><meta charset="utf-8"><title>{titles[name]} · aodlab</title>'
            f"<style>{_STYLE}</style><nav>{menu}</nav><main>{_render_page(text, available_files)}</main></html>"
        )
        write_bytes(folder / f"{name}.html", page.encode())
    return True
