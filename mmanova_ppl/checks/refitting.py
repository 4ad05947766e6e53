"""Choose how to fit many tables on one design, for maps and for studies of coverage."""

from mmanova_ppl import analytic
from mmanova_ppl.analytic.batched.refitting import ClosedFormRefitter
from mmanova_ppl.design.design import Design
from mmanova_ppl.priors import PriorRequest
from mmanova_ppl.priors.resolve import requests_of, resolve_priors
from mmanova_ppl.support.errors import MmanovaError

Refitter = ClosedFormRefitter


def refitter_for(design: Design, request: PriorRequest, caller: str) -> tuple[Refitter, list[str]]:
    """The refitter and the priors' notes."""
    d, requests = len(design.responses), requests_of(design, request)
    if design.residual.df < d:
        raise MmanovaError(
            f"`{caller}` needs at least as many residual degrees of freedom as responses "
            f"({d:,}), and this design leaves {design.residual.df:,}. Drop terms or responses."
        )
    if single := [t.name for t in design.terms if not t.factors and t.name in requests]:
        raise MmanovaError(
            f"`{caller}` keeps the prior of `{single[0]}` flat. Take it out of `priors`."
        )
    priors, notes = resolve_priors(design, request)
    reasons = [
        *analytic.obstacles(design, priors),
        *(
            f"The prior of `{n}` is not an inverse-Wishart."
            for n in priors
            if not priors[n].wishart()
        ),
    ]
    if reasons:
        raise MmanovaError(
            f"`{caller}` needs the closed form. {reasons[0]} Use a balanced design, with the "
            'default prior, "calibrated" or an `InverseWishart`.'
        )
    return ClosedFormRefitter(design, request, priors), notes
