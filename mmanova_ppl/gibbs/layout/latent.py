"""Which rows are latent, as they lack a response or have known errors, and how to treat them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mmanova_ppl.design.linear.kinds import Kinds
from mmanova_ppl.design.linear.model import LinearModel
from mmanova_ppl.gibbs.layout.coefficients import Coefficients
from mmanova_ppl.support.arrays import Booleans, Floats, Integers

# Coefficients are drawn given only what a row observes, which mixes best, unless there are more
# patterns of gaps than this, or a dense block with more coefficients.
MOST_PATTERNS, MOST_DENSE = 500, 100
# A covariance mixes as slowly as its two responses are seldom together, unless the gaps are
# integrated out. That is done below this share of rows, if kinds × d⁵ is no more than this.
SELDOM, MOST_INTEGRATING_WORK = 0.35, 300_000


@dataclass(frozen=True, eq=False)
class Latent:
    """Those of the model's `Kinds` that are latent, numbered afresh.

    Attributes:
        rows, kind: Their rows in the order of their kinds, and the kind of each.
        groups, observed, known: For each kind, as in `Kinds`.
        imputes: Whether coefficients are drawn given the missing values that were last drawn. If
            not, each kind is a component of its own.
        integrated: Whether Σ_ε is drawn with these rows' errors integrated out.
    """

    rows: Integers
    kind: Integers
    groups: Integers
    observed: Booleans
    known: Floats
    imputes: bool
    integrated: bool

    @property
    def n_kinds(self) -> int:
        return len(self.groups)


def _seldom_together(kinds: Kinds) -> bool:
    together = (kinds.observed.T * kinds.counts) @ kinds.observed.astype(float)
    return bool(together.min() < SELDOM * len(kinds.of_row))


def latent_of(model: LinearModel, blocks: Sequence[Coefficients]) -> Latent:
    kinds, d = model.kinds, len(model.design.responses)
    has_known = kinds.known.any(axis=(1, 2))
    is_latent = np.logical_or(has_known, ~kinds.observed.all(axis=1))
    rows = np.flatnonzero(is_latent[kinds.of_row])
    rows = rows[np.argsort(kinds.of_row[rows], kind="stable")]
    observed = kinds.observed[is_latent]
    if has_known.any():
        imputes, integrated = False, True
    else:
        densest = max((block.count for block in blocks if block.is_dense), default=0)
        is_costly = len(np.unique(observed, axis=0)) > MOST_PATTERNS or densest > MOST_DENSE
        # Integrating a rotated block out takes complete rows.
        is_rotated = len(model.residuals) == 1 and any(block.rotation for block in blocks)
        imputes = is_costly or is_rotated
        integrated = len(observed) * d**5 <= MOST_INTEGRATING_WORK and _seldom_together(kinds)
    return Latent(
        rows=rows,
        kind=(np.cumsum(is_latent) - 1)[kinds.of_row[rows]],
        groups=kinds.groups[is_latent],
        observed=observed,
        known=kinds.known[is_latent],
        imputes=imputes,
        integrated=integrated,
    )
