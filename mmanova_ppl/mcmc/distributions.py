"""The distributions that the twin needs and PyMC lacks. Each is called like one of PyMC's."""

import traceback
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from mmanova_ppl.design.design import Design
from mmanova_ppl.design.relatives.relationships import PedigreeRelationship
from mmanova_ppl.mcmc.tensors import Tensor, diagonals, invert_lower, rows_dot, sparse_dot
from mmanova_ppl.priors import Prior, Priors
from mmanova_ppl.priors.joint import draw_covariances
from mmanova_ppl.priors.noise import noise_of
from mmanova_ppl.support.arrays import Floats
from mmanova_ppl.support.errors import MmanovaError, listing

NORMAL_ROWS = PARTLY_SEEN, SCALAR = "PartlySeenNormal", "ScalarNormal"
LOG_TAU = float(np.log(2 * np.pi))


def _custom(kind: str, signature: str, name: str, *parameters: Tensor, **options: Any) -> Tensor:
    """A variable that starts at its first parameter, unless it says otherwise."""
    options.setdefault("support_point", lambda variable, size, first, *others: first)
    return pm.CustomDist(name, *parameters, class_name=kind, signature=signature, **options)


def _needs_no_real_draw() -> bool:
    """PyMC draws each variable for its shape in a graph, and observed ones for a starting point."""
    callers = (frame.f_globals.get("__name__") for frame, _ in traceback.walk_stack(None))
    return not {"pymc.model_graph", "pymc.initial_point"}.isdisjoint(callers)


def _improper(what: str, remedy: str) -> Callable[..., Floats]:
    def refuse(start: Floats, *others: Any, rng: Any = None, size: Any = None) -> Floats:
        if _needs_no_real_draw():
            return start.copy()
        raise MmanovaError(f"Cannot draw from the prior of {what}, which is improper. {remedy}")

    return refuse


def by_name(design: Design, stack: Tensor) -> dict[str, Tensor]:
    """Each covariance of a stack in which the smaller ones are padded with zeros."""
    largest = max(design.covariance_sizes.values())
    return {
        name: stack[place] if size == largest else stack[place, :size, :size]
        for place, (name, size) in enumerate(design.covariance_sizes.items())
    }


def stacked(design: Design, covariances: Mapping[str, Floats]) -> Floats:
    """The reverse of `by_name`, for NumPy's matrices or for draws of them."""
    sizes = design.covariance_sizes
    leading, largest = covariances[next(iter(sizes))].shape[:-2], max(sizes.values())
    stack = np.zeros((*leading, len(sizes), largest, largest))
    for place, (name, size) in enumerate(sizes.items()):
        stack[..., place, :size, :size] = covariances[name]
    return stack


def Covariances(
    name: str,
    design: Design,
    priors: Priors,
    hyperparameters: Mapping[str, Tensor],
    start: Floats,
    xp: Any = pt,
    **options: Any,
) -> Tensor:
    """Every covariance at once: the paper's prior is a joint one, through U_b = Σ_b + noise."""
    owners = list(hyperparameters)

    def logp(value: Tensor, start: Tensor, *values: Tensor) -> Tensor:
        covariances = by_name(design, value)
        given = {owner: {"theta": theta} for owner, theta in zip(owners, values, strict=True)}
        return sum(
            priors[own].log_density(
                covariance, noise_of(design, own, covariances, pt), xp, **given.get(own, {})
            )
            for own, covariance in covariances.items()
        )

    def random(*parameters: Floats, rng: np.random.Generator, size: Any) -> Floats:
        shape = () if size is None else tuple(size)
        draws = draw_covariances(design, priors, int(np.prod(shape)), rng)
        return stacked(design, draws).reshape(shape + start.shape)

    improper = [own for own in design.covariance_sizes if not priors[own].is_proper]
    refuse = _improper(
        f"the covariance of {listing(improper)}",
        "Give each `HalfT()`, or an `InverseWishart` with a scale and enough `df`.",
    )
    signature = ",".join(["(b,m,m)", *(f"(h{place})" for place in range(len(owners)))])
    options |= {"logp": logp, "random": refuse if improper else random}
    return _custom(
        "Covariances", f"{signature}->(b,m,m)", name, start, *hyperparameters.values(), **options
    )


def Hyperparameters(name: str, owner: str, prior: Any, **options: Any) -> Tensor:
    """The unconstrained hyperparameters of the prior of the covariance `owner`."""
    options["random"] = _improper(f"the covariance of `{owner}`", "Give it `HalfT()`.")
    options["logp"] = lambda value, start: prior.hyper_log_density(value, pt)
    return _custom("Hyperprior", "(h)->(h)", name, np.zeros(prior.n_coordinates), **options)


def Flat(name: str, term: str, start: Floats, *given: Tensor, **options: Any) -> Tensor:
    """As `pm.Flat`, but it names its term when asked for a draw, and its transform gets `given`."""
    shapes = ["(d)" if start.ndim == 1 else "(l,d)", *(("(n,r)", "(n,r,r)") if given else ())]
    options["random"] = _improper(
        f"the flat term `{term}`", "Give the mean or a slope a `Normal`, and leave out `fixed`."
    )
    options["logp"] = lambda value, *parameters: pt.zeros(())
    return _custom("Flat", f"{','.join(shapes)}->{shapes[0]}", name, start, *given, **options)


