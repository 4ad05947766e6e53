"""The paper's factorisation, p(θ | y) p(levels | θ, y), for any design. It never imports PyMC.

θ holds the covariances. With W = [Z X] and Q = WᵀR⁻¹W + diag(G⁻¹, 0), the levels integrate out.

| step                                             | file                     |
|--------------------------------------------------|--------------------------|
| levels as coefficients with a sparse precision   | `coefficients`           |
| Q and b = WᵀR⁻¹y, as linear maps                 | `equations`              |
| log |Q|, bᵀQ⁻¹b, and draws from N(Q⁻¹b, Q⁻¹)     | `factors`                |
| p(y | θ) from Q, or from V = Z G Zᵀ + R          | `henderson`, `dense`     |
| the cheaper of those, and the levels given θ     | `likelihood`             |
| free coordinates for θ, and its prior            | `charts`, `parameters`   |
| the peak and curvature of p(θ | y)               | `mode`                   |
| a bent multivariate t, fitted to p(θ | y)        | `proposal`               |
| Metropolis steps from it                         | `walkers`                |
| a polynomial in place of a costly likelihood     | `surrogate`              |
| tuning, then sampling until it converges         | `posterior`, `engine`    |
| its size and its time, estimated                 | `cost`                   |
| the record of draws                              | `recording`              |
| the peak of p(y | θ), and its integral           | `reml`, `evidence`       |
"""

from mmanova_ppl.marginal.engine import Run, obstacles, prepare, sample

__all__ = ["Run", "obstacles", "prepare", "sample"]
