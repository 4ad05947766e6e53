"""`LinearModel`: the one statement of X, Z, G(θ) and R(θ)."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from mmanova_ppl.design.design import Design
from mmanova_ppl.design.linear.forms import Form
from mmanova_ppl.design.linear.kinds import Kinds, kinds_of
from mmanova_ppl.design.records import Term
from mmanova_ppl.design.relatives.relationships import Relationship
from mmanova_ppl.support.arrays import Floats


@dataclass(frozen=True, eq=False)
class Covariance:
    """One Σ that is a parameter: of a block's levels, or of a group's errors.

    Attributes:
        prior: A `priors.Prior`, which is a density of the free entries that `form` has.
    """

    name: str
    form: Form
    prior: Any


@dataclass(frozen=True, eq=False)
class Effect:
    """Some columns of [Z X]: those of a block of random effects, or of one fixed term.

    A level is a vector with an entry for each of `terms` and each response. A random effect's
    levels are N(0, K ⊗ Σ), given any zero sums of `Term.centred`.

    Attributes:
        covariance: Σ. None for a fixed term.
        prior: The normal prior of a fixed term with one level. None if it is flat, or random.
        span: (term × response, direction). A level is a combination of these columns, so a
            response whose row is zero is not served.
    """

    name: str
    terms: tuple[Term, ...]
    span: Floats
    covariance: Covariance | None = None
    prior: Any = None

    @property
    def relationship(self) -> Relationship | None:
        """K. None for independent levels."""
        return self.terms[0].relationship


@dataclass(frozen=True, eq=False)
class LinearModel:
    """y = X β + Z u + e, with u ~ N(0, G(θ)) and e ~ N(0, R(θ)).

    Attributes:
        random: The blocks of G, in the order of `Design.blocks`.
        fixed: The terms of X that have a column left.
        residuals: Σ_ε of each group of rows. `kinds` makes R of them.
    """

    design: Design
    random: tuple[Effect, ...]
    fixed: tuple[Effect, ...]
    residuals: tuple[Covariance, ...]

    @property
    def effects(self) -> tuple[Effect, ...]:
        return self.random + self.fixed

    @property
    def covariances(self) -> tuple[Covariance, ...]:
        """What θ holds, in the order of `Design.covariance_sizes`."""
        return (*(each.covariance for each in self.random if each.covariance), *self.residuals)

    @cached_property
    def kinds(self) -> Kinds:
        return kinds_of(self.design)

    def columns(self, term: Term) -> sparse.csr_array:
        """A term's part of Z or X, (row, level), with each row times the root of its weight."""
        return self.design.indicators(term, self.kinds.row_scales)

    def parts(self, term: Term) -> list[tuple[sparse.csr_array, Floats | None]]:
        """A term as Σ `columns` ⊗ M, over (row, level) and then responses. None is the identity.

        Only a matrix covariate mixes responses, and it has a part for each entry that it uses.
        """
        matrices = self.design.rows.matrices.get(str(term.covariate))
        if matrices is None:
            return [(self.columns(term), None)]
        plain, unit = replace(term, covariate=None), np.eye(matrices.shape[-1])
        return [
            (
                self.design.indicators(plain, self.kinds.row_scales * matrices[:, i, j]),
                np.outer(unit[i], unit[j]),
            )
            for i, j in np.argwhere(matrices.any(axis=0))
        ]

    def responses(self) -> Floats:
        """y, (row, response), with each row times the root of its weight. NaN where missing."""
        return self.design.rows.response_matrix() * self.kinds.row_scales[:, None]


def linear_model(design: Design, priors: Mapping[str, Any]) -> LinearModel:
    """The linear model of a design under its resolved priors."""
    covariances = {
        name: Covariance(name, priors[name].form(order), priors[name])
        for name, order in design.covariance_sizes.items()
    }
    random = tuple(
        Effect(block.name, block.terms, covariances[block.name].form.span, covariances[block.name])
        for block in design.blocks
    )
    unit = np.eye(len(design.responses))
    fixed = tuple(
        Effect(term.name, (term,), unit[:, design.served(term.name)], prior=priors.get(term.name))
        for term in design.terms
        if term.flat and term.df
    )
    residuals = tuple(covariances[name] for name in design.residual.groups)
    return LinearModel(design, random, fixed, residuals)
