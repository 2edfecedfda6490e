"""Renders maths as MathML while the site is built, so that reading it needs no network."""

import re

from docutils import nodes
from docutils.utils.math import MathError
from docutils.utils.math.latex2mathml import tex2mathml
from sphinx.util import logging

logger = logging.getLogger(__name__)

# Docutils would put the subscript of `\bar{V}_t` under the letter. Grouping the accented letter
# with an empty element keeps the subscript at its side.
ACCENT_WITH_SCRIPT = re.compile(r"\\(?:bar|hat|tilde|overline|underline)\{[^{}]*\}(?=[_^])")


def visit_math(translator, node):
    is_block = isinstance(node, nodes.math_block)
    tex = ACCENT_WITH_SCRIPT.sub(r"{\g<0>{}}", node.astext())
    try:
        markup = tex2mathml(tex, as_block=is_block)
    except MathError as error:
        logger.warning("%s", error, location=node)
        markup = translator.encode(node.astext())
    translator.body.append(f'<div class="math">{markup}</div>' if is_block else markup.strip())
    raise nodes.SkipNode


def setup(app):
    app.add_html_math_renderer("mathml", (visit_math, None), (visit_math, None))
