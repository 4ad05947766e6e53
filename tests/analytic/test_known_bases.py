import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from mmanova_ppl.analytic.known.bases import PANEL, decompose


def assert_root(root, matrix, tolerance):
    np.testing.assert_allclose(root @ root.T, matrix, atol=tolerance * matrix.max())


@settings(derandomize=True, max_examples=60, deadline=None)
@given(
    st.sampled_from([1, 2, 3, PANEL, 2 * PANEL + 1]),
    st.sampled_from(["aa", "ab", "ai", "ia"]),
    st.sampled_from([1, 1e-60, 1e60]),
    st.booleans(),
)
def test_the_bases_and_roots_give_the_matrices_back(size, pair, scale, turning_back):
    rng = np.random.default_rng(size)
    a, b = rng.normal(size=(2, size, 3 * size))
    known = {"a": scale * a @ a.T, "b": scale * b @ b.T, "i": np.eye(size)}
    own, noise = (known[name] for name in pair)
    (basis, _), roots = decompose([own, noise], turning_back)
    unit = np.eye(size)
    axes = (
        basis.coordinates(unit) if basis.orthonormal else basis.vectors.times(unit[None], True)[0]
    )
    spreads = np.sqrt(basis.ratios)[:, None], np.ones((1, 1))
    for matrix, spread, root in zip((own, noise), spreads, roots, strict=True):
        coloured = unit[None].copy()
        basis.colour(coloured, spread)
        assert_root(axes @ coloured[0], matrix, 1e-10)
        assert_root(unit * spread, basis.whitened(basis.whitened(matrix).T), 1e-10)
        assert_root(root.times(unit[None], precisely=True)[0], matrix, 1e-12)
        assert_root(root.times(unit[None], precisely=False)[0], matrix, 1e-6)
    np.testing.assert_allclose(basis.coordinates(axes.T), unit, atol=1e-10)
