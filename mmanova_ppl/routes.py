"""Which engines a fit may take, in what order, and what the user is told of the choice."""

import sys
from dataclasses import dataclass, field, replace
from importlib import import_module
from typing import Any

import numpy as np

from mmanova_ppl.design.design import Design
from mmanova_ppl.draws import Diagnostics, Draws, Engine, NotApplicable
from mmanova_ppl.draws.assemble import known_matrices
from mmanova_ppl.draws.record import LEAST_ESS
from mmanova_ppl.mcmc.settings import BACKENDS
from mmanova_ppl.priors import Priors
from mmanova_ppl.results.display.run_notes import TITLES, sentence_case
from mmanova_ppl.support.errors import MmanovaError, check_choice
from mmanova_ppl.support.notes import routine
from mmanova_ppl.support.private_interfaces import (
    CannotCompile,
    compiler_failures_explained,
    compiler_notes,
)
from mmanova_ppl.vouching import in_passing

ENGINES = ("auto", "analytic", "marginal", "gibbs", "pymc")
SAMPLERS = ("auto", "exact", "gibbs", "nuts")
MOST_REASONS = 3


@dataclass(frozen=True)
class Route:
    """An engine's module, which is imported only if it is reached, and its own keywords.

    Attributes:
        stream: Added to the seed, so that the samplers are independent under one seed.
        is_verified: Its draws are tested against the twin's density.
        late_imports: What it imports only as it runs. PyMC then loads on another thread, and two
            threads that import one package can each see half of it, so these come first.
    """

    module: str
    title: str
    stream: tuple[int, ...] = ()
    options: dict[str, Any] = field(default_factory=dict)
    is_verified: bool = False
    late_imports: tuple[str, ...] = ()

    @property
    def engine(self) -> Engine:
        return import_module(f"mmanova_ppl.{self.module}")  # type: ignore[return-value]

    @property
    def is_closed_form(self) -> bool:
        return self.module.startswith("analytic")

    def sample(self, design: Design, priors: Priors, **options: Any) -> Draws:
        if self.is_verified:
            for name in self.late_imports:
                import_module(name)
            return in_passing.verified(design, priors, self.engine, **options)
        return self.engine.sample(design, priors, **options, **self.options)


SWEEP = Route("gibbs", "the Gibbs sampler", (2,))
MARGINAL = Route("marginal", "the marginal engine", (3,), late_imports=("scipy.optimize",))
STEP = Route("vouching.stepped", "PyMC's Gibbs step", (2,))


def has_known_correlation(design: Design, priors: Priors) -> bool:
    return bool(known_matrices(design, priors))


def closed_form(design: Design, priors: Priors, **options: str) -> Route:
    if has_known_correlation(design, priors):
        return Route("analytic.known", "the closed form")
    return Route("analytic", "the closed form", options=options)


def _check(known: bool, engine: str, sampler: str, backend: str, posterior: str) -> None:
    check_choice("engine", engine, ENGINES)
    check_choice("sampler", sampler, SAMPLERS)
    check_choice("backend", backend, BACKENDS)
    check_choice("posterior", posterior, ("joint", "sequential"))
    if posterior != "joint" or sampler == "exact" or (known and sampler == "gibbs"):
        if known or engine in ("marginal", "gibbs", "pymc"):
            raise MmanovaError(
                "This `posterior` and `sampler` belong to the closed form with full covariances. "
                "Leave them out."
            )
        if posterior != "joint" and sampler != "auto":
            raise MmanovaError('posterior="sequential" has its own sampler. Leave `sampler` out.')
    if engine == "marginal" and sampler == "gibbs":
        raise MmanovaError('engine="marginal" has its own sampler. Leave `sampler` out.')
    may_be_nuts = engine in ("auto", "pymc") and sampler in ("auto", "nuts")
    if sampler == "nuts" and not may_be_nuts:
        raise MmanovaError(f'engine="{engine}" has no NUTS. Leave `engine` out, or `sampler`.')
    if backend != "auto" and not (may_be_nuts and posterior == "joint"):
        raise MmanovaError("`backend` is for NUTS, which these options rule out. Leave it out.")


