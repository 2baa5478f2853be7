"""Sphinx's settings for the manual. Neither the build nor the finished site uses the network."""

import importlib.metadata
import sys
from pathlib import Path

DOCS = Path(__file__).parent
sys.path += [str(DOCS / "_extensions"), str(DOCS.parent / "tests")]

project = "aodlab"
author = "The aodlab developers"
release = importlib.metadata.version("aodlab")

extensions = [
    "myst_parser",
    "numpydoc",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    # These three are in _extensions.
    "api_pages",
    "mathml",
    "readme_page",
]

# The pages use GitHub's syntax for equations and for links to headings, so that they can be read there too.
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 4

add_module_names = False
autodoc_preserve_defaults = True
autodoc_typehints = "none"  # The docstrings give the types, with their units.
autosummary_generate = False
default_role = "literal"
numpydoc_show_class_members = False
numpydoc_xref_param_type = True
numpydoc_xref_ignore = "all"  # Only aodlab's own classes become links; api_pages.py lists them.
smartquotes = False  # Quoted words in docstrings are Python strings, which readers copy.
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"aodlab {release}"
html_math_renderer = "mathml"
html_static_path = ["_static"]
html_css_files = ["manual.css"]
html_copy_source = False
html_show_copyright = False
