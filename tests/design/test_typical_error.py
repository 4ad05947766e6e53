"""A row that says nothing changes nothing, and a nearly exact one does not rule."""

import numpy as np
import pandas as pd
import pytest

import mmanova_ppl as mm
from mmanova_ppl.design.rows.typical import typical, typical_covariance
from mmanova_ppl.priors.noise import noise_parts

ERRORS = {"y": "se", "z": "se"}


@pytest.fixture(scope="module")
def table():
    """Simulated: eight studies of five effects each."""
    rng, study = np.random.default_rng(1), np.arange(8).repeat(5)
    se = rng.uniform(0.4, 1.2, 40)
    values = rng.normal(size=(8, 2))[study] + rng.normal(size=(40, 2)) * np.hypot(0.7, se)[:, None]
    return pd.DataFrame(values, columns=["y", "z"]).assign(study=study, se=se, w=se**-2)


def with_row(table, **values):
    return pd.concat([table, table[:1].assign(**values)], ignore_index=True)


@pytest.mark.parametrize("seed", range(20))
def test_the_typical_value_ignores_extremes_and_follows_the_units(seed):
    rng = np.random.default_rng(seed)
    values = np.exp(rng.normal(0, 1, rng.integers(8, 40)))
    found = typical(values)
    assert values.min() < found < values.max()
    assert typical(1e-7 * rng.permutation(values)) == pytest.approx(1e-7 * found, rel=1e-9, abs=0)
    assert typical(1 / values) == pytest.approx(1 / found)
    for extreme in (0, 1e-9, 1e9):
        assert typical(np.append(values, extreme)) == pytest.approx(found)
    moved = [typical(np.append(values, each)) / found for each in np.geomspace(1e-4, 1e4, 33)]
    # The biweight's largest pull, over the least slope with which the other values resist it.
    slope = 1 - 6 * np.mean(np.log(values / found) ** 2) / np.log(1000) ** 2
    assert np.abs(np.log(moved)).max() < 2 / (len(values) * slope)


def test_equal_errors_are_their_own_typical_one():
    for matrix in ([[2.0, -0.6], [-0.6, 0.5]], [[3.0, 0], [0, 0]]):
        found = typical_covariance(np.tile(matrix, (7, 1, 1)), rank=1)
        np.testing.assert_allclose(found, matrix, rtol=1e-14)


def test_the_typical_covariance_is_one_whichever_responses_are_vague():
    rng = np.random.default_rng(0)
    roots = rng.normal(size=(30, 3, 1)) ** 2 * 10.0 ** rng.choice([0, 0, 0, 0, 5], (30, 3, 1))
    found = typical_covariance(roots @ roots.mT, rank=1)
    assert np.linalg.eigvalsh(found)[0] >= 0
    np.testing.assert_allclose(found.diagonal(), [typical(each) for each in roots.T[0] ** 2])


def test_exact_rows_are_typical_only_if_the_terms_cannot_fit_them():
    known = np.array([0, 0, 0, 0, 4.0])[:, None, None]
    assert typical_covariance(known, rank=1) == 0
    assert typical_covariance(known, rank=4) == 4


@pytest.mark.parametrize("priors", [None, "half-t", "hierarchical", "calibrated"])
def test_a_row_that_says_nothing_leaves_every_prior_alone(table, priors):
    few = table[table.study < 2] if priors is None else table
    wild = with_row(few, se=1e5, y=8e4, z=-1.3e5)
    before, after = (
        mm.Model("y + z ~ (1|study)", each, known_error=ERRORS, priors=priors)
        for each in (few, wild)
    )
    assert after.notes == before.notes
    # The row still counts in r_b, which is the rows over the levels.
    slack = 1.5 / len(few)
    for name, prior in before.priors.items():
        for key, value in prior.saved().items():
            if value is not None:
                found = after.priors[name].saved()[key]
                np.testing.assert_allclose(found, value, atol=slack * np.abs(value).max())
        known = [noise_parts(each.design, name).known for each in (before, after)]
        np.testing.assert_allclose(*known, rtol=slack)


@pytest.mark.parametrize("row", [{"w": 1e-10, "y": 9e4}, {"w": 1e10}])
def test_one_weight_rules_neither_the_replication_nor_the_scales(table, row):
    before, after = (
        mm.Model("y ~ (1|study)", each, weights="w", priors="half-t")
        for each in (table, with_row(table, **row))
    )
    assert after.design.residual.typical_weights == pytest.approx(
        before.design.residual.typical_weights
    )
    assert 1 <= after.design.term("study").replication / before.design.term("study").replication < 2
    for name, prior in before.priors.items():
        np.testing.assert_allclose(after.priors[name].scale, prior.scale, rtol=0.02)


def test_the_units_of_the_weights_move_only_the_residuals_prior(table):
    one, other = (
        mm.Model("y ~ (1|study)", table, weights=size * table.w, priors="half-t").priors
        for size in (1, 400)
    )
    np.testing.assert_allclose(other["study"].scale, one["study"].scale)
    np.testing.assert_allclose(other["residual"].scale, 20 * one["residual"].scale)


def test_missing_values_do_not_spread_a_huge_error(table):
    gaps = table.assign(z=table.z.where(table.index % 5 < 2))
    before, after = (
        mm.Model("y + z ~ (1|study)", each, known_error=ERRORS).design.residual.typical_known
        for each in (gaps, with_row(gaps, se=1e5))
    )
    np.testing.assert_allclose(after, before)
    assert before[1, 1] == pytest.approx(typical(gaps.dropna().se.to_numpy() ** 2))


@pytest.mark.parametrize(
    ("options", "row"),
    [
        ({"known_error": "se"}, {"se": 1e5, "y": 8e4}),
        ({"weights": "w"}, {"w": 1e-10, "y": 9e4}),
    ],
)
@pytest.mark.slow
def test_a_row_that_says_nothing_leaves_the_shares_alone(table, options, row):
    before, after = (
        mm.fit("y ~ (1|study)", each, draws=4000, rng=1, **options)
        for each in (table, with_row(table, **row))
    )
    for population in ("super", "finite"):
        shares = [fit.shares(population)["q50"] for fit in (before, after)]
        # Four Monte Carlo errors of a difference of medians, with 1,000 effective draws each.
        np.testing.assert_allclose(*shares, atol=4 * 1.25 * 0.15 * np.sqrt(2 / 1000))
