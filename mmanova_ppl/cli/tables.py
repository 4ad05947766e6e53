"""The tables of `mmanova show`: the flags of each, and the call of `Fit` that makes it."""

from argparse import ArgumentParser, Namespace
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mmanova_ppl.cli.flags import values_by_name
from mmanova_ppl.results.criteria import POPULATIONS
from mmanova_ppl.results.display.choices import compared_factors, correlated_pairs, sampled_sources
from mmanova_ppl.results.display.estimates import missing_values
from mmanova_ppl.results.display.frames import label_text, notes_of
from mmanova_ppl.results.fit import Fit
from mmanova_ppl.results.marks import annotated
from mmanova_ppl.results.predict.grid import covariate_columns
from mmanova_ppl.results.summarize import summarize
from mmanova_ppl.support.errors import MmanovaError, listing
from mmanova_ppl.tables.options import add_read_flags, read_options_from
from mmanova_ppl.tables.table import read_table

AddFlag = Callable[[ArgumentParser], object]


@dataclass(frozen=True, kw_only=True)
class ShownTable:
    title: str
    make: Callable[[Fit, Namespace], pd.DataFrame]
    flags: Sequence[AddFlag] = ()


def _flag(*names: str, **options: Any) -> AddFlag:
    return lambda parser: parser.add_argument(*names, **options)


def _population(default: str | None) -> AddFlag:
    text = f"by default, {default or 'as the model was fitted'}"
    return _flag("--population", choices=POPULATIONS, default=default, help=text)


AT = _flag("--at", action="append", metavar="COVARIATE=VALUE", help="repeatable")
AT_SEVERAL = _flag("--at", action="append", metavar="COVARIATE=VALUE,VALUE", help="repeatable")
BY = _flag("--by", action="append", default=[], metavar="FACTOR", help="within each of its levels")
DRAWS = _flag("--draws", type=int, metavar="N", help="use about this many of the draws")
SEED = _flag("--seed", type=int, default=0, metavar="N", help="for what is drawn anew")


def _at(given: Namespace) -> dict[str, Any] | None:
    return values_by_name("--at", given.at)


def _stacked(frames: Mapping[str, pd.DataFrame], name: str) -> pd.DataFrame:
    notes = dict.fromkeys(note for frame in frames.values() for note in notes_of(frame))
    return annotated(pd.concat(frames, names=[name]), notes)


def _in_turn(results: Mapping[str, xr.DataArray], kind: str, label: str, more: str) -> pd.DataFrame:
    """One table of several results, the first of whose labelled dims is called `label` in all."""
    if not results:
        raise MmanovaError(f"This fit has no {kind} to show unasked. {more}")
    frames = {}
    for name, draws in results.items():
        dim = draws.dims[2]
        labels = np.array([label_text(each) for each in draws.indexes[dim]])
        others = {each: draws[each] for each in (*draws.dims[:2], *draws.dims[3:])}
        dims = (*draws.dims[:2], label, *draws.dims[3:])
        renamed = xr.DataArray(draws.data, others | {label: labels}, dims, attrs=draws.attrs)
        frames[name] = summarize(renamed)
    return _stacked(frames, kind)


def _correlations(fit: Fit, given: Namespace) -> pd.DataFrame:
    """Each pair of responses once. With one response, those of intercepts and slopes."""
    responses, options = fit.design.responses, {"population": given.population, "at": _at(given)}
    if responses[1:] and not given.between:
        table = summarize(fit.correlations(**options))
        first, second = (
            pd.Index(responses).get_indexer(table.index.get_level_values(dim))
            for dim in ("response", "response_bis")
        )
        return annotated(table[first < second], notes_of(table))
    pairs = [tuple(given.between)] if given.between else correlated_pairs(fit.design)
    if not pairs:
        raise MmanovaError(
            "This fit has one response and no correlated slopes, so it has no correlations. "
            "`variances` gives the size of each source."
        )
    frames = {" with ".join(p): summarize(fit.correlations(between=p, **options)) for p in pairs}
    return _stacked(frames, "between")


def _means(fit: Fit, given: Namespace) -> pd.DataFrame:
    options = {"at": _at(given), "population": given.population}
    names = compared_factors(fit.design)
    if given.factors or given.at or not names:
        return summarize(fit.means(given.factors, **options))
    return _in_turn({name: fit.means(name, **options) for name in names}, "factor", "level", "")


def _differences(fit: Fit, given: Namespace) -> pd.DataFrame:
    options = {"by": given.by, "at": _at(given)}
    if given.factor:
        return summarize(fit.differences(given.factor, **options))
    names = [name for name in compared_factors(fit.design) if name not in given.by]
    results = {name: fit.differences(name, **options) for name in names}
    return _in_turn(results, "factor", "pair", "Name one, as in `differences FACTOR`.")


def _slopes(fit: Fit, given: Namespace) -> pd.DataFrame:
    names = [given.covariate] if given.covariate else covariate_columns(fit.design)
    if not names:
        raise MmanovaError("This formula has no covariate, so it has no slopes. Try `differences`.")
    frames = {name: summarize(fit.slopes(name, by=given.by, at=_at(given))) for name in names}
    return _stacked(frames, "covariate")


def _levels(fit: Fit, given: Namespace) -> pd.DataFrame:
    options = {"population": given.population, "at": _at(given)}
    if given.term:
        return summarize(fit.levels(given.term, **options))
    results = {t.name: fit.levels(t.name, **options) for t in fit.design.terms if t.factors}
    return _in_turn(results, "term", "level", "`coefficients` gives its intercept and slopes.")


