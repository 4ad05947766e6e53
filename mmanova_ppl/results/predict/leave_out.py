"""The log-likelihood of each level's rows together, with that level's own effects integrated out.

For the rows j of one level, with Z the effects that no other rows have, and e what the other terms
leave, it is log N(e_j; Z m, Z G Zᵀ + R_j). The mean m is zero, unless relatives inform it.
`az.loo` on these values estimates how well the model predicts a level that it has not seen.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import xarray as xr
from scipy import sparse

from mmanova_ppl.design.design import Design
from mmanova_ppl.design.formula.shapes import find_name
from mmanova_ppl.design.linear.model import Effect, LinearModel, linear_model
from mmanova_ppl.design.records import Term
from mmanova_ppl.design.rows.cells import number_combinations
from mmanova_ppl.design.terms.margins import probe
from mmanova_ppl.draws.finite import NUMBERS_AT_A_TIME
from mmanova_ppl.priors.matrices import semidefinite_root
from mmanova_ppl.results.labels import label, not_kept
from mmanova_ppl.results.populations import fixed_factors, in_population
from mmanova_ppl.results.posterior import Posterior
from mmanova_ppl.results.predict.new_levels import members
from mmanova_ppl.support import triangles
from mmanova_ppl.support.arrays import Floats, Integers
from mmanova_ppl.support.errors import MmanovaError
from mmanova_ppl.support.names import joined

BY_ROW = "Use log_likelihood=True, which leaves out one row at a time."


def _grouping(design: Design, name: str) -> tuple[str, Integers, list[str]]:
    """Its name as the design spells it, each row's level, and the levels' labels."""
    known = {t.name: t.factors for t in design.terms if t.factors}
    known |= {factor: (factor,) for factor in design.rows.codes}
    name = find_name(name, list(known), "log_likelihood")
    if not all(factor in design.rows.codes for factor in known[name]):
        raise MmanovaError(f"A row may belong to several levels of `{name}`. {BY_ROW}")
    columns = [design.rows.codes[factor] for factor in known[name]]
    of_row, codes = number_combinations(columns, len(design.rows))
    labels = [design.factors[factor].labels for factor in known[name]]
    spelled = [tuple(own[code] for own, code in zip(labels, each, strict=True)) for each in codes]
    return name, of_row, list(joined(spelled))


def _is_within(design: Design, term: Term, of_row: Integers) -> bool:
    """Whether each of the term's levels has rows in one group only."""
    entries = design.indicators(term).tocoo()
    owner = np.zeros(term.n_levels, np.intp)
    owner[entries.col] = of_row[entries.row]
    return bool(term.factors) and bool((owner[entries.col] == of_row[entries.row]).all())


@dataclass(frozen=True, eq=False)
class _Integrated:
    """A random effect whose levels each lie within one group.

    Attributes:
        roots: Of its Σ, (draw, term × response, column).
        precision: K⁻¹, if its levels are related.
    """

    effect: Effect
    roots: Floats
    precision: sparse.csr_array | None

    def given_others(
        self, chosen: Integers, levels: dict[str, Floats]
    ) -> tuple[Floats, list[Floats]]:
        """A root of K among some levels given the rest, and each term's mean, if not zero."""
        term = self.effect.terms[0]
        if self.precision is None:
            if not term.centred:
                return np.eye(len(chosen)), []
            unit = sparse.eye_array(term.n_levels, format="csc")[:, chosen].toarray()
            return semidefinite_root(term.centre(unit)[chosen]), []
        rows = self.precision[chosen]
        near, covariance = np.unique(rows.indices), np.linalg.inv(rows[:, chosen].toarray())
        regression = np.equal.outer(chosen, near) - covariance @ rows[:, near].toarray()
        means = [regression @ levels[each.name][:, near] for each in self.effect.terms]
        return np.linalg.cholesky(covariance), means


def _precision(effect: Effect) -> sparse.csr_array | None:
    if (related := effect.relationship) is None:
        return None
    if related.has_sparse_inverse:
        return related.inverse()
    variances, axes = np.linalg.eigh(np.asarray(related))
    if variances[0] < 1e-9 * variances[-1]:
        raise MmanovaError(
            f"The relationship matrix of `{effect.name}` is singular, so the other levels may fix "
            f"one that is left out. Add a little to its diagonal. Or: {BY_ROW}"
        )
    return sparse.csr_array((axes / variances) @ axes.T)


def _check_free(design: Design, term: Term, name: str, of_row: Integers) -> None:
    """Refuse zero sums that tie one group's levels to another's. A main effect's is undone."""
    if not term.centred or (
        len(term.factors) == 1 and term.centred[0] not in fixed_factors(design)
    ):
        return
    columns = design.indicators(term)
    inside = np.abs(columns[of_row == 0]).sum(axis=0) > 0
    reached = columns @ term.centre(probe(term.n_levels) * inside[:, None])
    if np.abs(reached[of_row != 0]).max() > 1e-10:
        raise MmanovaError(
            f"`{term.name}` sums to zero over the levels of `{name}`, so none can be left out "
            'alone. Fit again with interactions="free".'
        )


