"""Figures draw the posterior's own numbers, and keep users' text literal."""

import io

import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.cbook import is_math_text
from matplotlib.figure import Figure
from matplotlib.path import Path
from matplotlib.text import Text
from scipy import stats

import mmanova_ppl as mm
from mmanova_ppl.results.labels import label
from mmanova_ppl.results.plots.style import literal
from support import excess


def lines(axis, gid):
    return [np.ravel(line.get_xdata()) for line in axis.lines if line.get_gid() == gid]


def texts(figure):
    return " ".join(text.get_text() for text in figure.findobj(Text))


@pytest.mark.parametrize("criterion", ["determinant", "trace"])
def test_intervals_are_the_summary_s(climate, criterion):
    axis = climate.plot_intervals(criterion, "super", contribution=False, ax=Figure())
    expected = climate.summary(criterion).loc["super"]
    assert axis.get_xscale() == "log"
    for gid, columns in {
        "95%": ["q2.5", "q97.5"],
        "50%": ["q25", "q75"],
        "median": ["q50"],
    }.items():
        np.testing.assert_allclose(lines(axis, gid), expected[columns])
    names = [text.get_text() for text in axis.get_yticklabels()]
    rows = [round(line.get_ydata()[0]) for line in axis.lines if line.get_gid() == "95%"]
    assert [names[row] for row in rows] == list(climate.design.super_names)


def test_a_slope_and_its_truth_are_drawn_as_contributions(climate, climate_table):
    options = {"batches": "model:decade", "truth": {"model:decade": np.diag([2.0, 3.0])}}
    axis = climate.plot_intervals("determinant", "super", ax=Figure(), **options)
    factor = climate_table["decade"].var(ddof=0) ** 2
    median = climate.summary().loc["super", "model:decade", "determinant"]["q50"]
    np.testing.assert_allclose(lines(axis, "median"), [[median * factor]])
    np.testing.assert_allclose(lines(axis, "truth"), [[6 * factor]])


def test_several_fits_each_get_their_truth():
    tables = {name: mm.simulate_one_way(rng=seed) for seed, name in enumerate("ab")}
    fits = {name: mm.fit(". ~ alpha", table, draws=100, rng=1) for name, table in tables.items()}
    truth = {name: table.attrs["truth"] for name, table in tables.items()}
    axis = mm.plot_intervals(fits, "trace", "finite", batches="alpha", truth=truth, ax=Figure())
    expected = [[np.trace(each["finite"]["alpha"])] for each in truth.values()]
    np.testing.assert_allclose(lines(axis, "truth"), expected)


def test_marked_batches_stay_in_the_plot(iris):
    determinant, trace = iris.plot_intervals(["determinant", "trace"], ax=Figure())
    assert (len(lines(determinant, "95%")), len(lines(trace, "95%"))) == (3, 4)
    assert "singular (rank 2 of 4)" in texts(determinant)
    assert "Rests on the prior" in texts(trace.figure)


def test_huge_determinants_are_drawn_in_powers_of_ten(wide):
    axis = wide.plot_intervals("determinant", "super", ax=Figure())
    expected = wide.summary("log_determinant").loc["super", ["q50"]] / np.log(10)
    np.testing.assert_allclose(lines(axis, "median"), expected)


def test_ellipses_are_the_draws_in_order_of_determinant(climate):
    axis = climate.plot_ellipses("super", batches="model", ax=Figure().subplots())
    matrices = climate.covariances().sel(batch="model").to_numpy().reshape(-1, 2, 2)
    ordered = matrices[np.argsort(np.linalg.det(matrices))]
    for line, matrix in zip(axis.lines, ordered[[100, 2000, 3899]], strict=True):
        points = line.get_xydata()
        np.testing.assert_allclose(
            np.einsum("ni,ij,nj->n", points, np.linalg.inv(matrix), points), 1
        )


def test_the_first_component_carries_the_most_variance(iris):
    axis = iris.plot_ellipses(batches="Species", which="all", ax=Figure())
    largest = np.linalg.eigvalsh(iris.covariances("finite").sel(batch="Species"))[..., -1]
    assert axis.lines[0].get_xdata().max() == pytest.approx(np.sqrt(np.median(largest)), rel=0.01)
    assert len(axis.collections[0].get_segments()) == 1000


