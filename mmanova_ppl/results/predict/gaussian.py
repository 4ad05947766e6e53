"""Normal draws and densities under one batch's covariance, for every posterior draw at once."""

from dataclasses import dataclass

import numpy as np

from mmanova_ppl.draws import CovarianceDraws
from mmanova_ppl.draws.scaled import ScaledCovariances
from mmanova_ppl.support.arrays import Booleans, Floats


@dataclass(frozen=True, eq=False)
class Gaussian:
    """N(0, scale × matrix). With a known correlation, all draws share one matrix.

    Attributes:
        scale: (chain, draw, 1, 1).
        matrix: (chain, draw, response, response), or (response, response).
    """

    scale: Floats
    matrix: Floats

    def colour(self, standard: Floats) -> Floats:
        """Give this covariance to standard normal (chain, draw, row, response)."""
        # The correlations' symmetric root allows a singular matrix and any mix of units.
        spread = np.sqrt(np.einsum("...ii->...i", self.matrix))[..., None, :]
        values, vectors = np.linalg.eigh(self.matrix / spread / spread.mT)
        root = (vectors * np.sqrt(np.maximum(values, 0))[..., None, :]) @ vectors.mT * spread
        return np.sqrt(self.scale) * _times(standard, root)

    def log_density(self, values: Floats, present: Booleans) -> Floats:
        """The log density, (chain, draw, row), of the `present` responses of `values`."""
        factor = np.linalg.cholesky(self.matrix[..., present, :][..., present])
        whitened = _times(values[..., present], np.linalg.inv(factor).mT)
        log_root = np.log(np.einsum("...ii->...i", factor)).sum(axis=-1, keepdims=True)
        scale = self.scale[..., 0]
        squares = np.einsum("...i,...i->...", whitened, whitened) / scale
        return -(squares + present.sum() * np.log(2 * np.pi * scale)) / 2 - log_root


def _times(rows: Floats, matrix: Floats) -> Floats:
    if matrix.ndim > 2:
        return rows @ matrix
    # One large product is far faster than one for each draw.
    return (rows.reshape(-1, len(matrix)) @ matrix).reshape(rows.shape)


def gaussian_of(covariances: CovarianceDraws, batch: str, kept: slice) -> Gaussian:
    """One batch's distribution in the `kept` draws of each chain."""
    position = covariances.names.index(batch)
    if isinstance(covariances, ScaledCovariances):
        scale = covariances.scales[:, kept, position, None, None]
        return Gaussian(scale, covariances.correlations[covariances.which[position]])
    matrix = covariances.matrices()[:, kept, position]
    return Gaussian(np.ones((*matrix.shape[:2], 1, 1)), matrix)
