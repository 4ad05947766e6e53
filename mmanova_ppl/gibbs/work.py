"""Roughly the multiplications in one sweep, from its tables."""

import numpy as np

from mmanova_ppl.gibbs.compiled.tables import NONE, Tables


def _of_coefficients(tables: Tables, d: int) -> float:
    """Sparse products, and then products and factorisations of small matrices."""
    moves, forms, latent = tables.moves, tables.forms, tables.latent
    sparse = moves.gradients, moves.directions, forms.matrix, latent.design, latent.right_hand_sides
    entries, m = sum(len(matrix.values) for matrix in sparse), tables.covariances.orders.max()
    products = len(moves.component) + len(forms.positions) + 4 * len(latent.kind)
    factors = (~moves.same_precision).sum() / 4 + 3 * len(latent.covariance)
    factors += 40 * len(tables.stages.block) + 3 * len(forms.role)
    return float(d * entries + (m + 3.0) ** 2 * products + (m + 3.0) ** 3 * factors)


def _of_slicing(tables: Tables) -> float:
    """About m² steps for a covariance of order m, each of which factorises all its strata."""
    covariances, latent, spectrum = tables.covariances, tables.latent, tables.spectrum
    orders, hierarchical = covariances.orders.astype(float), covariances.hyperpriors.covariance
    strata = np.where(covariances.is_conjugate, 0.0, 5.0)
    if latent.integrated:
        strata[latent.covariance] = 5
        strata[-1] += len(latent.covariance)
    strata[hierarchical] += 20 / orders[hierarchical]
    if spectrum.block != NONE:
        strata[-1] += 6 * spectrum.n_bins + len(spectrum.eigenvalues) / orders[-1] ** 2
    return float((2 * strata * (orders + 1) ** 2 * (orders + 2) ** 3).sum())


def work_of(tables: Tables) -> float:
    return _of_coefficients(tables, len(tables.latent.responses)) + _of_slicing(tables)
