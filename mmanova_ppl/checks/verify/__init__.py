"""`mm.verify`: a user's draws and formula, brought to the tests of `verification/`."""

from typing import Any

from mmanova_ppl.draws.variables import Function
from mmanova_ppl.draws.verification import Verification
from mmanova_ppl.support.arrays import Seed
from mmanova_ppl.support.compat import load_pymc
from mmanova_ppl.support.errors import MmanovaError
from mmanova_ppl.support.seeds import generator_from
from mmanova_ppl.support.verdicts import check_false_alarm


def verify(
    pymc_model: Any,
    draws: Any,
    *,
    log_density: Function | None = None,
    false_alarm: float = 0.01,
    rng: Seed = None,
) -> Verification:
    """Test whether draws follow the posterior of a PyMC model. It needs no second sampler.

    Args:
        draws: Of every free variable, untransformed: a trace, a Dataset, or a dict of arrays that
            start with one axis of draws. A chain's draws must be in their order, after warm-up.
        log_density: A formula for the same posterior, up to a constant, to be checked exactly.
            It takes one draw, as a dict.
        false_alarm: The most that the chance of "disagree" can be when the draws are right.
        rng: A seed or a numpy Generator, for choosing where to probe the density.
    """
    check_false_alarm(false_alarm)
    generator = generator_from(rng)
    if log_density is not None and not callable(log_density):
        raise MmanovaError("`log_density` must be a function that takes one draw, as a dict.")
    load_pymc()
    from mmanova_ppl.checks.verify.judging import judge

    return judge(pymc_model, draws, log_density, float(false_alarm), generator)
