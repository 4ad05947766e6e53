"""`Fit`: a posterior, and everything that can be asked of it."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mmanova_ppl.draws.verification import Verification
from mmanova_ppl.results import arrays, classical, reliability, summary
from mmanova_ppl.results.anova import anova
from mmanova_ppl.results.coefficients import coefficients
from mmanova_ppl.results.criteria import Criterion
from mmanova_ppl.results.display import text
from mmanova_ppl.results.levels import labelled_levels, level_contrast
from mmanova_ppl.results.points import At
from mmanova_ppl.results.posterior import Posterior
from mmanova_ppl.results.predict import means
from mmanova_ppl.results.predict.adequacy import predictive_check, shrunken_estimates
from mmanova_ppl.results.predict.imputation import imputed
from mmanova_ppl.results.predict.predictions import predict
from mmanova_ppl.results.r_squared import r_squared
from mmanova_ppl.results.storage.writing import write_files
from mmanova_ppl.results.tree import build_tree, extended_tree
from mmanova_ppl.support import compat
from mmanova_ppl.support.arrays import Floats, Seed
from mmanova_ppl.support.seeds import seed_from
from mmanova_ppl.support.verdicts import check_false_alarm


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Posterior):
    """The posterior of a model, from any engine. Print it for the finding.

    Wherever a method takes `population`, "super" means Σ_b, the spread of all levels that
    could occur, and "finite" means S_b, the spread of those that did. Wherever it takes `at`, as
    in `{"x": 0}`, intercepts and slopes are those at that value, not at the covariate's centre.
    """

    @property
    def engine(self) -> str:
        """It is "pymc" if PyMC's density drew or verified the draws, else the engine that drew."""
        return self.draws.engine

    @property
    def sampler(self) -> str:
        """Which sampler ran: "exact", "gibbs", "nuts", or the marginal engine's "metropolis"."""
        return self.draws.sampler

    @property
    def converged(self) -> bool:
        return bool(self.draws.converged)

    @property
    def verification(self) -> Verification | None:
        """The verdict of the PyMC model on the Gibbs sampler's draws, if the fit asked for one."""
        return self.draws.diagnostics.verification

    def verify(self, *, false_alarm: float = 0.01, rng: Seed = None) -> Verification:
        """Test all the draws against the density of the fit's own PyMC model, as `verify` does."""
        check_false_alarm(false_alarm)
        generator = np.random.default_rng(seed_from(rng))
        compat.load_pymc()
        from mmanova_ppl.verification.twin import verify_draws

        return verify_draws(self.design, self.priors, self.draws, false_alarm, generator)

    def covariances(
        self, population: str = "super", *, between: Sequence[str] | None = None, at: At = None
    ) -> xr.DataArray:
        """Draws of the matrices, (chain, draw, batch, response, response_bis).

        Args:
            between: Two batches of one factor, as in `("g", "g:x")`. The result is then the
                covariance of the first's `response` with the second's `response_bis`.
        """
        return arrays.matrices(self, "covariance", population, between, at)

    def criterion(self, g: Criterion, population: str = "super", *, at: At = None) -> xr.DataArray:
        """Draws of one number for each covariance, (chain, draw, batch).

        Args:
            g: "determinant", "log_determinant", "total" (the sum of all entries), "trace",
                or a function from a stack of matrices to one number each.
        """
        return arrays.criterion(self, g, population, at)

    def variances(self, population: str = "super", *, at: At = None) -> xr.DataArray:
        """Draws of each response's variance, (chain, draw, batch, response)."""
        return arrays.variances(self, population, at)

    def standard_deviations(self, population: str = "super", *, at: At = None) -> xr.DataArray:
        """Draws of each response's standard deviation, (chain, draw, batch, response)."""
        return arrays.standard_deviations(self, population, at)

    def correlations(
        self, population: str = "super", *, between: Sequence[str] | None = None, at: At = None
    ) -> xr.DataArray:
        """Draws of the correlations, with the options and the shape of `covariances`."""
        return arrays.matrices(self, "correlation", population, between, at)

    def coefficients(self) -> xr.DataArray:
        """Draws of the population's fixed effects, (chain, draw, coefficient, response).

        They are what lme4's `fixef` estimates, with R's names: covariates are at zero, and a
        factor's reference is its first label.
        """
        return coefficients(self)

    def means(
        self, factors: str | Iterable[str] = (), *, at: At = None, population: str = "super"
    ) -> xr.DataArray:
        """Draws of the marginal means, (chain, draw, each factor, response).

        Other fixed factors get equal weights, and covariates stand at their means.

        Args:
            at: Sets covariates or factors. Several values become a dimension.
            population: "super" leaves the other batches at zero, and "finite" averages over
                their levels in the table.
        """
        return means.means(self, factors, at, population)

    def differences(
        self, factor: str | Iterable[str], *, by: str | Iterable[str] = (), at: At = None
    ) -> xr.DataArray:
        """Draws of the differences of `means`, (chain, draw, pair, each of `by`, response).

        Pairs are labelled "a - b". With several factors, they are pairs of cells.
        """
        return means.differences(self, factor, by, at)

    def slopes(
        self, covariate: str, *, by: str | Iterable[str] = (), at: At = None
    ) -> xr.DataArray:
        """Draws of the slope of `means` along a column, (chain, draw, each of `by`, response)."""
        return means.slopes(self, covariate, by, at)

    def r_squared(self) -> xr.Dataset:
        """Draws of the share of variance in the fixed terms, and in those with the batches.

        These are Nakagawa and Schielzeth's `marginal` and `conditional` R².
        """
        return r_squared(self)

    def levels(self, batch: str, population: str | None = None, *, at: At = None) -> xr.DataArray:
        """Draws of a term's levels, to be selected by label: `.sel(model="a", scenario="b")`.

        Cells without rows are left out, and relatives without records are in. A factor called
        chain, draw or response gets a trailing underscore. The intercept and a common slope have
        no level dimension.

        Args:
            population: "super" measures levels from the population's mean, and "finite" from
                their own, which is then in the intercept. By default they are as fitted: the
                first in brackets, and the second in the paper's spelling.
        """
        return labelled_levels(self, batch, at, population)

    def level_summary(
        self, batch: str, population: str | None = None, *, at: At = None
    ) -> pd.DataFrame:
        """The five points of each level for each response: breeding values, with intervals."""
        return summary.level_summary(self, batch, at, population)

    def summary(
        self, criteria: Criterion | Sequence[Criterion] = summary.REPORTED, *, at: At = None
    ) -> pd.DataFrame:
        """The 2.5, 25, 50, 75 and 97.5% points, by population, batch and criterion.

        A slope's covariance is per unit of its covariate. Determinants that floating point
        cannot hold come as "log_determinant". `attrs["notes"]`, shown beneath the table, names
        the batches that are singular, rest on the prior or are inflated by it.
        """
        return summary.summary(self, criteria, at)

    def compare(
        self,
        a: str,
        b: str,
        criterion: Criterion = "trace",
        population: str = "finite",
        *,
        contribution: bool = False,
        at: At = None,
    ) -> float:
        """The posterior probability that batch `a` has a larger criterion than batch `b`.

        It warns if the prior inflates either batch, or stands in for its data.

        Args:
            contribution: Multiply a slope's covariance by its covariate's mean square. Without
                it, comparing a slope with a factor depends on the covariate's units.
        """
        return summary.compare(self, a, b, criterion, population, contribution, at)

    def shares(self, population: str = "finite", *, at: At = None) -> pd.DataFrame:
        """Quantiles of each term's share of each response's variance.

        A slope counts by its variance times its covariate's mean square, and a common slope
        by its square times that.

        Args:
            at: Covariate values, as in `{"decade": [2010, 2090]}`, for the shares at each. There
                a factor's levels and slopes count as one source, and common slopes add nothing.
        """
        return summary.shares(self, population, at)

    def intraclass(self, batch: str | Sequence[str]) -> xr.DataArray:
        """Draws of a batch's share of the superpopulation variance, (chain, draw, response).

        This is the heritability, repeatability or intraclass correlation. Flat terms are left
        out, and interactions count as free however they were fitted. Several batches count
        together.
        """
        return reliability.intraclass(self, batch)

    def reliability(
        self, batch: str, sizes: Mapping[str, float | Iterable[float]], *, weights: Any = None
    ) -> xr.Dataset:
        """A decision study: draws of the `relative` (G) and `absolute` (Φ) coefficients.

        Args:
            batch: The object of measurement.
            sizes: Each other factor's number of levels, within each parent if it is nested.
                "residual" is the number of rows in a cell, one by default. A list of sizes adds a
                dimension, which gives the study's curve.
            weights: Those of a composite score, by response. By default, each response alone.
        """
        return reliability.reliability(self, batch, sizes, weights)

    def contrast(self, batch: str, a: object, b: object, *, at: At = None) -> xr.DataArray:
        """Draws of level `a` less level `b`, (chain, draw, response).

        A level of an interaction is a tuple of labels. A list of levels stands for their mean.
        Only this term's part is compared: `differences` gives the whole.
        """
        return level_contrast(self, batch, a, b, at)

    def predict(
        self,
        new_rows: object = None,
        *,
        error: bool = True,
        without: str | Iterable[str] = (),
        draws: int | None = None,
        rng: Seed = None,
        relationship: Mapping[str, object] | None = None,
        matrix_covariates: Mapping[str, object] | None = None,
    ) -> xr.DataArray:
        """Posterior predictions in the table's units, (chain, draw, row, response).

        A fitted label uses its level's draws. Any other label is a new level, drawn from its
        batch and shared by the rows that carry it.

        Args:
            new_rows: A table, or a dict of columns and constants. By default, the fitted rows.
            error: Add each row's error. Without it, these are draws of the row's mean.
            without: Batches to leave at zero, with their slopes and interactions. Their columns
                are not needed.
            draws: Use about this many of the draws, evenly spaced.
            relationship: For new labels in a batch with a relationship, that matrix or pedigree
                extended to them.
            matrix_covariates: The new rows' matrices, for those that were fitted as arrays.
        """
        return predict(
            self,
            new_rows,
            error=error,
            without=without,
            draws=draws,
            rng=rng,
            relationship=relationship,
            matrix_covariates=matrix_covariates,
        )

    def imputed(self, *, draws: int | None = None, rng: Seed = None) -> xr.DataArray:
        """The fitted rows, with each missing response drawn given its row's others.

        The dims are (chain, draw, row, response), and the coordinate `missing` marks the gaps.
        """
        return imputed(self, draws, rng)

    def shrunken_estimates(self, *, draws: int | None = None, rng: Seed = None) -> xr.DataArray:
        """Draws of each row's true value, its known error aside: (chain, draw, row, response)."""
        return shrunken_estimates(self.design, self.draws, draws, rng)

    def predictive_check(
        self,
        statistic: Callable[[Floats], Any] | None = None,
        *,
        draws: int | None = 1000,
        rng: Seed = None,
    ) -> pd.DataFrame:
        """Compare the table with replicates drawn from the fit.

        `p` is the chance that a replicate's statistic is the larger: near 0 or 1, the model
        misses that feature.

        Args:
            statistic: A function from a (row, response) array to one number, or one for each
                response. By default, the errors' shape, the evenness of their spread, and their
                autocorrelation along each covariate.
        """
        return predictive_check(self.design, self.draws, statistic, draws, rng)

    def moment_estimates(self) -> xr.DataArray:
        """The classical estimates of each Σ_b, (batch, response, response_bis).

        They are not truncated, so they can be negative. This and the next four methods need a
        balanced, orthogonal design, and use neither the prior nor the draws.
        """
        return classical.moment_estimates(self.design)

    def anova(self) -> pd.DataFrame:
        """Each term's sum of squares, F test and moment estimate, for each response alone."""
        return anova(self.design)

    def wilks(self) -> pd.DataFrame:
        """Wilks' Λ and Rao's F for each term, against the stratum that is its error."""
        return classical.wilks(self.design)

    def frequentist_intervals(self, probability: float = 0.95) -> pd.DataFrame:
        """The paper's three confidence intervals, taking the estimated levels as observed."""
        return classical.frequentist_intervals(self.design, probability)

    def gelman_simulation(
        self, population: str = "super", *, draws: int = 4000, rng: Seed = None
    ) -> xr.DataArray:
        """Gelman's simulated variances, truncated at zero: (chain, draw, batch, response)."""
        return classical.gelman_simulation(self.design, population, draws, rng)

    def diagnostics(self) -> pd.DataFrame:
        """R-hat and effective sample sizes of criteria and hyperparameters. NaN if singular."""
        return summary.convergence(self)

    def plot_intervals(self, *args: Any, **options: Any) -> Any:
        """Intervals of the criteria by batch. See `results.plots.intervals`."""
        from mmanova_ppl.results.plots.intervals import plot_intervals

        return plot_intervals(self, *args, **options)

    def plot_ellipses(self, *args: Any, **options: Any) -> Any:
        """Each batch's covariance as ellipses. See `results.plots.ellipses`."""
        from mmanova_ppl.results.plots.ellipses import plot_ellipses

        return plot_ellipses(self, *args, **options)

    def plot_shares(self, *args: Any, **options: Any) -> Any:
        """Shares of variance, by term or `along=` a covariate. See `results.plots.shares`."""
        from mmanova_ppl.results.plots.shares import plot_shares

        return plot_shares(self, *args, **options)

    def plot_variances(self, *args: Any, **options: Any) -> Any:
        """Variances `along` a covariate, with their shares beside. See `results.plots.shares`."""
        from mmanova_ppl.results.plots.shares import plot_variances

        return plot_variances(self, *args, **options)

    def plot_correlations(self, *args: Any, **options: Any) -> Any:
        """Each batch's correlations between responses. See `results.plots.correlations`."""
        from mmanova_ppl.results.plots.correlations import plot_correlations

        return plot_correlations(self, *args, **options)

    def plot_means(self, *args: Any, **options: Any) -> Any:
        """Marginal means, with intervals. See `results.plots.means`."""
        from mmanova_ppl.results.plots.means import plot_means

        return plot_means(self, *args, **options)

    def plot_curve(self, *args: Any, **options: Any) -> Any:
        """The fitted curve and its band, over the rows. See `results.plots.means`."""
        from mmanova_ppl.results.plots.means import plot_curve

        return plot_curve(self, *args, **options)

    def plot_levels(self, *args: Any, **options: Any) -> Any:
        """The levels of one batch, with intervals. See `results.plots.levels`."""
        from mmanova_ppl.results.plots.levels import plot_levels

        return plot_levels(self, *args, **options)

    def plot_data(self, *args: Any, **options: Any) -> Any:
        """The responses along a covariate. See `results.plots.rows`."""
        from mmanova_ppl.results.plots.rows import plot_data

        return plot_data(self, *args, **options)

    def plot_predictive_check(self, *args: Any, **options: Any) -> Any:
        """The errors against those of replicated tables. See `results.plots.rows`."""
        from mmanova_ppl.results.plots.rows import plot_predictive_check

        return plot_predictive_check(self, *args, **options)

    @cached_property
    def tree(self) -> xr.DataTree:
        """The draws and the observed responses, in ArviZ's schema."""
        return build_tree(self)

    def to_arviz(
        self,
        *,
        log_likelihood: bool | str = False,
        posterior_predictive: bool = False,
        response: str | None = None,
        rng: Seed = None,
    ) -> Any:
        """`tree` as the object that the installed ArviZ takes.

        Args:
            log_likelihood: Add each row's log density given the levels, which `az.loo` needs.
                A factor's name gives one value for each of its levels, with that level's own
                effects integrated out, so that `az.loo` leaves out a whole level.
            posterior_predictive: Add a replicate of the table for each draw, seeded by `rng`.
            response: Make `y` this response alone, in the rows that have it, as `az.loo_pit`
                needs. The log-likelihood is still that of the whole row.
        """
        options = log_likelihood, posterior_predictive, response, rng
        return compat.to_arviz(extended_tree(self, self.tree, *options))

    def save(self, path: str | PathLike[str]) -> None:
        """Write a netCDF file that `mmanova_ppl.load` reads back."""
        from mmanova_ppl.results.storage.file_format import write_fit

        write_files([(path, partial(write_fit, self))])

    def write_report(self, directory: str | PathLike[str]) -> Path:
        """Write fit.nc, summary.csv and report.html, all or none, and return the page's path."""
        from mmanova_ppl.results.display.report import write_report

        return write_report(self, directory)

    def describe(self, notes: bool = True, *, verbose: bool = False) -> str:
        """The text that `print` shows: without the notes, or if `verbose` with routine ones too."""
        return text.describe(self, notes, verbose)

    def __repr__(self) -> str:
        return self.describe()

    def _repr_html_(self) -> str:
        from mmanova_ppl.results.display.markup import render

        return render("overview.html", self)


def load(path: str | PathLike[str]) -> Fit:
    """Read a fit that `Fit.save` wrote. Nothing in the file is executed."""
    from mmanova_ppl.results.storage.file_format import read_fit

    return Fit(**vars(read_fit(path)))
