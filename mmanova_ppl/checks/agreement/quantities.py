"""The scalars through which two posteriors of covariance matrices are compared."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations, islice

import numpy as np

from mmanova_ppl.checks.agreement.samples import Side, correlations
from mmanova_ppl.draws import CovarianceDraws
from mmanova_ppl.draws.scaled import ScaledCovariances
from mmanova_ppl.results.fit import Fit
from mmanova_ppl.support.arrays import Floats
from mmanova_ppl.support.errors import MmanovaError

# Each quantity spends some of the false alarm rate, and time, so their number is capped.
MOST_VARIANCES = 30
MOST_CORRELATIONS = 45
MOST_PAIRS = 28
KEY_NAMES = ("population", "batch", "quantity")
JOINT_CRITERIA = ("log_determinant", "trace")


@dataclass(frozen=True, eq=False)
class Quantity:
    """One scalar, as (chain, draw) values on each side.

    Attributes:
        logged: The values are the logs of what `name` says. With that, no quantity has units.
        stands_for: How many quantities were screened to pick it. They share its false alarms.
    """

    population: str
    batch: str
    name: str
    values: tuple[Floats, ...]
    logged: bool = False
    stands_for: float = 1.0

    @property
    def key(self) -> tuple[str, str, str]:
        return self.population, self.batch, self.name


def covariance_quantities(a: Side, b: Side) -> Iterator[Quantity]:
    """Each batch's own quantities, then those that join two batches or the two populations."""
    sizes: dict[tuple[str, str, str], Quantity] = {}
    for population in a.populations:
        for quantity in marginals(
            population, [side.populations[population] for side in (a, b)], a.responses, a.precision
        ):
            if quantity.name in JOINT_CRITERIA:
                sizes[quantity.key] = quantity
            yield quantity
    if a.fit is not None and b.fit is not None and "super" in a.populations:
        yield from _beyond_the_batches(a.fit, b.fit)
    for criterion in JOINT_CRITERIA if len(a.responses) > 1 else ("trace",):
        for population, covariances in a.populations.items():
            names = covariances.names
            for i, j in _pairs(len(names), max(MOST_PAIRS, len(names))):
                first, second = (sizes[population, names[at], criterion] for at in (i, j))
                yield from _joint(population, f"{names[i]} / {names[j]}", first, second)
        for (population, batch, name), first in sizes.items():
            if (population, name) == ("finite", criterion) and ("super", batch, name) in sizes:
                yield from _joint("finite / super", batch, first, sizes["super", batch, name])


