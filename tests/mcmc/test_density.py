"""The twin's log density is the model's, written plainly here, plus a numerical log Jacobian."""

import ast
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pytensor
import pytest
from scipy import linalg, stats

from mmanova_ppl import mcmc
from mmanova_ppl.mcmc.coordinates.plan import plan_coordinates
from mmanova_ppl.mcmc.model import build_twin
from mmanova_ppl.mcmc.tape.compiler import compile_model
from mmanova_ppl.mcmc.tape.program import Evaluator
from mmanova_ppl.mcmc.uncompiled import interpreted, no_compiler, unravel
from mmanova_ppl.priors import Diagonal, HalfT, InverseWishart, KnownCorrelation, Normal
from mmanova_ppl.priors import PseudoInverseWishart as Confined


def log_det(matrix):
    return np.linalg.slogdet(matrix).logabsdet


def level_span(design, term):
    if term.flat:
        return design.flat_basis(term)
    if (relationship := design.block(term.name).relationship) is not None:
        return linalg.orth(np.asarray(relationship), 1e-10)
    return linalg.orth(term.centre(np.eye(term.size)))


def covariance_parameters(prior, matrix):
    """What the prior is a density of."""
    deviations = np.sqrt(np.diag(matrix))
    if isinstance(prior, KnownCorrelation):
        return [matrix[0, 0] / prior.matrix[0, 0]]
    if isinstance(prior, Diagonal):
        return deviations
    if isinstance(prior, HalfT):
        correlation = matrix / np.outer(deviations, deviations)
        return [*deviations, *correlation[np.tril_indices(len(matrix), -1)]]
    if isinstance(prior, Confined):
        matrix = np.linalg.pinv(prior.basis) @ matrix @ np.linalg.pinv(prior.basis).T
    return matrix[np.tril_indices(len(matrix))]


def covariance_log_prior(prior, matrix, noise):
    size, total = len(matrix), matrix + noise
    if isinstance(prior, InverseWishart):
        trace = np.trace(np.linalg.solve(total, prior.scale))
        return -(prior.df + size + 1) / 2 * log_det(total) - trace / 2
    if isinstance(prior, KnownCorrelation):
        assert np.allclose(matrix / matrix[0, 0], prior.matrix / prior.matrix[0, 0])
        return -log_det(total) / size
    if isinstance(prior, Confined):
        rank, inverse = prior.basis.shape[1], np.linalg.pinv(prior.basis)
        within = inverse @ matrix @ inverse.T
        assert np.allclose(prior.basis @ within @ prior.basis.T, matrix)
        seen = np.linalg.inv(prior.basis.T @ np.linalg.solve(noise, prior.basis))
        return -(rank + 1) / 2 * log_det(within + seen) + rank / 2 * (
            log_det(noise) - log_det(seen)
        )
    deviations = np.sqrt(np.diag(matrix))
    correlation = matrix / np.outer(deviations, deviations)
    half_t = stats.t.logpdf(deviations, prior.df, scale=prior.scale).sum()
    if isinstance(prior, Diagonal):
        assert np.allclose(correlation, np.eye(size))
        return half_t
    return half_t + (prior.eta - 1) * log_det(correlation)


def plain_noise(design, name, covariances):
    """U less Σ. The tests' blocks of several terms have no finer batch."""
    residual = design.residual
    if name in residual.groups:
        return residual.typical_known_at_weight_one[name]
    known = residual.typical_known_at_weight_one["residual"]
    shares = zip(residual.groups, residual.group_shares, strict=True)
    errors = known + sum(share * covariances[group] for group, share in shares)
    block = design.block(name)
    if len(block.terms) == 1:
        errors = errors + sum(
            design.term(k).replication * covariances[k] for k in block.terms[0].finer
        )
    return np.kron(np.linalg.inv(block.replication), errors)


def plain_log_density(design, priors, covariances, levels, hyperparameters):
    total, means, residual = 0.0, 0.0, design.residual
    for name, matrix in covariances.items():
        prior, noise = priors[name], plain_noise(design, name, covariances)
        if name in hyperparameters:
            total += prior.hyper_log_density(hyperparameters[name], np)
            total += prior.log_density(matrix, noise, np, theta=hyperparameters[name])
        else:
            total += covariance_log_prior(prior, matrix, noise)
    for block in design.blocks:
        prior, span = priors[block.name], level_span(design, block.terms[0])
        values = np.hstack([levels[term.name] for term in block.terms])
        among = np.eye(len(span)) if block.relationship is None else np.asarray(block.relationship)
        joint = np.kron(span.T @ among @ span, covariances[block.name])
        mean, singular = getattr(prior, "mean", None), isinstance(prior, Confined)
        total += stats.multivariate_normal.logpdf((span.T @ values).ravel(), mean, joint, singular)
    for term in design.terms:
        prior, values, span = priors.get(term.name), levels[term.name], level_span(design, term)
        assert np.allclose(span @ span.T @ values, values)
        if isinstance(prior, Normal):
            total += stats.multivariate_normal.logpdf(values[0], prior.mean, prior.covariance)
        of_rows = values[design.row_levels(term)]
        if term.covariate in design.rows.matrices:
            means += np.einsum("nij,nj->ni", design.rows.matrices[term.covariate], of_rows)
        else:
            means += design.row_weights(term)[:, None] * of_rows
    for row, error in enumerate(design.rows.response_matrix() - means):
        group = 0 if residual.group_of_row is None else residual.group_of_row[row]
        noise = covariances[residual.groups[group]]
        noise = noise if residual.weights is None else noise / residual.weights[row]
        noise = noise if residual.known is None else noise + residual.known[row]
        seen = ~np.isnan(error)
        noise = noise[np.ix_(seen, seen)]
        total -= (log_det(noise) + error[seen] @ np.linalg.solve(noise, error[seen])) / 2
    return total


