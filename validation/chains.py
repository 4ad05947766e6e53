"""Correct samplers whose autocorrelation is known, for measuring the harness."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from scipy.signal import lfilter

from mmanova_ppl.checks.agreement.samples import DIMS
from mmanova_ppl.support.arrays import Floats


def labelled(values: Floats, batches: Sequence[str] = ("group", "residual")) -> xr.DataArray:
    responses = [f"y{number + 1}" for number in range(values.shape[-1])]
    coords = {"batch": list(batches), "response": responses, "response_bis": responses}
    return xr.DataArray(values, dims=DIMS, coords=coords)


def inverse_wishart_chains(
    rng: np.random.Generator, length: int = 1000, memory: float = 0.0, size: int = 2, df: int = 3
) -> xr.DataArray:
    """Four chains of two inverse-Wishart matrices, built from autoregressive normals.

    With the default `df` they have no mean. `memory` is the normals' lag-one correlation.
    """
    shocks = rng.standard_normal((4, length, 2, df, size))
    shocks[:, 1:] *= np.sqrt(1 - memory**2)
    rows = lfilter([1.0], [1.0, -memory], shocks, axis=1)
    root = np.linalg.inv(np.linalg.qr(rows, mode="r"))
    return labelled(root @ root.mT)


def sticky(draws: Any, stay: float, seed: int) -> Any:
    """Repeat the last draw with the chance `stay`, as a Metropolis chain does.

    That divides the effective size by (1 + stay) / (1 - stay). It takes a DataArray, a fit, or a
    dict of arrays that start with one axis of draws.
    """

    def repeated(values: Floats) -> Floats:
        moves = np.random.default_rng(seed).random(values.shape[:2]) >= stay
        path = np.maximum.accumulate(np.arange(values.shape[1]) * moves, axis=1)
        return values[np.arange(len(path))[:, None], path]

    if isinstance(draws, xr.DataArray):
        return draws.copy(data=repeated(draws.to_numpy()))
    if isinstance(draws, dict):
        return {name: repeated(values[None])[0] for name, values in draws.items()}
    return replace(draws, draws=draws.draws.taken(repeated))
