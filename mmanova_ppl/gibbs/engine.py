"""The Gibbs engine: warm up, choose the thinning, sample, and go on until the chains converge."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from mmanova_ppl.design.design import Design
from mmanova_ppl.draws import Convergence, Diagnostics, Draws, NotApplicable
from mmanova_ppl.draws.convergence import LEAST_ESS, judge, thinning_for, watched
from mmanova_ppl.draws.record import MOST_RHAT
from mmanova_ppl.gibbs.chain import Chain
from mmanova_ppl.gibbs.compiled.ahead import compiling_ahead
from mmanova_ppl.gibbs.layout import Layout
from mmanova_ppl.gibbs.layout.coefficients import dense_count
from mmanova_ppl.gibbs.problem import Problem
from mmanova_ppl.gibbs.recording import Recorder, Stream, advance, progress_bar
from mmanova_ppl.gibbs.totals import is_supported
from mmanova_ppl.priors import Priors
from mmanova_ppl.support.diagnostics import ess_bulk
from mmanova_ppl.support.threads import in_parallel, one_blas_thread, streams

CHAINS = 4
WARM_UP = 100
# R-hat and effective sizes mean little on shorter chains.
PILOT = 150
# Effective draws for each draw kept: the least that passes, and how far above it thinning aims.
LEAST_EFFICIENCY, MARGIN = 0.25, 1.4
ENOUGH_ESS = 1000
MOST_ATTEMPTS = 4
# Thinning stops at this many sweeps a draw, or at this many multiplications: half a second.
MOST_THIN, MOST_WORK_A_DRAW = 256, 5e8
MOST_CONTRASTS = 3000
MOST_KNOWN_PRODUCTS = 3e7


def obstacles(design: Design, priors: Priors) -> tuple[str, ...]:
    """Every reason why the sweep cannot fit this model."""
    reasons = [
        f"`{name}` has a {type(prior).__name__} prior."
        for name, prior in priors.items()
        if not is_supported(prior)
    ]
    reasons += [f"`{name}` is a matrix covariate." for name in design.rows.matrices]
    for block in design.blocks:
        count = dense_count(design, priors, block) * len(block.terms)
        if count > MOST_CONTRASTS and block.relationship is None:
            reasons.append(f"`{block.name}` sums to zero over more than {MOST_CONTRASTS:,} levels.")
        elif (
            design.residual.known is not None and len(design.rows) * count**2 > MOST_KNOWN_PRODUCTS
        ):
            reasons.append(f"`{block.name}` ties together too many levels for known errors.")
    return tuple(reasons)


def _most_thin(chain: Chain) -> int:
    return int(np.clip(MOST_WORK_A_DRAW / chain.problem.work, 4, MOST_THIN))


def _fill(
    recorder: Recorder, thin: int, label: str, progress: bool, drive: "Drive | None"
) -> Draws:
    count = recorder.length - recorder.filled
    with progress_bar(progress, label, count * thin) as tick:
        if drive is not None:
            drive(Stream(recorder, thin, tick), count)
        while recorder.filled < recorder.length:
            recorder.next_block(thin, tick)
    return recorder.draws()


def warm_up(chains: Sequence[Chain], sweeps: int, progress: bool = False) -> None:
    with progress_bar(progress, "Gibbs, warming up", sweeps) as tick:
        advance(chains, sweeps, tick)
    in_parallel(Chain.settle, chains)


def tune(
    chains: Sequence[Chain], aim: float = MARGIN * LEAST_EFFICIENCY, progress: bool = False
) -> int:
    """Warm the chains up, and return the sweeps for a draw that is worth `aim` independent ones."""
    warm_up(chains, WARM_UP, progress)
    thin, most = 1, _most_thin(chains[0])
    # A slow chain looks faster than it is in a short pilot, so the pilot is repeated as thinned.
    while True:
        pilot = _fill(Recorder(chains, PILOT, False), thin, "Gibbs, pilot run", progress, None)
        efficiency = float(ess_bulk(watched(pilot)).min()) / (len(chains) * PILOT)
        if efficiency > 0.08:
            return min(thinning_for(aim, thin, efficiency), most)
        if 4 * thin >= most:
            return most
        thin = min(thinning_for(0.16, 2 * thin, 2 * efficiency), 4 * thin)


Drive = Callable[[Stream, int], object]


def run(
    problem: Problem,
    draws: int,
    rng: np.random.Generator,
    *,
    levels: bool = True,
    progress: bool = False,
    thin: int | None = None,
    judged: bool = True,
    drive: Drive | None = None,
) -> Draws:
    """`sample`, for a problem that is set up."""
    wanted = -(-draws // CHAINS)
    length = max(wanted, PILOT) if judged else wanted
    total = CHAINS * length
    efficiency = float(np.clip(LEAST_ESS / total, LEAST_EFFICIENCY, 0.4))
    least_ess, most_rhat = min(efficiency * total, ENOUGH_ESS), max(MOST_RHAT, 1 + 30 / total)
    chains = in_parallel(lambda own: Chain(problem, own), streams(rng, CHAINS))
    if thin is None:
        thin = tune(chains, MARGIN * efficiency, progress)
    else:
        warm_up(chains, WARM_UP // 2 * thin, progress)

    recorder = Recorder(chains, length, levels)
    verdict: Convergence | None = None
    for attempts_left in reversed(range(MOST_ATTEMPTS)):
        result = _fill(recorder, thin, "Gibbs", progress, drive)
        if not judged:
            break
        verdict = replace(judge(result, least_ess), most_rhat=most_rhat)
        step = min(
            thinning_for(MARGIN * least_ess, 2, 2 * verdict.ess), 8, _most_thin(chains[0]) // thin
        )
        if verdict.passed or not attempts_left or step < 2:
            break
        # The chains go on from where they are, and the draws so far are thinned to match.
        recorder.thin_out(step)
        thin *= step
    if wanted < length:
        result = result.taken(lambda values: values[:, -wanted:].copy())
    converged = verdict is None or verdict.passed
    return replace(result, converged=converged, diagnostics=Diagnostics(verdict, thin=thin))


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
    drive: Drive | None = None,
) -> Draws:
    """Draw from the posterior of a model that has no `obstacles`, with four chains.

    Args:
        layout: One that was made for the same terms, rows and gaps, to save making it again.
        thin: The sweeps for each draw to begin with, in place of a pilot's choice.
        judged: Whether to check convergence, and thin further until it holds.
        drive: Called with a `Stream` and a number of draws, to take those from each chain.
    """
    if reasons := obstacles(design, priors):
        raise NotApplicable(" ".join(reasons))
    # Threaded BLAS rounds differently with the number of cores, and chains amplify that.
    with one_blas_thread():
        with compiling_ahead():
            layout = layout or Layout(design, priors)
        options = {"levels": levels, "progress": progress, "judged": judged}
        return run(Problem(design, priors, layout), draws, rng, thin=thin, drive=drive, **options)
