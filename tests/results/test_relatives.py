"""Breeding values and predictions, under a pedigree and under a singular matrix."""

import numpy as np
import pandas as pd
import pytest

import mmanova_ppl as mm
from support import PROBABILITIES, excess, real_table, reference_path

DRAWS = 1000
OFFSPRING = pd.DataFrame(
    [["kid", "s0", "d1"], ["grandkid", "kid", "a0"], ["half", "s0", "stranger"]],
    columns=["id", "sire", "dam"],
)


@pytest.fixture(scope="module")
def family():
    return pd.DataFrame(
        [[f"a{i}", f"s{i // 10}", f"d{i // 5}"] for i in range(40)], columns=OFFSPRING.columns
    )


@pytest.fixture(scope="module")
def records(family):
    """Three simulated records of each offspring, and none of their parents."""
    rng, table = np.random.default_rng(1), pd.DataFrame({"animal": family["id"].repeat(3).array})
    root = np.linalg.cholesky(mm.pedigree(family).matrix(family["id"]))
    table["y"] = 2 * (root @ rng.normal(size=40)).repeat(3) + rng.normal(size=120)
    return table


@pytest.fixture(scope="module")
def fit(family, records):
    related = {"animal": mm.pedigree(family)}
    return mm.fit("y ~ animal", records, relationship=related, draws=DRAWS, rng=1)


def test_relatives_without_records_have_breeding_values(fit):
    levels, table = fit.levels("animal"), fit.level_summary("animal")
    assert levels.sizes["animal"] == len(table) == 52
    sire = levels.sel(animal="s0")
    np.testing.assert_allclose(table.loc["s0", "y"], np.quantile(sire, PROBABILITIES))
    predicted = fit.predict({"animal": "s0"}, error=False).squeeze("row")
    np.testing.assert_allclose(predicted, sire + fit.levels("Intercept"))
    assert "levels: animal 40" in str(fit)
    assert f"{float(fit.intraclass('animal').median()):.2f} (" in str(fit).partition("Herit")[2]


@pytest.mark.parametrize("dense", [False, True])
def test_offspring_are_drawn_given_their_fitted_relatives(fit, family, dense):
    extended = mm.pedigree(pd.concat([OFFSPRING, family]))
    matrix, levels = extended.matrix(), fit.levels("animal")
    old, new = list(levels["animal"].to_numpy()), list(OFFSPRING["id"])
    related = {"animal": matrix if dense else extended}
    found = fit.predict({"animal": new}, error=False, relationship=related, rng=1)
    weights = np.linalg.solve(matrix.loc[old, old], matrix.loc[old, new])
    left = matrix.loc[new, new].to_numpy() - weights.T @ matrix.loc[old, new].to_numpy()
    gaps = (found - fit.levels("Intercept"))[..., 0].to_numpy() - levels[
        ..., 0
    ].to_numpy() @ weights
    gaps /= fit.standard_deviations().sel(batch="animal").to_numpy()
    white = np.linalg.solve(np.linalg.cholesky(left), gaps.reshape(-1, 3).T)
    assert excess([(white @ white.T / DRAWS - np.eye(3)) * np.sqrt(DRAWS / (1 + np.eye(3)))]) < 1
    assert excess([((gaps**2).mean(axis=(0, 1)) - 1) * np.sqrt(DRAWS / 2)]) > 1


def test_a_pedigree_must_extend_the_fitted_one(fit, family):
    rewritten = pd.concat([OFFSPRING, family.replace({"sire": {"s3": "s2"}})])
    for table, message in [(family, "lacks `kid`"), (rewritten, "differs from the fitted")]:
        with pytest.raises(mm.MmanovaError, match=message):
            fit.predict({"animal": "kid"}, relationship={"animal": mm.pedigree(table)})


def test_a_clone_under_a_singular_matrix_is_its_original(family, records):
    markers = pd.DataFrame(np.random.default_rng(2).integers(0, 3, (40, 60)), family["id"])
    matrix = mm.genomic_relationship(markers)
    assert np.linalg.matrix_rank(matrix) == 39
    fit = mm.fit("y ~ animal", records, relationship={"animal": matrix}, draws=40, rng=1)
    labels = [*matrix.index, "a7"]
    names = [*matrix.index, "clone"]
    extended = {"animal": pd.DataFrame(matrix.loc[labels, labels].to_numpy(), names, names)}
    found = fit.predict({"animal": ["a7", "clone"]}, error=False, relationship=extended, rng=1)
    np.testing.assert_allclose(found.sel(row=1), found.sel(row=0), atol=1e-5)


@pytest.mark.parametrize("scale", [1, 2])
def test_a_matrix_on_another_scale_is_noted(family, records, scale):
    matrix = scale * mm.pedigree(family).matrix()
    notes = mm.Model("y ~ animal", records, relationship={"animal": matrix}).notes
    assert any("mean diagonal of 2," in note for note in notes) == (scale == 2)


@pytest.mark.parametrize("engine", ["gibbs", "pymc"])
def test_related_levels_vary_about_their_own_mean(family, records, engine):
    table = records.assign(dam=family["dam"].repeat(3).array)
    related = {"animal": mm.pedigree(family)}
    fit = mm.fit("y ~ animal + dam", table, relationship=related, engine=engine, draws=100, rng=1)
    values = fit.levels("animal").sel(animal=list(family["id"])).squeeze("response")
    finite = fit.variances("finite").sel(batch="animal").squeeze("response")
    np.testing.assert_allclose(finite, values.var("animal", ddof=1))
    within_dams = values.to_numpy().reshape(-1, 8, 5).var(axis=2, ddof=1).mean()
    assert within_dams < 0.9 * finite.mean()


@pytest.mark.slow
def test_the_gryphons_breeding_values_vary_as_their_population_does():
    related = {"animal": mm.pedigree(reference_path("data", "gryphon_pedigree.csv"))}
    formula = "bwt ~ C(sex) + (1|animal) + (1|byear) + (1|mother)"
    options = {"fixed": "sex", "relationship": related, "engine": "gibbs", "draws": 400}
    fit = mm.fit(formula, real_table("gryphon.csv"), **options, rng=1)
    finite, wider = (fit.variances(each).sel(batch="animal").mean() for each in ("finite", "super"))
    assert float(finite) == pytest.approx(float(wider), rel=0.05)
