"""The typical error of a fit that was saved in format 1 or 2, so that it gives what it gave."""

from functools import cached_property

import numpy as np

from mmanova_ppl.design.records import RESIDUAL, Residual
from mmanova_ppl.support.arrays import Floats


class AveragedResidual(Residual):
    """Errors whose prior and shares were made with plain means over the rows."""

    def _typical_covariance(self, known: Floats) -> Floats:
        return known.mean(axis=0)

    @cached_property
    def typical_weights(self) -> dict[str, float]:
        if self.weights is None:
            return super().typical_weights
        return {
            name: float(1 / np.mean(1 / self.weights[self._rows_of(name)]))
            for name in (*self.groups, RESIDUAL)
        }

    @cached_property
    def counted_weights(self) -> Floats | None:
        return self.weights
