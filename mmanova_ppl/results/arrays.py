"""Draws of the covariances as labelled arrays, which carry their marks as notes."""

import numpy as np
import xarray as xr

from mmanova_ppl.draws import CovarianceDraws
from mmanova_ppl.results.covariances import between, check_any, read_pair, reported
from mmanova_ppl.results.criteria import Criterion, criterion_name, evaluate
from mmanova_ppl.results.labels import label, unit_notes, with_notes
from mmanova_ppl.results.marks import mark_sentences
from mmanova_ppl.results.points import At
from mmanova_ppl.results.posterior import Posterior
from mmanova_ppl.support.arrays import Floats


def _labelled(
    fit: Posterior, values: Floats, name: str, population: str, at: At, **axes: tuple[str, ...]
) -> xr.DataArray:
    """Label (chain, draw, *axes, [response, [response_bis]])."""
    responses = ("response", "response_bis")[: values.ndim - 2 - len(axes)]
    array = label(values, name, **axes, **dict.fromkeys(responses, fit.design.responses))
    array.attrs["population"] = population
    return with_notes(array, mark_sentences(fit, [population], at) + unit_notes(fit.design))


def _reported(fit: Posterior, population: str, at: At) -> CovarianceDraws:
    own = reported(fit.design, fit.draws, population, at)
    check_any(own.names, population)
    return own


def criterion(fit: Posterior, g: Criterion, population: str, at: At) -> xr.DataArray:
    own = _reported(fit, population, at)
    return _labelled(fit, evaluate(own, g), criterion_name(g), population, at, batch=own.names)


def variances(fit: Posterior, population: str, at: At) -> xr.DataArray:
    own = _reported(fit, population, at)
    return _labelled(fit, own.variances(), "variance", population, at, batch=own.names)


def standard_deviations(fit: Posterior, population: str, at: At) -> xr.DataArray:
    own = _reported(fit, population, at)
    values = np.sqrt(own.variances())
    return _labelled(fit, values, "standard_deviation", population, at, batch=own.names)


@np.errstate(invalid="ignore")
def correlations_from(matrices: Floats, left: Floats, right: Floats) -> Floats:
    """Covariances over the deviations of the matrices on their two sides. NaN where those are 0."""
    rows, columns = (np.sqrt(np.einsum("...ii->...i", each)) for each in (left, right))
    return np.clip(matrices / rows[..., :, None] / columns[..., None, :], -1, 1)


def matrices(fit: Posterior, name: str, population: str, pair: object, at: At) -> xr.DataArray:
    """Each batch's "covariance" or "correlation", or that between a `pair` of batches."""
    design, draws = fit.design, fit.draws
    if pair is None:
        own = _reported(fit, population, at)
        values = own.matrices()
        values = values if name == "covariance" else correlations_from(values, values, values)
        return _labelled(fit, values, name, population, at, batch=own.names)
    a, b = read_pair(design, draws, population, pair)
    values = between(design, draws, population, a, b, at)
    if name != "covariance":
        values = correlations_from(
            values, *(between(design, draws, population, t, t, at) for t in (a, b))
        )
    array = _labelled(fit, values, name, population, at)
    if population == "super" and a is not b and (a.block is None or a.block != b.block):
        note = (
            f"The model takes `{a.name}` and `{b.name}` as independent, so this is assumed, not "
            "estimated. To estimate it, write them as `(1 + x|g)`."
        )
        array.attrs["notes"] = f"{note} {array.attrs.get('notes', '')}".rstrip()
    return array
