"""Intraclass correlations, and the decision study of generalizability theory.

Both are defined on variance components with free interactions. Centring an interaction moves part
of its variance into the main effects, so that part is first taken back out.
"""

from collections.abc import Iterable, Mapping, Sequence
from math import prod
from numbers import Real
from typing import Any, TypeGuard

import numpy as np
import xarray as xr

from mmanova_ppl.design.design import Design
from mmanova_ppl.design.formula.shapes import find_name
from mmanova_ppl.design.records import RESIDUAL, Term
from mmanova_ppl.design.rows.alignment import with_keys
from mmanova_ppl.results.covariances import row_share
from mmanova_ppl.results.labels import label, with_notes
from mmanova_ppl.results.marks import mark_sentences
from mmanova_ppl.results.posterior import Posterior
from mmanova_ppl.results.sources import sequential_contributions
from mmanova_ppl.support.arrays import Floats
from mmanova_ppl.support.errors import MmanovaError, listing, unknown
from mmanova_ppl.support.names import distinct

FEWEST_KEPT = 100


def freeing_map(design: Design) -> Floats:
    """The matrix that takes the Σ of `super_names` to those of the model with free interactions.

    Both models give a batch's level means the same covariance, Σ_b + Σ_k (n_b / n_k) Σ_k. The sum
    is over every finer batch k in the free model, and over I(b) in the fitted one.
    """
    names = design.super_names
    fitted, free = np.eye(len(names)), np.eye(len(names))
    for coarse in (term for term in design.batches if term.factors):
        for fine in (term for term in design.batches if coarse.name in term.margins):
            place = names.index(coarse.name), names.index(fine.name)
            free[place] = coarse.n_levels / fine.n_levels
            fitted[place] = free[place] * (fine.name in coarse.finer)
    return np.eye(len(names)) + np.linalg.solve(free, fitted - free)


