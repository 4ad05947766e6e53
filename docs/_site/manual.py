"""What the site adds to Sphinx: equations as MathML, and an entry for every public name.

Browsers typeset MathML themselves, so neither building nor reading needs a network.
"""

import inspect
import re

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.util import logging

import mmanova_ppl

LOGGER = logging.getLogger(__name__)


def mathml(node, display):
    markup = convert(node.astext(), display=display)
    if unknown := re.findall(r"\\[A-Za-z]+", markup):
        LOGGER.warning("%s cannot be typeset", unknown[0], location=node)
    return markup


def inline_math(translator, node):
    translator.body.append(mathml(node, "inline"))
    raise nodes.SkipNode


def block_math(translator, node):
    translator.body.append(f'<div class="math">{mathml(node, "block")}</div>')
    raise nodes.SkipNode


def entry(name):
    kind = "autoclass" if inspect.isclass(getattr(mmanova_ppl, name)) else "autofunction"
    return f"```{{eval-rst}}\n.. {kind}:: mmanova_ppl.{name}\n```"


def fill_api(app, page, source):
    """Turn each `<!-- api: a b -->` into entries. `*` stands for the names that are left."""
    if page != "api":
        return
    marker = re.compile(r"<!-- api: (.*?) -->")
    listed = " ".join(marker.findall(source[0])).split()
    others = " ".join(name for name in mmanova_ppl.__all__ if name not in listed)
    source[0] = marker.sub(
        lambda match: "\n\n".join(map(entry, match[1].replace("*", others).split())), source[0]
    )


def setup(app):
    app.add_html_math_renderer("mathml", (inline_math, None), (block_math, None))
    app.connect("source-read", fill_api)
