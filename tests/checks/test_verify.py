from functools import cache, partial

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from pytensor.compile.ops import wrap_py
from scipy import signal, stats

import mmanova_ppl as mm
from mmanova_ppl.mcmc.uncompiled import no_compiler
from mmanova_ppl.verification.target import PyTensorTarget, TapeTarget
from mmanova_ppl.verification.verdict import verify_values
from support import FALSE_ALARM
from validation.textbook import change_point, ordered_means, regression

verify = partial(mm.verify, false_alarm=FALSE_ALARM, rng=1)
REGRESSION = regression.model()


@pytest.fixture
def rng():
    return np.random.default_rng(1)


@pytest.fixture
def draws(rng):
    return regression.sample(rng, 2000)


def words(check):
    return " ".join(str(check).split())


def test_right_draws_agree_and_the_verdict_gives_its_limits(draws):
    check = verify(REGRESSION, draws | {"spare": draws["beta"]})
    assert check and check.require() is None
    assert (check.backend, check.failed, check.draws) == ("tape", (), 1600)
    assert f"caught a shift of {check.detectable_shift:.2g} standard deviations" in words(check)
    assert "cannot see a mode" in words(check) and "not free variables: `spare`" in words(check)
    assert set(check.table.index) == {"beta", "variance"}


@pytest.mark.parametrize(
    ("spoil", "finding"),
    [
        (lambda beta: beta + np.array([0, 100, 0]), "`beta"),
        (lambda beta: -beta, "`beta"),
        (lambda beta: beta[::-1], "spread that depends wrongly on `variance`"),
        (lambda beta: beta + np.array([0.1, 0, 0]), "is too high"),
    ],
)
def test_wrong_coefficients_are_named(draws, spoil, finding):
    check = verify(REGRESSION, draws | {"beta": spoil(draws["beta"])})
    assert check.verdict == "disagree" and not check and "beta" in check.failed
    assert finding in words(check)
    with pytest.raises(AssertionError, match="Verdict: disagree"):
        check.require()


def test_every_form_of_draws_gives_one_verdict(draws):
    with pm.Model(coords={"term": list("abc"), "side": list("lr")}) as model:
        pm.Normal("x", np.arange(6).reshape(3, 2), dims=("term", "side"))
    x = np.random.default_rng(1).normal(np.arange(6).reshape(3, 2), size=(2, 500, 3, 2))
    coords = {"term": list("abc"), "side": list("lr")}
    dataset = xr.Dataset({"x": (("chain", "draw", "term", "side"), x)}, coords)
    expected = verify(model, {"x": x})
    assert expected
    tree = xr.DataTree.from_dict({"posterior": dataset})
    for form in dataset, dataset.sel(term=list("cab")).transpose(), tree, pm_trace(tree):
        assert verify(model, form) == expected
    pooled = verify(model, {"x": x.reshape(-1, 3, 2)})
    assert verify(model, dataset.stack(sample=("chain", "draw"))) == pooled
    with pytest.raises(mm.MmanovaError, match="`x` has the `term` labels `p`"):
        verify(model, dataset.assign_coords(term=list("pqr")))


def pm_trace(tree):
    from mmanova_ppl.support.compat import to_arviz

    return to_arviz(tree)


def funnel():
    pm.Normal("x", 0, pm.math.exp(pm.Normal("scale", 0, 1.5)), shape=6)


PRIORS = {
    "Cauchy": lambda: pm.Cauchy("x", 0, pm.HalfCauchy("scale", 1), shape=3),
    "funnel": funnel,
    "a bound that is drawn": lambda: pm.Uniform("x", 0, pm.Gamma("top", 3, 1), shape=2),
    "zero sum": lambda: pm.ZeroSumNormal("x", shape=4),
    "Laplace": lambda: pm.Laplace("x", 0, 1, shape=2),
    "no transform": lambda: pm.Exponential("x", 1, default_transform=None),
    "counts": lambda: pm.Poisson("x", pm.Gamma("rate", 6, 1), shape=2),
    "switches": lambda: pm.Bernoulli("x", pm.Beta("chance", 2, 3), shape=4),
    "multinomial": lambda: pm.Multinomial("x", 12, [0.2, 0.3, 0.5]),
    "shape from data": lambda: pm.Normal("x", pm.Data("centres", np.arange(3.0)), 1),
}


@pytest.mark.parametrize("name", PRIORS)
def test_any_kind_of_variable_passes_if_right_and_fails_if_tilted(name, rng):
    with no_compiler(), pm.Model() as model:
        PRIORS[name]()
        found = pm.draw(model.free_RVs, 3000, random_seed=1)
    drawn = {each.name: values for each, values in zip(model.free_RVs, found, strict=True)}
    verify(model, drawn).require()
    first = drawn["x"].reshape(3000, -1)[:, 0]
    kept = rng.random(3000) < np.where(first > np.quantile(first, 0.45), 1, 0.4)
    assert "x" in verify(model, {key: each[kept] for key, each in drawn.items()}).failed


