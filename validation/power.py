"""How often `verify` and `agreement` catch each planted mistake in 4,000 draws, and how soon."""

import warnings
from collections.abc import Callable
from functools import partial
from time import perf_counter
from typing import Any

import numpy as np
import pandas as pd

import mmanova_ppl as mm
from mmanova_ppl.checks.study.runner import run_study
from validation.chains import sticky
from validation.common import publish, study_arguments, study_options, with_stored
from validation.mistakes import DRAWS, MISTAKES

# The right side stands in for NUTS, so it keeps only half of its effective draws.
STAY = 1 / 3
TIMINGS = 3


def replicate(name: str, draws: int, rng: np.random.Generator) -> dict[str, Any]:
    mistake = MISTAKES[name]
    wrong = mistake.wrong(rng, draws)
    right = sticky(mistake.right(rng, draws), STAY, int(rng.integers(2**32)))
    return {
        "verify": mistake.verify(wrong, rng).verdict,
        "agreement": mm.agreement(wrong, right).verdict,
    }


def _seconds(task: Callable[[], object], count: int) -> float:
    """The least of some runs, which leaves out compiling."""
    times = []
    for _ in range(count):
        start = perf_counter()
        # NUTS diverges at a wall. Only its time is wanted here.
        with warnings.catch_warnings(action="ignore"):
            task()
        times.append(perf_counter() - start)
    return min(times)


def _times(name: str, draws: int, count: int) -> dict[str, str]:
    mistake = MISTAKES[name]
    wrong = mistake.wrong(1, draws)
    alone = _seconds(lambda: mistake.verify(wrong, 1), count)
    paired = _seconds(lambda: mm.agreement(wrong, mistake.by_nuts(2)), count)
    return {"`verify`, s": f"{alone:.2f}", "NUTS and `agreement`, s": f"{paired:.2f}"}


def main(argv: list[str] | None = None) -> None:
    parser = study_arguments(__doc__)
    parser.add_argument("names", nargs="*", help="some mistakes, in place of all")
    parser.add_argument("--runs", "--pairs", type=int, default=40)
    parser.add_argument("--draws", type=int, default=DRAWS)
    arguments = parser.parse_args(argv)
    lines = []
    with study_options(arguments) as options:
        for name in arguments.names or MISTAKES:
            study = partial(replicate, name, arguments.draws)
            found = run_study(study, arguments.runs, label=name, **options)
            caught = {f"caught by `{way}`": int((found[way] == "disagree").sum()) for way in found}
            line = {"mistake": name, "model": MISTAKES[name].model, "runs": arguments.runs}
            lines.append(line | caught)
    for line in lines:
        line |= _times(line["mistake"], arguments.draws, min(arguments.runs, TIMINGS))
    table = pd.DataFrame(lines)
    if arguments.out is None:
        table = with_stored("power", table, ["mistake"], list(MISTAKES))
    publish("power", table, arguments.out)


if __name__ == "__main__":
    main()
