"""Fit public tables through the twin with its defaults, and tabulate how the chains converged.

    python -m validation.twin_convergence REFERENCE [--cases NAME ...]

REFERENCE is the folder that holds data/ and expected/posteriors.json.
"""

import argparse
import json
import sys
from pathlib import Path

import pandas as pd

import mmanova_ppl as mm
from validation.common import ROOT, publish, show

CLIMATE = "tas + pr ~ model*scenario + decade + I(decade**2) + model:decade + scenario:decade"
PENGUINS = "bill_length_mm + bill_depth_mm + flipper_length_mm + body_mass_g ~ species + sex"
UNBALANCED = {
    "cmip3_unbalanced": ("cmip3_global_annual.csv", CLIMATE, {}),
    "btdata": (
        "btdata.csv",
        "tarsus + back ~ sex + hatchdate + dam + fosternest",
        {"fixed": "sex"},
    ),
    "gcsemv": ("gcsemv.csv", "written + course ~ gender + C(school)", {"fixed": "gender"}),
    "penguins": ("penguins.csv", PENGUINS, {}),
    "insteval": ("insteval.csv.gz", "y ~ C(s) + C(d)", {}),
}


def convergence(fit: mm.Fit) -> dict[str, object]:
    report = fit.draws.diagnostics
    verdict = report.convergence
    return {
        "rows": f"{len(fit.design.rows):,}",
        "responses": len(fit.design.responses),
        "R-hat": f"{verdict.rhat:.4f}",
        "bulk ESS": f"{verdict.bulk:,.0f}",
        "tail ESS": f"{verdict.tail:,.0f}",
        "divergences": verdict.divergences,
        "runs": 1 + len(report.abandoned),
        "converged": fit.converged,
        "back end": report.backend,
    }


def summary(table: pd.DataFrame) -> pd.DataFrame:
    sizes = table[["bulk ESS", "tail ESS"]].map(lambda text: int(text.replace(",", "")))
    line = {
        "tables": len(table),
        "converged in the first run": (table["converged"] & (table["runs"] == 1)).sum(),
        "largest R-hat": table["R-hat"].max(),
        "least effective size": f"{sizes.min(axis=None):,}",
        "divergences": table["divergences"].sum(),
    }
    return pd.DataFrame([line])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("reference", type=Path)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--cases", nargs="+", help="only these, and leave the manual alone")
    arguments = parser.parse_args()
    expected = json.loads((arguments.reference / "expected" / "posteriors.json").read_text())
    cases = {name: (c["file"], c["formula"], c["options"]) for name, c in expected.items()}
    cases |= UNBALANCED

    lines = []
    for name in arguments.cases or cases:
        file, formula, options = cases[name]
        path = arguments.reference / "data" / file
        fit = mm.fit(formula, path, engine="pymc", rng=arguments.seed, **options)
        lines.append({"table": name, **convergence(fit)})
        traces = fit.criterion("trace").median(["chain", "draw"]).to_series()
        print(f"{name}: median traces {traces.round(4).to_dict()}", file=sys.stderr)
    if arguments.cases:
        print(pd.DataFrame(lines).to_string(index=False))
    else:
        publish("twin_convergence", pd.DataFrame(lines), None, ROOT / "docs" / "pymc.md")
        show("twin_convergence_summary", summary(pd.DataFrame(lines)), ROOT / "docs" / "pymc.md")
    if sys.platform == "linux":
        import resource

        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
        print(f"Peak memory: {peak / 1e9:.2f} GB")


if __name__ == "__main__":
    main()
