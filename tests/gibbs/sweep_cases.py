"""Small simulated tables, one for each thing that the sweep must get right."""

import numpy as np
import pandas as pd

import mmanova_ppl as mm

N_ROWS = 26


def table(gaps=0.0):
    rng = np.random.default_rng(7)
    a, g = np.r_[0:5, rng.integers(5, size=N_ROWS - 5)], np.r_[0:14, rng.integers(14, size=12)]
    b, x = rng.permutation(np.arange(N_ROWS) % 3), rng.normal(size=N_ROWS)
    y = rng.normal(size=(N_ROWS, 2)) @ [[1, 0.6], [0, 0.8]] + rng.normal(size=(5, 2))[a]
    y += 0.7 * rng.normal(size=(14, 2))[g] + 0.5 * x[:, None] * rng.normal(size=(5, 2))[a]
    y[np.arange(N_ROWS), rng.integers(2, size=N_ROWS)] += np.where(
        rng.random(N_ROWS) < gaps, np.nan, 0
    )
    labels = {
        "a": a,
        "b": b,
        "g": g,
        "parent": g // 3,
        "sex": np.arange(N_ROWS) % 2,
        "id": range(N_ROWS),
    }
    return pd.DataFrame(
        {name: [f"{name}{code}" for code in codes] for name, codes in labels.items()}
        | {"y1": 5 + y[:, 0], "y2": 30 * y[:, 1], "x": x, "size": np.cos(g)}
        | {"n": rng.integers(1, 5, N_ROWS), "se": rng.uniform(0.2, 1.2, N_ROWS)}
    )


def pedigree(prefix, count):
    """Its first four animals are founders without rows."""
    rng, names = np.random.default_rng(3), [f"{prefix}{code}" for code in [*"wxyz", *range(count)]]
    parents = [[None] * 2] * 4 + [
        [names[2 * rng.integers(place // 2) + side] for side in (0, 1)]
        for place in range(4, len(names))
    ]
    return mm.pedigree(pd.DataFrame(parents, names, ["sire", "dam"]).reset_index())


def _singular():
    markers, labels = (
        np.random.default_rng(5).normal(size=(14, 6)),
        [f"g{code}" for code in range(14)],
    )
    return pd.DataFrame(markers @ markers.T / 6, labels, labels)


def _model(terms, gaps=0.0, **options):
    return lambda: mm.Model(f"y1 + y2 ~ {terms}", table(gaps), **options)


SCALE = np.array([[1.0, 9.0], [9.0, 900.0]])
CASES = {
    "crossed, with flat terms": _model("a + g + b + x + size", fixed="b"),
    "nested": _model("parent + g"),
    "centred interaction with empty cells": _model("a*b"),
    "free interaction": _model("a*b", interactions="free"),
    "slopes": _model("a*x"),
    "normal priors": _model(
        "g + x", priors={"Intercept": mm.Normal([4, 10], [0.1, 50]), "x": mm.Normal(0.5, [1, 4])}
    ),
    "one-level batch": _model("a + x", priors={"x": mm.InverseWishart(SCALE, 3, mean=[1, -5])}),
    "missing responses": _model("a + x", gaps=0.3),
    "responses seldom together": _model("a", gaps=0.9, priors=mm.InverseWishart(SCALE, 3)),
    "fractional and negative df": _model(
        "parent + g",
        priors={
            "parent": mm.InverseWishart(SCALE, -0.7),
            "g": mm.InverseWishart(SCALE, 2.5),
            "residual": mm.InverseWishart(SCALE, 0.5),
        },
    ),
    "half-t": _model("a + g", priors=mm.HalfT(eta=2.0)),
    "mixed priors": _model(
        "parent + g + b", priors={"g": mm.HalfT(), "b": mm.Diagonal(), "residual": mm.HalfT()}
    ),
    "correlated slopes": _model(
        "x + (1 + x|a)", gaps=0.1, priors={"a + a:x": mm.InverseWishart(1.0, 3)}
    ),
    "correlated slopes, half-t": _model("x + (1 + x|a) + (1|a:b)", priors="half-t"),
    "groups and weights": _model("a", gaps=0.15, residual_by="sex", weights="n"),
    "known errors": _model("a + x", gaps=0.15, known_error={"y1": "se"}),
    "known errors in groups": _model("x", known_error={"y1": "se"}, residual_by="sex", weights="n"),
    "known errors in some rows": lambda: mm.Model(
        "y1 + y2 ~ a", table(0.15).eval("se = se * (x > 0)"), known_error={"y1": "se"}
    ),
    "singular relationship": _model("g + a", relationship={"g": _singular()}),
    "one row an animal": _model("id + x", gaps=0.2, relationship={"id": pedigree("id", N_ROWS)}),
    "repeated records": _model("g + ide(g)", relationship={"g": pedigree("g", 14)}),
}
