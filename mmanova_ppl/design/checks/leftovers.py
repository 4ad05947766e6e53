"""What least squares leaves of the responses, for the hints that read the data."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from mmanova_ppl.design.linear.errors import Errors, errors_of
from mmanova_ppl.design.records import Residual, Rows
from mmanova_ppl.design.rows.cells import sum_by
from mmanova_ppl.design.rows.residuals import ResidualFit
from mmanova_ppl.design.structure import Structure
from mmanova_ppl.support.arrays import Floats, Integers

# Of a table with more values, the hints read only the first rows.
_MOST_VALUES, _FEWEST_ROWS = 200_000, 200


@dataclass(frozen=True, eq=False)
class Leftovers:
    design: Structure
    residual: Residual
    fit: ResidualFit

    @property
    def head(self) -> slice:
        return slice(max(_MOST_VALUES // len(self.design.responses), _FEWEST_ROWS))

    @cached_property
    def rows(self) -> Rows:
        return self.design.rows.select(self.head)

    @cached_property
    def row_errors(self) -> Errors:
        return errors_of(self.residual, len(self.design.rows)).select(self.head)

    @property
    def weights(self) -> Floats:
        return self.row_errors.weights

    @cached_property
    def errors(self) -> Floats:
        """The residuals times the roots of their weights, (row, response). NaN where missing."""
        return self.fit.errors(self.head)

    def means(self, groups: Integers, n_groups: int) -> tuple[Floats, Floats]:
        """Each group's mean response, or NaN, and its total weight: both (response, group)."""
        present = ~np.isnan(self.errors.T)
        values = np.where(present, (self.rows.response_matrix() - self.design.cells.shift).T, 0)
        totals = sum_by(groups, present * self.weights, n_groups)
        sums = sum_by(groups, values * self.weights, n_groups)
        return sums / np.where(totals > 0, totals, np.nan), totals

    @np.errstate(divide="ignore", invalid="ignore")
    def differences(self, groups: Integers, fitted: int) -> tuple[Floats, Floats]:
        """Each response's F ratio and p for the residuals' differing between groups, or NaN.

        Args:
            fitted: How many contrasts among the groups the terms already fit.
        """
        present, errors = ~np.isnan(self.errors.T), np.nan_to_num(self.errors.T)
        n_groups = int(groups.max()) + 1
        totals = sum_by(groups, present * self.weights, n_groups)
        between = np.nansum(sum_by(groups, errors * self.weights**0.5, n_groups) ** 2 / totals, 1)
        df = (totals > 0).sum(axis=1) - fitted
        rest = self.fit.dfs * len(self.rows) / len(self.design.rows) - df
        within = ((errors**2).sum(axis=1) - between).clip(0)
        ratios = np.where((df > 0) & (rest >= 1), between / df / (within / rest), np.nan)
        return ratios, special.fdtrc(df, rest, ratios)
