"""The Gibbs sweep as a step method of PyMC's, for the twin in the paper's coordinates."""

from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
from pymc.step_methods.compound import BlockedStep

from mmanova_ppl import gibbs
from mmanova_ppl.draws import Draws
from mmanova_ppl.draws.assemble import NUTS_STATISTICS
from mmanova_ppl.draws.convergence import LEAST_EFFICIENCY, MARGIN, efficiency_for
from mmanova_ppl.gibbs.engine import WARM_UP, warm_up
from mmanova_ppl.mcmc.gathering import gathered
from mmanova_ppl.mcmc.model import Twin
from mmanova_ppl.mcmc.uncompiled import no_compiler
from mmanova_ppl.mcmc.values import Named, free_values
from mmanova_ppl.support import compat
from mmanova_ppl.support.arrays import Floats
from mmanova_ppl.support.errors import MmanovaError


@compat.begins_each_chain
class GibbsStep(BlockedStep):
    """Draws every variable of `Model.to_pymc(coordinates="paper")`, for `pm.sample(step=...)`.

    The sweep is worked out from the design and the priors, so it refuses a model whose density has
    been changed. Deterministics may be added. Each chain starts itself, warms up and chooses its
    sweeps for each draw, so `tune` can be zero and `initvals` have no effect.

    Attributes:
        aim: The independent draws that each draw is to be worth.
        sweeps: Set it to overrule each chain's choice.
    """

    name = "mmanova_gibbs"
    stats_dtypes_shapes: Any = {"diverging": (bool, []), "sweeps": (np.int64, [])}  # noqa: RUF012

    def __new__(cls, pymc_model: Any = None) -> "GibbsStep":
        twin = _twin_of(pymc_model)
        return super().__new__(cls, twin.model.value_vars, model=twin.model, blocked=True)

    def __init__(self, pymc_model: Any = None) -> None:
        self.twin = _twin_of(pymc_model)
        self.vars = self.twin.model.value_vars
        self.rng = np.random.default_rng()
        self._problem: gibbs.Problem | None = None
        self._chain: gibbs.Chain | None = None
        self.aim = MARGIN * LEAST_EFFICIENCY
        self.sweeps: int | None = None
        self._sweeps = 1

    def __reduce__(self) -> tuple[Any, ...]:
        # `BlockedStep` would unpickle through `__new__`, whose model may not be whole by then.
        return object.__new__, (type(self),), vars(self) | {"_problem": None, "_chain": None}

    @property
    def problem(self) -> gibbs.Problem:
        self._problem = self._problem or gibbs.prepare(self.twin.design, self.twin.priors)
        return self._problem

    def begin_chain(self, rng: Any) -> None:
        """Forget the last chain, and check that the model is still the same."""
        _refuse_changes(self.twin)
        self.rng = np.random.default_rng(rng)
        self._chain = None

    def step(self, point: Named) -> tuple[dict[str, Floats], list[dict[str, Any]]]:
        if self._chain is None:
            self._chain = gibbs.Chain(self.problem, self.rng)
            if self.sweeps:
                warm_up([self._chain], WARM_UP * self.sweeps)
            self._sweeps = self.sweeps or gibbs.tune([self._chain], self.aim)
        self._chain.advance(self._sweeps)
        state = self._chain.covariances(), self._chain.levels(), self._chain.hyperparameters()
        values = free_values(self.twin, *({k: a[None] for k, a in own.items()} for own in state))
        statistics = {"diverging": False, "sweeps": self._sweeps}
        return {name: each[0] for name, each in values.items()}, [statistics]

    def sampled(self, length: int, rng: np.random.Generator, progress: bool) -> Draws:
        """The trace that `pm.sample` returns with this step, for four chains of `length`."""
        names, model = [each.name for each in self.twin.parameters], self.twin.model
        self.aim = MARGIN * efficiency_for(gibbs.CHAINS * length)
        with no_compiler():
            trace = pm.sample(
                length,
                tune=0,
                chains=gibbs.CHAINS,
                cores=1,
                blas_cores=None,
                step=self,
                model=model,
                var_names=names,
                random_seed=int(rng.integers(2**31)),
                progressbar=progress,
                compute_convergence_checks=False,
            )
        values = {name: trace.posterior[name].to_numpy() for name in names}
        # PyMC answers Ctrl-C by returning what it has.
        if values[names[0]].shape[:2] != (gibbs.CHAINS, length):
            raise KeyboardInterrupt
        statistics = {name: np.full((gibbs.CHAINS, length), np.nan) for name in NUTS_STATISTICS}
        statistics |= {k: trace.sample_stats[k].to_numpy() for k in self.stats_dtypes_shapes}
        return replace(
            gathered(self.twin, values, statistics, rng), engine="gibbs", sampler="gibbs"
        )


def _twin_of(pymc_model: Any) -> Twin:
    model = pm.Model.get_context(error_if_none=False) if pymc_model is None else pymc_model
    twin: Twin | None = getattr(model, "mmanova_twin", None)
    if twin is None or twin.model is not model or not twin.coefficients:
        raise MmanovaError(
            '`GibbsStep` needs the model that `to_pymc(coordinates="paper")` returned. For any '
            "other, such as one from `pm.do` or `pm.observe`, use NUTS: `mmanova_ppl.sample`."
        )
    _refuse_changes(twin)
    if reasons := gibbs.obstacles(twin.design, twin.priors):
        raise MmanovaError(f"The Gibbs sweep does not apply. {reasons[0]} Use NUTS.")
    return twin


def _refuse_changes(twin: Twin) -> None:
    if changes := twin.as_built.changes(twin.model):
        raise MmanovaError(
            f"The model's density has been changed ({changes[0]}), and `GibbsStep` would draw from "
            "the old one. Use NUTS, as in `mmanova_ppl.sample(model)`."
        )
