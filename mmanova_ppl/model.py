"""`Model` joins a design and its priors to an engine."""

import inspect
import sys
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

import numpy as np

from mmanova_ppl import analytic
from mmanova_ppl.design.build import build_design
from mmanova_ppl.design.design import Design
from mmanova_ppl.draws import Draws, memory
from mmanova_ppl.priors import PriorRequest, Priors
from mmanova_ppl.priors.resolve import resolve_priors, with_covariance
from mmanova_ppl.results.display.run_notes import run_notes
from mmanova_ppl.results.fit import Fit
from mmanova_ppl.results.hints import correlation_notes
from mmanova_ppl.support import limits
from mmanova_ppl.support.arrays import Seed
from mmanova_ppl.support.errors import MmanovaError, check_choice, unknown
from mmanova_ppl.support.seeds import seed_from
from mmanova_ppl.tables.table import ReadOptions, read_table
from mmanova_ppl.version import __version__

if TYPE_CHECKING:
    import pymc as pm

RECORDED_PACKAGES = ("numpy", "scipy", "pandas", "xarray", "numba", "pymc", "nutpie")


def _versions() -> dict[str, str]:
    loaded = [name for name in RECORDED_PACKAGES if name in sys.modules]
    versions = {name: str(getattr(sys.modules[name], "__version__", "")) for name in loaded}
    return {"mmanova_ppl": __version__, "python": sys.version.split()[0], **versions}


