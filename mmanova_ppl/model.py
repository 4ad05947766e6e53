"""`Model` joins a design and its priors to an engine."""

import inspect
import sys
from collections.abc import Mapping
from dataclasses import dataclass
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

from mmanova_ppl import routes
from mmanova_ppl.design.build import build_design
from mmanova_ppl.design.design import Design
from mmanova_ppl.design.formula.fixed import Fixed
from mmanova_ppl.design.formula.lists import Formulas
from mmanova_ppl.draws import memory
from mmanova_ppl.priors import PriorRequest, Priors
from mmanova_ppl.priors.resolve import resolve_priors, with_covariance
from mmanova_ppl.results.display.run_notes import run_notes
from mmanova_ppl.results.fit import Fit
from mmanova_ppl.results.hints import correlation_notes
from mmanova_ppl.results.points import At
from mmanova_ppl.support import limits
from mmanova_ppl.support.arrays import Seed
from mmanova_ppl.support.compat import load_pymc
from mmanova_ppl.support.errors import MmanovaError, unknown
from mmanova_ppl.support.keywords import known_keywords
from mmanova_ppl.support.notes import routine
from mmanova_ppl.support.seeds import seed_from
from mmanova_ppl.tables.table import ReadOptions, read_table
from mmanova_ppl.version import __version__

if TYPE_CHECKING:
    import pymc as pm

    from mmanova_ppl.likelihoods.reml import Reml

RECORDED_PACKAGES = ("numpy", "scipy", "pandas", "xarray", "numba", "pymc", "nutpie")
LEVELS_DROPPED = routine("Level draws are large, so only levels=True keeps them.")