def _beyond_the_batches(a: Fit, b: Fit) -> Iterator[Quantity]:
    """What only fits hold: the correlations between a block's terms."""
    if a.design.responses != b.design.responses:
        return
    d = len(a.design.responses)
    for name in a.draws.joint.keys() & b.draws.joint.keys():
        joint = [fit.draws.joint[name] for fit in (a, b)]
        labels = [f"{t.name}[{r}]" for t in a.design.block(name).terms for r in a.design.responses]
        logs = tuple(np.linalg.slogdet(each).logabsdet for each in joint)
        yield Quantity("super", name, "log_determinant", logs)
        between = [(i, j) for i, j in combinations(range(len(labels)), 2) if i // d != j // d]
        scaled = [correlations(each) for each in joint]
        for i, j in (between[at] for at in evenly(len(between), MOST_CORRELATIONS)):
            values = tuple(each[..., i, j] for each in scaled)
            yield Quantity("super", name, f"correlation({labels[i]}, {labels[j]})", values)


def marginals(
    population: str, sides: Sequence[CovarianceDraws], responses: Sequence[str], precision: float
) -> Iterator[Quantity]:
    """Criteria, variances and correlations. With one response these are all the trace."""
    size, rounding = len(responses), 16 * len(responses) * precision
    traces = [side.traces() for side in sides]
    columns = {"trace": ([_log(trace) for trace in traces], True)}
    if size > 1:
        columns["log_determinant"] = ([side.log_determinants for side in sides], False)
        totals = zip((side.totals() for side in sides), traces, strict=True)
        columns["total"] = ([_log(t * (t > rounding * trace)) for t, trace in totals], True)
    matrices = [_matrices(side) for side in sides]
    if size > 1 and all(each is not None for each in matrices):
        dense = [each for each in matrices if each is not None]
        for i in evenly(size, MOST_VARIANCES):
            columns[f"variance({responses[i]})"] = ([_log(each[..., i, i]) for each in dense], True)
        for i, j in _pairs(size, MOST_CORRELATIONS):
            found = [correlations(each[..., [[i], [j]], [i, j]])[..., 0, 1] for each in dense]
            # A matrix of rank one has correlations of ±1, whose rounding errors mean nothing.
            snapped = [np.where(np.abs(r) > 1 - rounding, np.sign(r), r) for r in found]
            columns[f"correlation({responses[i]}, {responses[j]})"] = (snapped, False)
    for batch in sides[0].names:
        places = [side.names.index(batch) for side in sides]
        for name, (arrays, logged) in columns.items():
            values = tuple(array[..., at] for array, at in zip(arrays, places, strict=True))
            yield Quantity(population, batch, name, values, logged)


def omissions(a: Side, b: Side) -> Iterator[str]:
    """Sentences on what the caps left out."""
    if not a.populations:
        return
    size = len(a.responses)
    batches = max(len(covariances.names) for covariances in a.populations.values())
    if any(_matrices(each) is None for side in (a, b) for each in side.populations.values()):
        yield "Where a known correlation stands in for the matrices, only criteria were compared."
    elif size * (size - 1) // 2 > MOST_CORRELATIONS:
        yield (
            f"Of each matrix, {min(size, MOST_VARIANCES)} of {size:,} variances and "
            f"{MOST_CORRELATIONS} of {size * (size - 1) // 2:,} correlations were compared. "
            "The criteria use all of them."
        )
    if batches * (batches - 1) // 2 > MOST_PAIRS:
        yield f"{max(MOST_PAIRS, batches)} pairs of the {batches} batches were compared jointly."


def _joint(population: str, batch: str, first: Quantity, second: Quantity) -> Iterator[Quantity]:
    """The ratio of two sizes, and their concordance: the product of their centred ranks.

    A ratio hides the dependence when one size varies far more than the other. Ranks do not.
    """
    if any(np.isinf(each).all() for each in (*first.values, *second.values)):
        return
    name = first.name.removeprefix("log_")
    with np.errstate(invalid="ignore"):
        ratios = [x - y for x, y in zip(first.values, second.values, strict=True)]
    defined = tuple(np.where(np.isnan(ratio), 0.0, ratio) for ratio in ratios)
    yield Quantity(population, batch, f"{name} ratio", defined, logged=True)
    ranks = zip(centred_ranks(first.values), centred_ranks(second.values), strict=True)
    yield Quantity(population, batch, f"{name} concordance", tuple(x * y for x, y in ranks))


def centred_ranks(sides: tuple[Floats, ...]) -> list[Floats]:
    pooled = np.concatenate([side.ravel() for side in sides])
    _, run, length = np.unique(pooled, return_inverse=True, return_counts=True)
    ranks = ((np.cumsum(length) - length / 2) / pooled.size - 0.5)[run]
    parts = np.split(ranks, [sides[0].size])
    return [part.reshape(side.shape) for part, side in zip(parts, sides, strict=True)]


def _matrices(covariances: CovarianceDraws) -> Floats | None:
    """None if they are not kept, or are only the trace times a known matrix."""
    if isinstance(covariances, ScaledCovariances):
        return None
    try:
        return covariances.matrices()
    except MmanovaError:
        return None


def _log(values: Floats) -> Floats:
    with np.errstate(divide="ignore"):
        return np.log(np.maximum(values, 0))


def evenly(count: int, most: int) -> list[int]:
    return np.linspace(0, count - 1, min(count, most)).round().astype(int).tolist()


def _pairs(count: int, most: int) -> list[tuple[int, int]]:
    """All pairs if they are few. Otherwise near neighbours, from one end to the other."""
    if count * (count - 1) // 2 <= most:
        return list(combinations(range(count), 2))
    if count > most:
        return [(i, i + 1) for i in evenly(count - 1, most)]
    nearest = ((i, i + lag) for lag in range(1, count) for i in range(count - lag))
    return list(islice(nearest, most))
