import tracemalloc
from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import mmanova_ppl as mm
from mmanova_ppl.analytic.known import engine as known_correlation
from mmanova_ppl.analytic.known import finite as known_finite
from mmanova_ppl.analytic.known import levels as known_levels
from mmanova_ppl.analytic.known.bases import Root, decompose
from mmanova_ppl.analytic.known.inversion import Spectrum, draw_variances
from support import (
    PROBABILITIES,
    excess,
    excess_over_expected,
    expected_posterior,
    quantile_scores,
    real_table,
)


def kernel(size, length):
    return mm.exponential_correlation(np.arange(size), length)


def table_of(size, shape=(4, 3, 2), seed=1):
    rng = np.random.default_rng(seed)
    a, b, x = np.indices(shape).reshape(3, -1)
    values = rng.normal(size=(len(a), size)) + rng.normal(size=(shape[0], size))[a]
    values += 0.7 * rng.normal(size=(*shape[:2], size))[a, b]
    table = pd.DataFrame(values @ np.linalg.cholesky(kernel(size, 2)).T).add_prefix("y")
    return pd.concat([table, pd.DataFrame({"a": a, "b": b}).astype(str)], axis=1), x


def grid_quantiles(log_density, grids):
    """Each axis's marginal quantiles, from the midpoint rule on grids of logarithms."""
    weights = np.exp(log_density - log_density.max())
    for axis, grid in enumerate(grids):
        mass = weights.sum(axis=tuple(other for other in range(len(grids)) if other != axis))
        edges = grid + (grid[1] - grid[0]) / 2
        yield np.exp(np.interp(PROBABILITIES, np.cumsum(mass) / mass.sum(), edges))


def scale_scores(fit, points):
    scales = fit.draws.superpopulation.scales
    return [quantile_scores(scales[..., place], each) for place, each in enumerate(points)]


def stratum_log_density(covariance, scatter, df, prior):
    log_determinant = np.linalg.slogdet(covariance)[1]
    quadratic = np.einsum("...ii", np.linalg.solve(covariance, scatter))
    return -(df / 2 + prior / len(scatter)) * log_determinant - quadratic / 2


@pytest.mark.parametrize("lengths", [(2, 2), (6, 0.8), (3, 1e-3), (1e-3, 3)])
def test_one_way_variances_match_quadrature_on_full_matrices(lengths):
    table, _ = table_of(4, (3, 2, 1))
    own, noise = (kernel(4, length) for length in lengths)
    values = table.filter(like="y").to_numpy().reshape(3, 2, 4)
    between = values.mean(axis=1) - values.mean(axis=(0, 1))
    within = (values - values.mean(axis=1, keepdims=True)).reshape(6, 4)
    grids = np.linspace(-12, 7, 260), np.linspace(-3, 4, 160)
    batch, error = (np.exp(each)[..., None, None] for each in np.ix_(*grids))

    def points(prior):
        density = stratum_log_density(
            2 * batch * own + error * noise, 2 * between.T @ between, 2, prior
        )
        density = density + stratum_log_density(error * noise, within.T @ within, 3, 1)
        return grid_quantiles(density + sum(np.ix_(*grids)), grids)

    correlation = {"a": own, "residual": noise}
    fit = mm.fit("y0 + y1 + y2 + y3 ~ a", table, correlation=correlation, draws=20_000, rng=1)
    assert (fit.engine, fit.sampler) == ("analytic", "exact")
    assert excess(scale_scores(fit, points(prior=1))) < 1
    assert excess(scale_scores(fit, points(prior=1.2))) > 1


def test_nested_variances_match_quadrature():
    table, _ = table_of(5)
    matrix = kernel(5, 2)
    white = np.linalg.solve(np.linalg.cholesky(matrix), table.filter(like="y").T).T
    white = white.reshape(4, 3, 2, 5)
    means = [white.mean(axis=axes, keepdims=True) for axes in [(0, 1, 2), (1, 2), 2, ()]]
    squares = [((means[k + 1] - means[k] + 0 * white) ** 2).sum() for k in range(3)]
    grids = np.linspace(-12, 4, 200), np.linspace(-9, 2, 200), np.linspace(-1.2, 1.2, 90)
    a, cask, error = map(np.exp, np.ix_(*grids))
    strata = zip(
        [6 * a + 2 * cask + error, 2 * cask + error, error], squares, [3, 8, 12], strict=True
    )
    density = sum(-(5 * df / 2 + 1) * np.log(m) - total / m / 2 for m, total, df in strata)
    points = list(grid_quantiles(density + sum(np.ix_(*grids)), grids))
    fits = [
        mm.fit(". ~ a/b", table, correlation=each, draws=20_000, rng=1, levels=False)
        for each in (matrix, kernel(5, 1.5))
    ]
    assert excess(scale_scores(fits[0], points)) < 1 < excess(scale_scores(fits[1], points))


