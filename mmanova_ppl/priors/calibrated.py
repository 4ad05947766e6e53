"""The calibrated prior as a rule for `Refitter`."""

from mmanova_ppl.design.design import Design
from mmanova_ppl.design.records import Term
from mmanova_ppl.priors import InverseWishart
from mmanova_ppl.priors.families.calibrated import SHIPPED, Tuning, floored_prior
from mmanova_ppl.support.arrays import Floats


def calibrated(
    design: Design, term: Term, scatter: Floats, tuning: Tuning = SHIPPED
) -> InverseWishart:
    return floored_prior(scatter, design.noise / term.replication, term.free_df, tuning)
