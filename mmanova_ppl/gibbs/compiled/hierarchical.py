"""Priors that are inverse-Wishart given hyperparameters: redraw those, and with them Ψ and κ."""

import numpy as np

from mmanova_ppl.gibbs.compiled.algebra import corner, matrix_of_zeros, product, store
from mmanova_ppl.gibbs.compiled.linking import linked, routine
from mmanova_ppl.gibbs.compiled.phantoms import root_without
from mmanova_ppl.gibbs.compiled.signatures import Stack, Vector
from mmanova_ppl.gibbs.compiled.tables import Hierarchy, Totals
from mmanova_ppl.priors import hyperparameters

# Their Metropolis steps mix more slowly than the rest of a sweep.
UPDATES = 2

update_given = linked(hyperparameters.update_given, theta=Vector)
scale_root = linked(hyperparameters.scale_root, theta=Vector)


@routine(optional=True)
def redraw_hyperparameters(
    rng: np.random.Generator, hierarchy: Hierarchy, totals: Totals, roots: Stack
) -> None:
    for index in range(len(hierarchy.owners)):
        owner, length = hierarchy.owners[index, 0], hierarchy.owners[index, 1]
        m, theta = totals.sizes[owner], hierarchy.thetas[index][:length]
        constants, scale = corner(hierarchy.constants, index, m + 2, m), matrix_of_zeros(m, m)
        frame, inverse = corner(hierarchy.frames, 0, m, m), corner(hierarchy.frames, 1, m, m)
        total = product(frame, root_without(totals, roots, owner, -1))
        for _ in range(UPDATES):
            update_given(rng, theta, constants, total)
        count = scale_root(theta, constants, scale) + m + 1
        store(product(inverse, scale), totals.scales, owner)
        used = count if count - m > roots.shape[1] - 1 else np.ceil(count)
        totals.phantoms[owner, 1], totals.phantoms[owner, 2] = used, count - used
