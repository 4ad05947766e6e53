"""Have the twin's density vouch for a sampler's draws, in a small share of the sampler's time."""

from collections.abc import Iterable
from dataclasses import replace
from itertools import islice

import numpy as np

from mmanova_ppl.draws import Draws
from mmanova_ppl.draws.verification import Verification
from mmanova_ppl.mcmc.model import Twin
from mmanova_ppl.mcmc.values import values_of
from mmanova_ppl.verification.target import TapeTarget, Target
from mmanova_ppl.verification.twin import target_near
from mmanova_ppl.verification.verdict import verify_values

# Right draws fail two tests of three, on separate draws, in about one fit of 80,000 at most.
FALSE_ALARM, FAILURES, MOST_TESTS = 2e-3, 2, 3
# The multiplications for all the gradients together: about a third of a second.
PRODUCTS = 1e8
FEWEST_GRADIENTS = 480
# PyTensor's own code visits every row's covariance, for every draw.
MOST_WITHOUT_TAPE = 50_000


def _affordable(target: Target) -> int:
    if not isinstance(target, TapeTarget):
        return FEWEST_GRADIENTS
    return max(int(PRODUCTS / target.program.n_products), FEWEST_GRADIENTS)


def verdict_on(
    twin: Twin, samples: Iterable[Draws], rng: np.random.Generator
) -> Verification | None:
    """Test the first of `samples`, and go on to fresh ones unless it passes. None if too slow."""
    target, failures = None, 0
    entries = len(twin.design.rows) * len(twin.design.responses) ** 2
    for earlier, sample in enumerate(islice(samples, MOST_TESTS)):
        values = values_of(twin, sample)
        target = target or target_near(twin, values)
        if not isinstance(target, TapeTarget) and entries > MOST_WITHOUT_TAPE:
            return None
        most = _affordable(target) * (1 + earlier)
        found = verify_values(target, values, false_alarm=FALSE_ALARM, rng=rng, most_draws=most)
        failures += found.verdict == "disagree"
        if found or failures == FAILURES:
            break
    if earlier:
        note = "These are fresh draws from the same sampler, as an earlier test did not pass."
        found = replace(found, notes=(*found.notes, note))
    if found.verdict == "disagree" and failures < FAILURES:
        reason = "One test failed, and the others were inconclusive."
        found = replace(found, verdict="inconclusive", reasons=(reason, *found.reasons))
    return found


def vouched(twin: Twin, draws: Draws, samples: Iterable[Draws], rng: np.random.Generator) -> Draws:
    """`draws` with their verdict: PyMC's if they pass, and unconverged if they fail."""
    if (verdict := verdict_on(twin, samples, rng)) is None:
        reason = "the tape could not record its density"
        return replace(draws, diagnostics=replace(draws.diagnostics, too_large=reason))
    return replace(
        draws,
        engine="pymc" if verdict else draws.engine,
        converged=draws.converged and verdict.verdict != "disagree",
        diagnostics=replace(draws.diagnostics, verification=verdict),
    )
