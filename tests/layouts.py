"""Small simulated tables, one for each kind of design, and their dense matrices."""

import itertools

import numpy as np
import pandas as pd

from mmanova_ppl.design.build import build_design
from mmanova_ppl.tables.table import read_table


def crossing(**sizes):
    cells = itertools.product(*(range(size) for size in sizes.values()))
    table = pd.DataFrame(cells, columns=list(sizes))
    return table.apply(lambda column: column.name + column.astype(str))


def _factorial():
    table = crossing(a=4, b=3, c=3, t=3)
    return table.assign(x=table.t.map({"t0": 1.0, "t1": 2.5, "t2": 7.0}), ab=table.a + table.b)


def _latin_square():
    table = crossing(row=5, column=5, copy=2)
    numbers = table.row.str[-1].astype(int) + table.column.str[-1].astype(int)
    return table.assign(treatment=(numbers % 5).map("T{}".format))


def _unequal_families():
    table = crossing(child=7, copy=3)
    return table.assign(family=np.repeat(list("ppqqrrr"), 3))


def _proportional():
    table = crossing(block=4, plot=6)
    return table.assign(dose=np.tile(list("lllmmh"), 4), x=np.tile([1.0, 2, 4, 1, 3, 9], 4))


# name: (table, right side, options)
ORTHOGONAL = {
    "one-way": (_factorial, "a", {}),
    "crossed": (_factorial, "a*b*c", {}),
    "crossed, free": (_factorial, "a*b*c", {"interactions": "free"}),
    "nested": (_factorial, "a/b/c", {}),
    "nested, unique labels": (_factorial, "a + ab", {}),
    "nested and crossed": (_factorial, "(a/b)*c", {}),
    "nested and crossed, unique labels": (_factorial, "(a + ab)*c", {}),
    "nested in a fixed factor": (_factorial, "a/b", {"fixed": ["a"]}),
    "fixed interaction": (_factorial, "a*b", {"fixed": ["a:b"]}),
    "split plot": (_factorial, "a + b*c + ab", {"fixed": ["b", "c", "b:c"]}),
    "no main effects": (_factorial, "a:b", {}),
    "slopes": (_factorial, "a*b + x + I(x**2) + a:x + b:x", {}),
    "nested slopes": (_factorial, "(a/b)*x", {}),
    "slopes without a common one": (_factorial, "a + a:x", {}),
    "fixed slopes": (_factorial, "a*x + b", {"fixed": ["a:x"]}),
    "latin square": (_latin_square, "row + column + treatment", {}),
    "latin square with cells": (_latin_square, "row*column + treatment", {}),
    "unequal fixed families": (_unequal_families, "family/child", {"fixed": ["family"]}),
    "oblique flat terms": (_proportional, "block + dose + x", {"fixed": ["dose"]}),
}


def with_responses(table, size, seed, spread=1.0):
    """Add responses y0, y1, ... with an effect of every text column."""
    rng = np.random.default_rng(seed)
    values = rng.standard_normal((len(table), size))
    for _, column in table.select_dtypes(exclude="number").items():
        codes, labels = pd.factorize(column)
        values += spread * rng.standard_normal((len(labels), size))[codes]
    values = values @ (np.eye(size) + 0.5 * np.tri(size, k=-1)).T
    return table.assign(**{f"y{j}": values[:, j] for j in range(size)})


def layout(name, size=2, seed=0, spread=1.0):
    """The formula, table and options of one of `ORTHOGONAL`."""
    make, right, options = ORTHOGONAL[name]
    left = " + ".join(f"y{j}" for j in range(size))
    return f"{left} ~ {right}", with_responses(make(), size, seed, spread), options


def dense(design, term):
    """The term's rows-by-levels matrix."""
    return np.eye(term.size)[design.row_levels(term)] * design.row_weights(term)[:, None]


def dense_flat(design):
    flats = [term for term in design.terms if term.flat]
    return np.hstack([dense(design, term) @ design.flat_basis(term) for term in flats])


def design_of(formula, table, **options):
    """The design alone, which needs no prior and no engine."""
    return build_design(formula, read_table(table), **options)