def test_share_and_level_plots_show_the_tables_medians(climate):
    shares = climate.plot_shares(responses="pr", ax=Figure())
    expected = climate.shares()["q50"].xs("pr", level="response")
    names = [text.get_text() for text in shares.get_yticklabels()]
    np.testing.assert_allclose(np.ravel(lines(shares, "median")), expected[names])
    levels = climate.plot_levels("model", responses="pr", ax=Figure())
    expected = climate.levels("model").sel(response="pr").median(["chain", "draw"]).to_series()
    names = [text.get_text() for text in levels.get_yticklabels()]
    np.testing.assert_allclose(np.ravel(lines(levels, "median")), expected[names])


def test_stacked_shares_start_from_the_first_source_s(climate):
    axis = climate.plot_shares(along="decade", responses="tas", ax=Figure())
    corners = axis.collections[0].get_paths()[0].vertices
    expected = climate.shares(at={"decade": 2090}).loc[2090, "model", "tas"]["q50"]
    assert axis.get_xlim() == (2010, 2090)
    assert corners[corners[:, 0] == 2090, 1].max() == pytest.approx(expected)


def test_the_data_plot_has_a_line_for_each_run(climate, climate_table):
    axis = climate.plot_data("decade", by="scenario", responses="tas", ax=Figure())
    drawn = np.concatenate(axis.collections[0].get_segments())
    np.testing.assert_allclose(drawn, climate_table[["decade", "tas"]])


@pytest.mark.parametrize("df", [1, 1000])
def test_contours_enclose_what_they_say(df):
    distribution = stats.multivariate_t([5, 0], [[4, 0.0018], [0.0018, 1e-6]], df, seed=1)
    draws = label(distribution.rvs(4000).reshape(4, -1, 2), "y", response=["a", "b"])
    axis = mm.plot_contours(draws, ax=Figure())
    fresh = distribution.rvs(4000)
    inside = np.array(
        [
            np.any([Path(ring).contains_points(fresh) for ring in rings], axis=0).mean()
            for rings in axis.collections[0].allsegs
        ]
    )
    stated = np.array([0.95, 0.75, 0.25])
    error = np.sqrt(stated * (1 - stated) * 2 / 4000)
    assert excess([(inside - stated) / error]) < 1
    assert excess([(inside - stated + 0.03) / error]) > 1


def test_users_text_is_never_typeset(awkward):
    name = "=a/<b>$\\x$"
    rows = {"chain": ["$\\x$", "a"], name: "c", "response": "p", "row": 0}
    plots = [
        lambda ax: mm.plot_intervals({"_$\\a$": awkward, "b": awkward}, "trace", ax=ax),
        lambda ax: awkward.plot_ellipses(batches=name, ax=ax),
        lambda ax: awkward.plot_levels("chain", ax=ax),
        lambda ax: awkward.plot_data("row", by="chain", ax=ax),
        lambda ax: mm.plot_contours(awkward.predict(rows, rng=1), ax=ax),
    ]
    for plot in plots:
        figure = Figure()
        plot(figure)
        # `\x` is no command, so typesetting it would raise.
        figure.savefig(io.BytesIO(), format="raw", dpi=30)
        assert "\\$\\" in texts(figure)


@pytest.mark.parametrize("text", ["$a$", "\\$a$ $", "$" * 99, "_a", "a " * 30 + "$b$"])
def test_literal_text_is_not_mathtext(text):
    assert not any(is_math_text(line) for line in literal(text).splitlines())
    assert not literal(text).startswith("_")


def test_plots_take_and_return_axes(climate):
    given = Figure().subplots(1, 3)
    assert list(climate.plot_intervals(ax=given)) == list(given)
    own = climate.plot_levels("scenario")
    assert own[0].figure is plt.gcf()
    plt.close(own[0].figure)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.plot_intervals(ax=Figure().subplots()), "must hold 3 axes"),
        (lambda fit: fit.plot_intervals(truth={"modle": np.eye(2)}), "Did you mean `model`"),
        (lambda fit: fit.plot_intervals(truth={"model": np.eye(3)}), "2 × 2"),
        (lambda fit: mm.plot_intervals([fit]), "dict of fits"),
        (lambda fit: fit.plot_ellipses(responses=["tas", "tas"]), "two different"),
        (lambda fit: fit.plot_shares("both"), "`population`"),
        (lambda fit: fit.plot_shares(along="model"), "no covariate `model`"),
        (lambda fit: fit.plot_data("decade", by="run"), "no factor `run`"),
        (lambda fit: mm.plot_contours(fit.covariances()), "Select from any other dim"),
        (lambda fit: mm.plot_contours(fit.predict(draws=4)), "Select 1 to 12"),
    ],
)
def test_bad_requests_open_no_figure(climate, call, message):
    before = plt.get_fignums()
    with pytest.raises(mm.MmanovaError, match=message):
        call(climate)
    assert plt.get_fignums() == before


