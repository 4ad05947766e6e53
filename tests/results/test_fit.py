"""Criteria, summaries, levels, text and exports."""

import ast
import io
import json
import subprocess
import sys
from dataclasses import replace
from graphlib import TopologicalSorter
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mmanova_ppl as mm
from mmanova_ppl.results.display.export import to_csv, to_json
from mmanova_ppl.results.display.wording import interval, number
from mmanova_ppl.results.storage.writing import spreadsheet_text
from mmanova_ppl.simulate import CLIMATE_FORMULA
from mmanova_ppl.support.names import distinct, joined
from support import PROBABILITIES, real_table

EXAMPLES = settings(derandomize=True, max_examples=60, deadline=None)


@pytest.mark.parametrize("population", ["super", "finite"])
def test_summary_is_the_quantiles_of_the_matrices(climate, population):
    matrices = climate.covariances(population).sel(batch="model:decade").to_numpy()
    direct = {
        "determinant": np.linalg.det(matrices),
        "total": matrices.sum(axis=(2, 3)),
        "trace": np.trace(matrices, axis1=2, axis2=3),
    }
    for name, values in direct.items():
        points = climate.summary().loc[population, "model:decade", name]
        np.testing.assert_allclose(points, np.quantile(values, PROBABILITIES), rtol=1e-5)
        found = climate.criterion(name, population).sel(batch="model:decade")
        np.testing.assert_allclose(found, values, rtol=1e-8)


def test_any_function_is_a_criterion(climate):
    def first(matrices):
        return matrices[:, 0, 0]

    spread = climate.standard_deviations().sel(response="tas")
    np.testing.assert_allclose(climate.criterion(first), spread**2)
    assert climate.summary(first).index[0] == ("super", "model", "first")
    with pytest.raises(mm.MmanovaError, match="one number for each matrix"):
        climate.criterion(np.trace)


def test_correlations_rebuild_the_covariances(climate):
    spread = climate.standard_deviations("finite")
    rebuilt = climate.correlations("finite") * spread * spread.rename(response="response_bis")
    np.testing.assert_allclose(rebuilt, climate.covariances("finite"))


def test_the_draws_cannot_be_changed_through_a_view(climate):
    with pytest.raises(ValueError, match="view"):
        climate.covariances()[0] = 0


@pytest.mark.filterwarnings("ignore:.*inflates")
def test_compare_counts_draws_and_can_weigh_slopes(climate, climate_table):
    traces = climate.criterion("trace", "super")
    first, second = traces.sel(batch="scenario"), traces.sel(batch="scenario:decade")
    pair = ("scenario", "scenario:decade", "trace", "super")
    assert climate.compare(*pair) == (first > second).mean()
    weighted = second * climate_table["decade"].var(ddof=0)
    assert climate.compare(*pair, contribution=True) == (first > weighted).mean()
    assert climate.compare(*pair, contribution=True) < climate.compare(*pair)


def test_two_singular_batches_have_no_order_by_determinant(awkward):
    with pytest.raises(mm.MmanovaError, match="both singular"):
        awkward.compare("response", "response:row", "determinant")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.compare("modle", "scenario"), "Did you mean `model`"),
        (lambda fit: fit.covariances("all"), "`super` and `finite`"),
        (lambda fit: fit.criterion("volume"), "`trace`"),
        (lambda fit: fit.summary([]), "empty"),
        (lambda fit: fit.levels("residual"), "no levels"),
        (lambda fit: fit.levels("scenarios"), "Did you mean `scenario`"),
        (lambda fit: fit.contrast("scenario", "scenario1", "scenario9"), "no `scenario` level"),
        (lambda fit: fit.contrast("decade", 1, 2), "one level"),
    ],
)
def test_bad_requests_name_the_next_step(climate, call, message):
    with pytest.raises(mm.MmanovaError, match=message):
        call(climate)


@pytest.mark.filterwarnings("ignore:.*inflates")
@pytest.mark.parametrize("scale", [1e-60, 1e60])
def test_determinants_beyond_floating_point_come_as_logs(scale):
    table = mm.simulate_one_way(rng=1)
    plain = mm.fit(". ~ alpha", table, draws=200, rng=1).summary("log_determinant")
    table[["y1", "y2", "y3"]] *= scale
    fit = mm.fit(". ~ alpha", table, draws=200, rng=1)
    summary = fit.summary("determinant")
    pd.testing.assert_frame_equal(summary, plain + 6 * np.log(scale), check_frame_type=False)
    assert "logs are shown" in str(summary)
    assert 0 < fit.compare("alpha", "residual", "determinant", "super") <= 1
    with pytest.raises(mm.MmanovaError, match="log_determinant"):
        fit.criterion("determinant")


def test_many_responses_need_no_matrices(wide):
    assert "`g` is the largest" in str(wide)
    assert np.isfinite(wide.summary().loc["super"]).all(axis=None)
    assert json.loads(to_json(wide))["summary"][0]["criterion"] == "log_determinant"
    assert "super_trace" in wide.tree["posterior"]


