"""Intraclass correlations and decision studies."""

import itertools
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import mmanova_ppl as mm
from support import PROBABILITIES, excess, quantile_scores, real_table

SIZES = {"task": 5, "rater": 2}


def at_the_moment_estimates(fit):
    values = fit.moment_estimates().to_numpy()[None, None]
    single = fit.draws.taken(lambda each: each[:1, :1])
    own = replace(single.superpopulation, values=values)
    return replace(fit, draws=replace(single, superpopulation=own))


@pytest.fixture(scope="module")
def scores():
    """Simulated persons × tasks × raters, twice each, with every interaction."""
    rng, shape = np.random.default_rng(1), (14, 6, 5, 2)
    cells = itertools.product(*map(range, shape))
    table = pd.DataFrame(cells, columns=["person", "task", "rater", "again"]).astype(str)
    table["y"] = rng.normal(size=len(table))
    deviations = {(0,): 1.2, (1,): 1.5, (2,): 1.5, (0, 1): 1, (0, 2): 1, (1, 2): 1, (0, 1, 2): 0.8}
    for axes, deviation in deviations.items():
        own = [size if axis in axes else 1 for axis, size in enumerate(shape)]
        table["y"] += np.broadcast_to(rng.normal(0, deviation, own), shape).ravel()
    return table


@pytest.fixture(scope="module")
def both(scores):
    formula = "y ~ person*task*rater"
    return [mm.fit(formula, scores, interactions=each, rng=1) for each in ("centred", "free")]


@pytest.mark.parametrize(
    ("weights", "expected"),
    [(None, [[0.6382, 0.5902], [0.5804, 0.5438]]), ({"W": 1, "V": -1}, [0.3000, 0.2412])],
)
@pytest.mark.parametrize("standardize", [False, True])
def test_mgenova_s_decision_study(weights, expected, standardize):
    table = real_table("mgenova_table12.csv")
    fit = mm.fit("V + W ~ C(Person) + C(Task)", table, standardize=standardize, draws=8, rng=1)
    found = at_the_moment_estimates(fit).reliability("Person", {"Task": 6}, weights=weights)
    np.testing.assert_allclose(found.to_dataarray()[:, 0, 0], expected, atol=5e-5)


def test_the_formulas_are_brennan_s_however_interactions_were_centred(both):
    free = both[1].moment_estimates()[:, 0, 0].to_series()
    assert both[0].moment_estimates()[0, 0, 0] > 1.05 * free["person"]
    relative = free["person:task"] / 5 + free["person:rater"] / 2
    relative += free["person:task:rater"] / 10 + free["residual"] / 30
    absolute = relative + free["task"] / 5 + free["rater"] / 2 + free["task:rater"] / 10
    expected = free["person"] / (free["person"] + np.array([relative, absolute]))
    for fit in map(at_the_moment_estimates, both):
        found = fit.reliability("person", SIZES | {"residual": 3}).to_dataarray()
        np.testing.assert_allclose(found.squeeze(), expected)
        assert fit.intraclass("person").item() == pytest.approx(free["person"] / free.sum())


def test_the_posteriors_do_not_depend_on_centring_either(both):
    def disagreement(first, second):
        points = np.quantile(second, PROBABILITIES)
        return excess([quantile_scores(first.squeeze("response"), points, second.size / 2)])

    assert disagreement(*(fit.intraclass("person") for fit in both)) < 1
    assert disagreement(*(fit.reliability("person", SIZES)["absolute"] for fit in both)) < 1
    variances = both[0].standard_deviations() ** 2
    as_fitted = variances.sel(batch="person") / variances.sum("batch")
    assert disagreement(as_fitted, both[1].intraclass("person")) > 1
    assert both[0].intraclass("rater").min() > 0


def test_raters_within_tasks():
    formula = "Score ~ (1|Person) + (1|Task) + (1|Rater:Task) + (1|Person:Task)"
    fit = mm.fit(formula, real_table("brennan_3_2.csv"), interactions="free", draws=8, rng=1)
    found = at_the_moment_estimates(fit).reliability("Person", {"Task": 3, "Rater": 4})
    person, task, rater, cell, residual = fit.moment_estimates()[:, 0, 0].to_numpy()
    relative = cell / 3 + residual / 12
    errors = np.array([relative, relative + task / 3 + rater / 12])
    np.testing.assert_allclose(found.to_dataarray().squeeze(), person / (person + errors))


def test_a_fixed_facet_belongs_to_the_universe_score(scores):
    fit = mm.fit("y ~ person*task", scores, fixed="task", interactions="free", draws=8, rng=1)
    person, cell, residual = fit.moment_estimates()[:, 0, 0].to_numpy()
    found = at_the_moment_estimates(fit).reliability("person", {}).to_dataarray()
    np.testing.assert_allclose(found, (person + cell / 6) / (person + cell / 6 + residual / 6))


def test_repeatability_and_the_spearman_brown_formula(iris):
    single = iris.intraclass("Species")
    assert single.dims == ("chain", "draw", "response")
    assert "rests on the prior" in single.attrs["notes"]
    np.testing.assert_allclose(single + iris.intraclass("residual"), 1)
    mean_of_four = iris.reliability("Species", {"residual": 4})["relative"]
    np.testing.assert_allclose(mean_of_four, 4 * single / (1 + 3 * single))


def test_several_batches_have_the_sum_of_their_shares(both):
    fit = both[0]
    apart = fit.intraclass("person") + fit.intraclass("person:task")
    np.testing.assert_allclose(fit.intraclass(["person", "task:person", "person"]), apart)
    np.testing.assert_allclose(fit.intraclass(fit.design.super_names), 1)


@pytest.mark.parametrize("weights", [None, [2]])
def test_several_sizes_give_a_curve(both, weights):
    sizes = {"task": range(1, 5), "residual": 2, "rater": np.array([1, 3, np.inf])}
    curve = both[1].reliability("person", sizes, weights=weights)
    assert curve["absolute"].dims[:4] == ("chain", "draw", "task", "rater")
    for task, rater in itertools.product(sizes["task"], sizes["rater"]):
        one = both[1].reliability("person", sizes | {"task": task, "rater": rater}, weights=weights)
        found = curve.sel(task=task, rater=rater)
        np.testing.assert_allclose(found.to_dataarray(), one.to_dataarray())
    assert both[1].reliability("person", SIZES | {"residual": [1]}).sizes["residual"] == 1


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.reliability("person", {"task": 2}), "lacks `rater`"),
        (lambda fit: fit.reliability("person", {"tasks": 2}), "Did you mean `task`"),
        (lambda fit: fit.reliability("person", SIZES | {"task": 0}), "positive number"),
        (lambda fit: fit.reliability("person", 3), "maps factors"),
        (lambda fit: fit.reliability("person", SIZES | {"task": [2, -1]}), "or a list of them"),
        (lambda fit: fit.reliability("person", SIZES | {"task": []}), "or a list of them"),
        (lambda fit: fit.intraclass([]), "no batch"),
        (lambda fit: fit.reliability("person", SIZES, weights=[1, 2]), "for each of `y`"),
        (lambda fit: fit.reliability("person", SIZES, weights={"z": 1}), "no response `z`"),
        (lambda fit: fit.intraclass("Intercept"), "not a sample"),
    ],
)
def test_bad_requests(both, call, message):
    with pytest.raises(mm.MmanovaError, match=message):
        call(both[1])
