"""Put every model of the catalogue through each comparison that it allows."""

import hashlib
import zlib
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from importlib.util import find_spec
from typing import Any

import numpy as np
import pandas as pd
from tqdm import tqdm

import mmanova_ppl as mm
from mmanova_ppl import gibbs
from mmanova_ppl.checks.agreement.reports import Agreement
from mmanova_ppl.checks.agreement.validate import DRAWS
from mmanova_ppl.checks.study.runner import run_study
from mmanova_ppl.design.linear.model import linear_model
from mmanova_ppl.marginal import cost
from mmanova_ppl.support.compat import load_arviz
from models import Entry, catalogue
from validation.common import RESULTS, ROOT, publish, study_arguments, study_options, with_stored

# For each line. At the default 1%, a table of this length would often hold a false alarm.
FALSE_ALARM = 0.001
ENGINES = "closed form, NUTS"
WITHOUT_TAPE = "closed form, NUTS without the tape"
BY_HAND = "closed form, hand-written PyMC"
SWEEP = "Gibbs, NUTS"
MARGINAL = "marginal, NUTS"
MARGINAL_EXACT = "marginal, closed form"
REFERENCE = "NUTS, NumPy reference"
KINDS = {
    "engines": ENGINES,
    "without-tape": WITHOUT_TAPE,
    "by-hand": BY_HAND,
    "sweep": SWEEP,
    "marginal": MARGINAL,
    "marginal-exact": MARGINAL_EXACT,
    "reference": REFERENCE,
}
STORED = RESULTS / "verdicts.csv"
# What each comparison runs, beside the twin and the priors. `densities` guards the design.
SAMPLERS = {
    SWEEP: ["gibbs"],
    MARGINAL: ["marginal"],
    MARGINAL_EXACT: ["marginal", "analytic"],
    REFERENCE: [],
}
SHARED = ("mmanova_ppl/design/linear/*.py", "mmanova_ppl/support/small_algebra.py")
# The marginal engine takes minutes for many parameters, or for the hierarchical prior's.
MOST_MARGINAL_SECONDS = 20


@cache
def _digest(*patterns: str) -> str:
    files = [file for pattern in patterns for file in sorted(ROOT.glob(pattern))]
    text = "".join(file.read_text(encoding="utf-8") for file in files)
    return hashlib.sha256(text.encode()).hexdigest()[:10]


def source_of(name: str, comparison: str) -> str:
    """A digest of the code that a line speaks for. A stored line with another is out of date."""
    folders = ["priors", "mcmc", *SAMPLERS.get(comparison, ["analytic"])]
    code = (f"mmanova_ppl/{folder}/**/*.py" for folder in folders)
    return _digest(f"models/{name}.py", "models/_[a-z]*.py", *SHARED, *code)


def stale(jobs: list[tuple[str, str]]) -> list[tuple[str, str]]:
    stored = pd.read_csv(STORED, dtype=str).set_index(["model", "compared"])
    return [job for job in jobs if stored["source"].get(job) != source_of(*job)]


def comparisons(entry: Entry) -> list[str]:
    model = entry.model()
    is_small = cost.seconds(linear_model(model.design, model.priors), 0.0) < MOST_MARGINAL_SECONDS
    applies = {
        ENGINES: not model.obstacles,
        WITHOUT_TAPE: entry.without_tape,
        BY_HAND: entry.by_hand is not None,
        SWEEP: bool(model.obstacles) and not gibbs.obstacles(model.design, model.priors),
        MARGINAL: bool(model.obstacles) and is_small,
        MARGINAL_EXACT: not model.obstacles and is_small,
        REFERENCE: entry.metropolis,
    }
    return [name for name in applies if applies[name]]


