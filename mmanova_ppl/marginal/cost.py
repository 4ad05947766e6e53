"""How large a model is for the marginal engine, and about how long it takes to converge."""

from itertools import combinations_with_replacement

from mmanova_ppl.design.linear.model import LinearModel
from mmanova_ppl.marginal.likelihood import shared_root
from mmanova_ppl.marginal.posterior import may_be_guided

# The nanoseconds of a prior's density and the algebra around it, for each covariance and proposal.
PRIOR_COST = 3000.0
# Hyperparameters tie a covariance to a thin ridge, which takes this many times the steps.
RIDGES = 30


def n_parameters(model: LinearModel) -> int:
    """The length of θ."""
    return sum(
        each.form.n_parameters
        + (each.prior.n_coordinates if each.prior.hyperparameter_names else 0)
        for each in model.covariances
    )


def n_entries(model: LinearModel) -> float:
    """About how many numbers the map from θ to Q has, short of any dense basis."""
    design, kinds = model.design, len(model.kinds)
    d = len(design.responses) if shared_root(model) is None else 1
    pairs = combinations_with_replacement(design.terms, 2)
    sizes = (a.n_levels * (1 if a is b else b.n_levels) for a, b in pairs)
    return float(d * d * sum(min(len(design.rows), kinds * size) for size in sizes))


def seconds(model: LinearModel, cost: float) -> float:
    """Of one core, for 4,000 draws, if one likelihood takes `cost` nanoseconds."""
    size = n_parameters(model)
    steps = 8000 + 1500 * size + 12 * size**3
    if any(each.prior.hyperparameter_names for each in model.covariances):
        steps *= RIDGES
    likelihoods = 5000 + 15 * size**2 if may_be_guided(size, cost) else steps
    priors = steps * PRIOR_COST * (1 + len(model.covariances))
    return 0.06 + 1e-9 * (priors + 1.2 * likelihoods * cost)


def factorisation_seconds(model: LinearModel) -> float:
    """A guess without ordering: all but the largest effect fills in, or a third of relatives."""
    d = len(model.design.responses) if shared_root(model) is None else 1
    sizes = sorted(d * len(each.terms) * each.terms[0].n_levels for each in model.effects)
    is_related = any(each.relationship is not None for each in model.random)
    filled = sum(sizes) / 3 if is_related else sum(sizes[:-1])
    return 1e-9 * filled**3 / 3 + 2e-7 * n_entries(model)
