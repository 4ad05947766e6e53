"""The marginal engine: tune the walkers, then draw θ and the levels until they converge."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from mmanova_ppl.design.design import Design
from mmanova_ppl.design.linear.model import linear_model
from mmanova_ppl.draws import Diagnostics, Draws, NotApplicable
from mmanova_ppl.draws.convergence import (
    CHAINS,
    FRESH_LENGTH,
    MOST_ATTEMPTS,
    SHORTEST_CHAIN,
    convergence_of,
    further_thinning,
)
from mmanova_ppl.marginal.cost import n_entries, n_parameters
from mmanova_ppl.marginal.likelihood import Likelihood
from mmanova_ppl.marginal.posterior import Posterior
from mmanova_ppl.marginal.recording import Recorder, State
from mmanova_ppl.marginal.walkers import WALKERS, accepted
from mmanova_ppl.priors import Priors
from mmanova_ppl.support.progress import progress_bar
from mmanova_ppl.support.threads import one_blas_thread

MOST_PARAMETERS, MOST_RESPONSES, MOST_ENTRIES = 400, 1000, 3e7
# Of one likelihood, in nanoseconds.
MOST_COST = 2e9
# Rounds that take walkers from a surrogate to the posterior, and the misfit that doubles them.
WARM_UP_ROUNDS, ROUGH_FIT = 3, 0.7
# Thinning stops at this many steps a draw, or at this cost in nanoseconds.
MOST_STEPS, MOST_COST_A_DRAW = 1024, 2e8


def obstacles(design: Design, priors: Priors) -> tuple[str, ...]:
    """It has every design and every prior with a density, up to a size."""
    model = linear_model(design, priors)
    if (count := n_parameters(model)) > MOST_PARAMETERS:
        return (f"The covariances have {count:,} parameters, and the limit is {MOST_PARAMETERS}.",)
    if (count := len(design.responses)) > MOST_RESPONSES:
        return (f"There are {count:,} responses, and the limit is {MOST_RESPONSES:,}.",)
    if n_entries(model) > MOST_ENTRIES:
        return ("The equations for the levels would take too much memory.",)
    return ()


class Run:
    """Walkers, run until they converge. The options are those of `sample`.

    Each round takes `steps` of the walkers' own. It then works out the exact likelihood where they
    are, and draws the coefficients there. Metropolis keeps both by the ratio of the exact density
    to the one that the walkers follow, which is 1 unless a surrogate guides them.
    """

    def __init__(
        self,
        likelihood: Likelihood,
        draws: int,
        rng: np.random.Generator,
        levels: bool = True,
        progress: bool = False,
        *,
        sampled: int = 0,
    ) -> None:
        self._rng, self._progress, self._sampled = rng, progress, sampled // CHAINS
        self._posterior = posterior = Posterior(likelihood, rng)
        if posterior.misfit:
            # Steps on a surrogate are cheap beside the one exact likelihood that follows them.
            share, self._most_steps = np.clip(likelihood.cost / 5e5, 0.8, 3), MOST_STEPS
        else:
            share = 0.5
            self._most_steps = int(np.clip(MOST_COST_A_DRAW / likelihood.cost, 2, MOST_STEPS))
        self._steps = min(int(np.ceil(share * posterior.walkers.time)), self._most_steps)
        self._rounds = 1 + (posterior.misfit > ROUGH_FIT)
        self._state = self._where_they_are()
        for _ in range(WARM_UP_ROUNDS * self._rounds if posterior.misfit else 0):
            self._round()

        wanted = -(-draws // CHAINS)
        for attempts_left in reversed(range(MOST_ATTEMPTS)):
            self._recorder = self._recorded(max(wanted, SHORTEST_CHAIN), levels, self._sampled)
            result = self._recorder.draws()
            verdict = convergence_of(result)
            if verdict.passed or not attempts_left or not self._thin(further_thinning(verdict)):
                break
        self._whole = result
        if wanted < SHORTEST_CHAIN:
            result = result.taken(lambda values: values[:, -wanted:].copy())
        diagnostics = Diagnostics(verdict, thin=self._steps * self._rounds)
        self.draws = replace(result, converged=verdict.passed, diagnostics=diagnostics)

    def _thin(self, factor: int) -> bool:
        """Take about `factor` times the steps for a draw. False if that would cost too much."""
        before = self._steps * self._rounds
        if self._posterior.misfit:
            most = max(int(MOST_COST_A_DRAW / self._posterior.likelihood.cost), self._rounds)
            self._rounds = min(self._rounds * factor, most)
        else:
            self._steps = min(self._steps * factor, self._most_steps)
        return self._steps * self._rounds > before

    def _where_they_are(self) -> State:
        likelihood, thetas = self._posterior.likelihood, self._posterior.walkers.thetas.copy()
        point = self._posterior.parameters.at(thetas)
        noise = self._rng.standard_normal((WALKERS, likelihood.n_normals))
        logs, unknowns = likelihood.evaluate(point.omegas, noise)
        return State(thetas, unknowns, logs + point.log_prior)

    def _round(self) -> None:
        walkers, old = self._posterior.walkers, self._state
        followed = walkers.values.copy()
        walkers.advance(self._steps)
        new = self._where_they_are()
        with np.errstate(invalid="ignore"):
            stay = ~accepted((new.logs - walkers.values) - (old.logs - followed), self._rng)
        new.thetas[stay], new.logs[stay] = old.thetas[stay], old.logs[stay]
        new.unknowns[stay] = old.unknowns[stay]
        walkers.place(new.thetas, np.where(stay, followed, walkers.values))
        self._state = new

    def _recorded(self, length: int, levels: bool, sampled: int = 0) -> Recorder:
        likelihood, parameters = self._posterior.likelihood, self._posterior.parameters
        recorder = Recorder(likelihood, parameters, length, levels, sampled, self._rng)
        with progress_bar(self._progress, "Marginal", recorder.rounds, "rounds") as tick:
            for _ in range(recorder.rounds):
                for _ in range(self._rounds):
                    self._round()
                recorder.add(self._state)
                tick(1)
        return recorder

    def samples(self) -> Iterator[Draws]:
        """Draws that have every term's levels: about `sampled` of this run's, then fresh ones."""
        yield self._recorder.sample_of(self._whole)
        while True:
            yield self._recorded(max(self._sampled, FRESH_LENGTH), True).draws()


def prepare(design: Design, priors: Priors) -> Likelihood:
    if reasons := obstacles(design, priors):
        raise NotApplicable(" ".join(reasons))
    likelihood = Likelihood(linear_model(design, priors))
    if likelihood.cost > MOST_COST:
        raise NotApplicable(
            f"Each draw would factorise equations for {likelihood.equations.order:,} unknowns, "
            "which would take hours."
        )
    return likelihood


def sample(
    design: Design,
    priors: Priors,
    *,
    draws: int,
    rng: np.random.Generator,
    levels: bool = True,
    progress: bool = False,
) -> Draws:
    """Draw from the posterior of a model that has no `obstacles`, as four chains."""
    # Threaded BLAS rounds differently with the number of cores, and chains amplify that.
    with one_blas_thread():
        return Run(prepare(design, priors), draws, rng, levels, progress).draws
