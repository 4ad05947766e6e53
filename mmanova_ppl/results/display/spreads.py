"""The superpopulation by response, as tables: deviations, correlations and heritabilities."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from itertools import repeat

import numpy as np

from mmanova_ppl.design.design import Design
from mmanova_ppl.design.linear.model import linear_model
from mmanova_ppl.design.records import RESIDUAL
from mmanova_ppl.results.arrays import correlations_from, matrices
from mmanova_ppl.results.covariances import reported
from mmanova_ppl.results.criteria import quantiles
from mmanova_ppl.results.display import wording
from mmanova_ppl.results.display.choices import correlated_pairs, sampled_sources
from mmanova_ppl.results.display.wording import INTERVAL_KEY, TextTable, proportion
from mmanova_ppl.results.hints import has_centred_covariate
from mmanova_ppl.results.labels import unit_notes
from mmanova_ppl.results.marks import marks_of
from mmanova_ppl.results.posterior import Posterior
from mmanova_ppl.results.reliability import intraclass
from mmanova_ppl.support.arrays import Floats
from mmanova_ppl.support.errors import MmanovaError, listing

KEY = f"superpopulation, {INTERVAL_KEY}"


def _signs(fit: Posterior) -> dict[str, str]:
    """What the prior does to each batch. A curve's columns take their source's signs."""
    signs = {name: mark.prior_signs for name, mark in marks_of(fit, "super").items()}
    return signs | {term.name: signs[term.source] for term in fit.design.batches}


def _by_source(
    fit: Posterior,
    title: str,
    columns: Sequence[str],
    points: Mapping[str, Floats],
    show: Callable[[Floats], str],
    notes: Sequence[str],
    *,
    of_pairs: bool = False,
) -> TextTable:
    """A row for each batch. `points` are (column, quantile), by response unless `of_pairs`."""
    signs = _signs(fit)

    def cells(name: str) -> list[str]:
        served = repeat(True) if of_pairs else fit.design.served(name)
        pairs = zip(points[name], served, strict=False)
        return [show(own) if has else wording.ABSENT for own, has in pairs]

    return TextTable(
        title=f"{title}: {KEY}",
        header=["source", *columns],
        rows=[[f"{n} {signs.get(n, '')}".rstrip(), *cells(n)] for n in points],
        align="<" * (1 + len(columns)),
        notes=notes,
        stubs=1,
        by_response=True,
    )


def _slope_notes(design: Design) -> list[str]:
    """The units of slopes, and where their intercepts stand."""
    slopes = [t for t in design.batches if t.factors and t.covariate in design.rows.covariates]
    coded = dict.fromkeys(name for term in slopes for name in design.coded_factors(term))
    slopes = [term for term in slopes if design.covariates[str(term.covariate)].sources]
    lines = [t for t in slopes if t.source == t.name]
    notes = ["A slope's is per unit of its covariate."] * bool(lines)
    notes += ["A curve's columns are scaled to unit variance in the table."] * (lines != slopes)
    notes += [f"Effects of {listing(coded)} are coded as in R."] * bool(coded)
    centred = dict.fromkeys(
        name
        for term in slopes
        if term.covariate not in design.rows.matrices and has_centred_covariate(design, term)
        for name in design.covariates[str(term.covariate)].sources
    )
    if centred:
        notes.append(
            f"Intercepts are averages over the table's {listing(centred)}; `at=` moves them to "
            "any value, such as lme4's zero."
        )
    return [" ".join(notes)] * bool(notes)


def _spread_table(fit: Posterior, shown: int, title: str, power: float, call: str) -> TextTable:
    """A power of each batch's variances, with a row for each column of a curve."""
    own, responses = fit.draws.superpopulation, fit.design.responses
    points = dict(zip(own.names, quantiles(own.variances()[..., :shown] ** power), strict=True))
    notes = _slope_notes(fit.design) + unit_notes(fit.design)
    notes += [f"The residual's is that of {rows}." for rows in fit.design.errors.reference_rows]
    notes += wording.the_rest(shown, len(responses), "responses", call)
    return _by_source(fit, title, responses[:shown], points, wording.estimate, notes)


def deviation_table(fit: Posterior, shown: int) -> TextTable:
    return _spread_table(fit, shown, "Standard deviations", 0.5, "fit.standard_deviations()")


def variance_table(fit: Posterior, shown: int) -> TextTable:
    return _spread_table(fit, shown, "Variances", 1, "fit.variances()")


def estimated_correlations(fit: Posterior, chosen: Sequence[int]) -> dict[str, Floats]:
    """(response, response, quantile), for each source whose prior leaves them free."""
    design = fit.design
    owners = {term.source: design.block(term.name).name for term in design.batches}
    owners |= {name: name for name in design.residual.groups}
    if design.has_residual:
        owners.setdefault(RESIDUAL, design.residual.groups[0])
    forms = {each.name: each.form for each in linear_model(design, fit.priors).covariances}
    free = [name for name, owner in owners.items() if forms[owner].estimates_correlations]
    free = [name for name in free if design.served(name)[list(chosen)].sum() > 1]
    if not free:
        return {}
    own = reported(design, fit.draws, "super")
    values, points = own.matrices(), {}
    for name in free:
        block = values[:, :, own.names.index(name)][:, :, chosen][..., chosen]
        points[name] = quantiles(correlations_from(block, block, block))
    return points


def correlation_table(fit: Posterior, shown: int) -> TextTable:
    responses = fit.design.responses
    first, second = np.triu_indices(len(responses[:shown]), 1)
    found = estimated_correlations(fit, list(range(len(responses[:shown]))))
    points = {name: own[first, second] for name, own in found.items()}
    pairs = [f"{responses[i]} with {responses[j]}" for i, j in zip(first, second, strict=True)]
    notes = wording.the_rest(shown, len(responses), "responses", "fit.correlations()")
    return _by_source(
        fit, "Correlations between responses", pairs, points, proportion, notes, of_pairs=True
    )


def slope_correlation_table(fit: Posterior, shown: int) -> TextTable:
    responses, rows, signs = fit.design.responses, [], _signs(fit)
    for a, b in correlated_pairs(fit.design):
        values = matrices(fit, "correlation", "super", (a, b), None).to_numpy()
        points = quantiles(np.einsum("...ii->...i", values)[..., :shown])
        rows.append([a, f"{b} {signs[b]}".rstrip(), *map(proportion, points)])
    return TextTable(
        title=f"Correlations of intercepts and slopes: {KEY}",
        header=["between", "and", *responses[:shown]],
        rows=rows,
        align="<" * (2 + len(responses[:shown])),
        notes=wording.the_rest(shown, len(responses), "responses", "fit.correlations(between=)"),
        stubs=2,
        by_response=True,
    )


def intraclass_table(fit: Posterior, shown: int, related: bool = True) -> TextTable:
    """Of the batches that have a relationship, or of those that have none."""
    responses, points = fit.design.responses, {}
    batches = [t for t in fit.design.batches if (t.relationship is not None) == related]
    groups = {term.source: [term.source] for term in batches}
    if not related and (every := sampled_sources(fit.design))[1:]:
        groups["all batches together"] = every
    for name, group in groups.items():
        with suppress(MmanovaError):
            points[name] = quantiles(intraclass(fit, group).to_numpy()[..., :shown])
    title = "Heritability, or intraclass correlation" if related else "Intraclass correlations"
    notes = wording.the_rest(shown, len(responses), "responses", "fit.intraclass(batch)")
    return _by_source(fit, title, responses[:shown], points, proportion, notes)