def _integrated(
    fit: Posterior, model: LinearModel, name: str, of_row: Integers
) -> Iterator[_Integrated]:
    for effect in model.effects:
        if not all(_is_within(model.design, term, of_row) for term in effect.terms):
            continue
        if effect.covariance is None:
            raise MmanovaError(
                f"`{effect.name}` is fixed, so nothing predicts a level of `{name}` that is left "
                f"out. Take it out of `fixed`. Or: {BY_ROW}"
            )
        _check_free(fit.design, fit.design.term(effect.terms[0].name), name, of_row)
        matrices = fit.draws.covariance(effect.name)
        roots = semidefinite_root(matrices.reshape(-1, *matrices.shape[2:]))
        yield _Integrated(effect, roots, _precision(effect))


class _Groups:
    """Works out one group's values for some draws."""

    def __init__(self, fit: Posterior, name: str, of_row: Integers) -> None:
        free = in_population(fit, "super")
        self.model = model = linear_model(free.design, fit.priors)
        self.integrated = list(_integrated(fit, model, name, of_row))
        if not self.integrated:
            raise MmanovaError(f"No batch has its levels within those of `{name}`. {BY_ROW}")
        own = {t.name for each in self.integrated for t in each.effect.terms}
        related = {t.name for t in model.design.batches if t.relationship is not None}
        self.others = [term for term in model.design.terms if term.name not in own]
        self.levels = {}
        for term in (t for t in model.design.terms if t.name not in own - related):
            if term.name not in free.draws.levels:
                raise not_kept(term.name)
            values = free.draws.levels[term.name]
            self.levels[term.name] = values.reshape(-1, *values.shape[2:])
        self.parts = {term.name: model.parts(term) for term in model.design.terms}
        self.responses, d = np.nan_to_num(model.responses()), len(model.design.responses)
        self.residuals = np.empty((np.prod(fit.draws.shape), len(model.residuals), d, d))
        for place, each in enumerate(model.residuals):
            self.residuals[:, place] = fit.draws.covariance(each.name).reshape(-1, d, d)

    def _used(self, terms: tuple[Term, ...], rows: Integers) -> Integers:
        parts = (values[rows].indices for term in terms for values, _ in self.parts[term.name])
        return np.unique(np.concatenate(list(parts)))

    def _times(self, term: Term, rows: Integers, used: Integers, values: Floats) -> Floats:
        """What (draw, used level, response, ...) values add to the rows."""
        total: Floats = np.zeros(())
        for columns, mixing in self.parts[term.name]:
            mixed = values if mixing is None else np.einsum("ij,slj...->sli...", mixing, values)
            added = columns[rows][:, used].toarray() @ mixed.reshape(len(mixed), len(used), -1)
            total = total + added.reshape(len(mixed), len(rows), *mixed.shape[2:])
        return total

    def width(self, rows: Integers) -> int:
        """How many numbers are integrated out."""
        sizes = (len(self._used(e.effect.terms, rows)) * e.roots.shape[2] for e in self.integrated)
        return sum(sizes)

    def log_densities(self, rows: Integers, draws: slice) -> Floats:
        levels, kinds = {name: each[draws] for name, each in self.levels.items()}, self.model.kinds
        count, d = len(self.residuals[draws]), self.responses.shape[1]
        errors, loadings = np.broadcast_to(self.responses[rows], (count, len(rows), d)), []
        for term in self.others:
            used = self._used((term,), rows)
            errors = errors - self._times(term, rows, used, levels[term.name][:, used])
        for each in self.integrated:
            terms, used = each.effect.terms, self._used(each.effect.terms, rows)
            among, means = each.given_others(used, levels)
            for term, mean in zip(terms, means, strict=False):
                errors = errors - self._times(term, rows, used, mean)
            roots = np.split(each.roots[draws], len(terms), axis=1)
            spread = (np.einsum("lq,sic->sliqc", among, root) for root in roots)
            added = (self._times(t, rows, used, own) for t, own in zip(terms, spread, strict=True))
            loadings.append(np.reshape(sum(added), (count, len(rows), d, -1)))

        own = kinds.select(rows)
        lower = triangles.cholesky(own.covariances(self.residuals[draws]))[:, own.of_row]
        seen = own.observed[own.of_row]
        both = np.concatenate([*loadings, errors[..., None]], axis=-1) * seen[..., None]
        both = triangles.solve_lower(lower, both).reshape(count, seen.size, -1)
        # Woodbury's identity: the last pivot is what the levels leave of the errors' squares.
        gram = both.mT @ both + np.eye(both.shape[2])
        pivots = triangles.diagonal(np.linalg.cholesky(gram))
        deviance = pivots[:, -1] ** 2 - 1 + 2 * np.log(pivots[:, :-1]).sum(axis=1)
        deviance += triangles.log_determinant(lower).sum(axis=1) + seen.sum() * np.log(2 * np.pi)
        units = np.log(own.row_scales[:, None] / self.model.design.scales)
        return (units * seen).sum() - deviance / 2


def level_log_likelihood(fit: Posterior, name: str) -> xr.DataArray:
    """In the user's units, (chain, draw, level)."""
    fit.draws.diagnostics.require_own_density()
    name, of_row, labels = _grouping(fit.design, name)
    groups, count = _Groups(fit, name, of_row), int(np.prod(fit.draws.shape))
    values = np.empty((count, len(labels)))
    for rows in members([of_row], len(of_row)):
        width = groups.width(rows) + 1
        step = max(NUMBERS_AT_A_TIME // (width * max(groups.responses[rows].size, width)), 1)
        for draws in (slice(start, start + step) for start in range(0, count, step)):
            values[draws, of_row[rows[0]]] = groups.log_densities(rows, draws)
    by_chain = values.reshape(*fit.draws.shape, -1)
    return label(by_chain, "y", level=labels).copy(data=by_chain)
