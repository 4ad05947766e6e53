"""Whatever a user passes as `rng`, as a generator or a number."""

from numbers import Integral

import numpy as np

from mmanova_ppl.support.arrays import Seed
from mmanova_ppl.support.errors import MmanovaError


def generator_from(rng: Seed) -> np.random.Generator:
    try:
        return np.random.default_rng(rng)
    except (TypeError, ValueError):
        raise MmanovaError(
            f"The seed is {rng!r}. Give `rng` a whole number from 0, or a numpy Generator."
        ) from None


def seed_from(rng: Seed) -> int:
    """A whole number that repeats the run, whatever form of seed was given."""
    generator = generator_from(rng)
    return int(rng) if isinstance(rng, Integral) else int(generator.integers(2**53))