def test_an_operation_with_no_gradient_gets_the_paired_test(rng):
    black_box = wrap_py([pt.dscalar], [pt.dscalar])(lambda x: np.asarray(-x * x / 2))
    with pm.Model() as model:
        pm.Potential("likelihood", black_box(pm.Flat("x")))
    x = rng.standard_normal(800)
    with no_compiler():
        right, wrong = (verify(model, {"x": each}) for each in (x, x + 0.6))
    assert right and (right.backend, right.variables[0].test) == ("pytensor", "paired")
    assert wrong.failed == ("x",)


def test_walls_and_discrete_variables_get_the_paired_test(rng):
    walled = verify(ordered_means.model(), ordered_means.sample(rng, 2000))
    assert walled and walled.variables[0].test == "paired" and "has walls" in words(walled)
    beyond = verify(ordered_means.model(), {"means": rng.normal(ordered_means.Y, 0.5, (500, 3))})
    assert beyond.verdict == "disagree" and "because of `order`" in words(beyond)
    mixed = verify(change_point.model(), change_point.sample(rng, 1500))
    assert mixed and mixed.backend == "pytensor"
    assert mixed.table.loc["change", "test"] == "paired"


def test_the_tape_and_pytensor_give_one_density(draws):
    values = {
        "variance_log__": np.log(draws["variance"][None, :9]),
        "beta": draws["beta"][None, :9],
    }
    start = {name: each[0, 0] for name, each in values.items()}
    tape, plain = (kind(REGRESSION, start) for kind in (TapeTarget, PyTensorTarget))
    points = tape.points(values)[0]
    for ours, theirs in zip(tape.with_gradient(points), plain.with_gradient(points), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-8)


def test_single_precision(rng):
    with pytensor.config.change_flags(floatX="float32"), pm.Model() as model:
        pm.LogNormal("x", 0, 1, shape=2)
    x = rng.lognormal(size=(1000, 2)).astype(np.float32)
    formula = lambda point: stats.lognorm(1).logpdf(point["x"]).sum()  # noqa: E731
    verify(model, {"x": x}, log_density=formula).require()
    assert not verify(model, {"x": 2 * x})


@settings(max_examples=4, deadline=None, derandomize=True)
@given(st.integers(-30, 30), st.integers(-1000, 1000))
def test_units_and_origin_change_nothing(power, origin):
    x = np.random.default_rng(1).normal(0.5, 1, (600, 2))
    checks = []
    for unit, centre in (1.0, 0.0), (2.0**power, origin * 2.0**power):
        with pm.Model() as model:
            pm.Normal("x", np.float64(centre), np.float64(unit), shape=2)
        checks.append(verify(model, {"x": centre + unit * x}))
    assert checks[0].failed == checks[1].failed == ("x",)
    assert np.log(checks[1].p_value) == pytest.approx(np.log(checks[0].p_value), rel=1e-3)


def test_too_few_or_too_slow_draws_are_inconclusive(draws):
    few = verify(REGRESSION, {name: each[:50] for name, each in draws.items()})
    slow = verify(REGRESSION, {name: each[:40].repeat(50, axis=0) for name, each in draws.items()})
    assert few.verdict == slow.verdict == "inconclusive" and not few
    assert "too few draws" in words(few) and "worth only" in words(slow)


def test_draws_on_an_edge_are_inconclusive_unless_they_are_rare(rng):
    with pm.Model() as model:
        pm.Beta("x", 0.5, 0.5)
    x = rng.beta(0.5, 0.5, 3000)
    x[2000] = 1.0
    assert "1 draw at which" in words(rare := verify(model, {"x": x})) and rare
    clipped = verify(model, {"x": np.where(x < 0.01, 0, x)})
    assert clipped.verdict == "inconclusive" and "of `x` lie exactly on the edge" in words(clipped)


def test_a_formula_is_checked_exactly_and_its_wrong_factor_is_named(draws):
    right = verify(REGRESSION, draws, log_density=lambda point: regression.log_density(point) + 7)
    assert right and right.formula.gap < 1e-9
    for name in "variance", "beta":

        def nearly(point, name=name):
            return regression.log_density(point) + 1e-4 * np.sum(point[name])

        check = verify(REGRESSION, {k: each[:5] for k, each in draws.items()}, log_density=nearly)
        assert (check.verdict, check.failed) == ("disagree", (name,))