def test_marks_reach_every_output(iris):
    summary = iris.summary()
    assert (summary.loc["finite", "Species", "determinant"] == 0).all()
    outputs = [str(iris), iris.describe(notes=False), iris._repr_html_(), to_json(iris)]
    outputs += [str(summary), summary._repr_html_(), iris.tree.attrs["notes"]]
    for output in outputs:
        assert "singular (rank 2 of 4)" in output
        assert "rests on the prior" in output.lower()
    assert "prior" in iris.covariances().attrs["notes"]
    assert "singular" in iris.criterion("trace", "finite").attrs["notes"]
    assert "prior" in str(iris.shares("super"))
    assert "prior" in iris.predict({"Species": "new"}).attrs["notes"]


def test_a_pseudo_inverse_wishart_batch_is_marked_both_ways():
    fit = mm.fit(
        ". ~ Species", real_table("iris.csv"), priors={"Species": "pseudo"}, draws=400, rng=1
    )
    assert "superpopulation: rests on the prior, singular (rank 2 of 4)" in str(fit.summary())


def test_a_regular_fit_has_no_marks():
    fit = mm.fit(". ~ alpha", mm.simulate_one_way(levels=30, rng=1), draws=200, rng=1)
    assert fit.summary().attrs["notes"] == []
    assert "prior" not in str(fit)


def test_compare_takes_the_names_that_levels_takes(climate):
    expected = climate.compare("model:scenario", "residual")
    assert climate.compare("scenario:C(model)", "residual") == expected


def test_the_printed_cmip3_table():
    table = real_table("cmip3_global_annual_balanced.csv")
    fit = mm.fit(CLIMATE_FORMULA, table, rng=1, levels=False)
    text, summary = " ".join(str(fit).split()), fit.summary().loc["finite"]
    model, scenario = (summary.loc[name, "trace"] for name in ("model", "scenario"))
    assert text.startswith("`model` is the largest source")
    assert "{q50:.3f} ({0:.3f} to {1:.3f})".format(*model.iloc[[0, 4]], q50=model["q50"]) in text
    assert f"against {scenario['q50']:.3f} for `scenario`" in text


def test_the_printed_order_ignores_a_covariate_s_units(climate, climate_table):
    def order(fit):
        lines = str(fit).splitlines()
        start = next(i for i, line in enumerate(lines) if line.startswith("---"))
        return [line.split()[0] for line in lines[start + 1 : start + 7]]

    rescaled = climate_table.assign(decade=climate_table["decade"] / 1e6)
    assert order(mm.fit(CLIMATE_FORMULA, rescaled, rng=1)) == order(climate)


def test_text_fits_a_terminal_whatever_the_names(climate_table):
    names = {
        "model": "m" * 150,
        "scenario": "red\x1b[31m " * 9 + "x",
        "tas": "long name " * 12 + "y",
    }
    formula = "`{tas}` + pr ~ `{model}`*`{scenario}`".format(**names)
    text = str(mm.fit(formula, climate_table.rename(columns=names), draws=200, rng=1))
    assert max(map(len, text.splitlines())) <= 100
    assert "\x1b" not in text


def test_failure_to_converge_comes_first(climate):
    failed = replace(climate, draws=replace(climate.draws, converged=False))
    assert failed.describe(notes=False).startswith("NOT CONVERGED")
    assert "NOT CONVERGED" in failed._repr_html_()
    assert json.loads(to_json(failed))["converged"] is False


def test_diagnostics_see_a_stuck_chain(climate):
    assert climate.diagnostics()["r_hat"].max() < 1.01
    values = climate.draws.finite.values.copy()
    values[0] *= 2
    stuck = replace(climate.draws, finite=replace(climate.draws.finite, values=values))
    assert (
        replace(climate, draws=stuck).diagnostics().loc["finite", "model", "trace"]["r_hat"] > 1.3
    )


@pytest.mark.parametrize("draws", [1, 7])
def test_very_few_draws_still_print(draws):
    fit = mm.fit(". ~ alpha", mm.simulate_one_way(rng=1), draws=draws, rng=1)
    assert "alpha" in str(fit)
    assert json.loads(to_json(fit))["rows"] == 40


def test_csv_has_the_agreed_columns_and_every_digit(climate):
    text = to_csv(climate)
    assert text.startswith("population,batch,criterion,q2.5,q25,q50,q75,q97.5\n")
    read = pd.read_csv(io.StringIO(text), index_col=[0, 1, 2], dtype=str).map(float)
    assert list(read.index) == list(climate.summary().index)
    np.testing.assert_array_equal(read, climate.summary())


def test_csv_cells_are_never_formulas(awkward):
    batches = pd.read_csv(io.StringIO(to_csv(awkward)))["batch"]
    assert "'=a/<b>$\\x$" in set(batches)
    assert [spreadsheet_text(x)[0] for x in ("+1", "-a", "@a", " =a", "\ta", "a=")] == [*"'''''a"]


