"""Coverage and width of 95% intervals in the paper's one-way simulation, and its figure."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import mmanova_ppl as mm
from mmanova_ppl.checks.coverage.measures import CRITERIA
from mmanova_ppl.checks.coverage.study import simulate_intervals, tabulate
from mmanova_ppl.checks.refitting import Refitter, refitter_for
from mmanova_ppl.checks.study.runner import Outcome
from mmanova_ppl.results.plots.style import COLOURS, DASHES, FONT, MARKERS, WIDTH
from mmanova_ppl.simulate import one_way_covariances
from validation.common import RESULTS, ROOT, keep, publish, rate, study_arguments, study_options

MANUAL = ROOT / "docs" / "coverage.md"
CASES = (1, 2, 3)
LEVELS = (5, 7, 10, 20, 50, 100)
ROWS_A_LEVEL = 15
DRAWS = 400
SERIES = {
    ("super", "alpha"): "Σ_α",
    ("frequentist", "alpha"): "frequentist",
    ("finite", "alpha"): "S_α",
    ("super", "residual"): "Σ_ε",
}
TYPESET = {"Σ_α": r"$\Sigma_\alpha$", "S_α": r"$S_\alpha$", "Σ_ε": r"$\Sigma_\epsilon$"}


def one_way(size: int, levels: int, rows: int = ROWS_A_LEVEL, priors: Any = None) -> Refitter:
    noise = np.random.default_rng(0).standard_normal((levels * rows, size))
    table = pd.DataFrame(noise).add_prefix("y").assign(alpha=np.arange(levels).repeat(rows))
    return refitter_for(mm.Model(". ~ C(alpha)", table).design, priors, "coverage")[0]


def simulate(
    refitter: Refitter, truth: tuple, replicates: int, key: tuple, options: dict
) -> Outcome:
    """Studies with the same `key` get the same data sets, whatever their priors."""
    options = options | {"rng": np.random.SeedSequence(options["rng"], spawn_key=key)}
    covariances = dict(zip(("alpha", "residual"), truth, strict=True))
    return simulate_intervals(
        refitter, covariances, probability=0.95, replicates=replicates, draws=DRAWS, **options
    )


def percentages(shares: pd.Series) -> str:
    return " ".join(f"{100 * share:.1f}" for share in shares)


def study(replicates: int, options: dict, levels: tuple[int, ...] = LEVELS) -> pd.DataFrame:
    tables = {}
    for case in CASES:
        for count in levels:
            refitter = one_way(3, count)
            found = simulate(
                refitter, one_way_covariances(case), replicates, (case, count), options
            )
            table = tabulate(refitter.design, found)
            tables[case, count] = table.assign(not_converged=(~found["converged"]).sum())
    return pd.concat(tables, names=["case", "levels"])


def digest(table: pd.DataFrame) -> pd.DataFrame:
    """One line for each case and number of levels, with the three criteria side by side."""
    lines = table["coverage"].groupby(["case", "levels", "interval", "batch"]).agg(percentages)
    wide = lines.unstack(["interval", "batch"])[list(SERIES)]
    return wide.set_axis(list(SERIES.values()), axis=1).reset_index()


def separation(replicates: int, options: dict) -> pd.DataFrame:
    """How often, in case 1, the batch's determinant interval lies wholly above the residual's."""
    lines = []
    for shape in [(5, 3), (8, 5)]:
        found = simulate(
            one_way(3, *shape), one_way_covariances(1), replicates, (0, *shape), options
        )
        apart = found["lower"][:, :2, 0, 0] > found["upper"][:, :1, 1, 0]
        counts = [*apart.sum(axis=0), apart.all(axis=1).sum()]
        lines.append([*shape, *(rate(int(count), replicates) for count in counts)])
    columns = ["levels", "rows a level", "Σ_α above Σ_ε", "S_α above Σ_ε", "both"]
    return pd.DataFrame(lines, columns=columns)


def figure(table: pd.DataFrame, case: int, replicates: int) -> Figure:
    picture = Figure((WIDTH, 4.8), layout="constrained")
    axes = picture.subplots(2, 3, sharex=True)
    margin = 1.96 * np.sqrt(0.95 * 0.05 / replicates)
    for (top, bottom), criterion in zip(axes.T, CRITERIA, strict=True):
        top.axhspan(0.95 - margin, 0.95 + margin, color="0.9", linewidth=0)
        top.axhline(0.95, color="0.6", linewidth=0.8)
        for place, (series, name) in enumerate(SERIES.items()):
            line = table.xs((case, *series, criterion), level=[0, 2, 3, 4])
            style = {"color": COLOURS[place], "linestyle": DASHES[place], "marker": MARKERS[place]}
            top.plot(line["coverage"], label=TYPESET.get(name, name), ms=3.5, lw=1.2, **style)
            bottom.plot(line["width"], ms=3.5, lw=1.2, **style)
        top.set(ylim=(min(0.7, table["coverage"][case].min() - 0.02), 1.005))
        top.set_title(criterion, fontsize=FONT + 1)
        bottom.set(xscale="log", yscale="log")
        bottom.set_xticks(line.index, line.index)
        bottom.set_xticks([], minor=True)
        bottom.set_xlabel(r"levels $n_\alpha$", fontsize=FONT)
    for axis in axes.flat:
        axis.spines[["top", "right"]].set_visible(False)
        axis.tick_params(labelsize=FONT - 1, which="both")
    axes[0, 0].set_ylabel("coverage", fontsize=FONT)
    axes[1, 0].set_ylabel("median width", fontsize=FONT)
    title = f"Case {case}: 95% intervals on {replicates:,} simulated data sets a point"
    key = axes[0, 0].get_legend_handles_labels()
    picture.legend(*key, loc="outside upper center", ncols=4, frameon=False, title=title)
    return picture


def main(arguments: list[str] | None = None) -> None:
    parser = study_arguments(__doc__)
    parser.add_argument("--replicates", type=int, default=1000, help="data sets a point")
    parsed = parser.parse_args(arguments)
    with study_options(parsed) as options:
        table = study(parsed.replicates, options)
        apart = separation(2 * parsed.replicates, options)
    keep("coverage_in_full", table, parsed.out)
    publish("coverage", digest(table), parsed.out, MANUAL)
    publish("separation", apart, parsed.out, MANUAL)
    for case in CASES:
        path = (parsed.out or RESULTS) / f"coverage_case_{case}.png"
        figure(table, case, parsed.replicates).savefig(path, dpi=130)


if __name__ == "__main__":
    main()
