"""Fit other packages' worked examples, and compare the answers and the times with R's.

    python -m validation.census [ID ...]

MMANOVA_REFERENCE names the folder that holds census/. With ids, or with another engine, the
results are printed and nothing is stored.
"""

import argparse
import os
import time
from pathlib import Path

import pandas as pd

import mmanova_ppl as mm
from validation.census import Example, entries, models, score
from validation.census.comparison import compare
from validation.common import ROOT, publish, show

PAGE = ROOT / "docs" / "census.md"


def _cpu_seconds() -> float:
    spent = os.times()
    return time.process_time() + spent.children_user + spent.children_system


def _warm_up(engine: str) -> None:
    """R's times leave out the loading of its packages, so ours do too."""
    table = mm.simulate_one_way(rng=1)
    for rows in (table, table.iloc[1:]) if engine != "analytic" else (table,):
        mm.fit("y1 ~ (1|alpha)", rows, engine=engine, rng=1)


def result(name: str, example: Example, engine: str, seed: int) -> dict[str, object]:
    table, options = example.table, example.options
    start = _cpu_seconds()
    fit = mm.fit(example.call.formula, table, **options, engine=engine, rng=seed)
    seconds = _cpu_seconds() - start
    findings = compare(example, fit)
    outcomes = [each.outcome for each in findings]
    return {
        "example": name,
        "call": "rewritten" if example.call.rewritten else "as typed",
        "sampler": fit.sampler,
        "converged": fit.converged,
        "estimates": len(findings),
        **{each: outcomes.count(each) for each in ("agrees", "boundary", "not compared")},
        "CPU seconds": round(seconds, 3),
        "CPU seconds in R": round(example.entry["estimates"]["cpu_seconds"], 3),
        "differences": "; ".join(str(each) for each in findings if each.fails),
    }


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("ids", nargs="*", help="only these examples")
    parser.add_argument("--engine", default="auto")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--out", type=Path, help="write here, and leave the manual alone")
    arguments = parser.parse_args(argv)
    try:
        examples = models()
    except FileNotFoundError as error:
        parser.error(str(error))
    if unknown := [name for name in arguments.ids if name not in examples]:
        parser.error(f"No call for {', '.join(unknown)}. Choose from {', '.join(examples)}.")

    _warm_up(arguments.engine)
    lines = []
    for name in arguments.ids or examples:
        lines.append(line := result(name, examples[name], arguments.engine, arguments.seed))
        print(f"{name}: {line['CPU seconds']} s. {line['differences']}", flush=True)
    results = pd.DataFrame(lines)
    if (arguments.ids or arguments.engine != "auto") and not arguments.out:
        print(results.drop(columns="differences").to_string(index=False))
        return
    publish("census", results, arguments.out, PAGE)
    if not arguments.out:
        show("census_count", score.count(entries(), results), PAGE)
        differing = results.loc[results["differences"] != "", ["example", "differences"]]
        show("census_differences", differing.map(lambda text: text.replace("*", r"\*")), PAGE)
        show("census_rewritten", score.rewritings(), PAGE)
        show("census_needs", score.needs(entries()), PAGE)


if __name__ == "__main__":
    main()
