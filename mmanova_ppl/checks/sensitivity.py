"""How far the conclusions move when the prior changes."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from mmanova_ppl.design.formula.lists import Formulas
from mmanova_ppl.model import fit as fit_model
from mmanova_ppl.priors import PriorRequest
from mmanova_ppl.results.covariances import check_any, reported
from mmanova_ppl.results.criteria import (
    CRITERIA,
    POPULATION_TITLES,
    POPULATIONS,
    Criterion,
    criterion_name,
    evaluate_scaled,
)
from mmanova_ppl.results.display import wording
from mmanova_ppl.results.display.text import lay_out_table, wrap
from mmanova_ppl.results.fit import Fit
from mmanova_ppl.results.marks import annotated, mark_sentences, marks_of
from mmanova_ppl.results.sources import contribution_scales
from mmanova_ppl.support.arrays import Floats
from mmanova_ppl.support.errors import MmanovaError, check_choice, listing
from mmanova_ppl.support.names import distinct


def _distance(first: Floats, second: Floats) -> float:
    """The largest gap between two empirical distribution functions."""
    pooled = np.concatenate([first, second])
    below = [
        np.searchsorted(np.sort(each), pooled, "right") / len(each) for each in (first, second)
    ]
    return float(np.abs(below[0] - below[1]).max())


@dataclass(frozen=True, eq=False, repr=False)
class Sensitivity:
    """One model under several priors. Print it for the finding.

    Slopes count by their contribution, and a determinant by its log.

    Attributes:
        fits: The fit under each prior, by label.
    """

    fits: Mapping[str, Fit]
    criterion: Criterion = "trace"

    def _draws(self, population: str) -> dict[str, list[Floats]]:
        """The criterion of each batch that every prior has, in order of size under the first."""
        draws: dict[str, list[Floats]] = {}
        for fit in self.fits.values():
            covariances = reported(fit.design, fit.draws, population)
            values = evaluate_scaled(
                covariances, self.criterion, contribution_scales(fit.design), fit.design
            )
            for name, own in zip(covariances.names, np.moveaxis(values, 2, 0), strict=True):
                draws.setdefault(name, []).append(own.ravel())
        shared = [item for item in draws.items() if len(item[1]) == len(self.fits)]
        return dict(sorted(shared, key=lambda item: -float(np.median(item[1][0]))))

    @property
    def notes(self) -> list[str]:
        """Fits that did not converge, and batches that are singular or that the prior decides."""
        failed = [label for label, fit in self.fits.items() if not fit.converged]
        notes = [f"NOT CONVERGED under {listing(failed)}. Fit again with more draws."] * bool(
            failed
        )
        labels: dict[str, list[str]] = {}
        for label, fit in self.fits.items():
            for sentence in mark_sentences(fit):
                labels.setdefault(sentence, []).append(label)
        notes += [f"Under {listing(under)}: {sentence}" for sentence, under in labels.items()]
        batches = [name for each in self.fits.values() for name in marks_of(each, "super")]
        if partial := [name for name in dict.fromkeys(batches) if name not in self._draws("super")]:
            notes.append(f"Left out, for not being a batch under every prior: {listing(partial)}.")
        scaled = wording.contribution_notes(contribution_scales(fit.design), fit.design)
        return notes + [note[2:] for note in scaled]

    def _frame(self, lines: dict[Any, list[float]], index: list[str], last: str) -> pd.DataFrame:
        keys = pd.MultiIndex.from_tuples(list(lines), names=index)
        columns = distinct([*self.fits, last])
        return annotated(pd.DataFrame(list(lines.values()), keys, columns), self.notes)

    @property
    def table(self) -> pd.DataFrame:
        """Each batch's median under each prior, and the `shift` between the farthest two.

        The shift is the most that the probability of lying below any value changes.
        """
        lines = {
            (population, name): [
                *(float(np.median(each)) for each in draws),
                max(_distance(*pair) for pair in combinations(draws, 2)),
            ]
            for population in POPULATIONS
            for name, draws in self._draws(population).items()
        }
        return self._frame(lines, ["population", "batch"], "shift")

    @property
    def comparisons(self) -> pd.DataFrame:
        """The probability that batch `a` exceeds batch `b` under each prior, and its `range`."""
        lines = {}
        for population in POPULATIONS:
            for (a, larger), (b, smaller) in combinations(self._draws(population).items(), 2):
                # Two singular batches have no order by determinant.
                if np.isfinite([larger[0][0], smaller[0][0]]).any():
                    chances = [float(np.mean(x > y)) for x, y in zip(larger, smaller, strict=True)]
                    lines[population, a, b] = [*chances, max(chances) - min(chances)]
        return self._frame(lines, ["population", "a", "b"], "range")

    def plot(self, **options: Any) -> Any:
        """The fits' intervals side by side. The options are those of `plot_intervals`."""
        from mmanova_ppl.results.plots.intervals import plot_intervals

        return plot_intervals(self.fits, **{"criteria": self.criterion, **options})

    def _findings(self) -> list[str]:
        findings = []
        for population in POPULATIONS:
            draws = self._draws(population)
            medians = np.array([[np.median(each) for each in own] for own in draws.values()])
            leaders = [list(draws)[position] for position in medians.argmax(axis=0)]
            if len(set(leaders)) == 1:
                lead = f"`{leaders[0]}` has the largest median under every prior"
            else:
                pairs = zip(leaders, self.fits, strict=True)
                lead = "the largest median changes: "
                lead += ", ".join(f"`{name}` under `{label}`" for name, label in pairs)
            findings.append(f"In the {POPULATION_TITLES[population]}, {lead}.")
        comparisons = self.comparisons
        if (comparisons.iloc[:, -1] < 0.01).all():
            findings.append("No comparison of two batches moves by 0.01 in probability.")
        else:
            position = int(comparisons.iloc[:, -1].argmax())
            (population, a, b), chances = (
                comparisons.index[position],
                comparisons.iloc[position, :-1],
            )
            findings.append(
                f"The comparison that moves most is `{a}` above `{b}` in the "
                f"{POPULATION_TITLES[population]}: its probability runs from "
                f"{chances.min():.2f} to {chances.max():.2f}."
            )
        return findings

    def __repr__(self) -> str:
        table = self.table
        rows = [
            (batch, population, *map(wording.number, values[:-1]), f"{values[-1]:.2f}")
            for (population, batch), values in zip(table.index, table.to_numpy(), strict=True)
        ]
        header = ("batch", "population", *table.columns)
        lines = [
            *wrap(" ".join(self._findings())),
            "",
            f"Median {criterion_name(self.criterion)} under each prior",
            *lay_out_table(header, rows, "<<" + ">" * table.shape[1]),
            "",
            "The shift is the most that the probability of lying below any value changes.",
            *(line for note in self.notes for line in wrap(note, "- ")),
        ]
        return "\n".join(lines)


def prior_sensitivity(
    formula: Formulas,
    data: Any,
    priors: Mapping[str, PriorRequest],
    *,
    criterion: Criterion = "trace",
    **options: Any,
) -> Sensitivity:
    """Fit one model under several priors, to see how much its conclusions move.

    Args:
        priors: By label, anything that `fit` takes as `priors`. None is the default prior.
        options: The other keywords of `fit`.
    """
    if not isinstance(priors, Mapping) or len({str(label) for label in priors}) < 2:
        raise MmanovaError(
            "`priors` needs two or more priors by label, "
            'as in {"default": None, "half-t": mm.HalfT()}.'
        )
    if not callable(criterion):
        check_choice("criterion", criterion, CRITERIA)
    fits = {}
    for label, request in priors.items():
        try:
            fits[str(label)] = fit_model(formula, data, priors=request, **options)
        except MmanovaError as error:
            raise MmanovaError(f"Under the prior `{label}`: {error}") from None
        check_any(fits[str(label)].design.super_names, "super")
    return Sensitivity(fits, "log_determinant" if criterion == "determinant" else criterion)
