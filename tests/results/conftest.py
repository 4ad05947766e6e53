"""Fits that the tests of results share."""

import itertools

import numpy as np
import pandas as pd
import pytest

import mmanova_ppl as mm
from mmanova_ppl.simulate import CLIMATE_FORMULA
from support import real_table


@pytest.fixture(scope="session")
def climate_table():
    return mm.simulate_climate(rng=1)


@pytest.fixture(scope="session")
def climate(climate_table):
    return mm.fit(CLIMATE_FORMULA, climate_table, rng=1)


@pytest.fixture(scope="session")
def iris():
    return mm.fit(". ~ Species", real_table("iris.csv"), draws=1000, rng=1)


@pytest.fixture(scope="session")
def awkward():
    """Names that clash with dimensions, with each other, with HTML, mathtext and spreadsheets."""
    rng = np.random.default_rng(2)
    cells = itertools.product(["a:b", "a", "$\\x$"], ["c", "b:c", "<script>"], ["p", "q"], range(3))
    table = pd.DataFrame(cells, columns=["chain", "=a/<b>$\\x$", "response", "row"])
    for name in ("draw", "<i>$\\y$"):
        table[name] = rng.normal(size=len(table)) + rng.normal(size=9).repeat(6) * 3
        table[name] += rng.normal(size=3).repeat(18) * 9
    formula = "draw + `<i>$\\y$` ~ chain*`=a/<b>$\\x$` + response*row"
    return mm.fit(formula, table, draws=400, rng=1)


@pytest.fixture(scope="session")
def gappy_table():
    """An empty cell, unequal replication, and some missing responses."""
    rng = np.random.default_rng(3)
    table = pd.DataFrame(itertools.product("pqrst", "uvwx", range(3)), columns=["a", "b", "k"])
    table["x"] = rng.normal(size=len(table))
    table[["y", "z"]] = rng.normal(size=(60, 2)) + 3 * rng.normal(size=(20, 2)).repeat(3, axis=0)
    table["z"] = 100 * table["z"]
    table.loc[[5, 20], "y"] = table.loc[31, "z"] = np.nan
    return table.iloc[4:].reset_index(drop=True)


@pytest.fixture(scope="session")
def gappy(gappy_table):
    return mm.fit("y + z ~ a*b + x", gappy_table, standardize=True, draws=400, rng=1)


@pytest.fixture(scope="session")
def wide():
    """So many responses that no matrix is kept and determinants overflow."""
    rng, size = np.random.default_rng(4), 600
    values = 50 * (rng.normal(size=(12, size)) + 2 * rng.normal(size=(4, size)).repeat(3, axis=0))
    table = pd.DataFrame(values).add_prefix("y").assign(g=np.repeat(list("abcd"), 3))
    correlation = 0.5 ** np.abs(np.subtract.outer(range(size), range(size)))
    return mm.fit(". ~ g", table, correlation=correlation, draws=400, rng=1)


@pytest.fixture(scope="session")
def sleep():
    table = real_table("sleepstudy.csv")
    return mm.fit("Reaction ~ Days + (Days|Subject)", table, draws=1000, rng=1)


@pytest.fixture(scope="session")
def twenty():
    """Twenty simulated traits, which three common factors correlate between lines."""
    rng, line = np.random.default_rng(1), np.arange(60).repeat(4)
    levels = rng.normal(size=(60, 3)) @ rng.normal(size=(3, 20)) + 2 * rng.normal(size=(60, 20))
    names = [f"trait{i}" for i in range(1, 21)]
    table = pd.DataFrame(levels[line] + rng.normal(size=(240, 20)), columns=names)
    table = table.assign(line=line, dose=["low", "high"] * 120)
    return mm.fit(". ~ dose + (1|line)", table, fixed="dose", draws=100, rng=1)


@pytest.fixture(scope="session")
def oats():
    formula, fixed = "yield ~ Variety*C(nitro) + (1|Block/Variety)", ["Variety", "nitro"]
    fixed.append("Variety:nitro")
    return mm.fit(formula, real_table("oats.csv"), fixed=fixed, draws=1000, rng=1)
