"""Small simulated models that between them use every kind of term, gap and prior."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

from mmanova_ppl.design.relatives.genomic import genomic_relationship
from mmanova_ppl.design.relatives.pedigrees import pedigree
from mmanova_ppl.model import Model
from mmanova_ppl.priors import Diagonal, HalfT, InverseWishart, Normal, PseudoInverseWishart

SCALE = np.array([[2.0, 0.5, 0.1], [0.5, 1.0, -0.2], [0.1, -0.2, 3.0]])


def untidy_table():
    rng = np.random.default_rng(3)
    rows = 70
    a, b, c = rng.integers(5, size=rows), rng.integers(3, size=rows), rng.integers(2, size=rows)
    b[(a == 0) & (b == 0)] = 1
    table = pd.DataFrame({"a": a, "b": b, "c": c}).astype(str)
    table[["x", "w", "v"]] = rng.normal(size=(rows, 3)) * [1, 30, 0.1] + a[:, None]
    responses = rng.normal(size=(rows, 3)) @ SCALE + 2 * rng.normal(size=(5, 3))[a]
    table[["y", "z", "u"]] = responses + rng.normal(size=(3, 3))[b] + [10, 0, -5]
    return table


@cache
def small_model(name):
    table, rng = untidy_table(), np.random.default_rng(4)
    gaps = table.assign(y=table.y.mask(table.index % 5 == 0), u=table.u.mask(table.index % 7 == 1))
    decay = 0.6 ** np.abs(np.subtract.outer(range(5), range(5)))
    mixed = {
        "a": HalfT([1.0, 2.0, 3.0], df=4, eta=2.5),
        "b": Diagonal(1.5, df=5),
        "a:b": InverseWishart(SCALE, 4.5),
        "residual": HalfT(2.0),
        "Intercept": Normal([9.0, 0.0, -4.0], SCALE),
        "x": Normal(0.5, 0.1),
    }
    one_level = {"Intercept": InverseWishart(SCALE, 5, mean=[8, 1, 0]), "x": InverseWishart(1, 4)}
    known = {"a": decay[:3, :3], "b": np.eye(3), "residual": SCALE}
    matrices = {"M": rng.normal(size=(len(table), 3, 3)), "own": ["x", "w", "v"]}
    known_errors = (roots := rng.normal(size=(len(table), 2, 2))) @ roots.mT
    parents = pd.DataFrame({"a": list("01234"), "sire": list("ss001"), "dam": [None, *"d1d2"]})
    markers = genomic_relationship(pd.DataFrame(rng.integers(3, size=(5, 3)), list("01234")))
    formula, data, options = {
        "one response": ("y ~ a + b", table, {}),
        "empty cell and slopes": ("y + z ~ a*b + x + a:x", table, {}),
        "nested and fixed": ("y + z ~ c + a/b", table, {"fixed": "c"}),
        "mixed priors": ("y + z + u ~ a*b + x", gaps, {"priors": mixed}),
        "confined": ("y + z + u ~ b/c + a", table, {"priors": {"b": PseudoInverseWishart()}}),
        "known correlations": ("y + z + u ~ a + b", gaps, {"correlation": known}),
        "one-level batches": ("y + z + u ~ a + x", table, {"priors": one_level}),
        "correlated slopes": ("y + z ~ x + (1 + x|a) + b", table, {}),
        "groups and weights": (
            "y + z ~ a + x",
            gaps.assign(n=table.index % 4 + 1),
            {"residual_by": "c", "weights": "n"},
        ),
        "known errors": ("y + z ~ a", table, {"known_error": known_errors}),
        "hierarchical": ("y + z ~ a + b", table, {"priors": "hierarchical"}),
        "pedigree": ("y + z ~ a + x", table, {"relationship": {"a": pedigree(parents)}}),
        "singular": ("y + z ~ a", table, {"relationship": {"a": markers}}),
        "matrix covariates": (
            "y + z + u ~ a + M + own + a:own",
            gaps,
            {"matrix_covariates": matrices},
        ),
    }[name]
    return Model(formula, data, **options)


@pytest.fixture(
    params=[
        "one response",
        "empty cell and slopes",
        "nested and fixed",
        "mixed priors",
        "confined",
        "known correlations",
        "one-level batches",
        "correlated slopes",
        "groups and weights",
        "known errors",
        "hierarchical",
        "pedigree",
        "singular",
        "matrix covariates",
    ]
)
def model(request):
    return small_model(request.param)


@pytest.fixture
def without_compiler():
    import pytensor

    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        yield


@pytest.fixture
def named_model():
    return small_model
