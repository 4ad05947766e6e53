"""`Posterior`: the plain record that every function of results can read."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from mmanova_ppl.design.design import Design
from mmanova_ppl.draws import Draws
from mmanova_ppl.priors import Priors


@dataclass(frozen=True, eq=False, repr=False)
class Posterior:
    """A design, its priors and its draws. `Fit` adds the methods.

    Attributes:
        priors: The priors as the engine took them, by covariance.
        notes: Whatever was assumed, dropped or failed to converge.
        settings: The seed, the number of draws and the versions that made it.
    """

    design: Design
    priors: Priors
    draws: Draws
    notes: tuple[str, ...] = ()
    settings: Mapping[str, Any] = field(default_factory=dict)