@pytest.mark.parametrize("ratio", [0.0, 0.5, 1.0, 1.02, 50.0, 1e14])
def test_inversion_holds_when_the_posterior_is_sharp_or_far_from_the_estimates(ratio):
    size, rng = 2000, np.random.default_rng(1)
    spectrum = Spectrum(np.ones(size), np.full(size, 5 * ratio), 5)
    own, noise = draw_variances([spectrum], 18.0 * size, 18 * size, 8000, rng).T
    # In terms of t = σ²_ε / M, the posterior is a truncated F with a gamma beside it.
    t = noise / (own + noise)
    pooled = (18 * size + 5 * size * ratio * t) / noise
    assert stats.kstest(pooled, stats.chi2(23 * size).cdf).pvalue > 1e-4
    edges = np.linspace(t.min() * (1 - 0.01 * (ratio > 0.9)) ** 3, min(1, 1.05 * t.max()), 20_001)
    middles = (edges[1:] + edges[:-1]) / 2
    logs = (5 * size / 2 - 1) * np.log(middles) - 23 * size / 2 * np.log(18 + 5 * ratio * middles)
    cumulative = np.r_[0, np.cumsum(np.exp(logs - logs.max()))]
    assert stats.kstest(np.interp(t, edges, cumulative / cumulative[-1]), "uniform").pvalue > 1e-4


@pytest.mark.parametrize(
    "case", ["dyestuff2", "penicillin", "pastes", "machines_free", "sleepstudy"]
)
def test_one_response_gives_the_papers_posterior(case):
    formula, file, options = {
        "dyestuff2": ("Yield ~ Batch", "dyestuff2", {}),
        "penicillin": ("diameter ~ plate + sample", "penicillin", {}),
        "pastes": ("strength ~ batch/cask", "pastes", {}),
        "machines_free": ("score ~ C(Worker)*Machine", "machines", {"interactions": "free"}),
        "sleepstudy": ("Reaction ~ C(Subject)*Days", "sleepstudy", {}),
    }[case]
    expected = expected_posterior(case)
    fit = mm.fit(formula, real_table(f"{file}.csv"), correlation=[[1.0]], rng=1, **options)
    assert excess_over_expected(fit, expected) < 1


@cache
def crossed(kind, levels=True, size=5):
    table, x = table_of(size)
    matrices = {
        "shared": [kernel(size, 2)] * 3,
        "white": [kernel(size, 5), kernel(size, 1), np.eye(size)],
        "general": [kernel(size, 5), np.eye(size), kernel(size, 1)],
        "nested": [kernel(size, 2)] * 3,
    }[kind]
    names = ["a", "a:b" if kind == "nested" else "b", "residual"]
    correlation = dict(zip(names, matrices, strict=True))
    formula = f". ~ a + {names[1]} + x"
    return mm.fit(formula, table.assign(x=x), correlation=correlation, rng=1, levels=levels)


@pytest.mark.parametrize("kind", ["shared", "white", "general", "nested"])
def test_levels_match_the_dense_conditional_normal(kind):
    fit = crossed(kind)
    design, scaled = fit.design, fit.draws.superpopulation
    blocks = [
        np.eye(term.size)[design.row_levels(term)] * design.row_weights(term)[:, None]
        for term in design.terms
    ]
    # A centred batch lives on its contrasts.
    bases = [design.contrasts(t).basis() if t.centred else np.eye(t.size) for t in design.terms]
    columns = np.hstack([block @ basis for block, basis in zip(blocks, bases, strict=True)])
    owners = np.repeat([term.name for term in design.terms], [each.shape[1] for each in bases])
    scores = []
    for draw, matrices in enumerate(scaled.matrices()[0, :300]):
        precisions = dict(zip(scaled.names, np.linalg.inv(matrices), strict=True))
        precision = np.kron(columns.T @ columns, precisions["residual"])
        precision += sum(
            np.kron(np.diag(owners == name), each) for name, each in precisions.items()
        )
        shift = (columns.T @ design.rows.response_matrix() @ precisions["residual"]).ravel()
        drawn = [
            b.T @ fit.draws.levels[t.name][0, draw]
            for t, b in zip(design.terms, bases, strict=True)
        ]
        gap = np.concatenate(drawn).ravel() - np.linalg.solve(precision, shift)
        scores.append(np.linalg.cholesky(precision).T @ gap)
    scores = np.array(scores)
    assert excess([scores.mean(axis=0) * np.sqrt(300)]) < 1
    assert stats.kstest((scores**2).sum(axis=1), stats.chi2(scores.shape[1]).cdf).pvalue > 1e-3
    assert (
        stats.kstest(1.1 * (scores**2).sum(axis=1), stats.chi2(scores.shape[1]).cdf).pvalue < 1e-3
    )


