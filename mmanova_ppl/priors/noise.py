"""U less Σ: what the finer batches and the errors add to the estimate of a level.

For one term it is (Σ_k r_k Σ_k + Σ_ε) / r_b, over the batches k in I(b). A block of several has
C⁻¹ ⊗ Σ_ε. Residual groups count by their share of the rows, and known errors as a typical
row has them.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from mmanova_ppl.design.design import Design
from mmanova_ppl.design.records import RESIDUAL
from mmanova_ppl.priors.matrices import Tensor
from mmanova_ppl.support.arrays import Floats


@dataclass(frozen=True, eq=False)
class Noise:
    """`known`, plus (A ⊗ I) Σ (A ⊗ I)ᵀ for each of `parts`.

    Attributes:
        parts: A covariance's name and its loading A, (own term, its term). A name may recur.
    """

    parts: tuple[tuple[str, Floats], ...]
    known: Floats

    def given(self, covariances: Mapping[str, Tensor], xp: Any, order: int) -> Tensor:
        """Its value. `order` is that of Σ, which is 1 for one response that stands for many."""
        total = self.known[:order, :order]
        for other, loading in self.parts:
            if loading.size == 1:
                total = covariances[other] * loading.item() ** 2 + total
            else:
                wide = np.kron(loading, np.eye(order // len(loading)))
                total = xp.matmul(xp.matmul(wide, covariances[other]), wide.T) + total
        return total


def noise_parts(design: Design, name: str) -> Noise:
    """The make-up of U less Σ, for one of `Design.covariance_sizes`."""
    residual = design.residual
    known = residual.typical_known_at_weight_one
    if name in residual.groups:
        return Noise((), known[name])
    block, parts = design.block(name), []
    for other in design.blocks:
        loading = np.array(
            [
                [(finer.name in term.finer) * finer.replication for finer in other.terms]
                for term in block.terms
            ]
        )
        if other is not block and loading.any():
            parts.append((other.name, np.sqrt(loading / block.replication.diagonal()[:, None])))
    inverse = np.linalg.inv(block.replication)
    for group, share in zip(residual.groups, residual.group_shares, strict=True):
        parts += [(group, column[:, None]) for column in np.linalg.cholesky(share * inverse).T]
    return Noise(tuple(parts), np.kron(inverse, known[RESIDUAL]))


def noise_of(design: Design, name: str, covariances: Mapping[str, Tensor], xp: Any = np) -> Tensor:
    """U less Σ, given the other covariances by name. NumPy's may be stacks of matrices."""
    return noise_parts(design, name).given(covariances, xp, design.covariance_sizes[name])