def run(entry: Entry, comparison: str, draws: int, rng: np.random.Generator) -> Agreement:
    table, model = entry.table(), entry.model()
    if comparison in (ENGINES, WITHOUT_TAPE, SWEEP, MARGINAL):
        options = {"draws": draws, "rng": rng, "false_alarm": FALSE_ALARM, "progress": False}
        # numba needs many minutes for the climate model's graph.
        standard = "jax" if find_spec("jax") else "numba"
        backend = standard if comparison == WITHOUT_TAPE else "auto"
        options["engine"] = {SWEEP: "gibbs", MARGINAL: "marginal"}.get(comparison, "auto")
        return mm.validate(entry.formula, table, backend=backend, **options, **entry.options)
    if comparison == MARGINAL_EXACT:
        fits = (model.fit(engine=each, draws=draws, rng=rng) for each in ("marginal", "analytic"))
        return mm.agreement(*fits, false_alarm=FALSE_ALARM)
    if comparison == BY_HAND:
        load_arviz()
        other: Any = mm.sample(
            entry.by_hand(table), draws=draws, rng=rng, target_accept=0.95, progress=False
        )
    else:
        other = entry.reference(table).sample(draws, rng)
    engine = "analytic" if comparison == BY_HAND else "pymc"
    fit = model.fit(engine=engine, draws=draws, rng=rng, levels=False, progress=False)
    return mm.agreement(fit, other, false_alarm=FALSE_ALARM)


def summary(table: pd.DataFrame) -> pd.DataFrame:
    """One line for each kind of comparison."""
    kinds = table.assign(agree=table["verdict"] == "agree").groupby("compared")
    found = kinds.agg(models=("model", "size"), agree=("agree", "sum"))
    found["largest detectable shift"] = kinds["detectable shift"].max()
    return found.loc[[kind for kind in KINDS.values() if kind in found.index]].reset_index()


def _line(name: str, comparison: str, draws: int, rng: np.random.Generator) -> dict[str, Any]:
    check = run(catalogue()[name], comparison, draws, rng)
    return {
        "verdict": check.verdict,
        "quantities": len(check.table),
        "excess": f"{check.worst['excess']:.2f}",
        "detectable shift": f"{check.detectable_shift:.3f}",
        "ran": " against ".join(check.ran),
        "source": source_of(name, comparison),
        "report": str(check),
    }


def main(argv: list[str] | None = None) -> int:
    entries = catalogue()
    parser = study_arguments(__doc__)
    parser.add_argument("names", nargs="*", help="some models, in place of all")
    parser.add_argument("--only", nargs="+", choices=KINDS, help="some kinds of comparison")
    parser.add_argument("--store", action="store_true", help="keep a subset with the stored lines")
    parser.add_argument("--stale", action="store_true", help="renew the lines whose code changed")
    parser.add_argument("--draws", type=int, default=DRAWS)
    arguments = parser.parse_args(argv)
    if absent := [name for name in arguments.names if name not in entries]:
        parser.error(f"there is no model {absent[0]}: choose from {', '.join(entries)}")
    every = [(name, how) for name, entry in entries.items() for how in comparisons(entry)]
    names, kinds = arguments.names or entries, [KINDS[kind] for kind in arguments.only or KINDS]
    if not (jobs := [(name, how) for name, how in every if name in names and how in kinds]):
        parser.error("none of those models allows such a comparison")
    if arguments.stale and not (jobs := stale(jobs)):
        print("Every stored verdict is of the present code.")
        return 0

    with study_options(arguments) as options:

        def line(job: tuple[str, str]) -> dict[str, Any]:
            # Each line has a stream of its own, so adding a model changes no other line.
            seed = np.random.SeedSequence([arguments.seed, zlib.crc32(" ".join(job).encode())])
            replicate = partial(_line, *job, arguments.draws)
            found = run_study(replicate, 1, **options | {"rng": seed}, progress=False)
            return {"model": job[0], "compared": job[1]} | {key: found[key][0] for key in found}

        # The threads only wait, each for its line, so that all reach the executor at once.
        with ThreadPoolExecutor(len(jobs)) as waiters:
            lines = waiters.map(line, jobs) if options["executor"] else map(line, jobs)
            table = pd.DataFrame(list(tqdm(lines, "verdicts", len(jobs), disable=None)))

    reports = table.pop("report")
    if arguments.out:
        publish("verdicts", table, arguments.out)
    elif arguments.store or arguments.stale or jobs == every:
        stored = with_stored("verdicts", table, ["model", "compared"], every)
        publish("verdicts", stored, None)
        publish("verdicts_summary", summary(stored), None)
    else:
        print(table.drop(columns="ran").to_string(index=False))
    failed = table["verdict"] != "agree"
    for name, report in zip(table["model"][failed], reports[failed], strict=True):
        print(f"\n{name}\n{report}")
    return 1 if (table["verdict"] == "disagree").any() else 3 if failed.any() else 0


if __name__ == "__main__":
    raise SystemExit(main())
