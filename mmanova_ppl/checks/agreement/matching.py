"""Which variables two sides have in common, entry by entry, and what that leaves out."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import xarray as xr

from mmanova_ppl.checks.agreement.entries import Pair
from mmanova_ppl.checks.agreement.samples import Side
from mmanova_ppl.checks.agreement.sources import VARIABLES
from mmanova_ppl.draws import variables
from mmanova_ppl.support.errors import MmanovaError, listing, unknown


def _matched(name: str, sides: Sequence[Side], arrays: Sequence[xr.DataArray]) -> Pair:
    first, second = arrays
    axes = {dim: variables.labels_of(first, dim) for dim in first.dims[2:]}
    second = variables.arranged(second, axes, f"In `{sides[1].label}`, `{name}`")
    if first.shape[2:] != second.shape[2:]:
        raise MmanovaError(
            f"One draw of `{name}` has the shape {first.shape[2:]} in `{sides[0].label}`, and "
            f"{second.shape[2:]} in `{sides[1].label}`. Give both the same entries."
        )
    return first, second


def _check_numbers(name: str, sides: Sequence[Side], pair: Pair) -> None:
    for side, values in zip(sides, pair, strict=True):
        subject = f"In `{side.label}`, `{name}`"
        variables.check_finite(values, subject, "Mend it, or leave it out by `var_names`.")


def shared_variables(
    sides: Sequence[Side], var_names: Sequence[str] | None
) -> tuple[dict[str, Pair], list[str]]:
    """Those that were named, or else all that match, and sentences on the rest."""
    one, other = sides
    covered = {VARIABLES[population] for population in one.populations}
    for name in var_names or ():
        for side in sides:
            if name not in covered and name not in side.variables:
                raise unknown(f"variable in `{side.label}` called", name, list(side.variables))
    names = [n for n in one.parameters if n in other.variables] if var_names is None else var_names
    pairs: dict[str, Pair] = {}
    left_out = []
    for name in (each for each in names if each not in covered):
        try:
            pair = _matched(name, sides, [side.variable(name) for side in sides])
        except MmanovaError as error:
            if var_names is not None:
                raise
            left_out.append(f"`{name}`, which does not match. {error}")
        else:
            _check_numbers(name, sides, pair)
            pairs |= {name: pair} if pair[0].size else {}
        covered.add(name)
    return pairs, [*left_out, *_uncovered(sides, covered, var_names is not None)]


def _uncovered(sides: Sequence[Side], covered: set[str], were_named: bool) -> Iterator[str]:
    rests = [[name for name in side.parameters if name not in covered] for side in sides]
    if were_named and (rest := dict.fromkeys(rests[0] + rests[1])):
        yield f"{listing(rest, 12)}, which `var_names` does not name."
    for side, own in zip(sides, rests, strict=True):
        if own and not were_named:
            yield f"{listing(own, 12)}, which only `{side.label}` has."
    fits = [side.fit for side in sides if side.fit is not None]
    unkept = [t.name for fit in fits for t in fit.design.terms if t.name not in fit.draws.levels]
    if unkept:
        yield f"The levels of {listing(dict.fromkeys(unkept))}, which need a fit's `levels=True`."


def function_values(
    sides: Sequence[Side], functions: Mapping[str, variables.Function]
) -> dict[str, Pair]:
    """Each side's own variables go to the functions, in the first side's order where they can."""
    if not functions:
        return {}
    points = [{name: side.variable(name) for name in side.variables} for side in sides]
    for name in points[0].keys() & points[1].keys():
        try:
            points[1][name] = _matched(name, sides, [each[name] for each in points])[1]
        except MmanovaError:
            continue
    pairs = {}
    for name, function in functions.items():
        found = []
        for side, own in zip(sides, points, strict=True):
            pooled = {
                k: v.to_numpy().reshape(np.prod(side.shape), *v.shape[2:]) for k, v in own.items()
            }
            values = variables.at_each_draw(name, function, pooled)
            shaped = values.reshape(*side.shape, *values.shape[1:])
            found.append(variables.as_draws(shaped, name, side.label, values.ndim - 1))
        pairs[name] = _matched(name, sides, found)
        _check_numbers(name, sides, pairs[name])
    return pairs
