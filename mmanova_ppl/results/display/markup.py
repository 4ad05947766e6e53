"""A fit as HTML. Every name and label passes through the templates' escaping."""

import re
from functools import cache
from typing import Any

import jinja2

from mmanova_ppl.results.display import overview, wording
from mmanova_ppl.results.display.finding import finding
from mmanova_ppl.results.posterior import Posterior
from mmanova_ppl.support.notes import Severity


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
    environment.globals.update(pieces=_pieces, overview=overview, Severity=Severity)
    return environment


def render(template: str, fit: Posterior, **context: Any) -> str:
    """A template, with the sentences that every display opens with."""
    opening = {
        "failure": wording.failure_banner(fit),
        "finding": finding(fit),
        "serious": overview.notes_by_severity(fit)[Severity.SERIOUS],
    }
    return _environment().get_template(template).render(fit=fit, opening=opening, **context).strip()
