"""How often `agreement` catches each planted mistake, at a fit's default 4,000 draws."""

from collections import Counter
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import mmanova_ppl as mm
from mmanova_ppl.checks.agreement.reports import Agreement, describe
from mmanova_ppl.checks.study.runner import run_study
from validation.chains import sticky
from validation.common import publish, rate, study_arguments, study_options
from validation.mistakes import DRAWS, MISTAKES

# The right side stands in for NUTS, so it keeps only half of its effective draws.
STAY = 1 / 3


def check(mistake: str, draws: int, rng: np.random.Generator) -> Agreement:
    pattern = int(rng.integers(2**32))
    right = MISTAKES[mistake].right(rng, draws)
    slowed = {population: sticky(array, STAY, pattern) for population, array in right.items()}
    return mm.agreement(MISTAKES[mistake].wrong(rng, draws), slowed)


def replicate(mistake: str, draws: int, rng: np.random.Generator) -> dict[str, Any]:
    found = check(mistake, draws, rng)
    worst = found.worst
    return {"verdict": found.verdict, "worst": describe(worst.name), "shift": abs(worst["shift"])}


def main(argv: list[str] | None = None) -> None:
    parser = study_arguments(__doc__)
    parser.add_argument("--pairs", type=int, default=100)
    parser.add_argument("--draws", type=int, default=DRAWS)
    arguments = parser.parse_args(argv)
    lines = []
    with study_options(arguments) as options:
        for name, mistake in MISTAKES.items():
            study = partial(replicate, name, arguments.draws)
            found = run_study(study, arguments.pairs, label=name, **options)
            caught = int((found["verdict"] == "disagree").sum())
            lines.append(
                {
                    "mistake": name,
                    "model": mistake.model,
                    "pairs": arguments.pairs,
                    "caught (95% interval)": rate(caught, arguments.pairs),
                    "most often worst": Counter(found["worst"].tolist()).most_common(1)[0][0],
                    "median shift": f"{np.median(found['shift']):.2f}",
                }
            )
    publish("power", pd.DataFrame(lines), arguments.out)


if __name__ == "__main__":
    main()
