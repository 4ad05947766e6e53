"""Whether the columns of a factor's lines or curves, fitted as independent, plainly are not."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from mmanova_ppl.design.design import Design
from mmanova_ppl.design.records import Term
from mmanova_ppl.design.rows.least_squares import level_estimates
from mmanova_ppl.draws import Draws
from mmanova_ppl.results.points import covariate_at, on_same_factors, partners
from mmanova_ppl.support.arrays import Booleans, Floats

# A correlation is plain if it is this large, and this unlikely among independent levels.
LEAST_CORRELATION, FALSE_ALARM = 0.5, 0.01
# Three or four levels can prove little, so less evidence will do where independence changes a
# variance this many times. A mark on that variance then needs none.
WEAK_EVIDENCE, GROSS = 0.05, 10.0
_MOST_ROWS = 1000


def _estimates(design: Design, draws: Draws, term: Term) -> Floats:
    """Least-squares levels where they are exact, and else the posterior means if there are any."""
    if design.is_orthogonal or term.name not in draws.levels:
        return level_estimates(design, term)
    return design.contrasts(term).project(draws.levels[term.name].mean(axis=(0, 1)))


def has_centred_covariate(design: Design, term: Term) -> bool:
    x = design.row_weights(term)
    return bool(abs(x.mean()) < 1e-6 * x.std())


def _is_centred_column(design: Design, term: Term) -> bool:
    """Whether it is as `g*x` or `g*ns(x, 3)` makes it. `(x||g)` asks for independence outright."""
    if term.flat or term.covariate is None or term.covariate in design.rows.matrices:
        return False
    return not design.coded_factors(term) and (
        has_centred_covariate(design, term) or bool(term.centred)
    )


@dataclass(frozen=True, eq=False)
class _Curves:
    """A factor's intercepts, then its slopes.

    Attributes:
        products: Of their estimated levels, (response, term, term).
    """

    terms: list[Term]
    products: Floats

    @cached_property
    def independent(self) -> Booleans:
        blocks = np.array([term.block or term.name for term in self.terms])
        return blocks[:, None] != blocks

    @cached_property
    def correlations(self) -> Floats:
        """Zero between terms whose correlation the model does estimate."""
        lengths = np.sqrt(np.einsum("rii->ri", self.products))
        norms = lengths[:, :, None] * lengths[:, None]
        return self.independent * self.products / np.where(norms > 0, norms, np.inf)

    @property
    def chances(self) -> Floats:
        """Each response's p under independence, corrected for their number.

        Each term is tested against the earlier one that it is most like. Those tests are
        independent, so Fisher's method joins them, and has power even with three levels.
        """
        tested = np.tril(self.independent)
        counts, unexplained = tested.sum(axis=1), 1 - (tested * self.correlations**2).max(axis=2)
        each = special.betainc((self.terms[0].df - 1) / 2, 0.5, unexplained.clip(1e-300))
        logs = np.log((each * counts)[:, counts > 0].clip(1e-300, 1))
        return special.chdtrc(2 * logs.shape[1], -2 * logs.sum(axis=1)) * len(logs)

    def log_misstatements(self, x: Floats) -> Floats:
        """For each response, the worst log ratio of the variance under independence to the
        levels' own, over the (term, point) values of the columns."""
        assumed, found = (
            np.log(np.einsum("ip,rij,jp->rp", x, each, x).clip(1e-300))
            for each in (self.products * ~self.independent, self.products)
        )
        logs = (assumed - found).clip(-100, 100)
        return logs[np.arange(len(logs)), np.abs(logs).argmax(axis=1)]


def _independent_curves(design: Design, draws: Draws) -> Iterator[_Curves]:
    for term in design.batches:
        if term.covariate is not None or not term.factors or term.df < 2:
            continue
        slopes = [t for t in on_same_factors(design, term) if _is_centred_column(design, t)]
        if any(term.block is None or term.block != slope.block for slope in slopes):
            terms = [term, *slopes]
            levels = np.array(
                [_estimates(design, draws, t)[partners(term, t, term.observed)] for t in terms]
            )
            yield _Curves(terms, np.einsum("ilr,jlr->rij", levels, levels))


def _bracket(terms: list[Term]) -> str:
    """The formula's words for these terms with one joint covariance."""
    columns = (re.sub(r"(?<=\))\[\d+\]", "", str(term.covariate)) for term in terms[1:])
    return f"(1 + {' + '.join(dict.fromkeys(columns))}|{':'.join(terms[0].factors)})"


def correlation_notes(design: Design, draws: Draws) -> list[str]:
    """A note for each factor whose intercepts and slopes are wrongly fitted as independent."""
    notes = []
    for curves in _independent_curves(design, draws):
        place = int(curves.chances.argmin())
        found = curves.correlations[place]
        i, j = np.unravel_index(np.abs(found).argmax(), found.shape)
        step = -(-len(design.rows) // _MOST_ROWS)
        rows = np.array([design.row_weights(term)[::step] for term in curves.terms])
        limit = (
            WEAK_EVIDENCE if curves.log_misstatements(rows)[place] > np.log(GROSS) else FALSE_ALARM
        )
        if abs(found[i, j]) > LEAST_CORRELATION and curves.chances[place] < limit:
            notes.append(
                f"`{curves.terms[i].name}` and `{curves.terms[j].name}` are fitted as independent, "
                f"but their estimated levels correlate at {found[i, j]:.2f} for "
                f"`{design.responses[place]}`. That spoils the superpopulation with `at=`, and new "
                f"levels' curves. To estimate it, write `{_bracket(curves.terms)}`."
            )
    return notes


def misstatements(design: Design, draws: Draws, points: Mapping[str, Floats]) -> dict[str, float]:
    """By factor, the most that independence multiplies its levels' variance at any of the points.

    It is below one where independence makes the variance too small.
    """
    worst = {}
    for curves in _independent_curves(design, draws):
        x = np.array([covariate_at(design, term, points) for term in curves.terms])
        logs = curves.log_misstatements(x)
        logs *= (curves.chances < WEAK_EVIDENCE) | (np.abs(logs) > np.log(GROSS))
        worst[curves.terms[0].name] = float(np.exp(logs[np.abs(logs).argmax()]))
    return worst