def test_json_is_strict(iris):
    def refuse(constant):
        raise AssertionError(constant)

    rows = json.loads(to_json(iris), parse_constant=refuse)["summary"]
    marked = {
        (r["population"], r["prior_dependent"], r["rank"]) for r in rows if r["batch"] == "Species"
    }
    assert marked == {("super", True, 4), ("finite", False, 2)}


def test_levels_carry_their_labels(climate, climate_table):
    means = climate_table.groupby("model")["pr"].mean()
    found = climate.levels("model").sel(response="pr").mean(["chain", "draw"]).to_series()
    np.testing.assert_allclose(found[means.index], means - means.mean(), atol=1e-3)
    assert climate.levels("decade").dims == ("chain", "draw", "response")


def test_labels_that_collide_stay_apart(awkward):
    name = "chain:=a/<b>$\\x$"
    levels = awkward.levels(name)
    cells = [("a:b", "c"), ("a", "b:c")]
    first, second = (levels.sel({"chain_": a, "=a/<b>$\\x$": b}).to_numpy() for a, b in cells)
    with pytest.warns(UserWarning, match="alone"):
        contrast = awkward.contrast(name, *cells)
    np.testing.assert_allclose(contrast, (first - second).reshape(-1, 100, 2))
    assert np.abs(first - second).mean() > 0.1
    assert awkward.levels("response").dims == ("chain", "draw", "response_", "response")


def test_a_contrast_of_a_level_with_a_mean(climate):
    levels = climate.levels("scenario").to_numpy()
    found = climate.contrast("scenario", "scenario1", ["scenario2", "scenario3"])
    np.testing.assert_allclose(found, levels[:, :, 0] - levels[:, :, 1:].mean(axis=2))


def test_cells_without_rows_are_left_out(gappy):
    levels = gappy.levels("a:b")
    assert levels.sizes["level"] == 19
    assert ("p", "u") not in levels.indexes["level"]
    assert "left out: 1" in levels.attrs["notes"]


def test_arviz_summarises_the_tree(awkward):
    import arviz as az

    table = az.summary(awkward.to_arviz(), kind="stats", round_to="none")
    expected = float(awkward.criterion("trace").sel(batch="residual").mean())
    assert float(table.loc["super_trace[residual]", "mean"]) == pytest.approx(expected)
    assert np.isfinite(table["mean"].astype(float)).all()
    assert table.index.is_unique


def test_printing_loads_nothing_heavy():
    script = (
        "import sys, mmanova_ppl as mm\n"
        "from mmanova_ppl.results.display.export import to_csv, to_json\n"
        "fit = mm.fit('. ~ alpha', mm.simulate_one_way(levels=30, rng=1), draws=200, rng=1)\n"
        "str(fit), to_csv(fit), to_json(fit), fit.tree, fit.predict()\n"
        "print({'arviz', 'pymc', 'matplotlib'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "set()"


@EXAMPLES
@given(st.floats(1e-300, 1e300), st.floats(0, 1e300))
def test_a_printed_number_keeps_two_digits(value, beside):
    assert float(number(value, beside).replace(",", "")) == pytest.approx(value, rel=0.05, abs=0)


def test_a_narrow_interval_gets_more_digits():
    assert interval(np.array([19.9, 20, 20.1, 20.2, 20.3]), beside=125) == "20.1 (19.9 to 20.3)"


@EXAMPLES
@given(st.lists(st.tuples(*[st.text(":a'_", max_size=3)] * 2), unique=True))
def test_different_levels_never_share_a_name(labels):
    assert len(set(joined(labels))) == len(labels)
    assert len({"a", *distinct([first for first, _ in labels], ["a"])}) == len(labels) + 1


def test_a_batch_with_one_level_is_in_the_superpopulation_only(climate_table):
    priors = {"decade": mm.InverseWishart(1, 4)}
    fit = mm.fit("tas + pr ~ model + decade", climate_table, priors=priors, draws=200, rng=1)
    assert "one level" in next(line for line in str(fit).splitlines() if line.startswith("decade"))
    assert "decade" in fit.summary().loc["super"].index
    assert "decade" in fit.shares().index
    with pytest.raises(mm.MmanovaError, match="has one level"):
        fit.compare("decade", "model")


def test_no_circle_of_imports_even_inside_functions():
    root = Path(mm.__file__).parent
    graph = {}
    for path in (root / "results").rglob("*.py"):
        nodes = [n for n in ast.walk(ast.parse(path.read_text())) if isinstance(n, ast.ImportFrom)]
        names = {
            name for n in nodes for a in n.names for name in (n.module, f"{n.module}.{a.name}")
        }
        graph[".".join(path.relative_to(root.parent).with_suffix("").parts)] = names
    assert "mmanova_ppl.results.display.report" in graph["mmanova_ppl.results.fit"]
    TopologicalSorter(graph).prepare()
