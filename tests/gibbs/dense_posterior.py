"""A check that needs no second sampler: the posterior of a small table, from its dense covariance.

If draws follow a density π, then the derivative of log π along any flow, with the flow's
divergence, has mean zero. The flows here scale or shear the columns of each covariance's Cholesky
root, so they reach the smallest eigenvalues too. Given the covariances, the levels are normal.
"""

import numpy as np

from mmanova_ppl.priors.noise import noise_of
from mmanova_ppl.support.diagnostics import ess_mean

STEP = 1e-5


def standard_scores(values):
    """Of the means of (chain, draw, quantity), which should be zero."""
    return values.mean(axis=(0, 1)) * np.sqrt(ess_mean(values)) / values.std(axis=(0, 1))


class DenseModel:
    """The observed responses as one normal vector, with every level integrated out."""

    def __init__(self, model):
        self.design, self.priors = design, priors = model.design, model.priors
        self.d = d = len(design.responses)
        responses = design.rows.response_matrix()
        self.z = {
            term.name: np.eye(term.n_levels)[design.row_levels(term)]
            * design.row_weights(term)[:, None]
            for term in design.terms
        }
        n = len(responses)
        self.seen, self.fixed = ~np.isnan(responses).ravel(), np.zeros((n * d, n * d))
        columns = [np.zeros((n, 0))]
        for term in design.terms:
            z, prior = self.z[term.name], priors.get(term.name)
            if prior is not None and prior.level_mean is not None:
                responses = responses - z * prior.level_mean
            if term.flat and prior is not None:
                self.fixed += np.kron(z @ z.T, prior.covariance)
            elif term.flat:
                columns.append(z @ design.flat_basis(term))
        if design.residual.known is not None:
            known = np.nan_to_num(design.residual.known)
            self.fixed += np.einsum("rs,rij->risj", np.eye(n), known).reshape(n * d, -1)
        self.flat = np.kron(np.hstack(columns), np.eye(d))[self.seen]
        self.y = responses.ravel()[self.seen]

    def among(self, block):
        term = block.terms[0]
        related = np.eye(term.n_levels) if block.relationship is None else block.relationship
        return term.centre(term.centre(np.asarray(related)).T)

    def share(self, name, covariance):
        """What (draw, m, m) values of one covariance add to that of the observed responses."""
        design, d, n = self.design, self.d, len(self.design.rows)
        if name in design.residual.groups:
            groups, weights = design.residual.group_of_row, design.residual.weights
            own = np.ones(n) if groups is None else groups == design.residual.groups.index(name)
            rows = np.diag(own / (1 if weights is None else weights))[None, None]
        else:
            block = design.block(name)
            z = np.array([self.z[term.name] for term in block.terms])
            rows = (z @ self.among(block))[:, None] @ z.mT
        parts = covariance.reshape(-1, len(rows), d, len(rows), d)
        whole = np.einsum("abrs,naibj->nrisj", rows, parts, optimize=True).reshape(-1, n * d, n * d)
        return whole[:, self.seen][:, :, self.seen]

    def projection(self, covariances):
        """V⁻¹, less what the flat terms fit."""
        total = self.fixed[self.seen][:, self.seen]
        total = total + sum(self.share(name, values) for name, values in covariances.items())
        precision = np.linalg.inv(total)
        weighted = precision @ self.flat
        return precision - weighted @ np.linalg.solve(self.flat.T @ weighted, weighted.mT)

    def covariance_scores(self, covariances, projection):
        pulled = projection @ self.y
        gradient = (pulled[:, :, None] * pulled[:, None] - projection) / 2
        for name, values in covariances.items():
            m, roots = values.shape[-1], np.linalg.cholesky(values)
            units = self.share(name, np.eye(m * m).reshape(-1, m, m))
            slopes = (gradient.reshape(len(values), -1) @ units.reshape(m * m, -1).T).reshape(
                -1, m, m
            )
            diagonal = self.priors[name].structure == "diagonal"
            for i, j in zip(*(np.diag_indices(m) if diagonal else np.tril_indices(m)), strict=True):
                flow = roots[:, :, i, None] * roots[:, None, :, j]
                flow = flow + flow.mT
                prior = [
                    self._log_priors({**covariances, name: values + step * flow})
                    for step in (STEP, -STEP)
                ]
                divergence = 2 * (1 if diagonal else m - j) * (i == j)
                yield (
                    (slopes * flow).sum(axis=(1, 2)) + (prior[0] - prior[1]) / 2 / STEP + divergence
                )

    def _log_priors(self, covariances):
        """Each draw's log prior, from the families' definitions."""
        total = 0.0
        for name, values in covariances.items():
            prior, m = self.priors[name], values.shape[-1]
            if prior.wishart() is not None:
                scale, df = prior.wishart()
                whole = values + noise_of(self.design, name, covariances)
                total = total - (df + m + 1) / 2 * np.linalg.slogdet(whole).logabsdet
                total = total - (np.linalg.inv(whole) * scale).sum(axis=(1, 2)) / 2
                continue
            variances = np.einsum("nii->ni", values)
            logs = np.log(variances).sum(axis=1)
            tails = np.log1p(variances / prior.df / prior.scale**2).sum(axis=1)
            total = total - (prior.df + 1) / 2 * tails - logs / 2
            if prior.structure == "full":
                correlation = np.linalg.slogdet(values).logabsdet - logs
                total = total + (prior.eta - 1) * correlation - (m - 1) / 2 * logs
        return total

    def level_scores(self, levels, covariances, projection):
        """The first and last level of each batch, standardised by its conditional normal."""
        d = self.d
        # A huge draw leaves no digits in the differences below. Choosing by covariance is no bias.
        exact = np.all([each.max(axis=(1, 2)) < 1e8 for each in covariances.values()], 0)[:, None]
        for block in self.design.blocks:
            k, among = len(block.terms), self.among(block)
            parts = covariances[block.name].reshape(-1, k, d, k, d)
            z = np.array([self.z[term.name] for term in block.terms])
            for a, term in enumerate(block.terms):
                offset = self.priors[block.name].level_mean
                for level in {0, term.n_levels - 1}:
                    cross = np.einsum("br,nibj->nirj", z @ among[level], parts[:, a])
                    cross = cross.reshape(len(parts), d, -1)[:, :, self.seen]
                    gain = cross @ projection
                    mean = gain @ self.y + (0 if offset is None else offset)
                    variance = among[level, level] * np.einsum("nii->ni", parts[:, a, :, a])
                    variance = np.where(exact, variance - (gain * cross).sum(axis=2), 1)
                    standard = (levels[term.name][:, level] - mean) / np.sqrt(variance)
                    yield from (exact * standard).T
                    yield from (exact * (standard**2 - 1)).T


def scores_against_dense(model, draws):
    """Standard scores, each near N(0, 1) if the draws are from the model's posterior."""
    dense, shape = DenseModel(model), draws.shape

    def pooled(values):
        return values.reshape(-1, *values.shape[2:])

    covariances = {name: pooled(draws.covariance(name)) for name in model.design.covariance_sizes}
    levels = {name: pooled(values) for name, values in draws.levels.items()}
    projection = dense.projection(covariances)
    series = [
        *dense.covariance_scores(covariances, projection),
        *dense.level_scores(levels, covariances, projection),
    ]
    return standard_scores(np.array(series).T.reshape(*shape, -1))
