"""Where each covariate is measured from. Centring may move intercepts, but never the model."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from itertools import product

import numpy as np

from mmanova_ppl.design.formula.shapes import Shape
from mmanova_ppl.design.rows.cells import number_combinations
from mmanova_ppl.design.terms.covariates import Covariate, Curve, Variable
from mmanova_ppl.design.terms.curves import CURVED
from mmanova_ppl.support.arrays import Floats, Integers
from mmanova_ppl.support.errors import MmanovaError, listing
from mmanova_ppl.support.notes import routine

# Values this close, relative to their size, differ only by the arithmetic that made them.
ROUNDING = 4e-15


def check_varies(role: str, name: str, values: Floats) -> None:
    # Most columns show two values at once, which saves a pass over the rest.
    for part in (values[:64], values):
        low, high = np.fmin.reduce(part), np.fmax.reduce(part)
        if high - low > ROUNDING * max(abs(low), abs(high)):
            return
    state = "has no values" if np.isnan(values).all() else "is constant"
    raise MmanovaError(f"The {role} `{name}` {state} in the rows that are fitted. Drop it.")


@dataclass(frozen=True)
class Pivot:
    """Which variables lose their mean before they are multiplied, and whether the product does."""

    shifted: frozenset[Variable]
    centred: bool

    def __le__(self, other: "Pivot") -> bool:
        return self.shifted <= other.shifted and self.centred <= other.centred


def _monomial(variables: Sequence[Variable]) -> frozenset[Variable]:
    """A product's identity, whether its slope is called `x` or `I(x)`."""
    return frozenset(v.base if v.power == 1 else v for v in variables if v.power)


def _pivot(shape: Shape, beside: Sequence[Shape]) -> Pivot:
    """Centre as far as the terms `beside` it, on the same levels, can take up the difference."""
    present = {_monomial(each.variables) for each in beside}

    def is_taken_up(shifted: Collection[Variable]) -> bool:
        choices = [
            [replace(v, power=power) for power in range(v.power + 1)] if v in shifted else [v]
            for v in shape.variables
        ]
        return all(_monomial(lower) in present for lower in product(*choices))

    # A factor's columns keep R's coding, so that the intercept is the reference label's.
    numbers = [v for v in shape.variables if not v.contrast]
    shifted = frozenset(v for v in numbers if v.form not in CURVED and is_taken_up([v]))
    centred = frozenset() in present and len(numbers) == len(shape.variables)
    return Pivot(shifted if is_taken_up(shifted) else frozenset(), centred)


def _check_one_pivot(shape: Shape, beside: Sequence[Shape], pivot: Pivot) -> None:
    """Terms outside brackets are independent at the pivot, so it is a part of the model."""
    for response in {place for each in beside for place in each.served or ()}:
        own = [each for each in beside if each.serves(response)]
        if shape.serves(response) and _pivot(shape, own) != pivot:
            raise MmanovaError(
                f"The slopes of `{shape.source}` would pivot at the mean in one formula, and at "
                "zero in another. Write the same terms on their factor in both, or use brackets."
            )


def choose_pivots(
    shapes: Sequence[Shape], flat: Collection[str], codes: Mapping[str, Integers]
) -> tuple[list[Shape], dict[str, Pivot]]:
    """Each covariate's pivot. One that is needed with two pivots gets a second name."""

    intercepts = {frozenset(shape.factors) for shape in shapes if not shape.variables}

    @cache
    def n_levels(factors: frozenset[str]) -> int:
        columns = [codes[name] for name in factors]
        return len(number_combinations(columns, len(columns[0]))[1])

    def share_levels(first: Shape, second: Shape) -> bool:
        one, other = frozenset(first.factors), frozenset(second.factors)
        # Only where it has no intercepts by name can another spelling of its levels supply them.
        if one == other or not (one and other) or one in intercepts:
            return one == other
        return n_levels(one) == n_levels(other) == n_levels(one | other)

    wanted: dict[str, dict[Shape, Pivot]] = {}
    indifferent = set()
    for shape in (each for each in shapes if each.covariate):
        # In lme4's spelling, terms in other brackets are independent at zero.
        beside = [each for each in shapes if each.name in shape.bracket]
        beside = beside or [each for each in shapes if share_levels(shape, each)]
        pivot = _pivot(shape, [each for each in beside if each.covers(shape)])
        wanted.setdefault(str(shape.covariate), {})[shape] = pivot
        if all(each.name in flat for each in beside):
            indifferent.add(shape)
        elif not shape.bracket:
            _check_one_pivot(shape, beside, pivot)

    pivots: dict[str, Pivot] = {}
    names: dict[Shape, str] = {}
    for covariate, own in wanted.items():
        # A flat term follows the batches where it can, so that it stays their margin.
        firm = {pivot for shape, pivot in own.items() if shape not in indifferent}
        firm = firm or {pivot for pivot in own.values() if all(pivot <= p for p in own.values())}
        if len(firm) == 1:
            own |= {s: p for p in firm for s in own if s in indifferent and p <= own[s]}
        distinct = sorted(dict.fromkeys(own.values()), key=lambda p: (-p.centred, -len(p.shifted)))
        for place, pivot in enumerate(distinct):
            users = [shape for shape in own if own[shape] == pivot]
            name = f"{covariate} as in {users[0].name}" if place else covariate
            pivots[name] = pivot
            names |= dict.fromkeys(users, name)
    return [replace(shape, covariate=names.get(shape)) for shape in shapes], pivots


