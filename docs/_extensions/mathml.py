"""A Sphinx extension that converts equations to MathML, which browsers display without scripts or downloads."""

import re

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.util import logging

logger = logging.getLogger(__name__)

FUNCTION_NAME = re.compile(r"<mi>(sin|cos|tan|arcsin|arccos|arctan|exp|ln|log)</mi>")


def to_mathml(node, display):
    """Return the MathML for a node's LaTeX, and warn if part of it was not understood."""
    # GitHub needs the environment "aligned", which latex2mathml knows only as "align*".
    latex = node.astext().replace("{aligned}", "{align*}")
    mathml = convert(latex, display=display)
    # latex2mathml copies unknown commands and stray alignment marks into its output.
    if "\\" in mathml or "<mi>&</mi>" in mathml:
        logger.warning("This equation cannot be converted to MathML: %s", latex, location=node)
    # Unlike LaTeX, MathML leaves no space around a function's name, so the style sheet adds it.
    return FUNCTION_NAME.sub(r'<mi class="function">\1</mi>', mathml)


def visit_inline_math(translator, node):
    translator.body.append(to_mathml(node, "inline"))
    raise nodes.SkipNode


def visit_block_math(translator, node):
    translator.body.append(translator.starttag(node, "div", CLASS="math"))
    translator.body.append(to_mathml(node, "block"))
    translator.body.append("</div>\n")
    raise nodes.SkipNode


def setup(app):
    app.add_html_math_renderer("mathml", (visit_inline_math, None), (visit_block_math, None))
    return {"parallel_read_safe": True}
