"""The engine of `engine="pymc", sampler="gibbs"`: the trace of `pm.sample` with `GibbsStep`."""

from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from mmanova_ppl import gibbs, mcmc
from mmanova_ppl.design.design import Design
from mmanova_ppl.draws import Diagnostics, Draws
from mmanova_ppl.gibbs import engine
from mmanova_ppl.priors import Priors
from mmanova_ppl.support.compat import load_pymc
from mmanova_ppl.support.threads import one_blas_thread
from mmanova_ppl.vouching.in_passing import sample_size, too_large

if TYPE_CHECKING:
    from mmanova_ppl.mcmc.step import GibbsStep


def obstacles(design: Design, priors: Priors) -> tuple[str, ...]:
    return mcmc.obstacles(design, priors) or gibbs.obstacles(design, priors)


def _converged(step: "GibbsStep", length: int, rng: np.random.Generator, progress: bool) -> Draws:
    """By the sweep's own rule. A trace that falls short is drawn again, with more sweeps."""
    for attempts_left in reversed(range(engine.MOST_ATTEMPTS)):
        result = step.sampled(length, rng, progress)
        verdict, thin = engine.convergence_of(result), int(result.sample_stats["sweeps"].max())
        factor = min(engine.further_thinning(verdict), engine.most_thin(step.problem) // thin)
        if verdict.passed or not attempts_left or factor < 2:
            break
        step.sweeps = thin * factor
    return replace(result, converged=verdict.passed, diagnostics=Diagnostics(verdict, thin=thin))


def sample(
    design: Design,
    priors: Priors,
    *,
    draws: int,
    rng: np.random.Generator,
    levels: bool = True,
    progress: bool = False,
) -> Draws:
    """The step never reads the density, so its draws are tested as the default engine's are."""
    load_pymc()
    from mmanova_ppl.mcmc.gathering import longest_chains
    from mmanova_ppl.mcmc.step import GibbsStep
    from mmanova_ppl.vouching.verdicts import vouched

    wanted, count = -(-draws // gibbs.CHAINS), sample_size(design) // gibbs.CHAINS
    length = max(wanted, engine.SHORTEST_CHAIN)
    longest_chains(design, length, "`pm.sample`")
    step = GibbsStep(mcmc.build_model(design, priors, "paper"))

    def samples(first: Draws) -> Iterator[Draws]:
        yield first.thinned(max(length // count, 1))
        while True:
            yield step.sampled(engine.FRESH_LENGTH, rng, progress)

    with one_blas_thread():
        result = _converged(step, length, rng, progress)
        if reason := too_large(design, priors):
            result = replace(result, diagnostics=replace(result.diagnostics, too_large=reason))
        elif result.converged:
            result = vouched(step.twin, result, samples(result), rng)
    kept = {t.name: result.levels[t.name] for t in design.terms if levels or not t.factors}
    result = replace(result, levels=kept)
    return result if wanted == length else result.taken(lambda each: each[:, -wanted:].copy())
