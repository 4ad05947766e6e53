"""How a default fit's time and memory grow, from a usual size to ten times that."""

import numpy as np
import pandas as pd

import mmanova_ppl as mm
from validation.benchmarks.tables import simulated
from validation.benchmarks.timing import in_turns, peak_bytes

FACTORS = (1, 10)


def _rows(factor):
    return 10**6 * factor, simulated([10, 10], 10**6 * factor, 3), ". ~ f0 + f1"


def _levels(factor):
    return 100 * factor, simulated([100 * factor], 30_000, 3), ". ~ f0"


def _batches(factor):
    """An orthogonal array: factors of 31 levels from the lines of a 31 × 31 grid."""
    table, rng = simulated([31, 31], 2 * 31**2, 3), np.random.default_rng(2)
    for slope in range(1, 3 * factor - 1):
        codes = (table.f0.cat.codes + slope * table.f1.cat.codes.astype(int)) % 31
        table[["y0", "y1", "y2"]] += rng.standard_normal((31, 3))[codes]
        table[f"f{slope + 1}"] = pd.Categorical(codes)
    return 3 * factor, table, ". ~ " + " + ".join(f"f{k}" for k in range(3 * factor))


def _responses(factor):
    return 3 * factor, simulated([100], 2000, 3 * factor), ". ~ f0"


GROWTHS = {
    "rows": (_rows, True),
    "levels": (_levels, True),
    "levels, with `levels=False`": (_levels, False),
    "batches": (_batches, True),
    "responses": (_responses, True),
}


def measure():
    lines = []
    for name, (make, levels) in GROWTHS.items():
        for factor in FACTORS:
            size, table, formula = make(factor)

            def fit(formula=formula, table=table, levels=levels):
                return mm.fit(formula, table, rng=1, levels=levels, engine="analytic")

            (time,) = in_turns(fit, repeats=3)
            costs = f"{1e3 * time:,.0f} ms", f"{peak_bytes(fit) / 1e6:,.0f} MB"
            lines.append([name, f"{size:,}", *costs])
    return pd.DataFrame(lines, columns=["growing", "size", "time", "memory"])