def PedigreeNormal(
    name: str, pedigree: PedigreeRelationship, covariance: Tensor, size: int, **options: Any
) -> Tensor:
    """N(0, K ⊗ Σ), by K's sparse inverse: a level less its parents' mean is independent of them."""
    factor = pedigree.inverse_factor()

    def logp(value: Tensor, start: Tensor, covariance: Tensor) -> Tensor:
        root = pt.linalg.cholesky(covariance)
        standard = sparse_dot(factor, value) @ invert_lower(root, size).T
        volume = factor.shape[0] * (pt.log(diagonals(root)).sum() + size * LOG_TAU / 2)
        return -0.5 * (standard**2).sum() - volume + size * np.log(factor.diagonal()).sum()

    def random(start: Floats, covariance: Floats, rng: np.random.Generator, size: Any) -> Floats:
        return (
            pedigree.correlate(rng.standard_normal(start.shape)) @ np.linalg.cholesky(covariance).T
        )

    start, options = np.zeros((factor.shape[0], size)), options | {"logp": logp, "random": random}
    return _custom("PedigreeNormal", "(l,d),(d,d)->(l,d)", name, start, covariance, **options)


def Standardised(name: str, centre: Tensor, roots: Tensor, shape: tuple[int, int]) -> Tensor:
    """Rows z such that (centre + z) R is standard normal, each with its own lower triangular R."""

    def logp(value: Tensor, start: Tensor, centre: Tensor, roots: Tensor) -> Tensor:
        standard = rows_dot(centre + value, roots)
        volume = pt.log(diagonals(roots)).sum() - LOG_TAU / 2 * shape[0] * shape[1]
        return -0.5 * (standard * standard).sum() + volume

    def random(start: Floats, centre: Floats, roots: Floats, rng: Any, size: Any) -> Floats:
        standard = rng.standard_normal(centre.shape if size is None else (*size, *shape))
        return np.linalg.solve(roots.mT, standard[..., None])[..., 0] - centre

    parameters, signature = (np.zeros(shape), centre, roots), "(n,r),(n,r),(n,r,r)->(n,r)"
    return _custom("Standardised", signature, name, *parameters, logp=logp, random=random)


def PartlySeenNormal(
    name: str, mean: Tensor, covariance: Tensor, seen: Tensor, size: int, **options: Any
) -> Tensor:
    """Multivariate normal rows, whose density is that of the entries that are `seen`."""

    def logp(value: Tensor, mean: Tensor, covariance: Tensor, seen: Tensor) -> Tensor:
        errors = (pt.switch(seen, value, 0.0) - mean) * seen
        pairs = seen[..., None] * seen[..., None, :]
        root = pt.linalg.cholesky(covariance * pairs + np.eye(size) * (1 - pairs))
        standard = pt.linalg.solve_triangular(
            root, errors, lower=True, b_ndim=1, check_finite=False
        )
        return -(0.5 * (standard**2 + LOG_TAU * seen) + pt.log(diagonals(root))).sum(axis=-1)

    def random(mean: Floats, covariance: Floats, seen: Floats, rng: Any, size: Any) -> Floats:
        standard = rng.standard_normal(mean.shape if size is None else (*size, mean.shape[-1]))
        return mean + (np.linalg.cholesky(covariance) @ standard[..., None])[..., 0]

    options |= {"logp": logp, "random": random}
    return _custom(PARTLY_SEEN, "(d),(d,d),(d)->(d)", name, mean, covariance, seen, **options)


def ScalarStandardised(
    name: str, centre: Tensor, deviation: Tensor, variance: Tensor, shape: tuple[int, ...]
) -> Tensor:
    """A column z such that centre + deviation z is normal with this variance."""

    def logp(
        value: Tensor, start: Tensor, centre: Tensor, deviation: Tensor, variance: Tensor
    ) -> Tensor:
        squares = (centre + deviation * value) ** 2 / variance
        return -0.5 * (squares + pt.log(variance / deviation**2) + LOG_TAU).sum()

    def random(
        start: Floats, centre: Floats, deviation: Floats, variance: Floats, rng: Any, size: Any
    ) -> Floats:
        standard = rng.standard_normal(shape if size is None else (*size, *shape))
        return (standard * np.sqrt(variance) - centre) / deviation

    parameters, signature = (
        (np.zeros(shape), centre, deviation, variance),
        "(n,r),(n,r),(m,r),(r,r)->(n,r)",
    )
    return _custom("ScalarStandardised", signature, name, *parameters, logp=logp, random=random)


def ScalarNormal(name: str, mean: Tensor, covariance: Tensor, **options: Any) -> Tensor:
    """`pm.MvNormal` for one response, with no factorisation."""

    def logp(value: Tensor, mean: Tensor, covariance: Tensor) -> Tensor:
        variance = covariance.squeeze(-1)
        return -0.5 * ((value - mean) ** 2 / variance + pt.log(variance) + LOG_TAU).sum(axis=-1)

    def random(mean: Floats, covariance: Floats, rng: Any, size: Any) -> Floats:
        return rng.normal(mean, np.sqrt(covariance[..., 0]), None if size is None else (*size, 1))

    options |= {"logp": logp, "random": random}
    return _custom(SCALAR, "(d),(d,d)->(d)", name, mean, covariance, **options)


def level_mean(prior: Prior, size: int) -> Floats:
    return np.zeros(size) if prior.level_mean is None else prior.level_mean
