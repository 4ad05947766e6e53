"""The twin under PyMC's own tools, and its traces brought back as fits."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import mmanova_ppl as mm
from mmanova_ppl.mcmc.uncompiled import no_compiler
from support import FALSE_ALARM, PROBABILITIES, excess, quantile_scores, real_table

DYESTUFF = real_table("dyestuff.csv")
MODEL = mm.Model("Yield ~ Batch", DYESTUFF)
ASSUMING_NORMAL_ERRORS = [
    lambda fit: fit.predict(draws=4),
    lambda fit: fit.predictive_check(draws=4),
    lambda fit: fit.verify(),
    lambda fit: fit.to_arviz(log_likelihood=True),
    lambda fit: fit.to_arviz(posterior_predictive=True),
]
either = pytest.mark.parametrize("coordinates", ["nuts", "paper"])


@pytest.fixture(scope="module")
def trace():
    return mm.sample(MODEL.to_pymc(), rng=1)


def test_a_trace_of_the_twin_is_a_whole_fit(trace):
    fit = MODEL.from_trace(trace)
    assert (fit.engine, fit.sampler, fit.converged) == ("pymc", "nuts", True)
    assert fit.verification
    mm.agreement(fit, MODEL.fit(rng=2), false_alarm=FALSE_ALARM).require()
    assert all(ask(fit) is not None for ask in ASSUMING_NORMAL_ERRORS)


def test_levels_are_matched_by_label(trace):
    turned = trace.posterior["Batch_levels"].isel(Batch_level=slice(None, None, -1))
    draws = {name: trace.posterior[name] for name in ("covariance", "Intercept_levels")}
    fit = MODEL.from_trace(draws | {"Batch_levels": turned})
    assert fit.levels("Batch").equals(MODEL.from_trace(trace).levels("Batch"))


def test_an_extended_twin_gives_all_but_what_assumes_its_likelihood(tmp_path):
    with MODEL.to_pymc() as twin, no_compiler():
        pm.Normal("assay", twin["Intercept_levels"][0], 1.0, observed=1500.0)
    fit = MODEL.from_trace(mm.sample(twin, draws=2000, rng=1))
    assert 1499 < fit.levels("Intercept").mean() < 1502
    assert "a changed PyMC model" in " ".join(str(fit).split())
    assert "it observes `assay`" in " ".join(fit.notes)
    assert np.isfinite(fit.predict(error=False)).all()
    assert "changed by hand" in fit.write_report(tmp_path).read_text(encoding="utf-8")
    for ask in ASSUMING_NORMAL_ERRORS:
        with pytest.raises(mm.MmanovaError, match="assumes the model's own likelihood"):
            ask(mm.load(tmp_path / "fit.nc"))


def test_a_potential_shows_in_the_draws():
    with MODEL.to_pymc() as twin, no_compiler():
        pm.Potential("smaller", -twin["covariance"][0, 0, 0] / 1000)
    fit = MODEL.from_trace(mm.sample(twin, rng=1))
    assert "do not follow the twin's density" in " ".join(fit.notes)


def test_the_model_shows_that_a_variable_is_only_a_deterministic():
    with MODEL.to_pymc() as twin:
        pm.Deterministic("ratio", twin["covariance"][0] / twin["covariance"][1])
    trace = mm.sample(twin, draws=400, rng=1)
    with pytest.raises(mm.MmanovaError, match=r"`ratio`.*`pymc_model=`"):
        MODEL.from_trace(trace).predict()
    assert MODEL.from_trace(trace, pymc_model=twin).predict().shape == (4, 100, 30, 1)


@pytest.mark.parametrize(
    ("formula", "table", "message"),
    [
        ("Yield ~ Batch", DYESTUFF.assign(Yield=DYESTUFF["Yield"] + 1), "not this model's table"),
        ("Yield ~ Batch", DYESTUFF[5:], "`Batch_level` labels"),
        ("Yield ~ lot", DYESTUFF.rename(columns={"Batch": "lot"}), "lacks `lot_levels`"),
    ],
)
def test_a_trace_of_another_model_is_refused(trace, formula, table, message):
    with pytest.raises(mm.MmanovaError, match=message):
        mm.Model(formula, table).from_trace(trace)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("formula", "table", "options"),
    [
        ("y1 + y2 ~ alpha", mm.simulate_one_way(1, 8, 5, rng=1), {"priors": "half-t"}),
        ("y1 ~ (1|alpha)", mm.simulate_one_way(1, 8, 5, rng=1)[3:], {"priors": "half-t"}),
        (
            "Reaction ~ C(Subject)*Days",
            real_table("sleepstudy.csv")[4:],
            {"weights": np.arange(176) % 3 + 1},
        ),
        (
            "score ~ Machine*C(Worker)",
            real_table("machines.csv"),
            {"fixed": "Machine", "residual_by": "Machine"},
        ),
        ("Reaction ~ Days + (Days|Subject)", real_table("sleepstudy.csv"), {}),
    ],
)
def test_any_twin_comes_back_with_its_own_density(formula, table, options):
    """With one response `to_pymc` has coordinates of its own, which this tests too."""
    model = mm.Model(formula, table, **options)
    model.from_trace(mm.sample(model.to_pymc(), rng=1, target_accept=0.95)).verification.require()


@either
def test_the_covariances_can_be_observed(coordinates):
    between, within, twin = 500.0, 2500.0, MODEL.to_pymc(coordinates)
    with no_compiler():
        known = pm.observe(twin, {"covariance": np.reshape([between, within], (2, 1, 1))})
    levels = mm.sample(known, rng=1).posterior["Batch_levels"].to_numpy()[..., 0]
    share, means = between / (between + within / 5), DYESTUFF.groupby("Batch")["Yield"].mean()
    exact = stats.norm(share * (means["E"] - means["F"]), np.sqrt(2 * between * (1 - share)))
    assert excess([quantile_scores(levels[..., 4] - levels[..., 5], exact.ppf(PROBABILITIES))]) < 1


@either
@pytest.mark.parametrize("responses", [1, 2])
def test_the_levels_can_be_observed(coordinates, responses):
    """With errors this small the prior is on Σ itself, which is then inverse-Wishart."""
    table, names = mm.simulate_one_way(1, 10, 20, rng=1), ["y1", "y2"][:responses]
    levels = np.random.default_rng(1).normal(0, 100, (10, responses))
    levels -= levels.mean(axis=0)
    table[names] += levels.repeat(20, axis=0)
    twin = mm.Model(f"{' + '.join(names)} ~ alpha", table).to_pymc(coordinates)
    order = table["alpha"].drop_duplicates().astype(str).tolist()
    given = levels[[order.index(label) for label in twin.coords["alpha_level"]]]
    with no_compiler():
        known = pm.observe(twin, {"alpha_levels": given})
    variance = mm.sample(known, rng=1).posterior["covariance"][:, :, 0, 0, 0]
    points = [
        stats.invgamma(df / 2, scale=(levels[:, 0] ** 2).sum() / 2).ppf(PROBABILITIES)
        for df in (10 - responses, 12 - responses)
    ]
    assert [excess([quantile_scores(variance, each)]) < 1 for each in points] == [True, False]