def _versions() -> dict[str, str]:
    loaded = [name for name in RECORDED_PACKAGES if name in sys.modules]
    versions = {name: str(getattr(sys.modules[name], "__version__", "")) for name in loaded}
    return {"mmanova_ppl": __version__, "python": sys.version.split()[0], **versions}


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Model:
    """A formula, a table and priors, checked and ready to fit.

    Args:
        formula: Responses, `~`, then terms, as in `"tas + pr ~ model*scenario"`. A list of
            formulas gives each response terms of its own.
        data: A pandas or polars frame, an xarray Dataset, or the path of a table.
        fixed: The terms that get a flat prior, and so no superpopulation covariance: names, or
            text such as "a*b". True fixes every term outside brackets, as lme4 does.
        priors: One prior or prior's name for every batch, or a dict of them by term.
        interactions: "centred" sums main effects and crossed interactions to zero; "free" does
            as lme4 does. By default they are centred, but for those in brackets.
        missing: "model" keeps a row that lacks some responses; "drop" drops it.
        correlation: A known correlation among the responses, or a dict of one for each batch.
        relationship: By batch, a known covariance among its levels, such as a kinship matrix,
            a `pedigree` or a `genomic_relationship`. An interaction may take that of one of its
            factors, as in {"line:env": kinship} or {"line:env": {"line": kinship}}.
        matrix_covariates: By the name that the formula uses, a (row, response, response) array,
            or one column's name for each response.
        residual_by: A column whose groups each get a residual covariance of their own.
        weights: A column, or an array. A row's residual covariance is Σ_ε over its weight.
        known_error: `{response: column of standard errors}`, or a (row, response, response)
            array of covariances, which add to the residual's.
        residual: False leaves out Σ_ε, so that the errors are the known ones alone.
        standardize: Divide each response by its standard deviation first.
        read: How to read a file that is ambiguous.
    """

    design: Design
    _priors: dict[str, Any]
    notes: tuple[str, ...]

    @known_keywords
    def __init__(
        self,
        formula: Formulas,
        data: Any,
        *,
        fixed: Fixed = (),
        priors: PriorRequest = None,
        interactions: str | None = None,
        missing: str = "model",
        correlation: Any = None,
        relationship: Mapping[str, Any] | None = None,
        matrix_covariates: Mapping[str, Any] | None = None,
        residual_by: str | None = None,
        weights: Any = None,
        known_error: Any = None,
        residual: bool = True,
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
            residual_by=residual_by,
            weights=weights,
            known_error=known_error,
            residual=residual,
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
        """The priors by term, as the numbers that every engine takes."""
        return MappingProxyType(self._priors)

    @property
    def obstacles(self) -> tuple[str, ...]:
        """Every reason why the closed form does not apply, from the design or the priors."""
        return routes.closed_form(self.design, self.priors).engine.obstacles(
            self.design, self.priors
        )

    def to_pymc(self, coordinates: str = "nuts") -> "pm.Model":
        """The same model in PyMC, to inspect, extend or pass to `pm.sample`.

        Args:
            coordinates: "paper" states it line for line as the equations do. "nuts" is the same
                distribution, in coordinates in which NUTS mixes well.
        """
        from mmanova_ppl import mcmc

        return mcmc.build_model(self.design, self._priors, coordinates)

    def reml(self, *, at: At = None) -> "Reml":
        """Restricted maximum likelihood estimates, as lme4, nlme and metafor give them.

        The priors decide only each covariance's form, such as diagonal.

        Args:
            at: Covariates' values at which to give the covariances, as in `Fit.covariances`.
        """
        from mmanova_ppl.likelihoods.reml import reml

        return reml(self.design, self._priors, at, self.design.notes)

    def from_trace(self, trace: Any, *, pymc_model: Any = None) -> Fit:
        """A `Fit` from draws of `to_pymc()`, extended or not, for its summaries, plots and report.

        Unless the density is still the twin's, results that assume normal errors are refused.

        Args:
            trace: What `pm.sample` or `mm.sample` returned, a Dataset, or a dict of arrays.
            pymc_model: The model that was sampled, which shows exactly what was changed. Without
                it, any variable that the twin lacks counts as a change.
        """
        load_pymc()
        from mmanova_ppl.vouching.traces import draws_from

        result = draws_from(self.design, self._priors, trace, pymc_model)
        count = result.shape[0] * result.shape[1]
        notes = (*self.notes, *run_notes(result, count, "joint"))
        settings = {"draws": count, "posterior": "joint", "levels": True, "versions": _versions()}
        return Fit(self.design, dict(self._priors), result, notes, settings | {"backend": None})

    @known_keywords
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
        backend: str = "auto",
    ) -> Fit:
        """Draw from the posterior.

        Args:
            engine: "auto" takes the closed form wherever it is exact. Elsewhere the cheaper of
                "marginal" and "gibbs" draws, PyMC's density verifies, and NUTS takes over if
                either falls short. "analytic" is the closed form alone, and "pymc" is NUTS.
                "marginal" integrates the levels out, and "gibbs" is the Gibbs sweep: both then
                run without PyMC.
            draws: The number of draws, all chains together.
            rng: A seed or a numpy Generator.
            posterior: "joint", or "sequential" for the order that the paper prints.
            levels: Whether to keep the level draws. By default they are kept, unless a known
                correlation over very many responses, or a pedigree, makes them large.
            progress: Whether to show a sampler's progress. By default, on a terminal.
            sampler: "exact", "gibbs" or "nuts", to overrule the engine's own choice.
            backend: What evaluates PyMC's density for NUTS: "tape", "numba", "jax", or "pymc"
                for PyMC's own sampler. Naming one chooses NUTS over the Gibbs sampler.
        """
        design, priors, notes = self.design, self._priors, list(self.notes)
        allowed = routes.routes_for(design, priors, engine, sampler, backend, posterior)
        limits.check_draws(draws)
        draws, seed, known = (
            int(draws),
            seed_from(rng),
            routes.has_known_correlation(design, priors),
        )
        if levels is None:
            levels = memory.keeps_levels(design, draws, known)
            notes += [] if levels else [LEVELS_DROPPED]
        memory.check_memory(design, draws, levels, known)

        result, choice = routes.follow(
            allowed, design, priors, seed, draws=draws, levels=levels, progress=progress
        )
        notes += [*choice, *run_notes(result, draws, posterior), *correlation_notes(design, result)]
        settings = {"seed": seed, "draws": draws, "posterior": posterior, "levels": bool(levels)}
        settings |= {"backend": result.diagnostics.backend, "versions": _versions()}
        return Fit(design, dict(priors), result, (*notes, *result.notes), settings)


def _keywords(function: Any) -> list[str]:
    parameters = inspect.signature(function).parameters.values()
    return [each.name for each in parameters if each.kind is each.KEYWORD_ONLY]


MODEL_KEYWORDS, FIT_KEYWORDS = _keywords(Model.__init__), _keywords(Model.fit)


def fit(formula: Formulas, data: Any, **options: Any) -> Fit:
    """`Model(formula, data, ...).fit(...)` in one line, with the keywords of both."""
    if "seed" in options:
        raise MmanovaError("There is no option `seed`. Give the seed as `rng`.")
    for name in options:
        if name not in MODEL_KEYWORDS + FIT_KEYWORDS:
            raise unknown("option", name, MODEL_KEYWORDS + FIT_KEYWORDS)
    for_model = {name: options.pop(name) for name in MODEL_KEYWORDS if name in options}
    return Model(formula, data, **for_model).fit(**options)
