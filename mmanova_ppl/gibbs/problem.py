"""`Problem`: a layout with its responses and priors, whitened by a rough Σ_ε."""

from functools import cached_property

import numpy as np

from mmanova_ppl.design.design import Design
from mmanova_ppl.gibbs.compiled.sweep import sweeps_for
from mmanova_ppl.gibbs.compiled.tables import LooseRows
from mmanova_ppl.gibbs.layout import Layout, sources
from mmanova_ppl.gibbs.totals import any_root, hierarchy_of, totals_of
from mmanova_ppl.priors import Priors
from mmanova_ppl.support.arrays import Floats


class Problem:
    """What all the chains of one fit share. Nothing in it changes as they run.

    Attributes:
        whitener: Lower triangular. A response vector is this times its whitened form.
        frames: The whitener of the largest block's levels, and its inverse.
        offsets: What was taken from the level of each term that has one level: its prior's mean,
            or the responses' mean for a flat intercept.
        responses: (row, response), scaled, less the offsets, whitened, and with zeros for gaps.
        precisions: For each source. Only those of normal priors are filled in.
    """

    def __init__(self, design: Design, priors: Priors, layout: Layout | None = None) -> None:
        self.design, self.priors = design, priors
        self.layout = layout = Layout(design, priors) if layout is None else layout
        self.whitener: Floats = np.linalg.cholesky(design.noise)
        if any(prior.structure == "diagonal" for prior in priors.values()):
            self.whitener = np.diag(np.sqrt(design.noise.diagonal()))
        self.unwhitener = inverse = np.tril(np.linalg.inv(self.whitener))
        unit = np.eye(max(design.covariance_sizes.values()) // len(inverse))
        self.frames: Floats = np.array([np.kron(unit, self.whitener), np.kron(unit, inverse)])
        self.totals = totals_of(design, priors, self.frames)
        self.hierarchy = hierarchy_of(design, priors, self.frames)

        responses = design.rows.response_matrix()
        self.variances: Floats = np.nanvar(responses, axis=0)
        self.offsets: dict[str, Floats] = {}
        for term in (term for term in design.terms if not term.factors and term.df):
            mean = priors[term.name].level_mean if term.name in priors else None
            if term.name not in priors and term.covariate is None:
                mean = np.nanmean(responses, axis=0)
            if mean is not None:
                self.offsets[term.name] = mean
        for name, mean in self.offsets.items():
            responses -= design.row_weights(design.term(name))[:, None] * mean
        responses *= sources.row_scales(design)[:, None]
        self.responses: Floats = np.nan_to_num(responses, copy=False) @ inverse.T
        self.scores: Floats = layout.slots.scores(self.responses).T

        d = len(inverse)
        self.precisions: Floats = np.zeros((len(layout.sources), d, d))
        for place, span in enumerate(layout.proper, len(layout.sources) - len(layout.proper)):
            covariance = priors[span.name].saved()["covariance"]
            self.precisions[place] = self.whitener.T @ np.linalg.solve(covariance, self.whitener)
        self.loose = self._loose_rows()
        self.sweeps = sweeps_for(self.totals, self.loose, layout.spectrum, self.hierarchy)

    def frame(self, m: int) -> Floats:
        """The whitener of a block's levels."""
        return self.frames[0, :m, :m]

    def roots_by_name(self, roots: Floats) -> dict[str, Floats]:
        """Each covariance's roots in the user's units, from a chain's (..., covariance, m, m)."""
        sizes = enumerate(self.design.covariance_sizes.items())
        return {name: self.frame(m) @ roots[..., place, :m, :m] for place, (name, m) in sizes}

    def thetas_by_name(self, thetas: Floats) -> dict[str, Floats]:
        """Views of each prior's free hyperparameters, from a chain's (..., prior, coordinate)."""
        names = list(self.design.covariance_sizes)
        owners = enumerate(self.hierarchy.owners)
        return {names[owner]: thetas[..., place, :length] for place, (owner, length) in owners}

    @cached_property
    def work(self) -> float:
        """Roughly the multiplications in one sweep."""
        layout, sizes = self.layout, self.totals.sizes.astype(float)
        strata = np.full(len(sizes), 5.0)
        strata *= self.totals.sliced
        if layout.marginal:
            strata[len(layout.blocks) :] = 5
            strata[-1] += len(layout.kinds.examples)
        strata[self.hierarchy.owners[:, 0]] += 20 / sizes[self.hierarchy.owners[:, 0]]
        if len(layout.spectrum.weights):
            strata[-1] += (
                6 * layout.spectrum.bins[-1] + layout.spectrum.weights.size / sizes[-1] ** 2
            )
        return layout.work + float((2 * strata * (sizes + 1) ** 2 * (sizes + 2) ** 3).sum())

    def _loose_rows(self) -> LooseRows:
        layout, kinds, d = self.layout, self.layout.kinds, len(self.whitener)
        views = np.zeros((len(kinds.patterns), d, d))
        for view, present in zip(views, kinds.patterns, strict=True):
            view[present] = np.linalg.qr(self.whitener[present].T).Q.T
        known: Floats = np.zeros((0, d, d))
        if self.design.residual.known is not None:
            known = sources.known_errors(self.design, kinds.examples)
            known = any_root(self.unwhitener @ known @ self.unwhitener.T)
        responses = np.ascontiguousarray(self.responses[kinds.rows].T)
        return LooseRows(
            layout.loose_design,
            layout.loose_scores,
            layout.marginal,
            kinds.of_row.astype(np.intp),
            len(self.design.residual.groups),
            len(layout.blocks) + layout.group_of_row[kinds.examples],
            views[kinds.pattern_of_kind.astype(int)],
            np.ascontiguousarray(known),
            responses,
            responses,
        )
