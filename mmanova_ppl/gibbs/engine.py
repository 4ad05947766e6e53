"""The Gibbs engine: warm up, choose the thinning, sample, and go on until the chains converge."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from mmanova_ppl.design.design import Design
from mmanova_ppl.design.linear.model import linear_model
from mmanova_ppl.design.records import DIFFERENT_TERMS
from mmanova_ppl.draws import Convergence, Diagnostics, Draws, NotApplicable
from mmanova_ppl.draws.convergence import (
    CHAINS,
    FRESH_LENGTH,
    LEAST_EFFICIENCY,
    MARGIN,
    MOST_ATTEMPTS,
    SHORTEST_CHAIN,
    convergence_of,
    efficiency_for,
    further_thinning,
    thinning_for,
    watched,
)
from mmanova_ppl.gibbs.chain import Chain
from mmanova_ppl.gibbs.compiled.ahead import compiling_ahead
from mmanova_ppl.gibbs.covariances import is_supported
from mmanova_ppl.gibbs.layout import Layout
from mmanova_ppl.gibbs.layout.coefficients import dense_count
from mmanova_ppl.gibbs.problem import Problem
from mmanova_ppl.gibbs.recording import Recorder, advance
from mmanova_ppl.priors import Priors
from mmanova_ppl.support.diagnostics import ess_bulk
from mmanova_ppl.support.progress import progress_bar
from mmanova_ppl.support.threads import in_parallel, one_blas_thread, streams

WARM_UP = 100
# A pilot with fewer effective draws for each draw than this is too short to measure them.
TRUSTED_EFFICIENCY = 0.08
# Thinning stops at this many sweeps a draw, or at this many multiplications: half a second.
MOST_THIN, MOST_WORK_A_DRAW = 256, 5e8
# Beyond these, a block's dense basis, or its cross-products for each row, take too much memory.
MOST_CONTRASTS = 3000
MOST_KNOWN_PRODUCTS = 3e7


def obstacles(design: Design, priors: Priors) -> tuple[str, ...]:
    """Every reason why the sweep cannot fit this model."""
    if design.terms_differ:
        return (DIFFERENT_TERMS,)
    model = linear_model(design, priors)
    reasons = [
        f"`{covariance.name}` has a {type(covariance.prior).__name__} prior."
        for covariance in model.covariances
        if not is_supported(covariance)
    ]
    reasons += ["There is no residual."] * (not model.residuals)
    reasons += [f"`{name}` is a matrix covariate." for name in design.rows.matrices]
    for block in model.random:
        count = dense_count(model, block) * len(block.terms)
        if count > MOST_CONTRASTS and block.relationship is None:
            reasons.append(f"`{block.name}` sums to zero over more than {MOST_CONTRASTS:,} levels.")
        elif len(design.rows) * count**2 > MOST_KNOWN_PRODUCTS and model.kinds.known.any():
            reasons.append(f"`{block.name}` ties together too many levels for known errors.")
    return tuple(reasons)


def most_thin(problem: Problem) -> int:
    return int(np.clip(MOST_WORK_A_DRAW / problem.work, 4, MOST_THIN))


def _fill(recorder: Recorder, thin: int, label: str, progress: bool) -> Draws:
    count = recorder.length - recorder.filled
    with progress_bar(progress, label, count * thin, "sweeps") as tick:
        while recorder.filled < recorder.length:
            recorder.next_chunk(thin, tick)
    return recorder.draws()


def warm_up(chains: Sequence[Chain], sweeps: int, progress: bool = False) -> None:
    with progress_bar(progress, "Gibbs, warming up", sweeps, "sweeps") as tick:
        advance(chains, sweeps, tick)
    in_parallel(Chain.settle, chains)


def tune(
    chains: Sequence[Chain], aim: float = MARGIN * LEAST_EFFICIENCY, progress: bool = False
) -> int:
    """Warm the chains up, and return the sweeps for a draw that is worth `aim` independent ones."""
    warm_up(chains, WARM_UP, progress)
    thin, most = 1, most_thin(chains[0].problem)
    # A slow chain looks faster than it is in a short pilot, so the pilot is repeated as thinned.
    while True:
        pilot = _fill(Recorder(chains, SHORTEST_CHAIN, False), thin, "Gibbs, pilot run", progress)
        efficiency = float(ess_bulk(watched(pilot)).min()) / (len(chains) * SHORTEST_CHAIN)
        if efficiency > TRUSTED_EFFICIENCY:
            return min(thinning_for(aim, thin, efficiency), most)
        if 4 * thin >= most:
            return most
        thin = min(thinning_for(2 * TRUSTED_EFFICIENCY, 2 * thin, 2 * efficiency), 4 * thin)


class Run:
    """Four chains, run until they converge. The options are those of `sample`.

    Args:
        sampled: How many draws the first of `samples` is to have.
    """

    def __init__(
        self,
        problem: Problem,
        draws: int,
        rng: np.random.Generator,
        levels: bool = True,
        progress: bool = False,
        *,
        thin: int | None = None,
        judged: bool = True,
        sampled: int = 0,
    ) -> None:
        wanted = -(-draws // CHAINS)
        length = max(wanted, SHORTEST_CHAIN) if judged else wanted
        chains = in_parallel(lambda own: Chain(problem, own), streams(rng, CHAINS))
        if thin is None:
            thin = tune(chains, MARGIN * efficiency_for(CHAINS * length), progress)
        else:
            warm_up(chains, WARM_UP // 2 * thin, progress)

        recorder = Recorder(chains, length, levels, sampled // CHAINS)
        verdict: Convergence | None = None
        for attempts_left in reversed(range(MOST_ATTEMPTS)):
            result = _fill(recorder, thin, "Gibbs", progress)
            if not judged:
                break
            verdict = convergence_of(result)
            step = min(further_thinning(verdict), most_thin(problem) // thin)
            if verdict.passed or not attempts_left or step < 2:
                break
            # The chains go on from where they are, and the draws so far are thinned to match.
            recorder.thin_out(step)
            thin *= step
        self._recorder, self._whole, self._thin, self._progress = recorder, result, thin, progress
        if wanted < length:
            result = result.taken(lambda values: values[:, -wanted:].copy())
        converged = verdict is None or verdict.passed
        self.draws = replace(
            result, converged=converged, diagnostics=Diagnostics(verdict, thin=thin)
        )

    def samples(self) -> Iterator[Draws]:
        """Draws that have every term's levels: some of this run's, then ever more fresh ones."""
        first = self._recorder
        yield first.sample_of(self._whole)
        while True:
            fresh = Recorder(
                first.chains, max(FRESH_LENGTH, first.sampled), False, 2 * first.sampled
            )
            yield fresh.sample_of(_fill(fresh, self._thin, "Gibbs, fresh draws", self._progress))


def run(problem: Problem, draws: int, rng: np.random.Generator, **options: Any) -> Draws:
    """`sample`, for a problem that is set up."""
    return Run(problem, draws, rng, **options).draws


def prepare(design: Design, priors: Priors, layout: Layout | None = None) -> Problem:
    """The problem, with the sweep loaded."""
    if reasons := obstacles(design, priors):
        raise NotApplicable(" ".join(reasons))
    with compiling_ahead():
        layout = layout or Layout(design, priors)
    return Problem(design, priors, layout)


def sample(
    design: Design,
    priors: Priors,
    *,
    draws: int,
    rng: np.random.Generator,
    levels: bool = True,
    progress: bool = False,
    layout: Layout | None = None,
    thin: int | None = None,
    judged: bool = True,
) -> Draws:
    """Draw from the posterior of a model that has no `obstacles`, with four chains.

    Args:
        layout: One that was made for the same terms, rows and gaps, to save making it again.
        thin: The sweeps for each draw to begin with, in place of a pilot's choice.
        judged: Whether to check convergence, and thin further until it holds.
    """
    # Threaded BLAS rounds differently with the number of cores, and chains amplify that.
    with one_blas_thread():
        problem = prepare(design, priors, layout)
        return Run(problem, draws, rng, levels, progress, thin=thin, judged=judged).draws
