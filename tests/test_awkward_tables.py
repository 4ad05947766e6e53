"""Awkward names and designs, from the table to the plots and the saved file."""

import tracemalloc

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import mmanova_ppl as mm
from mmanova_ppl.design.formula.names import quoted
from support import PROBABILITIES, excess, quantile_scores

CROSSED = "{y} + {z} ~ {g}*{h} + {x} + {g}:{x}"


def simulated(repeats=3):
    """Six groups by four treatments, with a covariate within each cell."""
    rng = np.random.default_rng(0)
    index = pd.MultiIndex.from_product([list("ABCDEF"), list("pqrs"), np.arange(repeats) / 2])
    table = index.to_frame(index=False, name=["g", "h", "x"])
    noise = rng.normal(size=(len(table), 3))
    for count in (6, 24):
        noise += 2 * rng.normal(size=(count, 3)).repeat(len(table) // count, axis=0)
    return table.assign(y=noise[:, 0], z=noise[:, 1], w=noise[:, 2])


def same_draws(ours, theirs):
    for population in ("super", "finite"):
        np.testing.assert_allclose(ours.covariances(population), theirs.covariances(population))


def quick(formula, table, **options):
    return mm.fit(formula, table, **{"draws": 40, "rng": 1} | options)


NAMES = [
    ("chain", "draw", "batch", "response", "residual"),
    ("residual", "response", "Intercept", "chain", "row"),
    ("site / plot", "класс", "dose (mg/L)", "yield [kg/ha]", "$\\cost^$"),
    ("a:b", "a`b", "log(x)", "class", "/"),
]
# In the order of the plain labels, and such that `a:b` with `c` joins like `a` with `b:c`.
LABELS = {"g": ["a", "a:b", "$^$", "_u", "é/ü", "<b>"], "h": ["c", "b:c", "007", "nan"]}


def awkward(names):
    names = dict(zip("ghxyz", names, strict=True))
    table = simulated()
    for factor, labels in LABELS.items():
        table[factor] = pd.Categorical(table[factor]).rename_categories(labels)
    formula = CROSSED.format(**{key: quoted(name) for key, name in names.items()})
    return formula, table.rename(columns=names)


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["analytic", "pymc"])
def test_names_change_no_draw(engine):
    plain = quick(CROSSED.format(**{key: key for key in "ghxyz"}), simulated(), engine=engine)
    for names in NAMES:
        fit = quick(*awkward(names), engine=engine)
        same_draws(fit, plain)
        assert tuple(fit.covariances().response.values) == names[3:]
        assert len(set(fit.covariances().batch.values)) == 5


@pytest.mark.slow
@pytest.mark.parametrize("names", NAMES, ids=range(len(NAMES)))
def test_names_survive_saving_prediction_and_plots(tmp_path, names):
    formula, table = awkward(names)
    original = quick(formula, table)
    original.save(tmp_path / "fit.nc")
    fit = mm.load(tmp_path / "fit.nc")
    interaction = fit.design.super_names[2]
    xr.testing.assert_identical(fit.levels(interaction), original.levels(interaction))
    assert fit.levels(interaction).shape[2] == 24
    assert all(name in str(fit) for name in names[3:])
    np.testing.assert_allclose(fit.predict(table, error=False), original.predict(error=False))
    fit.tree.to_netcdf(tmp_path / "tree.nc", engine="h5netcdf")
    for plot in (fit.plot_intervals(), fit.plot_ellipses(), fit.plot_levels(interaction)):
        figure = np.ravel(plot)[0].figure
        figure.draw_without_rendering()
        plt.close(figure)


def test_every_kind_of_table_gives_the_same_draws(tmp_path):
    table, formula = simulated(), "y + z ~ g*h + x"
    path = tmp_path / "saved.csv"
    text = "Simulated trial\n\n" + table.to_csv(sep=";", decimal=",", lineterminator="\r\n")
    path.write_bytes(text.encode("utf-16"))
    dataset = table.set_index(["g", "h", "x"]).to_xarray()
    # A variable that the formula leaves out must not multiply the rows.
    dataset["w"] = dataset["w"].expand_dims(depth=5)
    expected = quick(formula, table)
    for data in (path, dataset, table.convert_dtypes(dtype_backend="pyarrow")):
        same_draws(quick(formula, data), expected)


def test_the_dot_takes_only_measurements(tmp_path):
    table = simulated().assign(when=pd.Timestamp("2024-01-31"))
    table.to_csv(path := tmp_path / "table.csv")
    assert mm.Model(". ~ g + x", path).design.responses == ("y", "z", "w")
    table.astype({"w": object}).replace(table.w[3], "lost").to_csv(path)
    with pytest.raises(mm.MmanovaError, match="`w` has `lost` in row 5 of the file"):
        mm.Model(". ~ g + x", path)


