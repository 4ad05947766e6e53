"""What the closed form covers."""

from mmanova_ppl.design.design import Design
from mmanova_ppl.priors import Priors


def obstacles(design: Design, priors: Priors) -> tuple[str, ...]:
    """Every reason why this model has no closed form."""
    reasons = [
        f"`{name}` has a {type(prior).__name__} prior."
        for name, prior in priors.items()
        if not prior.conjugate
    ]
    reasons += [f"`{b.name}` are correlated." for b in design.blocks if len(b.terms) > 1]
    if not design.residual.is_plain and not design.obstacles:
        reasons.append("The rows have known errors.")
    return (*design.obstacles, *reasons)
