"""`Layout`: the sparse set-up that all chains, and all response sets with the same gaps, share."""

import numpy as np
from scipy import sparse

from mmanova_ppl.design.design import Design
from mmanova_ppl.design.linear.model import LinearModel, linear_model
from mmanova_ppl.gibbs.compiled.tables import NONE, Components, Sparse
from mmanova_ppl.gibbs.layout.coefficients import coefficients_of
from mmanova_ppl.gibbs.layout.directions import stages_of
from mmanova_ppl.gibbs.layout.equations import normal_equations, prior_equations
from mmanova_ppl.gibbs.layout.latent import latent_of
from mmanova_ppl.gibbs.layout.matrices import Matrix, compiled, selection, times, widened
from mmanova_ppl.gibbs.layout.spectrum import spectrum_of
from mmanova_ppl.gibbs.layout.tabulating import tabulate
from mmanova_ppl.priors import Priors
from mmanova_ppl.support.threads import one_blas_thread


class Layout:
    """It depends on which responses are missing and which terms have a prior, but on no value.

    The components are numbered in this order: the residual groups, the kinds of latent rows, each
    block's pairs of terms, and the fixed terms that have a normal prior.

    Attributes:
        effects: Each effect's `Coefficients`. `blocks` and `normal` are the random ones, and the
            fixed ones with a normal prior.
        indicators, basis: (row, level) and (level, coefficient), for all terms. X is their product.
        size: The number of coefficients.
        rows: The normal equations by component, whose right-hand sides the chain's state holds.
        groups: The same by residual group alone, which give the errors' scatter.
        components, stages, moves, forms, spectrum: As in `compiled.tables`.
        latent_design, latent_right_hand_sides: As in `LatentRows`.
    """

    def __init__(self, design: Design, priors: Priors) -> None:
        # Threaded BLAS rounds differently with the number of cores, and chains amplify that.
        with one_blas_thread():
            self._lay_out(linear_model(design, priors))

    def _lay_out(self, model: LinearModel) -> None:
        self.effects = coefficients_of(model)
        self.blocks, fixed = self.effects[: len(model.random)], self.effects[len(model.random) :]
        self.normal = [each for each in fixed if each.effect.prior is not None]
        terms = [(term, each.basis) for each in self.effects for term in each.terms]
        self.indicators = sparse.hstack([model.columns(term) for term, _ in terms], format="csr")
        self.basis = Matrix(sparse.block_diag([basis for _, basis in terms], format="csr"))
        self.size = self.basis.shape[1]

        self.latent = latent = latent_of(model, self.blocks)
        n_groups = len(model.residuals)
        self.components = self._components(n_groups)
        self.group_of_row = model.kinds.groups[model.kinds.of_row]
        self.rows = self.groups = normal_equations(self.indicators, self.basis, self.group_of_row)
        if latent.n_kinds and not latent.imputes:
            component_of_row = self.group_of_row.copy()
            component_of_row[latent.rows] = n_groups + latent.kind
            self.rows = normal_equations(self.indicators, self.basis, component_of_row)
        priors = prior_equations(self.blocks + self.normal, n_groups + latent.n_kinds, self.size)

        gram = Matrix(selection(self.groups.coefficient, self.size).T @ self.groups.gram)
        self.stages, self.moves, self.forms = tabulate(
            stages_of(gram, self.blocks, fixed),
            self.blocks,
            self.components,
            rows=self.rows,
            groups=self.groups,
            priors=priors,
        )
        self.spectrum = spectrum_of(self.blocks, self.rows, gram)
        self.latent_design = compiled([times(self.indicators[latent.rows], self.basis)])
        self.latent_right_hand_sides = self._latent_right_hand_sides()

    def _components(self, n_groups: int) -> Components:
        found = [(len(self.blocks) + group, 0, 0) for group in range(n_groups)]
        found += [(NONE, 0, 0)] * self.latent.n_kinds
        for index, block in enumerate(self.blocks):
            terms = range(len(block.terms))
            found += [(index, row, column) for row in terms for column in terms]
        found += [(NONE, 0, 0)] * len(self.normal)
        covariance, row_term, column_term = np.array(found, np.intp).T.copy()
        return Components(covariance, row_term, column_term)

    def _latent_right_hand_sides(self) -> Sparse:
        chosen, width = self.latent.rows, self.size + len(self.rows)
        if not self.latent.imputes:
            return compiled([Matrix((len(chosen), width))])
        by_equation = times(self.rows.from_rows[:, chosen].T, self.rows.from_levels.T)
        return compiled([widened(by_equation, width, self.size)])
