"""What a reader must know about a covariance: what the prior does to it, and if it is singular."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from html import escape

import pandas as pd

from mmanova_ppl.design.design import Design
from mmanova_ppl.design.records import RESIDUAL
from mmanova_ppl.priors import Priors
from mmanova_ppl.results.covariances import reported
from mmanova_ppl.results.criteria import POPULATION_TITLES, POPULATIONS
from mmanova_ppl.results.hints import misstatements
from mmanova_ppl.results.labels import responses_alone
from mmanova_ppl.results.near_zero import prior_pulls
from mmanova_ppl.results.points import At, read_points
from mmanova_ppl.results.posterior import Posterior
from mmanova_ppl.support.errors import listing

PRIOR_SIGN = "*"
INFLATED_SIGN = "!"
SINGULAR_SIGN = "#"
NEAR_ZERO_SIGN = "~"
DIAGONAL_SIGN = "+"
CURVE_SIGN = "?"
PARTIAL_SIGN = "/"
# A factor that is smaller than this is not marked.
MOST_INFLATION, MOST_MISSTATEMENT = 1.25, 2.0
MOST_SHOWN_ROWS = 200


@dataclass(frozen=True)
class Mark:
    """The state of one batch's covariance in one population.

    Attributes:
        inflation: About how many times too large the prior makes its variances.
        unknown: The parts that the data cannot identify, as a phrase.
        remedy: A clause that names a prior without the inflation.
        near_zero: The data cannot tell it from zero, so another prior would move it.
        diagonal: The mean diagonal of its relationship, over the levels that have rows.
        misstatement: At the covariate values that were asked for, the most that its curves'
            variance is multiplied by taking their columns as independent.
        only: The responses whose formulas have it, unless all do. `dimension` counts them.
    """

    population: str
    batch: str
    prior_dependent: bool
    rank: int
    dimension: int
    inflation: float = 1.0
    unknown: str = ""
    remedy: str = ""
    near_zero: bool = False
    diagonal: float = 1.0
    misstatement: float = 1.0
    only: tuple[str, ...] = ()

    @property
    def singular(self) -> bool:
        return self.rank < self.dimension

    @property
    def inflated(self) -> bool:
        return self.inflation > MOST_INFLATION

    @property
    def rescaled(self) -> bool:
        return not 1 / MOST_INFLATION < self.diagonal < MOST_INFLATION

    @property
    def diagonal_text(self) -> str:
        return (
            f"its relationship has a mean diagonal of {self.diagonal:.3g}, so its levels have that "
            "many times its variance, while its heritability and shares are for a diagonal of 1"
        )

    @property
    def misstated(self) -> bool:
        return not 1 / MOST_MISSTATEMENT < self.misstatement < MOST_MISSTATEMENT

    @property
    def misstatement_text(self) -> str:
        size = max(self.misstatement, 1 / self.misstatement)
        return (
            "its intercepts and slopes are fitted as independent, which makes its variance here "
            f"up to {float(f'{size:.2g}'):,g} times {'more' if self.misstatement > 1 else 'less'} "
            "than its levels show (use the finite population, or write them in one bracket)"
        )

    @property
    def prior_signs(self) -> str:
        """The signs that bear on its variances, as being singular does not."""
        return (
            PRIOR_SIGN * self.prior_dependent
            + INFLATED_SIGN * self.inflated
            + NEAR_ZERO_SIGN * self.near_zero
            + DIAGONAL_SIGN * self.rescaled
            + CURVE_SIGN * self.misstated
        )

    @property
    def signs(self) -> str:
        return self.prior_signs + SINGULAR_SIGN * self.singular + PARTIAL_SIGN * bool(self.only)

    @property
    def only_text(self) -> str:
        return (
            f"a term of {listing(self.only)} alone, so it is zero for the other responses, which "
            "its determinant leaves out"
        )

    @property
    def singular_text(self) -> str:
        return f"singular (rank {self.rank} of {self.dimension})"

    @property
    def text(self) -> str:
        parts = {
            "rests on the prior"
            + f" for {self.unknown}" * bool(self.unknown): self.prior_dependent,
            self.singular_text: self.singular,
            f"the prior inflates its variances about {self.inflation:.1f} times ({self.remedy})": (
                self.inflated
            ),
            "near zero, so its size depends on the prior": self.near_zero,
            self.diagonal_text: self.rescaled,
            self.misstatement_text: self.misstated,
            self.only_text: bool(self.only),
        }
        return ", ".join(part for part, applies in parts.items() if applies)

    @property
    def sentence(self) -> str:
        return f"`{self.batch}`, {POPULATION_TITLES[self.population]}: {self.text}."


def _parameters(design: Design, name: str) -> dict[str, int]:
    """The covariances with a prior that a reported one is made of, and their degrees of freedom."""
    residual = design.residual
    groups = zip(residual.groups, residual.group_shares, strict=True)
    blocks = [design.block(term.name) for term in design.sources.get(name, ()) if not term.flat]
    return {block.name: block.free_df for block in blocks} | {
        group: round(residual.df * share) for group, share in groups if name in (group, RESIDUAL)
    }


def _mark(design: Design, priors: Priors, population: str, name: str) -> Mark:
    only, parameters = responses_alone(design, name), _parameters(design, name)
    d = len(only or design.responses)
    own = {name, *parameters, *(term.name for term in design.sources.get(name, ()))}
    gaps = [each for each in design.unidentified if each.name in own]
    parts = dict.fromkeys(
        f"the {each.part} of {listing(each.responses)}"
        for each in gaps
        if each.part != "determinant"
    )
    unknown = "; ".join(list(parts)[:3]) + f"; and {len(parts) - 3} more" * (len(parts) > 3)
    chosen = [(priors[key], df) for key, df in parameters.items() if key in priors]
    chosen *= population == "super"
    resting = bool(unknown) or (not gaps and any(prior.rests_on_prior for prior, _ in chosen))
    inflation = max([1.0, *(prior.inflation(df) for prior, df in chosen if df)])
    # The hierarchical prior takes its units from the residual, so it cannot be the residual's.
    remedy = "half-t" if name in (RESIDUAL, *design.residual.groups) else "hierarchical"
    mark = Mark(
        population,
        name,
        resting,
        d,
        d,
        inflation,
        unknown,
        f'priors="{remedy}" avoids that',
        only=only,
    )
    term = design.sources[name][0] if name in design.sources else None
    if population == "super" and term is not None and term.relationship is not None:
        return replace(mark, diagonal=float(term.relationship.diagonal()[term.observed].mean()))
    return mark


def marks_of(fit: Posterior, population: str, at: At = None) -> dict[str, Mark]:
    """Every batch of one population, marked or not."""
    covariances = reported(fit.design, fit.draws, population)
    pulls, marks, factors = prior_pulls(fit), {}, {}
    if at is not None and population == "super":
        factors = misstatements(fit.design, fit.draws, read_points(fit.design, at))
    for name, rank in zip(covariances.names, covariances.ranks, strict=True):
        mark = _mark(fit.design, fit.priors, population, name)
        near_zero = pulls.get(name, 1) > MOST_INFLATION and not mark.prior_dependent
        marks[name] = replace(
            mark, rank=int(rank), near_zero=near_zero, misstatement=factors.get(name, 1.0)
        )
    return marks


def mark_sentences(
    fit: Posterior, populations: Iterable[str] = POPULATIONS, at: At = None
) -> list[str]:
    """One sentence for each covariance that has a mark."""
    marks = [mark for population in populations for mark in marks_of(fit, population, at).values()]
    return [mark.sentence for mark in marks if mark.text]


def prior_sentences(design: Design, priors: Priors) -> list[str]:
    """The superpopulation's marks that need no draws, for results of many tables on one design."""
    names = dict.fromkeys([*(t.source for t in design.batches), *design.residual.groups])
    marks = [_mark(design, priors, "super", name) for name in names]
    return [mark.sentence for mark in marks if mark.text]


