"""The strata against the same model written with n × n matrices."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from layouts import ORTHOGONAL, dense, dense_flat, layout
from scipy import linalg, stats

import mmanova_ppl as mm
from mmanova_ppl.analytic.levels import LevelSampler
from mmanova_ppl.analytic.strata import stratify
from support import excess

DRAWS = 20_000


def some_covariances(design, seed):
    draws = stats.wishart(5, np.eye(2) / 10).rvs(len(design.super_names), random_state=seed)
    return dict(zip(design.super_names, draws.reshape(-1, 2, 2), strict=True))


def dense_log_likelihood(design, covariances):
    free = linalg.null_space(dense_flat(design).T)
    total = np.kron(np.eye(free.shape[1]), covariances["residual"])
    for term in design.batches:
        loading = free.T @ dense(design, term) @ term.centre(np.eye(term.size))
        total += np.kron(loading @ loading.T, covariances[term.name])
    values = (free.T @ design.rows.response_matrix()).ravel()
    return -(np.linalg.slogdet(total)[1] + values @ np.linalg.solve(total, values)) / 2


def strata_log_likelihood(design, covariances):
    strata = stratify(design, dict.fromkeys(covariances, mm.InverseWishart(np.zeros((2, 2)))))
    total = 0.0
    for stratum in strata:
        mean = sum(strata[k].scales ** 2 * covariances[strata[k].name] for k in stratum.members)
        fit = np.trace(np.linalg.solve(mean, stratum.root @ stratum.root.T))
        total -= (stratum.df * np.linalg.slogdet(mean)[1] + fit) / 2
    return total


@pytest.mark.parametrize("name", ORTHOGONAL)
def test_the_strata_give_the_likelihood_of_the_rows(name):
    formula, table, options = layout(name)
    design = mm.Model(formula, table, **options).design
    assert design.obstacles == ()
    covariances = some_covariances(design, 1)
    expected = dense_log_likelihood(design, covariances)
    assert strata_log_likelihood(design, covariances) == pytest.approx(expected, rel=1e-9)


@settings(derandomize=True, max_examples=120, deadline=None)
@given(st.sampled_from(list(ORTHOGONAL)), st.integers(0, 10**6), st.booleans())
def test_whatever_is_called_orthogonal_is(name, seed, repeat):
    """Drop or repeat the rows of one cell, margin or level: only some results stay orthogonal."""
    formula, table, options = layout(name)
    rng = np.random.default_rng(seed)
    labels = table.select_dtypes(exclude="number")
    columns = list(rng.choice(labels.columns, rng.integers(1, 3), replace=False))
    chosen = (labels[columns] == labels[columns].iloc[rng.integers(len(table))]).all(axis=1)
    table = table.iloc[[*table.index, *table.index[chosen]]] if repeat else table[~chosen]
    try:
        design = mm.Model(formula, table, **options).design
    except mm.MmanovaError:
        return
    whole = np.hstack([dense(design, term) for term in design.terms])
    assert design.residual_df == len(table) - np.linalg.matrix_rank(whole)
    errors = linalg.null_space(whole.T).T @ design.rows.response_matrix()
    np.testing.assert_allclose(design.residual_scatter, errors.T @ errors, rtol=1e-7)
    if design.is_orthogonal:
        covariances = some_covariances(design, seed)
        expected = dense_log_likelihood(design, covariances)
        assert strata_log_likelihood(design, covariances) == pytest.approx(expected, rel=1e-9)


def dense_levels(design, covariances, rng, draws=DRAWS):
    """Draws of every term's levels from their joint normal, as (level, response, draw)."""
    bases = [
        design.flat_basis(term) if term.flat else linalg.orth(term.centre(np.eye(term.size)))
        for term in design.terms
    ]
    pairs = list(zip(design.terms, bases, strict=True))
    loading = np.hstack([dense(design, term) @ basis for term, basis in pairs])
    precisions = {name: np.linalg.inv(matrix) for name, matrix in covariances.items()}
    prior = [
        np.kron(np.eye(basis.shape[1]), precisions.get(term.name, np.zeros((2, 2))))
        for term, basis in pairs
    ]
    precision = np.kron(loading.T @ loading, precisions["residual"]) + linalg.block_diag(*prior)
    pull = (loading.T @ design.rows.response_matrix() @ precisions["residual"]).ravel()
    noise = linalg.solve_triangular(
        linalg.cholesky(precision), rng.standard_normal((len(pull), draws))
    )
    values = np.linalg.solve(precision, pull)[:, None] + noise
    parts = np.split(values.reshape(-1, 2, draws), np.cumsum([b.shape[1] for b in bases])[:-1])
    return {t.name: np.tensordot(b, part, 1) for (t, b), part in zip(pairs, parts, strict=True)}