def _free_variances(fit: Posterior, weights: Floats | None) -> tuple[dict[str, Floats], list[str]]:
    """Draws of the free model's variances, of each response or of a weighted sum, and notes.

    The two models have the same likelihood, and the free one allows only those draws that leave
    every component positive definite. Any other draw is replaced by one of those.
    """
    own, mapping = fit.draws.superpopulation, freeing_map(fit.design)
    values = own.variances() if weights is None else (own.matrices() @ weights @ weights)[..., None]
    values, notes = mapping @ values, mark_sentences(fit, ["super"])
    if (changed := (mapping != np.eye(len(mapping))).any(axis=1)).any():
        matrices = np.einsum("bk,cdkij->cdbij", mapping[changed], own.matrices())
        spread = np.sqrt(fit.design.noise.diagonal())
        # A response that lacks the batch has no say.
        absent = np.array([np.diag(~fit.design.served(name)) for name in own.names])[changed]
        least = np.linalg.eigvalsh(matrices / spread / spread[:, None] + absent)[..., 0]
        allowed = (least > 0).all(axis=-1).ravel()
        kept, lost = np.flatnonzero(allowed), np.flatnonzero(~allowed)
        if len(kept) < min(FEWEST_KEPT, len(lost)):
            raise MmanovaError(
                f"This needs the variances of free interactions, and only {len(kept):,} of the "
                f'{len(allowed):,} draws of this centred fit have any. Use interactions="free".'
            )
        pooled = values.reshape(len(allowed), *values.shape[2:])
        pooled[lost] = pooled[kept[np.arange(len(lost)) * len(kept) // max(len(lost), 1)]]
        values = pooled.reshape(values.shape)
        notes.append(
            f"Variances are those of free interactions, which allow {len(kept):,} of the "
            f"{len(allowed):,} draws." + " Repeats of those stand for the rest." * bool(len(lost))
        )
    notes += [f"The residual is that of {rows}." for rows in fit.design.errors.reference_rows]
    variances = dict(zip(own.names, np.moveaxis(values, 2, 0), strict=True))
    return {RESIDUAL: np.zeros((*fit.draws.shape, values.shape[-1]))} | variances, notes


def _sampled(design: Design) -> list[Term]:
    return [term for term in design.batches if term.factors]


def _find(design: Design, batch: str, others: tuple[str, ...] = ()) -> str:
    name = find_name(batch, [*design.sources, *others], "batch")
    if name not in (*others, *(term.source for term in _sampled(design))):
        raise MmanovaError(f"`{name}` is not a sample of levels. Name a batch that is not fixed.")
    return name


def _is_several(given: object) -> TypeGuard[Iterable[Any]]:
    return np.iterable(given) and not isinstance(given, str | Mapping)


def intraclass(fit: Posterior, batch: str | Sequence[str]) -> xr.DataArray:
    design = fit.design
    asked: Iterable[Any] = batch if _is_several(batch) else [batch]
    names = {_find(design, each, (RESIDUAL,) * design.has_residual) for each in asked}
    if not names:
        raise MmanovaError("`intraclass` was given no batch. Name one, or a list of them.")
    if any(term.covariate in design.rows.matrices for term in _sampled(design)):
        raise MmanovaError('With slopes on a matrix covariate, use `fit.shares("super")`.')
    variances, notes = _free_variances(fit, None)
    sizes = {t.name: variances[t.name] * row_share(design, t) for t in _sampled(design)}
    sizes |= sequential_contributions(design, fit.draws, "super")
    parts = [(term.source, sizes[term.name]) for term in _sampled(design)]
    parts.append((RESIDUAL, variances[RESIDUAL]))
    total = sum(part for _, part in parts) + design.residual.typical_known.diagonal()
    share = np.sum([part for source, part in parts if source in names], axis=0) / total
    return with_notes(label(share, "intraclass", response=design.responses), notes)


def _factors(design: Design, term: Term) -> set[str]:
    """A term's factors, and those that it is nested in."""
    return {name for each in (term.name, *term.margins) for name in design.term(each).factors}


def _read_size(name: str, given: object) -> np.ndarray:
    """One number, or several along an axis."""
    values = list(given) if _is_several(given) else [given]
    values = [each.item() if isinstance(each, xr.DataArray) else each for each in values]
    if not values or not all(isinstance(each, Real) and float(each) > 0 for each in values):
        raise MmanovaError(
            f"The size of `{name}` is {given!r}. Give a positive number, or a list of them."
        )
    return np.array([*dict.fromkeys(values)] if _is_several(given) else values[0])


def _read_sizes(
    given: object, facets: list[str], fixed: Mapping[str, int]
) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Each size, shaped to broadcast over (each factor with several, response), and those lists."""
    sizes: dict[str, Any] = {RESIDUAL: 1} | dict(fixed)
    if not isinstance(given, Mapping):
        example = dict.fromkeys(facets or [RESIDUAL], 4)
        raise MmanovaError(f"`sizes` maps factors to their numbers of levels, as in {example}.")
    for name in given:
        if name not in (*facets, RESIDUAL):
            raise unknown("other factor", name, [*facets, RESIDUAL])
    if absent := [name for name in facets if name not in (*sizes, *given)]:
        raise MmanovaError(f"`sizes` lacks {listing(absent)}. Give each its number of levels.")
    read = {name: _read_size(name, size) for name, size in given.items()}
    lists = {name: values for name, values in read.items() if values.ndim}
    axes = {
        name: grid[..., None] for name, grid in zip(lists, np.ix_(*lists.values()), strict=True)
    }
    return sizes | read | axes, lists


def coefficients(
    design: Design, batch: str, given: object, variances: Mapping[str, Floats]
) -> tuple[dict[str, Floats], dict[str, np.ndarray]]:
    """G = τ / (τ + δ) and Φ = τ / (τ + Δ), from the free model's `variances` (Brennan, 2001).

    Each component is divided by the sizes of its facets. Those of the object alone, or of the
    object with fixed facets, make up the universe score τ. Every other is in the absolute error
    Δ, and also in the relative error δ if it differs between objects.

    Each factor that has several sizes adds an axis before the last. Their sizes are returned too.
    """
    terms = [term for term in _sampled(design) if term.covariate is None]
    if batch not in [term.name for term in terms]:
        raise MmanovaError(f"`{batch}` is a slope. Name the factor whose levels are measured.")
    own = _factors(design, design.term(batch))
    facets = sorted({name for term in terms for name in _factors(design, term)} - own)
    fixed = {
        term.factors[0]: term.n_observed
        for term in design.terms
        if term.flat and not term.covariate and len(term.factors) == 1 and term.factors[0] in facets
    }
    sizes, lists = _read_sizes(given, facets, fixed)
    added = tuple(range(2, 2 + len(lists)))
    variances = {name: np.expand_dims(values, added) for name, values in variances.items()}
    relative = variances[RESIDUAL] / prod(sizes.values())
    universe, common = np.zeros_like(relative), np.zeros_like(relative)
    for term in terms:
        factors = _factors(design, term)
        part = variances[term.name] / prod(sizes[name] for name in factors - own)
        if not factors & own:
            common = common + part
        elif factors - own <= set(fixed):
            universe = universe + part
        else:
            relative = relative + part
    return {
        "relative": universe / (universe + relative),
        "absolute": universe / (universe + relative + common),
    }, lists


def _read_weights(design: Design, given: Any) -> Floats:
    """Weights for the responses in the table's units, as weights for the fitted ones."""
    given = with_keys(given)
    if hasattr(given, "keys"):
        for name in set(given.keys()) - set(design.responses):
            raise unknown("response", name, design.responses)
        given = [given.get(name, 0) for name in design.responses]
    try:
        weights = np.asarray(given, dtype=float)
    except (TypeError, ValueError):
        weights = np.zeros(0)
    if weights.shape != design.scales.shape or not np.isfinite(weights).all() or not weights.any():
        raise MmanovaError(
            f"`weights` takes a finite number for each of {listing(design.responses)}, "
            "not all zero."
        )
    return weights * design.scales


def reliability(fit: Posterior, batch: str, sizes: object, weights: Any) -> xr.Dataset:
    design, name = fit.design, _find(fit.design, batch)
    if design.rows.members:
        raise MmanovaError(
            f"A score's reliability is not defined under multiple membership, as in "
            f"{listing(design.rows.members)}. Use `fit.intraclass`."
        )
    if coded := [factor for term in design.batches for factor in design.coded_factors(term)]:
        raise MmanovaError(
            f"A decision study needs one variance for each facet. Take `{coded[0]}` from before "
            f"the `|`, and write `(1|{name}:{coded[0]})`."
        )
    vector = None if weights is None else _read_weights(design, weights)
    variances, notes = _free_variances(fit, vector)
    if (known := design.residual.typical_known).any():
        added = known.diagonal() if vector is None else known @ vector @ vector
        variances[RESIDUAL] = variances[RESIDUAL] + added
        notes.append("The known errors are those of a typical row.")
    if any(term.covariate for term in _sampled(design)):
        notes.append(
            "Slopes add nothing: the scores are those where the lines have their intercepts."
        )
    found, lists = coefficients(design, name, sizes, variances)
    dims = distinct(list(lists), ("chain", "draw", "response", *found))
    axes = dict(zip(dims, lists.values(), strict=True))
    arrays = {
        kind: label(values, kind, **axes, response=design.responses)
        if vector is None
        else label(values[..., 0], kind, **axes)
        for kind, values in found.items()
    }
    return with_notes(xr.Dataset(arrays), notes)
