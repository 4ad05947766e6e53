"""Time each way of sampling the twin, from a cold start to 400 effective draws.

    python -m validation.twin_backends DATA "FORMULA" [--fixed TERM ...] [--backends NAME ...]

Each runs twice in a new process: first with empty caches, then with what the first run left.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from importlib.metadata import version
from importlib.util import find_spec

BACKENDS = ("default", "pymc", "nutpie-numba", "nutpie-jax")
DRAWS, TUNE = 400, 300


def covariance_draws(backend: str, arguments: argparse.Namespace) -> tuple[object, int]:
    """(chain, draw, batch, d, d) draws, and the number of divergences."""
    from mmanova_ppl.model import Model

    model = Model(arguments.formula, arguments.data, fixed=arguments.fixed)
    if backend == "default":
        fit = model.fit(engine="pymc", draws=4 * DRAWS, rng=1)
        return fit.covariances().values, int(fit.draws.sample_stats["diverging"].sum())
    options = {"draws": DRAWS, "tune": TUNE, "chains": 4, "target_accept": 0.85}
    if backend == "pymc":
        import pymc as pm

        with model.to_pymc():
            trace = pm.sample(nuts_sampler="pymc", random_seed=1, progressbar=False, **options)
    else:
        import nutpie

        compiled = nutpie.compile_pymc_model(model.to_pymc(), backend=backend.split("-")[1])
        trace = nutpie.sample(compiled, seed=1, progress_bar=False, **options)
    return trace.posterior["covariance"].values, int(trace.sample_stats["diverging"].sum())


def sample_here(backend: str, arguments: argparse.Namespace) -> None:
    import numpy as np

    from mmanova_ppl.support.diagnostics import ess_bulk

    matrices, divergences = covariance_draws(backend, arguments)
    criteria = np.linalg.slogdet(matrices).logabsdet, np.einsum("...ii->...", matrices)
    effective = min(ess_bulk(values).min() for values in criteria)
    print(json.dumps({"effective draws": round(effective), "divergences": divergences}))


def time_in_new_process(backend: str, cache: str) -> dict[str, object]:
    caches = {"NUMBA_CACHE_DIR": cache, "PYTENSOR_FLAGS": f"base_compiledir={cache}"}
    command = [sys.executable, "-m", "validation.twin_backends", *sys.argv[1:], "--here", backend]
    before, start = os.times(), time.perf_counter()
    done = subprocess.run(command, env=os.environ | caches, capture_output=True, text=True)
    wall, after = time.perf_counter() - start, os.times()
    if done.returncode:
        raise SystemExit(f"{backend} failed:\n{done.stderr}")
    cpu = (
        after.children_user + after.children_system - before.children_user - before.children_system
    )
    times = {"CPU s": round(cpu, 1), "wall s": round(wall, 1)}
    return times | json.loads(done.stdout.splitlines()[-1])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data")
    parser.add_argument("formula")
    parser.add_argument("--fixed", nargs="*", default=[])
    parser.add_argument("--backends", nargs="+", choices=BACKENDS, default=BACKENDS)
    parser.add_argument("--here", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.here:
        return sample_here(arguments.here, arguments)
    import pandas as pd

    from validation.common import ROOT, publish

    lines = []
    for backend in arguments.backends:
        if backend == "nutpie-jax" and find_spec("jax") is None:
            print(f"Skipped {backend}, as JAX is not installed.", file=sys.stderr)
            continue
        with tempfile.TemporaryDirectory() as cache:
            for caches in ("empty", "full"):
                line = {"back end": backend, "PyMC": version("pymc"), "caches": caches}
                lines.append(line | time_in_new_process(backend, cache))
                print(lines[-1], file=sys.stderr)
    publish("twin_backends", pd.DataFrame(lines), None, ROOT / "docs" / "pymc.md")


if __name__ == "__main__":
    main()
