"""A Sphinx extension that shows the README as the manual's first page, so that its text exists only once."""

import posixpath
import re

PAGE = "getting-started"
RELATIVE_LINK_TARGET = re.compile(r"(?<=\]\()(?!https?:|#)[^)]+")


def insert_readme(app, page_name, source):
    """Replace the page's text with the README's, with its links made relative to the folder of the manual."""
    if page_name != PAGE:
        return
    readme = app.srcdir.parent / "README.md"
    app.env.note_dependency(readme)
    _title, body = readme.read_text(encoding="utf-8").split("\n", maxsplit=1)
    body = RELATIVE_LINK_TARGET.sub(lambda target: posixpath.relpath(target[0], "docs"), body)
    source[0] = f"# Getting started\n{body}"


def setup(app):
    app.connect("source-read", insert_readme)
    return {"parallel_read_safe": True}