def test_groups_coded_one_to_six():
    table = simulated()
    coded = table.assign(g=pd.factorize(table.g)[0] + 1)
    assert "C(g)" in " ".join(mm.Model("y + z ~ g", coded).notes)
    same_draws(quick("y + z ~ C(g)", coded), quick("y + z ~ g", table))


def test_nested_labels_may_be_unique_or_reused():
    table = simulated().assign(unique=lambda table: table.g + table.h)
    reused = quick("y + z ~ g/h", table)
    same_draws(quick("y + z ~ g + unique", table), reused)
    same_draws(quick("y + z ~ g/unique", table), reused)


def test_as_many_levels_as_rows():
    with pytest.raises(mm.MmanovaError, match="`id` has 72 levels in 72 rows"):
        mm.Model("y + z ~ g + C(id)", simulated().assign(id=range(72)))


def test_identical_level_means_against_the_exact_posterior():
    table = simulated()
    table["y"] -= table.groupby("g").y.transform("mean")
    fit = mm.fit("y ~ g", table, rng=1)
    batch, residual = (fit.criterion("trace").sel(batch=name) for name in ("g", "residual"))
    # With no scatter between groups, M = 12 Σ_g + Σ_ε over Σ_ε is Pareto with shape 5/2.
    ratio = 1 + 12 * batch / residual
    assert excess([quantile_scores(ratio, (1 - PROBABILITIES) ** (-2 / 5))]) < 1
    assert excess([quantile_scores(ratio, (1 - PROBABILITIES) ** (-2 / 6))]) > 1


def test_perfectly_correlated_group_effects_in_both_engines():
    table = simulated()
    means = table.groupby("g")[["y", "z"]].transform("mean")
    table["z"] += 3 * means.y - means.z
    closed, twin = (mm.fit("y + z ~ g", table, engine=name, rng=1) for name in ("analytic", "pymc"))
    assert mm.agreement(closed, twin).verdict == "agree"
    assert closed.correlations("finite").sel(batch="g")[..., 0, 1].median() > 0.8


@pytest.mark.parametrize("decimals", [16, 3, 2])
def test_responses_that_sum_to_one(decimals):
    table = simulated()
    parts = np.exp(table[["y", "z", "w"]] / 5)
    table[["y", "z", "w"]] = parts.div(parts.sum(axis=1), axis=0).round(decimals)
    try:
        message = " ".join(mm.Model("y + z + w ~ g", table).notes)
    except mm.MmanovaError as error:
        message = str(error)
    assert "`y`, `z` and `w` are" in message
    assert "collinear" in message


def test_scales_that_differ_by_1e12():
    table, scales = simulated(), np.array([1e6, 1e-6])
    scaled = table.assign(y=table.y * scales[0], z=table.z * scales[1])
    plain, fit = quick("y + z ~ g*h", table), quick("y + z ~ g*h", scaled)
    np.testing.assert_allclose(fit.covariances() / np.outer(scales, scales), plain.covariances())
    np.testing.assert_allclose(*(each.criterion("determinant") for each in (fit, plain)))
    [note] = [note for note in fit.notes if "ruled by `y`" in note]
    assert "standardize=True" in note
    same_draws(*(quick("y + z ~ g*h", each, standardize=True) for each in (scaled, table)))


@pytest.mark.filterwarnings("error")
def test_a_scale_beyond_floating_point():
    with pytest.raises(mm.MmanovaError, match="Change its units"):
        mm.Model("y + z ~ g", simulated().assign(y=lambda table: table.y * 1e200))


def test_limits_name_the_option_that_helps():
    rng = np.random.default_rng(0)
    wide = pd.DataFrame(rng.normal(size=(24, 500))).assign(g=list("abcdef") * 4)
    with pytest.raises(mm.MmanovaError, match=r"500 responses.*correlation="):
        mm.Model(". ~ g", wide)
    with pytest.raises(mm.MmanovaError, match=r"GB.*draws"):
        mm.fit(". ~ g", wide.iloc[:, -11:], draws=10**7)
    tall = pd.DataFrame({"y": rng.normal(size=20_000), "g": np.arange(20_000) // 2})
    with pytest.raises(mm.MmanovaError, match="levels=False"):
        mm.fit("y ~ C(g)", tall, draws=10**7)


def test_memory_grows_no_faster_than_the_rows():
    def peak(repeats):
        table = simulated(repeats)
        tracemalloc.start()
        quick("y + z ~ g*h + x + g:x", table)
        _, most = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        return most

    assert peak(10_000) < 11 * peak(1000)