def routes_for(
    design: Design,
    priors: Priors,
    engine: str = "auto",
    sampler: str = "auto",
    backend: str = "auto",
    posterior: str = "joint",
) -> list[Route]:
    """The routes that the options of `Model.fit` allow, best first."""
    _check(has_known_correlation(design, priors), engine, sampler, backend, posterior)
    closed = closed_form(design, priors, posterior=posterior, sampler=sampler)
    nuts = Route("mcmc", "NUTS", (1,), {"backend": backend})
    if engine in ("gibbs", "marginal"):
        return [SWEEP if engine == "gibbs" else MARGINAL]
    if engine == "analytic" or sampler == "exact" or posterior != "joint":
        return [closed]
    if engine == "pymc" or sampler == "nuts":
        return [STEP if sampler == "gibbs" else nuts]
    if backend != "auto":
        return [closed, nuts]
    sweep, marginal = (replace(each, is_verified=True) for each in (SWEEP, MARGINAL))
    if sampler == "gibbs":
        return [closed, sweep]
    if closed.engine.obstacles(design, priors):
        from mmanova_ppl.costs import favours_marginal

        if favours_marginal(design, priors):
            return [closed, marginal, sweep, nuts]
    return [closed, sweep, nuts]


def _leading(reasons: tuple[str, ...]) -> str:
    extra = len(reasons) - MOST_REASONS
    more = f" `Model.obstacles` lists {extra} more." if extra > 0 else ""
    return " ".join(reasons[:MOST_REASONS]) + more


def refusal(route: Route, reason: str) -> MmanovaError:
    remedy = ""
    if route.is_closed_form:
        remedy = ' Use engine="auto" or "pymc" (--engine), with the joint posterior.'
    elif route.module == "marginal":
        remedy = ' Use engine="auto" (--engine auto), which also has the Gibbs sampler and NUTS.'
    elif route.title != "NUTS":
        remedy = ' Use engine="pymc" (--engine pymc), which is NUTS.'
    return MmanovaError(f"{sentence_case(route.title)} does not apply. {reason}{remedy}")


def _notes(design: Design, routes: list[Route], result: Draws, passed: dict[str, str]) -> list[str]:
    if len(routes) == 1:
        return []
    if result.engine == "analytic":
        unused = " `backend` is for NUTS, so it was not used." * (
            routes[-1].options.get("backend", "auto") != "auto"
        )
        return [routine(f"Fitted in closed form, as the design is {design.balance}.{unused}")]
    how = TITLES[result.sampler]
    (title, reason), *others = passed.items()
    notes = [f"Fitted by {how}, as {title} does not apply. {reason}"]
    notes += [
        f"{sentence_case(how)} ran, as {title} does not apply. {reason}" for title, reason in others
    ]
    return list(map(routine, notes))


def _taking_over(kept: Diagnostics, first: Diagnostics) -> Diagnostics:
    if first.is_refuted or first.convergence is None:
        abandoned = (*first.abandoned, *kept.abandoned)
        return replace(kept, rejected=first.verification, abandoned=abandoned)
    abandoned = (*first.abandoned, first.convergence, *kept.abandoned)
    return replace(kept, rejected=first.rejected, abandoned=abandoned)


def follow(
    routes: list[Route],
    design: Design,
    priors: Priors,
    seed: int,
    *,
    draws: int,
    levels: bool,
    progress: bool | None,
) -> tuple[Draws, list[str]]:
    """The draws of the first route that applies and converges, and notes on those before it."""
    if progress is None:
        progress = sys.stderr is not None and sys.stderr.isatty()
    common: dict[str, Any] = {"draws": draws, "levels": levels, "progress": progress}
    passed: dict[str, str] = {}
    stuck: Draws | None = None
    cautions: list[str] = []
    for route in routes:
        try:
            if reasons := route.engine.obstacles(design, priors):
                raise NotApplicable(_leading(reasons))
            rng = np.random.default_rng([seed, *route.stream] if route.stream else seed)
            with compiler_failures_explained():
                result = route.sample(design, priors, rng=rng, **common)
        except MmanovaError as error:
            is_passed_over = isinstance(error, NotApplicable | CannotCompile)
            if stuck is not None and (route is routes[-1] or not is_passed_over):
                notes = _notes(design, routes, stuck, passed)
                return stuck, [*notes, f"{sentence_case(route.title)} could not take over. {error}"]
            if not is_passed_over:
                raise
            if route is routes[-1]:
                why = passed.get(MARGINAL.title)
                also = f" Nor does {MARGINAL.title}. {why}" if why else ""
                raise refusal(route, f"{error}{also}") from None
            passed[route.title] = str(error)
            if isinstance(error, CannotCompile):
                cautions = [f"A slower engine ran in place of {route.title}. {error}"]
            continue
        if stuck is not None:
            result = replace(
                result, diagnostics=_taking_over(result.diagnostics, stuck.diagnostics)
            )
        if result.converged or route.is_closed_form or route is routes[-1]:
            break
        # With so few draws NUTS could not be judged either, but its draws would not be wrong.
        if draws < LEAST_ESS and not result.diagnostics.is_refuted:
            break
        stuck = result
    return result, [*_notes(design, routes, result, passed), *cautions, *compiler_notes()]