def _intraclass(fit: Fit, given: Namespace) -> pd.DataFrame:
    groups = [given.batches] if given.batches else [[n] for n in sampled_sources(fit.design)]
    if not groups:
        raise MmanovaError("This fit has no sample of levels. `shares` gives each term's share.")
    return _stacked({" + ".join(each): summarize(fit.intraclass(each)) for each in groups}, "batch")


def _variables(results: xr.Dataset, name: str) -> pd.DataFrame:
    table = summarize(results)
    return annotated(table.rename_axis([name, *table.index.names[1:]]), notes_of(table))


def _reliability(fit: Fit, given: Namespace) -> pd.DataFrame:
    design = fit.design
    mains = [t.name for t in design.batches if len(t.factors) == 1 and not t.covariate]
    if given.batch is None and len(mains) != 1:
        choice = f"It may be {listing(mains)}." if mains else "This fit has no sample of levels."
        raise MmanovaError(f"Name what is measured, as in `reliability BATCH`. {choice}")
    sizes = values_by_name("--size", given.size) or {}
    weights = values_by_name("--weight", given.weight)
    try:
        found = fit.reliability(given.batch or mains[0], sizes, weights=weights)
    except MmanovaError as error:
        raise MmanovaError(str(error).replace("`sizes`", "--size FACTOR=N")) from None
    return _variables(found, "coefficient")


def _predictions(fit: Fit, given: Namespace) -> pd.DataFrame:
    rows = given.data and read_table(given.data, read_options_from(given))
    options = {"error": given.error, "draws": given.draws, "rng": given.seed}
    return summarize(fit.predict(rows, without=given.without, **options))


def _imputed(fit: Fit, given: Namespace) -> pd.DataFrame:
    return missing_values(fit.imputed(draws=given.draws, rng=given.seed))


TABLES = {
    "coefficients": ShownTable(
        title="the population's coefficients, with covariates at zero",
        make=lambda fit, _: summarize(fit.coefficients()),
    ),
    "variances": ShownTable(
        title="each batch's variance of each response",
        make=lambda fit, given: summarize(fit.variances(given.population, at=_at(given))),
        flags=(_population("super"), AT),
    ),
    "deviations": ShownTable(
        title="each batch's standard deviation of each response",
        make=lambda fit, given: summarize(fit.standard_deviations(given.population, at=_at(given))),
        flags=(_population("super"), AT),
    ),
    "correlations": ShownTable(
        title="correlations between responses, or between intercepts and slopes",
        make=_correlations,
        flags=(
            _population("super"),
            AT,
            _flag("--between", nargs=2, metavar="BATCH", help="two batches of one factor"),
        ),
    ),
    "shares": ShownTable(
        title="each source's share of each response's variance",
        make=lambda fit, given: fit.shares(given.population, at=_at(given)),
        flags=(_population("finite"), AT_SEVERAL),
    ),
    "means": ShownTable(
        title="marginal means",
        make=_means,
        flags=(
            _flag("factors", nargs="*", metavar="FACTOR", help="by default, each in turn"),
            _population("super"),
            AT_SEVERAL,
        ),
    ),
    "differences": ShownTable(
        title="differences between pairs of marginal means",
        make=_differences,
        flags=(
            _flag("factor", nargs="?", metavar="FACTOR", help="by default, each in turn"),
            BY,
            AT_SEVERAL,
        ),
    ),
    "slopes": ShownTable(
        title="slopes of the marginal mean",
        make=_slopes,
        flags=(
            _flag("covariate", nargs="?", metavar="COVARIATE", help="by default, each in turn"),
            BY,
            AT_SEVERAL,
        ),
    ),
    "levels": ShownTable(
        title="the levels of a term",
        make=_levels,
        flags=(
            _flag("term", nargs="?", metavar="TERM", help="by default, each in turn"),
            _population(None),
            AT,
        ),
    ),
    "anova": ShownTable(
        title="the classical analysis of variance of a balanced table",
        make=lambda fit, given: fit.wilks() if given.wilks else fit.anova(),
        flags=(_flag("--wilks", action="store_true", help="test the responses together"),),
    ),
    "intraclass": ShownTable(
        title="intraclass correlations, or heritabilities",
        make=_intraclass,
        flags=(_flag("batches", nargs="*", metavar="BATCH", help="several count together"),),
    ),
    "reliability": ShownTable(
        title="relative (G) and absolute (Phi) reliability",
        make=_reliability,
        flags=(
            _flag("batch", nargs="?", metavar="BATCH", help="the object of measurement"),
            _flag(
                "--size",
                "--sizes",
                action="append",
                metavar="FACTOR=N,N",
                help="each other factor's numbers of levels, or residual=N for rows in a cell",
            ),
            _flag("--weight", action="append", metavar="RESPONSE=W", help="of a composite score"),
        ),
    ),
    "r-squared": ShownTable(
        title="marginal and conditional R-squared",
        make=lambda fit, _: _variables(fit.r_squared(), "kind"),
    ),
    "predictions": ShownTable(
        title="predictions for each row, counted from zero",
        make=_predictions,
        flags=(
            _flag("data", nargs="?", metavar="DATA", help="new rows; by default the fitted ones"),
            _flag("--without", action="append", default=[], metavar="BATCH", help="leave it at 0"),
            _flag("--no-error", dest="error", action="store_false", help="give each row's mean"),
            DRAWS,
            SEED,
            add_read_flags,
        ),
    ),
    "imputed": ShownTable(
        title="each missing response, given its row's others", make=_imputed, flags=(DRAWS, SEED)
    ),
}
