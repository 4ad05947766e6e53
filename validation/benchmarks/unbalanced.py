"""Tables with no closed form: what a new process costs, and the Gibbs sweep beside NUTS."""

from functools import partial

import numpy as np
import pandas as pd

import mmanova_ppl as mm
from mmanova_ppl.simulate import CLIMATE_FORMULA
from validation.benchmarks.processes import (
    FIRST_RELEASE,
    LAST_RELEASE,
    btdata_processes,
    fit_in_process,
    insteval_processes,
    medians,
    release,
)
from validation.benchmarks.tables import (
    BTDATA_FORMULA,
    INSTEVAL_FORMULA,
    SOYBEAN_FORMULA,
    at_random,
    reference_table,
)
from validation.benchmarks.timing import Ratio, cost_of_a_draw


def start_up():
    ours, theirs = (btdata_processes()[name].seconds for name in ("auto", "import"))
    yield Ratio("btdata, whole process", "Python importing PyMC", ours, theirs, most=1.7)
    table = reference_table("btdata.csv")
    cold = partial(fit_in_process, BTDATA_FORMULA, table, fixed="sex", cold=True)
    with release(FIRST_RELEASE) as source:
        runs = medians(partial(cold, source=source), cold, partial(cold, engine="pymc"))
    before, ours, nuts = (each.seconds for each in runs)
    baseline = "the first release's first run, by NUTS"
    yield Ratio("btdata, first run after installing", baseline, ours, before, most=1.3)
    yield Ratio("btdata by NUTS, first run after installing", baseline, nuts, before, most=1.6)


def against_the_last_release():
    fits = {
        "btdata": partial(
            fit_in_process, BTDATA_FORMULA, reference_table("btdata.csv"), fixed="sex"
        ),
        "insteval": partial(fit_in_process, INSTEVAL_FORMULA, reference_table("insteval.csv.gz")),
    }
    with release(LAST_RELEASE) as source:
        for name, fit in fits.items():
            ours, before = (each.seconds for each in medians(fit, partial(fit, source=source)))
            yield Ratio(f"{name}, whole process", "the last release", ours, before, most=1)


def _tables():
    soybean = pd.read_csv(reference_table("australia_soybean.csv"))
    kept = np.random.default_rng(1).permutation(len(soybean))[len(soybean) // 10 :]
    yield "soybean less a tenth of its rows", SOYBEAN_FORMULA, soybean.iloc[np.sort(kept)], 10
    yield "unbalanced CMIP3", CLIMATE_FORMULA, reference_table("cmip3_global_annual.csv"), 1
    for d, least in ((10, 20), (20, 50)):
        work = f"1,200 rows on 60 × 30 levels, {d} responses"
        yield work, ". ~ f0 + f1", at_random([60, 30], 1200, d), least


def against_nuts():
    # Imports and compiled kernels are loaded before any clock starts.
    for engine in ("gibbs", "pymc"):
        mm.fit(". ~ f0 + f1", at_random([6, 5], 50, 2), engine=engine, draws=100, rng=1)
    for work, formula, table, least in _tables():
        ours = cost_of_a_draw(formula, table, engine="gibbs", warm=True)
        theirs = cost_of_a_draw(formula, table, engine="pymc")
        yield Ratio(f"{work}: one effective draw", "our NUTS", ours, theirs, "ms", least=least)


def insteval():
    ours = insteval_processes()["auto"]
    table = reference_table("insteval.csv.gz")
    theirs = fit_in_process(INSTEVAL_FORMULA, table, engine="pymc", imported=True)
    work = "insteval (73,421 rows), from file to converged fit, PyMC already imported"
    yield Ratio(
        work, "our NUTS", insteval_processes()["imported"].fitting, theirs.fitting, least=20
    )
    work = "insteval (73,421 rows), whole process"
    yield Ratio(work, "our NUTS", ours.seconds, theirs.seconds, least=0)
    yield Ratio("the same: peak memory", "a gigabyte", ours.peak_bytes / 1e6, 1000, "MB", most=1)
    alone = insteval_processes()["gibbs"].seconds
    yield Ratio(f'{work}, `engine="gibbs"`', "our NUTS", alone, theirs.seconds, least=20)
