"""Choose the calibrated prior's constants, then confirm it on covariances that had no say.

`--search` scores the candidates. Without it, the shipped prior is compared with the default on
fresh data sets.
"""

from dataclasses import asdict, replace
from functools import partial
from itertools import product

import numpy as np
import pandas as pd

from mmanova_ppl.analytic.batched.repeated import Refitter
from mmanova_ppl.checks.coverage.study import tabulate
from mmanova_ppl.priors.calibrated import SHIPPED, Tuning, calibrated
from mmanova_ppl.simulate import one_way_covariances
from validation.common import publish, study_arguments, study_options
from validation.coverage import CASES, MANUAL, keep, one_way, percentages, simulate


def covariance(deviations: list[float], correlation: float, equal: bool = False) -> np.ndarray:
    """Correlations that decay with the responses' distance, or are all `equal`."""
    lags = np.abs(np.subtract.outer(*[range(len(deviations))] * 2))
    return correlation ** (lags.clip(0, 1) if equal else lags) * np.outer(deviations, deviations)


TUNED_ON = {f"case {case}": one_way_covariances(case) for case in CASES}
UNTOUCHED = {
    "d = 2, plain": (covariance([1.2, 0.8], 0.5), covariance([1, 1], -0.3)),
    "d = 2, weak": (covariance([0.4, 0.6], -0.3), covariance([1, 1.2], 0.4)),
    "d = 2, correlated": (covariance([3, 0.7], 0.9), covariance([1, 0.5], 0.6)),
    "d = 5, plain": (
        covariance([1, 1.2, 1.4, 0.9, 1.1], 0.3, True),
        covariance([1] * 5, 0.1, True),
    ),
    "d = 5, weak": (covariance([0.6, 0.5, 0.7, 0.5, 0.6], -0.2), covariance([1] * 5, 0.3)),
    "d = 5, correlated": (
        covariance([3, 2, 1, 2, 4], 0.7, True),
        covariance([1, 2, 1, 0.5, 1], 0.4),
    ),
}
# The shipped constants, then each moved either way.
STEPS = {"shortfall": (1.0, 1.5), "floor": (1.2, 1.8), "own_scale": (0.0, 1.0)}
CANDIDATES = [SHIPPED, *(replace(SHIPPED, **{k: v}) for k, pair in STEPS.items() for v in pair)]


def batch_table(refitter: Refitter, truth: tuple, replicates: int, key: tuple, options: dict):
    found = simulate(refitter, truth, replicates, key, options)
    table = tabulate(refitter.design, found).xs("alpha", level="batch").drop("frequentist")
    return table.assign(not_converged=(~found["converged"]).sum())


def search(replicates: int, options: dict, candidates: list[Tuning] = CANDIDATES) -> pd.DataFrame:
    default, lines = one_way(3, 5), []
    for tuning in candidates:
        rules = default.priors | {"alpha": partial(calibrated, tuning=tuning)}
        refitter = Refitter(default.design, rules)
        tables = {
            name: batch_table(refitter, truth, replicates, (10, place), options).loc["super"]
            for place, (name, truth) in enumerate(TUNED_ON.items())
        }
        ratios = np.exp(np.mean([np.log(each["ratio"]) for each in tables.values()], axis=0))
        lines.append(
            {name: round(value, 2) for name, value in asdict(tuning).items()}
            | {name: percentages(each["coverage"]) for name, each in tables.items()}
            | {"upper / lower": _ratios(ratios)}
        )
    return pd.DataFrame(lines)


def _ratios(values) -> str:
    return " ".join(
        f"{value:.2g}" if value > 1e5 else f"{float(f'{value:.2g}'):g}" for value in values
    )


def confirm(replicates: int, options: dict) -> pd.DataFrame:
    tables = {}
    for place, (name, truth) in enumerate((TUNED_ON | UNTOUCHED).items()):
        size = len(truth[0])
        for levels, prior in product(
            (5, 10) if size == 2 else (5, 10, 20), ("default", "calibrated")
        ):
            # The claim is about five levels in the three cases, so it gets the most data sets.
            claimed = name in TUNED_ON and levels == 5 and prior == "calibrated"
            refitter, count = (
                one_way(size, levels, priors=prior),
                replicates * (8 if claimed else 1),
            )
            table = batch_table(refitter, truth, count, (11, place, levels), options)
            tables[name, levels, prior] = table.assign(data_sets=count)
    return pd.concat(tables, names=["truth", "levels", "prior"])


def digest(table: pd.DataFrame) -> pd.DataFrame:
    def column(interval: str, prior: str, field: str, text) -> pd.Series:
        chosen = table.xs((prior, interval), level=["prior", "interval"])[field]
        return chosen.groupby(["truth", "levels"], sort=False).agg(text)

    columns = {
        "Σ_α, default": column("super", "default", "coverage", percentages),
        "Σ_α, calibrated": column("super", "calibrated", "coverage", percentages),
        "S_α, calibrated": column("finite", "calibrated", "coverage", percentages),
        "upper / lower, default": column("super", "default", "ratio", _ratios),
        "upper / lower, calibrated": column("super", "calibrated", "ratio", _ratios),
    }
    return pd.DataFrame(columns).reset_index().replace("nan ", "– ", regex=True)


def main(arguments: list[str] | None = None) -> None:
    parser = study_arguments(__doc__)
    parser.add_argument("--search", action="store_true", help="score the candidates")
    parser.add_argument("--replicates", type=int, default=500, help="data sets a line")
    parsed = parser.parse_args(arguments)
    with study_options(parsed) as options:
        if parsed.search:
            publish("prior_search", search(2 * parsed.replicates, options), parsed.out, MANUAL)
        else:
            table = confirm(parsed.replicates, options)
            keep("calibrated_in_full", table, parsed.out)
            publish("calibrated", digest(table), parsed.out, MANUAL)


if __name__ == "__main__":
    main()
