"""Building blocks for the hand-written PyMC models. They use nothing from the library."""

from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt


def flat_covariance(batch: str, size: int, estimates: np.ndarray | None = None) -> Any:
    """The Cholesky factor of a matrix that has a flat prior on its entries.

    With few levels, a ratio's spread grows with its row's diagonal, and NUTS sticks in that funnel.
    Rough `estimates` of the levels give coordinates without it, and leave the target alone.
    """
    logs = pm.Flat(f"log diagonal {batch}", shape=size)
    ratios = pm.Flat(f"ratios {batch}", shape=size * (size - 1) // 2)
    below, guess = np.tril_indices(size, -1), np.eye(size)
    if estimates is not None:
        guess = np.linalg.cholesky(estimates.T @ estimates / len(estimates))
        spreads = 1 + pt.exp(logs[below[0]])
        ratios = ratios * spreads
        pm.Potential(f"spreads {batch}", pt.log(spreads).sum())
    root = guess @ (pt.eye(size)[below].set(ratios) * pt.exp(logs))
    # Σ = A D² Aᵀ, with A unit lower triangular, has the Jacobian Π D_ii^(2 (size - i)).
    pm.Potential(f"jacobian {batch}", logs @ (2.0 * np.arange(size, 0, -1)))
    return root


def paper_prior(batch: str, root: Any, noise: Any = None, replication: Any = 1.0) -> None:
    """|U|^(-(d + 1)/2), where U = Σ_b + Σ_ε / r_b, or Σ_ε itself."""
    total = root @ root.T if noise is None else root @ root.T + noise @ noise.T / replication
    half_log_determinant = pt.log(pt.diagonal(pt.linalg.cholesky(total))).sum()
    pm.Potential(f"prior {batch}", -(root.shape[0] + 1) * half_log_determinant)


def normal_levels(batch: str, root: Any, noise: Any, estimates: np.ndarray) -> Any:
    """Rows from N(0, root rootᵀ), in coordinates that suit a small covariance and a large one.

    Plain non-centred levels keep NUTS out of a few-level posterior's upper tail. These are
    measured from where `estimates`, with errors of root `noise`, would put them. That is only a
    change of variables: poor estimates would slow the sampler and leave its target alone.
    """
    solve = partial(pt.linalg.solve_triangular, lower=True)
    signal = solve(noise, root)
    scale = pt.linalg.cholesky(pt.eye(estimates.shape[1]) + signal.T @ signal)
    centre = solve(scale, signal.T @ solve(noise, estimates.T))
    white = solve(scale.T, centre + pm.Flat(f"z {batch}", shape=estimates.T.shape), lower=False)
    jacobian = -len(estimates) * pt.log(pt.diagonal(scale)).sum()
    pm.Potential(f"levels {batch}", jacobian - (white**2).sum() / 2)
    return (root @ white).T


def report(responses: list[str], roots: dict[str, Any], finite: dict[str, Any]) -> None:
    """Both populations' covariances, under the names that `mm.agreement` looks for."""
    coords = {"batch": list(roots), "finite_batch": list(finite), "response": responses}
    pm.modelcontext(None).add_coords(coords | {"response_bis": responses})
    matrices, square = [root @ root.T for root in roots.values()], ("response", "response_bis")
    pm.Deterministic("covariance", pt.stack(matrices), dims=("batch", *square))
    pm.Deterministic(
        "finite_covariance", pt.stack([*finite.values()]), dims=("finite_batch", *square)
    )
