"""What every engine returns, and what makes a module an engine."""

from mmanova_ppl.draws.covariances import CovarianceDraws, DenseCovariances
from mmanova_ppl.draws.engine import Engine, NotApplicable
from mmanova_ppl.draws.record import Convergence, Diagnostics, Draws

__all__ = [
    "Convergence",
    "CovarianceDraws",
    "DenseCovariances",
    "Diagnostics",
    "Draws",
    "Engine",
    "NotApplicable",
]
