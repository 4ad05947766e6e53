"""A fit as an xarray DataTree in ArviZ's schema."""

import re
from contextlib import suppress

import numpy as np
import xarray as xr

from mmanova_ppl.results.criteria import POPULATIONS, population_draws
from mmanova_ppl.results.labels import (
    distinct,
    joined,
    label,
    observed_labels,
    observed_levels,
    row_labels,
)
from mmanova_ppl.results.marks import mark_sentences
from mmanova_ppl.results.posterior import Posterior
from mmanova_ppl.support.errors import MmanovaError
from mmanova_ppl.version import __version__


def _covariances(fit: Posterior, population: str) -> dict[str, xr.DataArray]:
    covariances = population_draws(fit.draws, population)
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
    regular = np.array(covariances.ranks) == len(responses)
    if regular.any():
        names = {f"{population}_regular_batch": np.array(covariances.names)[regular].tolist()}
        logs = covariances.log_determinants[..., regular]
        arrays.append(label(logs, "log_determinant", **(batches if regular.all() else names)))
    marks = " ".join(mark_sentences(fit, [population]))
    attrs = {"notes": marks} if marks else {}
    return {f"{population}_{array.name}": array.assign_attrs(attrs) for array in arrays}


def _posterior(fit: Posterior) -> xr.Dataset:
    arrays = {
        name: array
        for population in POPULATIONS
        for name, array in _covariances(fit, population).items()
    }
    taken = {*arrays, *(str(dim) for array in arrays.values() for dim in array.dims)}
    terms = [term for term in fit.design.terms if term.name in fit.draws.levels]
    # DataTree and netCDF take no slash or control character in a name.
    names = distinct((re.sub(r"^\W|[/\x00-\x1f\x7f]|\s$", "_", t.name) for t in terms), taken)
    dims = distinct((f"{name}_level" for name in names), {*taken, *names})
    for term, name, dim in zip(terms, names, dims, strict=True):
        values = observed_levels(fit.draws, term)
        axes = {dim: joined(observed_labels(fit.design, term))} if term.factors else {}
        values = values if term.factors else values[:, :, 0]
        array = label(values, name, **axes, response=fit.design.responses)
        arrays[name] = array.assign_attrs(term=term.name)
    attrs = {"inference_library": "mmanova_ppl", "inference_library_version": __version__}
    return xr.Dataset(arrays, attrs=attrs)


def build_tree(fit: Posterior) -> xr.DataTree:
    design = fit.design
    observed = xr.DataArray(
        design.rows.response_matrix() * design.scales,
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
    return xr.DataTree.from_dict(groups)
