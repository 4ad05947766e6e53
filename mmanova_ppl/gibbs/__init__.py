"""Gibbs sampling for tables with no closed form. It never imports PyMC.

The model is `design.linear`'s. Here X is all of its columns, fixed and random, in a basis that
`layout.coefficients` chooses, and β is their coefficients, with a column for each of d responses.
Given the covariances, the log density of β is a sum over *components* c:

    -tr(Λ_c (βᵀ G_c β - 2 βᵀ X_cᵀ y)) / 2.

A component is either some rows with one error covariance, with G_c = X_cᵀ X_c, or a prior, with
G_c = K⁻¹ and no y. G_c is sparse and fixed. Λ_c is a d × d precision that follows the covariances.

One sweep is `compiled.sweep._sweep`. Its steps, in order, with their files in `compiled`:

    hierarchical    any hyperparameters θ, which set a prior's Ψ and κ
    spectrum        a related block's Σ and Σ_ε together, with its levels integrated out
    moves           β along fixed directions, from normal conditionals: one *stage* of moves
    interweaving    after a stage of a block's levels: a root F of its Σ, given F⁻¹ β
    phantoms          then that Σ given β: inverse-Wishart, with the prior as phantom levels
    slicing           or by slice sampling, under a `half_t`. Then on to the next stage.
    latent          missing responses, and errors that come mixed with known ones
    sweep           Σ_ε given the errors, by `phantoms` or `slicing`

`tables` names every array that those read, `priors` joins the families, and `strata` is the
likelihood for slicing. `algebra` and `sparse` are arithmetic. `linking`, `packing`, `signatures`
and `ahead` only serve the compiler, and hold no statistics.

Before the first sweep, and after the last:

    layout.coefficients   the basis: contrasts for zero sums, or `related`'s rotation of K
    layout.latent         which rows are latent, and whether they are imputed or integrated out
    layout.equations      each G_c. `matrices` has their sparse arithmetic.
    layout.directions     the stages, with further moves where terms can stand in for each other
    layout.tabulating     the products of those directions with each G_c
    layout.spectrum       whether a rotated block can be integrated out
    problem, covariances  y and the priors, whitened. `work` estimates the cost of a sweep.
    chain                 a state, its start, and the calls of the compiled sweep
    engine                warming up, thinning and convergence
    recording, levels     from states to `Draws`, in the user's units

A block of k terms has a Σ of order m = k d. A "root" of S is an F with F Fᵀ = S, and the "scatter"
of some points is the sum of their outer products.
"""

from mmanova_ppl.support.private_interfaces import compiler_failures_explained

with compiler_failures_explained():
    from mmanova_ppl.gibbs.chain import Chain
    from mmanova_ppl.gibbs.compiled.ahead import compiling_ahead
    from mmanova_ppl.gibbs.engine import CHAINS, Run, obstacles, prepare, sample, tune
    from mmanova_ppl.gibbs.layout import Layout
    from mmanova_ppl.gibbs.problem import Problem

__all__ = [
    "CHAINS",
    "Chain",
    "Layout",
    "Problem",
    "Run",
    "compiling_ahead",
    "obstacles",
    "prepare",
    "sample",
    "tune",
]
