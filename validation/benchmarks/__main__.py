"""Measure every ratio, and write the tables of the performance page. Run nothing else meanwhile."""

import argparse
import os
import platform
import re
import subprocess
import sys
import sysconfig
from importlib.metadata import version
from pathlib import Path

import pandas as pd

from validation.benchmarks import (
    closed_form,
    growth,
    maps,
    marginal,
    peers,
    scaling,
    stock_sampler,
    unbalanced,
)
from validation.benchmarks.timing import Skipped
from validation.common import ROOT, publish, show

RATIOS = {
    "peers": (peers.brms, peers.lme4, peers.mcmcglmm),
    "unbalanced": (
        unbalanced.start_up,
        unbalanced.against_nuts,
        unbalanced.insteval,
        growth.large_pedigree,
    ),
    "marginal": (marginal.phylogenetic_meta_analysis, marginal.gryphons, marginal.reml),
    "release": (unbalanced.against_the_last_release, stock_sampler.against_a_model_by_hand),
    "closed-form": (
        closed_form.draws,
        closed_form.gibbs,
        closed_form.rows,
        closed_form.many_responses,
        closed_form.process,
        closed_form.hierarchical,
        closed_form.correlated_slopes,
    ),
    "maps": (maps.balanced, maps.quebec),
}
GROWTHS = {"growth": growth.measure, "scaling": scaling.measure}
SHOWN = ["work", "baseline", "ours", "theirs", "ratio"]


def ratio_table(measures):
    rows = []
    for measure in measures:
        try:
            rows += [ratio.row() for ratio in measure()]
        except Skipped as reason:
            print(f"Skipped {measure.__name__}: {reason}.", file=sys.stderr)
            rows.append({"work": measure.__name__, "baseline": f"skipped: {reason}"})
    return pd.DataFrame(rows).fillna("")


def machine_table():
    cpuinfo = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", cpuinfo.read_text()) if cpuinfo.exists() else None
    facts = {"processor": named[1] if named else platform.machine(), "cores": os.cpu_count()}
    facts |= {"system": platform.system(), "Python": platform.python_version()}
    packages = ("numpy", "scipy", "pandas", "numba", "nutpie")
    return pd.DataFrame([facts | {name: version(name) for name in packages}])


def headline(table):
    """The README's lines: each one's own wording of the work and of the other program."""
    chosen = table[table["headline"].fillna("") != ""]
    words = chosen["headline"].str.split(" / ")
    columns = {"task": words.str[0], "instead of": words.str[1], "its time": chosen["theirs"]}
    return pd.DataFrame(columns | {"ours": chosen["ours"]})


def main():
    parts = [*RATIOS, *GROWTHS]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    parser.add_argument("--out", type=Path, help="write here, and leave the manual alone")
    arguments = parser.parse_args()
    # Without bytecode, which some installers leave out, imports would swamp every whole process.
    packages = sysconfig.get_path("purelib"), ROOT / "mmanova_ppl", ROOT / "validation"
    subprocess.run([sys.executable, "-m", "compileall", "-qq", "-j0", *packages], check=False)
    page = ROOT / "docs" / "performance.md"
    publish("speed-machine", machine_table(), arguments.out, page)
    for part in arguments.only:
        if part in GROWTHS:
            publish(f"speed-{part}", GROWTHS[part](), arguments.out, page)
            continue
        table = ratio_table(RATIOS[part]).reindex(columns=[*SHOWN, "aim", "met", "headline"])
        publish(f"speed-{part}", table, arguments.out, page, SHOWN)
        if part == "peers" and arguments.out is None:
            show("speed-headline", headline(table), ROOT / "README.md")


if __name__ == "__main__":
    main()
