"""How often `agreement` says "disagree" of two samplers that are both right."""

from collections import Counter
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd

import mmanova_ppl as mm
from mmanova_ppl.checks.study.runner import run_study
from models import catalogue
from validation.chains import inverse_wishart_chains, sticky
from validation.common import publish, rate, study_arguments, study_options


@cache
def _model() -> mm.Model:
    return catalogue()["one_way_1_8x5"].model()


def independent(rng: np.random.Generator) -> list[Any]:
    return [_model().fit(sampler="exact", levels=False, rng=rng) for _ in range(2)]


def autoregressive(rng: np.random.Generator) -> list[Any]:
    return [inverse_wishart_chains(rng, 1000, memory=0.7) for _ in range(2)]


def lopsided(rng: np.random.Generator) -> list[Any]:
    short = sticky(inverse_wishart_chains(rng, 750), 0.6, int(rng.integers(2**32)))
    return [inverse_wishart_chains(rng, 2500), short]


PAIRS = {
    "independent: exact draws of `one_way_1_8x5`, 4,000 a side": independent,
    "autocorrelated: inverse-Wisharts from AR(0.7) normals, 4,000 a side": autoregressive,
    "lopsided: 10,000 independent draws against 3,000 that repeat 60% of the time": lopsided,
}


def replicate(pair: str, rng: np.random.Generator) -> dict[str, Any]:
    check = mm.agreement(*PAIRS[pair](rng))
    return {"verdict": check.verdict, "excess": check.worst["excess"]}


def main(argv: list[str] | None = None) -> None:
    parser = study_arguments(__doc__)
    parser.add_argument("--pairs", type=int, default=500)
    arguments = parser.parse_args(argv)
    lines = []
    with study_options(arguments) as options:
        for pair in PAIRS:
            label = pair.split(":")[0]
            found = run_study(partial(replicate, pair), arguments.pairs, label=label, **options)
            counts = Counter(found["verdict"].tolist())
            lines.append(
                {
                    "samplers": pair,
                    "pairs": arguments.pairs,
                    **{name: counts[name] for name in ("agree", "inconclusive", "disagree")},
                    "false alarms (95% interval)": rate(counts["disagree"], arguments.pairs),
                }
            )
    publish("false_alarms", pd.DataFrame(lines), arguments.out)


if __name__ == "__main__":
    main()
