"""The covariances' forms and priors, as the tables that the compiled sweep reads."""

from collections.abc import Sequence

import numpy as np

from mmanova_ppl.design.linear.model import Covariance, LinearModel
from mmanova_ppl.gibbs.compiled.tables import Covariances, HalfTs, Hyperpriors, Wisharts
from mmanova_ppl.priors.noise import noise_parts
from mmanova_ppl.support.arrays import Floats


def _is_diagonal(covariance: Covariance) -> bool:
    return not np.tril(covariance.form.pattern, -1).any()


def is_supported(covariance: Covariance) -> bool:
    """Whether the sweep has steps for a covariance's form and prior."""
    form, prior = covariance.form, covariance.prior
    if form.rank < form.order or form.known_matrix is not None:
        return False
    if prior.half_t() is not None:
        return bool(form.pattern.all()) or _is_diagonal(covariance)
    is_wishart = prior.wishart() is not None or bool(prior.hyperparameter_names)
    return bool(is_wishart and prior.on_total and form.pattern.all())


def any_root(matrices: Floats) -> Floats:
    """Roots of positive semidefinite matrices."""
    values, vectors = np.linalg.eigh(matrices)
    return vectors * np.sqrt(values.clip(0))[..., None, :]


def for_each_term(matrix: Floats, order: int) -> Floats:
    """I ⊗ a d × d matrix, to act on a covariance of this order."""
    return matrix if order == len(matrix) else np.kron(np.eye(order // len(matrix)), matrix)


def _padded(matrices: Sequence[Floats], height: int, width: int) -> Floats:
    stack = np.zeros((len(matrices), height, width))
    for room, matrix in zip(stack, matrices, strict=True):
        room[: matrix.shape[0], : matrix.shape[1]] = matrix
    return stack


def _wisharts(model: LinearModel, whitener: Floats, largest: int) -> Wisharts:
    names, d = [covariance.name for covariance in model.covariances], len(whitener)
    known_roots, scale_roots = np.zeros((2, len(names), largest, largest))
    n_phantoms, remainders = np.zeros((2, len(names)))
    scale_columns, totals, members, loadings = np.zeros(len(names), np.intp), [], [], []
    for total, covariance in enumerate(model.covariances):
        m, prior = covariance.form.order, covariance.prior
        wide = for_each_term(whitener, m)
        if prior.hyperparameter_names:
            # Stand-ins, since each sweep starts by setting Ψ and κ.
            scale, df = np.eye(m), float(largest)
        elif (wishart := prior.wishart()) is not None:
            scale, df = wishart
            scale = wide @ scale @ wide.T
        else:
            continue
        noise = noise_parts(model.design, covariance.name)
        known_roots[total, :m, :m] = any_root(wide @ noise.known @ wide.T)
        scale_roots[total, :m, :m], scale_columns[total] = any_root(scale), m * scale.any()
        widest = m
        for name, loading in [(covariance.name, np.eye(m // d)), *noise.parts]:
            totals.append(total)
            members.append(names.index(name))
            loadings.append(np.kron(loading, np.eye(d)))
            widest = max(widest, loadings[-1].shape[1])
        n_phantoms[total] = count = df + m + 1
        # A block's phantoms are drawn, and a fraction of one needs enough: see `draw_phantoms`.
        if covariance not in model.residuals and count - scale_columns[total] <= widest - 1:
            n_phantoms[total] = max(np.ceil(count - 1e-9), scale_columns[total])
        if abs(count - n_phantoms[total]) > 1e-9:
            remainders[total] = count - n_phantoms[total]
    return Wisharts(
        summand_total=np.array(totals, np.intp),
        summand_covariance=np.array(members, np.intp),
        loadings=_padded(loadings, largest, largest),
        known_roots=known_roots,
        scale_roots=scale_roots,
        scale_columns=scale_columns,
        n_phantoms=n_phantoms,
        remainders=remainders,
    )


def _half_ts(model: LinearModel, noise_root: Floats, largest: int) -> HalfTs:
    count = len(model.covariances)
    table = HalfTs(
        applies=np.zeros(count, bool),
        df=np.zeros(count),
        eta=np.ones(count),
        scalings=np.zeros((count, largest, largest)),
    )
    for index, covariance in enumerate(model.covariances):
        if (prior := covariance.prior.half_t()) is not None:
            m = covariance.form.order
            table.applies[index], table.df[index], table.eta[index] = True, prior.df, prior.eta
            table.scalings[index, :m, :m] = for_each_term(noise_root, m) / prior.scale[:, None]
    return table


def _hyperpriors(
    model: LinearModel, noise_root: Floats, whitener: Floats, largest: int
) -> Hyperpriors:
    priors = {
        index: covariance.prior
        for index, covariance in enumerate(model.covariances)
        if covariance.prior.hyperparameter_names
    }
    return Hyperpriors(
        covariance=np.array(list(priors), np.intp),
        n_coordinates=np.array([prior.n_coordinates for prior in priors.values()], np.intp),
        constants=_padded([prior.constants for prior in priors.values()], largest + 2, largest),
        noise_roots=np.tile(for_each_term(noise_root, largest), (len(priors), 1, 1)),
        whiteners=np.tile(for_each_term(whitener, largest), (len(priors), 1, 1)),
    )


def noise_root_of(model: LinearModel) -> Floats:
    """The lower root of a rough Σ_ε. It is diagonal if any Σ must stay so when it is whitened."""
    noise = model.design.noise
    if any(each.form.order > 1 and _is_diagonal(each) for each in model.covariances):
        return np.diag(np.sqrt(noise.diagonal()))
    return np.linalg.cholesky(noise)


def covariances_of(model: LinearModel, noise_root: Floats, whitener: Floats) -> Covariances:
    """`noise_root` and `whitener` are `Problem`'s."""
    orders = np.array([covariance.form.order for covariance in model.covariances], np.intp)
    half_ts = _half_ts(model, noise_root, orders.max())
    is_diagonal = np.array([_is_diagonal(covariance) for covariance in model.covariances])
    lkj_powers = np.where(is_diagonal, 0.0, 2 * half_ts.eta - 1)
    return Covariances(
        orders=orders,
        is_diagonal=is_diagonal,
        is_conjugate=~half_ts.applies,
        determinant_powers=np.where(half_ts.applies, lkj_powers, 1.0),
        wisharts=_wisharts(model, whitener, orders.max()),
        half_ts=half_ts,
        hyperpriors=_hyperpriors(model, noise_root, whitener, orders.max()),
    )
