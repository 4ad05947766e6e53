"""Turn what an engine of one's own has drawn into the record that the package takes."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from mmanova_ppl.design.design import Design
from mmanova_ppl.draws import Draws
from mmanova_ppl.draws.assemble import superpopulation_from
from mmanova_ppl.priors import Priors
from mmanova_ppl.priors.matrices import semidefinite_root
from mmanova_ppl.support.arrays import Floats, Seed
from mmanova_ppl.support.compat import load_pymc
from mmanova_ppl.support.errors import MmanovaError, listing
from mmanova_ppl.support.seeds import generator_from


def assemble_draws(
    design: Design,
    priors: Priors,
    *,
    covariances: Mapping[str, ArrayLike],
    levels: Mapping[str, ArrayLike],
    engine: str = "own",
    sampler: str = "own",
    converged: bool = True,
    rng: Seed = None,
) -> Draws:
    """The `Draws` of these covariances and levels, with the finite population worked out.

    Args:
        covariances: (chain, draw, m, m) for each name and size of `design.covariance_sizes`.
        levels: (chain, draw, level, response) for each of `design.terms`, by its name. The
            intercept and a common slope have one level.
        engine, sampler: What reports call them.
        rng: For drawing the errors of missing responses.
    """
    load_pymc()
    from mmanova_ppl.draws.realised import finite_covariances

    d, sizes = len(design.responses), design.covariance_sizes
    matrices = _checked(covariances, {name: (m, m) for name, m in sizes.items()}, "covariances")
    values = _checked(levels, {term.name: (term.n_levels, d) for term in design.terms}, "levels")
    leading, *others = {each.shape[:2] for each in (*matrices.values(), *values.values())}
    if others:
        raise MmanovaError("The arrays differ in chains or draws. Take them all from one run.")
    roots = {name: semidefinite_root(each) for name, each in matrices.items()}
    wider, joint = superpopulation_from(design, priors, roots, leading)
    finite = finite_covariances(design, priors, values, matrices, generator_from(rng))
    return Draws(engine, sampler, wider, finite, values, converged=converged, joint=joint)


def _checked(
    given: Mapping[str, ArrayLike], shapes: Mapping[str, tuple[int, int]], option: str
) -> dict[str, Floats]:
    if absent := [name for name in shapes if name not in given]:
        raise MmanovaError(f"`{option}` lacks {listing(absent)}. Give {listing(shapes, 12)}.")
    arrays = {name: np.asarray(given[name], dtype=float) for name in shapes}
    for name, (rows, columns) in shapes.items():
        if arrays[name].shape[2:] != (rows, columns) or not np.isfinite(arrays[name]).all():
            raise MmanovaError(
                f"`{option}` has an array of the shape {arrays[name].shape} for `{name}`. Give "
                f"finite numbers in the shape (chain, draw, {rows}, {columns})."
            )
    return arrays