@pytest.mark.parametrize("size", [3, 20, 30])
def test_finite_criteria_are_those_of_the_levels_and_errors(size):
    table, _ = table_of(size, (4, 2, 3))
    fit = mm.fit(". ~ a*b", table, fixed="b", correlation=kernel(size, 2), draws=8, rng=1)
    design, finite = fit.design, fit.draws.finite
    fitted = sum(fit.draws.levels[t.name][:, :, design.row_levels(t)] for t in design.terms)
    rows = {"residual": (design.rows.response_matrix() - fitted, 24)}
    for term in design.terms[1:]:
        by_level = np.moveaxis(fit.draws.levels[term.name], 2, 0)
        rows[term.name] = np.moveaxis(design.contrasts(term).project(by_level), 0, 2), term.df
    for place, name in enumerate(finite.names):
        matrices = rows[name][0].mT @ rows[name][0] / rows[name][1]
        diagonals = np.einsum("...ii->...i", matrices)
        np.testing.assert_allclose(finite.variances()[:, :, place], diagonals)
        np.testing.assert_allclose(finite.traces()[..., place], diagonals.sum(axis=-1))
        np.testing.assert_allclose(finite.totals()[..., place], matrices.sum(axis=(2, 3)))
        assert finite.ranks[place] == np.linalg.matrix_rank(matrices[0, 0])
        expected = np.linalg.slogdet(matrices)[1] if finite.ranks[place] == size else -np.inf
        np.testing.assert_allclose(finite.log_determinants[..., place], expected)


@pytest.mark.parametrize("count", [2, 6, 9])
def test_the_bordered_determinant_is_the_plain_one(count):
    rng = np.random.default_rng(count)
    fixed, rows = rng.normal(size=(count + 4, 8)), rng.normal(size=(5, 3, 8))
    expected = np.linalg.slogdet(fixed.T @ fixed + rows.mT @ rows)[1]
    np.testing.assert_allclose(known_finite._log_determinant_with(fixed)(rows), expected)


@pytest.mark.parametrize("kind", ["shared", "white", "general", "nested"])
def test_criteria_read_off_in_the_basis_equal_those_turned_back(kind, monkeypatch):
    def with_vectors(matrices, _):
        bases, roots = decompose(matrices, turning_back=False)
        for basis in bases:
            if basis.orthonormal:
                basis.vectors = Root(basis.coordinates(np.eye(30)), is_lower=False)
        return bases, roots

    # The same normal numbers give the same draws only on the same axes.
    monkeypatch.setattr(known_correlation, "decompose", with_vectors)
    turned = crossed.__wrapped__(kind, False, 30).draws.finite
    monkeypatch.setattr(known_levels, "FEW_RESPONSES", 0)
    fit = crossed.__wrapped__(kind, False, 30)
    np.testing.assert_allclose(fit.draws.finite.traces(), turned.traces(), rtol=1e-5)
    np.testing.assert_allclose(fit.draws.finite.totals(), turned.totals(), rtol=1e-4)
    with pytest.raises(mm.MmanovaError, match="levels=True"):
        fit.shares()


@settings(derandomize=True, max_examples=6, deadline=None)
@given(st.integers(0, 1000))
def test_mixing_the_responses_and_their_matrices_alike_keeps_the_variances(seed):
    rng = np.random.default_rng(seed)
    table, _ = table_of(4, seed=seed)
    mixing = rng.normal(size=(4, 4)) * 10.0 ** rng.integers(-4, 5, (4, 1))
    mixed = table.assign(**(table.filter(like="y") @ mixing.T).add_prefix("y"))
    matrices = {"a": kernel(4, 5), "b": kernel(4, 1), "residual": kernel(4, 1)}
    moved = {name: mixing @ each @ mixing.T for name, each in matrices.items()}
    scales = [
        mm.fit(". ~ a + b", data, correlation=each, draws=40, rng=1).draws.superpopulation.scales
        for data, each in [(table, matrices), (mixed, moved)]
    ]
    np.testing.assert_allclose(*scales, rtol=1e-4)


def test_many_responses_need_no_matrix_for_each_draw(tmp_path):
    size = 600
    table, _ = table_of(size)
    tracemalloc.start()
    fit = mm.fit(". ~ a*b", table, correlation=kernel(size, 2), draws=1000, rng=1, levels=False)
    summary = fit.summary()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 100 * 8 * size**2
    assert summary.loc[("super", "residual", "trace"), "q50"] == pytest.approx(size, rel=0.05)
    assert "singular (rank 24 of 600)" in str(fit)
    with pytest.raises(mm.MmanovaError, match="named criterion"):
        fit.covariances()
    fit.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(mm.load(tmp_path / "fit.nc").summary(), summary)


def test_what_has_no_closed_form_or_no_posterior_says_so():
    table, _ = table_of(3)
    correlation = {"a": kernel(3, 5), "a:b": kernel(3, 1), "residual": np.eye(3)}
    with pytest.raises(mm.MmanovaError, match="`a:b` adds to the variance of `a`"):
        mm.fit(". ~ a/b", table, correlation=correlation, engine="analytic")
    exact = table.assign(**table.groupby("a")[["y0", "y1", "y2"]].transform("mean"))
    with pytest.raises(mm.MmanovaError, match="exactly"):
        mm.fit(". ~ a", exact, correlation=np.eye(3))
