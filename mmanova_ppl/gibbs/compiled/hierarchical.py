"""Priors that are inverse-Wishart given hyperparameters θ: redraw θ given U, and set Ψ and κ."""

import numpy as np

from mmanova_ppl.gibbs.compiled.algebra import copy_of, matrix_of_zeros, product, store
from mmanova_ppl.gibbs.compiled.linking import linked, routine
from mmanova_ppl.gibbs.compiled.phantoms import total_root
from mmanova_ppl.gibbs.compiled.signatures import Vector
from mmanova_ppl.gibbs.compiled.tables import NONE, Covariances, State
from mmanova_ppl.priors import hyperparameters

# Their Metropolis steps mix more slowly than the rest of a sweep.
UPDATES = 2

update_given = linked(hyperparameters.update_given, theta=Vector)
scale_root = linked(hyperparameters.scale_root, theta=Vector)


@routine(optional=True)
def redraw_hyperparameters(
    rng: np.random.Generator, covariances: Covariances, state: State
) -> None:
    hyperpriors, wisharts, roots = covariances.hyperpriors, covariances.wisharts, state.roots
    for prior in range(len(hyperpriors.covariance)):
        total = hyperpriors.covariance[prior]
        m, theta = (
            covariances.orders[total],
            state.thetas[prior][: hyperpriors.n_coordinates[prior]],
        )
        constants, scale = copy_of(hyperpriors.constants, prior, m + 2, m), matrix_of_zeros(m, m)
        # θ's own steps work in the user's units.
        noise_root = copy_of(hyperpriors.noise_roots, prior, m, m)
        root = product(noise_root, total_root(covariances, roots, total, NONE))
        for _ in range(UPDATES):
            update_given(rng, theta, constants, root)
        count = scale_root(theta, constants, scale) + m + 1
        whitener = copy_of(hyperpriors.whiteners, prior, m, m)
        store(product(whitener, scale), wisharts.scale_roots, total)
        # A fraction of a phantom needs enough of them: see `draw_phantoms`.
        used = count if count - m > roots.shape[1] - 1 else np.ceil(count)
        wisharts.n_phantoms[total], wisharts.remainders[total] = used, count - used
