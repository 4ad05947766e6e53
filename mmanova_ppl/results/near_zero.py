"""Batches that the data cannot tell from zero, whose size then follows the prior's shape there.

Near zero the default prior is flat in each variance, and a half-t is flat in each deviation. The
draws show what going from one to the other would do: tilting a posterior by exp(-t) moves its
median by the covariance of t with being above the median, over the density there.
"""

import numpy as np

from mmanova_ppl.design.design import Design
from mmanova_ppl.draws.assemble import known_matrices
from mmanova_ppl.results.covariances import reported
from mmanova_ppl.results.posterior import Posterior
from mmanova_ppl.support.arrays import Floats

_FEWEST_DRAWS = 20
# A normal's density at its median, times its interquartile range.
_CENTRAL_DENSITY = 0.538


def _noise(design: Design, name: str) -> Floats:
    """Roughly, the variances that hide a covariance's own."""
    if name in design.sources:
        return design.noise.diagonal() / design.sources[name][0].replication
    return design.residual.typical_known.diagonal()


def _shift(tilts: Floats, logs: Floats) -> float:
    low, middle, high = np.quantile(logs, [0.25, 0.5, 0.75])
    return float(
        np.mean((tilts - tilts.mean()) * (logs > middle)) * (high - low) / _CENTRAL_DENSITY
    )


@np.errstate(divide="ignore", invalid="ignore")
def prior_pulls(fit: Posterior) -> dict[str, float]:
    """By about what factor another common prior would move each finite-population trace."""
    if np.prod(fit.draws.shape) < _FEWEST_DRAWS:
        return {}
    wide, finite = (reported(fit.design, fit.draws, each) for each in ("super", "finite"))
    one_variance = bool(known_matrices(fit.design, fit.priors))
    variances = wide.traces()[..., None] if one_variance else wide.variances()
    traces, pulls = finite.traces(), {}
    for name in (each for each in wide.names if each in finite.names):
        served = slice(None) if one_variance else fit.design.served(name)
        own = variances[:, :, wide.names.index(name)].reshape(-1, variances.shape[-1])[:, served]
        shift = _shift(
            np.log(own).sum(axis=1) / 2, np.log(traces[..., finite.names.index(name)]).ravel()
        )
        if not one_variance:
            # Among several responses the two priors differ by a higher power, where noise rules.
            # The 2 is fitted to refits under both.
            noise = _noise(fit.design, name)[served]
            shift *= 1 + 2 * (len(noise) - 1) * np.mean(noise / (noise + np.median(own, axis=0)))
        pulls[name] = float(np.exp(np.nan_to_num(shift).clip(max=10)))
    return pulls
