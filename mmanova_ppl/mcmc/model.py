"""The twin: the paper's model as a `pm.Model`. It uses no stratum and no degrees of freedom.

    Σ_b, Σ_ε   ~ the priors, each on Σ_b or on U_b = Σ_b + (finer batches and errors) / r_b
    β_bj       ~ N(0, Σ_b) for each level j of a batch b, and flat for any other term
    y_i        ~ N(Σ_b x_bi β_b,j(i),  V_i + Σ_ε / w_i)

A centred batch's levels sum to zero, and related ones are N(0, K ⊗ Σ_b). The terms of a block share
one covariance. Under multiple membership, a row has the mean of several levels.
V_i, w_i and a Σ_ε for each group of rows are there only if the design has them,
and with V_i there may be no Σ_ε at all.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import reduce
from operator import add
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import sparse

from mmanova_ppl.design.design import Design
from mmanova_ppl.design.records import RESIDUAL, Block, Term
from mmanova_ppl.mcmc import distributions
from mmanova_ppl.mcmc.bases import Basis, level_basis
from mmanova_ppl.mcmc.changes import Snapshot
from mmanova_ppl.mcmc.coordinates.covariances import CovarianceTransform, covariance_transform
from mmanova_ppl.mcmc.coordinates.levels import conditional_levels
from mmanova_ppl.mcmc.coordinates.plan import Plan
from mmanova_ppl.mcmc.coordinates.scalar import ScalarVariances, scalar_levels
from mmanova_ppl.mcmc.observable import observable
from mmanova_ppl.mcmc.tensors import ScalarAlgebra, Tensor, is_identity, sparse_dot, unused
from mmanova_ppl.mcmc.uncompiled import no_compiler
from mmanova_ppl.priors import Priors
from mmanova_ppl.support.arrays import Floats
from mmanova_ppl.support.names import joined


@dataclass(frozen=True, eq=False)
class Coefficients:
    """A free variable in the paper's coordinates: `rows` @ its terms' levels @ `columns`."""

    variable: Tensor
    terms: tuple[Term, ...]
    rows: sparse.csr_array | None = None
    columns: Floats | None = None


@dataclass(frozen=True, eq=False)
class Twin:
    """The model, and which of its variables is which part of the design."""

    model: pm.Model
    design: Design
    priors: Priors
    transform: CovarianceTransform
    covariance: Tensor | None
    hyperparameters: Mapping[str, Tensor]
    levels: Mapping[str, Tensor]
    coefficients: tuple[Coefficients, ...]
    as_built: Snapshot

    @property
    def parameters(self) -> list[Tensor]:
        """What a fit is made from. They have the same names in either coordinates."""
        covariances = [] if self.covariance is None else [self.covariance]
        return [*covariances, *self.hyperparameters.values(), *self.levels.values()]


def build_twin(design: Design, priors: Priors, plan: Plan | None, scalar: bool = False) -> Twin:
    """In the coordinates of `plan`, or with none in the paper's. See `coordinates.scalar`."""
    responses = list(design.responses)
    coords = {"batch": list(design.super_names), "response": responses, "response_bis": responses}
    transform = covariance_transform(design, priors, plan)
    with no_compiler(), pm.Model(coords=coords, model=None) as model:
        model.add_coord("row", length=len(design.rows))
        names = {term.name: _level_names(design, term) for term in design.terms}
        hyperparameters = {
            name: distributions.Hyperparameters(unused(f"{name}_hyperparameters"), name, prior)
            for name, prior in priors.items()
            if prior.hyperparameter_names
        }
        covariance, covariances = _covariances(design, priors, hyperparameters, transform, scalar)
        coefficients: list[Coefficients] = []
        if plan is None:
            levels, coefficients = _levels(design, priors, covariances, names)
        elif scalar:
            levels = scalar_levels(design, priors, plan, transform.start, covariances, names)
        else:
            levels = conditional_levels(design, priors, plan, transform, covariances, names)
        _rows(design, levels, covariances, scalar)
    twin = model.mmanova_twin = Twin(
        model=model,
        design=design,
        priors=dict(priors),
        transform=transform,
        covariance=covariance,
        hyperparameters=hyperparameters,
        levels=levels,
        coefficients=tuple(coefficients),
        as_built=Snapshot.of(model),
    )
    return twin


