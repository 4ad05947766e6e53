"""What a reader must know about a batch: that it rests on the prior, or is singular."""

from collections.abc import Iterable
from dataclasses import dataclass
from html import escape

import pandas as pd

from mmanova_ppl.priors import InverseWishart, PseudoInverseWishart
from mmanova_ppl.results.criteria import POPULATION_TITLES, POPULATIONS, population_draws
from mmanova_ppl.results.posterior import Posterior

PRIOR_SIGN = "*"
SINGULAR_SIGN = "#"
MOST_SHOWN_ROWS = 200


@dataclass(frozen=True)
class Mark:
    """The state of one batch's covariance in one population."""

    population: str
    batch: str
    prior_dependent: bool
    rank: int
    dimension: int

    @property
    def singular(self) -> bool:
        return self.rank < self.dimension

    @property
    def signs(self) -> str:
        return PRIOR_SIGN * self.prior_dependent + SINGULAR_SIGN * self.singular

    @property
    def singular_text(self) -> str:
        return f"singular (rank {self.rank} of {self.dimension})"

    @property
    def text(self) -> str:
        parts = ["rests on the prior"] * self.prior_dependent + [self.singular_text] * self.singular
        return ", ".join(parts)

    @property
    def sentence(self) -> str:
        return f"`{self.batch}`, {POPULATION_TITLES[self.population]}: {self.text}."


def marks_of(fit: Posterior, population: str) -> dict[str, Mark]:
    """Every batch of one population, marked or not."""
    covariances = population_draws(fit.draws, population)
    return {
        name: Mark(
            population,
            name,
            population == "super" and _rests_on_prior(fit.priors.get(name)),
            int(rank),
            len(fit.design.responses),
        )
        for name, rank in zip(covariances.names, covariances.ranks, strict=True)
    }


def _rests_on_prior(prior: object) -> bool:
    if isinstance(prior, InverseWishart):
        return bool(prior.automatic)
    return isinstance(prior, PseudoInverseWishart)


def mark_sentences(fit: Posterior, populations: Iterable[str] = POPULATIONS) -> list[str]:
    """One sentence for each covariance that has a mark."""
    marks = [mark for population in populations for mark in marks_of(fit, population).values()]
    return [mark.sentence for mark in marks if mark.text]


class _AnnotatedFrame(pd.DataFrame):
    """A frame that shows `attrs["notes"]` beneath itself. Frames made from it are plain.

    It also shows every column, where pandas would hide the middle one, which is the median.
    """

    def __repr__(self) -> str:
        table = self.to_string(max_rows=MOST_SHOWN_ROWS, float_format=_short)
        notes = "\n".join(self.attrs.get("notes", ()))
        return f"{table}\n\n{notes}" if notes else table

    def _repr_html_(self) -> str:
        table = self.to_html(max_rows=MOST_SHOWN_ROWS, float_format=_short)
        notes = "".join(f"<p>{escape(note)}</p>" for note in self.attrs.get("notes", ()))
        return f'<div class="tex2jax_ignore mathjax_ignore">{table}{notes}</div>'


def _short(value: float) -> str:
    return f"{value:.4g}"


def annotated(frame: pd.DataFrame, notes: Iterable[str]) -> pd.DataFrame:
    """The frame with notes that show when it is displayed, and leave its columns alone."""
    frame = _AnnotatedFrame(frame)
    frame.attrs["notes"] = list(notes)
    return frame
