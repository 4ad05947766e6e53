"""What the site adds to Sphinx: the README, equations as MathML, and every public name.

Browsers typeset MathML themselves, so neither building nor reading needs a network.
"""

import inspect
import posixpath
import re
from functools import partial

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.util import logging

import mmanova_ppl

LOGGER = logging.getLogger(__name__)
LINK = re.compile(r"\[([^][]*)\]\((?!#|\w+:)([^)\s]+)\)")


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


def fit_to_site(app, page, source):
    """Open the site with the README, and unlink the checkout's folders, which it cannot show."""

    def relink(match, folder):
        if (app.srcdir / (target := posixpath.join(folder, match[2]))).is_dir():
            return match[1]
        target = target.removeprefix("../docs/").replace("../README.md", "index.md")
        return f"[{match[1]}]({target})"

    source[0] = LINK.sub(partial(relink, folder=""), source[0])
    if page == "index":
        readme = (app.srcdir.parent / "README.md").read_text(encoding="utf-8")
        source[0] = f"{LINK.sub(partial(relink, folder='..'), readme)}\n{source[0]}"


def keep_formulas(app, what, name, thing, options, lines):
    """In a docstring, a bar or a star is mathematics, not markup."""
    for place, line in enumerate(lines):
        if not line.startswith(":"):
            lines[place] = re.sub(r"(`.*?`)|[|*]", lambda match: match[1] or f"\\{match[0]}", line)


def setup(app):
    app.add_html_math_renderer("mathml", (inline_math, None), (block_math, None))
    app.connect("source-read", fill_api)
    app.connect("source-read", fit_to_site)
    app.connect("autodoc-process-docstring", keep_formulas, priority=400)