def test_means_are_drawn_on_their_own_rows(oats):
    axis = oats.plot_means(["nitro", "Variety"], ax=Figure())
    expected = mm.summarize(oats.means(["nitro", "Variety"]))
    np.testing.assert_allclose(lines(axis, "95%"), expected[["q2.5", "q97.5"]])
    names = [text.get_text() for text in axis.get_yticklabels()]
    rows = [round(line.get_ydata()[0]) for line in axis.lines if line.get_gid() == "95%"]
    assert [names[row] for row in rows] == list(expected.index.get_level_values("nitro"))
    assert "Variety Victory" in texts(axis.figure)


def test_a_curve_has_the_band_of_the_mean_and_lies_over_the_rows(gappy, gappy_table):
    x = np.array([-1.0, 0.0, 2.0])
    axis = gappy.plot_curve({"x": x[::-1]}, by="b", responses="z", ax=Figure())
    expected = gappy.means("b", at={"x": x}).sel(response="z")
    low, middle, high = expected.quantile([0.025, 0.5, 0.975], ["chain", "draw"]).to_numpy()
    np.testing.assert_allclose([line.get_ydata() for line in axis.lines], middle)
    rows, *bands = axis.collections
    for band, *ends in zip(bands, low, high, strict=True):
        heights = np.unique(band.get_paths()[0].vertices[:, 1])
        np.testing.assert_allclose(heights, np.unique(ends))
    # The fit is standardised, and both are in the table's units.
    drawn = np.ma.compress_rows(np.ma.masked_invalid(rows.get_offsets()))
    np.testing.assert_allclose(drawn, gappy_table[["x", "z"]].dropna(), atol=1e-9)


def test_variances_stand_beside_their_shares(sleep):
    days = [0, 4, 9]
    variances, shares = sleep.plot_variances({"Days": days}, "super", ax=Figure())

    def top(axis, source):
        corners = axis.collections[source].get_paths()[0].vertices
        return [corners[corners[:, 0] == day, 1].max() for day in days]

    own = [sleep.standard_deviations(at={"Days": day}) ** 2 for day in days]
    own = [(each.sel(batch="Subject"), each.sel(batch="residual")) for each in own]
    np.testing.assert_allclose(top(variances, 0), [a.median() for a, _ in own])
    np.testing.assert_allclose(top(variances, 1), [(a + b).median() for a, b in own])
    np.testing.assert_allclose(top(shares, 0), [(a / (a + b)).median() for a, b in own])


def test_correlations_are_intervals_for_few_responses_and_squares_for_many(climate, twenty):
    axis = climate.plot_correlations(batches="residual", ax=Figure())
    draws = climate.correlations().sel(batch="residual", response="tas", response_bis="pr")
    np.testing.assert_allclose(lines(axis, "95%"), [np.quantile(draws, [0.025, 0.975])])
    axis = twenty.plot_correlations(batches="line", ax=Figure())
    medians = twenty.correlations().sel(batch="line").median(["chain", "draw"]).to_numpy()
    drawn = axis.collections[0].get_array().compressed()
    np.testing.assert_allclose(drawn, medians[np.tril_indices(20, -1)])


def test_a_constrained_intercept_is_drawn_with_its_meaning(climate, sleep):
    for fit, constrained in ((climate, True), (sleep, False)):
        axis = np.ravel(fit.plot_levels("Intercept", ax=Figure()))[0]
        assert ("is the mean over the levels" in texts(axis.figure)) == constrained


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.plot_correlations(), "two responses"),
        (lambda fit: fit.plot_means("Days"), "is a covariate"),
        (lambda fit: fit.plot_curve("Day"), "Did you mean `Days`"),
        (lambda fit: fit.plot_curve("Days", by="subject"), "Did you mean `Subject`"),
        (lambda fit: fit.plot_curve("Days", at={"Days": 1}), "each of the others"),
        (lambda fit: fit.plot_variances({"Days": 1}), "several values"),
    ],
)
def test_bad_requests_for_means_and_variances(sleep, call, message):
    with pytest.raises(mm.MmanovaError, match=message):
        call(sleep)
