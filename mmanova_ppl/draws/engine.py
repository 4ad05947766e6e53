"""The protocol of an engine: say what stands in the way, then sample."""

from typing import Protocol

import numpy as np

from mmanova_ppl.design.design import Design
from mmanova_ppl.draws.record import Draws
from mmanova_ppl.priors import Priors
from mmanova_ppl.support.errors import MmanovaError


class NotApplicable(MmanovaError):
    """An obstacle that showed only once sampling began. Another engine may do."""


class Engine(Protocol):
    """A module that draws from the posterior of a design and its priors."""

    def obstacles(self, design: Design, priors: Priors) -> tuple[str, ...]:
        """Every reason why this engine cannot give exactly that posterior."""

    def sample(
        self,
        design: Design,
        priors: Priors,
        *,
        draws: int,
        rng: np.random.Generator,
        levels: bool = True,
        progress: bool = False,
    ) -> Draws:
        """At least `draws` draws, for a model with no obstacles. It may take further keywords."""
