import ast
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.linalg import helmert

import mmanova_ppl as mm
import models
from mmanova_ppl.priors import noise
from models import catalogue
from models._marginal import Posterior, effects
from models._priors import paper_prior
from support import FALSE_ALARM, slow_but
from validation import densities, verdicts
from validation.common import MANUAL, markdown

ENTRIES = catalogue()
QUICK = [
    *("crossed", "nested", "too_few_levels", "hierarchical", "residual_groups"),
    *("known_correlation_by_batch", "pseudo_inverse_wishart", "known_errors", "pedigree"),
]


@pytest.mark.parametrize("name", slow_but(ENTRIES, *QUICK))
def test_the_twin_has_the_density_that_the_model_s_file_writes_out(name):
    entry, rng = ENTRIES[name], np.random.default_rng(1)
    assert entry.table().equals(entry.table())
    assert densities.gap(entry.model(), entry.reference(entry.table()), rng) < densities.TOLERANCE


def test_a_fault_that_the_engines_share_shows_in_the_density(monkeypatch):
    right = noise.noise_parts

    def nine_times(design, name):
        found = right(design, name)
        return replace(found, parts=tuple((other, 3 * loading) for other, loading in found.parts))

    monkeypatch.setattr(noise, "noise_parts", nine_times)
    entry = ENTRIES["unbalanced_one_way"]
    assert (
        densities.gap(entry.model(), entry.reference(entry.table()), np.random.default_rng(1)) > 0.1
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", ENTRIES)
def test_every_model_is_fitted_and_its_draws_follow_the_twin(name):
    assert verdicts.comparisons(ENTRIES[name])
    fit = ENTRIES[name].model().fit(rng=1, levels=True)
    assert fit.converged and fit.draws.diagnostics.rejected is None
    fit.verify(rng=1, false_alarm=FALSE_ALARM / len(ENTRIES)).require()


@pytest.mark.slow
def test_every_comparison_has_a_stored_verdict_and_all_agree():
    stored = pd.read_csv(verdicts.STORED, dtype=str)
    wanted = [(name, how) for name, entry in ENTRIES.items() for how in verdicts.comparisons(entry)]
    assert list(zip(stored["model"], stored["compared"], strict=True)) == wanted
    assert set(stored["verdict"]) == {"agree"}
    assert not verdicts.stale(wanted), "Run `python -m validation.verdicts --stale --workers 2`."
    assert markdown(verdicts.summary(stored)) in MANUAL.read_text(encoding="utf-8")
    without_tape = stored["ran"][stored["compared"] == verdicts.WITHOUT_TAPE]
    assert without_tape.str.contains("numba|JAX", case=False).tolist() == [True, True]


def test_adding_a_model_is_adding_one_file(tmp_path, monkeypatch):
    (tmp_path / "extra.py").write_text("from models.nested import MODEL")
    monkeypatch.setattr(models, "__path__", [*models.__path__, str(tmp_path)])
    assert catalogue().keys() - ENTRIES.keys() == {"extra"}


@pytest.mark.slow
@pytest.mark.parametrize("name", QUICK)
def test_two_engines_agree_on_some_of_the_models(name):
    comparison = verdicts.comparisons(ENTRIES[name])[0]
    check = verdicts.run(ENTRIES[name], comparison, 4000, np.random.default_rng(1))
    assert check.verdict == "agree", check


def test_the_numpy_reference_matches_the_closed_form_and_can_fail():
    entry = ENTRIES["half_t"]
    table = entry.table()
    written = Posterior(
        table[["y1", "y2"]],
        flat=[effects(table)],
        batches={"a": effects(table, "a")},
        log_prior=lambda a, noise: paper_prior(a + noise / 3, noise),
    )
    draws = written.sample(4000, np.random.default_rng(1))
    for priors, verdict in (None, "agree"), (mm.InverseWishart(df=1), "disagree"):
        fit = mm.fit(entry.formula, table, priors=priors, rng=1)
        assert mm.agreement(fit, draws, false_alarm=FALSE_ALARM).verdict == verdict


@pytest.mark.parametrize("file", ["_marginal", "_priors", "_pymc", "_tables"])
def test_the_independent_tools_import_nothing_of_the_library(file):
    tree = ast.parse(Path(models.__file__).with_name(f"{file}.py").read_text(encoding="utf-8"))
    imports = [node for node in ast.walk(tree) if isinstance(node, ast.Import | ast.ImportFrom)]
    assert imports
    assert not any("mmanova_ppl" in ast.unparse(node) for node in imports)


def test_the_hand_written_one_way_model_has_the_density_of_its_equations():
    """Evaluated without compiling. `validation.verdicts` samples it."""
    entry = ENTRIES["one_way_1_5x3"]
    table = entry.table()
    model, y = entry.by_hand(table), table[["y1", "y2", "y3"]].to_numpy()
    log_density = model.compile_logp(mode="FAST_COMPILE")
    (alpha,) = model.replace_rvs_by_values([model["alpha"]])
    levels = model.compile_fn(
        alpha, inputs=model.value_vars, mode="FAST_COMPILE", on_unused_input="ignore"
    )
    rng, lower = np.random.default_rng(1), np.tril_indices(3)

    def root(free):
        unit = np.eye(3)
        unit[np.tril_indices(3, -1)] = free[3:]
        return unit * np.exp(free[:3])

    def entries(free):
        return (root(free) @ root(free).T)[lower]

    gaps = []
    for _ in range(3):
        free, z, mu = rng.normal(size=(2, 6)) / 2, rng.normal(size=(3, 4)), rng.normal(size=3)
        between, within = (root(each) @ root(each).T for each in free)
        expected = -2 * np.log(np.linalg.det(between + within / 3) * np.linalg.det(within))
        point = {"z alpha": z, "mu": mu}
        for batch, each in zip(("alpha", "residual"), free, strict=True):
            point |= {f"log diagonal {batch}": each[:3], f"ratios {batch}": each[3:]}
            slopes = [(entries(each + h) - entries(each - h)) / 2e-6 for h in 1e-6 * np.eye(6)]
            expected += np.linalg.slogdet(slopes).logabsdet
        alpha = levels(point)
        steps = [levels(point | {"z alpha": z + h.reshape(3, 4)}) - alpha for h in np.eye(12)]
        expected += np.linalg.slogdet((helmert(5) @ steps).reshape(12, 12)).logabsdet
        expected += stats.multivariate_normal(cov=between).logpdf(helmert(5) @ alpha).sum()
        errors = y - mu - alpha.repeat(3, axis=0)
        expected += stats.multivariate_normal(cov=within).logpdf(errors).sum()
        gaps.append(log_density(point) - expected)
    assert np.ptp(gaps) < 1e-6


def test_hand_written_covariance_stays_flat_when_measured_from_estimates():
    import pymc as pm

    from models._pymc import flat_covariance

    rng = np.random.default_rng(1)
    with pm.Model() as model:
        root = flat_covariance("b", 3, rng.standard_normal((5, 3)))
    (matrix,) = model.replace_rvs_by_values([root @ root.T])
    evaluate = model.compile_fn(
        [matrix[np.tril_indices(3)], model.logp()], inputs=model.value_vars, mode="FAST_COMPILE"
    )

    def at(free):
        return evaluate({"log diagonal b": free[:3], "ratios b": free[3:]})

    gaps = []
    for free in rng.standard_normal((4, 6)):
        slopes = [(at(free + step)[0] - at(free - step)[0]) / 2e-5 for step in 1e-5 * np.eye(6)]
        gaps.append(at(free)[1] - np.linalg.slogdet(slopes)[1])
    assert np.ptp(gaps) < 1e-5


@pytest.mark.slow
def test_no_chain_of_the_hand_written_climate_model_sticks():
    model = ENTRIES["climate"].by_hand(mm.simulate_climate(rng=7))
    statistics = mm.sample(model, draws=1000, rng=7, target_accept=0.95).sample_stats
    assert not statistics["diverging"].any()
    assert statistics["step_size"].min() > 0.05
