"""The prior of a covariance for which none is asked."""

import numpy as np

from mmanova_ppl.design.records import RESIDUAL
from mmanova_ppl.priors.families.half_t import HalfT
from mmanova_ppl.priors.families.inverse_wishart import InverseWishart
from mmanova_ppl.priors.prior import Prior
from mmanova_ppl.priors.site import Site
from mmanova_ppl.support.errors import MmanovaError, counted
from mmanova_ppl.support.notes import routine


class Default(Prior):
    """The paper's Ψ = 0 and κ = 0, with pseudo-levels where that leaves the posterior improper.

    Where no pseudo-level would help, it is the default `HalfT`.
    """

    name = "default"

    def resolve(self, site: Site) -> Prior:
        if site.why_proper:
            return HalfT().resolve(site)
        if site.df >= site.dimension:
            return InverseWishart(np.zeros((site.dimension, site.dimension)))
        if site.kind == "residual":
            subject = "The residual" if site.name == RESIDUAL else f"`{site.name}`"
            raise MmanovaError(
                f"{subject} has {counted(site.df, 'degree')} of freedom, too few for "
                f"{counted(site.dimension, 'response')}. Drop terms or responses, give it a proper "
                'prior (priors={"residual": ...}), or give a known `correlation=`.'
            )
        pseudo_levels = float(site.dimension - site.df)
        return InverseWishart(pseudo_levels * site.noise, pseudo_levels, automatic=True)

    def note(self, resolved: Prior, site: Site) -> str | None:
        if site.why_proper:
            return routine(
                f"{site.why_proper}, so the default prior of {{}} is a proper one: half-t on the "
                "scale of the responses' standard deviations, with uniform correlations."
            )
        if not resolved.rests_on_prior:
            return None
        return (
            f"Too few levels for {site.contents}: the superpopulation "
            "covariance of {} rests on a default prior, of the fewest pseudo-levels that make it "
            "proper, each the size of noise."
        )

    def uses_data(self, site: Site) -> bool:
        return site.df < site.dimension or site.why_proper is not None
