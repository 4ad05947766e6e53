"""Rows that all have the same known error V, beside the residual.

The strata and the levels then see errors of covariance Σ_ε + V. The prior is on that sum, so (13)
holds for it, restricted to exceed V.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mmanova_ppl.analytic import stacks
from mmanova_ppl.analytic.levels import LevelSampler, Realised, draw_part, less
from mmanova_ppl.support.arrays import Floats


def draw_levels(
    sampler: LevelSampler, known: Floats, rng: np.random.Generator, roots: Sequence[Floats]
) -> Realised:
    """`LevelSampler.draw`, with a draw of the known errors taken out of the errors.

    Args:
        known: A root of V, which may be singular.
    """
    residual = roots[-1]
    known, (d, _, draws) = np.broadcast_to(known[..., None], residual.shape), residual.shape
    found = sampler.draw(rng, [*roots[:-1], stacks.root_of_sum([residual, known])])
    scatter = sum(map(stacks.scatter, found.errors), found.residual_scatter)
    # Rotated, the n rows of errors are d rows with their scatter, and n - d of zeros.
    totals = stacks.transpose(stacks.cholesky(scatter))
    zeros = stacks.wishart_rows(rng, len(sampler.design.rows) - d, d, draws)
    normals = np.concatenate([rng.standard_normal((d, d, draws)), zeros])
    errors = less(totals, draw_part(totals, known, residual, normals))
    return replace(found, errors=[errors], residual_scatter=np.zeros((d, d, 1)))
