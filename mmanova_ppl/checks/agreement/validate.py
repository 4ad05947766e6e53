"""Put one model through both engines, and compare what they give."""

from dataclasses import replace
from typing import Any

import numpy as np

from mmanova_ppl.checks.agreement.reports import Agreement
from mmanova_ppl.checks.agreement.verdict import agreement, check_false_alarm
from mmanova_ppl.checks.study.runner import root_seed
from mmanova_ppl.model import MODEL_KEYWORDS, Model
from mmanova_ppl.support.arrays import Seed
from mmanova_ppl.support.errors import MmanovaError, unknown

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
    **model_options: Any,
) -> Agreement:
    """Fit a model in closed form and through PyMC, and test whether the two agree.

    Args:
        draws: For each engine. The default is 16,000.
        false_alarm: The most that the chance of "disagree" can be when both engines are right.
        posterior, sampler: For the closed form, as in `Model.fit`.
        model_options: The keywords of `Model`.
    """
    check_false_alarm(false_alarm)
    for name in model_options:
        if name not in MODEL_KEYWORDS:
            raise unknown("option", name, [*MODEL_KEYWORDS, "draws", "rng", "false_alarm"])
    model = Model(formula, data, **model_options)
    if model.obstacles:
        raise MmanovaError(
            f"There is no closed form to compare with PyMC. {model.obstacles[0]} "
            "Check this model with `mmanova_ppl.calibrate`, which needs only one engine."
        )
    first, second = (np.random.default_rng(seed) for seed in root_seed(rng).spawn(2))
    options: dict[str, Any] = {
        "draws": DRAWS if draws is None else draws,
        "levels": False,
        "progress": progress,
    }
    closed = model.fit(
        engine="analytic", rng=first, posterior=posterior, sampler=sampler, **options
    )
    twin = model.fit(engine="pymc", rng=second, **options)
    check = agreement(closed, twin, false_alarm=false_alarm)
    return replace(check, notes=tuple(dict.fromkeys((*closed.notes, *twin.notes, *check.notes))))
