"""Independent draws of σ²_ε and each σ²_b by numerical inversion, when correlations are known.

In a basis that diagonalises R_b and R_ε, a stratum's coordinates are independent, with variances
σ²_ε (1 + ρ λ_i) for ρ = r_b σ²_b / σ²_ε. Given σ²_ε the strata are independent. So σ²_ε is drawn
from its marginal, with every ρ integrated out, and then each ρ from its conditional.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import exprel

from mmanova_ppl.support.arrays import Floats

POINTS = 129
# A density this many nats below its peak is left out.
DEPTH = 25.0
KNOT_SPACING = 0.05
DRAWS_AT_A_TIME = 512
_STEPS = np.linspace(0, 1, POINTS)


@dataclass(frozen=True, eq=False)
class Spectrum:
    """One stratum in its diagonal basis.

    Attributes:
        ratios: λ_i, the eigenvalues of R_b relative to R_ε.
        squares: Each coordinate's sum of squares, on `df` degrees of freedom.
    """

    ratios: Floats
    squares: Floats
    df: int


def _spread(low: Floats, high: Floats) -> Floats:
    return low[:, None] + (high - low)[:, None] * _STEPS


def _zoom(
    log_density: Callable[[Floats], Floats], low: Floats, high: Floats
) -> tuple[Floats, Floats]:
    """Narrow each row's grid until its density fills half of it. Returns grids and densities."""
    while True:
        grid = _spread(low, high)
        values = log_density(grid)
        inside = values >= values.max(axis=1, keepdims=True) - DEPTH
        first = np.maximum(inside.argmax(axis=1) - 1, 0)
        last = np.minimum(POINTS - inside[:, ::-1].argmax(axis=1), POINTS - 1)
        settled = (last - first > POINTS // 2) | (high - low < 1e-12)
        if settled.all():
            return grid, values
        rows = np.arange(len(grid))
        low = np.where(settled, low, grid[rows, first])
        high = np.where(settled, high, grid[rows, last])


def _cell_masses(values: Floats) -> Floats:
    """Each cell's mass over that at the row's peak, with the log density linear in the cell."""
    upper = np.maximum(values[:, :-1], values[:, 1:]) - values.max(axis=1, keepdims=True)
    return np.exp(upper) * exprel(-np.abs(np.diff(values)))


def _log_integral(grid: Floats, values: Floats) -> Floats:
    return values.max(axis=1) + np.log(_cell_masses(values).sum(axis=1) * (grid[:, 1] - grid[:, 0]))


def _invert(grid: Floats, values: Floats, count: int, rng: np.random.Generator) -> Floats:
    """One draw from each of `count` rows, or `count` draws from a single row."""
    cumulative = np.cumsum(_cell_masses(values), axis=1)
    cell = (cumulative[:, :-1] < rng.random((count, 1)) * cumulative[:, -1:]).sum(axis=1)
    rows = np.arange(count) % len(grid)
    rise = values[rows, cell + 1] - values[rows, cell]
    fall = np.maximum(np.abs(rise), 1e-9)
    from_top = -np.log1p(rng.uniform(1e-16, 1, count) * np.expm1(-fall)) / fall
    within = np.where(rise > 0, 1 - from_top, from_top)
    return grid[rows, cell] + within * (grid[rows, 1] - grid[rows, 0])


class _Conditional:
    """A stratum's joint log density in u = log σ²_ε and y = log(1 + ρ max λ).

    It depends on the coordinates through two smooth functions of y, which are tabulated once.
    """

    def __init__(self, spectrum: Spectrum, least_noise: float) -> None:
        d = len(spectrum.ratios)
        self.count = spectrum.df * d
        self.largest = spectrum.ratios.max()
        ratios, group, repeats = np.unique(
            spectrum.ratios / self.largest, return_inverse=True, return_counts=True
        )
        squares = np.bincount(group, spectrum.squares)
        self.reach = np.log1p((squares / ratios).sum() / self.count / least_noise)
        self.reach += _tail(self.count)
        knots = np.linspace(0, self.reach, int(self.reach / KNOT_SPACING) + 4)
        growth = 1 + np.expm1(knots)[:, None] * ratios
        # The exponent's 1 / d is the prior, and `knots` is the Jacobian.
        volume = knots - (spectrum.df / 2 + 1 / d) * (np.log(growth) @ repeats)
        self._table = CubicSpline(knots, np.column_stack([volume, (1 / growth) @ squares]))

    def log_density(self, log_noise: Floats, grid: Floats) -> Floats:
        volume, squares = np.moveaxis(self._table(grid), -1, 0)
        return volume - (self.count * log_noise[:, None] + squares / np.exp(log_noise)[:, None]) / 2

    def grids(self, log_noise: Floats) -> tuple[Floats, Floats]:
        low = np.zeros(len(log_noise))
        return _zoom(partial(self.log_density, log_noise), low, low + self.reach)

    def draw(self, knots: Floats, log_noise: Floats, rng: np.random.Generator) -> Floats:
        """ρ for each `log_noise`, on a grid that spans those of the two nearest `knots`."""
        grids = self.grids(knots)[0]
        lows, highs = grids[:, 0], grids[:, -1]
        lows, highs = np.minimum(lows[:-1], lows[1:]), np.maximum(highs[:-1], highs[1:])
        drawn = []
        for chunk in np.array_split(log_noise, -(-len(log_noise) // DRAWS_AT_A_TIME)):
            cell = np.searchsorted(knots[1:-1], chunk)
            grid = _spread(lows[cell], highs[cell])
            drawn.append(_invert(grid, self.log_density(chunk, grid), len(chunk), rng))
        return np.expm1(np.concatenate(drawn)) / self.largest


def _tail(count: int) -> float:
    """How far above its mode the log of an inverse chi-square has fallen by `DEPTH`, at most."""
    return 2 + 2 * DEPTH / count


def draw_variances(
    spectra: Sequence[Spectrum],
    residual_squares: float,
    residual_count: int,
    draws: int,
    rng: np.random.Generator,
) -> Floats:
    """Draws of each r_b σ²_b, then of σ²_ε: (draw, batch).

    Args:
        residual_squares: tr(R_ε⁻¹ SS_ε), on `residual_count` = ν_ε d degrees of freedom.
    """
    all_squares = residual_squares + sum(each.squares.sum() for each in spectra)
    all_count = residual_count + sum(each.df * len(each.ratios) for each in spectra)
    low = np.log(residual_squares / all_count) - 5
    high = np.log(all_squares / residual_count) + _tail(residual_count)
    strata = [_Conditional(each, np.exp(low)) for each in spectra]

    def log_marginal(grid: Floats) -> Floats:
        own = -(residual_count * grid + residual_squares / np.exp(grid)) / 2
        return own + sum(_log_integral(*each.grids(grid[0])) for each in strata)

    grid, values = _zoom(log_marginal, np.array([low]), np.array([high]))
    log_noise = _invert(grid, values, draws, rng)
    ratios = [each.draw(grid[0], log_noise, rng) for each in strata]
    return np.column_stack([*ratios, np.ones(draws)]) * np.exp(log_noise)[:, None]
