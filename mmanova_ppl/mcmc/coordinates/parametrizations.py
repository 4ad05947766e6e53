"""Unconstrained parametrizations: from free numbers x to the triangle T of Σ = C T Tᵀ Cᵀ, and back.

T is lower triangular with a positive diagonal. The first `rank` numbers of x give that diagonal,
and any others give what lies below it, row by row. Indices i and j count from zero.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from scipy import linalg

from mmanova_ppl.design.linear.forms import Form
from mmanova_ppl.mcmc.coordinates.pilot import PilotEstimate
from mmanova_ppl.mcmc.tensors import Tensor, diagonals, invert_lower
from mmanova_ppl.support.arrays import Floats


class Member(NamedTuple):
    """One of the covariances that share a parametrization."""

    name: str
    form: Form
    pilot: PilotEstimate


class Triangles(NamedTuple):
    """T for each member, and the log Jacobian of the form's free entries, less a constant."""

    values: Tensor
    log_jacobian: Tensor


class Parametrization:
    """Of covariances of one form and size. Arrays have them along their first axis.

    Attributes:
        scaling: C, (member, order, rank), which makes the pilot estimate's T about the identity.
        inverse_scaling: Its left inverse.
        initial_diagonal: The diagonal of T at x = 0.
        n_coordinates: The length of each member's x.
    """

    def __init__(self, members: Sequence[Member]) -> None:
        self.names = [member.name for member in members]
        self.order, self.rank = members[0].form.order, members[0].form.rank
        self.n_coordinates = members[0].form.n_parameters
        self.scaling = np.stack([self.scaling_of(each.form, each.pilot) for each in members])
        # Responses may differ so much in size that `pinv` would drop the small ones.
        sizes = np.linalg.norm(self.scaling, axis=2, keepdims=True)
        sizes[sizes == 0] = 1
        self.inverse_scaling = np.linalg.pinv(self.scaling / sizes) / sizes.mT
        self.initial_diagonal: Floats = np.ones((len(members), self.rank))
        self._lower = np.tril_indices(self.rank, -1)

    def scaling_of(self, form: Form, pilot: PilotEstimate) -> Floats:
        """C for one member."""
        raise NotImplementedError

    def triangles(self, free: Tensor) -> Triangles:
        """T from x, which is (member, coordinate)."""
        raise NotImplementedError

    def coordinates(self, triangles: Tensor, xp: Any) -> Tensor:
        """x from T. `xp` is NumPy or `pytensor.tensor`."""
        raise NotImplementedError

    def triangles_of(self, covariances: Tensor, xp: Any) -> Tensor:
        """T from Σ."""
        return xp.linalg.cholesky(self.inverse_scaling @ covariances @ self.inverse_scaling.mT)

    def _below(self, free: Tensor) -> Tensor:
        """The coordinates that follow the diagonal's, as strictly lower triangles."""
        place = np.zeros((self.rank, self.rank), int)
        place[self._lower] = np.arange(self.rank, self.n_coordinates)
        return free[:, place] * np.tri(self.rank, k=-1)

    def _packed(self, diagonal: Tensor, below: Tensor, xp: Any) -> Tensor:
        rows, columns = self._lower
        return xp.concatenate([diagonal, below[..., rows, columns]], axis=-1)

    def _diagonal(self, values: Tensor) -> Tensor:
        return values[..., None] * np.eye(self.rank)


class PrincipalAxes(NamedTuple):
    """A root of the pilot Σ + N that makes both diagonal, and Σ's share of each of its columns."""

    root: Floats
    reliabilities: Floats


