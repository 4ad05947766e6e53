"""Reduce an orthogonal design and its priors to a few small matrices.

The samplers work with G_b = r_b Σ_b, and G = Σ_ε for the residual. Each stratum's covariance M is
then a plain sum of its members' G.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from mmanova_ppl.design.design import Design
from mmanova_ppl.design.least_squares import level_estimates
from mmanova_ppl.design.records import INTERCEPT, RESIDUAL, Term
from mmanova_ppl.priors import InverseWishart, Prior, Priors, PseudoInverseWishart
from mmanova_ppl.support.arrays import Floats


@dataclass(frozen=True, eq=False)
class Stratum:
    """M ~ inverse-Wishart(root rootᵀ, df), before the restriction.

    Attributes:
        members: Places in `Design.super_names` of the G that sum to M. The first owns the
            stratum, and the last is the residual.
        root: The lower root of SS + rΨ. For a confined batch, the d × q root of SS.
        df: ν + κ.
    """

    name: str
    members: tuple[int, ...]
    replication: float
    root: Floats
    df: float

    @property
    def is_confined(self) -> bool:
        return self.root.shape[1] < self.root.shape[0]


def members_of(design: Design, term: Term) -> tuple[int, ...]:
    """The covariances that a term's contrasts vary by: its own, I(b), and the residual's."""
    own = () if term.flat else (term.name,)
    return tuple(map(design.super_names.index, (*own, *term.finer, RESIDUAL)))


def prior_means(priors: Priors) -> dict[str, Floats]:
    """The mean of each batch that has one level. Every other batch's is zero."""
    return {
        name: prior.mean
        for name, prior in priors.items()
        if isinstance(prior, InverseWishart) and prior.mean is not None
    }


def estimates_about(design: Design, term: Term, means: Mapping[str, Floats]) -> Floats:
    """β̂ less the prior mean."""
    if term.name not in means:
        return level_estimates(design, term)
    shift = design.cells.shift if term.name == INTERCEPT else 0
    return level_estimates(design, term) + (shift - means[term.name])


def rows_with_scatter(scatter: Floats) -> Floats:
    """Rows with a given semidefinite scatter, whatever the responses' units."""
    scale = np.sqrt(scatter.diagonal())
    divisor = np.where(scale > 0, scale, 1)
    values, vectors = np.linalg.eigh(scatter / divisor / divisor[:, None])
    return (vectors * np.sqrt(values.clip(0))).T * scale


def lower_root(*blocks: Floats) -> Floats:
    """The lower root of the scatter of some blocks of rows, which may be singular."""
    size = blocks[0].shape[1]
    packed = lapack.dgeqrf(np.concatenate([*blocks, np.zeros((size, size))]))[0][:size]
    return packed.T * np.tri(size) * np.where(packed.diagonal() < 0, -1, 1)


def stratum_of(design: Design, name: str, rows: Floats, prior: Prior) -> Stratum:
    """One stratum, from rows whose scatter is B_b, or SS_ε for the residual."""
    if name == RESIDUAL:
        members: tuple[int, ...] = (len(design.batches),)
        replication, df = 1.0, design.residual_df
    else:
        term = design.term(name)
        members, replication, df = members_of(design, term), term.replication, term.df
    if isinstance(prior, PseudoInverseWishart):
        return Stratum(name, members, replication, replication**0.5 * prior.basis, df)
    assert isinstance(prior, InverseWishart)
    pseudo_rows = [rows_with_scatter(prior.scale)] if prior.scale.any() else []
    root = np.sqrt(replication) * lower_root(rows, *pseudo_rows)
    return Stratum(name, members, replication, root, df + prior.df)


def stratify(design: Design, priors: Priors) -> tuple[Stratum, ...]:
    """One stratum for each of `design.super_names`."""
    means = prior_means(priors)
    rows = {term.name: estimates_about(design, term, means) for term in design.batches}
    rows[RESIDUAL] = rows_with_scatter(design.residual_scatter)
    return tuple(stratum_of(design, name, rows[name], priors[name]) for name in rows)


def finest_first(strata: tuple[Stratum, ...]) -> list[Stratum]:
    """An order in which each stratum comes after all its other members."""
    ordered: dict[int, Stratum] = {}
    while len(ordered) < len(strata):
        for place, stratum in enumerate(strata):
            if all(member in ordered for member in stratum.members[1:]):
                ordered.setdefault(place, stratum)
    return list(ordered.values())
