"""brms's `y | se(s)`, and what else it writes there."""

import numpy as np
import pandas as pd
import pytest

import mmanova_ppl as mm
from support import excess_of_means

RNG = np.random.default_rng(1)
STUDIES = pd.DataFrame({"study": range(15), "s": RNG.uniform(0.2, 0.6, 15)})
STUDIES = STUDIES.assign(y=RNG.normal(1, np.hypot(STUDIES["s"], 0.5)), v=STUDIES["s"] ** 2)


@pytest.mark.parametrize("errors", ["s", "sqrt(v)"])
def test_with_sigma_it_is_known_error(errors):
    found = mm.Model(f"y | se({errors}, sigma=TRUE) ~ 1", STUDIES).design
    expected = mm.Model("y ~ 1", STUDIES, known_error={"y": "s"}).design
    np.testing.assert_allclose(found.residual.known, expected.residual.known)
    assert found.has_residual


def test_without_sigma_the_pooled_effect_is_the_weighted_mean():
    fit = mm.fit("y | se(s) ~ 1", STUDIES, engine="marginal", rng=1)
    draws, weights = fit.coefficients(), 1 / STUDIES["v"]
    mean = np.average(STUDIES["y"], weights=weights)
    assert excess_of_means(draws, mean) < 1
    assert excess_of_means((draws - mean) ** 2, 1 / weights.sum()) < 1
    assert excess_of_means((draws - mean) ** 2, 1.3 / weights.sum()) > 1


def test_each_formula_of_a_list_has_its_own():
    table = STUDIES.assign(z=STUDIES["y"][::-1].to_numpy())
    design = mm.Model(["y | se(s) ~ 1", "z | se(v) ~ 1"], table).design
    assert design.residual.known_columns == ("s", "v") and not design.has_residual
    with pytest.raises(mm.MmanovaError, match="all responses have one or none"):
        mm.Model(["y ~ 1", "z | se(v) ~ 1"], table)


def test_a_batch_of_studies_is_then_the_heterogeneity():
    design = mm.Model("y | se(s) ~ 1 + (1|study)", STUDIES).design
    assert list(design.covariance_sizes) == ["study"]


@pytest.mark.parametrize(
    ("left", "options", "advice"),
    [
        ("y | weights(v)", {}, 'log-likelihood.*weights="n"'),
        ("y | se(s) + weights(v)", {}, "log-likelihood"),
        ("y | mi()", {}, "Leave it out"),
        ("y | trials(v)", {}, "Only `se`"),
        ("y | se(s, 2)", {}, "sigma=TRUE"),
        ("y | se()", {}, "sigma=TRUE"),
        ("y | se(-s)", {}, "negative in"),
        ("y | se(ss)", {}, "no column `ss`"),
        ("y | se(s)", {"known_error": "s"}, "Keep one"),
        ("y | se(s)", {"weights": "v"}, "Write `sigma=TRUE`"),
    ],
)
def test_refusals(left, options, advice):
    with pytest.raises(mm.MmanovaError, match=advice):
        mm.Model(f"{left} ~ 1", STUDIES, **options)
