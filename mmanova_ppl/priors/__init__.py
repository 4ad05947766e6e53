"""The priors. Each family is one file in `families/`, and is found there by its name.

`resolve.resolve_priors` turns a request into a `Priors` mapping of plain numbers, once, and every
engine takes those same numbers.
"""

from importlib import import_module
from pkgutil import iter_modules

from mmanova_ppl.priors import families
from mmanova_ppl.priors.families.diagonal import Diagonal
from mmanova_ppl.priors.families.half_t import HalfT
from mmanova_ppl.priors.families.hierarchical import Hierarchical
from mmanova_ppl.priors.families.inverse_wishart import InverseWishart
from mmanova_ppl.priors.families.known_correlation import KnownCorrelation
from mmanova_ppl.priors.families.normal import Normal
from mmanova_ppl.priors.families.pseudo_inverse_wishart import PseudoInverseWishart
from mmanova_ppl.priors.prior import FAMILIES, NAMED, Prior, PriorRequest, Priors

for _module in iter_modules(families.__path__):
    import_module(f"{families.__name__}.{_module.name}")

__all__ = [
    "FAMILIES",
    "NAMED",
    "Diagonal",
    "HalfT",
    "Hierarchical",
    "InverseWishart",
    "KnownCorrelation",
    "Normal",
    "Prior",
    "PriorRequest",
    "Priors",
    "PseudoInverseWishart",
]
