"""The released home of `Draws`, which users' own engines import."""

from mmanova_ppl.draws import CovarianceDraws, DenseCovariances, Draws

__all__ = ["CovarianceDraws", "DenseCovariances", "Draws"]
