"""The strata against the same model written with n × n matrices."""

import numpy as np
import pytest
from closed_form import BLOCKS, SPELLINGS, table_of
from hypothesis import given, settings
from hypothesis import strategies as st
from layouts import ORTHOGONAL, dense, dense_flat, layout
from scipy import linalg, stats

import mmanova_ppl as mm
from mmanova_ppl import analytic
from mmanova_ppl.analytic.levels import LevelSampler
from mmanova_ppl.analytic.strata import stratify
from mmanova_ppl.analytic.subspaces import member_roots
from support import excess

DRAWS = 20_000
NAMES = [*ORTHOGONAL, *BLOCKS, *SPELLINGS]


def design_of(name):
    if name in ORTHOGONAL:
        formula, table, options = layout(name)
        return mm.Model(formula, table, **options).design
    terms, options = (BLOCKS | SPELLINGS)[name]
    return mm.Model(f"y0 + y1 ~ {terms}", table_of(2), **options).design


def some_covariances(design, seed):
    rng, orders = np.random.default_rng(seed), design.covariance_sizes.items()
    return {name: stats.wishart(m + 3, np.eye(m) / 10).rvs(random_state=rng) for name, m in orders}


def bare_strata(design):
    priors = {n: mm.InverseWishart(np.zeros((m, m))) for n, m in design.covariance_sizes.items()}
    assert analytic.obstacles(design, priors) == ()
    return stratify(design, priors)


def roots_of(design, covariances, draws):
    strata = bare_strata(design)
    roots = [each.scales[:, None] * np.linalg.cholesky(covariances[each.name]) for each in strata]
    return [np.repeat(root[..., None], draws, -1) for root in roots]


def by_term(covariance, k, n_levels):
    """The covariance of a block's levels, ordered by term, level and response."""
    full = np.einsum("iajb,lm->ilajmb", covariance.reshape(k, 2, k, 2), np.eye(n_levels))
    return full.reshape(2 * k * n_levels, -1)


def dense_log_likelihood(design, covariances):
    free = linalg.null_space(dense_flat(design).T)
    total = np.kron(np.eye(free.shape[1]), covariances["residual"])
    for block in design.blocks:
        columns = [dense(design, t) @ t.centre(np.eye(t.n_levels)) for t in block.terms]
        loading = np.kron(free.T @ np.hstack(columns), np.eye(2))
        levels = by_term(covariances[block.name], len(columns), block.terms[0].n_levels)
        total += loading @ levels @ loading.T
    values = (free.T @ design.rows.response_matrix()).ravel()
    return -(np.linalg.slogdet(total)[1] + values @ np.linalg.solve(total, values)) / 2


def strata_log_likelihood(design, covariances):
    total, roots = 0.0, roots_of(design, covariances, 1)
    for stratum in bare_strata(design):
        root = np.hstack(member_roots(roots, stratum.members, stratum.loadings))[..., 0]
        fit = np.trace(np.linalg.solve(root @ root.T, stratum.root @ stratum.root.T))
        total -= (stratum.df * np.linalg.slogdet(root @ root.T)[1] + fit) / 2
        if stratum.loadings:
            # The estimates are not orthonormal coordinates where the slopes are oblique.
            total += stratum.df * np.linalg.slogdet(stratum.loadings[-1])[1]
    return total


@pytest.mark.parametrize("name", NAMES)
def test_the_strata_give_the_likelihood_of_the_rows(name):
    design = design_of(name)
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
    """Every term's levels from their joint normal, as (level, response, draw)."""
    terms = [t for t in design.terms if t.flat] + [t for b in design.blocks for t in b.terms]
    bases = [
        design.flat_basis(t) if t.flat else linalg.orth(t.centre(np.eye(t.n_levels))) for t in terms
    ]
    loading = np.hstack([dense(design, t) @ basis for t, basis in zip(terms, bases, strict=True)])
    prior = [np.zeros((2 * t.df, 2 * t.df)) for t in terms if t.flat]
    for block in design.blocks:
        count = bases[terms.index(block.terms[0])].shape[1]
        prior.append(by_term(np.linalg.inv(covariances[block.name]), len(block.terms), count))
    noise = np.linalg.inv(covariances["residual"])
    precision = np.kron(loading.T @ loading, noise) + linalg.block_diag(*prior)
    pull = (loading.T @ design.rows.response_matrix() @ noise).ravel()
    values = np.linalg.solve(precision, pull)[:, None] + linalg.solve_triangular(
        linalg.cholesky(precision), rng.standard_normal((len(pull), draws))
    )
    parts = np.split(values.reshape(-1, 2, draws), np.cumsum([b.shape[1] for b in bases])[:-1])
    return {t.name: np.tensordot(b, p, 1) for t, b, p in zip(terms, bases, parts, strict=True)}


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
    return LevelSampler(design, keep_levels).draw(rng, roots_of(design, covariances, draws))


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


@pytest.mark.parametrize("name", NAMES)
def test_levels_have_exactly_their_joint_normal(name):
    design = design_of(name)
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
    design = design_of(name)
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
@pytest.mark.parametrize("name", [*ORTHOGONAL, "above a plain batch", "within a fixed factor"])
def test_finite_populations_follow_from_that_normal(name, keep_levels):
    assert excess(scatter_scores(name, keep_levels)) < 1


def test_that_comparison_sees_five_percent_too_much_noise():
    assert excess(scatter_scores("nested", True, inflation=1.05)) > 1
