"""Whether the marginal engine or the Gibbs sweep is likely to converge sooner."""

from mmanova_ppl.design.design import Design
from mmanova_ppl.priors import Priors


def favours_marginal(design: Design, priors: Priors) -> bool:
    from mmanova_ppl import gibbs

    return bool(gibbs.obstacles(design, priors))