def _leading(reasons: tuple[str, ...], most: int = 3) -> str:
    more = f" `Model.design` lists {len(reasons) - most} more." if len(reasons) > most else ""
    return " ".join(reasons[:most]) + more


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Model:
    """A formula, a table and priors, checked and ready to fit.

    Args:
        formula: Responses, `~`, then terms, as in `"tas + pr ~ model*scenario"`.
        data: A pandas or polars frame, an xarray Dataset, or the path of a table.
        fixed: The terms that get a flat prior, and so no superpopulation covariance.
        priors: One prior or prior's name for every batch, or a dict of them by term.
        interactions: "centred" sums crossed interactions to zero; "free" does as lme4 does.
            By default they are centred, but for those in lme4's spelling, `(1|a:b)`.
        missing: "model" keeps a row that lacks some responses; "drop" drops it.
        correlation: A known correlation among the responses, or a dict of one for each batch.
        relationship: By batch, a known covariance among its levels, such as a kinship matrix.
        matrix_covariates: By the name that the formula uses, a (row, response, response) array,
            or one column's name for each response.
        standardize: Divide each response by its standard deviation first.
        read: How to read a file that is ambiguous.
    """

    design: Design
    _priors: dict[str, Any]
    notes: tuple[str, ...]

    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        fixed: str | Iterable[str] | None = (),
        priors: PriorRequest = None,
        interactions: str | None = None,
        missing: str = "model",
        correlation: Any = None,
        relationship: Mapping[str, Any] | None = None,
        matrix_covariates: Mapping[str, Any] | None = None,
        standardize: bool = False,
        read: ReadOptions | None = None,
    ) -> None:
        design = build_design(
            formula,
            read_table(data, read),
            fixed=fixed,
            interactions=interactions,
            missing=missing,
            standardize=standardize,
            relationship=relationship,
            matrix_covariates=matrix_covariates,
            with_covariance=with_covariance(priors),
            known_correlation=correlation is not None,
        )
        resolved, notes = resolve_priors(design, priors, correlation)
        object.__setattr__(self, "design", design)
        object.__setattr__(self, "_priors", resolved)
        object.__setattr__(self, "notes", (*design.notes, *notes))

    def __repr__(self) -> str:
        return f"Model({self.design.formula!r})"

    @property
    def priors(self) -> Priors:
        """The priors by term, as the numbers that both engines take."""
        return MappingProxyType(self._priors)

    @property
    def _has_known_correlation(self) -> bool:
        return any(prior.structure == "scaled" for prior in self.priors.values())

    @property
    def obstacles(self) -> tuple[str, ...]:
        """Every reason why the closed form does not apply, from the design or the priors."""
        reasons = analytic.obstacles(self.design, self.priors)
        if reasons or not self._has_known_correlation:
            return reasons
        from mmanova_ppl.analytic.known import engine as known_correlation

        return known_correlation.obstacles(self.design, self.priors)

    def to_pymc(self) -> "pm.Model":
        """The same model in PyMC, to inspect, extend or pass to `pm.sample`."""
        from mmanova_ppl import mcmc

        return mcmc.build_model(self.design, self._priors)

    def fit(
        self,
        *,
        engine: str = "auto",
        draws: int = 4000,
        rng: Seed = None,
        posterior: str = "joint",
        levels: bool | None = None,
        progress: bool | None = None,
        sampler: str = "auto",
    ) -> Fit:
        """Draw from the posterior.

        Args:
            engine: "analytic", "pymc", or "auto" for the closed form wherever it is exact.
            draws: The number of draws, all chains together.
            rng: A seed or a numpy Generator.
            posterior: "joint", or "sequential" for the order that the paper prints.
            levels: Whether to keep the level draws. By default they are kept, unless a known
                correlation over very many responses makes them large.
            progress: Whether to show PyMC's progress. By default, on a terminal.
            sampler: "exact" or "gibbs", to overrule the closed form's own choice.
        """
        check_choice("engine", engine, ("auto", "analytic", "pymc"))
        check_choice("posterior", posterior, ("joint", "sequential"))
        check_choice("sampler", sampler, ("auto", "exact", "gibbs"))
        limits.check_draws(draws)
        draws, seed, notes = int(draws), seed_from(rng), list(self.notes)
        if posterior != "joint" or sampler != "auto":
            if engine == "pymc" or self._has_known_correlation:
                raise MmanovaError(
                    "`posterior` and `sampler` belong to the closed form with full covariances. "
                    "Leave them out."
                )
            if posterior != "joint" and sampler != "auto":
                raise MmanovaError(
                    'posterior="sequential" has its own sampler. Leave `sampler` out.'
                )
            engine = "analytic"
        if levels is None:
            large = memory.level_bytes(self.design, draws) > limits.MODEST_LEVEL_BYTES
            levels = not (large and self._has_known_correlation)
            notes += [] if levels else ["Level draws are large, so only levels=True keeps them."]
        memory.check_memory(self.design, draws, levels, self._has_known_correlation)

        result = None
        if engine != "pymc":
            try:
                result = self._in_closed_form(draws, seed, posterior, levels, sampler)
            except analytic.NoClosedForm as reason:
                if engine == "analytic":
                    raise MmanovaError(
                        f'The closed form does not apply. {reason} Use engine="pymc" '
                        "(--engine pymc), with the joint posterior."
                    ) from None
                notes.append(f"Fitted through PyMC, as the closed form does not apply. {reason}")
            else:
                if engine == "auto":
                    notes.append("Fitted in closed form, as the design is balanced and orthogonal.")
        if result is None:
            result = self._through_pymc(draws, seed, levels, progress)
        notes += correlation_notes(self.design, result)
        if not result.notes:
            notes += run_notes(result, draws, posterior)
        settings = {"seed": seed, "draws": draws, "posterior": posterior, "levels": bool(levels)}
        settings["versions"] = _versions()
        return Fit(self.design, dict(self.priors), result, (*notes, *result.notes), settings)

    def _in_closed_form(
        self, draws: int, seed: int, posterior: str, levels: bool, sampler: str
    ) -> Draws:
        if reasons := self.obstacles:
            raise analytic.NoClosedForm(_leading(reasons))
        options: dict[str, Any] = {"draws": draws, "levels": levels}
        options["rng"] = np.random.default_rng(seed)
        if self._has_known_correlation:
            from mmanova_ppl.analytic.known import engine as known_correlation

            return known_correlation.sample(self.design, self.priors, **options)
        options |= {"posterior": posterior, "sampler": sampler}
        return analytic.sample(self.design, self.priors, **options)

    def _through_pymc(self, draws: int, seed: int, levels: bool, progress: bool | None) -> Draws:
        from mmanova_ppl import mcmc

        if progress is None:
            progress = sys.stderr is not None and sys.stderr.isatty()
        # Its own stream, so that the two engines are independent under one seed.
        rng = np.random.default_rng([seed, 1])
        return mcmc.sample(
            self.design, self._priors, draws=draws, rng=rng, levels=levels, progress=progress
        )


def _keywords(function: Any) -> list[str]:
    parameters = inspect.signature(function).parameters.values()
    return [each.name for each in parameters if each.kind is each.KEYWORD_ONLY]


MODEL_KEYWORDS, FIT_KEYWORDS = _keywords(Model.__init__), _keywords(Model.fit)


def fit(formula: str, data: Any, **options: Any) -> Fit:
    """`Model(formula, data, ...).fit(...)` in one line, with the keywords of both."""
    if "seed" in options:
        raise MmanovaError("There is no option `seed`. Give the seed as `rng`.")
    for name in options:
        if name not in MODEL_KEYWORDS + FIT_KEYWORDS:
            raise unknown("option", name, MODEL_KEYWORDS + FIT_KEYWORDS)
    for_model = {name: options.pop(name) for name in MODEL_KEYWORDS if name in options}
    return Model(formula, data, **for_model).fit(**options)