def _level_names(design: Design, term: Term) -> dict[str, Any]:
    """The name and dims of a term's levels."""
    if not term.factors:
        return {"name": f"{term.name}_levels", "dims": ("response",)}
    dim = unused(f"{term.name}_level")
    pm.modelcontext(None).add_coord(dim, joined(design.level_labels(term)))
    return {"name": f"{term.name}_levels", "dims": (dim, "response")}


def _covariances(
    design: Design,
    priors: Priors,
    hyperparameters: Mapping[str, Tensor],
    transform: CovarianceTransform,
    scalar: bool,
) -> tuple[Tensor | None, dict[str, Tensor]]:
    """The free variable, and each of `Design.covariance_sizes` by way of `covariance`."""
    if not design.covariance_sizes:
        return None, {}
    given = (design, priors, hyperparameters, transform.start, ScalarAlgebra() if scalar else pt)
    used = ScalarVariances(transform.start) if scalar else transform
    dims, d = ("batch", "response", "response_bis"), len(design.responses)
    if tuple(design.covariance_sizes) == design.super_names:
        free = distributions.Covariances("covariance", *given, dims=dims, default_transform=used)
        return free, distributions.by_name(design, free)

    # With blocks of several terms or groups of rows, the d × d matrices are parts of others.
    model = pm.modelcontext(None)
    model.add_coord("block", list(design.covariance_sizes))
    for dim in ("column", "column_bis"):
        model.add_coord(dim, range(transform.start.shape[-1]))
    free = distributions.Covariances(
        "joint_covariance", *given, dims=("block", "column", "column_bis"), default_transform=used
    )
    joint, residual = distributions.by_name(design, free), design.residual
    parts = {
        term.name: (block.name, (slice(place * d, (place + 1) * d),) * 2)
        for block in design.blocks
        for place, term in enumerate(block.terms)
    }
    parts |= {group: (group, (slice(d),) * 2) for group in residual.groups}
    matrices = {name: joint[owner][place] for name, (owner, place) in parts.items()}
    shares = zip(residual.groups, residual.group_shares, strict=True)
    matrices[RESIDUAL] = sum(share * joint[group] for group, share in shares)
    stack = pt.stack([matrices[name] for name in design.super_names])
    covariance = pm.Deterministic("covariance", stack, dims=dims)
    for name, (owner, place) in parts.items():
        joint[owner] = joint[owner][place].set(covariance[design.super_names.index(name)])
    return free, joint


def _levels(
    design: Design, priors: Priors, covariances: Mapping[str, Tensor], names: Mapping[str, Any]
) -> tuple[dict[str, Tensor], list[Coefficients]]:
    """Each term's levels, as the equations state them."""
    d, levels, found = len(design.responses), {}, []
    for term in (each for each in design.terms if each.flat):
        name, dims = unused(names[term.name]["name"]), names[term.name]["dims"]
        basis = level_basis(design, term)
        if not basis.matrix.shape[1]:
            continue
        if term.served is not None:
            values, coefficients = _of_some_responses(design, term, priors.get(term.name), basis)
            levels[term.name] = pm.Deterministic(name, values, dims=dims)
            found.append(coefficients)
            continue
        if term.name in priors:
            prior: Any = priors[term.name]
            free = levels[term.name] = pm.MvNormal(name, prior.mean, prior.covariance, dims=dims)
        elif not term.factors:
            free = levels[term.name] = distributions.Flat(name, term.name, np.zeros(d), dims=dims)
        else:
            start = np.zeros((basis.matrix.shape[1], d))
            free = distributions.Flat(unused(f"{term.name}_contrasts"), term.name, start)
            levels[term.name] = pm.Deterministic(name, sparse_dot(basis.matrix, free), dims=dims)
        found.append(Coefficients(free, (term,), basis.inverse if term.factors else None))
    for block in design.blocks:
        values, coefficients = _block(design, block, priors, covariances[block.name], names)
        found.append(coefficients)
        for place, term in enumerate(block.terms):
            if values is coefficients.variable and len(block.terms) == 1:
                levels[term.name] = values
            else:
                name, dims = unused(names[term.name]["name"]), names[term.name]["dims"]
                own = values[..., place * d : (place + 1) * d]
                levels[term.name] = pm.Deterministic(name, own, dims=dims)
    return levels, found


