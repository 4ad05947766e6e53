"""A relationship on one factor of an interaction: genotype by environment."""

import numpy as np
import pandas as pd
import pytest

import mmanova_ppl as mm
from mmanova_ppl.cli import main
from models import genotype_by_environment
from support import FALSE_ALARM, excess, excess_of_means, slow_but

FORMULA, NAME = "y ~ env + (1|line) + (1|line:env)", "line:env"
FAMILY = pd.DataFrame(
    [[f"l{i}", f"s{i // 6}", f"d{i // 3}"] for i in range(12)], columns=["id", "sire", "dam"]
)
PEDIGREE = mm.pedigree(FAMILY)
KINSHIP = PEDIGREE.matrix(FAMILY["id"])
EXTENDED = mm.pedigree(
    pd.concat([FAMILY, pd.DataFrame([["kid", "l0", "l7"]], columns=FAMILY.columns)])
)


def simulated(kinship, n_envs, rng, plots=2):
    """Variances of 1 for the lines, 2 for the interaction and 1 for the plots."""
    root, envs = np.linalg.cholesky(kinship), [f"e{number}" for number in range(n_envs)]
    levels = root @ (
        rng.normal(size=(len(root), 1)) + 2**0.5 * rng.normal(size=(len(root), n_envs))
    )
    table = pd.MultiIndex.from_product([kinship.index, envs, range(plots)]).to_frame(
        index=False, name=["line", "env", "plot"]
    )
    return table.assign(y=levels.repeat(plots) + rng.normal(size=len(table)))


@pytest.fixture(scope="module")
def trial():
    """Line `l0` was not grown in `e1`."""
    return simulated(KINSHIP, 3, np.random.default_rng(1)).drop([2, 3])


def model(table, given, formula=FORMULA, name=NAME):
    return mm.Model(formula, table, relationship={name: given})


@pytest.fixture(scope="module", params=slow_but(["matrix", "pedigree"], "matrix"))
def fit(request, trial):
    given = KINSHIP if request.param == "matrix" else PEDIGREE
    return model(trial, given, "y ~ (1|line:env)").fit(engine="gibbs", levels=True, rng=1)


@pytest.mark.parametrize("name", ["line:env", "env:line", "plot:line:env"])
@pytest.mark.parametrize("given", [KINSHIP, PEDIGREE, {"line": KINSHIP}, {"line": PEDIGREE}])
def test_levels_are_related_within_a_group_and_independent_between(trial, name, given):
    design = model(trial, given, f"y ~ (1|{name})", name).design
    (term,) = design.batches
    labels = pd.DataFrame(design.level_labels(term), columns=term.factors)
    group = labels.drop(columns="line").sum(axis=1).to_numpy()
    assert len(labels) == labels["line"].nunique() * len(set(group))
    expected = PEDIGREE.matrix().loc[labels["line"], labels["line"]] * (group[:, None] == group)
    np.testing.assert_allclose(np.asarray(term.relationship), expected, atol=1e-12)
    rows = labels.iloc[design.row_levels(term)]
    np.testing.assert_array_equal(rows[["line", "env"]], trial[["line", "env"]])
    assert any("related through `line`" in note for note in design.notes)


def test_reml_is_lme4_s_with_its_zt_replaced():
    entry = genotype_by_environment.MODEL
    found = mm.Model("y1 ~ env + (1|line) + (1|line:env)", entry.table(), **entry.options).reml()
    assert found.log_likelihood == pytest.approx(-80.4723419, abs=1e-6)
    np.testing.assert_allclose(np.ravel(found.covariances), [0.541578, 1.997081, 0.824949], 1e-4)
    np.testing.assert_allclose(np.ravel(found.coefficients), [0.438305, -4.024516, 0.90248], 1e-4)


def test_earlier_spellings_keep_their_meaning(trial):
    assert model(trial, KINSHIP, name="line").design.term(NAME).relationship is None
    cells = (trial["line"] + ":" + trial["env"]).unique()
    among_cells = pd.DataFrame(0.2 + 0.8 * np.eye(len(cells)), cells, cells)
    for given in (among_cells, among_cells.to_numpy()):
        term = model(trial, given).design.term(NAME)
        assert term.related_factor is None
        np.testing.assert_array_equal(term.relationship, among_cells)


def test_numbers_that_label_both_factors_are_never_guessed_at(trial):
    numbered = trial.assign(**{name: trial[name].str[1:].astype(int) for name in ("line", "env")})
    lines, envs = pd.DataFrame(KINSHIP.to_numpy()), pd.DataFrame(0.5 + 0.5 * np.eye(3))

    def related(**given):
        given[NAME] = given.pop("both")
        design = mm.Model("y ~ (1|env) + (1|line/env)", numbered, relationship=given).design
        return design.term(NAME).related_factor.name

    assert related(line=lines, both=lines.copy()) == "line"
    assert related(both={"line": lines.to_numpy()}) == "line"
    assert related(both=envs) == "env"
    for others in ({}, {"env": envs}):
        with pytest.raises(mm.MmanovaError, match="Name its factor"):
            related(both=lines, **others)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"plot": KINSHIP}, "just one of its factors"),
        ({"line": KINSHIP, "env": np.eye(3)}, "just one of its factors"),
        (KINSHIP.iloc[1:, 1:], "matrix of `line` lacks `l0`"),
        (mm.pedigree("x" + FAMILY), "has the labels of none"),
        (KINSHIP.to_numpy(), "name its factor"),
    ],
)
def test_a_relationship_that_fits_no_factor_is_refused(trial, given, message):
    with pytest.raises(mm.MmanovaError, match=message):
        model(trial, given)


