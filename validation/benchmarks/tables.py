"""The tables that the benchmarks fit."""

import os
from pathlib import Path

import numpy as np
import pandas as pd

from validation.benchmarks.timing import Skipped

INSTEVAL_FORMULA = "y ~ C(s) + C(d)"
BTDATA_FORMULA = "tarsus + back ~ sex + hatchdate + dam + fosternest"
SOYBEAN_FORMULA = "yield + height + lodging + size + protein + oil ~ gen + env"


def reference_table(file):
    path = Path(os.environ.get("MMANOVA_REFERENCE", ""), "data", file)
    if not path.exists():
        raise Skipped(f"{file} is not under MMANOVA_REFERENCE")
    return path


def simulated(sizes, rows, responses, varying=None):
    """Shuffled rows of crossed factors, each with an effect on the first `varying` responses."""
    rng = np.random.default_rng(1)
    places = np.unravel_index(rng.permutation(rows) % np.prod(sizes), sizes)
    values = rng.standard_normal((responses, rows))
    columns = {}
    for number, (size, codes) in enumerate(zip(sizes, places, strict=True)):
        for response in values[:varying]:
            response += rng.standard_normal(size)[codes]
        labels = [f"level{code}" for code in range(size)]
        columns[f"f{number}"] = pd.Categorical.from_codes(codes, labels)
    return pd.DataFrame(columns | {f"y{j}": response for j, response in enumerate(values)})


def at_random(sizes, rows, responses):
    """Crossed factors whose levels are dealt to the rows at random, so with no closed form."""
    rng = np.random.default_rng(1)
    values, columns = rng.standard_normal((rows, responses)), {}
    for number, size in enumerate(sizes):
        codes = rng.integers(size, size=rows)
        values += rng.standard_normal((size, responses))[codes]
        columns[f"f{number}"] = pd.Categorical(codes)
    return pd.DataFrame(columns).join(pd.DataFrame(values).add_prefix("y"))


def bred(count, generations=10):
    """A simulated pedigree, and two traits of heritability about a half for every animal.

    A twentieth of each generation are the next one's sires, and half are its dams.
    """
    rng, size = np.random.default_rng(1), count // generations
    parents, merit = np.zeros((count + 1, 2), int), rng.standard_normal((count + 1, 2))
    for start in range(1 + size, count + 1, size):
        young = slice(start, start + size)
        parents[young, 0] = start - size + rng.integers(size // 20, size=size)
        parents[young, 1] = start - 1 - rng.integers(size // 2, size=size)
        merit[young] = merit[parents[young]].mean(axis=1) + merit[young] / np.sqrt(2)
    traits = merit @ [[1, 0.5], [0, 0.87]] + rng.standard_normal(merit.shape)
    animals = pd.DataFrame({"animal": np.arange(1, count + 1)})
    pedigree = animals.assign(sire=parents[1:, 0], dam=parents[1:, 1])
    return pedigree, animals.assign(y0=traits[1:, 0], y1=traits[1:, 1])
