"""Ridge regressions by conjugate gradients. They shape the coordinates, never the target."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy import sparse

from mmanova_ppl.design.records import INTERCEPT
from mmanova_ppl.mcmc.coordinates.regression import Regression
from mmanova_ppl.support.arrays import Floats


def solve(apply: Callable[[Floats], Floats], diagonal: Floats, targets: Floats) -> Floats:
    """Solve a positive definite system for every column at once, which SciPy's `cg` cannot."""
    solution, residual = np.zeros_like(targets), targets.copy()
    direction = residual / diagonal[:, None]
    size = np.einsum("ij,ij->j", residual, direction)
    enough = 1e-22 * size
    for _ in range(1000):
        active = size > enough
        if not active.any():
            break
        image = apply(direction)
        curvature = np.einsum("ij,ij->j", direction, image)
        step = np.divide(size, curvature, out=np.zeros_like(size), where=active & (curvature > 0))
        solution += step * direction
        residual -= step * image
        scaled = residual / diagonal[:, None]
        previous, size = size, np.einsum("ij,ij->j", residual, scaled) * (step > 0)
        direction = scaled + direction * (size / np.where(active, previous, 1))
    return solution


def effects_of(regression: Regression, levels: Sequence[Floats]) -> Floats:
    pairs = zip(regression.terms, levels, strict=True)
    return np.concatenate([part.effects(values) for part, values in pairs])


def ridge_fit(
    regression: Regression, bases: Sequence[sparse.csr_array], penalties: Floats, diagonal: Floats
) -> list[Floats]:
    """Each term's coefficients, with a penalty for each and whitened errors of unit variance."""
    size = len(regression.whitener)
    term_ends = np.cumsum([basis.shape[1] for basis in bases])[:-1]
    effect_ends = np.cumsum([part.matrix.shape[1] for part in regression.terms])[:-1]
    projectors = regression.views.mT @ regression.views
    transposes = [basis.T for basis in bases]

    def effects(coefficients: Floats) -> Floats:
        parts = zip(bases, np.split(coefficients, term_ends), strict=True)
        return effects_of(regression, [basis @ part for basis, part in parts])

    def pull_back(scores: Floats) -> Floats:
        total = np.zeros((regression.matrix.shape[1], size))
        seen = np.einsum("ij,ijk->ik", scores, projectors[regression.column_pattern])
        np.add.at(total, regression.column_effect, seen)
        parts = zip(transposes, regression.terms, np.split(total, effect_ends), strict=True)
        return np.concatenate([basis @ term.pull_back(part) for basis, term, part in parts])

    def apply(column: Floats) -> Floats:
        coefficients = column.reshape(-1, size)
        image = pull_back(regression.gram @ effects(coefficients))
        return (image + penalties[:, None] * coefficients).reshape(-1, 1)

    # Start from the mean, which may dwarf everything else.
    start = np.zeros((len(penalties), size))
    names = [part.term.name for part in regression.terms]
    if INTERCEPT in names:
        roots = regression.terms[names.index(INTERCEPT)].matrix.data
        mean = np.nanmean(regression.responses / roots[:, None], axis=0)
        np.split(start, term_ends)[names.index(INTERCEPT)][:] = np.linalg.solve(
            regression.whitener, mean
        )
    score = pull_back(regression.columns.T @ regression.errors(effects(start)))
    change = solve(apply, np.repeat(diagonal + penalties, size), score.reshape(-1, 1))
    return np.split(start + change.reshape(-1, size), term_ends)
