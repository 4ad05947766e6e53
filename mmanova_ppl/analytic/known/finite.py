"""Finite-population criteria under known correlations, taken from the draws as they are made."""

from collections.abc import Callable, Sequence

import numpy as np

from mmanova_ppl.analytic.known.levels import KnownLevelSampler
from mmanova_ppl.analytic.run import Run
from mmanova_ppl.design.records import RESIDUAL
from mmanova_ppl.draws import CovarianceDraws, DenseCovariances
from mmanova_ppl.draws.scaled import MOST_DENSE, CovarianceCriteria
from mmanova_ppl.support.arrays import Floats
from mmanova_ppl.support.threads import in_blocks

# Numbers in the largest array of the draws that are made together.
NUMBERS_AT_A_TIME = 1 << 21


def _stacked(parts: Sequence[Floats]) -> Floats:
    """Arrays of (row, response, draw) as one (draw, row, response) array."""
    return np.ascontiguousarray(np.concatenate(parts).transpose(2, 0, 1))


def _log_determinant_with(fixed: Floats) -> Callable[[Floats], Floats]:
    """The function log |FᵀF + XᵀX| of a stack of X, through the smaller of two matrices."""
    scatter = fixed.T @ fixed
    deviations = np.sqrt(np.where(scatter.diagonal() > 0, scatter.diagonal(), 1))
    _, lengths, axes = np.linalg.svd(fixed / deviations, full_matrices=len(fixed) < len(scatter))
    spare = len(scatter) - len(lengths)
    turn = (axes / deviations).T / np.r_[lengths, np.ones(spare)]
    constant = 2 * (np.log(lengths).sum() + np.log(deviations).sum())

    def log_determinant(rows: Floats) -> Floats:
        count = rows.shape[1]
        if count + spare >= len(scatter):
            return np.linalg.slogdet(scatter + rows.mT @ rows)[1]
        # The determinant lemma, bordered by the directions that F does not reach.
        inside, outside = np.split(rows @ turn, [len(lengths)], axis=-1)
        corner = np.zeros((len(rows), spare, spare))
        bordered = np.block([[np.eye(count) + inside @ inside.mT, outside], [outside.mT, corner]])
        return constant + np.linalg.slogdet(bordered)[1]

    return log_determinant


class _Tally:
    """One covariance's criteria, for the scatter of some fixed rows and of each draw's rows."""

    def __init__(self, fixed: Floats, rank: int, divisor: int, draws: int, detailed: bool) -> None:
        d = fixed.shape[1]
        self._fixed, self.rank, self._divisor = fixed, min(rank, d), divisor
        self._squares = (fixed**2).sum(axis=0)[:, None]
        self._log_determinant = _log_determinant_with(fixed) if rank >= d else None
        self.log_determinants = np.full(draws, -np.inf)
        self.traces, self.totals = np.empty((2, draws))
        self.diagonals = np.empty((d * detailed, draws))
        self.matrices = np.empty((d, d, draws)) if d <= MOST_DENSE else None

    def put(self, chosen: slice, parts: Sequence[Floats], ones: Sequence[Floats]) -> None:
        squares = (np.einsum("rjn,rjn->n", part, part) for part in parts)
        self.traces[chosen] = sum(squares, self._squares.sum()) / self._divisor
        sums = [((one @ part) ** 2).sum(axis=0) for one, part in zip(ones, parts, strict=True)]
        self.totals[chosen] = sum(sums, (self._fixed.sum(axis=1) ** 2).sum()) / self._divisor
        if len(self.diagonals):
            squares = (np.einsum("rjn,rjn->jn", part, part) for part in parts)
            self.diagonals[:, chosen] = sum(squares, self._squares) / self._divisor
        if self._log_determinant is not None:
            shift = len(self._squares) * np.log(self._divisor)
            self.log_determinants[chosen] = self._log_determinant(_stacked(parts)) - shift
        if self.matrices is not None:
            rows = _stacked(parts)
            scatter = self._fixed.T @ self._fixed + rows.mT @ rows
            self.matrices[..., chosen] = np.moveaxis(scatter, 0, -1) / self._divisor


def _record(tallies: dict[str, _Tally], run: Run) -> CovarianceDraws:
    def gathered(field: str) -> Floats:
        return run.by_chain(np.stack([getattr(each, field) for each in tallies.values()]))

    ranks = tuple(each.rank for each in tallies.values())
    head = tuple(tallies), ranks, gathered("log_determinants")
    if tallies[RESIDUAL].matrices is not None:
        return DenseCovariances(*head, gathered("matrices"))
    traces = gathered("traces")
    kept = len(tallies[RESIDUAL].diagonals)
    diagonals = gathered("diagonals") if kept else np.empty((*traces.shape, 0))
    return CovarianceCriteria(*head, traces, gathered("totals"), diagonals)


def draw_finite(
    sampler: KnownLevelSampler, residuals: Floats, run: Run, rng: np.random.Generator
) -> tuple[CovarianceDraws, dict[str, Floats]]:
    """The finite-population covariances and the kept levels, for each draw of `run`."""
    design, draws = sampler.design, run.n_draws
    d, ones = len(design.responses), np.ones(len(design.responses))
    tallies = {
        term.name: _Tally(np.empty((0, d)), term.df, term.df, draws, sampler.detailed)
        for term in map(design.term, design.finite_names[:-1])
    }
    rank = len(residuals) + len(design.rows) - design.residual.df
    tallies[RESIDUAL] = _Tally(residuals, rank, len(design.rows), draws, sampler.detailed)
    kept = [term for term in design.terms if sampler.keep_levels or not term.factors]
    levels = {term.name: np.empty((term.n_levels, d, draws)) for term in kept}

    def complete(stream: np.random.Generator, chosen: slice) -> None:
        realised = sampler.draw(stream, [root[..., chosen] for root in run.roots])
        for name, values in realised.levels.items():
            levels[name][..., chosen] = values
        for name, rows in realised.contrasts.items():
            tallies[name].put(chosen, [rows], [sampler.ones.get(name, ones)])
        tallies[RESIDUAL].put(chosen, realised.errors, [*sampler.ones.values(), ones])

    length = int(np.clip(NUMBERS_AT_A_TIME // (d * sampler.rows_per_draw), 32, 4096))
    in_blocks(complete, rng, draws, length)
    by_term = {name: run.by_chain(values) for name, values in levels.items()}
    return _record(tallies, run), by_term