@pytest.mark.parametrize(
    ("extra", "finding"),
    [(lambda v: np.log(v), "Leave out the Jacobian"), (lambda v: np.log(v > 1), "not finite at")],
)
def test_a_formula_with_a_known_kind_of_fault(draws, extra, finding):
    def formula(point):
        return regression.log_density(point) + extra(point["variance"])

    check = verify(REGRESSION, draws, log_density=formula)
    assert check.verdict == "disagree" and finding in words(check)


def changed(values, value):
    values = values.copy()
    values[7] = value
    return values


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda d: {"beta": d["beta"], "sigma": d["variance"]}, "lacks `variance`. It has `sigma`"),
        (lambda d: d | {"beta": d["beta"].T}, r"`beta` has the shape \(3, 2000\).*\(draws, 3\)"),
        (lambda d: d | {"beta": d["beta"][:, 0]}, "`beta` has the shape"),
        (lambda d: d | {"beta": d["beta"][:9]}, "differ in chains × draws.*`beta` has 1 × 9"),
        (lambda d: d | {"variance": 1.0}, "`variance` has no draws"),
        (lambda d: d | {"variance": d["variance"].astype(str)}, "`variance` holds values of type"),
        (lambda d: d | {"beta": changed(d["beta"], np.nan)}, "`beta` holds NaN.*draw 7"),
        (lambda d: d | {"variance": changed(d["variance"], -1)}, "`variance` is outside.*draw 7"),
        (lambda d: d | {"variance": np.log(d["variance"])}, "must be positive.*untransformed"),
        (lambda d: d["beta"], "Give a trace"),
    ],
)
def test_bad_draws_get_an_error_that_names_the_variable(draws, spoil, message):
    with pytest.raises(mm.MmanovaError, match=message):
        verify(REGRESSION, spoil(draws))


@pytest.mark.parametrize(
    ("variable", "values", "message"),
    [
        (lambda: pm.Dirichlet("x", np.ones(3)), lambda r: r.random((500, 3)), "sum to one"),
        (lambda: pm.ZeroSumNormal("x", shape=3), lambda r: r.random((500, 3)), "zero sum"),
        (lambda: pm.Uniform("x", 0, 1), lambda r: 2 * r.random(500), "within its bounds"),
        (lambda: pm.Poisson("x", 3), lambda r: r.random(500), "not whole"),
        (lambda: pm.Poisson("x", 3), lambda r: changed(r.poisson(3, 500), -1), "support in 1 of"),
    ],
)
def test_draws_outside_a_support(variable, values, message, rng):
    with pm.Model() as model:
        variable()
    with pytest.raises(mm.MmanovaError, match=f"`x` .*{message}"):
        verify(model, {"x": values(rng)})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"pymc_model": "y ~ x"}, "takes a PyMC model"),
        ({"false_alarm": 5}, "`false_alarm` cannot be"),
        ({"log_density": 3}, "must be a function"),
        ({"log_density": lambda point: point["beta"]}, "Sum it"),
        ({"log_density": lambda point: point["sigma"]}, "asked for 'sigma'"),
        ({"log_density": lambda point: None}, "must return a number"),
    ],
)
def test_bad_options(draws, options, message):
    with pytest.raises(mm.MmanovaError, match=message):
        verify(**{"pymc_model": REGRESSION, "draws": draws} | options)


@cache
def standard_normal():
    with pm.Model() as model:
        pm.Normal("x", shape=3)
    return TapeTarget(model, {"x": np.zeros(3)})


def on_normals(x, false_alarm, rng):
    return verify_values(standard_normal(), {"x": x[None]}, false_alarm=false_alarm, rng=rng)


@pytest.mark.slow
@pytest.mark.parametrize("memory", [0.0, 0.7])
def test_false_alarms_are_no_commoner_than_stated(rng, memory):
    def alarm(scale):
        x = signal.lfilter([np.sqrt(1 - memory**2)], [1, -memory], rng.normal(size=(1500, 3)), 0)
        return on_normals(scale * x, 0.2, rng).verdict == "disagree"

    most = stats.binom.isf(FALSE_ALARM, 40, 0.2)
    assert sum(alarm(1.0) for _ in range(40)) <= most < sum(alarm(1.2) for _ in range(20))


@pytest.mark.slow
def test_the_errors_that_it_says_it_would_catch_are_caught(rng):
    check = on_normals(rng.normal(size=(1500, 3)), 0.01, rng).variables[0]
    fewest = stats.binom.ppf(FALSE_ALARM, 25, 0.95)
    for shift, spread in (check.detectable_shift, 0), (0, check.detectable_spread):
        caught = [
            sum(
                on_normals(
                    rng.normal([0, 0, share * shift], [1, 1, np.exp(share * spread)], (1500, 3)),
                    0.01,
                    rng,
                ).failed
                == ("x",)
                for _ in range(25)
            )
            for share in (1, 0.4)
        ]
        assert caught[0] >= fewest > caught[1]
