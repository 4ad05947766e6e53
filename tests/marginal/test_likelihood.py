"""The likelihood and the levels given the covariances, against dense algebra."""

import numpy as np
import pytest
from scipy import linalg

import mmanova_ppl as mm
from mmanova_ppl import marginal
from mmanova_ppl.marginal import factors, henderson, likelihood
from mmanova_ppl.marginal.parameters import Parameters
from models import catalogue

ENTRIES = catalogue()
WAYS = {"blocked": factors.Blocked, "sparse": factors.Sparse, "dense": None}


def force(way, monkeypatch):
    monkeypatch.setattr(henderson, "factor_for", WAYS[way] or factors.Blocked)
    monkeypatch.setattr(likelihood, "dense_cost", lambda *given: np.inf if WAYS[way] else 0)


def gaps(entry, model):
    """Our log density of the covariances less the catalogue's own, at some random ones."""
    own = marginal.prepare(model.design, model.priors)
    parameters = Parameters(own, own.guesses)
    thetas = 0.4 * np.random.default_rng(1).standard_normal((5, parameters.size))
    omegas = parameters.at(thetas).omegas
    ours = own(omegas) + parameters.log_prior(omegas, thetas)
    written, theirs = entry.reference(entry.table()), []
    for at, theta in enumerate(thetas):
        matrices = {
            each.name: each.form.whole(omega[at])
            if own.root is None
            else omega[at] * each.form.known_matrix
            for each, omega in zip(own.model.covariances, omegas, strict=True)
        }
        given = (theta[place] for place in parameters.hyperparameters.values())
        theirs.append(written.log_density(matrices, *given))
    return ours - theirs


@pytest.mark.parametrize("name", ENTRIES)
def test_the_density_is_the_one_written_by_hand(name, monkeypatch):
    model = ENTRIES[name].model()
    for way in WAYS:
        force(way, monkeypatch)
        assert np.ptp(gaps(ENTRIES[name], model)) < 1e-6


def test_that_comparison_sees_another_model():
    entry = ENTRIES["crossed"]
    other = mm.Model(entry.formula, entry.table(), **entry.options, interactions="free")
    assert np.ptp(gaps(entry, other)) > 0.01


@pytest.mark.parametrize("way", WAYS)
def test_the_levels_have_the_mean_and_covariance_of_dense_algebra(way, monkeypatch):
    force(way, monkeypatch)
    rng = np.random.default_rng(2)
    table = mm.simulate_one_way(rng=2)[["alpha", "y1", "y2"]]
    table = table.assign(x=rng.normal(size=len(table)), w=rng.uniform(0.5, 2, len(table)))
    table.loc[[1, 7], "y2"] = np.nan
    model = mm.Model("y1 + y2 ~ x + (1|alpha)", table, weights="w")
    own = marginal.prepare(model.design, model.priors)
    batch, error = np.array([[2.0, 0.7], [0.7, 1.0]]), np.array([[1.0, -0.3], [-0.3, 0.5]])

    order = own.n_normals
    noise = np.vstack([np.zeros(order), np.eye(order)])
    omegas = [np.tile(each, (order + 1, 1, 1)) for each in (batch, error)]
    logs, unknowns = own.evaluate(omegas, noise)
    levels = own.levels(unknowns)
    found = np.hstack([levels[name].reshape(order + 1, -1) for name in ("alpha", "Intercept", "x")])

    z = np.eye(table["alpha"].nunique())[table["alpha"].factorize(sort=True)[0]]
    columns = np.column_stack([z, np.ones(len(table)), table["x"] - table["x"].mean()])
    y = table[["y1", "y2"]].to_numpy().ravel()
    seen = ~np.isnan(y)
    w, errors = np.kron(columns, np.eye(2))[seen], np.kron(np.diag(1 / table["w"]), error)
    errors, spread = errors[np.ix_(seen, seen)], np.kron(np.eye(z.shape[1]), batch)
    prior = linalg.block_diag(np.linalg.inv(spread), np.zeros((4, 4)))
    covariance = np.linalg.inv(w.T @ np.linalg.solve(errors, w) + prior)
    assert np.allclose(found[0], covariance @ w.T @ np.linalg.solve(errors, y[seen]))
    assert np.allclose((found[1:] - found[0]).T @ (found[1:] - found[0]), covariance)

    whole, x = w[:, :-4] @ spread @ w[:, :-4].T + errors, w[:, -4:]
    inverse = np.linalg.inv(whole)
    gram = x.T @ inverse @ x
    left = inverse - inverse @ x @ np.linalg.solve(gram, x.T @ inverse)
    deviance = np.linalg.slogdet(whole)[1] + np.linalg.slogdet(gram)[1] + y[seen] @ left @ y[seen]
    assert logs[0] == pytest.approx(-(deviance + (seen.sum() - 4) * np.log(2 * np.pi)) / 2)


def test_a_proposal_beyond_floating_point_spoils_no_other():
    model = ENTRIES["unbalanced_one_way"].model()
    own = marginal.prepare(model.design, model.priors)
    omegas = [np.tile(each, (5, 1, 1)) for each in own.guesses]
    expected = own(omegas)[0]
    omegas[0][3] *= -1
    assert np.allclose(own(omegas), [expected] * 3 + [-np.inf, expected])


@pytest.mark.parametrize("name", ["unbalanced_missing", "normal_prior", "known_correlation"])
def test_measuring_the_unknowns_from_a_rough_solution_changes_nothing(name, monkeypatch):
    model, found = ENTRIES[name].model(), []
    for ratio in (np.inf, 0):
        monkeypatch.setattr(likelihood, "CANCELLATION", ratio)
        own = marginal.prepare(model.design, model.priors)
        omegas = [(1 + place) * each[None] for place, each in enumerate(own.guesses)]
        found.append(np.r_[own(omegas), own.mean(omegas).ravel()])
    assert np.allclose(*found)


def test_a_signal_far_above_the_noise_loses_no_digits():
    table = mm.simulate_one_way(rng=1)[1:].assign(x=lambda t: np.sin(np.arange(len(t))))
    plain, steep = (
        mm.Model("y1 ~ x + alpha", table.assign(y1=table["y1"] + slope * table["x"])).reml()
        for slope in (0, 1e8)
    )
    assert steep.log_likelihood == pytest.approx(plain.log_likelihood, abs=1e-3)
