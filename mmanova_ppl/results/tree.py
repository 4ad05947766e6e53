"""A fit as an xarray DataTree in ArviZ's schema."""

import re
from collections.abc import Iterable
from contextlib import suppress
from datetime import UTC, datetime

import numpy as np
import xarray as xr

from mmanova_ppl.results.covariances import reported
from mmanova_ppl.results.criteria import POPULATIONS
from mmanova_ppl.results.labels import label, row_labels, shown_labels, shown_levels, with_notes
from mmanova_ppl.results.marks import mark_sentences
from mmanova_ppl.results.populations import constrained_mean_notes
from mmanova_ppl.results.posterior import Posterior
from mmanova_ppl.results.predict.adequacy import log_likelihood
from mmanova_ppl.results.predict.leave_out import level_log_likelihood
from mmanova_ppl.results.predict.predictions import predict
from mmanova_ppl.support.arrays import Seed
from mmanova_ppl.support.errors import MmanovaError, unknown
from mmanova_ppl.support.names import distinct, joined
from mmanova_ppl.version import __version__


def _covariances(fit: Posterior, population: str) -> dict[str, xr.DataArray]:
    covariances = reported(fit.design, fit.draws, population)
    responses = fit.design.responses
    batches = {"batch" if population == "super" else "finite_batch": covariances.names}
    arrays = []
    # With very many responses, only the criteria are kept.
    with suppress(MmanovaError):
        axes = {"response": responses, "response_bis": responses}
        arrays.append(label(covariances.matrices(), "covariance", **batches, **axes))
    arrays.append(label(covariances.traces(), "trace", **batches))
    arrays.append(label(covariances.totals(), "total", **batches))
    # A singular batch's minus infinity would turn ArviZ's statistics into NaN.
    regular = np.array(covariances.ranks) == [fit.design.served(n).sum() for n in covariances.names]
    if regular.any():
        names = {f"{population}_regular_batch": np.array(covariances.names)[regular].tolist()}
        logs = covariances.log_determinants[..., regular]
        arrays.append(label(logs, "log_determinant", **(batches if regular.all() else names)))
    marks = " ".join(mark_sentences(fit, [population]))
    attrs = {"notes": marks} if marks else {}
    return {f"{population}_{array.name}": array.assign_attrs(attrs) for array in arrays}


def _further_parameters(fit: Posterior) -> dict[str, xr.DataArray]:
    """Blocks' joint covariances and priors' hyperparameters, each with dims of its own."""
    design, arrays = fit.design, {}
    keys = dict(zip(design.covariance_sizes, _safe(design.covariance_sizes), strict=True))
    for name, values in fit.draws.joint.items():
        entries = joined([(t.name, r) for t in design.block(name).terms for r in design.responses])
        axes = {f"{keys[name]}_entry": entries, f"{keys[name]}_entry_bis": entries}
        arrays[f"{keys[name]}_covariance"] = label(values, name, **axes)
    for name, values in fit.draws.hyperparameters.items():
        axes = {f"{keys[name]}_hyperparameter": list(fit.priors[name].labelled(values))}
        arrays[f"{keys[name]}_hyperparameters"] = label(values, name, **axes)
    return arrays


def _safe(names: Iterable[str], taken: Iterable[str] = ()) -> list[str]:
    """DataTree and netCDF take no slash or control character in a name."""
    return distinct((re.sub(r"^\W|[/\x00-\x1f\x7f]|\s$", "_", name) for name in names), taken)


def _posterior(fit: Posterior) -> xr.Dataset:
    arrays = {
        name: array
        for population in POPULATIONS
        for name, array in _covariances(fit, population).items()
    } | _further_parameters(fit)
    taken = {*arrays, *(str(dim) for array in arrays.values() for dim in array.dims)}
    terms = [term for term in fit.design.terms if term.name in fit.draws.levels]
    names = _safe((term.name for term in terms), taken)
    dims = distinct((f"{name}_level" for name in names), {*taken, *names})
    for term, name, dim in zip(terms, names, dims, strict=True):
        values = shown_levels(fit.design, fit.draws, term)
        axes = {dim: joined(shown_labels(fit.design, term))} if term.factors else {}
        values = values if term.factors else values[:, :, 0]
        array = label(values, name, **axes, response=fit.design.responses)
        arrays[name] = with_notes(array, constrained_mean_notes(fit.design, term)).assign_attrs(
            term=term.name
        )
    return xr.Dataset(arrays)


def build_tree(fit: Posterior) -> xr.DataTree:
    design = fit.design
    observed = xr.DataArray(
        design.as_given(design.rows.response_matrix()),
        coords={"row": row_labels(fit.design), "response": list(design.responses)},
    )
    attrs = {
        "formula": design.formula,
        "engine": fit.draws.engine,
        "sampler": fit.draws.sampler,
        "converged": int(fit.draws.converged),
        "notes": "\n".join([*fit.notes, *mark_sentences(fit)]),
    }
    groups = {
        "/": xr.Dataset(attrs=attrs),
        "posterior": _posterior(fit),
        "observed_data": xr.Dataset({"y": observed}),
    }
    if statistics := fit.draws.sample_stats:
        arrays = {name: label(values, name) for name, values in statistics.items()}
        groups["sample_stats"] = xr.Dataset(arrays)
    return xr.DataTree.from_dict({name: _stamped(group) for name, group in groups.items()})


def _stamped(group: xr.Dataset) -> xr.Dataset:
    return group.assign_attrs(
        created_at=datetime.now(UTC).isoformat(),
        inference_library="mmanova_ppl",
        inference_library_version=__version__,
    )


def extended_tree(
    fit: Posterior,
    tree: xr.DataTree,
    pointwise: bool | str,
    replicates: bool,
    response: str | None,
    rng: Seed,
) -> xr.DataTree:
    """A copy of `tree` with the groups that take time to compute, perhaps for one response."""
    groups = {"observed_data": tree["observed_data"].to_dataset()["y"]}
    if response is not None and response not in fit.design.responses:
        raise unknown("response", response, fit.design.responses)
    if isinstance(pointwise, str):
        groups["log_likelihood"] = level_log_likelihood(fit, pointwise)
    elif pointwise:
        groups["log_likelihood"] = log_likelihood(fit.design, fit.draws)
    if replicates:
        groups["posterior_predictive"] = predict(fit, rng=rng).reset_coords(drop=True)
    tree = tree.copy()
    for name, array in groups.items():
        if response is not None and "row" in array.dims:
            array = array.isel(row=groups["observed_data"].sel(response=response).notnull().values)
            array = array.sel(response=response, drop=True) if "response" in array.dims else array
        tree[name] = xr.DataTree(_stamped(array.to_dataset(name="y")))
    return tree
