"""A fit as HTML. Every name and label passes through the templates' escaping."""

import re
from dataclasses import astuple
from functools import cache
from typing import Any

import jinja2

from mmanova_ppl.results.display import wording
from mmanova_ppl.results.display.finding import finding
from mmanova_ppl.results.display.wording import TextTable
from mmanova_ppl.results.posterior import Posterior


def _pieces(sentence: str) -> list[tuple[str, bool]]:
    """Split a sentence into plain text and names, which stand in backticks."""
    pieces = re.split(r"`((?:`[^`]+`|[^`])+?)`", sentence)
    return [(piece, position % 2 == 1) for position, piece in enumerate(pieces)]


@cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("mmanova_ppl.results.display"),
        autoescape=True,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.globals["pieces"] = _pieces
    return environment


def render(template: str, fit: Posterior, **context: Any) -> str:
    sources = [astuple(source) for source in wording.sources(fit)]
    overview = {
        "formula": fit.design.formula,
        "warning": "" if fit.draws.converged else wording.NOT_CONVERGED,
        "finding": finding(fit),
        "design": wording.design_sentence(fit),
        "engine": wording.engine_sentence(fit),
        "sources": TextTable(wording.SOURCE_HEADER, sources, "<>><<"),
        "footnotes": [*wording.footnotes(fit), wording.POPULATION_GUIDE],
        "further": wording.further_tables(fit),
        "notes": fit.notes,
    }
    return _environment().get_template(template).render(overview=overview, **context).strip()
