"""Whether the marginal engine or the Gibbs sweep is likely to converge sooner.

The estimates come from sizes and never from a clock, so a seed gives the same fit on any machine.
Their constants are seconds of one core, from timing both engines on the census and the catalogue.
"""

from mmanova_ppl import mcmc
from mmanova_ppl.design.design import Design
from mmanova_ppl.design.linear.model import LinearModel, linear_model
from mmanova_ppl.draws import NotApplicable
from mmanova_ppl.marginal import cost, obstacles, prepare
from mmanova_ppl.priors import Priors
from mmanova_ppl.support.private_interfaces import CannotCompile
from mmanova_ppl.support.threads import one_blas_thread

# Related levels that other batches can mimic take about this many times the sweeps.
MIMICKED = 15.0
# The sweep is slow on two responses that are together in less than this share of the rows.
SELDOM = 0.35
# Ordering Q takes one factorisation, which may have this share of the other engine's time.
TRIAL_SHARE = 0.05
# Where the sweep does not apply, NUTS is left a model on which the marginal engine takes longer.
NUTS_SECONDS = 60.0


def sweep_seconds(model: LinearModel) -> float:
    """For 4,000 draws. A sweep's work goes with the levels, and with any rows' known errors."""
    d, kinds, seconds = len(model.design.responses), model.kinds, 0.12
    for effect in model.random:
        levels, order = effect.terms[0].n_levels, len(effect.span)
        seconds += 6e-5 * levels * (order + 3) ** 2
        if effect.relationship is not None:
            is_mimicked = len(model.random) > 1 and len(model.design.rows) < 2 * levels
            seconds += 0.3 + 2.5e-3 * levels * order * (MIMICKED if is_mimicked else 1)
    together = (kinds.observed.T * kinds.counts) @ kinds.observed
    if together.min() < SELDOM * len(model.design.rows):
        seconds += 0.5 * d * d
    return seconds + 8e-3 * d * len(kinds) * bool(kinds.known.any())


def _is_quicker(model: LinearModel, priors: Priors, seconds: float) -> bool:
    """Whether the marginal engine takes less than that. Its equations are built only if it may."""
    if cost.seconds(model, 0.0) > seconds or obstacles(model.design, priors):
        return False
    if cost.factorisation_seconds(model) > TRIAL_SHARE * seconds:
        return False
    try:
        with one_blas_thread():
            return cost.seconds(model, prepare(model.design, priors).cost) < seconds
    except NotApplicable:
        return False


def favours_marginal(design: Design, priors: Priors) -> bool:
    """Whether it is the first engine to try, for a model that has no closed form."""
    model = linear_model(design, priors)
    if _is_quicker(model, priors, sweep_seconds(model)):
        return True
    try:
        from mmanova_ppl import gibbs
    except CannotCompile:
        # Its own route then tells the user why it cannot run.
        return False
    if not gibbs.obstacles(design, priors):
        return False
    return bool(mcmc.obstacles(design, priors)) or _is_quicker(model, priors, NUTS_SECONDS)
