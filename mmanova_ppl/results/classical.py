"""Classical analysis of variance, to set beside the posterior. It uses no prior and no draws."""

from numbers import Real

import numpy as np
import pandas as pd
import xarray as xr
from scipy import linalg, special

from mmanova_ppl.design.design import Design
from mmanova_ppl.design.records import INTERCEPT, RESIDUAL, Term
from mmanova_ppl.design.rows.least_squares import joint_coefficients, level_estimates
from mmanova_ppl.design.terms.flat import (
    coefficient_slices,
    joint_gram,
    joint_terms,
    overlapping_terms,
)
from mmanova_ppl.results.criteria import POPULATIONS, representable
from mmanova_ppl.results.labels import label, unit_notes
from mmanova_ppl.results.marks import annotated
from mmanova_ppl.results.pivots import wishart_intervals
from mmanova_ppl.support.arrays import Floats, Seed
from mmanova_ppl.support.errors import MmanovaError, check_choice, listing
from mmanova_ppl.support.seeds import generator_from


def term_scatters(design: Design) -> dict[str, Floats]:
    """Each term's sum of squares and products. Flat terms that overlap are taken in order."""
    if not design.is_orthogonal:
        raise MmanovaError(
            f"The classical results need a balanced, orthogonal design. {design.obstacles[0]} "
            "Use `fit.summary()`, or fit a balanced part of the table."
        )
    if not design.errors.is_proportional:
        raise MmanovaError("The classical results take no known errors. Use `fit.summary()`.")
    if not design.residual_df:
        raise MmanovaError("The classical results need a residual, and none is left. Drop a term.")
    if coded := [name for term in design.batches for name in design.coded_factors(term)]:
        raise MmanovaError(
            f"The classical results take no factor before a `|`. Write `(1|g) + (1|g:{coded[0]})` "
            "for a grouping `g`, or use `fit.differences`."
        )
    flats = joint_terms(design)
    effects = linalg.cholesky(joint_gram(design, flats)) @ joint_coefficients(design)
    rows = {t.name: effects[at] for t, at in zip(flats, coefficient_slices(flats), strict=True)}
    for term in design.terms:
        if term.name not in rows:
            rows[term.name] = np.sqrt(term.replication) * level_estimates(design, term)
    return {name: each.T @ each for name, each in rows.items()} | {
        RESIDUAL: design.residual_scatter
    }


def _finest_first(design: Design) -> list[Term]:
    return sorted(design.batches, key=lambda term: -term.n_levels)


def _beneath(design: Design, term: Term, covariances: dict[str, Floats]) -> Floats:
    """What the finer batches and the residual add to a term's mean square."""
    finer = (design.term(name).replication * covariances[name] for name in term.finer)
    return sum(finer, covariances[RESIDUAL])


def _is_indefinite(matrix: Floats) -> bool:
    if (matrix.diagonal() <= 0).any():
        return True
    deviations = np.sqrt(matrix.diagonal())
    return bool(np.linalg.eigvalsh(matrix / deviations / deviations[:, None])[0] < -1e-10)


def moment_estimates(design: Design) -> xr.DataArray:
    scatters = term_scatters(design)
    estimates: dict[str, Floats] = {RESIDUAL: scatters[RESIDUAL] / design.residual_df}
    for term in _finest_first(design):
        excess = scatters[term.name] / term.df - _beneath(design, term, estimates)
        estimates[term.name] = excess / term.replication
    responses = list(design.responses)
    array = xr.DataArray(
        np.stack([estimates[name] for name in design.super_names]),
        {"batch": list(design.super_names), "response": responses, "response_bis": responses},
        name="moment_estimate",
    )
    notes = unit_notes(design)
    if indefinite := [name for name in design.super_names if _is_indefinite(estimates[name])]:
        notes.append(f"The estimate is negative in some direction for {listing(indefinite)}.")
    return array.assign_attrs(notes=" ".join(notes)) if notes else array


def _error_stratum(design: Design, term: Term) -> str | None:
    """The stratum whose mean square is the term's when the term has no effect."""
    if not term.finer:
        return RESIDUAL
    for other in design.batches:
        if {other.name, *other.finer} == set(term.finer):
            return other.name
    return None


def _rao(hypothesis: Floats, error: Floats, df: int, error_df: int) -> tuple[float, ...]:
    """Wilks' Λ, Rao's F, its two degrees of freedom and its p-value."""
    size = len(error)
    log_wilks = np.linalg.slogdet(error)[1] - np.linalg.slogdet(error + hypothesis)[1]
    spare = size**2 + df**2 - 5
    power = np.sqrt(((size * df) ** 2 - 4) / spare) if spare > 0 else 1.0
    upper = size * df
    lower = (error_df - (size - df + 1) / 2) * power - (upper - 2) / 2
    ratio = max(np.expm1(-log_wilks / power), 0) * lower / upper
    return np.exp(log_wilks), ratio, upper, lower, special.fdtrc(upper, lower, ratio)


def error_strata(design: Design) -> dict[str, str | None]:
    """The stratum that each term is tested against, where there is one."""
    tested = (term for term in design.terms if term.name != INTERCEPT and term.df)
    return {term.name: _error_stratum(design, term) for term in tested}


def stratum_df(design: Design, name: str) -> int:
    return design.residual_df if name == RESIDUAL else design.term(name).df


