"""How often `verify` and `agreement` object to right draws, over the whole catalogue."""

from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd

import mmanova_ppl as mm
from mmanova_ppl import gibbs
from mmanova_ppl.checks.study.runner import run_study
from models import catalogue
from validation.common import keep, publish, rate, study_arguments, study_options

NULL_BATCHES = ("null_batch", "one_way_2_5x3", "one_way_2_8x5")
# A batch with so few degrees of freedom beyond its responses has a covariance with no mean.
HEAVY = 1


@cache
def _model(name: str) -> mm.Model:
    return catalogue()[name].model()


def _kind(name: str) -> str:
    design = _model(name).design
    if name in NULL_BATCHES:
        return "a batch at or near zero"
    sizes = design.covariance_sizes
    if any(block.free_df <= sizes[block.name] + HEAVY for block in design.blocks):
        return "so few levels that tails are heavy"
    return "others with no closed form" if _model(name).obstacles else "others in closed form"


def replicate(name: str, rng: np.random.Generator) -> dict[str, Any]:
    model = _model(name)
    # The default route would already have tested the sweep's draws, and kept only good ones.
    sweeps = model.obstacles and not gibbs.obstacles(model.design, model.priors)
    options = {"engine": "gibbs" if sweeps else "auto", "levels": True, "progress": False}
    fits = [model.fit(rng=rng, **options) for _ in range(2)]
    verdicts = [fit.verify(rng=rng).verdict for fit in fits]
    return {"verify": np.array(verdicts, "U12"), "agreement": mm.agreement(*fits).verdict}


def main(argv: list[str] | None = None) -> None:
    parser = study_arguments(__doc__)
    parser.add_argument("names", nargs="*", help="some models, in place of all")
    parser.add_argument("--pairs", type=int, default=10, help="of fits, for each model")
    arguments, lines = parser.parse_args(argv), []
    with study_options(arguments) as options:
        for name in arguments.names or catalogue():
            found = run_study(partial(replicate, name), arguments.pairs, label=name, **options)
            for test, verdicts in found.items():
                counts = {
                    each: int((verdicts == each).sum()) for each in ("inconclusive", "disagree")
                }
                line = {"test": f"`{test}`", "models": _kind(name), "model": name}
                lines.append(line | {"runs": verdicts.size} | counts)
    every = pd.DataFrame(lines)
    keep("right_draws_by_model", every.set_index("model"), arguments.out)
    table = pd.concat([every, every.assign(models="all")]).drop(columns="model")
    table = table.groupby(["test", "models"], as_index=False).sum()
    table["false alarms (95% interval)"] = list(map(rate, table["disagree"], table["runs"]))
    publish("right_draws", table, arguments.out)


if __name__ == "__main__":
    main()
