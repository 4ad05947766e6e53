"""Time a fit as a whole new process, on this checkout or on an earlier release."""

import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache, partial
from time import perf_counter

from validation.benchmarks.tables import BTDATA_FORMULA, INSTEVAL_FORMULA, reference_table
from validation.benchmarks.timing import Skipped, run, seconds
from validation.common import ROOT

FIRST_RELEASE, LAST_RELEASE = "8ba7f92", "922c5bc"
# It uses only public names, so that the first release runs it too.
PROGRAM = """
import json, pathlib, re, resource, sys, time, mmanova_ppl as mm
from validation.benchmarks.timing import effective_draws
formula, table, options = json.loads(sys.argv[1])
if "pedigree" in options:
    options["relationship"] = {"animal": mm.pedigree(options.pop("pedigree"))}
if options.pop("imported", False):
    import arviz, pymc
start = time.perf_counter()
fit = mm.fit(formula, table, rng=1, **options)
fitting = time.perf_counter() - start
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
if sys.platform == "linux":
    # There that figure starts from the parent's.
    peak = 1024 * int(re.search(r"VmHWM:(.*)kB", pathlib.Path("/proc/self/status").read_text())[1])
print(json.dumps([float(effective_draws(fit)), peak, fit.converged, fit.sampler, fitting]))
"""


@dataclass(frozen=True)
class Process:
    seconds: float
    effective_draws: float = 0
    peak_bytes: float = 0
    sampler: str = ""
    fitting: float = 0


def fit_in_process(formula, table, *, cold=False, source=ROOT, **options):
    """One converged fit. With `cold`, every compiler's cache is empty, as after installing.

    With `imported`, PyMC is imported before the clock of `fitting` starts.
    """
    with tempfile.TemporaryDirectory() as folder:
        environment = os.environ | {"PYTHONPATH": str(source)}
        if cold:
            environment |= {
                "NUMBA_CACHE_DIR": folder,
                "PYTENSOR_FLAGS": f"base_compiledir={folder}",
            }
        arguments = json.dumps([formula, str(table), options], default=str)
        start = perf_counter()
        done = run(sys.executable, "-c", PROGRAM, arguments, env=environment, cwd=source)
        elapsed = perf_counter() - start
    effective, peak, converged, sampler, fitting = json.loads(done.stdout)
    if not converged:
        raise Skipped(f"`{formula}` did not converge")
    return Process(elapsed, effective, peak, sampler, fitting)


def medians(*calls):
    """Each call's median `Process` of five, after an untimed round, so none waits for a compiler.

    They take turns, so drift hits all.
    """
    rounds = [[call() for call in calls] for _ in range(6)]
    by_call = zip(*rounds[1:], strict=True)
    return [sorted(found, key=lambda process: process.seconds)[2] for found in by_call]


def _import_pymc():
    return Process(seconds(lambda: run(sys.executable, "-c", "import pymc")))


# Several ratios share these, so that each has one figure.
@cache
def btdata_processes():
    """By engine, and beside them a process that only imports PyMC."""
    fit = partial(fit_in_process, BTDATA_FORMULA, reference_table("btdata.csv"), fixed="sex")
    found = medians(fit, partial(fit, engine="gibbs"), _import_pymc)
    return dict(zip(["auto", "gibbs", "import"], found, strict=True))


@cache
def insteval_processes():
    fit = partial(fit_in_process, INSTEVAL_FORMULA, reference_table("insteval.csv.gz"))
    found = medians(fit, partial(fit, engine="gibbs"), partial(fit, imported=True))
    return dict(zip(["auto", "gibbs", "imported"], found, strict=True))


@contextmanager
def release(commit):
    """A folder with that commit's source, from the repository's history."""
    try:
        archive = run("git", "archive", commit, cwd=ROOT).stdout
    except (OSError, subprocess.CalledProcessError):
        raise Skipped(f"the commit {commit} is not in this clone") from None
    with tempfile.TemporaryDirectory() as folder:
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
        run(sys.executable, "-m", "compileall", "-q", folder)
        yield folder