@cache
def compiled(model, dense_limit):
    """The twin and its tape, which is confirmed against PyMC. No limit means the paper's form."""
    design, priors = model.design, model.priors
    plan = None if dense_limit is None else plan_coordinates(design, priors, dense_limit)
    twin = build_twin(design, priors, plan)
    start = {value.name: np.zeros(value.type.shape) for value in twin.model.value_vars}
    outputs = [twin.covariance, *twin.levels.values(), *twin.hyperparameters.values()]
    with no_compiler():
        return twin, compile_model(twin.model, start, outputs)


def gaps_from_plain_density(model, dense_limit, plain_priors):
    design, priors, (twin, tape) = model.design, model.priors, compiled(model, dense_limit)
    density, outputs = Evaluator(tape.density), Evaluator(tape.outputs)
    spans = {term.name: level_span(design, term) for term in design.terms}

    def unpack(point):
        stack, *rest = outputs.outputs(point)
        sizes = design.covariance_sizes.items()
        covariances = {name: stack[at, :size, :size] for at, (name, size) in enumerate(sizes)}
        levels = dict(zip(twin.levels, map(np.atleast_2d, rest), strict=False))
        return (
            covariances,
            levels,
            dict(zip(twin.hyperparameters, rest[len(levels) :], strict=True)),
        )

    def parameters(point):
        covariances, levels, hyperparameters = unpack(point)
        parts = [covariance_parameters(priors[name], each) for name, each in covariances.items()]
        for name, values in levels.items():
            if isinstance(priors.get(name), Confined):
                values = values @ np.linalg.pinv(priors[name].basis).T
            parts.append((spans[name].T @ values).ravel())
        return np.concatenate([*parts, *hyperparameters.values()])

    gaps, steps = [], 1e-4 * np.eye(tape.density.size)
    for point in np.random.default_rng(0).normal(size=(4, len(steps))) / (
        1 + (dense_limit is None)
    ):
        jacobian = [parameters(point + step) - parameters(point - step) for step in steps]
        plain = plain_log_density(design, plain_priors, *unpack(point)) + log_det(jacobian)
        gaps.append(density(point)[0] - plain)
    return gaps


@pytest.mark.slow
@pytest.mark.parametrize("dense_limit", [64, None], ids=["nuts", "paper"])
def test_equals_a_plain_density_plus_the_log_jacobian(model, dense_limit):
    assert np.ptp(gaps_from_plain_density(model, dense_limit, model.priors)) < 1e-5


@pytest.mark.slow
@pytest.mark.parametrize("name", ["empty cell and slopes", "groups and weights", "pedigree"])
def test_so_it_does_in_the_coordinates_of_large_batches(named_model, name):
    model = named_model(name)
    assert np.ptp(gaps_from_plain_density(model, 0, model.priors)) < 1e-5


def test_the_comparison_sees_a_tenth_of_a_degree_of_freedom(named_model):
    model = named_model("one response")
    other = {**model.priors, "a": replace(model.priors["a"], df=0.1)}
    assert np.ptp(gaps_from_plain_density(model, 64, other)) > 1e-2


def test_gradient_matches_finite_differences(model):
    density = Evaluator(compiled(model, 64)[1].density)
    point = np.random.default_rng(1).normal(size=density.program.size)
    steps = 1e-5 * np.eye(len(point))
    slopes = [(density(point + step)[0] - density(point - step)[0]) / 2e-5 for step in steps]
    np.testing.assert_allclose(density(point)[1], slopes, rtol=1e-5, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["nested and fixed", "mixed priors"])
def test_gradient_is_pymcs_own(named_model, name):
    twin, tape = compiled(named_model(name), 64)
    values, point = twin.model.value_vars, np.random.default_rng(2).normal(size=len(tape.start))
    with no_compiler():
        theirs = interpreted(values, [twin.model.dlogp()])
    (gradient,) = theirs(*unravel(point, [value.type.shape for value in values]))
    np.testing.assert_allclose(Evaluator(tape.density)(point)[1], gradient, rtol=1e-7, atol=1e-7)


@pytest.mark.parametrize("name", ["mixed priors", "known correlations", "confined"])
@pytest.mark.parametrize("dense_limit", [64, None], ids=["nuts", "paper"])
def test_the_covariances_transform_goes_both_ways(named_model, name, dense_limit):
    transform, free = (
        compiled(named_model(name), dense_limit)[0].transform,
        pytensor.tensor.dvector(),
    )
    function = interpreted(
        [free], [transform.forward(transform.backward(free)), transform.backward(free)]
    )
    point = np.random.default_rng(3).normal(size=transform.n_coordinates)
    np.testing.assert_allclose(function(point)[0], point, atol=1e-7)
    np.testing.assert_allclose(function(0 * point)[1], transform.start, atol=1e-10)


def test_imports_nothing_from_the_closed_form():
    for path in Path(mcmc.__file__).parent.rglob("[a-z]*.py"):
        nodes = ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        imports = [ast.unparse(n) for n in nodes if isinstance(n, ast.Import | ast.ImportFrom)]
        assert imports
        assert not any("analytic" in line for line in imports)
