"""`Model.reml`: point estimates, under the names and in the coding that a fit's results have."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import xarray as xr

from mmanova_ppl.design.design import Design
from mmanova_ppl.design.linear.model import linear_model
from mmanova_ppl.draws import Draws
from mmanova_ppl.draws.assemble import superpopulation_from
from mmanova_ppl.marginal.reml import Estimate, estimate
from mmanova_ppl.priors import Priors
from mmanova_ppl.results.coefficients import Coefficients
from mmanova_ppl.results.covariances import between, reported
from mmanova_ppl.results.labels import unit_notes
from mmanova_ppl.results.points import At
from mmanova_ppl.results.posterior import Posterior
from mmanova_ppl.support.arrays import Floats
from mmanova_ppl.support.errors import listing
from mmanova_ppl.support.names import joined


@dataclass(frozen=True, eq=False, repr=False)
class Reml:
    """Restricted maximum likelihood estimates. They owe nothing to the priors' densities.

    Attributes:
        covariances: (batch, response, response_bis), as `Fit.covariances` has them.
        coefficients: (coefficient, response), as `Fit.coefficients` has them.
        parameters: The rest: the joint covariance of each bracket of several terms.
        log_likelihood: As `logLik` of nlme and lme4, so for R's coding of the fixed terms.
        notes: What the model assumed, and any estimate that is singular or not to be trusted.
    """

    covariances: xr.DataArray
    coefficients: xr.DataArray
    parameters: xr.Dataset
    log_likelihood: float
    converged: bool
    notes: tuple[str, ...]

    def __repr__(self) -> str:
        deviations = np.sqrt(np.einsum("bii->bi", self.covariances.to_numpy()))
        axes = self.covariances.indexes
        tables = {
            "Standard deviations": pd.DataFrame(deviations, axes["batch"], axes["response"]),
            "Coefficients": self.coefficients.to_pandas(),
        }
        parts = [f"REML estimates, with a log-likelihood of {self.log_likelihood:.4f}"]
        for title, table in tables.items():
            text = table.rename_axis(index=None, columns=None).to_string(
                float_format="{:.5g}".format
            )
            parts += [f"{title}\n{text}"] * (not table.empty)
        return "\n\n".join([*parts, "\n".join(self.notes)]).rstrip()


def _coefficients(fit: Posterior, found: Estimate) -> tuple[list[str], Floats, float, list[str]]:
    """R's names and values, the log Jacobian from our flat coefficients to those, and notes."""
    design = fit.design
    if not any(term.flat or not term.factors for term in design.terms):
        return [], np.zeros((0, len(design.responses))), 0.0, []
    coded = Coefficients(design)
    levels = {
        name: np.concatenate([each[None], found.directions[name]])[None]
        for name, each in found.levels.items()
    }
    count = next(iter(levels.values())).shape[1]
    draws = replace(fit.draws.taken(lambda each: each[:, [0] * count]), levels=levels)
    # The mean that a batch's zero sum leaves to a flat term is estimated as zero.
    free = replace(design, terms=tuple(replace(term, centred=()) for term in design.terms))
    values = coded.of(replace(fit, design=free, draws=draws))[0]
    changes = np.nan_to_num(values[1:].reshape(count - 1, values[0].size))
    volume = np.log(np.abs(np.linalg.qr(changes.T).R.diagonal())).sum()
    return coded.names, values[0], float(volume), coded.notes


def _notes(design: Design, found: Estimate, at: At) -> list[str]:
    notes = unit_notes(design)
    if at is None and any(
        t.covariate and design.covariates[t.covariate].shifts for t in design.batches
    ):
        notes.append(
            "Intercepts vary as they do where the covariates are centred. For lme4's figures, give "
            "`at` with each covariate at zero."
        )
    if found.singular:
        notes.append(
            f"The estimate of {listing(found.singular)} is singular: a variance is zero, or a "
            "correlation is one."
        )
    notes += [f"{each.reason} Its estimate is arbitrary." for each in design.unidentified]
    if not found.converged:
        notes.append("The search did not converge. Do not trust these estimates: use `fit`.")
    return notes


def reml(design: Design, priors: Priors, at: At, notes: tuple[str, ...]) -> Reml:
    found, responses = estimate(linear_model(design, priors)), list(design.responses)
    roots = {name: root[None, None] for name, root in found.roots.items()}
    population, joint = superpopulation_from(design, priors, roots, (1, 1))
    draws = Draws("marginal", "reml", population, population, {}, joint=joint)
    shown = reported(design, draws, "super", at)
    axes = {"batch": list(shown.names), "response": responses, "response_bis": responses}
    parameters = {}
    for block in (each for each in design.blocks if each.name in joint):
        entries = joined([(term.name, each) for term in block.terms for each in responses])
        matrix = np.block(
            [
                [between(design, draws, "super", a, b, at)[0, 0] for b in block.terms]
                for a in block.terms
            ]
        )
        dims = {f"{block.name}_entry": entries, f"{block.name}_entry_bis": entries}
        parameters[f"{block.name}_covariance"] = xr.DataArray(matrix, dims)
    names, values, volume, on_coding = _coefficients(Posterior(design, priors, draws), found)
    counts = (~np.isnan(design.rows.response_matrix())).sum(axis=0)
    return Reml(
        covariances=xr.DataArray(shown.matrices()[0, 0], axes),
        coefficients=xr.DataArray(values, {"coefficient": names, "response": responses}),
        parameters=xr.Dataset(parameters),
        log_likelihood=found.log_likelihood + volume - float(counts @ np.log(design.scales)),
        converged=found.converged,
        notes=(*notes, *on_coding, *_notes(design, found, at)),
    )
