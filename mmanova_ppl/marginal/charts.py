"""Free coordinates for one covariance: Ω = C T Tᵀ Cᵀ, with C fixed and T lower triangular.

The first coordinates are logs that size T's rows, and the rest fill it below the diagonal. A chart
is centred on a guess of Ω, which changes how fast the posterior is explored but not what it is.
"""

from dataclasses import dataclass

import numpy as np

from mmanova_ppl.design.linear.forms import Form
from mmanova_ppl.support import triangles
from mmanova_ppl.support.arrays import Floats


@dataclass(frozen=True, eq=False)
class Chart:
    """Ω without correlations to estimate: T is diagonal.

    Attributes:
        axes: C.
    """

    form: Form
    axes: Floats

    def triangle(self, free: Floats) -> tuple[Floats, Floats]:
        """T for each row of `free`, and its log Jacobian less `log_volume`."""
        return np.exp(free)[..., None] * np.eye(self.form.rank), 2 * free.sum(axis=1)

    @property
    def log_volume(self) -> float:
        """What C adds to the log Jacobian of Ω's free entries."""
        power = 2 * self.form.n_parameters / self.form.rank
        return power * float(np.linalg.slogdet(self.axes).logabsdet)

    def _below(self, free: Floats) -> Floats:
        return self.form.factor(np.where(np.arange(free.shape[1]) < self.form.rank, 0, free))


@dataclass(frozen=True, eq=False)
class Correlations(Chart):
    """Log standard deviations, and Fisher's z of the partial correlations, as half-t priors suit.

    Attributes:
        origin: The guess's z, below the diagonal.
    """

    origin: Floats

    def triangle(self, free: Floats) -> tuple[Floats, Floats]:
        rank = self.form.rank
        logs, z = free[:, :rank], self.origin + self._below(free)
        log_sech = np.log(2) - np.logaddexp(z, -z)
        lengths = np.exp(np.cumsum(log_sech, axis=2) - log_sech + logs[..., None])
        volume = (rank + 1) * logs.sum(axis=1) + log_sech.sum(axis=1) @ (rank - np.arange(rank))
        return (np.tanh(z) + np.eye(rank)) * lengths, volume


@dataclass(frozen=True, eq=False)
class Bartlett(Chart):
    """Below its diagonal, T is the inverse of a Bartlett factor of Ω plus the noise.

    An inverse-Wishart's Bartlett entries are independent, so few levels make no funnel.

    Attributes:
        shares: The guess's share of Ω plus the noise along each axis, largest first.
    """

    shares: Floats

    def triangle(self, free: Floats) -> tuple[Floats, Floats]:
        rank, unit = self.form.rank, np.eye(self.form.rank)
        diagonal = np.sqrt(self.shares) * np.exp(free[:, :rank])
        totals = np.sqrt(diagonal**2 + 1 - self.shares)
        triangle = triangles.invert_lower(unit / totals[..., None] - self._below(free))
        triangle[:, np.arange(rank), np.arange(rank)] = diagonal
        volume = (np.log(self.shares) / 2 + free[:, :rank]) @ (rank + 1.0 - np.arange(rank))
        return triangle, volume + (rank - 1) * np.log(totals).sum(axis=1)


def chart_about(form: Form, guess: Floats, noise: Floats | None) -> Chart:
    """`noise` is what the prior adds to Ω, or None if the prior is on Ω itself."""
    if form.n_parameters <= form.rank:
        return Chart(form, np.linalg.cholesky(guess))
    if noise is None:
        lower = np.linalg.cholesky(guess)
        # What each row has left of its length, from each column on.
        lengths = np.sqrt(lower**2 @ np.tri(form.rank) + np.tri(form.rank, k=-1).T)
        origin = np.arctanh(np.tril(lower / lengths, -1))
        return Correlations(form, np.diag(np.sqrt(guess.diagonal())), origin)
    root = np.linalg.cholesky(guess + noise)
    whitened = triangles.solve_lower(root, np.linalg.cholesky(guess))
    directions, lengths, _ = np.linalg.svd(whitened)
    return Bartlett(form, root @ directions, (lengths**2).clip(1e-300, 1))
