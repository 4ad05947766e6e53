"""Sample the twin, check the chains, and try once more if they fail."""

from dataclasses import replace
from functools import reduce
from operator import add
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from mmanova_ppl.design.design import Design
from mmanova_ppl.draws import CovarianceDraws, DenseCovariances, Draws, memory
from mmanova_ppl.draws.convergence import LEAST_ESS, judge
from mmanova_ppl.draws.scaled import scaled_covariances
from mmanova_ppl.mcmc.coordinates import DENSE_LIMIT, Coordinates, choose_coordinates
from mmanova_ppl.mcmc.density import write_density
from mmanova_ppl.mcmc.factors import rank_of
from mmanova_ppl.mcmc.finite import finite_covariances
from mmanova_ppl.mcmc.nuts import CHAINS, Settings, run_chains
from mmanova_ppl.mcmc.program import Program
from mmanova_ppl.mcmc.tape import Tape
from mmanova_ppl.priors import KnownCorrelation, Priors
from mmanova_ppl.support import limits
from mmanova_ppl.support.arrays import Floats
from mmanova_ppl.support.errors import MmanovaError, counted

FIRST = Settings(tune=300, target_accept=0.85)
# R-hat on shorter chains passes 1.01 by chance, so these are run in any case, and then thinned.
LEAST_LENGTH = 750
SAFER_LENGTH = 2500
SAFER_DENSE_LIMIT = 300
# nutpie's store of the points, and the levels made from them.
LEVEL_COPIES = 2


def record_program(design: Design, priors: Priors, coordinates: Coordinates) -> Program:
    """Its outputs are the covariances, their log determinants, and each stage's levels."""
    tape = Tape()
    density = write_density(tape, design, priors, coordinates)
    outputs = [density.covariances, density.log_determinants, *density.levels]
    return tape.finish(reduce(add, density.parts.values()), outputs)


def sample_until_converged(
    design: Design,
    priors: Priors,
    draws: int,
    rng: np.random.Generator,
    levels: bool,
    progress: bool,
) -> Draws:
    length = max(-(-draws // CHAINS), 4)
    notes = []
    if CHAINS * length != draws:
        notes.append(f"The draws were rounded up to {CHAINS * length:,}, for {CHAINS} chains.")
    can_converge = CHAINS * length >= LEAST_ESS

    most = int(limits.memory_limit() / memory.level_bytes(design, CHAINS * LEVEL_COPIES))
    if length > most:
        raise MmanovaError(
            "NUTS holds every level's draws while it runs, which would take over "
            f"{limits.memory_limit() / 1e9:.3g} GB (MMANOVA_MEMORY_GB). "
            f"Use at most {CHAINS * most:,} draws (--draws)."
        )

    def attempt(settings: Settings, least: int, dense_limit: int) -> Draws:
        iterations = length * min(-(-least // length), most // length)
        coordinates = choose_coordinates(design, priors, dense_limit)
        return run(design, priors, coordinates, iterations, settings, rng, progress)

    # Threaded BLAS rounds differently with the number of cores, and chains amplify that.
    with threadpool_limits(1, "blas"):
        result = attempt(FIRST, LEAST_LENGTH if can_converge else 1, DENSE_LIMIT)
        verdict = judge(result)
        if verdict.faults and can_converge:
            notes.append(
                f"In a first run of NUTS {' and '.join(verdict.faults)}, "
                "so it was run again with safer settings."
            )
            del result
            safer = Settings(tune=1000, target_accept=0.99 if verdict.diverges else 0.9)
            result = attempt(safer, SAFER_LENGTH, SAFER_DENSE_LIMIT)
            verdict = judge(result)

    converged = can_converge and not verdict.faults
    if not converged:
        faults = verdict.faults or [f"{counted(CHAINS * length, 'draw')} are too few to tell"]
        remedy = "Give weakly identified batches a proper prior such as `HalfT`, or drop them"
        if not (can_converge and verdict.diverges):
            remedy = "Ask for more draws (--draws)"
        notes.append(f"NUTS did not converge: {' and '.join(faults)}. {remedy}.")
    if not levels:
        kept = {term.name: result.levels[term.name] for term in design.terms if not term.factors}
        result = replace(result, levels=kept)
    result = _thinned(result, verdict.iterations // (CHAINS * length))
    return replace(result, notes=tuple(notes), converged=converged)


def run(
    design: Design,
    priors: Priors,
    coordinates: Coordinates,
    length: int,
    settings: Settings,
    rng: np.random.Generator,
    progress: bool = False,
) -> Draws:
    """One run of every chain, in the user's units."""
    program = record_program(design, priors, coordinates)
    try:
        chains = run_chains(program, length, settings, rng, progress)
    except RuntimeError as error:
        raise MmanovaError(
            f"NUTS could not sample this model ({str(error).splitlines()[0]}). "
            "Look for responses that are nearly collinear, or give every batch a proper prior."
        ) from error
    covariances, log_determinants, *working = chains.outputs
    blocks, whitener = coordinates.regression.blocks, coordinates.regression.whitener
    levels = {block.term.name: values for block, values in zip(blocks, working, strict=True)}
    finite = finite_covariances(design, priors, coordinates, levels, covariances[:, :, -1], rng)
    for block in blocks:
        for chain in levels[block.term.name]:
            chain[:] = chain @ block.frame.T
    for term in design.terms:
        if term.name not in levels:
            levels[term.name] = np.zeros((CHAINS, length, term.size, len(whitener)))

    names, size = design.super_names, len(whitener)
    ranks = np.array([rank_of(priors[name], size) for name in names])
    volume = 2 * np.log(np.diag(whitener)).sum()
    matrices = whitener @ covariances @ whitener.T
    superpopulation: CovarianceDraws = DenseCovariances(
        names,
        tuple(ranks.tolist()),
        np.where(ranks == size, log_determinants + volume, -np.inf),
        (matrices + matrices.mT) / 2,
    )
    known = [
        prior.matrix for prior in map(priors.get, names) if isinstance(prior, KnownCorrelation)
    ]
    if len(known) == len(names):
        scales = superpopulation.traces() / [np.trace(matrix) for matrix in known]
        superpopulation = scaled_covariances(names, scales, known)
    ordered = {term.name: levels[term.name] for term in design.terms}
    return Draws("pymc", "nuts", superpopulation, finite, ordered, chains.statistics)


def _thinned(draws: Draws, step: int) -> Draws:
    """One draw in every `step`. It is marked as diverging if any of them diverged."""
    if step == 1:
        return draws

    def thin(values: Floats) -> Floats:
        return values[:, step - 1 :: step].copy()

    def thin_population(population: Any) -> CovarianceDraws:
        drawn = "values" if isinstance(population, DenseCovariances) else "scales"
        fields = {name: thin(getattr(population, name)) for name in (drawn, "log_determinants")}
        return replace(population, **fields)

    statistics: dict[str, Any] = {name: thin(values) for name, values in draws.sample_stats.items()}
    statistics["diverging"] = draws.sample_stats["diverging"].reshape(CHAINS, -1, step).any(axis=2)
    return replace(
        draws,
        superpopulation=thin_population(draws.superpopulation),
        finite=thin_population(draws.finite),
        levels={name: thin(values) for name, values in draws.levels.items()},
        sample_stats=statistics,
    )
