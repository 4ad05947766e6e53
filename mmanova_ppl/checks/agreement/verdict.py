"""Decide whether two sets of draws come from the same posterior."""

from collections.abc import Iterator
from dataclasses import fields
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from mmanova_ppl.checks.agreement import quantile_tests
from mmanova_ppl.checks.agreement.quantities import KEY_NAMES, Quantity, omissions, quantities
from mmanova_ppl.checks.agreement.reports import Agreement, Curves, describe
from mmanova_ppl.checks.agreement.samples import Side, read_sides
from mmanova_ppl.draws.record import MOST_DIVERGENT
from mmanova_ppl.support.arrays import Floats
from mmanova_ppl.support.errors import MmanovaError, counted, listing

# Effective draws that every quantity needs, on both sides, for each verdict.
FEWEST_TO_AGREE = 400
FEWEST_TO_DISAGREE = 100


def agreement(
    a: Any, b: Any, *, false_alarm: float = 0.01, labels: tuple[str, str] | None = None
) -> Agreement:
    """Test whether two posteriors give the same distributions of covariance criteria.

    Args:
        a, b: Each is a fit; the result of `pm.sample` with a variable `covariance`, and perhaps
            `finite_covariance`; a DataArray shaped like `Fit.covariances()`; or a dict of those
            with the keys "super" and "finite". A lone array is the superpopulation unless its
            `attrs["population"]` says otherwise. The two runs must be independent.
        false_alarm: The most that the chance of "disagree" can be when both sides are right.
        labels: What the report calls the two sides.
    """
    check_false_alarm(false_alarm)
    sides = read_sides(a, b, labels)
    resolution = 1e3 * len(sides[0].responses) * sides[0].precision
    tested: list[Quantity] = []
    comparisons, singular = [], []
    for quantity in sorted(quantities(*sides), key=lambda each: each.key):
        if (
            comparison := quantile_tests.compare(quantity.values, min(resolution, 1e-5))
        ) is not None:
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
    limit = quantile_tests.limits(found.sizes, false_alarm)
    table, curves = _tabulate(tested, found, limit)

    unconverged = [
        reason for at, side in enumerate(sides) for reason in _unconverged(side, table, "ab"[at])
    ]
    fewest = found.sizes.min()
    if table["excess"].max() > 1 and not unconverged and fewest >= FEWEST_TO_DISAGREE:
        verdict, reasons = "disagree", []
    else:
        reasons = unconverged + [
            reason for at, side in enumerate(sides) for reason in _scarce(side, table, "ab"[at])
        ]
        verdict = "inconclusive" if reasons else "agree"
    notes = list(omissions(*sides))
    if singular:
        notes.append(f"Singular on both sides, so without a determinant: {listing(singular)}.")
    labelled = (sides[0].label, sides[1].label)
    fits = tuple(side.fit for side in sides if side.fit is not None)
    notes += [
        f"`{side.label}` has {counted(side.divergences, 'divergence')}."
        for side in sides
        if side.divergences
    ]
    ran = (sides[0].ran, sides[1].ran)
    report = (verdict, table, float(false_alarm), tuple(reasons), tuple(notes), curves)
    return Agreement(*report, labelled, fits, ran)


def check_false_alarm(false_alarm: Any) -> None:
    if not isinstance(false_alarm, Real) or not 0 < float(false_alarm) < 1:
        raise MmanovaError(f"`false_alarm` cannot be {false_alarm!r}. Use a chance such as 0.01.")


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


def _unconverged(side: Side, table: pd.DataFrame, letter: str) -> Iterator[str]:
    traces = np.concatenate([each.traces() for each in side.populations.values()], axis=-1)
    chains, length = traces.shape[:2]
    rhats = table[f"rhat_{letter}"]
    if side.fit is not None and not side.fit.draws.converged:
        yield f"`{side.label}` reports that it has not converged. See its notes."
    elif side.divergences > MOST_DIVERGENT * chains * length:
        yield (
            f"`{side.label}` has not converged: {side.divergences:,} of {chains * length:,} "
            "iterations diverged. Raise `target_accept`, or write the model in other coordinates."
        )
    elif length > 1 and (traces == traces[:, :1]).all():
        yield f"`{side.label}` has not converged: its chains never move."
    elif rhats.max() > quantile_tests.rhat_limit(chains, length, len(table)):
        yield (
            f"`{side.label}` has not converged: R-hat is {rhats.max():.3f} for "
            f"{describe(rhats.idxmax())}. Run its chains for longer."
        )


def _scarce(side: Side, table: pd.DataFrame, letter: str) -> Iterator[str]:
    sizes = table[f"ess_{letter}"]
    length = next(iter(side.populations.values())).traces().shape[1]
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
