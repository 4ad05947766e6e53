import numpy as np
import pandas as pd
import pytest
from scipy import stats

import mmanova_ppl as mm
from mmanova_ppl.analytic.compiled import everson_morris
from mmanova_ppl.analytic.strata import Stratum
from mmanova_ppl.checks.refitting import refitter_for
from mmanova_ppl.results.criteria import evaluate
from support import PROBABILITIES, excess, quantile_scores

DRAWS = 12_000


def table_of(size, weak):
    rng = np.random.default_rng(size)
    a, b, x = np.indices((6, 3, 3)).reshape(3, -1)
    values = rng.normal(size=(54, size)) + weak * rng.normal(size=(6, size))[a]
    values += rng.normal(size=(3, size))[b] + 0.5 * rng.normal(size=(6, 3, size))[a, b]
    values += x[:, None] * rng.normal(size=(6, size))[a]
    mixed = values @ np.triu(np.ones((size, size))) * 100.0 ** np.arange(size) + 1e6
    table = pd.DataFrame(mixed).add_prefix("y")
    return table.assign(a=a.astype(str), b=b.astype(str), x=x)


def quantities(draws):
    each = [
        evaluate(population, criterion)
        for population in (draws.superpopulation, draws.finite)
        for criterion in ("log_determinant", "total", "trace")
    ]
    each += [draws.finite.variances()[..., 0], draws.levels["x"][:, :, 0] ** 2]
    each.append(draws.levels["Intercept"][:, :, 0])
    # A ratio between the populations shows whether they were drawn jointly.
    each.append(draws.finite.traces()[..., -1:] / draws.superpopulation.traces())
    return np.moveaxis(np.concatenate(each, axis=-1), -1, 0)


@pytest.mark.parametrize(
    ("size", "terms", "options"),
    [
        (1, "a*b + a*x", {}),
        (2, "a*b + a*x", {}),
        (2, "a/b + a*x", {}),
        (2, "a*b + x + a:x", {"interactions": "free", "fixed": "b"}),
        (2, "a + b + x + I(x**3) + b:I(x**3)", {"fixed": ["b", "b:I(x**3)"]}),
        (3, "a + b + a*x", {}),
    ],
)
def test_a_refit_gives_the_engines_posterior(size, terms, options):
    model = mm.Model(f". ~ {terms}", table_of(size, 0.4), **options)
    expected = quantities(model.fit(draws=DRAWS, rng=1, levels=False, sampler="exact").draws)
    finite = np.isfinite(expected).all(axis=(1, 2))
    points = np.quantile(expected[finite], PROBABILITIES, axis=(1, 2)).T
    refitter = refitter_for(model.design, None, "test")[0]
    responses = model.design.rows.response_matrix()
    tables, gaps = np.stack([responses, 1.02 * responses]), []
    for _, draws, _ in refitter.fit(tables, [np.random.default_rng(2) for _ in tables], DRAWS):
        found = quantities(draws)
        assert draws.sampler == "exact" and (found[~finite] == -np.inf).all()
        pairs = zip(found[finite], points, strict=True)
        gaps.append(excess(quantile_scores(values, each, DRAWS) for values, each in pairs))
    assert gaps[0] < 1 < gaps[1]


@pytest.mark.parametrize(("df", "square"), [(1, 1e-3), (5, 1e-8), (5, 2), (400, 300)])
def test_a_batch_far_below_the_noise_is_drawn_exactly(df, square):
    strata = (
        Stratum("a", (0, 1), np.ones(1), np.sqrt([[square]]), df),
        Stratum("residual", (1,), np.ones(1), np.sqrt([[600.0]]), 600),
    )
    own, noise = everson_morris.sample(strata, np.random.default_rng(1), DRAWS)[:, 0, 0] ** 2
    ratio = stats.f(df, 600)
    shares = ratio.cdf(square / df * noise / (own + noise)) / ratio.cdf(square / df)
    assert stats.kstest(shares, "uniform").pvalue > 1e-4
    pooled = square / (own + noise) + 600 / noise
    assert stats.kstest(pooled, stats.chi2(df + 600).cdf).pvalue > 1e-4


def test_estimates_of_exactly_zero_go_to_the_gibbs_sampler():
    table = table_of(2, 1)
    table[["y0", "y1"]] -= table.groupby("a")[["y0", "y1"]].transform("mean")
    design = mm.Model(". ~ a + b + x", table).design
    refitter = refitter_for(design, None, "test")[0]
    responses = design.rows.response_matrix()[None]
    ((_, draws, converged),) = refitter.fit(responses, [np.random.default_rng(1)], 400)
    assert draws.sampler == "gibbs" and all(converged) and np.isfinite(quantities(draws)).all()
