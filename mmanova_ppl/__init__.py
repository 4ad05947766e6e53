"""Multilevel multivariate analysis of variance: which source of variation is largest?

Names are imported on first use, so that the closed form never loads PyMC or matplotlib.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from mmanova_ppl.version import __version__ as __version__

_HOMES = {
    "Agreement": "checks.agreement.reports",
    "Calibration": "checks.agreement.reports",
    "agreement": "checks.agreement.verdict",
    "validate": "checks.agreement.validate",
    "verify": "checks.verify",
    "Verification": "draws.verification",
    "calibrate": "checks.calibration.ranks",
    "coverage": "checks.coverage.study",
    "run_study": "checks.study.runner",
    "pedigree": "design.relatives.pedigrees",
    "Pedigree": "design.relatives.pedigrees",
    "genomic_relationship": "design.relatives.genomic",
    "sample": "mcmc",
    "GibbsStep": "mcmc",
    "fit_map": "maps",
    "load": "results.fit",
    "MmanovaError": "support.errors",
    "bayes_factor": "likelihoods.bayes_factors",
    "BayesFactor": "likelihoods.bayes_factors",
    "Reml": "likelihoods.reml",
    "Model": "model",
    "fit": "model",
    "Draws": "draws",
    "assemble_draws": "checks.calibration.records",
    "DenseCovariances": "draws",
    "Diagnostics": "draws",
    "Convergence": "draws",
    "NotApplicable": "draws",
    "Fit": "results.fit",
    "summarize": "results.summarize",
    "plot_contours": "results.plots.contours",
    "plot_intervals": "results.plots.intervals",
    "prior_sensitivity": "checks.sensitivity",
    "Sensitivity": "checks.sensitivity",
    "ReadOptions": "tables.table",
    "Diagonal": "priors",
    "HalfT": "priors",
    "Hierarchical": "priors",
    "InverseWishart": "priors",
    "Normal": "priors",
    "PseudoInverseWishart": "priors",
    "exponential_correlation": "kernels",
    "matern_correlation": "kernels",
    "simulate_climate": "simulate",
    "simulate_one_way": "simulate",
}
# `mcmc.sample` is the engine, so the public function has another name there.
_RENAMED = {"sample": "sample_model"}
__all__ = list(_HOMES)

if TYPE_CHECKING:
    from mmanova_ppl.checks.agreement.reports import Agreement as Agreement
    from mmanova_ppl.checks.agreement.reports import Calibration as Calibration
    from mmanova_ppl.checks.agreement.validate import validate as validate
    from mmanova_ppl.checks.agreement.verdict import agreement as agreement
    from mmanova_ppl.checks.calibration.ranks import calibrate as calibrate
    from mmanova_ppl.checks.calibration.records import assemble_draws as assemble_draws
    from mmanova_ppl.checks.coverage.study import coverage as coverage
    from mmanova_ppl.checks.sensitivity import Sensitivity as Sensitivity
    from mmanova_ppl.checks.sensitivity import prior_sensitivity as prior_sensitivity
    from mmanova_ppl.checks.study.runner import run_study as run_study
    from mmanova_ppl.checks.verify import verify as verify
    from mmanova_ppl.design.relatives.genomic import genomic_relationship as genomic_relationship
    from mmanova_ppl.design.relatives.pedigrees import Pedigree as Pedigree
    from mmanova_ppl.design.relatives.pedigrees import pedigree as pedigree
    from mmanova_ppl.draws import Convergence as Convergence
    from mmanova_ppl.draws import DenseCovariances as DenseCovariances
    from mmanova_ppl.draws import Diagnostics as Diagnostics
    from mmanova_ppl.draws import Draws as Draws
    from mmanova_ppl.draws import NotApplicable as NotApplicable
    from mmanova_ppl.draws.verification import Verification as Verification
    from mmanova_ppl.kernels import exponential_correlation as exponential_correlation
    from mmanova_ppl.kernels import matern_correlation as matern_correlation
    from mmanova_ppl.likelihoods.bayes_factors import BayesFactor as BayesFactor
    from mmanova_ppl.likelihoods.bayes_factors import bayes_factor as bayes_factor
    from mmanova_ppl.likelihoods.reml import Reml as Reml
    from mmanova_ppl.maps import fit_map as fit_map
    from mmanova_ppl.mcmc import sample_model as sample  # noqa: F401
    from mmanova_ppl.mcmc.step import GibbsStep as GibbsStep
    from mmanova_ppl.model import Model as Model
    from mmanova_ppl.model import fit as fit
    from mmanova_ppl.priors import Diagonal as Diagonal
    from mmanova_ppl.priors import HalfT as HalfT
    from mmanova_ppl.priors import Hierarchical as Hierarchical
    from mmanova_ppl.priors import InverseWishart as InverseWishart
    from mmanova_ppl.priors import Normal as Normal
    from mmanova_ppl.priors import PseudoInverseWishart as PseudoInverseWishart
    from mmanova_ppl.results.fit import Fit as Fit
    from mmanova_ppl.results.fit import load as load
    from mmanova_ppl.results.plots.contours import plot_contours as plot_contours
    from mmanova_ppl.results.plots.intervals import plot_intervals as plot_intervals
    from mmanova_ppl.results.summarize import summarize as summarize
    from mmanova_ppl.simulate import simulate_climate as simulate_climate
    from mmanova_ppl.simulate import simulate_one_way as simulate_one_way
    from mmanova_ppl.support.errors import MmanovaError as MmanovaError
    from mmanova_ppl.tables.table import ReadOptions as ReadOptions


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    home = import_module(f"{__name__}.{_HOMES[name]}")
    value = globals()[name] = getattr(home, _RENAMED.get(name, name))
    return value


def __dir__() -> list[str]:
    return sorted({*globals(), *_HOMES})
