"""Run nutpie's No-U-Turn sampler on a tape."""

import sys
from contextlib import suppress
from typing import Any

import numpy as np
import nutpie
import pyarrow
from tqdm import tqdm

from mmanova_ppl.mcmc.settings import ARVIZ_NAMES, CHAINS, Settings
from mmanova_ppl.mcmc.tape import kernel
from mmanova_ppl.mcmc.tape.compiler import Compiled
from mmanova_ppl.mcmc.tape.program import Evaluator
from mmanova_ppl.support import compat
from mmanova_ppl.support.arrays import Floats


def run_chains(
    compiled: Compiled, length: int, settings: Settings, rng: np.random.Generator, progress: bool
) -> tuple[list[Floats], dict[str, np.ndarray]]:
    """The outputs and statistics by (chain, draw). A chain has its own sampler, thread and seed."""
    program = compiled.density
    evaluators = [Evaluator(program) for _ in range(CHAINS)]
    samplers, traces = [], []
    total = CHAINS * (settings.tune + length)
    with tqdm(total=total, desc="NUTS", file=sys.stderr, leave=False, disable=not progress) as bar:
        try:
            for evaluator, seed in zip(evaluators, rng.integers(1, 2**63, CHAINS), strict=True):
                samplers.append(_start(evaluator, compiled.start, length, settings, int(seed)))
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

    expand = Evaluator(compiled.outputs)
    outputs: list[Floats] = [
        np.empty((CHAINS, length, *slots.shape)) for slots in compiled.outputs.outputs
    ]
    statistics: dict[str, list[np.ndarray]] = {name: [] for name in ARVIZ_NAMES.values()}
    for chain in range(CHAINS):
        (draws,), (table,) = traces.pop(0).get_arrow_trace()
        points = pyarrow.array(draws.column("point")).flatten().to_numpy().reshape(-1, program.size)
        expand.fill(points[settings.tune :], [output[chain] for output in outputs])
        for theirs, ours in ARVIZ_NAMES.items():
            column = pyarrow.array(table.column(theirs)).to_numpy(zero_copy_only=False)
            statistics[ours].append(column[settings.tune :])
    return outputs, {name: np.stack(chains) for name, chains in statistics.items()}


def _start(evaluator: Evaluator, start: Floats, length: int, settings: Settings, seed: int) -> Any:
    # nutpie keeps this function for as long as the chain runs, and with it the work space.
    def initial_point(attempt: int) -> Floats:
        return start + np.random.default_rng(attempt).uniform(-1, 1, len(start))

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
