"""Step 1. An orthogonal design splits the data into independent parts.

By (4) and (5), a row is a sum of levels and an error. The constraints of (8) and (9) leave a term
ν_b contrasts, which are orthogonal to every other term's. Their least-squares estimates β̂ are
independent N(0, U_b), where r_b is the replication, n / n_b for a plain factor, and

    r_b U_b = r_b Σ_b + Σ_{k in I(b)} r_k Σ_k + Σ_ε                         (6), section 2.1.1

The code writes G_b = r_b Σ_b, G = Σ_ε for the residual, and M_b = r_b U_b. Each M is then a plain
sum of the G of its members. A block of k correlated terms has one G of order kd, and its k
estimates stand side by side. Their noise is C⁻¹ ⊗ Σ_ε, where C is the k × k replication.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mmanova_ppl.analytic import stacks
from mmanova_ppl.design.design import Design
from mmanova_ppl.design.records import INTERCEPT, Term
from mmanova_ppl.design.rows.least_squares import joint_estimates
from mmanova_ppl.priors import Priors
from mmanova_ppl.support.arrays import Floats


@dataclass(frozen=True, eq=False)
class Subspace:
    """The contrasts of one term, or of the k terms that a block's covariance joins.

    Attributes:
        replication: C. Its diagonal is the terms' r_b.
        members: Places in `Design.covariance_sizes` of the G that sum to M: its own unless it is
            flat, those of I(b), and last the residual's.
        loadings: For k > 1, the matrix A by which each member adds A (I ⊗ G) Aᵀ to M.
    """

    name: str
    terms: tuple[Term, ...]
    d: int
    replication: Floats
    members: tuple[int, ...]
    loadings: tuple[Floats, ...]

    @cached_property
    def scales(self) -> Floats:
        """√r_b for each row of M."""
        return np.sqrt(self.replication.diagonal()).repeat(self.d)

    @cached_property
    def columns(self) -> list[tuple[Term, slice]]:
        """Where each term's estimates stand."""
        return [(term, slice(i * self.d, (i + 1) * self.d)) for i, term in enumerate(self.terms)]


def member_roots(
    roots: Sequence[Floats] | Mapping[int, Floats],
    members: Sequence[int],
    loadings: Sequence[Floats],
) -> list[Floats]:
    """A root of what each member adds to M, from (order, order, draw) roots of every G."""
    if not loadings:
        return [roots[member] for member in members]
    lifted = []
    for member, loading in zip(members, loadings, strict=True):
        copies = np.split(loading[..., None], loading.shape[1] // len(roots[member]), axis=1)
        lifted.append(np.hstack([stacks.multiply(each, roots[member]) for each in copies]))
    return lifted


def _subspace(design: Design, name: str, terms: Sequence[Term]) -> Subspace:
    d, places = len(design.responses), list(design.covariance_sizes)
    if terms[0].flat:
        name, own, replication = terms[0].name, [], np.diag([term.replication for term in terms])
    else:
        own, replication = [name], design.block(name).replication
    finer = [design.block(each).name for term in terms for each in term.finer]
    blocks, loadings = list(map(design.block, dict.fromkeys(own + finer))), []
    if len(terms) > 1:
        for block in blocks:
            inside = [[t is term or t.name in term.finer for t in block.terms] for term in terms]
            loadings.append(np.array(inside, dtype=float))
        scales = np.sqrt(replication.diagonal())
        loadings.append(np.linalg.cholesky(np.linalg.inv(replication / scales / scales[:, None])))
    members = (*(places.index(block.name) for block in blocks), len(design.blocks))
    widened = tuple(np.kron(loading, np.eye(d)) for loading in loadings)
    return Subspace(name, tuple(terms), d, replication, members, widened)


def subspaces_of(design: Design) -> list[Subspace]:
    """One for each block, and for each fixed term that is orthogonal to all other terms.

    Fixed terms on the same factors share one if a block is nested in them.
    """
    gathered: dict[str | frozenset[str], list[Term]] = {}
    for term in (term for term in design.terms if term.basis is None):
        joined = term.flat and any(design.term(name).block for name in term.finer)
        key = frozenset(term.factors) if joined else term.block or term.name
        gathered.setdefault(key, []).append(term)
    return [
        _subspace(design, terms[0].block or terms[0].name, terms) for terms in gathered.values()
    ]


def level_means(priors: Priors) -> dict[str, Floats]:
    """β₀ of (5), for each batch that has one level. Every other batch's is zero."""
    return {name: each.level_mean for name, each in priors.items() if each.level_mean is not None}


def estimates_of(design: Design, subspace: Subspace, means: Mapping[str, Floats]) -> Floats:
    """β̂ - β₀, (level, kd). Their scatter is the paper's B_b."""
    estimates = np.hstack(joint_estimates(design, subspace.terms))
    if subspace.name in means:
        shift = design.cells.shift if subspace.name == INTERCEPT else 0
        return estimates + (shift - means[subspace.name])
    return estimates
