"""Normal draws and densities under one batch's covariance, for every posterior draw at once."""

from dataclasses import dataclass

import numpy as np

from mmanova_ppl.draws import Draws
from mmanova_ppl.draws.scaled import ScaledCovariances
from mmanova_ppl.support.arrays import Booleans, Floats
from mmanova_ppl.support.roots import root_of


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
        return np.sqrt(self.scale) * _times(standard, root_of(self.matrix))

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


def gaussian_of(draws: Draws, name: str, kept: slice) -> Gaussian:
    """The distribution of one block or residual group, in the `kept` draws of each chain."""
    own = draws.superpopulation
    if isinstance(own, ScaledCovariances) and name in own.names:
        position = own.names.index(name)
        scale = own.scales[:, kept, position, None, None]
        return Gaussian(scale, own.correlations[own.which[position]])
    matrix = draws.covariance(name)[:, kept]
    return Gaussian(np.ones((*matrix.shape[:2], 1, 1)), matrix)
