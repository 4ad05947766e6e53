"""One replicate of calibration on any PyMC model, with any sampler."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from math import prod
from typing import Any

import cloudpickle
import numpy as np
import pymc as pm
from pymc.logprob.basic import conditional_logp
from pymc.pytensorf import compile as compile_random
from pymc.pytensorf import reseed_rngs
from pytensor.tensor.random.type import RandomGeneratorType

from mmanova_ppl.checks.agreement.quantities import Quantity
from mmanova_ppl.checks.calibration.tally import (
    KEPT,
    LIKELIHOOD,
    entry_quantities,
    kept_places,
    ranked,
)
from mmanova_ppl.checks.pymc_models import Arrays, FreeVariables, check_model
from mmanova_ppl.draws import variables
from mmanova_ppl.draws.record import MOST_DIVERGENT
from mmanova_ppl.mcmc import sample_model
from mmanova_ppl.mcmc.uncompiled import no_compiler
from mmanova_ppl.support.errors import MmanovaError, listing
from mmanova_ppl.support.isolation import silenced
from mmanova_ppl.verification.graphs import OverDraws, without_checks

MOST_ENTRIES = 20
Sampler = Callable[[Arrays, np.random.Generator], Any]


@dataclass(init=False, eq=False)
class Simulator:
    """Runs a copy of a model forwards. A checkpoint knows it by `signature`, its only field."""

    signature: tuple

    def __init__(self, model: pm.Model) -> None:
        check_model(model, "calibrate")
        if model.potentials:
            raise MmanovaError(
                f"Calibration simulates from the model, which would ignore the potential "
                f"{listing(each.name for each in model.potentials)}. Write it as a distribution, "
                "or test the sampler with `verify`."
            )
        if not model.observed_RVs:
            raise MmanovaError("The model has no observed variable to simulate. Give it one.")
        self._pickled = cloudpickle.dumps(model)
        truth, observed = self.simulate(np.random.default_rng(0))
        first = {name: each[None] for name, each in truth.items()}
        self.signature = truth, observed, self.log_likelihood(first, observed)

    def __getstate__(self) -> dict[str, Any]:
        return {"signature": self.signature, "_pickled": self._pickled}

    @cached_property
    def free(self) -> FreeVariables:
        return FreeVariables(cloudpickle.loads(self._pickled))

    @cached_property
    def _draw(self) -> Any:
        return compile_random([], self.free.model.basic_RVs, random_seed=0)

    def simulate(self, rng: np.random.Generator) -> tuple[Arrays, Arrays]:
        """The free variables from their prior, and the observed ones given those."""
        model = self.free.model
        with no_compiler(model):
            shared = self._draw.get_shared()
            generators = [each for each in shared if isinstance(each.type, RandomGeneratorType)]
            reseed_rngs(generators, int(rng.integers(2**62)))
            try:
                values = self._draw()
            except (NotImplementedError, MmanovaError) as error:
                raise MmanovaError(self._improper(error)) from None
        drawn = {own.name: np.array(v) for own, v in zip(model.basic_RVs, values, strict=True)}
        return {each.name: drawn.pop(each.name) for each in model.free_RVs}, drawn

    def _improper(self, error: Exception) -> str:
        flat = [each.name for each in self.free.own if "flat" in str(each.owner.op.name)]
        cause = f"{listing(flat)} has a flat one" if flat else str(error).splitlines()[0].strip(".")
        return (
            f"Calibration draws from the prior, which must be proper: {cause}. `verify` needs no "
            "proper prior."
        )

    @cached_property
    def _likelihood(self) -> OverDraws:
        model = self.free.model
        inputs = {each: each.type(each.name) for each in model.basic_RVs}
        terms = conditional_logp(inputs)
        total = sum(terms[inputs[each]].sum() for each in model.observed_RVs)
        return OverDraws(list(inputs.values()), without_checks([total]))

    def log_likelihood(self, draws: Arrays, observed: Arrays) -> np.ndarray:
        count, model = len(next(iter(draws.values()))), self.free.model
        arrays = draws | {k: np.broadcast_to(v, (count, *v.shape)) for k, v in observed.items()}
        with no_compiler(model):
            return self._likelihood(*(arrays[each.name] for each in model.basic_RVs))[0]

    def nuts(self, observed: Arrays, rng: np.random.Generator, draws: int) -> Any:
        with no_compiler(self.free.model):
            model = pm.observe(self.free.model, dict(observed))
        with silenced():
            return sample_model(model, draws=draws, rng=rng, progress=False)

    def left_out(self) -> tuple[str, ...]:
        large = [name for name, shape in self.free.shapes.items() if prod(shape) > MOST_ENTRIES]
        return (
            f"All but {MOST_ENTRIES} entries of {listing(large)}, except in the log likelihood.",
        ) * bool(large)


def replicate(
    simulator: Simulator,
    sampler: Sampler | None,
    functions: Mapping[str, variables.Function],
    draws: int,
    rng: np.random.Generator,
) -> dict[str, Any]:
    truth, observed = simulator.simulate(rng)
    copies = {name: each.copy() for name, each in observed.items()}
    result = simulator.nuts(copies, rng, draws) if sampler is None else sampler(copies, rng)
    drawn = simulator.free.read(result, "sampler")[0]
    shape = next(iter(drawn.values())).shape[:2]
    if prod(shape) < KEPT:
        raise MmanovaError(f"`sampler` returned {prod(shape)} draws. Return {KEPT} or more.")
    # The truth goes first, so that it is computed on exactly as the draws are.
    both = {
        name: np.concatenate(
            [truth[name][None], each[kept_places(*shape)].astype(truth[name].dtype)]
        )
        for name, each in drawn.items()
    }
    likelihoods = simulator.log_likelihood(both, observed)
    found = [Quantity("", "", LIKELIHOOD, (likelihoods[:1], likelihoods[1:]))]
    for name, values in both.items():
        found += entry_quantities("variable", name, values, MOST_ENTRIES)
    for name, function in functions.items():
        values = variables.at_each_draw(name, function, both, **observed)
        found += entry_quantities("function", name, values, values[0].size)
    statistics = getattr(result, "sample_stats", {})
    diverges = "diverging" in statistics and statistics["diverging"].mean() > 10 * MOST_DIVERGENT
    return ranked(found, not diverges, rng) | {"engine": "NUTS"}