def inflation_text(marks: Iterable[Mark]) -> str:
    """A clause with each inflated batch's factor, and the remedy. Empty if there is none."""
    remedies: dict[str, dict[str, list[str]]] = {}
    for mark in (each for each in marks if each.inflated):
        factors = remedies.setdefault(mark.remedy, {})
        factors.setdefault(f"{mark.inflation:.1f}", []).append(mark.batch)
    clauses = []
    for remedy, factors in remedies.items():
        parts = [f"{listing(dict.fromkeys(names))} about {x} times" for x, names in factors.items()]
        clauses.append(f"the prior inflates the variances of {', and of '.join(parts)}; {remedy}")
    return ". Also, ".join(clauses)


def size_legend(marks: Sequence[Mark]) -> list[str]:
    """What the signs mean that say a variance is too large or too small."""
    text = inflation_text(marks)
    lines = [f"{INFLATED_SIGN} In the superpopulation, {text}."] * bool(text)
    if small := dict.fromkeys(mark.batch for mark in marks if mark.near_zero):
        lines.append(
            f"{NEAR_ZERO_SIGN} Near zero, so the size depends on the prior: {listing(small)}."
        )
    lines += [f"{DIAGONAL_SIGN} `{m.batch}`: {m.diagonal_text}." for m in marks if m.rescaled]
    lines += [f"{CURVE_SIGN} `{m.batch}`: {m.misstatement_text}." for m in marks if m.misstated]
    if partial := dict.fromkeys(f"`{m.batch}` for {listing(m.only)}" for m in marks if m.only):
        lines.append(
            f"{PARTIAL_SIGN} Only some responses have it, and its determinant is over those: "
            f"{'; '.join(partial)}."
        )
    return list(dict.fromkeys(lines))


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
