"""Sample the twin by NUTS, check the chains, and try again if they fail."""

from dataclasses import replace

import numpy as np

from mmanova_ppl.design.design import Design
from mmanova_ppl.draws import Convergence, Diagnostics, Draws
from mmanova_ppl.draws.convergence import LEAST_ESS, judge
from mmanova_ppl.mcmc.coordinates.plan import DENSE_LIMIT, Plan, plan_coordinates
from mmanova_ppl.mcmc.gathering import gathered, longest_chains
from mmanova_ppl.mcmc.model import build_twin
from mmanova_ppl.mcmc.nuts import run_nuts
from mmanova_ppl.mcmc.settings import CHAINS, Settings
from mmanova_ppl.priors import Priors
from mmanova_ppl.support.errors import MmanovaError
from mmanova_ppl.support.threads import one_blas_thread

FIRST = Settings(tune=300, target_accept=0.85)
SAFEST = Settings(tune=1000, target_accept=0.9998)
# R-hat on shorter chains passes 1.01 by chance, so these are run in any case, and then thinned.
LEAST_LENGTH = 750
SAFER_LENGTH = 2500
SAFER_DENSE_LIMIT = 300
MANY_DIVERGENT = 0.02


def sample_until_converged(
    design: Design,
    priors: Priors,
    draws: int,
    rng: np.random.Generator,
    levels: bool,
    progress: bool,
    backend: str,
) -> Draws:
    length = max(-(-draws // CHAINS), 4)
    can_converge = CHAINS * length >= LEAST_ESS
    most = longest_chains(design, length, "NUTS")

    def attempt(settings: Settings, least: int, dense_limit: int) -> tuple[Draws, Convergence]:
        iterations = length * min(-(-least // length), most // length)
        plan = plan_coordinates(design, priors, dense_limit)
        result = run(design, priors, plan, iterations, settings, rng, backend, progress)
        return result, judge(result)

    abandoned: tuple[Convergence, ...] = ()
    # Threaded BLAS rounds differently with the number of cores, and chains amplify that.
    with one_blas_thread():
        result, verdict = attempt(FIRST, LEAST_LENGTH if can_converge else 1, DENSE_LIMIT)
        while can_converge and (settings := _next_settings(verdict, len(abandoned))):
            del result
            abandoned += (verdict,)
            result, verdict = attempt(settings, SAFER_LENGTH, SAFER_DENSE_LIMIT)

    kept = {t.name: result.levels[t.name] for t in design.terms if levels or not t.factors}
    diagnostics = replace(result.diagnostics, convergence=verdict, abandoned=abandoned)
    converged = can_converge and verdict.passed
    result = replace(result, levels=kept, diagnostics=diagnostics, converged=converged)
    return result.thinned(verdict.iterations // (CHAINS * length))


def _next_settings(last: Convergence, retries: int) -> Settings | None:
    """The more iterations diverged, the shorter the next run's steps. None if no run would help."""
    if last.passed:
        return None
    if retries:
        # Chains that fail only by diverging have met the neck of a funnel.
        return SAFEST if retries == 1 and replace(last, divergences=0).passed else None
    if last.divergences > MANY_DIVERGENT * last.iterations:
        return Settings(tune=1000, target_accept=0.998)
    return Settings(tune=1000, target_accept=0.99 if last.diverges else 0.9)


def run(
    design: Design,
    priors: Priors,
    plan: Plan,
    length: int,
    settings: Settings,
    rng: np.random.Generator,
    backend: str = "auto",
    progress: bool = False,
) -> Draws:
    """One run of every chain."""
    twin = build_twin(design, priors, plan)
    wanted = twin.parameters
    start = {value.name: np.zeros(value.type.shape) for value in twin.model.value_vars}
    try:
        chains = run_nuts(twin.model, wanted, length, settings, rng, backend, progress, start)
    except RuntimeError as error:
        raise MmanovaError(
            f"NUTS could not sample this model ({str(error).splitlines()[0]}). "
            "Look for responses that are nearly collinear, or give every batch a proper prior."
        ) from error
    diagnostics = Diagnostics(backend=chains.backend, backend_reason=chains.reason)
    return replace(gathered(twin, chains.values, chains.statistics, rng), diagnostics=diagnostics)
