"""Check the two things that `agreement` is given, and bring them to one form."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mmanova_ppl.checks.agreement.sources import VARIABLES, fit_variables, trace_facts, what_ran
from mmanova_ppl.draws import CovarianceDraws, DenseCovariances
from mmanova_ppl.draws.variables import as_draws, by_name, check_lengths, is_trace
from mmanova_ppl.results.fit import Fit
from mmanova_ppl.support.arrays import Booleans, Floats
from mmanova_ppl.support.errors import MmanovaError, check_choice, counted, listing

DIMS = ("chain", "draw", "batch", "response", "response_bis")
POPULATIONS = ("super", "finite")
DOUBLE = float(np.finfo(float).eps)


@dataclass(frozen=True, eq=False)
class Side:
    """One posterior.

    Attributes:
        shape: Its number of chains, and of draws in each.
        variables: Everything that it holds by name, as it was given.
        parameters: The names to compare, or else to report as left out.
        populations: The covariances that are compared as such.
        precision: The rounding error of the type that those came in.
        fit: The fit that it came from, if it did.
        ran: What made it, in words.
    """

    label: str
    shape: tuple[int, ...]
    variables: Mapping[str, Any]
    parameters: Sequence[str]
    responses: tuple[str, ...] = ()
    populations: Mapping[str, CovarianceDraws] = field(default_factory=dict)
    precision: float = DOUBLE
    fit: Fit | None = None
    ran: str = "given draws"
    divergences: int = 0

    def variable(self, name: str) -> xr.DataArray:
        return as_draws(self.variables[name], name, self.label)


def read_sides(
    a: Any, b: Any, labels: tuple[str, str] | None, var_names: Sequence[str] | None
) -> tuple[Side, Side]:
    """Both sides, with the populations that they share, and responses in the same order."""
    if labels is None:
        first, second = map(_label, (a, b))
        labels = ("a", "b") if first == second else (first, second)
    if isinstance(labels, str) or len(labels) != 2 or labels[0] == labels[1]:
        raise MmanovaError(f"`labels` cannot be {labels!r}. Give two different names.")
    given = dict(zip(map(str, labels), (a, b), strict=True))
    named = {name: _named(each, name) for name, each in given.items() if not isinstance(each, Fit)}
    one, other = (_read(each, label, named) for label, each in given.items())
    held = [
        [p for p in POPULATIONS if side.fit is not None or VARIABLES[p] in side.variables]
        for side in (one, other)
    ]
    shared = [population for population in held[0] if population in held[1]]
    if all(held) and not shared:
        raise MmanovaError(
            f"`{one.label}` holds the {listing(held[0])} population and `{other.label}` "
            f"the {listing(held[1])} one. Give both sides the same population."
        )
    shared = [each for each in shared if var_names is None or VARIABLES[each] in var_names]
    if not any(_has_matrices(side, each) for side in (one, other) for each in shared):
        return one, other
    return _aligned(_with_populations(one, shared), _with_populations(other, shared))


def _aligned(one: Side, other: Side) -> tuple[Side, Side]:
    _match("responses", one, other, one.responses, other.responses)
    for name, own in one.populations.items():
        _match("batches", one, other, own.names, other.populations[name].names)
    precision, are_fits = max(one.precision, other.precision), None not in (one.fit, other.fit)

    def aligned(side: Side) -> Side:
        kept = side.populations
        # A fit's own log determinants are finer than any that a matrix can give, so they are
        # used only against their like.
        if not are_fits or one.responses != other.responses:
            order = [side.responses.index(name) for name in one.responses]
            kept = {
                name: from_matrices(
                    each.names, each.matrices()[..., order, :][..., order], precision
                )
                for name, each in kept.items()
            }
        return replace(side, responses=one.responses, populations=kept, precision=precision)

    return aligned(one), aligned(other)


def _label(given: Any) -> str:
    return given.engine if isinstance(given, Fit) else "trace" if is_trace(given) else "draws"


def _named(given: Any, label: str) -> dict[str, Any]:
    """Covariances that come alone, or by population, get the names that a trace gives them."""
    if isinstance(given, xr.DataArray):
        given = {given.attrs.get("population", "super"): given}
    elif not (is_trace(given) or isinstance(given, Mapping | xr.DataTree | pd.DataFrame)):
        raise MmanovaError(
            f"`{label}` is a {type(given).__name__}. Give a fit, the result of `pm.sample`, a "
            f"Dataset, a dict of draws by name, or a DataArray with the dims {listing(DIMS)}."
        )
    found = by_name(given, label)
    if isinstance(given, dict) and not found.keys() & {*VARIABLES.values(), *POPULATIONS}:
        for name in found if all(map(_is_matrices, found.values())) else ():
            check_choice("population", name, POPULATIONS)
    renamed = {"super_covariance": "covariance"} | (VARIABLES if isinstance(given, dict) else {})
    return {renamed.get(name, name): values for name, values in found.items()}


def _is_matrices(values: Any) -> bool:
    return "response_bis" in getattr(values, "dims", ())


def _has_matrices(side: Side, population: str) -> bool:
    return side.fit is not None or _is_matrices(side.variables[VARIABLES[population]])


def _read(given: Any, label: str, named: Mapping[str, Mapping[str, Any]]) -> Side:
    variables: Mapping[str, Any]
    if isinstance(given, Fit):
        variables, parameters = fit_variables(given, [n for each in named.values() for n in each])
        ran = what_ran(given.draws)
        return Side(label, given.draws.shape, variables, parameters, fit=given, ran=ran)
    variables = named[label]
    if not variables:
        raise MmanovaError(f"`{label}` is empty. Give draws of a posterior.")
    for name in variables.keys() & VARIABLES.values():
        if _is_matrices(variables[name]):
            _labelled(variables[name], label)
    read = {name: as_draws(values, name, label) for name, values in variables.items()}
    check_lengths(read, label)
    side = Side(label, next(iter(read.values())).shape[:2], variables, list(variables))
    if is_trace(given):
        ran, divergences = trace_facts(given)
        return replace(side, ran=ran, divergences=divergences)
    return side


def _with_populations(side: Side, shared: Sequence[str]) -> Side:
    label = side.label
    populations: dict[str, CovarianceDraws] = {}
    if side.fit is not None:
        own = {"super": side.fit.draws.superpopulation, "finite": side.fit.draws.finite}
        for covariances in own.values():
            _refuse(~np.isfinite(covariances.traces()), covariances.names, label, _NOT_FINITE)
        populations = {name: own[name] for name in shared}
        return replace(side, responses=side.fit.design.responses, populations=populations)
    arrays = {name: _labelled(side.variables[VARIABLES[name]], label) for name in shared}
    first = next(iter(arrays.values()))
    responses = tuple(first.indexes["response"])
    precision = max(
        float(np.finfo(array.dtype).eps) if array.dtype.kind == "f" else DOUBLE
        for array in arrays.values()
    )
    for population, array in arrays.items():
        if set(array.indexes["response"]) != set(responses):
            raise MmanovaError(
                f"The two populations of `{label}` differ in responses. Take both from one run."
            )
        values = array.sel(response=list(responses), response_bis=list(responses)).to_numpy()
        names = tuple(array.indexes["batch"])
        values = _checked(np.asarray(values, dtype=float), names, label, precision)
        populations[population] = DenseCovariances(names, (), np.empty(0), values)
    precision = max(precision, DOUBLE)
    return replace(side, responses=responses, populations=populations, precision=precision)


def _labelled(array: Any, label: str) -> xr.DataArray:
    if not isinstance(array, xr.DataArray):
        raise MmanovaError(
            f"The covariances of `{label}` are matched by name. Give them as a DataArray with the "
            f"dims {listing(DIMS)}."
        )
    array = array.rename({dim: "batch" for dim in array.dims if dim == "finite_batch"})
    array = array.expand_dims([dim for dim in ("chain", "batch") if dim not in array.dims])
    if set(array.dims) != set(DIMS):
        raise MmanovaError(
            f"`{label}` has the dims {listing(array.dims)}. Rename them to {listing(DIMS)}."
        )
    if array.dtype.kind not in "fiu" or array.size == 0:
        found = f"values of type {array.dtype}" if array.size else "no draws"
        raise MmanovaError(f"`{label}` holds {found}. Give draws of real matrices.")
    square = array.sizes["response"] == array.sizes["response_bis"]
    if square and "response" in array.coords and "response_bis" not in array.coords:
        array = array.assign_coords(response_bis=array["response"].to_numpy())
    for dim in DIMS[2:]:
        if dim not in array.coords:
            raise MmanovaError(
                f"`{label}` has no `{dim}` labels, and sides are matched by name. "
                f"Add them with `.assign_coords({dim}=[...])`."
            )
        array = array.assign_coords({dim: [str(name) for name in array[dim].to_numpy()]})
        index = array.indexes[dim]
        if index.has_duplicates:
            raise MmanovaError(
                f"`{label}` repeats the `{dim}` label {listing(index[index.duplicated()].unique())}"
                ". Give each its own name."
            )
    rows, columns = array.indexes["response"], array.indexes["response_bis"]
    if set(rows) != set(columns):
        raise MmanovaError(
            f"The matrices of `{label}` have the rows {listing(rows)} and the columns "
            f"{listing(columns)}. Label both with the responses."
        )
    return array.transpose(*DIMS)


_NOT_FINITE = "holds NaN or infinity"


def _checked(values: Floats, names: tuple[str, ...], label: str, precision: float) -> Floats:
    _refuse(~np.isfinite(np.abs(values).max(axis=(-2, -1))), names, label, _NOT_FINITE)
    scaled, tolerance = correlations(values), np.sqrt(precision) * 10
    asymmetry = np.abs(scaled - scaled.mT).max(axis=(-2, -1))
    _refuse(asymmetry > tolerance, names, label, "is not symmetric")
    indefinite = np.linalg.eigvalsh(scaled)[..., 0] < -tolerance
    _refuse(indefinite, names, label, "has a negative eigenvalue, so it is not a covariance,")
    return values


def _refuse(faulty: Booleans, names: tuple[str, ...], label: str, fault: str) -> None:
    if faulty.any():
        chain, draw, batch = np.argwhere(faulty)[0]
        raise MmanovaError(
            f"In `{label}`, the matrix of `{names[batch]}` {fault} in "
            f"{counted(int(faulty[..., batch].sum()), 'draw')}, first at chain {chain}, "
            f"draw {draw}. Check the code that made these draws."
        )


def _match(
    kind: str, one: Side, other: Side, names: tuple[str, ...], others: tuple[str, ...]
) -> None:
    extras = [
        f"only `{side.label}` has {listing(extra)}"
        for side, own, rest in ((one, names, set(others)), (other, others, set(names)))
        if (extra := [name for name in own if name not in rest])
    ]
    if extras:
        raise MmanovaError(
            f"The {kind} do not match: {', and '.join(extras)}. "
            "Rename them, or select the same ones from both sides."
        )


def correlations(matrices: Floats) -> Floats:
    """Matrices scaled to a unit diagonal. A response without variance is left as it is."""
    deviations = np.sqrt(np.abs(np.diagonal(matrices, axis1=-2, axis2=-1)))
    deviations = np.where(deviations > 0, deviations, 1.0)
    return matrices / deviations[..., :, None] / deviations[..., None, :]


def from_matrices(
    names: tuple[str, ...], values: Floats, precision: float = DOUBLE
) -> DenseCovariances:
    """Log determinants in any units, and minus infinity where only rounding error is left."""
    eigenvalues = np.linalg.eigvalsh(correlations(values))
    resolved = eigenvalues > 16 * values.shape[-1] * precision
    variances = np.diagonal(values, axis1=-2, axis2=-1)
    with np.errstate(divide="ignore"):
        logs = np.log(eigenvalues * resolved + 0.0) + np.log(np.maximum(variances, 0))
    ranks = tuple(resolved.sum(axis=-1).max(axis=(0, 1)).tolist())
    return DenseCovariances(names, ranks, logs.sum(axis=-1), values)
