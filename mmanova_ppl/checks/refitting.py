"""Fit many tables on one design, for maps and for studies of coverage."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from mmanova_ppl import analytic
from mmanova_ppl.analytic.batched.refitting import ClosedFormRefitter, Fitted
from mmanova_ppl.design.build import with_responses
from mmanova_ppl.design.design import Design
from mmanova_ppl.priors import PriorRequest, Priors
from mmanova_ppl.priors.resolve import requests_of, resolve_priors
from mmanova_ppl.support.arrays import Floats
from mmanova_ppl.support.errors import MmanovaError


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

    def __init__(self, design: Design, request: PriorRequest, priors: Priors) -> None:
        self.design, self.priors, self._request = design, priors, request

    def __reduce__(self) -> tuple:
        return SweepRefitter, (self.design, self._request, self.priors)

    @cached_property
    def _layout(self) -> Any:
        from mmanova_ppl import gibbs

        return gibbs.Layout(self.design, self.priors)

    def fit(
        self, responses: Floats, rngs: Sequence[np.random.Generator], draws: int
    ) -> Iterator[Fitted]:
        from mmanova_ppl import gibbs

        for place, (values, rng) in enumerate(zip(responses, rngs, strict=True)):
            try:
                design = with_responses(self.design, values)
            except MmanovaError:
                continue
            priors = resolve_priors(design, self._request)[0]
            # A pilot would cost as much as these few draws, which are judged in any case.
            found = gibbs.sample(
                design, priors, draws=draws, rng=rng, levels=False, layout=self._layout, thin=1
            )
            pooled = found.taken(lambda each: each.reshape(1, -1, *each.shape[2:]))
            yield Fitted([place], pooled, [found.converged])


def refitter_for(design: Design, request: PriorRequest, caller: str) -> tuple[Refitter, list[str]]:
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
    full = all(prior.structure == "full" for prior in priors.values())
    if full and not analytic.obstacles(design, priors):
        return ClosedFormRefitter(design, request, priors), notes
    from mmanova_ppl import gibbs

    if reasons := gibbs.obstacles(design, priors):
        raise MmanovaError(
            f"`{caller}` needs the closed form or the Gibbs sweep. {reasons[0]} Change that, or "
            "fit each table with `fit`."
        )
    return SweepRefitter(design, request, priors), notes
