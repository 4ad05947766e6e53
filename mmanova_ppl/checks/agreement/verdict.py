"""Decide whether two sets of draws come from the same posterior."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import fields
from typing import Any

import numpy as np
import pandas as pd

from mmanova_ppl.checks.agreement import quantile_tests
from mmanova_ppl.checks.agreement.curves import Curves
from mmanova_ppl.checks.agreement.entries import Series, variable_quantities
from mmanova_ppl.checks.agreement.matching import function_values, shared_variables
from mmanova_ppl.checks.agreement.quantities import (
    KEY_NAMES,
    Quantity,
    covariance_quantities,
    omissions,
)
from mmanova_ppl.checks.agreement.reports import Agreement, describe
from mmanova_ppl.checks.agreement.samples import Side, read_sides
from mmanova_ppl.draws.record import MOST_DIVERGENT
from mmanova_ppl.draws.variables import Function, check_functions
from mmanova_ppl.support.arrays import Floats
from mmanova_ppl.support.errors import MmanovaError, counted, listing
from mmanova_ppl.support.verdicts import check_false_alarm

# Effective draws that every quantity needs, on both sides, for each verdict.
FEWEST_TO_AGREE = 400
FEWEST_TO_DISAGREE = 100


def agreement(
    a: Any,
    b: Any,
    *,
    var_names: str | Iterable[str] | None = None,
    quantities: Mapping[str, Function] | None = None,
    false_alarm: float = 0.01,
    labels: tuple[str, str] | None = None,
) -> Agreement:
    """Test whether two independent runs drew from the same posterior.

    Args:
        a, b: Each is a fit, the result of `pm.sample`, a Dataset, or a dict of arrays that start
            with one axis of draws. Covariances may also come as a DataArray shaped like
            `Fit.covariances()`, or a dict of those with the keys "super" and "finite". A lone
            array is the superpopulation unless its `attrs["population"]` says otherwise.
        var_names: The variables to compare. By default, all that both sides have: for fits, the
            covariances, coefficients and levels.
        quantities: Further things to compare, by name. Each is a function that takes one draw, as
            a dict, and returns a number or an array.
        false_alarm: The most that the chance of "disagree" can be when both sides are right.
        labels: What the report calls the two sides.
    """
    check_false_alarm(false_alarm)
    functions, names = check_functions(quantities), read_names(var_names)
    sides = read_sides(a, b, labels, names)
    candidates, left_out = _candidates(sides, names, functions)
    resolution = min(1e3 * len(sides[0].responses) * sides[0].precision, 1e-5)
    tested: list[Quantity] = []
    comparisons, singular = [], []
    for quantity in sorted(candidates, key=lambda each: each.key):
        size = 0.0 if quantity.name == "value" else resolution  # A value has units.
        if (comparison := quantile_tests.compare(quantity.values, size)) is not None:
            tested.append(quantity)
            comparisons.append(comparison)
        elif quantity.name == "log_determinant" and np.isinf(quantity.values[0]).all():
            singular.append(f"{quantity.batch} ({quantity.population})")
    if not tested:
        raise MmanovaError("Every draw on both sides is the same. Give draws of a posterior.")
    found = quantile_tests.Comparison(
        *(
            np.array([getattr(each, field.name) for each in comparisons])
            for field in fields(quantile_tests.Comparison)
        )
    )
    shares = np.array([[1 / each.stands_for] for each in tested])
    limit = quantile_tests.limits(found.sizes, false_alarm * shares)
    table, curves = _tabulate(tested, found, limit)

    unconverged = [
        reason
        for at, side in enumerate(sides)
        for reason in _unconverged(side, table, "ab"[at], [each.values[at] for each in tested])
    ]
    copies = list(_copies(tested))
    if table["excess"].max() > 1 and not unconverged and found.sizes.min() >= FEWEST_TO_DISAGREE:
        verdict, reasons = "disagree", copies
    else:
        reasons = copies + unconverged
        reasons += [why for at, side in enumerate(sides) for why in _scarce(side, table, "ab"[at])]
        verdict = "inconclusive" if reasons else "agree"
    notes = list(capped := tuple(omissions(*sides)))
    if singular:
        notes.append(f"Singular on both sides, so without a determinant: {listing(singular)}.")
    notes += [
        f"`{side.label}` has {counted(side.divergences, 'divergence')}."
        for side in sides
        if side.divergences
    ]
    return Agreement(
        verdict=verdict,
        table=table,
        false_alarm=float(false_alarm),
        reasons=tuple(reasons),
        notes=tuple(notes),
        curves=curves,
        labels=(sides[0].label, sides[1].label),
        fits=tuple(side.fit for side in sides if side.fit is not None),
        ran=(sides[0].ran, sides[1].ran),
        left_out=(*left_out, *capped),
    )


def read_names(var_names: Any) -> list[str] | None:
    if var_names is None or isinstance(var_names, str):
        return None if var_names is None else [var_names]
    if not isinstance(var_names, Iterable):
        raise MmanovaError(f"`var_names` cannot be {var_names!r}. Give a list of names.")
    return list(dict.fromkeys(map(str, var_names)))


def _candidates(
    sides: tuple[Side, Side], names: list[str] | None, functions: Mapping[str, Function]
) -> tuple[list[Quantity], list[str]]:
    """Everything to test, and sentences on what is not tested."""
    found = list(covariance_quantities(*sides))
    sizes = [
        Series(f"trace({each.batch})", each.values)
        for each in found
        if (each.population, each.name) == ("super", "trace")
    ]
    pairs, left_out = shared_variables(sides, names)
    kinds = {"variable": pairs, "function": function_values(sides, functions)}
    more, capped = variable_quantities(kinds, sizes)
    if not found and not more:
        raise MmanovaError(
            f"There is nothing to compare. Left out: {' '.join(left_out)} Give both sides the same "
            "names, or compare functions of them by `quantities`."
        )
    return found + more, left_out + capped


def _copies(tested: list[Quantity]) -> Iterator[str]:
    """Draws that the sides share, in any order, are no evidence."""
    own = [each for each in tested if each.name in ("value", "trace")]
    if copied := [each.batch for each in own if _is_copy(*each.values)]:
        part = "" if len(copied) == len(own) else f" of {listing(dict.fromkeys(copied))}"
        yield (
            f"Both sides hold the same draws{part}, so their agreement shows nothing. Compare two "
            "runs with different seeds."
        )


def _is_copy(one: Floats, other: Floats) -> bool:
    distinct = [np.unique(each) for each in (one, other)]
    fewer = min(map(len, distinct))
    # Counts and rounded numbers meet by chance, but then they also recur in no order.
    runs = min(np.count_nonzero(np.diff(each.ravel())) + 1 for each in (one, other))
    if fewer < max(0.9 * runs, quantile_tests.FEWEST_PER_CHAIN):
        return bool(runs > FEWEST_TO_DISAGREE and np.array_equal(one, other))
    return len(np.intersect1d(distinct[0], distinct[1])) > fewer / 2


def _tabulate(
    tested: list[Quantity], found: quantile_tests.Comparison, limit: Floats
) -> tuple[pd.DataFrame, Curves]:
    """One line for each quantity, at the quantile that is nearest to failing."""
    excess = quantile_tests.scores(found.shares, found.sizes) / limit
    differences = found.shares[:, 0] - found.shares[:, 1]
    low, high = quantile_tests.bands(found.shares, found.sizes, limit)
    lines, point = np.arange(len(tested)), excess.argmax(axis=1)
    values = found.quantiles[lines, :, point]
    with np.errstate(over="ignore"):
        values = np.where([[each.logged] for each in tested], np.exp(values), values)
    shift = differences[lines, point]
    columns = {
        "probability": quantile_tests.PROBABILITIES[point],
        "a": values[:, 0],
        "b": values[:, 1],
        "shift": shift,
        "limit": np.abs(np.where(shift < 0, low[lines, point], high[lines, point])),
        "excess": excess[lines, point],
        "detectable": quantile_tests.detectable(found.sizes, limit),
        "ess_a": found.sizes[:, 0].min(axis=1),
        "ess_b": found.sizes[:, 1].min(axis=1),
        "rhat_a": found.rhats[:, 0],
        "rhat_b": found.rhats[:, 1],
    }
    index = pd.MultiIndex.from_tuples([each.key for each in tested], names=KEY_NAMES)
    curves = Curves(
        quantile_tests.CURVE, found.curve, quantile_tests.PROBABILITIES, differences, low, high
    )
    return pd.DataFrame(columns, index), curves


def _unconverged(
    side: Side, table: pd.DataFrame, letter: str, series: list[Floats]
) -> Iterator[str]:
    chains, length = side.shape
    rhats = table[f"rhat_{letter}"]
    if side.fit is not None and not side.fit.draws.converged:
        yield f"`{side.label}` reports that it has not converged. See its notes."
    elif side.divergences > MOST_DIVERGENT * chains * length:
        yield (
            f"`{side.label}` has not converged: {side.divergences:,} of {chains * length:,} "
            "iterations diverged. Raise `target_accept`, or write the model in other coordinates."
        )
    elif length > 1 and all((each == each[:, :1]).all() for each in series):
        yield f"`{side.label}` has not converged: its chains never move."
    elif rhats.max() > quantile_tests.rhat_limit(chains, length, len(table)):
        yield (
            f"`{side.label}` has not converged: R-hat is {rhats.max():.3f} for "
            f"{describe(rhats.idxmax())}. Run its chains for longer."
        )


def _scarce(side: Side, table: pd.DataFrame, letter: str) -> Iterator[str]:
    sizes = table[f"ess_{letter}"]
    length = side.shape[1]
    if length < quantile_tests.FEWEST_PER_CHAIN:
        yield (
            f"`{side.label}` has too few draws: {length} in each chain. "
            "Independent draws belong along `draw`, in one chain."
        )
    elif sizes.min() < FEWEST_TO_AGREE:
        yield (
            f"`{side.label}` has too few draws: {int(sizes.min())} effective ones for "
            f"{describe(sizes.idxmin())}, where {FEWEST_TO_AGREE} are needed. Take more."
        )
