"""`bayes_factor`: the ratio of two models' marginal likelihoods."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from mmanova_ppl.marginal import prepare
from mmanova_ppl.marginal.evidence import log_evidence
from mmanova_ppl.marginal.likelihood import Likelihood
from mmanova_ppl.results.fit import Fit
from mmanova_ppl.results.populations import derived_generator
from mmanova_ppl.support.arrays import Floats, Seed
from mmanova_ppl.support.errors import MmanovaError, listing
from mmanova_ppl.support.seeds import generator_from
from mmanova_ppl.support.threads import one_blas_thread


@dataclass(frozen=True, repr=False)
class BayesFactor:
    """The evidence for the first of two models, against the second.

    Attributes:
        log: The natural log of the ratio. Above zero, it favours the first.
        error: The Monte Carlo standard error of `log`.
    """

    log: float
    error: float
    notes: tuple[str, ...]

    def __repr__(self) -> str:
        which = "first" if self.log > 0 else "second"
        head = (
            f"Log Bayes factor {self.log:.3f} ± {self.error:.3f}, in favour of the {which} model."
        )
        return "\n".join([head, *self.notes])


def _check_proper(fit: Fit, which: str) -> None:
    if not isinstance(fit, Fit):
        raise MmanovaError(f"The {which} argument is a {type(fit).__name__}. Give two fits.")
    fit.draws.diagnostics.require_own_density()
    if improper := [name for name, prior in fit.priors.items() if not prior.is_proper]:
        raise MmanovaError(
            f"In the {which} fit the prior of {listing(improper)} is improper, so there is no "
            'Bayes factor. Fit both models with proper priors, such as priors="half-t", or '
            "compare them with `az.loo`."
        )


def _flat_columns(likelihood: Likelihood) -> sparse.csr_array:
    """X for the coefficients that have flat priors, (value, coefficient), without weights."""
    kinds, found = likelihood.model.kinds, dict[int, sparse.csr_array]()
    for each in likelihood.columns:
        if likelihood.coefficients[each.effect].precision is None:
            part = sparse.kron(each.values / kinds.row_scales[:, None], each.loading, format="csr")
            found[each.effect] = found.get(each.effect, 0) + part
    seen = kinds.observed[kinds.of_row].ravel()
    return sparse.hstack([sparse.csr_array((len(seen), 0)), *found.values()], format="csr")[seen]


def _flat_volume(a: Likelihood, b: Likelihood) -> float:
    """The log of what makes the two models' flat priors the same one."""
    first, second = _flat_columns(a), _flat_columns(b)
    if first.shape == second.shape:
        lengths = np.sqrt(first.power(2).sum(axis=0))
        unit = first / lengths
        change: Floats = np.linalg.solve((unit.T @ unit).toarray(), (unit.T @ second).toarray())
        probe = 1 / np.sqrt(second.power(2).sum(axis=0) * np.arange(2, second.shape[1] + 2))
        if np.linalg.norm(second @ probe - unit @ (change @ probe)) < 1e-6:
            return float(np.log(lengths).sum() - np.linalg.slogdet(change).logabsdet)
    one, other = ({e.name for e in each.model.fixed if e.prior is None} for each in (a, b))
    raise MmanovaError(
        f"The flat prior of {listing(sorted(one ^ other or one))} is improper, and the "
        "two models do not share it, so there is no Bayes factor. Give a slope a `Normal` prior, "
        "or take a factor out of `fixed`."
    )


def _values(fit: Fit) -> Floats:
    return fit.design.rows.response_matrix()


def bayes_factor(a: Fit, b: Fit, *, rng: Seed = None) -> BayesFactor:
    """The Bayes factor of two fits of the same responses, from any engines.

    Every covariance needs a proper prior. Flat terms are allowed if both models have the same
    ones, since their prior's constant then cancels.

    Args:
        rng: A seed or a numpy Generator. By default each fit's own seed decides.
    """
    _check_proper(a, "first")
    _check_proper(b, "second")
    if not np.array_equal(_values(a), _values(b), equal_nan=True):
        raise MmanovaError(
            "A Bayes factor compares models of the same values, and these fits differ in their "
            "rows, responses, offsets or `standardize`. Fit both to one table, without its rows "
            "that either model drops."
        )
    generator = None if rng is None else generator_from(rng)
    with one_blas_thread():
        likelihoods = prepare(a.design, a.priors), prepare(b.design, b.priors)
        volume = _flat_volume(*likelihoods)
        first, second = (
            log_evidence(likelihood, generator or derived_generator(fit, 0, place))
            for place, (fit, likelihood) in enumerate(zip((a, b), likelihoods, strict=True))
        )
    notes = ["A Bayes factor depends on the priors' scales, however much data there is."]
    notes += dict.fromkeys(n for fit in (a, b) for n in fit.notes if "takes its scale from" in n)
    if flat := [each.name for each in likelihoods[0].model.fixed if each.prior is None]:
        notes.append(f"Both models have the flat prior of {listing(flat)}, whose constant cancels.")
    if not (first.is_reliable and second.is_reliable):
        notes.append("A few proposals decided the estimate, so its error may be far larger.")
    error = float(np.hypot(first.error, second.error))
    return BayesFactor(first.log - second.log + volume, error, tuple(notes))
