"""Check the two things that `agreement` is given, and bring them to one form."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from mmanova_ppl.checks.agreement.sources import is_trace, read_trace, what_ran
from mmanova_ppl.draws import CovarianceDraws, DenseCovariances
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
        precision: The rounding error of the type that its numbers came in.
        fit: The fit that it came from, if it did.
        ran: What made it, in words.
    """

    label: str
    responses: tuple[str, ...]
    populations: Mapping[str, CovarianceDraws]
    precision: float = DOUBLE
    fit: Fit | None = None
    ran: str = "given draws"
    divergences: int = 0


def read_sides(a: Any, b: Any, labels: tuple[str, str] | None) -> tuple[Side, Side]:
    """Both sides, with the populations that they share, and responses in the same order."""
    if labels is None:
        first, second = map(_label, (a, b))
        labels = ("a", "b") if first == second else (first, second)
    if isinstance(labels, str) or len(labels) != 2 or labels[0] == labels[1]:
        raise MmanovaError(f"`labels` cannot be {labels!r}. Give two different names.")
    one, other = _read(a, str(labels[0])), _read(b, str(labels[1]))
    shared = [name for name in POPULATIONS if name in one.populations and name in other.populations]
    if not shared:
        raise MmanovaError(
            f"`{one.label}` holds the {listing(one.populations)} population and `{other.label}` "
            f"the {listing(other.populations)} one. Give both sides the same population."
        )
    _match("responses", one, other, one.responses, other.responses)
    for name in shared:
        _match("batches", one, other, one.populations[name].names, other.populations[name].names)
    precision = max(one.precision, other.precision)

    def aligned(side: Side) -> Side:
        kept = {name: side.populations[name] for name in shared}
        # A fit's own log determinants are finer than any that a matrix can give, so they are
        # used only against their like.
        if one.fit is None or other.fit is None or one.responses != other.responses:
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


def _read(given: Any, label: str) -> Side:
    if isinstance(given, Fit):
        populations = {"super": given.draws.superpopulation, "finite": given.draws.finite}
        for covariances in populations.values():
            _refuse(~np.isfinite(covariances.traces()), covariances.names, label, _NOT_FINITE)
        return Side(
            label, given.design.responses, populations, fit=given, ran=what_ran(given.draws)
        )
    if is_trace(given):
        trace = read_trace(given, label)
        return replace(_read(trace.arrays, label), ran=trace.ran, divergences=trace.divergences)
    if isinstance(given, xr.DataArray):
        given = {given.attrs.get("population", "super"): given}
    if not (
        isinstance(given, Mapping)
        and given
        and all(isinstance(array, xr.DataArray) for array in given.values())
    ):
        raise MmanovaError(
            f"`{label}` is a {type(given).__name__}. Give a fit, the result of `pm.sample`, a "
            f"DataArray with the dims {listing(DIMS)}, or a dict of those with the keys `super` "
            "and `finite`."
        )
    for population in given:
        check_choice("population", population, POPULATIONS)
    arrays = {population: _labelled(array, label) for population, array in given.items()}
    first = next(iter(arrays.values()))
    responses = tuple(first.indexes["response"])
    precision = max(
        float(np.finfo(array.dtype).eps) if array.dtype.kind == "f" else DOUBLE
        for array in arrays.values()
    )
    populations = {}
    for population, array in arrays.items():
        if array.shape[:2] != first.shape[:2] or set(array.indexes["response"]) != set(responses):
            raise MmanovaError(
                f"The two populations of `{label}` differ in chains, draws or responses. "
                "Take both from the same run."
            )
        values = array.sel(response=list(responses), response_bis=list(responses)).to_numpy()
        names = tuple(array.indexes["batch"])
        values = _checked(np.asarray(values, dtype=float), names, label, precision)
        populations[population] = DenseCovariances(names, (), np.empty(0), values)
    return Side(label, responses, populations, max(precision, DOUBLE))


def _labelled(array: xr.DataArray, label: str) -> xr.DataArray:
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