def _principal_axes(form: Form, pilot: PilotEstimate) -> PrincipalAxes:
    """From Σ v = λ N v, within the form's span. A reliability is λ / (1 + λ).

    The largest comes first. A weak axis before a strong one would leave the strong one's row of T
    on a thin sphere.
    """
    root = np.linalg.cholesky(pilot.noise)
    inverse = np.linalg.inv(root)
    if form.rank < form.order:
        within = np.linalg.qr(inverse @ np.linalg.solve(pilot.to_units, form.span)).Q
        root, inverse = root @ within, within.T @ inverse
    ratios, directions = linalg.eigh(inverse @ pilot.covariance @ inverse.T)
    ratios, directions = ratios[::-1], directions[:, ::-1]
    # Rounding must leave nothing to a response that lacks the batch.
    served = form.span.any(axis=1, keepdims=True)
    return PrincipalAxes(
        root=served * (pilot.to_units @ root @ directions * np.sqrt(1 + ratios)),
        reliabilities=ratios / (1 + ratios),
    )


class LogCholesky(Parametrization):
    """T_ii = exp(x_i), and T_ij = x_ij. The Jacobian is Π T_ii^(rank + 1 - i)."""

    def scaling_of(self, form: Form, pilot: PilotEstimate) -> Floats:
        return _principal_axes(form, pilot).root

    def triangles(self, free: Tensor) -> Triangles:
        logs = free[:, : self.rank]
        powers = self.rank + 1 - np.arange(self.rank)
        return Triangles(self._diagonal(pt.exp(logs)) + self._below(free), (logs * powers).sum())

    def coordinates(self, triangles: Tensor, xp: Any) -> Tensor:
        return self._packed(xp.log(diagonals(triangles, xp)), triangles, xp)


class Bartlett(LogCholesky):
    """Below its diagonal T is the inverse of a Bartlett factor A of Σ + N.

        log T_ii = log T⁰_ii + h_i (x_i + γ_i (√(x_i² + 4) - 2))
        A_ii = (T_ii² + 1 - ρ_i)^-½,    A_ij = -s_j x_ij,    T_ij = (A⁻¹)_ij

    An inverse-Wishart's Bartlett entries are independent, so the heavy tails of a batch with few
    levels make no funnel.

    Attributes:
        reliabilities: ρ, Σ's share of Σ + N along each principal axis.
        standard_errors: s, the rough posterior deviation of the entries in each column of A.
        slopes: h, the same for log T_ii.
        skews: γ. On a strong axis T_ii is about an inverse chi, whose log has a short left tail
            and a long right one. The hyperbola evens them out.
    """

    def __init__(self, members: Sequence[Member]) -> None:
        super().__init__(members)
        shares = np.stack([_principal_axes(m.form, m.pilot).reliabilities for m in members])
        counts = np.array([member.pilot.df for member in members])[:, None]
        df = np.maximum(counts - np.arange(self.rank)[::-1], 1)
        self.reliabilities = shares
        self.standard_errors = (counts * shares)[:, None, :] ** -0.5
        self.skews = 0.6 * shares / np.sqrt(df)
        self.slopes = np.minimum((2 * df) ** -0.5 / shares, 0.7) * (1 + self.skews)
        self.initial_diagonal = np.sqrt(shares * (counts / df) ** shares)

    def _total_deviations(self, diagonal: Tensor) -> Tensor:
        """1 / A_ii."""
        return pt.sqrt(diagonal * diagonal + (1 - self.reliabilities))

    def triangles(self, free: Tensor) -> Triangles:
        rank, x = self.rank, free[:, : self.rank]
        hyperbola = pt.sqrt(x * x + 4)
        logs = np.log(self.initial_diagonal) + self.slopes * (x + self.skews * (hyperbola - 2))
        derivatives = 1 + self.skews * x / hyperbola
        diagonal = pt.exp(logs)
        log_jacobian = (logs * (rank + 1 - np.arange(rank)) + pt.log(derivatives)).sum()
        if rank == 1:
            return Triangles(diagonal[..., None], log_jacobian)
        deviations = self._total_deviations(diagonal)
        bartlett = self._diagonal(1 / deviations) - self._below(free) * self.standard_errors
        triangles = self._diagonal(diagonal) + invert_lower(bartlett, rank) * np.tri(rank, k=-1)
        return Triangles(triangles, log_jacobian + (rank - 1) * pt.log(deviations).sum())

    def coordinates(self, triangles: Tensor, xp: Any) -> Tensor:
        diagonal, skews = diagonals(triangles), self.skews
        # This is x + γ √(x² + 4), a quadratic equation for x.
        skewed = pt.log(diagonal / self.initial_diagonal) / self.slopes + 2 * skews
        x = (skewed - skews * pt.sqrt(skewed * skewed + 4 * (1 - skews**2))) / (1 - skews**2)
        deviations = self._total_deviations(diagonal)
        inverse = triangles * np.tri(self.rank, k=-1) + self._diagonal(deviations)
        return self._packed(x, -invert_lower(inverse, self.rank) / self.standard_errors, xp)


