"""Run nutpie's No-U-Turn sampler on a tape."""

import sys
from contextlib import suppress
from dataclasses import fields
from functools import cache
from typing import Any

import numpy as np
import nutpie
import pyarrow
from tqdm import tqdm

from mmanova_ppl.mcmc.settings import ARVIZ_NAMES, CHAINS, Settings
from mmanova_ppl.mcmc.tape import kernel
from mmanova_ppl.mcmc.tape.program import Evaluator, Program
from mmanova_ppl.mcmc.tape.steps import Tape
from mmanova_ppl.mcmc.tape.traced import traced
from mmanova_ppl.support.arrays import Floats


@cache
def self_test() -> None:
    """Raises unless the installed nutpie samples a small tape, through its private interface."""
    tape, centre = Tape(), np.array([3.0, -5.0])
    errors = traced(tape, tape.free(centre.shape)) - centre
    program = tape.density(((errors * errors).sum() * -0.5).slots)
    settings, rng = Settings(tune=50, target_accept=0.8), np.random.default_rng(0)
    chains, statistics = run_chains(program, np.zeros(2), 100, settings, rng, progress=False)
    points = np.stack(chains)
    if not np.allclose(statistics["lp"], -0.5 * ((points - centre) ** 2).sum(axis=-1)):
        raise RuntimeError("its draws are not the points whose densities it reports")
    # Each limit is over six standard errors.
    if abs(points.mean(axis=(0, 1)) - centre).max() > 0.5 or abs(statistics["lp"].mean() + 1) > 0.6:
        raise RuntimeError("its draws of a normal distribution are wrong")


def run_chains(
    program: Program,
    start: Floats,
    length: int,
    settings: Settings,
    rng: np.random.Generator,
    progress: bool,
) -> tuple[list[Floats], dict[str, np.ndarray]]:
    """Each chain's points, and statistics by (chain, draw). A chain has its own thread and seed."""
    evaluators = [Evaluator(program) for _ in range(CHAINS)]
    samplers, traces = [], []
    total = CHAINS * (settings.tune + length)
    with tqdm(total=total, desc="NUTS", file=sys.stderr, leave=False, disable=not progress) as bar:
        try:
            for evaluator, seed in zip(evaluators, rng.integers(1, 2**63, CHAINS), strict=True):
                samplers.append(_start(evaluator, start, length, settings, int(seed)))
            while samplers:
                with suppress(TimeoutError):
                    traces.append(samplers[0].wait(timeout=0.1))
                    del samplers[0]
                bar.update(sum(int(each.iterations[0]) for each in evaluators) - bar.n)
        finally:
            for sampler in samplers:
                # A chain that has already failed must not keep the others from being stopped.
                with suppress(RuntimeError, ValueError):
                    sampler.cancel()

    points = []
    statistics: dict[str, list[np.ndarray]] = {name: [] for name in ARVIZ_NAMES.values()}
    while traces:
        (draws,), (table,) = traces.pop(0).get_arrow_trace()
        flat = pyarrow.array(draws.column("point")).flatten().to_numpy()
        points.append(flat.reshape(settings.tune + length, program.size)[settings.tune :])
        for theirs, ours in ARVIZ_NAMES.items():
            column = pyarrow.array(table.column(theirs)).to_numpy(zero_copy_only=False)
            statistics[ours].append(column[settings.tune :])
    return points, {name: np.stack(chains) for name, chains in statistics.items()}


def _nutpie_model(evaluator: Evaluator, start: Floats) -> Any:
    """nutpie's private record of two C functions, with one variable, `point`.

    Its other fields vary by release. The public route for a custom density takes Python's lock for
    every gradient.
    """
    from nutpie.compile_pymc import CompiledPyMCModel

    # nutpie keeps this function for as long as the chain runs, and with it the work space.
    def initial_point(attempt: int) -> Floats:
        return start + np.random.default_rng(attempt).uniform(-1, 1, evaluator.program.size)

    size = len(start)
    unused = dict.fromkeys(field.name for field in fields(CompiledPyMCModel))
    given = {
        "compiled_logp_func": kernel.evaluate,
        "compiled_expand_func": kernel.keep,
        "initial_point_func": initial_point,
        "user_data": evaluator.table,
        "n_expanded": size,
        "shape_info": (["point"], [slice(size)], [(size,)]),
        "_n_dim": size,
    }
    return CompiledPyMCModel(**unused | given)


def _start(evaluator: Evaluator, start: Floats, length: int, settings: Settings, seed: int) -> Any:
    # A blocking call would swallow Ctrl-C and return the draws so far.
    return nutpie.sample(
        _nutpie_model(evaluator, start),
        draws=length,
        tune=settings.tune,
        chains=1,
        cores=1,
        seed=seed,
        target_accept=settings.target_accept,
        progress_bar=False,
        return_raw_trace=True,
        blocking=False,
    )
