"""Run nutpie's No-U-Turn sampler on a tape."""

import sys
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import nutpie
import pyarrow
from tqdm import tqdm

from mmanova_ppl.mcmc import kernel
from mmanova_ppl.mcmc.program import Evaluator, Program
from mmanova_ppl.support import compat
from mmanova_ppl.support.arrays import Floats

CHAINS = 4
ARVIZ_NAMES = {
    "diverging": "diverging",
    "energy": "energy",
    "logp": "lp",
    "depth": "tree_depth",
    "n_steps": "n_steps",
    "step_size": "step_size",
    "mean_tree_accept": "acceptance_rate",
}


@dataclass(frozen=True)
class Settings:
    """Each chain tunes for `tune` iterations."""

    tune: int
    target_accept: float


@dataclass(frozen=True, eq=False)
class Chains:
    """Each of the program's outputs, and the sampler's statistics, by (chain, draw)."""

    outputs: list[Floats]
    statistics: dict[str, np.ndarray]


def run_chains(
    program: Program, length: int, settings: Settings, rng: np.random.Generator, progress: bool
) -> Chains:
    """`length` draws from each chain. A chain has its own sampler, thread and seed."""
    evaluators = [Evaluator(program) for _ in range(CHAINS)]
    samplers, traces = [], []
    total = CHAINS * (settings.tune + length)
    with tqdm(total=total, desc="NUTS", file=sys.stderr, leave=False, disable=not progress) as bar:
        try:
            for evaluator, seed in zip(evaluators, rng.integers(1, 2**63, CHAINS), strict=True):
                samplers.append(_start(evaluator, length, settings, int(seed)))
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

    outputs: list[Floats] = [np.empty((CHAINS, length, *slots.shape)) for slots in program.outputs]
    statistics: dict[str, list[np.ndarray]] = {name: [] for name in ARVIZ_NAMES.values()}
    for chain, evaluator in enumerate(evaluators):
        (draws,), (table,) = traces.pop(0).get_arrow_trace()
        points = pyarrow.array(draws.column("point")).flatten().to_numpy().reshape(-1, program.size)
        evaluator.replay(points[settings.tune :], [output[chain] for output in outputs])
        for theirs, ours in ARVIZ_NAMES.items():
            column = pyarrow.array(table.column(theirs)).to_numpy(zero_copy_only=False)
            statistics[ours].append(column[settings.tune :])
    return Chains(outputs, {name: np.stack(chains) for name, chains in statistics.items()})


def _start(evaluator: Evaluator, length: int, settings: Settings, seed: int) -> Any:
    # nutpie keeps this function for as long as the chain runs, and with it the work space.
    def initial_point(attempt: int) -> Floats:
        return np.random.default_rng(attempt).uniform(-2, 2, evaluator.program.size)

    model = compat.nutpie_model(
        evaluator.program.size, kernel.evaluate, kernel.keep, evaluator.table, initial_point
    )
    # A blocking call would swallow Ctrl-C and return the draws so far.
    return nutpie.sample(
        model,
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
