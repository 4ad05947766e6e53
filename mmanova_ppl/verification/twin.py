"""A fit's draws against its own twin, in the paper's coordinates."""

import numpy as np

from mmanova_ppl import mcmc
from mmanova_ppl.design.design import Design
from mmanova_ppl.draws import Draws
from mmanova_ppl.draws.verification import Verification
from mmanova_ppl.mcmc.model import Twin, build_twin
from mmanova_ppl.mcmc.values import values_of
from mmanova_ppl.priors import Priors
from mmanova_ppl.support.arrays import Floats
from mmanova_ppl.support.errors import MmanovaError, listing
from mmanova_ppl.verification.target import Target, target_of
from mmanova_ppl.verification.verdict import verify_values


def target_near(twin: Twin, values: dict[str, Floats]) -> Target:
    """The tape expands the errors' scatter about one draw, so that it loses no digits."""
    start = {name: np.nan_to_num(each[0, -1]) for name, each in values.items()}
    return target_of(twin.model, start)


def verify_draws(
    design: Design, priors: Priors, draws: Draws, false_alarm: float, rng: np.random.Generator
) -> Verification:
    draws.diagnostics.require_own_density()
    if reasons := mcmc.obstacles(design, priors):
        raise MmanovaError(f"There is no PyMC model to verify this fit against. {reasons[0]}")
    if absent := [term.name for term in design.terms if term.name not in draws.levels]:
        raise MmanovaError(
            f"The density needs the levels of {listing(absent)}, which this fit did not keep. "
            "Fit again with levels=True."
        )
    twin = build_twin(design, priors, None)
    if absent := [name for name in twin.hyperparameters if name not in draws.free_hyperparameters]:
        raise MmanovaError(
            f"The density needs every hyperparameter of {listing(absent)}, and fits saved in "
            "formats 1 and 2 kept only some. Fit again."
        )
    values = values_of(twin, draws)
    return verify_values(target_near(twin, values), values, false_alarm=false_alarm, rng=rng)
