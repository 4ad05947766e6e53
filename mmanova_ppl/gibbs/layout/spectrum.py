"""Find a rotated block whose levels `compiled.spectrum` can integrate out."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from mmanova_ppl.gibbs.compiled.tables import NONE, Spectrum
from mmanova_ppl.gibbs.layout.coefficients import Coefficients
from mmanova_ppl.gibbs.layout.equations import NormalEquations
from mmanova_ppl.gibbs.layout.matrices import Matrix, compiled, selection

# The eigenvalues in one bin differ by about this share.
BIN_WIDTH = 0.15


def spectrum_of(blocks: Sequence[Coefficients], rows: NormalEquations, gram: Matrix) -> Spectrum:
    """The first rotated block, if it has one term, its ZᵀZ is diagonal and all rows are alike."""
    none = Spectrum(
        block=NONE,
        first_coefficient=0,
        gradients=compiled([]),
        eigenvalues=np.zeros(0),
        bins=np.zeros(0, np.intp),
        n_bins=0,
    )
    block = next((block for block in blocks if block.rotation is not None), None)
    if block is None or len(block.terms) > 1 or rows.component.any():
        return none
    (indices,) = block.indices
    own = gram[indices][:, indices]
    eigenvalues = own.diagonal()
    if eigenvalues.min() <= 0 or abs(own).sum() > (1 + 1e-8) * eigenvalues.sum():
        return none
    equations = np.searchsorted(rows.coefficient, indices)
    gradients = [rows.gram[equations], -selection(equations, len(rows))]
    logs = np.log(eigenvalues + np.median(eigenvalues) / 20) / BIN_WIDTH
    occupied, bins = np.unique(np.floor(logs), return_inverse=True)
    return Spectrum(
        block=blocks.index(block),
        first_coefficient=block.first,
        gradients=compiled([sparse.hstack(gradients, format="csr")]),
        eigenvalues=eigenvalues,
        bins=bins,
        n_bins=len(occupied),
    )
