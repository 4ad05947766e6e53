"""The closed form beside the cost of its random numbers, its one pass, and its imports."""

import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

import mmanova_ppl as mm
from mmanova_ppl.simulate import CLIMATE_FORMULA
from validation.benchmarks.tables import SOYBEAN_FORMULA, reference_table, simulated
from validation.benchmarks.timing import Ratio, effective_draws, in_turns, peak_bytes, run

CMIP3 = "cmip3_global_annual_balanced.csv"


def draws():
    table, rng = pd.read_csv(reference_table(CMIP3)), np.random.default_rng(1)
    times = in_turns(
        lambda: mm.fit(CLIMATE_FORMULA, table, draws=100_000, rng=1),
        lambda: rng.standard_normal((100_000, 144)),
    )
    yield Ratio(
        "CMIP3, 100,000 draws with levels", "NumPy drawing as many random numbers", *times, most=4
    )


def gibbs():
    table, rng = simulated([30], 150, 10, varying=5), np.random.default_rng(1)
    for count in (4000, 40_000):

        def ours(count=count):
            return mm.fit(". ~ f0", table, draws=count, rng=1, levels=False)

        def theirs(count=count):
            return [stats.invwishart(df, np.eye(10)).rvs(count, rng) for df in (29, 120)]

        own, baseline = in_turns(ours, theirs)
        yield Ratio(
            f"d = 10, five null directions, {count:,} draws: one effective draw",
            "two `scipy.stats.invwishart` matrices",
            1e6 * own / effective_draws(ours()),
            1e6 * baseline / count,
            unit="µs",
            most=5,
        )


def rows():
    table = simulated([100, 100], 10**7, 4)

    def ours():
        return mm.fit(". ~ f0 + f1", table, rng=1)

    work = "10 million rows, d = 4, 100 × 100 levels"
    times = in_turns(ours, lambda: table.groupby(["f0", "f1"], observed=True).sum(), repeats=5)
    yield Ratio(work, "a pandas groupby sum", *times, most=2)
    sizes = peak_bytes(ours) / 1e6, table.memory_usage(deep=True).sum() / 1e6
    yield Ratio("the same: extra memory", "the table's size", *sizes, unit="MB", most=1)


def many_responses():
    table, places = simulated([6], 24, 2000), np.random.default_rng(1).random((2000, 2))
    correlation = mm.exponential_correlation(places, 0.2)
    fit = partial(mm.fit, ". ~ f0", table, correlation=correlation, rng=1)
    for count, kept in ((4000, ""), (1000, " with levels")):
        ours = partial(fit, draws=count, levels=bool(kept))
        times = in_turns(ours, partial(np.linalg.eigh, correlation))
        work = f"2,000 responses on 24 rows, one known correlation, {count:,} draws{kept}"
        yield Ratio(work, "one eigendecomposition", *times, most=1.5)


def process():
    path = reference_table(CMIP3)
    # An installed package has its bytecode, and so have those of the baseline.
    run(sys.executable, "-m", "compileall", "-q", Path(mm.__file__).parent)
    with tempfile.TemporaryDirectory() as elsewhere:
        command = sys.executable, "-m", "mmanova_ppl", "fit", path.resolve(), CLIMATE_FORMULA
        imports = sys.executable, "-c", "import pandas, xarray, scipy.linalg, formulaic"
        times = in_turns(lambda: run(*command, cwd=elsewhere), lambda: run(*imports, cwd=elsewhere))
    baseline = "importing pandas, xarray, scipy.linalg and formulaic"
    yield Ratio("`mmanova fit` on CMIP3, whole process", baseline, *times, most=1.5)


def hierarchical():
    path = reference_table("australia_soybean.csv")
    tables = {
        "soybean, six responses": (SOYBEAN_FORMULA, pd.read_csv(path)),
        "20 × 10 levels, six responses": (". ~ f0 + f1", simulated([20, 10], 400, 6)),
    }
    for name, model in tables.items():
        fits = (partial(mm.fit, *model, priors=prior, rng=1) for prior in ("hierarchical", None))
        yield Ratio(f"{name}, hierarchical prior", "the default prior", *in_turns(*fits), most=5)


def correlated_slopes():
    table = pd.read_csv(reference_table("sleepstudy.csv"))
    formulas = "Reaction ~ Days + (Days|Subject)", "Reaction ~ C(Subject)*Days"
    times = in_turns(*(partial(mm.fit, formula, table, rng=1) for formula in formulas))
    yield Ratio("sleepstudy, correlated slopes", "independent slopes", *times, most=3)
