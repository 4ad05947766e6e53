"""The classical table of an analysis of variance."""

import numpy as np
import pandas as pd
from scipy import special

from mmanova_ppl.design.design import Design
from mmanova_ppl.design.records import RESIDUAL
from mmanova_ppl.results import classical
from mmanova_ppl.results.labels import unit_notes
from mmanova_ppl.results.marks import annotated

COLUMNS = ("df", "sum_of_squares", "mean_square", "error", "F", "p", "variance")


def anova(design: Design) -> pd.DataFrame:
    """Each term's sum of squares for each response, tested against the stratum of its error."""
    squares = {name: each.diagonal() for name, each in classical.term_scatters(design).items()}
    errors = classical.error_strata(design)
    dfs = {name: classical.stratum_df(design, name) for name in (*errors, RESIDUAL)}
    means = {name: squares[name] / df for name, df in dfs.items()}
    estimates = classical.moment_estimates(design).to_numpy().diagonal(axis1=1, axis2=2)
    variances = dict(zip(design.super_names, estimates, strict=True))
    absent, parts = np.full(len(design.responses), np.nan), {}
    for name, df in dfs.items():
        error, ratio, p = errors.get(name), absent, absent
        if error is not None:
            ratio = means[name] / means[error]
            p = special.fdtrc(df, dfs[error], ratio)
        cells = df, squares[name], means[name], error, ratio, p, variances.get(name, absent)
        parts[name] = pd.DataFrame(dict(zip(COLUMNS, cells, strict=True)), list(design.responses))
    table = pd.concat(parts, names=["term", "response"])
    notes = ["`variance` is the moment estimate, which can be negative."]
    return annotated(table, notes + classical.notes_on_tests(design) + unit_notes(design))
