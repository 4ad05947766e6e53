"""Turn a request for priors into the plain numbers that both engines take."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np

from mmanova_ppl.design.design import Design
from mmanova_ppl.design.formula.shapes import by_name
from mmanova_ppl.design.known_matrices import checked_matrix
from mmanova_ppl.design.least_squares import level_estimates
from mmanova_ppl.design.records import RESIDUAL, Term
from mmanova_ppl.design.responses import response_variances
from mmanova_ppl.priors import (
    Diagonal,
    HalfT,
    InverseWishart,
    KnownCorrelation,
    Normal,
    Prior,
    PriorRequest,
    Priors,
    PseudoInverseWishart,
)
from mmanova_ppl.priors.calibrated import calibrated
from mmanova_ppl.support.arrays import Floats
from mmanova_ppl.support.errors import MmanovaError, counted, listing, unknown

NAMED = {
    "default": None,
    "calibrated": "calibrated",
    "pseudo": PseudoInverseWishart(),
    "half-t": HalfT(),
    "diagonal": Diagonal(),
}


def _number(value: object, what: str, positive: bool = True) -> float:
    if not isinstance(value, Real) or not np.isfinite(float(value)) or (positive and value <= 0):
        raise MmanovaError(f"{what} is {value!r}. Give a {'positive ' * positive}finite number.")
    return float(value)


def _vector(value: Any, design: Design, what: str) -> Floats:
    """One number for each response, from one for all, a sequence, or a mapping by name."""
    try:
        if hasattr(value, "keys"):
            value = [value[name] for name in design.responses]
        values = np.broadcast_to(np.asarray(value, dtype=float), len(design.responses)).copy()
    except (KeyError, TypeError, ValueError):
        values = np.array([np.nan])
    if not np.isfinite(values).all():
        raise MmanovaError(
            f"{what} must be a finite number, or one for each of {listing(design.responses)}."
        )
    return values


def _matrix(value: Any, design: Design, what: str, semidefinite: bool) -> Floats:
    if np.asarray(value, dtype=object).ndim != 2:
        value = np.diag(_vector(value, design, what))
    return checked_matrix(value, design.responses, what, semidefinite=semidefinite)


def _deviations(prior: HalfT | Diagonal, design: Design, term: Term | None, what: str) -> Floats:
    if prior.scale is None:
        rows_a_level = len(design.rows) / term.n_observed if term else 1
        mean_square = term.replication / rows_a_level if term else 1
        return np.sqrt(response_variances(design) / mean_square)
    scale = _vector(prior.scale, design, f"{what}'s scale")
    if (scale <= 0).any():
        raise MmanovaError(f"{what}'s scale must be positive.")
    return scale


def _inverse_wishart(prior: InverseWishart, design: Design, term: Term | None, what: str) -> Prior:
    size = len(design.responses)
    scale = _matrix(prior.scale, design, f"{what}'s scale", semidefinite=True)
    df = _number(prior.df, f"{what}'s df", positive=False)
    own = term.free_df if term else design.residual_df
    if own + df <= size - 1:
        raise MmanovaError(
            f"{what} leaves the posterior improper: {counted(own, 'degree')} of freedom and "
            f"df={df:g} are too few for {counted(size, 'response')}. Use df > {size - 1 - own}."
        )
    mean = None
    if term and not term.factors:
        mean = _vector(0.0 if prior.mean is None else prior.mean, design, f"{what}'s mean")
    elif prior.mean is not None:
        raise MmanovaError(f"{what} has a mean, which only a term with one level can. Drop it.")
    if term is None and own < size:
        total = design.residual_scatter + scale
        checked_matrix(total, design.responses, f"{what}'s scale, with so few residuals,")
    return InverseWishart(scale, df, mean=mean, automatic=prior.automatic)


def _confined(design: Design, term: Term) -> Prior:
    size = len(design.responses)
    if term.free_df >= size:
        return InverseWishart(np.zeros((size, size)))
    deviations = np.sqrt(design.noise.diagonal())
    estimates = level_estimates(design, term) / deviations
    _, lengths, directions = np.linalg.svd(estimates, full_matrices=False)
    if lengths[term.free_df - 1] <= 1e-9 / np.sqrt(term.replication) + 1e-12 * lengths[0]:
        raise MmanovaError(
            f"The estimated levels of `{term.name}` span fewer than {term.free_df} directions, "
            "so the pseudo-inverse-Wishart is not defined. Use the default prior."
        )
    return PseudoInverseWishart((directions.T * lengths)[:, : term.free_df] * deviations[:, None])


def default_prior(design: Design, term: Term | None) -> Prior:
    size = len(design.responses)
    if term is None and design.residual_df < size:
        raise MmanovaError(
            f"The residual has {counted(design.residual_df, 'degree')} of freedom, too few for "
            f"{counted(size, 'response')}. Drop terms or responses, give it a proper prior "
            '(priors={"residual": ...}), or give a known `correlation=`.'
        )
    if term is None or term.free_df >= size:
        return InverseWishart(np.zeros((size, size)))
    pseudo_levels = float(size - term.free_df)
    scale = pseudo_levels * design.noise / term.replication
    return InverseWishart(scale, pseudo_levels, automatic=True)


def _covariance_prior(request: object, design: Design, name: str) -> Prior:
    term = None if name == RESIDUAL else design.term(name)
    what = f"The prior of `{name}`"
    if isinstance(request, str):
        if request not in NAMED:
            raise unknown("prior", request, list(NAMED))
        request = NAMED[request]
    if request is None:
        return default_prior(design, term)
    if isinstance(request, InverseWishart):
        return _inverse_wishart(request, design, term, what)
    if isinstance(request, HalfT | Diagonal):
        scale, df = _deviations(request, design, term, what), _number(request.df, f"{what}'s df")
        if isinstance(request, Diagonal):
            return Diagonal(scale, df)
        return HalfT(scale, df, _number(request.eta, f"{what}'s eta"))
    if term and isinstance(request, PseudoInverseWishart):
        return _confined(design, term)
    if term and isinstance(request, str):
        estimates = level_estimates(design, term)
        return calibrated(design, term, estimates.T @ estimates)
    raise MmanovaError(
        f"{what} cannot be {request!r}. Use InverseWishart, HalfT or Diagonal"
        + (f", PseudoInverseWishart, or one of {listing(NAMED)}." if term else ".")
    )


def _one_level_prior(request: object, design: Design, name: str) -> Normal:
    if design.term(name).factors:
        raise MmanovaError(f"`{name}` is fixed, so its prior is flat. Take it out of `fixed`.")
    what = f"The prior of `{name}`"
    if not isinstance(request, Normal):
        raise MmanovaError(
            f"`{name}` has one level, so its prior is Normal(mean, covariance) or "
            "InverseWishart(scale, df, mean=...)."
        )
    covariance = _matrix(request.covariance, design, f"{what}'s covariance", semidefinite=False)
    return Normal(_vector(request.mean, design, f"{what}'s mean"), covariance)


def _known_correlations(design: Design, correlation: object) -> dict[str, Prior]:
    given = dict.fromkeys(design.super_names, correlation)
    if isinstance(correlation, Mapping):
        given = by_name(correlation, design.super_names, "correlation")
    if absent := [name for name in design.super_names if name not in given]:
        raise MmanovaError(f"`correlation` has no matrix for {listing(absent)}. Give one for each.")
    if design.residual_df == 0:
        raise MmanovaError("The residual has no degrees of freedom. Drop a term, or add rows.")
    # A matrix that batches share is checked once, and stays one array.
    checked: dict[int, Prior] = {}
    for name, matrix in given.items():
        if id(matrix) not in checked:
            what = "The correlation matrix" + f" of `{name}`" * (matrix is not correlation)
            checked[id(matrix)] = KnownCorrelation(checked_matrix(matrix, design.responses, what))
    return {name: checked[id(given[name])] for name in design.super_names}


def _notes(design: Design, priors: Priors, requests: Mapping[str, object]) -> list[str]:
    size = counted(len(design.responses), "response")
    kinds = {
        f"Too few levels for {size}: the superpopulation covariance of {{}} rests on a default "
        "prior, of the fewest pseudo-levels that make it proper, each the size of noise.": [
            name
            for name, prior in priors.items()
            if isinstance(prior, InverseWishart) and prior.automatic
            if requests.get(name) in (None, "default")
        ],
        "The covariance of {} is confined to the span of its estimated levels: new levels are "
        "taken to vary in no other direction.": [
            name for name, prior in priors.items() if isinstance(prior, PseudoInverseWishart)
        ],
        "The calibrated prior of {} takes its scale from these data.": [
            name for name, request in requests.items() if request == "calibrated"
        ],
        "The half-t prior of {} takes its scale from the responses' standard deviations.": [
            name
            for name, request in requests.items()
            if isinstance(priors[name], HalfT | Diagonal)
            and getattr(request, "scale", None) is None
        ],
        "The covariance of {} is taken to be a known matrix times one variance.": [
            name for name, prior in priors.items() if isinstance(prior, KnownCorrelation)
        ],
    }
    return [sentence.format(listing(names)) for sentence, names in kinds.items() if names]


def with_covariance(request: PriorRequest) -> list[str]:
    """The terms that are given a prior on a covariance, so are batches even with one level."""
    if not isinstance(request, Mapping):
        return []
    return [name for name, prior in request.items() if isinstance(prior, InverseWishart)]


def resolve_priors(
    design: Design, request: PriorRequest, correlation: object = None
) -> tuple[Priors, list[str]]:
    """The prior of every covariance, and of any one-level term that has one, with notes."""
    requests: dict[str, object] = {}
    if isinstance(request, Mapping):
        requests = by_name(request, [*(term.name for term in design.terms), RESIDUAL], "priors")
    elif request is not None:
        requests = {term.name: request for term in design.batches}
    if correlation is None:
        priors = {n: _covariance_prior(requests.get(n), design, n) for n in design.super_names}
    elif both := [name for name in requests if name in design.super_names]:
        raise MmanovaError(
            f"`correlation` sets the prior of every covariance. "
            f"Take {listing(both)} out of `priors`."
        )
    else:
        priors = _known_correlations(design, correlation)
    for name in [name for name in requests if name not in priors]:
        priors[name] = _one_level_prior(requests[name], design, name)
    return priors, _notes(design, priors, requests)
