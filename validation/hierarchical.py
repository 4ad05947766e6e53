"""The hierarchical prior: how often its intervals hold, and how often `compare` is misled."""

from functools import partial

import numpy as np
import pandas as pd

import mmanova_ppl as mm
from mmanova_ppl.checks.coverage.study import CRITERIA
from validation import truths
from validation.common import ROOT, keep, publish, study_arguments, study_options

MANUAL = ROOT / "docs" / "coverage.md"
DRAWS = 600
ENTRIES = ("variance", "correlation")
PRIORS = ("default", "calibrated", "hierarchical")
# The number of levels of two crossed batches that have the same covariance.
FEW, MANY = 5, 50
CLEAR = 0.95


def _data_sets(d: int, replicates: int) -> int:
    """Many responses cost far more, so they get fewer."""
    return max(replicates // (1 if d <= 6 else 3 if d <= 10 else 6), 2)


def coverage_of(truth: truths.Truth, prior: str, replicates: int, options: dict) -> dict:
    """Σ_b's coverage in percent. Variances and correlations are each pooled over the responses."""
    d = len(truth.between)
    values = np.random.default_rng(0).standard_normal((truth.levels * truth.rows, d))
    table = (
        pd.DataFrame(values).add_prefix("y").assign(a=np.arange(truth.levels).repeat(truth.rows))
    )
    count = _data_sets(d, replicates)
    found = mm.coverage(
        ". ~ C(a)",
        table,
        {"a": truth.between, "residual": truth.within},
        priors=prior,
        replicates=count,
        draws=DRAWS,
        entries=True,
        **options,
    )
    own = found.loc["super"].loc["a"]
    shares = own["coverage"].groupby(own.index.str.partition("[").get_level_values(0)).mean()
    line = {"data sets": count} | {name: 100 * shares[name] for name in (*CRITERIA, *ENTRIES)}
    stuck = [note for note in found.attrs["notes"] if "converge" in note]
    return line | {"trace: upper / lower": own["ratio"]["trace"], "notes": " ".join(stuck)}


def coverage_table(cases, replicates: int, options: dict) -> pd.DataFrame:
    lines = {}
    for place, truth in enumerate(cases):
        # Both priors get the same data sets.
        seeded = options | {"rng": np.random.SeedSequence(options["rng"], spawn_key=(place,))}
        for prior in ("default", "hierarchical"):
            key = truth.name, len(truth.between), truth.levels, prior
            lines[key] = coverage_of(truth, prior, replicates, seeded)
            print(key, lines[key], flush=True)
    table = pd.DataFrame.from_dict(lines, orient="index")
    return table.rename_axis(["truth", "responses", "levels", "prior"])


def digest(table: pd.DataFrame) -> pd.DataFrame:
    """The median and the worst coverage over the truths of each size."""
    lines = []
    sizes = pd.cut(table.index.get_level_values("responses"), [1, 6, 10, 20], labels=False)
    for size, group in table.groupby(sizes):
        for prior in ("hierarchical", "default"):
            rows = group.xs(prior, level="prior")[[*CRITERIA, *ENTRIES]]
            for name, values in {"median": rows.median(), "worst": rows.min()}.items():
                head = {"responses": ("2 to 6", "10", "20")[size], "prior": prior}
                head["case"] = f"{name} of {len(rows)}"
                lines.append(head | values.map("{:.0f}%".format).to_dict())
    return pd.DataFrame(lines)


def _chances(d: int, rng: np.random.Generator) -> dict[str, float]:
    """On one table, each prior's probability that the batch with few levels is the larger."""
    few, many = np.indices((FEW, MANY)).reshape(2, -1)
    root = np.linalg.cholesky(truths.decaying(d, 0.3))
    effects = rng.standard_normal((FEW, d))[few] + rng.standard_normal((MANY, d))[many]
    values = effects @ root.T + rng.standard_normal((len(few), d))
    table = pd.DataFrame(values).add_prefix("y").assign(few=few, many=many)
    chances = {}
    for prior in PRIORS:
        fit = mm.fit(". ~ C(few) + C(many)", table, priors=prior, draws=1000, levels=False, rng=rng)
        traces = fit.criterion("trace")
        chances[prior] = float((traces.sel(batch="few") > traces.sel(batch="many")).mean())
    return chances


def decisions(replicates: int, options: dict) -> pd.DataFrame:
    lines = []
    for d in (3, 6):
        found = mm.run_study(partial(_chances, d), replicates, label=f"d = {d}", **options)
        lines += [
            {
                "responses": d,
                "prior": prior,
                f"{FEW} levels called larger": f"{np.mean(found[prior] > CLEAR):.1%}",
                f"{MANY} levels called larger": f"{np.mean(found[prior] < 1 - CLEAR):.1%}",
            }
            for prior in PRIORS
        ]
    return pd.DataFrame(lines)


def main(arguments: list[str] | None = None) -> None:
    parts = ["confirming", "decisions", "tuning"]
    parser = study_arguments(__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=parts[:2])
    parser.add_argument("--replicates", type=int, default=300, help="data sets a line")
    parser.add_argument("--truth", nargs="+", help="print only the truths with these names")
    parsed = parser.parse_args(arguments)
    with study_options(parsed) as options:
        if parsed.truth:
            cases = [*truths.confirming(), *truths.tuning()]
            coverage_table([t for t in cases if t.name in parsed.truth], parsed.replicates, options)
            return
        for part in parsed.only:
            if part == "decisions":
                publish(part, decisions(parsed.replicates, options), parsed.out, MANUAL)
                continue
            table = coverage_table(getattr(truths, part)(), parsed.replicates, options)
            keep(f"{part}_in_full", table, parsed.out)
            publish(part, digest(table), parsed.out, MANUAL)


if __name__ == "__main__":
    main()
