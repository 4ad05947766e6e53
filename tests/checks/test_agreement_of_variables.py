from dataclasses import replace

import numpy as np
import pymc as pm
import pytest
import xarray as xr

import mmanova_ppl as mm
from models import catalogue
from models._tables import layout, with_responses
from support import FALSE_ALARM
from validation.textbook import regression


@pytest.fixture
def rng():
    return np.random.default_rng(1)


@pytest.fixture(scope="module")
def fits():
    rng = np.random.default_rng(1)
    table = with_responses(layout(row=12), rng, 2, {})
    table[["x", "w"]] = rng.normal(size=(12, 2))
    table["y1"] += table["x"]
    model = mm.Model("y1 + y2 ~ x + w", table)
    return model.fit(rng=1), model.fit(rng=2)


def words(check):
    return " ".join(str(check).split())


def with_levels(fit, spoil):
    levels = {name: spoil(each) for name, each in fit.draws.levels.items()}
    return replace(fit, draws=replace(fit.draws, levels=levels))


@pytest.mark.parametrize("spoil", [lambda b: b + 100, lambda b: -b, lambda b: b[:, ::-1]])
def test_coefficients_that_are_off_negated_or_apart_from_their_covariance(fits, spoil):
    wrong = mm.agreement(with_levels(fits[0], spoil), fits[1])
    assert wrong.verdict == "disagree" and not wrong
    assert wrong.worst.name[0] in ("variable", "dependence")
    with pytest.raises(AssertionError, match="Verdict: disagree"):
        wrong.require()


def test_only_agree_is_true(fits):
    right = mm.agreement(*fits, false_alarm=FALSE_ALARM)
    assert right and right.require() is None and not right.left_out
    assert ("variable", "x[y1]", "value") in right.table.index
    assert not replace(right, verdict="inconclusive")


def test_naming_variables_leaves_the_others_out_and_says_so(fits):
    wrong = with_levels(fits[0], lambda b: b + 100)
    check = mm.agreement(wrong, fits[1], var_names="covariance", false_alarm=FALSE_ALARM)
    assert check and "Left out: `finite_covariance`, `Intercept`, `x`" in words(check)
    assert "Left out" in check._repr_html_()
    assert set(mm.agreement(wrong, fits[1], var_names=["x"]).table.index.unique(0)) == {
        *("variable", "dependence")
    }


def test_levels_that_were_not_kept_are_reported():
    model = catalogue()["nested"].model()
    check = mm.agreement(*(model.fit(rng=seed, levels=False, draws=400) for seed in (1, 2)))
    assert "The levels of `lot` and `lot:cask`, which need" in words(check)


@pytest.mark.parametrize("coordinates", ["nuts", "paper"])
def test_a_fit_meets_the_twin_s_trace_in_its_levels(coordinates):
    model = catalogue()["unbalanced_one_way"].model()
    with model.to_pymc(coordinates) as twin:
        pass
    if coordinates == "nuts":
        trace = mm.sample(twin, rng=1)
    else:
        quiet = {"progressbar": False, "compute_convergence_checks": False, "random_seed": 1}
        from mmanova_ppl.mcmc.uncompiled import no_compiler

        with no_compiler():
            step = mm.GibbsStep(twin)
            trace = pm.sample(1500, tune=0, chains=1, step=step, model=twin, **quiet)
    fit = model.fit(engine="gibbs", rng=2)
    mm.agreement(fit, trace, false_alarm=FALSE_ALARM).require()
    trace.posterior["a_levels"].values[:, :, 2, 1] += 1
    assert mm.agreement(fit, trace).worst.name[1] == "a_levels[a3, y2]"


def test_one_wrong_entry_among_thousands_is_found(rng):
    a, b = ({"x": rng.normal(size=(1000, 2000))} for _ in "ab")
    check = mm.agreement(a, b, false_alarm=FALSE_ALARM)
    assert check and "but for 60 of 2,000" in words(check)
    b["x"][:, 1234] += 0.6
    assert mm.agreement(a, b).worst.name[1] == "x[1234]"
    assert mm.agreement(a, b).verdict == "disagree"


@pytest.mark.slow
def test_screening_raises_no_more_false_alarms_than_stated(rng):
    """Uncorrected, the most different of 300 entries would nearly always fail."""
    pairs = ([{"x": rng.normal(size=(600, 300))} for _ in "ab"] for _ in range(25))
    assert sum(mm.agreement(*pair, false_alarm=0.2).verdict == "disagree" for pair in pairs) <= 11


def test_functions_see_what_variables_do_not(rng):
    def side(sign):
        x = rng.choice([-1, 1], (2000, 3)) * rng.random((2000, 3))
        x = x * np.where(sign * x.prod(axis=1, keepdims=True) > 0, 1, [1, 1, -1])
        return dict(zip("xyz", x.T, strict=True))

    a, b = side(1), side(-1)
    assert mm.agreement(a, b, false_alarm=FALSE_ALARM)
    check = mm.agreement(a, b, quantities={"product": lambda at: at["x"] * at["y"] * at["z"]})
    assert (check.verdict, check.worst.name[:2]) == ("disagree", ("function", "product"))


def test_a_function_takes_a_fit_s_draw(fits):
    ratio = {"t": lambda point: point["x"] / point["covariance"][0].diagonal() ** 0.5}
    check = mm.agreement(*fits, var_names=[], quantities=ratio, false_alarm=FALSE_ALARM)
    assert check and ("function", "t[1]", "value") in check.table.index


def test_labels_are_matched_and_unmatched_variables_are_reported(rng):
    a, b = (
        xr.Dataset({"x": (("draw", "k"), rng.normal([0, 5], size=(900, 2)))}, {"k": ["p", "q"]})
        for _ in "ab"
    )
    a["only"], a["odd"], b["odd"] = a["x"] ** 2, a["x"] ** 3, b["x"].sum("k")
    check = mm.agreement(a, b.sel(k=["q", "p"]), false_alarm=FALSE_ALARM)
    assert check and "`only`, which only `a` has" in words(check)
    assert "`odd`, which does not match" in words(check)


def test_the_same_draws_are_no_evidence(fits, rng):
    draws = regression.sample(rng, 2000)
    shuffled = {name: each[::-1][:1500] for name, each in draws.items()}
    for pair in (fits[0], fits[0]), (fits[0], fits[0].covariances()), (draws, shuffled):
        check = mm.agreement(*pair)
        assert check.verdict == "inconclusive" and "Both sides hold the same draws" in words(check)
    counts = [{"n": rng.poisson(5000, 2000)} for _ in "ab"]
    assert mm.agreement(*counts, false_alarm=FALSE_ALARM)
    assert not mm.agreement(counts[0], counts[0])


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({}, {"var_names": ["bta"]}, "no variable in `a` called `bta`. Did you mean `beta`"),
        ({"beta": np.ones((500, 2))}, {"var_names": "beta"}, r"`beta` has the shape \(3,\) in `a`"),
        ({"variance": np.full(500, np.nan)}, {}, "In `b`, `variance` holds NaN"),
        ({"variance": np.ones(9)}, {}, "differ in chains × draws"),
        ({}, {"var_names": []}, "nothing to compare"),
        ({}, {"quantities": [len]}, "must be a dict"),
        ({}, {"quantities": {"q": lambda point: point["tau"]}}, "`q` asked for 'tau'"),
    ],
)
def test_bad_input(rng, change, options, message):
    a, b = (regression.sample(rng, 500) for _ in "ab")
    with pytest.raises(mm.MmanovaError, match=message):
        mm.agreement(a, b | change, **options)
