"""Check each catalogue model's hand-written density against the twin's, exactly.

The engines share the design and the priors, so a fault there is one that they agree on. A model's
file shares neither. Given the covariances the twin is normal in its levels, so they integrate out,
and what is left must differ from the file's density by a constant.
"""

import numpy as np

import mmanova_ppl as mm
from mmanova_ppl.support.compat import load_pymc
from models._marginal import Posterior

POINTS, SPREAD = 6, 0.4
# Rounding, in the log density.
TOLERANCE = 1e-5


def _without_levels(target, point: np.ndarray, levels: np.ndarray) -> float:
    """log ∫ p over the columns `levels`, in which the gradient is linear."""
    values, gradients = target.with_gradient(np.vstack([point, point + np.eye(len(point))[levels]]))
    slope = gradients[0, levels]
    precision = slope - gradients[1:, levels]
    peak = values[0] + slope @ np.linalg.solve(precision, slope) / 2
    return peak - np.linalg.slogdet(precision).logabsdet / 2


def gap(model: mm.Model, written: Posterior, rng: np.random.Generator) -> float:
    """The range of the twin's log density less the written one, over some random covariances."""
    load_pymc()
    from mmanova_ppl.mcmc.uncompiled import no_compiler
    from mmanova_ppl.verification.graphs import OverDraws
    from mmanova_ppl.verification.target import TapeTarget

    pymc_model = model.to_pymc("paper")
    twin, inputs = pymc_model.mmanova_twin, pymc_model.value_vars
    outer = [twin.covariance, *twin.hyperparameters.values()]
    with no_compiler():
        start = {name: 0 * value for name, value in pymc_model.initial_point().items()}
        jacobian = pymc_model.logp(outer) - pymc_model.logp(outer, jacobian=False)
        evaluate = OverDraws(inputs, [jacobian, *pymc_model.replace_rvs_by_values(outer)])
    varied = [pymc_model.rvs_to_values[each].name for each in outer]
    values = {
        name: SPREAD * (name in varied) * rng.standard_normal((1, POINTS, *zero.shape))
        for name, zero in start.items()
    }
    target = TapeTarget(pymc_model, start)
    levels = np.concatenate([v.columns for v in target.variables if v.value_name not in varied])
    sizes, gaps = model.design.covariance_sizes, []
    found = evaluate(*(values[each.name][0] for each in inputs))
    for point, volume, stack, *thetas in zip(target.points(values)[0], *found, strict=True):
        matrices = {name: stack[at, :size, :size] for at, (name, size) in enumerate(sizes.items())}
        ours = _without_levels(target, point, levels) - volume
        gaps.append(ours - written.log_density(matrices, *thetas))
    return float(np.ptp(gaps))
