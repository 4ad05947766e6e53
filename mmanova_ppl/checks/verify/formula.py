"""Check a formula for the posterior exactly: its log, less the model's, must be a constant."""

import numpy as np

from mmanova_ppl.checks.pymc_models import Arrays, FreeVariables
from mmanova_ppl.draws.variables import Function, at_each_draw
from mmanova_ppl.draws.verification import FormulaCheck
from mmanova_ppl.mcmc.uncompiled import no_compiler
from mmanova_ppl.support.arrays import Floats
from mmanova_ppl.support.errors import MmanovaError, listing
from mmanova_ppl.verification.graphs import OverDraws, without_checks

# So many draws are used, each as it is and thrown further out, where a wrong tail would show.
DRAWS, THROW = 40, 1.0
# The rounding error allowed: this much, and this share of the log density.
TOLERANCES = {"float64": (1e-6, 1e-9), "float32": (1e-3, 1e-5)}


class _Gaps:
    """The formula less the model's log density, at points given by their unconstrained values."""

    def __init__(self, free: FreeVariables, formula: Function) -> None:
        self.free, self.formula = free, formula
        with no_compiler(free.model):
            densities = without_checks([free.model.logp(jacobian=each) for each in (False, True)])
        self.densities = OverDraws(free.values, densities)
        singles = any(each.dtype == "float32" for each in free.values)
        self.tolerances = TOLERANCES["float32" if singles else "float64"]

    def __call__(self, values: Arrays, jacobian: bool = False) -> tuple[Floats, Floats]:
        """The gaps and their tolerances. NaN where the model has no density."""
        theirs = self.densities(*(values[each.name] for each in self.free.values))[jacobian]
        gaps, inside = np.full(len(theirs), np.nan), np.isfinite(theirs)
        if inside.any():
            points = self.free.constrained({name: each[inside] for name, each in values.items()})
            ours = at_each_draw("log_density", self.formula, points)
            if ours.size != inside.sum():
                raise MmanovaError(
                    f"`log_density` returned the shape {ours.shape[1:]}. Sum it to one number."
                )
            gaps[inside] = np.where(np.isfinite(ours), ours, np.inf).ravel() - theirs[inside]
        return gaps, self.tolerances[0] + self.tolerances[1] * np.abs(theirs)


def _differ(gaps: Floats, others: Floats | np.floating, tolerances: Floats) -> bool:
    return bool((np.abs(gaps - others) > tolerances).any())


def _points(free: FreeVariables, values: Arrays, rng: np.random.Generator) -> Arrays:
    count = len(values[free.values[0].name])
    chosen, points = rng.choice(count, DRAWS, replace=count < DRAWS), {}
    for value in free.values:
        own = values[value.name]
        low, high = np.quantile(own, [0.16, 0.84], axis=0)
        spread = np.where(high > low, (high - low) / 2, 0.1) * value.dtype.startswith("float")
        throws = THROW * spread * rng.standard_normal(own[chosen].shape)
        points[value.name] = np.concatenate([own[chosen], own[chosen] + throws])
    return points


def check_formula(
    free: FreeVariables, formula: Function, values: Arrays, rng: np.random.Generator
) -> FormulaCheck:
    """`values` are the unconstrained draws, pooled and finite."""
    gaps_at, points = _Gaps(free, formula), _points(free, values, rng)
    gaps, tolerances = gaps_at(points)
    count = int((~np.isnan(gaps)).sum())
    if count < 2:
        finding = "`log_density` could not be checked: the model has no density at these draws."
        return FormulaCheck(count, np.nan, finding=finding)
    if broken := int(np.isinf(gaps).sum()):
        finding = f"`log_density` is not finite at {broken} of {count} points where the model's is."
        return FormulaCheck(count, np.inf, finding=finding)
    gap = float(np.nanmax(gaps) - np.nanmin(gaps))
    if not _differ(gaps, np.nanmedian(gaps), tolerances):
        return FormulaCheck(count, gap)

    failed = []
    for own, value in zip(free.own, free.values, strict=True):
        moved, more = gaps_at(points | {value.name: np.roll(points[value.name], 1, axis=0)})
        failed += [own.name] * _differ(moved, gaps, tolerances + more)
    finding = f"`log_density` is not the model's: their difference varies by {gap:.2g}"
    finding += f", and changes with {listing(failed)}." if failed else "."
    if right := [each.name for each in free.own if each.name not in failed and failed]:
        finding += f" Every factor that holds {listing(right)} is right."
    transformed = gaps_at(points, jacobian=True)[0]
    if not _differ(transformed, np.nanmedian(transformed), tolerances):
        finding += " It is the density of PyMC's transformed variables. Leave out the Jacobian."
    return FormulaCheck(count, gap, tuple(failed), finding)