def test_every_prediction_has_the_distribution_of_dense_kriging(fit, trial):
    """A cell that was not grown, a new line, a new environment, and both."""
    lines, envs = ["l0", "kid", "kid", "l0", "l1", "kid", "l1"], [*"1", *"12", *"888", *"9"]
    new = pd.DataFrame({"line": lines, "env": [f"e{number}" for number in envs]})
    is_pedigree = fit.design.term(NAME).relationship.has_sparse_inverse
    given = {NAME: EXTENDED if is_pedigree else EXTENDED.matrix()}
    predicted = fit.predict(new, error=False, relationship=given, rng=1) - fit.levels("Intercept")

    both, n = pd.concat([trial, new]), len(trial)
    env = both["env"].to_numpy()
    among = EXTENDED.matrix().loc[both["line"], both["line"]].to_numpy() * (env[:, None] == env)
    values, vectors = np.linalg.eigh(among[:n, :n])
    level, error = (fit.variances().sel(batch=name).to_numpy() for name in (NAME, "residual"))
    cross, precisions = among[n:, :n] @ vectors, level / (level * values + error)
    gaps = trial["y"].to_numpy() - fit.levels("Intercept").to_numpy()
    mean = (gaps @ vectors * precisions) @ cross.T
    covariance = level[..., None] * (among[n:, n:] - (cross * precisions[..., None, :]) @ cross.T)
    errors = predicted.sel(response="y").to_numpy() - mean
    white = np.linalg.solve(np.linalg.cholesky(covariance), errors[..., None])
    assert excess_of_means(white, 0) < 1
    assert excess_of_means(white * white.mT, np.eye(len(new))) < 1
    unrelated = errors / np.sqrt(np.einsum("...ii->...i", covariance))
    assert excess_of_means(unrelated[..., 3] * unrelated[..., 4], 0) > 1


def test_only_a_new_line_needs_the_relationship_again(fit):
    assert np.isfinite(fit.predict({"line": "l3", "env": "new"}, rng=1)).all()
    with pytest.raises(mm.MmanovaError, match=r"`kid`.* need one too"):
        fit.predict({"line": "kid", "env": "e0"})


def test_it_is_printed_saved_and_loaded(fit, tmp_path):
    assert "related through `line`" in fit.describe(verbose=True)
    fit.save(tmp_path / "fit.nc")
    loaded, rows = mm.load(tmp_path / "fit.nc"), {"line": ["l0", "l1"], "env": ["e1", "new"]}
    assert str(loaded) == str(fit)
    np.testing.assert_array_equal(loaded.predict(rows, rng=1), fit.predict(rows, rng=1))


@pytest.mark.slow
def test_the_flag_takes_it(trial, tmp_path):
    trial.to_csv(tmp_path / "trial.csv", index=False)
    FAMILY.to_csv(tmp_path / "pedigree.csv", index=False)
    flag = ["--relationship", f"{NAME}={tmp_path / 'pedigree.csv'}"]
    options = [*flag, "--sampler", "gibbs", "--draws", "100", "--seed", "1", "--out", str(tmp_path)]
    main(["fit", str(tmp_path / "trial.csv"), "y ~ (1|line:env)", *options])
    assert mm.load(tmp_path / "fit.nc").design.term(NAME).related_factor.name == "line"


@pytest.mark.slow
def test_the_sweep_under_a_pedigree_agrees_with_nuts_under_its_matrix(trial):
    sweep, nuts = (
        mm.Model(FORMULA, trial, fixed=True, relationship={"line": given, NAME: given})
        for given in (PEDIGREE, KINSHIP)
    )
    fits = sweep.fit(engine="gibbs", rng=1), nuts.fit(engine="pymc", sampler="nuts", rng=2)
    mm.agreement(*(each.covariances() for each in fits), false_alarm=FALSE_ALARM).require()


@pytest.mark.slow
def test_a_large_simulated_trial_gives_back_its_truth():
    labels = [f"l{number}" for number in range(100)]
    kinship = pd.DataFrame(np.kron(np.eye(20), 0.7 + 0.3 * np.eye(5)), labels, labels)
    table = simulated(kinship, 6, np.random.default_rng(1))

    def scores(interaction):
        related = {"line": kinship, NAME: interaction}
        fit = mm.fit(FORMULA, table, fixed=True, relationship=related, engine="gibbs", rng=1)
        logs = np.log(fit.variances() / np.array([[1.0], [2.0], [1.0]]))
        return [logs.mean(["chain", "draw"]) / logs.std(["chain", "draw"])]

    shuffled = np.random.default_rng(2).permutation(labels)
    wrong = kinship.set_axis(shuffled).set_axis(shuffled, axis=1)
    assert excess(scores(kinship)) < 1 < excess(scores(wrong))
