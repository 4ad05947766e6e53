"""True covariances for coverage studies: one set to tune a prior on, and one to confirm it.

Nothing may be tuned on `confirming`: to change the prior after seeing its figures, move those cases
to `tuning` and write new ones.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.stats import ortho_group

import mmanova_ppl as mm
from mmanova_ppl.design.rows.least_squares import level_estimates
from mmanova_ppl.simulate import one_way_covariances
from validation.benchmarks.tables import SOYBEAN_FORMULA, reference_table
from validation.benchmarks.timing import Skipped

CMIP6 = "cmip6_bc_jja_balanced.csv", "tas + pr ~ model + scenario + decade"


@dataclass(frozen=True, eq=False)
class Truth:
    """Σ_b and Σ_ε for a one-way design."""

    name: str
    levels: int
    between: np.ndarray
    within: np.ndarray
    rows: int = 15


def equal(d: int, correlation: float, deviations=1.0) -> np.ndarray:
    scale = np.broadcast_to(deviations, d)
    return (correlation + (1 - correlation) * np.eye(d)) * np.outer(scale, scale)


def decaying(d: int, correlation: float, deviations=1.0) -> np.ndarray:
    scale = np.broadcast_to(deviations, d)
    return correlation ** np.abs(np.subtract.outer(range(d), range(d))) * np.outer(scale, scale)


def two_groups(d: int, correlation: float, deviations=1.0) -> np.ndarray:
    """Two halves of the responses, which correlate within a half and not across."""
    half = np.arange(d) < d // 2
    return equal(d, correlation, deviations) * (half[:, None] == half)


def alternating(covariance: np.ndarray) -> np.ndarray:
    """The same with every second response turned round, so that the total is small."""
    signs = (-1.0) ** np.arange(len(covariance))
    return covariance * np.outer(signs, signs)


def rotated(variances: np.ndarray, seed: int) -> np.ndarray:
    """These eigenvalues along random axes."""
    axes = ortho_group.rvs(len(variances), random_state=seed)
    return axes * variances @ axes.T


def two_factors(d: int, unique: float, seed: int) -> np.ndarray:
    """Two random common factors, above a variance that each response has to itself."""
    loadings = np.random.default_rng(seed).standard_normal((d, 2))
    return loadings @ loadings.T / 2 + unique * np.eye(d)


def _patterned() -> Iterator[Truth]:
    for d, counts in {2: (3,), 5: (3, 5, 10), 10: (15,), 20: (15,)}.items():
        spread = np.geomspace(0.4, 4, d)
        for levels in counts:
            yield Truth("independent", levels, np.eye(d), np.eye(d))
            yield Truth("weak", levels, decaying(d, -0.2, 0.35), decaying(d, 0.3))
            yield Truth("all at 0.9", levels, equal(d, 0.9, 1.5), np.eye(d))
            yield Truth("decaying from 0.7", levels, decaying(d, 0.7), equal(d, 0.2))
            yield Truth("unequal scales", levels, equal(d, 0.3, spread), np.eye(d))
            yield Truth("correlated errors", levels, equal(d, 0.1), equal(d, 0.7))


def _estimated(name: str, file: str, formula: str, batch: str) -> Iterator[Truth]:
    """A real table's own design, with the scatter of its estimated levels as the truth.

    With too few levels that is singular, so one level of noise is added.
    """
    try:
        design = mm.Model(formula, reference_table(file)).design
    except Skipped:
        return
    term = design.term(batch)
    estimates = level_estimates(design, term)
    between = (estimates.T @ estimates + design.noise / term.replication) / term.df
    yield Truth(name, term.n_observed, between, design.noise, round(term.replication))


def _up_to_four_scales() -> Iterator[Truth]:
    for case in (1, 2, 3):
        yield Truth(f"the paper's case {case}", 5, *one_way_covariances(case))
    for d, counts in {2: (4,), 4: (3, 8), 6: (3, 6, 20), 10: (8, 30), 20: (25,)}.items():
        spread, units = np.geomspace(3, 0.5, d), np.geomspace(0.5, 2, d)
        for levels in counts:
            yield Truth("weak", levels, equal(d, 0.2, 0.3), equal(d, 0.1))
            yield Truth("all at 0.85", levels, equal(d, 0.85, units), decaying(d, 0.2, units))
            yield Truth("two groups at 0.6", levels, two_groups(d, 0.6, 1.2), np.eye(d))
            yield Truth("unequal scales", levels, decaying(d, 0.4, spread), equal(d, 0.2))
            yield Truth("correlated errors", levels, np.eye(d), decaying(d, 0.8))
            yield Truth("mixed signs", levels, alternating(equal(d, 0.7)), equal(d, 0.1))
            yield Truth("random axes", levels, rotated(spread, d), decaying(d, 0.3))


def _with_cancelling_neighbours() -> Iterator[Truth]:
    for name, size in {"twice": 2.0, "half": 0.5, "as large as": 1.0}.items():
        yield Truth(f"{name} the errors", 3, decaying(3, 0.45, size), equal(3, 0.3), rows=10)
    for d, counts in {2: (3,), 3: (4, 12), 5: (7,), 6: (3, 8, 25), 10: (12,), 20: (30,)}.items():
        spread, units = np.geomspace(0.6, 3.5, d), np.geomspace(2, 0.7, d)
        for levels in counts:
            yield Truth("weak", levels, decaying(d, 0.35, 0.28), equal(d, 0.15))
            yield Truth("all at 0.88", levels, equal(d, 0.88, 1.3 * units), equal(d, 0.1, units))
            yield Truth("two groups at 0.5", levels, two_groups(d, 0.5, 0.9), decaying(d, 0.1))
            yield Truth("unequal scales", levels, equal(d, 0.45, spread), decaying(d, 0.25))
            yield Truth("correlated errors", levels, decaying(d, 0.15, 1.1), equal(d, 0.75))
            yield Truth("mixed signs", levels, alternating(decaying(d, 0.6)), np.eye(d))
            yield Truth("random axes", levels, rotated(spread, 100 + d), equal(d, 0.2))


def _from_tables() -> Iterator[Truth]:
    yield from _estimated("soybean's environments", "australia_soybean.csv", SOYBEAN_FORMULA, "env")
    yield from _estimated("skulls' epochs", "skulls.csv", "mb + bh + bl + nh ~ epoch", "epoch")
    yield from _estimated("iris's species", "iris.csv", ". ~ Species", "Species")
    climate = "cmip3_global_annual_balanced.csv", "tas + pr ~ model + scenario + decade"
    yield from _estimated("CMIP3's scenarios", *climate, "scenario")
    yield from _estimated("soybean's genotypes", "australia_soybean.csv", SOYBEAN_FORMULA, "gen")
    soils = "soils.csv", "pH + N + Dens + P + Ca ~ Depth + Contour + C(Block)"
    yield from _estimated("soils' depths", *soils, "Depth")
    wheat = "vargas_wheat1_traits.csv", "yield + ANT + PLH + BIO + NSM + TKW ~ gen + C(year)"
    yield from _estimated("wheat's genotypes", *wheat, "gen")
    yield from _estimated("CMIP6's scenarios", *CMIP6, "scenario")


def tuning() -> Iterator[Truth]:
    yield from _patterned()
    yield from _up_to_four_scales()
    yield from _with_cancelling_neighbours()
    for d, levels in [(3, 4), (5, 3), (5, 9), (6, 15), (10, 12), (20, 20)]:
        yield Truth("parts of a whole", levels, equal(d, -0.7 / (d - 1)), np.eye(d))
        yield Truth("two factors", levels, two_factors(d, 0.3, d + levels), equal(d, 0.1))
    yield from _from_tables()


def confirming() -> Iterator[Truth]:
    for d, counts in {2: (3,), 3: (3, 10), 4: (5,), 6: (3, 7, 20), 10: (14,), 20: (24,)}.items():
        spread, units = np.geomspace(3.2, 0.55, d), np.geomspace(0.8, 1.9, d)
        cases = {
            "weak": (equal(d, 0.3, 0.32), decaying(d, 0.2)),
            "all at 0.87": (equal(d, 0.87, 1.2 * units), decaying(d, 0.15, units)),
            "two groups at 0.65": (two_groups(d, 0.65, 1.1), equal(d, 0.1)),
            "unequal scales": (decaying(d, 0.5, spread), equal(d, 0.15)),
            "correlated errors": (equal(d, 0.2, 0.9), decaying(d, 0.75)),
            "mixed signs": (alternating(decaying(d, 0.55, 1.2)), equal(d, 0.1)),
            "parts of a whole": (equal(d, -0.65 / (d - 1), 1.1), decaying(d, 0.1)),
            "two factors": (two_factors(d, 0.35, 200 + d), np.eye(d)),
            "random axes": (rotated(spread, 300 + d), decaying(d, 0.2)),
        }
        yield from (Truth(name, levels, *pair) for levels in counts for name, pair in cases.items())
    corn = "ars_earlywhitecorn96.csv", "yield + moisture ~ loc + gen"
    yield from _estimated("corn's locations", *corn, "loc")
    soils = "soils.csv", "pH + Mg + K + Na + Conduc ~ C(Group) + C(Block)"
    yield from _estimated("soils' groups", *soils, "Group")
    soils = "soils.csv", "pH + Mg + K + Na + Conduc ~ Contour + Depth + C(Block)"
    yield from _estimated("soils' contours", *soils, "Contour")
    wheat = "vargas_wheat1_traits.csv", "yield + MAT + HID + NGS ~ gen + C(year)"
    yield from _estimated("wheat's years", *wheat, "year")
    yield from _estimated("CMIP6's models", *CMIP6, "model")
