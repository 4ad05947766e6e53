"""A conjugate regression: σ² ~ InverseGamma(a, b), β ~ N(0, σ² I / λ), y ~ N(Xβ, σ² I)."""

import numpy as np
import pymc as pm
from scipy import stats

ROWS, SHAPE, SCALE, PRECISION = 15, 3.0, 2.0, 0.25
_rng = np.random.default_rng(0)
X = np.column_stack([np.ones(ROWS), _rng.normal(size=(ROWS, 2)) @ [[1, 0.7], [0, 0.7]]])
Y = X @ [1.0, -1.0, 0.5] + _rng.normal(size=ROWS)
MISTAKES = (
    "coefficients drawn independently of the variance",
    "Cholesky factor transposed",
    "n less the coefficients in the variance's shape",
)


def model():
    with pm.Model() as regression:
        variance = pm.InverseGamma("variance", SHAPE, SCALE)
        beta = pm.Normal("beta", 0, (variance / PRECISION) ** 0.5, shape=3)
        pm.Normal("y", X @ beta, variance**0.5, observed=Y)
    return regression


def _posterior(y, mistake):
    covariance = np.linalg.inv(X.T @ X + PRECISION * np.eye(3))
    mean = covariance @ X.T @ y
    shape = SHAPE + (ROWS - 3 * (mistake == MISTAKES[2])) / 2
    return mean, covariance, stats.invgamma(shape, scale=SCALE + y @ (y - X @ mean) / 2)


def sample(rng, draws, mistake=None, y=Y):
    mean, covariance, variances = _posterior(y, mistake)
    root, variance = np.linalg.cholesky(covariance), variances.rvs(draws, rng)
    used = variances.rvs(draws, rng) if mistake == MISTAKES[0] else variance
    noise = rng.standard_normal((draws, 3)) @ (root if mistake == MISTAKES[1] else root.T)
    return {"variance": variance, "beta": mean + np.sqrt(used)[:, None] * noise}


def log_density(point, mistake=None):
    mean, covariance, variances = _posterior(Y, mistake)
    beta = stats.multivariate_normal(mean, point["variance"] * covariance)
    return variances.logpdf(point["variance"]) + beta.logpdf(point["beta"])
