"""What every way of running the twin's chains shares."""

from dataclasses import dataclass

BACKENDS = ("auto", "tape", "numba", "jax", "pymc")
CHAINS = 4
# The statistics that are kept of each iteration, by nutpie's names and ArviZ's.
ARVIZ_NAMES = {
    "diverging": "diverging",
    "energy": "energy",
    "logp": "lp",
    "depth": "tree_depth",
    "n_steps": "n_steps",
    "step_size": "step_size",
    "mean_tree_accept": "acceptance_rate",
}


@dataclass(frozen=True)
class Settings:
    """Each chain tunes for `tune` iterations."""

    tune: int
    target_accept: float
