"""Time NUTS on each back end, as a whole process from a cold start.

    python -m validation.twin_backends DATA "FORMULA" --out FOLDER [--fixed TERM ...]

Each runs twice in a new process: first with empty caches, then with what the first run left.
`--against FOLDER` adds the default of the version that is checked out there.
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
from pathlib import Path

import pandas as pd

from validation.common import ROOT, publish

BACKENDS = ("tape", "numba", "jax", "pymc")
# It uses only what every version has.
SCRIPT = """
import json, sys
import mmanova_ppl as mm

formula, data, options = json.loads(sys.argv[1])
fit = mm.fit(formula, data, engine="pymc", rng=1, **options)
ran = fit.settings.get("backend", "tape")
assert ran == options.get("backend", ran), fit.notes
print(json.dumps({"converged": bool(fit.converged)}))
"""


def time_in_new_process(call: list[object], checkout: Path, cache: str) -> dict[str, object]:
    environment = os.environ | {
        "NUMBA_CACHE_DIR": cache,
        "PYTENSOR_FLAGS": f"base_compiledir={cache}",
        "PYTHONPATH": str(checkout),
    }
    command = [sys.executable, "-c", SCRIPT, json.dumps(call)]
    before, start = os.times(), time.perf_counter()
    done = subprocess.run(command, cwd=checkout, env=environment, capture_output=True, text=True)
    wall, after = time.perf_counter() - start, os.times()
    if done.returncode:
        raise SystemExit(f"{call} failed:\n{done.stderr}")
    cpu = sum(after[2:4]) - sum(before[2:4])
    times = {"CPU s": round(cpu, 1), "wall s": round(wall, 1)}
    return times | json.loads(done.stdout.splitlines()[-1])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("formula")
    parser.add_argument("--fixed", nargs="*", default=[])
    parser.add_argument("--backends", nargs="+", choices=BACKENDS, default=BACKENDS)
    parser.add_argument("--against", type=Path, help="a checkout of an earlier version")
    parser.add_argument("--out", type=Path, required=True, help="the folder for the table")
    arguments = parser.parse_args()
    runs = {name: (ROOT, {"backend": name}) for name in arguments.backends}
    if "jax" in runs and find_spec("jax") is None:
        print("Skipped jax, as JAX is not installed.", file=sys.stderr)
        del runs["jax"]
    if arguments.against:
        runs["earlier version"] = (arguments.against.resolve(), {})

    lines = []
    for name, (checkout, options) in runs.items():
        options = options | {"fixed": arguments.fixed}
        call = [arguments.formula, str(arguments.data.resolve()), options]
        with tempfile.TemporaryDirectory() as cache:
            for caches in ("empty", "full"):
                line = {"back end": name, "PyMC": version("pymc"), "caches": caches}
                lines.append(line | time_in_new_process(call, checkout, cache))
                print(lines[-1], file=sys.stderr)
    publish("twin_backends", pd.DataFrame(lines), arguments.out)


if __name__ == "__main__":
    main()
