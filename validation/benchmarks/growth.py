"""How the Gibbs sampler's time grows with rows, levels, responses and animals."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import mmanova_ppl as mm
from mmanova_ppl import gibbs
from mmanova_ppl.support.threads import one_blas_thread
from validation.benchmarks.processes import fit_in_process
from validation.benchmarks.tables import at_random, bred
from validation.benchmarks.timing import Ratio, in_turns, seconds

ANIMAL_FORMULA = "y0 + y1 ~ C(animal)"
SWEEPS = 10


def _crossed(levels, rows, d):
    return lambda: mm.Model(". ~ f0 + f1", at_random(levels, rows, d))


def _animals(count):
    pedigree, table = bred(count)
    return lambda: mm.Model(ANIMAL_FORMULA, table, relationship={"animal": mm.pedigree(pedigree)})


def _models():
    for rows in (10**4, 10**5, 10**6):
        yield "rows, on 3,000 × 1,000 levels", rows, _crossed([3000, 1000], rows, 3)
    for levels in (10**3, 10**4, 10**5):
        yield "levels, with ten rows each", levels, _crossed([levels, 100], 10 * levels, 3)
    for d in (5, 15, 50):
        yield "responses, on 10,000 rows", d, _crossed([200, 100], 10**4, d)
    for count in (5000, 15_000, 50_000):
        yield "animals in a pedigree", count, _animals(count)


def measure():
    lines = []
    for name, size, make in _models():
        chains = []

        def set_up(make=make, chains=chains):
            model = make()
            problem = gibbs.Problem(model.design, model.priors)
            chains.append(gibbs.Chain(problem, np.random.default_rng(1)))

        with one_blas_thread():
            start = seconds(set_up)
            (sweeps,) = in_turns(lambda chains=chains: chains[0].advance(SWEEPS), repeats=3)
        lines.append([name, f"{size:,}", f"{start:.2g} s", f"{1e3 * sweeps / SWEEPS:.3g} ms"])
    return pd.DataFrame(lines, columns=["growing", "size", "setting up", "one sweep"])


def large_pedigree():
    with tempfile.TemporaryDirectory() as folder:
        paths = Path(folder, "pedigree.csv"), Path(folder, "records.csv")
        for table, path in zip(bred(50_000), paths, strict=True):
            table.to_csv(path, index=False)
        found = fit_in_process(ANIMAL_FORMULA, paths[1], pedigree=paths[0])
    work = f"50,000 animals, two traits, converged in {found.seconds:,.0f} s: peak memory"
    yield Ratio(work, "two gigabytes", found.peak_bytes / 1e6, 2000, "MB", most=1)
