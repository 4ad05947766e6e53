"""Put every model of the catalogue through each comparison that it allows."""

import zlib
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from tqdm import tqdm

import mmanova_ppl as mm
from mmanova_ppl.checks.agreement.reports import Agreement, Calibration
from mmanova_ppl.checks.agreement.validate import DRAWS
from mmanova_ppl.checks.study.runner import run_study
from mmanova_ppl.support.compat import load_arviz
from models import Entry, catalogue
from validation.common import publish, study_arguments, study_options

# For each line. At the default 1%, a table of this length would often hold a false alarm.
FALSE_ALARM = 0.001
ENGINES = "closed form, PyMC"
BY_HAND = "closed form, hand-written PyMC"
REFERENCE = "PyMC, NumPy reference"
CALIBRATION = "PyMC, calibration"


def comparisons(entry: Entry) -> list[str]:
    applies = {
        ENGINES: not entry.model().obstacles,
        BY_HAND: entry.by_hand is not None,
        REFERENCE: entry.reference is not None,
    }
    return [name for name in applies if applies[name]] or [CALIBRATION]


def run(
    entry: Entry, comparison: str, draws: int, rng: np.random.Generator
) -> Agreement | Calibration:
    table, model = entry.table(), entry.model()
    if comparison == ENGINES:
        options = {"draws": draws, "rng": rng, "false_alarm": FALSE_ALARM, "progress": False}
        return mm.validate(entry.formula, table, **options, **entry.options)
    if comparison == CALIBRATION:
        return mm.calibrate(model, rng=rng, false_alarm=FALSE_ALARM, progress=False)
    if comparison == BY_HAND:
        load_arviz()
        from models import _pymc

        other: Any = _pymc.sample(entry.by_hand(table), list(model.design.responses), draws, rng)
    else:
        other = entry.reference(table).sample(draws, rng)
    engine = "analytic" if comparison == BY_HAND else "pymc"
    fit = model.fit(engine=engine, draws=draws, rng=rng, levels=False, progress=False)
    return mm.agreement(fit, other, false_alarm=FALSE_ALARM)


def _line(name: str, comparison: str, draws: int, rng: np.random.Generator) -> dict[str, Any]:
    check = run(catalogue()[name], comparison, draws, rng)
    return {
        "verdict": check.verdict,
        "quantities": len(check.table),
        "excess": f"{check.worst['excess']:.2f}",
        "detectable shift": f"{check.detectable_shift:.3f}",
        "report": str(check),
    }


def main(argv: list[str] | None = None) -> int:
    entries = catalogue()
    parser = study_arguments(__doc__)
    parser.add_argument("names", nargs="*", help="some models, in place of all")
    parser.add_argument("--draws", type=int, default=DRAWS)
    arguments = parser.parse_args(argv)
    if absent := [name for name in arguments.names if name not in entries]:
        parser.error(f"there is no model {absent[0]}: choose from {', '.join(entries)}")
    jobs = [
        (name, how) for name in arguments.names or entries for how in comparisons(entries[name])
    ]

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
    if arguments.names and not arguments.out:
        print(table.to_string(index=False))
    else:
        publish("verdicts", table, arguments.out)
    failed = table["verdict"] != "agree"
    for name, report in zip(table["model"][failed], reports[failed], strict=True):
        print(f"\n{name}\n{report}")
    return 1 if (table["verdict"] == "disagree").any() else 3 if failed.any() else 0


if __name__ == "__main__":
    raise SystemExit(main())
