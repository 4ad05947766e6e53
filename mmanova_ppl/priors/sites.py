"""Read off a design the numbers that each prior may depend on."""

from functools import partial

import numpy as np

from mmanova_ppl.design.checks.responses import response_variances, without_values
from mmanova_ppl.design.design import Design
from mmanova_ppl.design.records import Block
from mmanova_ppl.design.rows.least_squares import level_estimates
from mmanova_ppl.design.rows.residuals import presence
from mmanova_ppl.design.structure import Structure
from mmanova_ppl.priors.matrices import semidefinite_root
from mmanova_ppl.priors.site import Site
from mmanova_ppl.support.arrays import Floats


def _why_proper(design: Design, name: str) -> str | None:
    related = any(block.relationship is not None for block in design.blocks)
    if related and design.has_residual and design.residual.df == 0:
        return "With one row for each related level, the residual has no degrees of freedom"
    members = [name, *(term.name for term in design.terms if term.block == name)]
    if any(each.name in members for each in design.unidentified):
        cause = (
            "groups that the terms could fit exactly,"
            if presence(design) is None
            else "these missing responses,"
        )
        return f"With {cause} the paper's prior leaves the posterior improper"
    return None


def _block_estimates(design: Structure, block: Block) -> Floats:
    """Each level's least-squares coefficients, side by side."""
    if len(block.terms) == 1:
        return level_estimates(design, block.terms[0])
    sums = [term.replication * level_estimates(design, term) for term in block.terms]
    return np.hstack(list(np.tensordot(np.linalg.inv(block.replication), sums, 1)))


def site_of(design: Design, name: str) -> Site:
    """The site of one of `Design.covariance_sizes`, or of a flat term."""
    residual = design.residual
    clear = without_values(design, residual.vague_values(by_weight=True))
    deviations = np.sqrt(response_variances(clear))
    if name in residual.groups:
        share = residual.group_shares[residual.groups.index(name)]
        return Site(
            name,
            "residual",
            design.responses,
            int(share * residual.df + 1e-9),
            residual.estimate,
            deviations * np.sqrt(residual.typical_weights[name]),
            lambda: semidefinite_root(share * residual.scatter).T,
            _why_proper(design, name),
        )
    if name in design.covariance_sizes:
        block = design.block(name)
    else:
        term = design.term(name)
        block = Block(name, (term,), np.array([[term.replication]]))
    labels = design.responses
    if len(block.terms) > 1:
        labels = tuple(f"{term.name}[{response}]" for term in block.terms for response in labels)
    total = residual.counted(np.broadcast_to(1.0, len(design.rows))).sum()
    mean_squares = block.replication.diagonal() * block.terms[0].n_observed / total
    return Site(
        name,
        "batch" if block.terms[0].factors else "one level",
        labels,
        block.free_df,
        np.kron(np.linalg.inv(block.replication), residual.estimate),
        np.kron(mean_squares**-0.5, deviations),
        partial(_block_estimates, clear, block),
        _why_proper(design, name),
    )
