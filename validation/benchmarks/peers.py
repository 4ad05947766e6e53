"""Beside brms, MCMCglmm and lme4. Each of theirs is a new R process, timed from start to exit."""

import math
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import mmanova_ppl as mm
from mmanova_ppl.support.diagnostics import ess_bulk
from validation.benchmarks.processes import btdata_processes, insteval_processes
from validation.benchmarks.tables import BTDATA_FORMULA, reference_table
from validation.benchmarks.timing import Ratio, Skipped, cost_of_a_draw, run, seconds

ENOUGH = 400
CHICKS = "828 chicks, two traits, two crossed factors"
PILOT_DRAWS = {"btdata": 50_000, "gryphon": 30_000}


def require(package):
    check = ["Rscript", "-e", f"library({package})"]
    if not shutil.which("Rscript") or subprocess.run(check, capture_output=True).returncode:
        raise Skipped(f"{package} is not installed")


def in_r(script, *arguments):
    """A script's time, and the table that it wrote."""
    with tempfile.TemporaryDirectory() as folder:
        out, path = Path(folder, "out.csv"), Path(__file__).with_name(script)
        return seconds(lambda: run("Rscript", path, out, *arguments)), pd.read_csv(out)


def _effective_draws_of_brms(draws):
    sizes = []
    for name in draws.filter(regex="^(res)?cor_"):
        group = "sigma" if name.startswith("rescor") else f"sd_{name[4:].split('__')[0]}__"
        variances = draws[[each for each in draws if each.startswith(group)]] ** 2
        determinant = variances.prod(axis=1) * (1 - draws[name] ** 2)
        by_chain = np.column_stack([determinant, variances.sum(axis=1)]).reshape(4, -1, 2)
        sizes.append(ess_bulk(by_chain).min())
    return min(sizes)


def brms():
    require("brms")
    ours = btdata_processes()["auto"]
    theirs, draws = in_r("brms.R", reference_table("btdata.csv"))
    work = f"btdata, whole process ({ours.effective_draws:,.0f} effective draws)"
    baseline = f"brms with its defaults ({_effective_draws_of_brms(draws):,.0f} effective draws)"
    yield Ratio(work, baseline, ours.seconds, theirs, least=10, headline=(CHICKS, "brms"))


def lme4():
    require("lme4")
    table = reference_table("insteval.csv.gz")
    ours = insteval_processes()["auto"].seconds
    work, baseline = "insteval (73,421 rows), whole process", "lme4, for point estimates alone"
    words = "73,421 ratings of lecturers by students", baseline
    yield Ratio(work, baseline, ours, in_r("lme4.R", table)[0], least=0, headline=words)


def _mcmcglmm(model, prior, draws):
    """The time and the effective draws of two chains, one a core."""
    folder = reference_table(f"{model}.csv").parent
    elapsed, found = in_r("mcmcglmm.R", folder, model, prior, draws)
    covariances = found.to_numpy().reshape(2, draws, -1, 2, 2)
    criteria = np.linalg.slogdet(covariances)[1], np.einsum("...ii", covariances)
    return elapsed, min(ess_bulk(each).min() for each in criteria)


def mcmcglmm():
    require("MCMCglmm")
    ours, pilot = btdata_processes()["gibbs"], PILOT_DRAWS["btdata"]
    work = f'btdata, whole process, `engine="gibbs"` ({ours.effective_draws:,.0f} effective draws)'
    for prior, least in (("weak", 3), ("strong", 0)):
        # An untimed pilot sets the length, so that it runs no longer than it needs to.
        needed = math.ceil(pilot * ENOUGH / _mcmcglmm("btdata", prior, pilot)[1])
        theirs, reached = _mcmcglmm("btdata", prior, needed)
        baseline = f"MCMCglmm with a {prior} prior ({reached:,.0f} effective draws)"
        words = (
            'the chicks, with `engine="gibbs"`',
            "MCMCglmm with a weak prior, for less precision",
        )
        headline = words if prior == "weak" else ()
        yield Ratio(work, baseline, ours.seconds, theirs, least=least, headline=headline)

    options = {"engine": "gibbs", "warm": True}
    cost = cost_of_a_draw(BTDATA_FORMULA, reference_table("btdata.csv"), fixed="sex", **options)
    elapsed, effective = _mcmcglmm("btdata", "expanded", pilot)
    baseline = "MCMCglmm with a parameter-expanded prior"
    yield Ratio(
        "btdata: one effective draw", baseline, cost, 1e3 * elapsed / effective, "ms", least=100
    )

    related = {"animal": mm.pedigree(reference_table("gryphon_pedigree.csv"))}
    model = "bwt + tarsus ~ C(animal)", reference_table("gryphon.csv")
    cost = cost_of_a_draw(*model, relationship=related, **options)
    elapsed, effective = _mcmcglmm("gryphon", "tutorial", PILOT_DRAWS["gryphon"])
    work, theirs = "the gryphon animal model: one effective draw", 1e3 * elapsed / effective
    words = "an animal model with 1,084 simulated records, for each independent draw", "MCMCglmm"
    yield Ratio(work, "MCMCglmm", cost, theirs, "ms", least=20, headline=words)
