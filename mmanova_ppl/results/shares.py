"""Until maps call `sources.contributions`."""

from typing import Any

from mmanova_ppl.results import sources


def contributions(fit: Any, population: str) -> Any:
    return sources.contributions(fit.design, fit.draws, population)
