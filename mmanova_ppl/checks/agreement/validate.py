"""Put one model through two engines, and compare what they give."""

from dataclasses import replace
from typing import Any

import numpy as np

from mmanova_ppl import mcmc
from mmanova_ppl.checks.agreement.reports import Agreement
from mmanova_ppl.checks.agreement.verdict import agreement, check_false_alarm
from mmanova_ppl.checks.study.runner import root_seed
from mmanova_ppl.mcmc.settings import BACKENDS
from mmanova_ppl.model import MODEL_KEYWORDS, Model
from mmanova_ppl.support.arrays import Seed
from mmanova_ppl.support.errors import MmanovaError, check_choice, unknown

# Four times a fit's default, which halves the shift that can be detected.
DRAWS = 16_000


def validate(
    formula: str,
    data: Any,
    *,
    draws: int | None = None,
    rng: Seed = None,
    progress: bool | None = None,
    false_alarm: float = 0.01,
    posterior: str = "joint",
    sampler: str = "auto",
    backend: str = "auto",
    **model_options: Any,
) -> Agreement:
    """Fit a model twice, and test whether the two posteriors agree.

    One fit is NUTS on the PyMC model. The other is the closed form or, where there is none, the
    Gibbs sweep.

    Args:
        draws: For each engine. The default is 16,000.
        false_alarm: The most that the chance of "disagree" can be when both engines are right.
        posterior, sampler: For the closed form, as in `Model.fit`.
        backend: What compiles the PyMC model for NUTS, as in `Model.fit`.
        model_options: The keywords of `Model`.
    """
    from mmanova_ppl import gibbs

    check_false_alarm(false_alarm)
    check_choice("backend", backend, BACKENDS)
    check_choice("sampler", sampler, ("auto", "exact", "gibbs"))
    for name in model_options:
        if name not in MODEL_KEYWORDS:
            raise unknown("option", name, [*MODEL_KEYWORDS, "draws", "rng", "false_alarm"])
    model = Model(formula, data, **model_options)
    if reasons := mcmc.obstacles(model.design, model.priors):
        raise MmanovaError(reasons[0])
    other: dict[str, Any] = {"engine": "analytic", "posterior": posterior, "sampler": sampler}
    if model.obstacles and posterior == "joint" and sampler != "exact":
        other = {"engine": "gibbs"}
        if reasons := gibbs.obstacles(model.design, model.priors):
            raise MmanovaError(
                f"Only NUTS fits this model, so there is nothing to compare it with. {reasons[0]} "
                "Check it with `mmanova_ppl.calibrate`, which needs only one engine."
            )
    first, second = (np.random.default_rng(seed) for seed in root_seed(rng).spawn(2))
    options: dict[str, Any] = {
        "draws": DRAWS if draws is None else draws,
        "levels": False,
        "progress": progress,
    }
    one = model.fit(rng=first, **other, **options)
    twin = model.fit(engine="pymc", rng=second, backend=backend, **options)
    check = agreement(one, twin, false_alarm=false_alarm)
    return replace(check, notes=tuple(dict.fromkeys((*one.notes, *twin.notes, *check.notes))))