def notes_on_tests(design: Design) -> list[str]:
    notes = [
        f"`{name}` has no exact test: no one stratum is its error."
        for name, error in error_strata(design).items()
        if error is None
    ]
    if overlapping := overlapping_terms(design):
        notes.append(
            f"The tests of {listing(overlapping)} are sequential: these terms overlap, so each is "
            "adjusted only for those above it. Write a term last to adjust it for all the others."
        )
    return notes


def wilks(design: Design) -> pd.DataFrame:
    scatters = term_scatters(design)
    size = len(design.responses)
    lines, notes = {}, []
    for name, error in error_strata(design).items():
        df = stratum_df(design, name)
        test: tuple[float, ...] = (np.nan,) * 5
        if error is not None and (error_df := stratum_df(design, error)) >= size:
            test = _rao(scatters[name], scatters[error], df, error_df)
        elif error is not None:
            notes.append(
                f"`{name}` has no test: its error, `{error}`, has fewer degrees of freedom "
                f"({error_df:,}) than there are responses ({size:,})."
            )
        lines[name] = (df, error, *test)
    columns = ["df", "error", "wilks", "F", "numerator_df", "denominator_df", "p"]
    table = pd.DataFrame.from_dict(lines, orient="index", columns=columns)
    return annotated(table.rename_axis("term"), notes + notes_on_tests(design))


def check_probability(probability: float) -> None:
    if not isinstance(probability, Real) or not 0 < probability < 1:
        raise MmanovaError(f"`probability` must be between 0 and 1, not {probability!r}. Try 0.95.")


def frequentist_intervals(design: Design, probability: float) -> pd.DataFrame:
    check_probability(probability)
    scatters = term_scatters(design)
    ends = {
        term.name: wishart_intervals(scatters[term.name] / term.replication, term.df, probability)
        for term in design.batches
    }
    ends[RESIDUAL] = wishart_intervals(scatters[RESIDUAL], design.residual_df, probability)
    lines = {(name, key): pair for name, each in ends.items() for key, pair in each.items()}
    if representable(np.array([each["log_determinant"] for each in ends.values()])):
        lines = {
            (name, key.removeprefix("log_")): np.exp(pair) if key.startswith("log_") else pair
            for (name, key), pair in lines.items()
        }
    index = pd.MultiIndex.from_tuples(lines, names=["batch", "criterion"])
    notes = ["Estimated levels are taken as observed, so a batch's interval includes their noise."]
    if few := [name for name, each in ends.items() if np.isnan(each["log_determinant"]).any()]:
        notes.append(f"There are too few degrees of freedom for the determinant of {listing(few)}.")
    table = pd.DataFrame(list(lines.values()), index, ["lower", "upper"])
    return annotated(table, notes + unit_notes(design))


def _part_squares(
    part: Floats, rest: Floats, squares: Floats, df: int, rng: np.random.Generator
) -> Floats:
    """The sum of squares of one of two normal parts of `df` values, given that of their sums."""
    share = part / (part + rest)
    variance = share * rest
    along = share * np.sqrt(squares) + np.sqrt(variance) * rng.standard_normal(share.shape)
    return along**2 + variance * 2 * rng.standard_gamma((df - 1) / 2, share.shape)


def gelman_simulation(design: Design, population: str, draws: int, rng: Seed) -> xr.DataArray:
    check_choice("population", population, POPULATIONS)
    if isinstance(draws, bool) or not isinstance(draws, int | np.integer) or draws < 1:
        raise MmanovaError(f"`draws` cannot be {draws!r}. Use a whole number from 1 up.")
    generator = generator_from(rng)
    squares = {name: scatter.diagonal() for name, scatter in term_scatters(design).items()}
    shape = (1, draws, len(design.responses))
    noise: Floats = squares[RESIDUAL] / generator.chisquare(design.residual_df, shape)
    variances = {RESIDUAL: noise}
    for term in _finest_first(design):
        raw = squares[term.name] / generator.chisquare(term.df, shape)
        excess = raw - _beneath(design, term, variances)
        variances[term.name] = np.maximum(excess, 0) / term.replication
    if population == "finite":
        variances = _finite_variances(design, variances, squares, generator)
    values = np.stack([variances[name] for name in design.super_names], axis=2)
    array = label(values, "variance", batch=design.super_names, response=design.responses)
    notes = ["Each response is simulated on its own.", *unit_notes(design)]
    return array.assign_attrs(population=population, notes=" ".join(notes))


def _finite_variances(
    design: Design,
    variances: dict[str, Floats],
    squares: dict[str, Floats],
    rng: np.random.Generator,
) -> dict[str, Floats]:
    """The sample variance of each batch's simulated levels, one batch at a time."""
    noise = variances[RESIDUAL]
    flat_df = sum(term.df for term in design.terms if term.flat)
    errors = squares[RESIDUAL] + noise * rng.chisquare(flat_df, noise.shape)
    finite = {}
    for term in design.batches:
        own, beneath = term.replication * variances[term.name], _beneath(design, term, variances)
        levels = _part_squares(own, beneath, squares[term.name], term.df, rng)
        finite[term.name] = levels / term.replication / term.df
        errors += _part_squares(noise, own + beneath - noise, squares[term.name], term.df, rng)
    return finite | {RESIDUAL: errors / len(design.rows)}