def _of_some_responses(
    design: Design, term: Term, prior: Any, basis: Basis
) -> tuple[Tensor, Coefficients]:
    """A fixed term's levels, with free coefficients only for the responses that have it."""
    span, name = np.eye(len(design.responses))[:, term.served], unused(f"{term.name}_coefficients")
    start = np.zeros((basis.matrix.shape[1], span.shape[1]))
    if prior is None:
        free = distributions.Flat(name, term.name, start)
    else:
        free = pm.MvNormal(name, prior.mean, prior.covariance, shape=start.shape)
    values = sparse_dot(basis.matrix, free) @ span.T
    return values if term.factors else values[0], Coefficients(free, (term,), basis.inverse, span)


def _block(
    design: Design, block: Block, priors: Priors, covariance: Tensor, names: Mapping[str, Any]
) -> tuple[Tensor, Coefficients]:
    """A block's levels, (level, term × response), and the free variable behind them."""
    first, prior, size = block.terms[0], priors[block.name], design.covariance_sizes[block.name]
    hidden = {"name": unused(f"{block.name}_coefficients")}
    shown = names[first.name] | {"name": unused(names[first.name]["name"])}
    own = shown if len(block.terms) == 1 else hidden
    form, relationship = prior.form(size), block.relationship
    if relationship is not None and relationship.has_sparse_inverse and form.rank == size:
        free = distributions.PedigreeNormal(
            pedigree=relationship, covariance=covariance, size=size, **own
        )
        return free, Coefficients(free, block.terms)

    basis, mean = level_basis(design, first), distributions.level_mean(prior, size)
    count = basis.matrix.shape[1]
    if form.rank < size:
        within = np.linalg.pinv(form.span)
        shape, covariance = (count, form.rank), within @ covariance @ within.T
        free = pm.MvNormal(mu=np.zeros(form.rank), cov=covariance, shape=shape, **hidden)
        values = sparse_dot(basis.matrix, free) @ form.span.T
        return values, Coefficients(free, block.terms, basis.inverse, within.T)
    if is_identity(basis.matrix):
        free = pm.MvNormal(mu=mean, cov=covariance, size=(count,) if first.factors else (), **own)
        return free, Coefficients(free, block.terms)
    free = pm.MvNormal(mu=mean, cov=covariance, shape=(count, size), **hidden)
    values = sparse_dot(basis.matrix, free)
    values = observable(values, basis, mean, covariance) if len(block.terms) == 1 else values
    return values, Coefficients(free, block.terms, basis.inverse)


def _rows(
    design: Design, levels: Mapping[str, Tensor], covariances: Mapping[str, Tensor], scalar: bool
) -> None:
    """The table, and its likelihood."""
    rows, d = design.rows, len(design.responses)

    def data(name: str, values: np.ndarray, *dims: str) -> Tensor:
        shape = (None, *values.shape[1:])
        variable = pm.Data(unused(name), np.nan_to_num(values), dims=("row", *dims), shape=shape)
        # `pm.Data` takes no NaN when it is made, and a missing response should not read as zero.
        if name == "y_data":
            variable.set_value(values)
        return variable

    y = data("y_data", rows.response_matrix(), "response")
    covariates = {
        name: data(f"{name}_data", rows.matrices[name], "response", "response_bis")
        if name in rows.matrices
        else data(f"{name}_data", rows.covariates[name])
        for name in dict.fromkeys(t.covariate for t in design.terms if t.name in levels)
        if name is not None
    }
    effects = []
    for term in (each for each in design.terms if each.name in levels):
        memberships = design.row_memberships(term).astype(np.int32)
        several = len(memberships) > 1
        shares = levels[term.name] / len(memberships) if several else levels[term.name]
        for number, index in enumerate(memberships, start=1):
            name = f"{term.name}_index" + f"_{number}" * several
            effect = shares[data(name, index)] if term.factors else shares
            if term.covariate in rows.matrices:
                effect = (covariates[str(term.covariate)] * effect[..., None, :]).sum(axis=-1)
            elif term.covariate is not None:
                effect = covariates[term.covariate][:, None] * effect
            effects.append(effect)
    mean = reduce(add, effects)

    residuals = [covariances[name] for name in design.residual.groups]
    first, *others = residuals or [0.0]
    noise = design.errors.covariances(pt.stack(residuals) if others else first, data)

    seen, options = ~np.isnan(rows.response_matrix()), {"observed": y, "dims": ("row", "response")}
    if scalar:
        distributions.ScalarNormal("y", mean, noise, **options)
    elif seen.all():
        pm.MvNormal("y", mean, noise, **options)
    else:
        mask = data("y_seen", seen.astype(float), "response")
        distributions.PartlySeenNormal("y", mean, noise, mask, d, **options)
