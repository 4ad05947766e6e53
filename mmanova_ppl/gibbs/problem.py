"""`Problem`: a layout with its responses and priors, whitened by a rough Σ_ε."""

import numpy as np

from mmanova_ppl.design.design import Design
from mmanova_ppl.design.linear.model import LinearModel, linear_model
from mmanova_ppl.gibbs.compiled.sweep import load_for
from mmanova_ppl.gibbs.compiled.tables import LatentRows, Tables
from mmanova_ppl.gibbs.covariances import any_root, covariances_of, for_each_term, noise_root_of
from mmanova_ppl.gibbs.layout import Layout
from mmanova_ppl.gibbs.work import work_of
from mmanova_ppl.priors import Priors
from mmanova_ppl.support.arrays import Floats


def _offsets(model: LinearModel, means: Floats) -> dict[str, Floats]:
    offsets = {}
    for effect in model.effects:
        prior = effect.covariance.prior if effect.covariance else effect.prior
        term = effect.terms[0]
        if term.factors:
            continue
        if prior is None and term.covariate is None:
            offsets[term.name] = means
        elif prior is not None and prior.level_mean is not None:
            offsets[term.name] = prior.level_mean
    return offsets


class Problem:
    """What all the chains of one fit share. Nothing in it changes as they run.

    Attributes:
        noise_root, whitener: A lower triangular L, and its inverse. The chains work with L⁻¹ y.
        offsets: What was taken from the level of a term that has one level: its prior's mean, or
            the responses' mean for a flat intercept.
        responses: y, (row, response), less the offsets, whitened, and with zeros for gaps.
        right_hand_sides: (Xᵀy)ᵀ, for each of `Layout.rows`.
        precisions: Each component's Λ_c. Only those of normal priors are filled in.
        run_sweeps: `compiled.sweep.run`.
        work: Roughly the multiplications in one sweep.
    """

    def __init__(self, design: Design, priors: Priors, layout: Layout | None = None) -> None:
        self.design, self.priors, model = design, priors, linear_model(design, priors)
        self.layout = layout = Layout(design, priors) if layout is None else layout
        self.noise_root = root = noise_root_of(model)
        self.whitener: Floats = np.tril(np.linalg.inv(root))

        plain = design.rows.response_matrix()
        self.variances: Floats = np.nanvar(plain, axis=0)
        self.offsets = _offsets(model, np.nanmean(plain, axis=0))
        responses = model.responses()
        for name, offset in self.offsets.items():
            responses -= model.columns(design.term(name)) @ offset[None]
        self.responses: Floats = np.nan_to_num(responses, copy=False) @ self.whitener.T
        self.right_hand_sides: Floats = layout.rows.right_hand_sides(self.responses).T

        self.precisions: Floats = np.zeros((len(layout.components.covariance), *root.shape))
        first_normal = len(self.precisions) - len(layout.normal)
        for component, each in enumerate(layout.normal, first_normal):
            covariance = priors[each.effect.name].saved()["covariance"]
            self.precisions[component] = root.T @ np.linalg.solve(covariance, root)
        self.tables = Tables(
            components=layout.components,
            stages=layout.stages,
            moves=layout.moves,
            forms=layout.forms,
            covariances=covariances_of(model, root, self.whitener),
            latent=self._latent_rows(model),
            spectrum=layout.spectrum,
        )
        self.run_sweeps, self.work = load_for(self.tables), work_of(self.tables)

    def _latent_rows(self, model: LinearModel) -> LatentRows:
        latent, whitener = self.layout.latent, self.whitener
        patterns, pattern_of_kind = np.unique(latent.observed, axis=0, return_inverse=True)
        bases = np.zeros((len(patterns), *whitener.shape))
        for basis, observed in zip(bases, patterns, strict=True):
            # Response i is row i of L, times the whitened vector.
            basis[: observed.sum()] = np.linalg.qr(self.noise_root[observed].T).Q.T
        known = latent.known if latent.known.any() else latent.known[:0]
        return LatentRows(
            design=self.layout.latent_design,
            responses=np.ascontiguousarray(self.responses[latent.rows].T),
            right_hand_sides=self.layout.latent_right_hand_sides,
            integrated=latent.integrated,
            kind=latent.kind.astype(np.intp),
            first_component=len(model.residuals),
            covariance=(len(model.random) + latent.groups).astype(np.intp),
            observed_bases=bases[pattern_of_kind.ravel()],
            known_roots=np.ascontiguousarray(any_root(whitener @ known @ whitener.T)),
        )

    @property
    def shape_of_roots(self) -> tuple[int, ...]:
        orders = self.tables.covariances.orders
        return len(orders), orders.max(), orders.max()

    @property
    def shape_of_thetas(self) -> tuple[int, ...]:
        lengths = self.tables.covariances.hyperpriors.n_coordinates
        return len(lengths), lengths.max(initial=0)

    def roots_by_name(self, roots: Floats) -> dict[str, Floats]:
        """Each covariance's roots in the user's units, from a chain's (..., covariance, m, m)."""
        return {
            name: for_each_term(self.noise_root, m) @ roots[..., index, :m, :m]
            for index, (name, m) in enumerate(self.design.covariance_sizes.items())
        }

    def thetas_by_name(self, thetas: Floats) -> dict[str, Floats]:
        """Views of each prior's free hyperparameters, from a chain's (..., prior, coordinate)."""
        names, hyperpriors = list(self.design.covariance_sizes), self.tables.covariances.hyperpriors
        return {
            names[covariance]: thetas[..., index, : hyperpriors.n_coordinates[index]]
            for index, covariance in enumerate(hyperpriors.covariance)
        }
