"""The PyMC twin beside brms and MCMCglmm, each from a new process to 400 effective draws."""

import math
import os
import shutil
import signal
import subprocess
import sys
import tempfile
from pathlib import Path
from time import perf_counter

import numpy as np
import pandas as pd

from mmanova_ppl.checks.agreement.samples import correlations
from mmanova_ppl.simulate import CLIMATE_FORMULA
from mmanova_ppl.support.diagnostics import ess_bulk
from validation.benchmarks.tables import reference_table
from validation.benchmarks.timing import Ratio, Skipped, run, seconds

BTDATA_FORMULA = "tarsus + back ~ sex + hatchdate + dam + fosternest"
BRMS_SECONDS = 15 * 60
PILOT_DRAWS = 50_000
OURS = """
import sys, mmanova_ppl as mm
from validation.benchmarks.timing import effective_draws
fit = mm.fit(sys.argv[1], sys.argv[2], fixed=sys.argv[3:], rng=1)
assert fit.engine == "pymc" and fit.converged and effective_draws(fit) >= 400
print(int(effective_draws(fit)))
"""


def _require(package):
    check = ["Rscript", "-e", f"library({package})"]
    if not shutil.which("Rscript") or subprocess.run(check, capture_output=True).returncode:
        raise Skipped(f"{package} is not installed")


def _ours(formula, table, fixed, cache):
    """Our time and effective draws. An empty cache makes it the first run after installing."""
    start = perf_counter()
    environment = os.environ | {"NUMBA_CACHE_DIR": cache}
    done = run(sys.executable, "-c", OURS, formula, table, *fixed, env=environment)
    return perf_counter() - start, int(done.stdout)


def _effective_draws_of_brms(path):
    draws = pd.read_csv(path)
    sizes = []
    for name in draws.filter(regex="^(res)?cor_"):
        group = "sigma" if name.startswith("rescor") else f"sd_{name[4:].split('__')[0]}__"
        columns = [each for each in draws if each.startswith(group)]
        variances = (
            draws[[each for each in columns if group == "sigma" or each.split("__")[1] in name]]
            ** 2
        )
        determinant = variances.prod(axis=1) * (1 - draws[name] ** 2)
        by_chain = np.column_stack([determinant, variances.sum(axis=1)]).reshape(4, -1, 2)
        sizes.append(ess_bulk(by_chain).min())
    return min(sizes)


def _brms(model, table, folder):
    """Its time, and a description of the run."""
    script, out = Path(__file__).with_name("brms.R"), Path(folder, "draws.csv")
    start = perf_counter()
    command = ["Rscript", script, model, table, out]
    with subprocess.Popen(command, stdout=sys.stderr, start_new_session=True) as process:
        try:
            failed = process.wait(BRMS_SECONDS)
        except subprocess.TimeoutExpired:
            return BRMS_SECONDS, f"brms, stopped unfinished after {BRMS_SECONDS // 60} minutes"
        finally:
            if process.poll() is None:
                os.killpg(process.pid, signal.SIGKILL)
    if failed:
        raise Skipped("brms failed, as its messages above show")
    return perf_counter() - start, f"brms ({_effective_draws_of_brms(out):,.0f} effective draws)"


def _against_brms(name, file, formula, fixed, least):
    table = reference_table(file)
    _require("brms")
    with tempfile.TemporaryDirectory() as folder:
        theirs, baseline = _brms(name, table, folder)
        for state in ("first run after installing", "any later process"):
            ours, effective = _ours(formula, table, fixed, folder)
            work = f"{name}, {state} ({effective:,} effective draws)"
            yield Ratio(work, baseline, ours, theirs, least=least)


def btdata():
    return _against_brms("btdata", "btdata.csv", BTDATA_FORMULA, ["sex"], least=10)


def unbalanced():
    return _against_brms("unbalanced CMIP3", "cmip3_global_annual.csv", CLIMATE_FORMULA, [], 30)


def _mcmcglmm(table, prior, chains, draws, folder):
    """Its time, its effective draws, and its mean correlation between foster nests' effects."""
    script, out = Path(__file__).with_name("mcmcglmm.R"), Path(folder, "draws.csv")
    elapsed = seconds(lambda: run("Rscript", script, table, prior, chains, draws, out))
    covariances = pd.read_csv(out).to_numpy().reshape(chains, draws, -1, 2, 2)
    criteria = np.linalg.slogdet(covariances)[1], np.einsum("...ii", covariances)
    nests = covariances[:, :, 0]
    correlation = correlations(nests)[..., 0, 1]
    return elapsed, min(ess_bulk(each).min() for each in criteria), correlation.mean()


def mcmcglmm():
    table = reference_table("btdata.csv")
    _require("MCMCglmm")
    with tempfile.TemporaryDirectory() as folder:
        ours, effective = _ours(BTDATA_FORMULA, table, ["sex"], folder)
        work = f"btdata ({effective:,} effective draws)"
        for prior in ("expanded", "weak", "strong"):
            # An untimed pilot sets the length, so that it runs no longer than it needs to.
            _, pilot, correlation = _mcmcglmm(table, prior, 2, PILOT_DRAWS, folder)
            needed = 2 * PILOT_DRAWS * 400 / pilot
            for chains, cores in ((1, "one core"), (2, "two cores")):
                draws = math.ceil(needed / chains)
                theirs, reached, _ = _mcmcglmm(table, prior, chains, draws, folder)
                baseline = (
                    f"{prior} prior, {cores} "
                    f"({reached:,.0f} effective draws, correlation {correlation:.2f})"
                )
                yield Ratio(work, baseline, ours, theirs, least=1)
