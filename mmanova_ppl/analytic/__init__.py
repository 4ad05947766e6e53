"""The closed form of Geinitz, Furrer and Sain (arXiv 1207.2338). Never imports PyMC.

Numbers in brackets are the paper's equations. The main path, in the paper's order:

    subspaces     the data split into orthogonal parts                     (4), (5), (8), (9)
    strata        priors and data give each part an inverse-Wishart        (6), (7), (13), (14)
    rejection     draws of those, with every Σ_b positive definite         (6), (12)
    levels, flat  the levels, given the covariances                        (11), (15)
    finite        the finite-population covariances S_b                    section 2.1.1

`engine` runs those steps where `scope` allows, and `stacks` is their linear algebra. The rest are
side paths: `covariances` turns to `gibbs_chains` where rejection fails, and to `hierarchical` for a
prior with hyperparameters. `sequential` is the order that the paper prints, and `known_errors` adds
those. `known` is an engine of its own, and `batched` fits many tables on one design.

Throughout, d is the number of responses, and a "root" of S is an L with L Lᵀ = S.
"""

from mmanova_ppl.analytic.engine import sample
from mmanova_ppl.analytic.scope import obstacles
from mmanova_ppl.draws import NotApplicable as NoClosedForm

__all__ = ["NoClosedForm", "obstacles", "sample"]