def scatter(rows):
    return np.einsum("rin,rjn->ijn", rows, rows)


def differences(first, second):
    """Standard scores for the means and mean squares of two sets of independent draws."""
    first, second = (np.reshape(each, (-1, DRAWS)) for each in (first, second))
    centre = second.mean(axis=1, keepdims=True)
    for power in (1, 2):
        one, other = (first - centre) ** power, (second - centre) ** power
        error = np.sqrt((one.var(axis=1) + other.var(axis=1)) / DRAWS)
        yield (one.mean(axis=1) - other.mean(axis=1)) / error


def sampled_levels(design, covariances, rng, keep_levels, draws=DRAWS):
    replications = [*(term.replication for term in design.batches), 1]
    roots = np.linalg.cholesky(np.array(list(covariances.values())))
    roots = roots * np.sqrt(replications)[:, None, None]
    return LevelSampler(design, keep_levels).draw(rng, np.repeat(roots[..., None], draws, -1))


class UnitVectors:
    """Noise that is zero in draw 0 and a new unit vector in each later draw.

    Levels are linear in the noise, so this gives their mean and covariance with no sampling error.
    """

    used = 1

    def standard_normal(self, shape):
        count = int(np.prod(shape[:-1]))
        self.used += count
        assert self.used <= shape[-1]
        return np.eye(count, shape[-1], self.used - count).reshape(shape)


@pytest.mark.parametrize("name", ORTHOGONAL)
def test_levels_have_exactly_their_joint_normal(name):
    formula, table, options = layout(name)
    design = mm.Model(formula, table, **options).design
    covariances, moments = some_covariances(design, 2), []
    for levels in (
        dense_levels(design, covariances, UnitVectors(), 600),
        sampled_levels(design, covariances, UnitVectors(), True, 600).levels,
    ):
        values = np.concatenate([levels[term.name] for term in design.terms]).reshape(-1, 600)
        spread = values - values[:, :1]
        moments.append(np.column_stack([values[:, 0], spread @ spread.T]))
    np.testing.assert_allclose(*moments, atol=1e-10)


def scatter_scores(name, keep_levels, inflation=1.0):
    formula, table, options = layout(name)
    design = mm.Model(formula, table, **options).design
    covariances, rng = some_covariances(design, 2), np.random.default_rng(3)
    expected = dense_levels(design, covariances, rng)
    covariances["residual"] *= inflation
    found = sampled_levels(design, covariances, rng, keep_levels)
    fitted = sum(np.tensordot(dense(design, t), expected[t.name], 1) for t in design.terms)
    errors = design.rows.response_matrix()[:, :, None] - fitted
    extra = sum(map(scatter, found.errors))
    yield from differences(design.residual_scatter[:, :, None] + extra, scatter(errors))
    for term in design.terms:
        if term.factors:
            contrasts = design.contrasts(term).project(expected[term.name])
            yield from differences(scatter(found.contrasts[term.name]), scatter(contrasts))
        else:
            yield from differences(found.levels[term.name], expected[term.name])


@pytest.mark.parametrize("keep_levels", [True, False])
@pytest.mark.parametrize("name", ORTHOGONAL)
def test_finite_populations_follow_from_that_normal(name, keep_levels):
    assert excess(scatter_scores(name, keep_levels)) < 1


def test_that_comparison_sees_five_percent_too_much_noise():
    assert excess(scatter_scores("nested", True, inflation=1.05)) > 1
