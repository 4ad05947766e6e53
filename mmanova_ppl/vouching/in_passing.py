"""Verify a sampler's draws as part of the fit. PyMC is imported while the sampler runs."""

from dataclasses import replace
from functools import partial
from importlib import import_module
from typing import TYPE_CHECKING, Any

import numpy as np

from mmanova_ppl import mcmc
from mmanova_ppl.design.design import Design
from mmanova_ppl.draws import Draws
from mmanova_ppl.priors import Priors
from mmanova_ppl.support.collecting import without_collecting
from mmanova_ppl.support.compat import load_pymc
from mmanova_ppl.support.isolation import in_background
from mmanova_ppl.support.threads import one_blas_thread

if TYPE_CHECKING:
    from mmanova_ppl.mcmc.model import Twin


# The test's time goes with draws × unknowns: about a fifth of a second for this many.
NUMBERS = 1_200_000
FEWEST_DRAWS, MOST_DRAWS = 600, 4000
# Beyond these, the fewest draws that can be judged, or recording the density, would take too long.
MOST_UNKNOWNS, MOST_ENTRIES = 20_000, 1_000_000


def unknowns(design: Design) -> int:
    levels = len(design.responses) * sum(term.n_levels for term in design.terms)
    return levels + sum(size * (size + 1) // 2 for size in design.covariance_sizes.values())


def too_large(design: Design, priors: Priors) -> str | None:
    """Why the draws cannot be tested in a small share of the time, if they cannot."""
    d = len(design.responses)
    if mcmc.obstacles(design, priors):
        return f"it has over {mcmc.MOST_RESPONSES} responses"
    if (count := unknowns(design)) > MOST_UNKNOWNS:
        return f"it has {count:,} unknowns"
    # With known errors, each row has a matrix of its own to factorise.
    if len(design.rows) * d ** (1 if design.errors.is_proportional else 3) > MOST_ENTRIES:
        return f"it has {len(design.rows):,} rows" + f" of {d} responses" * (d > 1)
    return None


def sample_size(design: Design) -> int:
    return int(np.clip(NUMBERS / unknowns(design), FEWEST_DRAWS, MOST_DRAWS))


def _twin(design: Design, priors: Priors) -> "Twin":
    with without_collecting():
        load_pymc()
        import_module("mmanova_ppl.vouching.verdicts")
        from mmanova_ppl.mcmc.model import build_twin

        return build_twin(design, priors, None)


def verified(
    design: Design,
    priors: Priors,
    engine: Any,
    *,
    draws: int,
    rng: np.random.Generator,
    levels: bool = True,
    progress: bool = False,
) -> Draws:
    """The draws that `engine.sample` gives, with a verdict if they converged.

    Args:
        engine: `gibbs` or `marginal`. Each has `prepare`, and a `Run` of what that returns.
    """
    if reason := too_large(design, priors):
        result = engine.sample(
            design, priors, draws=draws, rng=rng, levels=levels, progress=progress
        )
        return replace(result, diagnostics=replace(result.diagnostics, too_large=reason))
    # Limiting BLAS walks the loaded libraries, which can deadlock with a thread that loads more.
    with one_blas_thread():
        prepared = engine.prepare(design, priors)
        pending = in_background(partial(_twin, design, priors))
        run = engine.Run(prepared, draws, rng, levels, progress, sampled=sample_size(design))
        twin = pending.result()
        if not run.draws.converged:
            return run.draws
        from mmanova_ppl.vouching.verdicts import vouched

        return vouched(twin, run.draws, run.samples(), rng)
