"""Join a design and a request for priors to the closed form, for many sets of responses."""

from collections.abc import Mapping

from mmanova_ppl import analytic
from mmanova_ppl.analytic.batched.repeated import PriorRule, Refitter
from mmanova_ppl.design.design import Design
from mmanova_ppl.design.formula.shapes import by_name
from mmanova_ppl.design.records import RESIDUAL, Term
from mmanova_ppl.priors import InverseWishart, PriorRequest
from mmanova_ppl.priors.calibrated import calibrated
from mmanova_ppl.priors.resolve import default_prior, resolve_priors
from mmanova_ppl.support.arrays import Floats
from mmanova_ppl.support.errors import MmanovaError


def _default_rule(design: Design, term: Term, _: Floats) -> InverseWishart:
    prior = default_prior(design, term)
    assert isinstance(prior, InverseWishart)
    return prior


def refitter_for(design: Design, request: PriorRequest, caller: str) -> tuple[Refitter, list[str]]:
    """The refitter and the priors' notes. A prior that uses the data is set anew for each set."""
    size = len(design.responses)
    if design.residual_df < size:
        raise MmanovaError(
            f"`{caller}` needs at least as many residual degrees of freedom as responses "
            f"({size:,}), and this design leaves {design.residual_df:,}. Drop terms or responses."
        )
    requests: Mapping[str, object] = dict.fromkeys(design.super_names[:-1], request)
    if isinstance(request, Mapping):
        requests = by_name(request, [*(term.name for term in design.terms), RESIDUAL], "priors")
    if single := [t.name for t in design.terms if not t.factors and t.name in requests]:
        raise MmanovaError(
            f"`{caller}` keeps the prior of `{single[0]}` flat. Take it out of `priors`."
        )
    priors, notes = resolve_priors(design, request)
    confined = [name for name, prior in priors.items() if not isinstance(prior, InverseWishart)]
    reasons = [
        *analytic.obstacles(design, priors),
        *(f"The prior of `{name}` is not an inverse-Wishart." for name in confined),
    ]
    if reasons:
        raise MmanovaError(
            f"`{caller}` needs the closed form. {reasons[0]} Use a balanced design, with the "
            'default prior, "calibrated" or an `InverseWishart`.'
        )
    rules: dict[str, InverseWishart | PriorRule] = {}
    for name, prior in priors.items():
        assert isinstance(prior, InverseWishart)
        if requests.get(name) == "calibrated":
            rules[name] = calibrated
        else:
            rules[name] = _default_rule if prior.automatic else prior
    return Refitter(design, rules), notes
