"""`Model.reml`'s log-likelihood beside R's, which checks the model and not only its sampler."""

import numpy as np
import pandas as pd

import mmanova_ppl as mm
from validation.census.examples import Example

TOLERANCE = 1e-3


def is_reml(example: Example) -> bool:
    return example.entry["estimates"].get("method") == "REML"


def _half_log_gram(example: Example, found: mm.Reml) -> float:
    """½ log |XᵀX|. metafor's examples have an intercept and plain columns or indicators."""
    table = pd.get_dummies(example.table, prefix_sep="", dtype=float)
    names = found.coefficients["coefficient"].to_numpy()[1:]
    columns = np.column_stack([np.ones(len(table)), *(table[name] for name in names)])
    rows = example.model.design.rows.positions
    columns = columns if rows is None else columns[rows]
    return np.linalg.slogdet(columns.T @ columns).logabsdet / 2


def gap(example: Example, found: mm.Reml) -> float:
    """Ours less R's. metafor adds ½ log |XᵀX|, which nlme, lme4 and glmmTMB do not."""
    ours = found.log_likelihood
    if example.entry["id"].startswith("meta-"):
        ours += _half_log_gram(example, found)
    return ours - example.entry["estimates"]["logLik"]
