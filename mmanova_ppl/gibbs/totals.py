"""The covariances' priors, as the tables that the compiled sweep reads."""

from typing import Any

import numpy as np

from mmanova_ppl.design.design import Design
from mmanova_ppl.gibbs.compiled.tables import Hierarchy, Totals
from mmanova_ppl.priors import Prior, Priors
from mmanova_ppl.priors.noise import noise_parts
from mmanova_ppl.support.arrays import Floats

HALF_T_FAMILIES = ("half_t", "diagonal")


def is_supported(prior: Prior) -> bool:
    if prior.structure == "level" or prior.tag in HALF_T_FAMILIES:
        return True
    is_wishart = prior.wishart() is not None or bool(prior.hyperparameter_names)
    return prior.structure == "full" and prior.on_total and is_wishart


def any_root(matrices: Floats) -> Floats:
    """Roots of positive semidefinite matrices."""
    values, vectors = np.linalg.eigh(matrices)
    return vectors * np.sqrt(values.clip(0))[..., None, :]


def _phantoms(scale: Floats, df: float, widest_part: int) -> tuple[int, float, float]:
    """A Bartlett factor can stand for a whole number of zeros, or any number that is large."""
    given, count = len(scale) * bool(scale.any()), df + len(scale) + 1
    used = count if count - given > widest_part - 1 else max(np.ceil(count - 1e-9), given)
    return given, used, count - used if abs(count - used) > 1e-9 else 0.0


def totals_of(design: Design, priors: Priors, frames: Floats) -> Totals:
    """`frames` is `Problem.frames`."""
    names, sizes = list(design.covariance_sizes), list(design.covariance_sizes.values())
    d, largest = len(design.responses), max(sizes)
    known, scales = np.zeros((2, len(names), largest, largest))
    phantoms, half_t, powers = (
        np.zeros((len(names), 3)),
        np.zeros((len(names), 2)),
        np.ones(len(names)),
    )
    parts, loadings = [], []
    for place, (name, m) in enumerate(zip(names, sizes, strict=True)):
        prior, (frame, inverse) = priors[name], frames[:, :m, :m]
        # With hyperparameters, each sweep starts by setting Ψ and κ.
        wishart = (
            (frame @ frame.T, float(largest)) if prior.hyperparameter_names else prior.wishart()
        )
        if wishart is None:
            numbers = prior.saved()
            eta = numbers.get("eta", 0.0) if m > 1 else 0.0
            half_t[place], powers[place] = (numbers["df"], eta), 2 * eta - 1 if eta else 0
            scales[place, :m, :m] = frame / numbers["scale"][:, None]
            continue
        noise = noise_parts(design, name)
        known[place, :m, :m] = any_root(inverse @ noise.known @ inverse.T)
        scales[place, :m, :m] = any_root(inverse @ wishart[0] @ inverse.T)
        own = [(name, np.eye(m // d)), *noise.parts]
        phantoms[place] = _phantoms(
            wishart[0], wishart[1], max(m, *(d * each.shape[1] for _, each in own))
        )
        if name in design.residual.groups:
            phantoms[place, 1:] = wishart[1] + m + 1, 0
        for other, loading in own:
            parts.append((place, names.index(other)))
            loadings.append(np.zeros((largest, largest)))
            loadings[-1][:m, : d * loading.shape[1]] = np.kron(loading, np.eye(d))
    return Totals(
        np.array(sizes, np.intp),
        np.array(parts, np.intp).reshape(-1, 2),
        np.array(loadings).reshape(-1, largest, largest),
        known,
        scales,
        phantoms,
        half_t,
        powers,
        half_t[:, 0] > 0,
    )


def hierarchy_of(design: Design, priors: Priors, frames: Floats) -> Hierarchy:
    """Its θs are left for each chain to start."""
    own: dict[int, Any] = {
        place: priors[name]
        for place, name in enumerate(design.covariance_sizes)
        if priors[name].hyperparameter_names
    }
    largest = max(design.covariance_sizes.values())
    owners = np.array(
        [(place, prior.n_coordinates) for place, prior in own.items()], np.intp
    ).reshape(-1, 2)
    constants = np.zeros((len(own), largest + 2, largest))
    for padded, prior in zip(constants, own.values(), strict=True):
        height, width = prior.constants.shape
        padded[:height, :width] = prior.constants
    return Hierarchy(owners, np.zeros((len(own), owners[:, 1].max(initial=0))), constants, frames)
