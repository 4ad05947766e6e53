"""Missing responses, drawn given the responses that their rows do have."""

import numpy as np
import xarray as xr

from mmanova_ppl.results.labels import label, row_labels
from mmanova_ppl.results.posterior import Posterior
from mmanova_ppl.results.predict.errors import residual_parts
from mmanova_ppl.results.predict.predictions import blocks, check_size, fitted_means, thinning
from mmanova_ppl.support.arrays import Seed
from mmanova_ppl.support.errors import MmanovaError
from mmanova_ppl.support.seeds import generator_from


def imputed(fit: Posterior, count: int | None, rng: Seed) -> xr.DataArray:
    design, draws = fit.design, fit.draws
    observed = design.rows.response_matrix()
    if not len(gaps := np.flatnonzero(np.isnan(observed).any(axis=1))):
        raise MmanovaError(
            "No fitted row lacks a response. For rows that lack them all, which were not fitted, "
            "use `fit.predict(rows)`."
        )
    kept, generator = thinning(draws, count), generator_from(rng)
    check_size(design, draws, kept, len(observed), "Lower `draws`.")
    errors = design.errors.select(gaps)
    incomplete, parts = design.on(design.rows.select(gaps)), []
    for block in blocks(design, draws, kept):
        means = fitted_means(incomplete, draws, block)
        drawn = means + residual_parts(errors, draws, block, observed[gaps] - means, generator)
        parts.append(np.broadcast_to(observed, (*means.shape[:2], *observed.shape)).copy())
        parts[-1][:, :, gaps] = np.where(np.isnan(observed[gaps]), drawn, observed[gaps])
    values = design.as_given(np.concatenate(parts, axis=1))
    array = label(values, "imputed", row=row_labels(design), response=design.responses)
    missing = ("row", "response"), np.isnan(observed)
    return array.copy(data=values).assign_coords(draw=np.arange(kept.stop)[kept], missing=missing)
