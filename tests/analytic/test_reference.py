"""The closed form against answers computed elsewhere, on real tables."""

import numpy as np
import pytest

import mmanova_ppl as mm
from mmanova_ppl.design.rows.least_squares import level_estimates
from support import POSTERIOR_CASES, excess_over_expected, expected_posterior, real_table


def model_of(case):
    expected = expected_posterior(case)
    return mm.Model(expected["formula"], real_table(expected["file"]), **expected["options"])


@pytest.mark.parametrize("case", POSTERIOR_CASES)
def test_strata_have_the_reference_degrees_of_freedom_and_scatter(case):
    design, expected = model_of(case).design, expected_posterior(case)
    found = {"residual": (design.residual_df, design.residual_scatter)}
    for term in design.batches:
        estimates = level_estimates(design, term)
        found[term.name] = term.df, term.replication * estimates.T @ estimates
    assert {name: df for name, (df, _) in found.items()} == expected["df"]
    for name, (_, scatter) in found.items():
        np.testing.assert_allclose(scatter, expected["sscp"][name], rtol=1e-8)


@pytest.mark.parametrize("sampler, levels", [("auto", True), ("auto", False), ("gibbs", True)])
@pytest.mark.parametrize("case", POSTERIOR_CASES)
def test_posterior_matches_the_reference(case, sampler, levels):
    fit = model_of(case).fit(draws=20_000, rng=1, sampler=sampler, levels=levels)
    assert fit.engine == "analytic"
    assert fit.converged
    assert excess_over_expected(fit, expected_posterior(case)) < 1


def test_the_comparison_rejects_the_sequential_order():
    fit = model_of("dyestuff2").fit(draws=20_000, rng=1, posterior="sequential")
    assert excess_over_expected(fit, expected_posterior("dyestuff2")) > 1


def test_the_comparison_rejects_one_degree_of_freedom_too_many():
    expected = expected_posterior("pastes")
    table, priors = real_table(expected["file"]), {"batch:cask": mm.InverseWishart(df=1)}
    fit = mm.fit(expected["formula"], table, priors=priors, draws=20_000, rng=1)
    assert excess_over_expected(fit, expected) > 1
