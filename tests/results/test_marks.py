"""Every output says where the prior is the answer, and none says what is false."""

import json

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from matplotlib.text import Text
from scipy import stats

import mmanova_ppl as mm
from mmanova_ppl.results.display.export import to_json
from mmanova_ppl.results.display.finding import finding
from mmanova_ppl.results.display.sizes import share_table
from mmanova_ppl.results.marks import prior_sentences
from mmanova_ppl.support.diagnostics import rhat


def few_environments(**options):
    """Simulated, in the shape of the soybean table: eight levels for six responses."""
    rng = np.random.default_rng(1)
    table = pd.MultiIndex.from_product([range(40), range(8)], names=["gen", "env"]).to_frame(False)
    values = rng.normal(size=(320, 6)) + 3 * rng.normal(size=(40, 6))[table["gen"]]
    table[list("abcdef")] = values + 3 * rng.normal(size=(8, 6))[table["env"]]
    return mm.fit(". ~ C(gen) + C(env)", table, draws=400, rng=1, **options)


def words(axes):
    texts = np.ravel(axes)[0].figure.findobj(Text)
    return " ".join(" ".join(text.get_text() for text in texts).split())


def test_an_inflated_superpopulation_is_marked_in_every_output():
    fit = few_environments()
    factor = stats.chi2.median(7) / stats.chi2.median(2)
    with pytest.warns(UserWarning, match="inflates") as caught:
        fit.compare("gen", "env", population="super")
    outputs = [finding(fit), fit.describe(notes=False), fit._repr_html_(), str(caught[0].message)]
    outputs += [str(each) for each in (fit.summary(), fit.shares("super"), fit.diagnostics())]
    arrays = [fit.covariances(), fit.correlations(), fit.criterion("trace"), fit.tree]
    arrays += [fit.intraclass("gen"), fit.reliability("gen", {"env": 4}), fit.standard_deviations()]
    arrays += [fit.predict({"gen": 0, "env": "new"}), fit.tree["posterior"]["super_trace"]]
    outputs += [each.attrs["notes"] for each in arrays]
    outputs += [words(fit.plot_intervals("trace", ax=Figure()))]
    outputs += [words(fit.plot_shares("super", responses="a", ax=Figure()))]
    outputs += [words(fit.plot_ellipses("super", ax=Figure()))]
    outputs += prior_sentences(fit.design, fit.priors)
    for output in outputs:
        assert f"about {factor:.1f} times" in " ".join(output.split())
        assert "hierarchical" in output
    records = json.loads(to_json(fit))["summary"]
    marked = {(r["population"], r["batch"], r["inflation"]) for r in records if r["inflated"]}
    assert [(*key, pytest.approx(value)) for *key, value in marked] == [("super", "env", factor)]
    assert fit.shares().attrs["notes"] == []


def test_a_prior_that_does_not_inflate_has_no_mark():
    assert "inflate" not in str(few_environments(priors={"env": mm.InverseWishart(0, 5)}))


def test_a_slope_is_not_left_out_of_the_finding():
    x = np.arange(40.0)
    table = pd.DataFrame({"x": x, "y": 2 * x + np.random.default_rng(1).normal(size=40)})
    assert "<1% of the variation, and common slopes >99%" in finding(mm.fit("y ~ x", table, rng=1))
    assert "the only source" in finding(mm.fit("y ~ 1", table, rng=1))


@pytest.mark.parametrize("lost", [0, 5])
def test_unequal_fixed_cells_are_not_called_balanced(lost):
    table = pd.MultiIndex.from_product([list("pq"), list("uv"), range(8)]).to_frame(
        False, list("abk")
    )
    table["y"] = np.random.default_rng(1).normal(size=32)
    fit = mm.fit("y ~ a + b", table[lost:], fixed=["a", "b"], draws=8, rng=1)
    assert ("balanced and orthogonal" in fit.describe(notes=False)) == (not lost)
    assert ("`a` and `b` are sequential" in str(fit.wilks())) == bool(lost)


def test_the_remedy_has_no_mark_and_shows_its_hyperparameters():
    fit = few_environments(priors="hierarchical")
    assert "inflate" not in str(fit)
    names = list(fit.priors["env"].hyperparameter_names)
    table = fit.diagnostics().loc["prior", "env"]
    assert list(table.index) == names
    np.testing.assert_allclose(table["r_hat"], rhat(fit.draws.hyperparameters["env"]))
    found = fit.tree["posterior"]["env_hyperparameters"].sel(env_hyperparameter=names)
    np.testing.assert_array_equal(found, fit.draws.hyperparameters["env"])


def test_what_the_data_cannot_identify_is_marked_in_both_populations():
    rng = np.random.default_rng(1)
    values = rng.normal(size=80) + 2 * rng.normal(size=10).repeat(8)
    table = pd.DataFrame({"sire": np.arange(10).repeat(8), "y": values})
    table = table.assign(sons=table["y"][::2], daughters=table["y"][1::2])
    fit = mm.fit("sons + daughters ~ C(sire)", table, draws=200, rng=1)
    outputs = [fit.describe(notes=False), str(fit.shares()), fit.correlations().attrs["notes"]]
    for output in outputs:
        assert "prior for the covariance of `sons` and `daughters`" in " ".join(output.split())
    assert "leave part of `residual` to the prior" in finding(fit)
    assert "`sire`" not in " ".join(fit.summary().attrs["notes"])


def test_the_residuals_remedy_is_one_that_applies_to_it():
    table = pd.DataFrame(np.random.default_rng(1).normal(size=(5, 2)), columns=["a", "b"])
    assert 'priors="half-t" avoids that' in str(mm.fit("a + b ~ 1", table, draws=40, rng=1))
    remedied = mm.fit("a + b ~ 1", table, priors="half-t", engine="gibbs", draws=40, rng=1)
    assert "inflate" not in str(remedied)


def test_the_shares_of_a_response_that_is_measured_once_are_marked():
    rng = np.random.default_rng(1)
    values = rng.normal(size=(24, 2)) + rng.normal(size=(8, 2)).repeat(3, axis=0)
    table = pd.DataFrame({"id": np.arange(8).repeat(3), "often": values[:, 0]})
    table["once"] = np.where(table.index % 3, np.nan, values[:, 1])
    fit = mm.fit("often + once ~ C(id)", table, engine="gibbs", draws=40, rng=1)
    [cells] = [own for name, *own in share_table(fit, 2).rows if name == "id"]
    assert [cell.endswith("*") for cell in cells] == [False, True]