def pivot_notes(
    shapes: Sequence[Shape], pivots: Mapping[str, Pivot], columns: Mapping[str, Floats]
) -> list[str]:
    """It is routine unless zero lies outside the table, where the writer may not have meant it."""
    at_zero = [
        shape
        for shape in shapes
        if shape.factors and shape.covariate and not pivots[shape.covariate].centred
        if any(
            each.columns and each.form not in CURVED and each not in pivots[shape.covariate].shifted
            for each in shape.variables
        )
    ]
    if not at_zero:
        return []
    variables = [variable for shape in at_zero for variable in shape.variables if variable.columns]
    note = (
        f"The slopes of {listing(dict.fromkeys(shape.source for shape in at_zero))} pivot at zero, "
        "as written, so they are not centred. To move the pivot, subtract it from "
        f"{listing(dict.fromkeys(each.column for each in variables))}."
    )
    values = (each.values(columns) for each in variables if set(each.columns) <= set(columns))
    return [note if any(abs(each).min() > np.ptp(each) / 4 for each in values) else routine(note)]


def covariate_of(
    shape: Shape,
    pivot: Pivot,
    columns: Mapping[str, Floats],
    codes: Mapping[str, Integers],
    curves: Mapping[Variable, Curve],
) -> tuple[Covariate, Floats]:
    """A shape's covariate, and its values."""
    name, variables = str(shape.covariate), shape.variables
    for variable in (each for each in variables if each.columns):
        check_varies("covariate", variable.column, np.ravel(variable.argument.evaluate(columns)))
    shifts = (float(v.values(columns).mean()) if v in pivot.shifted else 0.0 for v in variables)
    own = tuple(map(curves.get, variables))
    covariate = Covariate(name, variables, tuple(shifts), 0.0, curves=own if any(own) else ())
    with np.errstate(over="ignore", invalid="ignore"):
        values = covariate.evaluate(columns, codes)
        centre = float(values.mean()) if pivot.centred else 0.0
        values -= centre
        too_large = not values @ values < 1e200
    if too_large:
        raise MmanovaError(f"The covariate `{name}` is too large to square. Change its units.")
    check_varies("covariate", name, values + centre)
    return replace(covariate, centre=centre), values


def _shown(centre: float, values: Floats) -> str:
    """A centre, to six digits of its covariate's range."""
    return f"{round(centre, 5 - int(np.floor(np.log10(np.ptp(values) or 1)))) + 0.0:.15g}"


def describe(covariate: Covariate, values: Floats, columns: Mapping[str, Floats]) -> str:
    """Where a covariate is centred, as a phrase."""
    first, *others = covariate.variables
    if first.form in CURVED and not others:
        return f"`{replace(first, part=0).name}` to mean 0 and variance 1 over the rows"
    if first.power == 1 and not others:
        return (
            f"`{covariate.name}` at {_shown(covariate.shifts[0] + float(covariate.centre), values)}"
        )
    pieces = []
    for variable, shift in zip(covariate.variables, covariate.shifts, strict=True):
        is_power = variable.form == "power"
        base = variable.column if is_power else variable.name
        if shift:
            amount = _shown(abs(shift), variable.values(columns))
            base = f"({base} {'+' if shift < 0 else '-'} {amount})"
        pieces.append(base + (f"^{variable.power}" if is_power and variable.power > 1 else ""))
    centre = _shown(float(covariate.centre), values)
    return f"`{covariate.name}`, taken as {' × '.join(pieces)}, at {centre}"
