"""Fit many tables on one design, for maps and for studies of coverage."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from mmanova_ppl import analytic, routes
from mmanova_ppl.analytic.batched.refitting import ClosedFormRefitter, Fitted
from mmanova_ppl.design.build import with_responses
from mmanova_ppl.design.design import Design
from mmanova_ppl.design.linear.model import linear_model
from mmanova_ppl.design.rows.least_squares import NormalEquations
from mmanova_ppl.draws import Draws
from mmanova_ppl.priors import PriorRequest, Priors
from mmanova_ppl.priors.resolve import requests_of, resolve_priors
from mmanova_ppl.support.arrays import Floats
from mmanova_ppl.support.errors import MmanovaError
from mmanova_ppl.support.seeds import seed_from
from mmanova_ppl.support.threads import in_parallel, one_blas_thread

TABLES_AT_A_TIME = 32


class Refitter(Protocol):
    """A design with its priors. A prior that uses the data uses each table's own."""

    design: Design
    priors: Priors

    def fit(
        self, responses: Floats, rngs: Sequence[np.random.Generator], draws: int
    ) -> Iterator[Fitted]:
        """Fit (table, row, response) `responses`, less the tables whose residual is singular."""


class SweepRefitter:
    """The Gibbs sweep, with the sparse set-up that all the tables share."""

    def __init__(
        self, design: Design, request: PriorRequest, priors: Priors, levels: bool = False
    ) -> None:
        self.design, self.priors, self._request = design, priors, request
        self._levels = levels

    def __reduce__(self) -> tuple:
        return SweepRefitter, (self.design, self._request, self.priors, self._levels)

    @cached_property
    def _layout(self) -> Any:
        from mmanova_ppl import gibbs

        return gibbs.Layout(self.design, self.priors)

    @cached_property
    def _equations(self) -> NormalEquations | None:
        plain = (self.design.errors.weights == 1).all()
        return NormalEquations(self.design, self.design.cells) if plain else None

    def fit(
        self, responses: Floats, rngs: Sequence[np.random.Generator], draws: int
    ) -> Iterator[Fitted]:
        from mmanova_ppl import gibbs

        layout, equations = self._layout, self._equations

        def fit_one(place: int) -> Fitted | None:
            try:
                design = with_responses(self.design, responses[place], equations=equations)
            except MmanovaError:
                return None
            priors = resolve_priors(design, self._request)[0]
            # A pilot would cost as much as these few draws, which are judged in any case.
            found = gibbs.sample(
                design,
                priors,
                draws=draws,
                rng=rngs[place],
                levels=self._levels,
                layout=layout,
                thin=1,
            )
            return Fitted([place], _pooled(found), [found.converged])

        for start in range(0, len(rngs), TABLES_AT_A_TIME):
            with one_blas_thread():
                fits = in_parallel(fit_one, range(len(rngs))[start : start + TABLES_AT_A_TIME])
            yield from filter(None, fits)


class RoutedRefitter:
    """Whatever `Model.fit` would do with each table. It shares no work between them."""

    def __init__(
        self, design: Design, request: PriorRequest, correlation: Any, priors: Priors
    ) -> None:
        self.design, self.priors, self._request = design, priors, (request, correlation)

    def fit(
        self, responses: Floats, rngs: Sequence[np.random.Generator], draws: int
    ) -> Iterator[Fitted]:
        for place, (table, rng) in enumerate(zip(responses, rngs, strict=True)):
            design = with_responses(self.design, table, check=False)
            priors = resolve_priors(design, *self._request)[0]
            allowed, seed = routes.routes_for(design, priors), seed_from(rng)
            found, _ = routes.follow(
                allowed, design, priors, seed, draws=draws, levels=False, progress=False
            )
            yield Fitted([place], _pooled(found), [found.converged])


def _pooled(draws: Draws) -> Draws:
    return draws.taken(lambda each: each.reshape(1, -1, *each.shape[2:]))


def any_refitter(
    design: Design, request: PriorRequest, correlation: Any
) -> tuple[Refitter, list[str]]:
    """One of the quick refitters if it applies, and the priors' notes."""
    if correlation is None:
        with suppress(MmanovaError):
            return refitter_for(design, request, "coverage")
    priors, notes = resolve_priors(design, request, correlation)
    return RoutedRefitter(design, request, correlation, priors), notes


def refitter_for(
    design: Design, request: PriorRequest, caller: str, *, levels: bool = False
) -> tuple[Refitter, list[str]]:
    """The refitter, in closed form if there is one, and the priors' notes."""
    d, requests = len(design.responses), requests_of(design, request)
    if design.residual.df < d and not design.unidentified:
        raise MmanovaError(
            f"`{caller}` needs at least as many residual degrees of freedom as responses "
            f"({d:,}), and this design leaves {design.residual.df:,}. Drop terms or responses."
        )
    if single := [t.name for t in design.terms if not t.factors and t.name in requests]:
        raise MmanovaError(
            f"`{caller}` keeps the prior of `{single[0]}` flat. Take it out of `priors`."
        )
    priors, notes = resolve_priors(design, request)
    forms = [each.form for each in linear_model(design, priors).covariances]
    full = all(form.estimates_correlations and form.rank == form.order for form in forms)
    if full and not analytic.obstacles(design, priors):
        return ClosedFormRefitter(design, request, priors, levels), notes
    from mmanova_ppl import gibbs

    if reasons := gibbs.obstacles(design, priors):
        raise MmanovaError(
            f"`{caller}` needs the closed form or the Gibbs sweep. {reasons[0]} Change that, or "
            "fit each table with `fit`."
        )
    return SweepRefitter(design, request, priors, levels), notes
