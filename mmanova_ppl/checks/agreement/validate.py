"""Put one model through two engines, and compare what they give."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from mmanova_ppl import mcmc
from mmanova_ppl.checks.agreement.reports import Agreement
from mmanova_ppl.checks.agreement.verdict import agreement, read_names
from mmanova_ppl.checks.study.runner import root_seed
from mmanova_ppl.design.formula.lists import Formulas
from mmanova_ppl.draws.variables import Function, check_functions
from mmanova_ppl.mcmc.settings import BACKENDS
from mmanova_ppl.model import MODEL_KEYWORDS, Model
from mmanova_ppl.routes import routes_for
from mmanova_ppl.support.arrays import Seed
from mmanova_ppl.support.errors import MmanovaError, check_choice, unknown
from mmanova_ppl.support.verdicts import check_false_alarm

# Four times a fit's default, which halves the shift that can be detected.
DRAWS = 16_000


def validate(
    formula: Formulas,
    data: Any,
    *,
    draws: int | None = None,
    rng: Seed = None,
    progress: bool | None = None,
    false_alarm: float = 0.01,
    var_names: str | Iterable[str] | None = None,
    quantities: Mapping[str, Function] | None = None,
    engine: str = "auto",
    posterior: str = "joint",
    sampler: str = "auto",
    backend: str = "auto",
    **model_options: Any,
) -> Agreement:
    """Fit a model twice, and test whether the two posteriors agree.

    One fit is NUTS on the PyMC model. The other is the closed form or, where there is none, the
    marginal engine or the Gibbs sweep, as a fit would choose.
    Both get the same design and priors, so a fault in those goes unseen.

    Args:
        draws: For each engine. The default is 16,000.
        false_alarm: The most that the chance of "disagree" can be when both engines are right.
        var_names, quantities: As in `agreement`.
        engine: "analytic", "marginal" or "gibbs", to choose the other one.
        posterior, sampler: For the closed form, as in `Model.fit`.
        backend: What compiles the PyMC model for NUTS, as in `Model.fit`.
        model_options: The keywords of `Model`.
    """
    check_false_alarm(false_alarm)
    asked: dict[str, Any] = {"var_names": read_names(var_names)}
    asked["quantities"] = check_functions(quantities)
    check_choice("engine", engine, ("auto", "analytic", "marginal", "gibbs"))
    check_choice("backend", backend, BACKENDS)
    check_choice("sampler", sampler, ("auto", "exact", "gibbs"))
    for name in model_options:
        if name not in MODEL_KEYWORDS:
            raise unknown("option", name, [*MODEL_KEYWORDS, *asked, "draws", "rng", "false_alarm"])
    model = Model(formula, data, **model_options)
    if reasons := mcmc.obstacles(model.design, model.priors):
        raise MmanovaError(reasons[0])
    other: dict[str, Any] = {"engine": "analytic", "posterior": posterior, "sampler": sampler}
    if engine != "auto":
        other["engine"] = engine
    elif model.obstacles and posterior == "joint" and sampler != "exact":
        routes = routes_for(model.design, model.priors, sampler=sampler)[1:]
        usable = (each for each in routes if not each.engine.obstacles(model.design, model.priors))
        other = {"engine": "gibbs" if next(usable, routes[0]).module == "gibbs" else "marginal"}
    first, second = (np.random.default_rng(seed) for seed in root_seed(rng).spawn(2))
    options: dict[str, Any] = {
        "draws": DRAWS if draws is None else draws,
        "progress": progress,
    }
    one = model.fit(rng=first, **other, **options)
    twin = model.fit(engine="pymc", rng=second, backend=backend, **options)
    check = agreement(one, twin, false_alarm=false_alarm, **asked)
    return replace(check, notes=tuple(dict.fromkeys((*one.notes, *twin.notes, *check.notes))))
