"""The Gibbs sweep as a step method of PyMC's, for the twin in the paper's coordinates."""

from collections import deque
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any, NoReturn

import numpy as np
import pymc as pm
from pymc.backends.ndarray import NDArray
from pymc.step_methods.compound import BlockedStep

from mmanova_ppl import gibbs
from mmanova_ppl.draws import Draws
from mmanova_ppl.mcmc.distributions import stacked
from mmanova_ppl.mcmc.model import Twin
from mmanova_ppl.mcmc.uncompiled import no_compiler, quiet_pymc
from mmanova_ppl.support import compat
from mmanova_ppl.support.arrays import Floats
from mmanova_ppl.support.errors import MmanovaError

Named = Mapping[str, Floats]


@compat.begins_each_chain
class GibbsStep(BlockedStep):
    """Draws every variable of `Model.to_pymc(coordinates="paper")`, for `pm.sample(step=...)`.

    The sweep is worked out from the design and the priors, so it refuses a model whose density has
    been changed. Deterministics may be added. Each chain starts itself, warms up and chooses its
    sweeps for each draw, so `tune` can be zero and `initvals` have no effect.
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
        self._sweeps = 1

    def __reduce__(self) -> tuple[Any, ...]:
        # `BlockedStep` would unpickle through `__new__`, whose model may not be whole by then.
        return object.__new__, (type(self),), vars(self) | {"_problem": None, "_chain": None}

    def begin_chain(self, rng: Any) -> None:
        """Forget the last chain, and check that the model is still the same."""
        _refuse_changes(self.twin)
        self.rng = np.random.default_rng(rng)
        self._chain = None

    def step(self, point: Named) -> tuple[dict[str, Floats], list[dict[str, Any]]]:
        return self._advance(), [{"diverging": False, "sweeps": self._sweeps}]

    def _advance(self) -> dict[str, Floats]:
        if self._chain is None:
            self._problem = self._problem or gibbs.Problem(self.twin.design, self.twin.priors)
            self._chain = gibbs.Chain(self._problem, self.rng)
            self._sweeps = gibbs.tune([self._chain])
        self._chain.advance(self._sweeps)
        state = self._chain.covariances(), self._chain.levels(), self._chain.hyperparameters()
        return self._points(*({name: each[None] for name, each in own.items()} for own in state))[0]

    def _points(
        self, covariances: Named, levels: Named, hyperparameters: Named
    ) -> list[dict[str, Floats]]:
        """The model's free values in each of some draws."""
        twin = self.twin
        values = {twin.covariance: twin.atlas.coordinates(stacked(twin.design, covariances), np)}
        values |= {own: hyperparameters[name] for name, own in twin.hyperparameters.items()}
        for each in twin.coefficients:
            found = np.concatenate([levels[term.name].swapaxes(0, 1) for term in each.terms], -1)
            if each.rows is not None:
                found = (each.rows @ found.reshape(len(found), -1)).reshape(-1, *found.shape[1:])
            found = found if each.columns is None else found @ each.columns
            values[each.variable] = found[0] if each.variable.ndim == 1 else found.swapaxes(0, 1)
        names = [twin.model.rvs_to_values[own].name for own in values]
        return [dict(zip(names, draw, strict=True)) for draw in zip(*values.values(), strict=True)]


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


class _Stop(Exception):
    """Leaves `pm.sample` before it gathers a result: after the last draw, or on Ctrl-C."""


class _EngineStep(GibbsStep):
    """The step as `fit` runs it. The Gibbs engine sweeps four chains on threads, and records them.

    Its chains take turns in one of PyMC's, so that no chain's levels wait in memory for another's.
    """

    def follow(self, stream: gibbs.Stream) -> None:
        self._stream, self.taken = stream, 0
        self._waiting: deque[dict[str, Floats]] = deque()

    def _advance(self) -> dict[str, Floats]:
        try:
            if not self._waiting:
                for block in self._stream.next_block():
                    self._waiting.extend(self._points(*block))
        except KeyboardInterrupt:
            raise _Stop from None
        self.taken += 1
        return self._waiting.popleft()


class _Tally(NDArray):
    """A trace that only counts, since the engine has kept what is wanted of each draw."""

    def record(self, *arguments: Any, **options: Any) -> None:
        self.draw_idx += 1

    def __len__(self) -> int:
        return int(self.draw_idx)

    def close(self) -> None:
        pass

    def _slice(self, index: slice) -> NoReturn:
        raise _Stop


def sample_by_gibbs(
    twin: Twin,
    draws: int,
    rng: np.random.Generator,
    levels: bool,
    progress: bool,
) -> Draws:
    """`pm.sample` with the step, for as long as the Gibbs engine's rules of convergence ask."""
    design, priors, model = twin.design, twin.priors, twin.model
    step = _EngineStep(model)

    def drive(stream: gibbs.Stream, count: int) -> None:
        step.follow(stream)
        with no_compiler(), quiet_pymc(), suppress(_Stop):
            pm.sample(
                gibbs.CHAINS * count,
                tune=0,
                chains=1,
                step=step,
                model=model,
                trace=_Tally(model=model, vars=[], fn=tuple, var_shapes={}, var_dtypes={}),
                blas_cores=None,
                progressbar=False,
            )
        # PyMC answers Ctrl-C by returning what it has.
        if step.taken < gibbs.CHAINS * count:
            raise KeyboardInterrupt

    options: dict[str, Any] = {"levels": levels, "progress": progress, "drive": drive}
    return replace(gibbs.sample(design, priors, draws=draws, rng=rng, **options), engine="pymc")
