"""NUTS on any PyMC model: on the tape where that is safe, and else on a standard back end."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from importlib.metadata import version
from importlib.util import find_spec
from typing import Any

import numpy as np
import pymc as pm

from mmanova_ppl.mcmc.settings import ARVIZ_NAMES, CHAINS, Settings
from mmanova_ppl.mcmc.tape import Unrecordable
from mmanova_ppl.mcmc.uncompiled import no_compiler, quiet_pymc
from mmanova_ppl.support.arrays import Floats
from mmanova_ppl.support.compat import load_arviz
from mmanova_ppl.support.errors import MmanovaError


@dataclass(frozen=True, eq=False)
class Chains:
    """Variables and the sampler's statistics, by name, as (chain, draw, ...) arrays.

    Attributes:
        reason: Why `backend` is not the tape, where that was the first choice.
    """

    values: dict[str, Floats]
    statistics: dict[str, np.ndarray]
    backend: str
    reason: str | None = None


def run_nuts(
    model: pm.Model,
    variables: Sequence[Any],
    length: int,
    settings: Settings,
    rng: np.random.Generator,
    backend: str = "auto",
    progress: bool = False,
    start: Mapping[str, Floats] | None = None,
) -> Chains:
    """`length` draws of `variables` from each chain. `start` spares working out PyMC's own."""
    load_arviz()
    names = [variable.name for variable in variables]
    if backend not in ("auto", "tape"):
        return _standard(model, names, length, settings, rng, backend, progress)
    try:
        return _on_tape(model, variables, length, settings, rng, progress, start)
    except Unrecordable as error:
        reason = str(error)
    standard = "pymc" if model.discrete_value_vars else "numba"
    chains = _standard(model, names, length, settings, rng, standard, progress)
    return replace(chains, reason=reason)


def _on_tape(
    model: pm.Model,
    variables: Sequence[Any],
    length: int,
    settings: Settings,
    rng: np.random.Generator,
    progress: bool,
    start: Mapping[str, Floats] | None,
) -> Chains:
    try:
        from mmanova_ppl.mcmc.tape import chains, compiler, program

        chains.self_test()
    except (KeyboardInterrupt, SystemExit):
        raise
    # A panic in nutpie is not an Exception.
    except BaseException as error:
        releases = f"nutpie {version('nutpie')} and numba {version('numba')}"
        raise Unrecordable(f"it failed its self-test on {releases}, with {error!r:.200}") from error
    with no_compiler():
        start = start or model.initial_point(int(rng.integers(2**31)))
        compiled = compiler.compile_model(model, start, variables)
    points, statistics = chains.run_chains(
        compiled.density, compiled.start, length, settings, rng, progress
    )
    with no_compiler():
        compiled.confirm(np.concatenate(points))
    expand = program.Evaluator(compiled.outputs)
    outputs = [np.empty((CHAINS, length, *slots.shape)) for slots in compiled.outputs.outputs]
    for chain in range(CHAINS):
        expand.fill(points.pop(0), [output[chain] for output in outputs])
    values = {
        variable.name: output.astype(variable.dtype, copy=False)
        for variable, output in zip(variables, outputs, strict=True)
    }
    return Chains(values, statistics, "tape")


def _standard(
    model: pm.Model,
    names: list[str],
    length: int,
    settings: Settings,
    rng: np.random.Generator,
    backend: str,
    progress: bool,
) -> Chains:
    """nutpie on PyTensor's numba or JAX code, or PyMC's own sampler. The tape has no part."""
    options = {"draws": length, "tune": settings.tune, "chains": CHAINS}
    seed = int(rng.integers(2**31))
    if backend == "jax" and find_spec("jax") is None:
        raise MmanovaError('backend="jax" needs JAX. Install it (pip install jax), or use "numba".')
    if backend == "pymc":
        if model.continuous_value_vars:
            options["target_accept"] = settings.target_accept  # type: ignore[assignment]
        with quiet_pymc():
            trace = pm.sample(
                model=model,
                nuts_sampler="pymc",
                var_names=names,
                random_seed=seed,
                progressbar=progress,
                compute_convergence_checks=False,
                **options,
            )
        found = {name: name for name in ARVIZ_NAMES.values()}
    else:
        import nutpie

        trace = nutpie.sample(
            nutpie.compile_pymc_model(model, backend=backend, var_names=names),
            seed=seed,
            target_accept=settings.target_accept,
            progress_bar=progress,
            save_warmup=False,
            **options,
        )
        found = ARVIZ_NAMES
    posterior = trace["posterior"]
    # Some step methods for discrete variables report nothing.
    statistics = getattr(trace, "sample_stats", {})
    # Both samplers answer Ctrl-C by returning what they have.
    if (posterior.sizes["chain"], posterior.sizes["draw"]) != (CHAINS, length):
        raise KeyboardInterrupt
    kept = {
        ours: statistics[theirs if theirs in statistics else ours].to_numpy()
        for theirs, ours in found.items()
        if theirs in statistics or ours in statistics
    }
    return Chains({name: posterior[name].to_numpy() for name in names}, kept, backend)
