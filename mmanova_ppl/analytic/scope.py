"""What the closed form covers, beyond a design that is balanced and orthogonal."""

from collections.abc import Iterator

import numpy as np

from mmanova_ppl.analytic.subspaces import Subspace, subspaces_of
from mmanova_ppl.design.design import Design
from mmanova_ppl.design.terms.margins import probe
from mmanova_ppl.priors import Priors
from mmanova_ppl.support.errors import listing


def _have_the_same_contrasts(design: Design, subspace: Subspace) -> bool:
    first, *others = subspace.terms
    if any(not np.array_equal(term.levels, first.levels) for term in others):
        return False
    own, *rest = (design.contrasts(t).project(probe(first.n_levels)) for t in subspace.terms)
    return all(np.allclose(own, each, atol=1e-9) for each in rest)


def _block_obstacles(design: Design, subspace: Subspace) -> Iterator[str]:
    """Correlated terms make one Wishart only if all of them are constrained and nested alike."""
    names = listing([term.name for term in subspace.terms])
    if len(subspace.terms) > 1 and not _have_the_same_contrasts(design, subspace):
        yield f"{names} vary together, but do not have the same coarser terms in the formula."
    for block in (design.blocks[place] for place in subspace.members[:-1]):
        inside = np.array(
            [[t is term or t.name in term.finer for t in block.terms] for term in subspace.terms]
        )
        held = inside.any(axis=1)
        scales = np.sqrt(subspace.replication.diagonal())
        overlap = (subspace.replication / scales / scales[:, None])[held][:, ~held]
        if (inside.sum(axis=0) != 1).any() or (inside.sum(axis=1) > 1).any():
            yield f"Only some of the correlated terms `{block.name}` are nested in {names}."
        elif np.abs(overlap).max(initial=0) > 1e-9:
            yield f"`{block.name}` is nested in only some of {names}, which are not orthogonal."


def obstacles(design: Design, priors: Priors) -> tuple[str, ...]:
    """Every reason why this model has no closed form."""
    reasons = list(design.obstacles)
    if not reasons and any(len(block.terms) > 1 for block in design.blocks):
        reasons += [why for each in subspaces_of(design) for why in _block_obstacles(design, each)]
    if not design.has_residual:
        reasons += [
            f"`{name}` has a prior with hyperparameters, and there is no residual."
            for name, prior in priors.items()
            if prior.hyperparameter_names
        ]
    elif not design.errors.is_proportional and len(design.rows) < len(design.responses):
        reasons.append("There are known errors, and fewer rows than responses.")
    reasons += [
        f"`{name}` has a {type(prior).__name__} prior."
        for name, prior in priors.items()
        if not prior.conjugate
    ]
    return tuple(reasons)
