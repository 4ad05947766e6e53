"""Design -> the PyMC twin -> draws. Its log density owes nothing to the closed form.

PyMC is slow to import, so nothing here loads it until it is called.
"""

import sys
from typing import TYPE_CHECKING, Any

import numpy as np

from mmanova_ppl.design.design import Design
from mmanova_ppl.draws import Draws, NotApplicable
from mmanova_ppl.mcmc.settings import BACKENDS, Settings
from mmanova_ppl.priors import Priors
from mmanova_ppl.support import limits
from mmanova_ppl.support.arrays import Seed
from mmanova_ppl.support.compat import load_pymc
from mmanova_ppl.support.errors import MmanovaError, check_choice
from mmanova_ppl.support.seeds import seed_from

if TYPE_CHECKING:
    import pymc as pm

MOST_RESPONSES = 64


def obstacles(design: Design, priors: Priors) -> tuple[str, ...]:
    """The twin has every design and prior, up to a size."""
    d = len(design.responses)
    if d <= MOST_RESPONSES:
        return ()
    return (
        f"The PyMC engine takes at most {MOST_RESPONSES} responses, and there are {d:,}. "
        "Choose fewer, or use the closed form on a balanced table.",
    )


def build_model(design: Design, priors: Priors, coordinates: str = "nuts") -> "pm.Model":
    """The twin, in the coordinates that suit NUTS or as the paper's equations state it."""
    check_choice("coordinates", coordinates, ("nuts", "paper"))
    if reasons := obstacles(design, priors):
        raise NotApplicable(reasons[0])
    load_pymc()
    from mmanova_ppl.mcmc.coordinates.plan import plan_coordinates
    from mmanova_ppl.mcmc.coordinates.scalar import is_scalar
    from mmanova_ppl.mcmc.model import build_twin

    plan = plan_coordinates(design, priors) if coordinates == "nuts" else None
    return build_twin(design, priors, plan, plan is not None and is_scalar(design, plan)).model


def sample(
    design: Design,
    priors: Priors,
    *,
    draws: int,
    rng: np.random.Generator,
    levels: bool = True,
    progress: bool = False,
    backend: str = "auto",
) -> Draws:
    """`draws` draws in all from four chains, by NUTS on `backend`."""
    check_choice("backend", backend, BACKENDS)
    if reasons := obstacles(design, priors):
        raise NotApplicable(reasons[0])
    if progress:
        print("Compiling the model for NUTS...", file=sys.stderr, flush=True)
    load_pymc()
    from mmanova_ppl.mcmc.engine import sample_until_converged

    return sample_until_converged(design, priors, draws, rng, levels, progress, backend)


def __getattr__(name: str) -> Any:
    """`GibbsStep`, which cannot be defined without PyMC."""
    if name != "GibbsStep":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    load_pymc()
    from mmanova_ppl.mcmc.step import GibbsStep

    return GibbsStep


def sample_model(
    pymc_model: "pm.Model",
    *,
    draws: int = 4000,
    rng: Seed = None,
    backend: str = "auto",
    tune: int = 1000,
    target_accept: float = 0.9,
    progress: bool | None = None,
) -> Any:
    """NUTS on any PyMC model, with no wait for a compiler where the tape can record it.

    Args:
        draws: The number of draws, all four chains together.
        rng: A seed or a numpy Generator.
        backend: What evaluates the log density: "auto" or "tape", which give way to a standard
            back end with a warning where they must; "numba" or "jax", through nutpie; or "pymc"
            for PyMC's own sampler.
        tune: The iterations for which each chain adapts.
        progress: Whether to show progress. By default, on a terminal.

    Returns:
        What `pm.sample` does. The `backend` attribute of its posterior says which one ran.
    """
    check_choice("backend", backend, BACKENDS)
    limits.check_draws(draws)
    if not isinstance(tune, int | np.integer) or not 1 <= tune <= 10**7:
        raise MmanovaError(f"`tune` cannot be {tune!r}. Give a whole number, such as 1000.")
    if not isinstance(target_accept, float) or not 0 < target_accept < 1:
        raise MmanovaError(f"`target_accept` cannot be {target_accept!r}. Use one such as 0.9.")
    if progress is None:
        progress = sys.stderr is not None and sys.stderr.isatty()
    load_pymc()
    from mmanova_ppl.mcmc import any_model

    settings, generator = Settings(int(tune), target_accept), np.random.default_rng(seed_from(rng))
    return any_model.sample_model(pymc_model, int(draws), settings, generator, backend, progress)