class LogVariances(Parametrization):
    """A diagonal Σ. T_ii = exp(x_i / 2), and C has the pilot deviations."""

    def scaling_of(self, form: Form, pilot: PilotEstimate) -> Floats:
        variances = np.diag(pilot.to_units @ pilot.covariance @ pilot.to_units.T)
        return np.sqrt(variances)[:, None] * form.span

    def triangles(self, free: Tensor) -> Triangles:
        return Triangles(self._diagonal(pt.exp(0.5 * free)), free.sum())

    def coordinates(self, triangles: Tensor, xp: Any) -> Tensor:
        return 2 * xp.log(diagonals(triangles, xp))

    def triangles_of(self, covariances: Tensor, xp: Any) -> Tensor:
        members, places = np.arange(len(self.names))[:, None], self.scaling.argmax(axis=1)
        variances = diagonals(covariances, xp)
        variances = variances if self.rank == self.order else variances[..., members, places]
        return self._diagonal(xp.sqrt(variances) / self.scaling.max(axis=1))


class PartialCorrelations(Parametrization):
    """Log variances, and Fisher's z = x_ij / 2 of the canonical partial correlations.

    T_ij = exp(x_i / 2) tanh(z_ij) Π_{k<j} sech(z_ik), with one in place of the tanh where j = i.
    """

    scaling_of = LogVariances.scaling_of

    def triangles(self, free: Tensor) -> Triangles:
        size, strict = self.rank, np.tri(self.rank, k=-1)
        logs, z = 0.5 * free[:, :size], 0.5 * self._below(free)
        rising, falling = pt.exp(z), pt.exp(-z)
        log_sech = (np.log(2) - pt.log(rising + falling)) * strict
        tanh = (rising - falling) / (rising + falling) * strict
        triangles = (tanh + np.eye(size)) * pt.exp(log_sech @ strict.T + logs[..., None])
        log_jacobian = (size + 1) * logs.sum() + (log_sech * (size - np.arange(size))).sum()
        return Triangles(triangles, log_jacobian)

    def coordinates(self, triangles: Tensor, xp: Any) -> Tensor:
        # What a row has left of its length, from each column on.
        lengths = pt.sqrt(triangles**2 @ np.tri(self.rank) + np.tri(self.rank, k=-1).T)
        partial = triangles * np.tri(self.rank, k=-1) / lengths
        return self._packed(2 * pt.log(lengths[..., 0]), 2 * pt.arctanh(partial), xp)


class LogScale(Parametrization):
    """Σ = σ² R, with R known. T = exp(x / 4) I, and C is a multiple of a root of R."""

    def scaling_of(self, form: Form, pilot: PilotEstimate) -> Floats:
        root = np.linalg.cholesky(np.asarray(form.known_matrix))
        whitened = np.linalg.solve(pilot.to_units, root)
        return root * np.sqrt(np.trace(pilot.covariance) / (whitened**2).sum())

    def triangles(self, free: Tensor) -> Triangles:
        return Triangles(self._diagonal(pt.exp(0.25 * free)), 0.5 * free.sum())

    def coordinates(self, triangles: Tensor, xp: Any) -> Tensor:
        return 4 * xp.log(triangles[..., 0, :1])

    def triangles_of(self, covariances: Tensor, xp: Any) -> Tensor:
        return self._diagonal(xp.sqrt(covariances[..., 0, :1]) / self.scaling[:, 0, :1])
