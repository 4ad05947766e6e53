"""The scalars through which coefficients, levels and any other variables are compared.

There can be far too many to test in full. So all are screened cheaply, and those that differ most
are tested, at the level that testing all of them would need.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from mmanova_ppl.checks.agreement.quantities import Quantity, centred_ranks, evenly
from mmanova_ppl.draws.finite import NUMBERS_AT_A_TIME
from mmanova_ppl.draws.variables import entry_name
from mmanova_ppl.support.arrays import Floats, Integers
from mmanova_ppl.support.errors import listing

MOST_TESTED, MOST_PAIRS_TESTED = 12, 8
# The dependence among this many entries is screened.
MOST_PAIRED = 60
SCREENED_AT = (0.025, 0.16, 0.5, 0.84, 0.975)
# An entry counts in its variable's mean and scatter as at most this many deviations.
MOST_DEVIATIONS = 3.0
ROUNDINGS = 32

Pair = tuple[xr.DataArray, xr.DataArray]


@dataclass(frozen=True, eq=False)
class Series:
    """One scalar that may depend on others, as (chain, draw) values on each side."""

    name: str
    values: tuple[Floats, ...]
    owner: str = ""


def _standard(sides: Sequence[Floats]) -> tuple[list[Floats], Floats]:
    """(draw, entry) values in deviations from the median, and how far each entry's sides differ."""
    points = np.quantile(np.concatenate(sides), SCREENED_AT, axis=0, method="lower")
    shares = [np.array([(each <= point).mean(axis=0) for point in points]) for each in sides]
    common = (shares[0] + shares[1]) / 2
    gaps = np.abs(shares[0] - shares[1]) / np.sqrt(common * (1 - common) + 1e-9)
    spread = (points[3] - points[1]) / 2
    spread = np.where(spread > 0, spread, 1.0)
    limit = MOST_DEVIATIONS
    return [np.clip((each - points[2]) / spread, -limit, limit) for each in sides], gaps.max(axis=0)


class _Variable:
    def __init__(self, kind: str, name: str, pair: Pair) -> None:
        self.kind, self.name, self.labelled = kind, name, pair[0]
        self.sides = [each.to_numpy().reshape(*each.shape[:2], -1) for each in pair]
        self.size = self.sides[0].shape[2]
        self.gaps = np.empty(self.size)
        self.means, self.scatters = ([np.zeros(a.shape[:2]) for a in self.sides] for _ in "ms")
        precision = max(np.finfo(np.result_type(a, np.float32)).eps for a in self.sides)
        low = np.minimum(*(each.min(axis=(0, 1)) * 1.0 for each in self.sides))
        high = np.maximum(*(each.max(axis=(0, 1)) * 1.0 for each in self.sides))
        # Rounding errors about a structural zero or one would differ between right samplers.
        self.varies = high - low > ROUNDINGS * precision * np.maximum(high, -low).max()
        step = max(NUMBERS_AT_A_TIME // self.means[0].size, 1)
        for start in range(0, self.size, step):
            part = slice(start, start + step)
            pooled = [a[..., part].reshape(a[..., 0].size, -1).astype(float) for a in self.sides]
            standard, self.gaps[part] = _standard(pooled)
            for mean, scatter, u in zip(self.means, self.scatters, standard, strict=True):
                u *= self.varies[part]
                mean += u.sum(axis=1).reshape(mean.shape) / self.size
                scatter += (u * u).sum(axis=1).reshape(mean.shape) / self.size

    @property
    def places(self) -> Integers:
        return np.flatnonzero(self.varies)

    def entry(self, place: int) -> Series:
        values = tuple(each[..., place].astype(float) for each in self.sides)
        return Series(entry_name(self.name, self.labelled, place), values, self.name)

    def quantities(self) -> Iterator[Quantity]:
        suspects = self.places[np.argsort(-self.gaps[self.places], kind="stable")[:MOST_TESTED]]
        for entry in map(self.entry, suspects):
            stands_for = self.size / len(suspects)
            yield Quantity(self.kind, entry.name, "value", entry.values, stands_for=stands_for)
        if self.size > 1:
            yield Quantity(self.kind, self.name, "mean", tuple(self.means))
            yield Quantity(self.kind, self.name, "scatter", tuple(self.scatters))


def variable_quantities(
    kinds: Mapping[str, Mapping[str, Pair]], sizes: Sequence[Series]
) -> tuple[list[Quantity], list[str]]:
    """The quantities of each kind's variables, and what the caps left out.

    Args:
        sizes: Of the covariances, which the variables' spread usually depends on.
    """
    variables = [_Variable(kind, *each) for kind, own in kinds.items() for each in own.items()]
    left_out = []
    if constant := [each.name for each in variables if not each.varies.all()]:
        left_out.append(f"The entries of {listing(constant)} that are one constant on both sides.")
    if not (variables := [each for each in variables if each.varies.any()]):
        return [], left_out
    found = [quantity for each in variables for quantity in each.quantities()]
    entries: list[Series] = []
    for place, each in enumerate(sorted(variables, key=lambda v: v.size)):
        room = max((MOST_PAIRED - len(entries)) // (len(variables) - place), 1)
        entries += map(each.entry, each.places[evenly(len(each.places), room)])
    scatters = [Series(v.name, tuple(v.scatters), v.name) for v in variables if v.size > 1]
    spreads = [Series(e.name, tuple(map(np.abs, centred_ranks(e.values)))) for e in entries]
    partners = [*entries, *sizes]
    later = np.arange(len(entries))[:, None] < np.arange(len(partners))
    others = np.arange(len(entries))[:, None] != np.arange(len(partners))
    apart = np.array([[each.owner != other.owner for other in partners] for each in scatters])
    found += _concordances("concordance", entries, partners, later)
    found += _concordances("spread concordance", spreads, partners, others)
    found += _concordances("scatter concordance", scatters, partners, apart)
    if (total := sum(len(each.places) for each in variables)) > len(entries):
        left_out.append(f"The dependence of single entries, but for {len(entries)} of {total:,}.")
    return found, left_out


def _concordances(
    name: str, firsts: Sequence[Series], seconds: Sequence[Series], allowed: np.ndarray
) -> Iterator[Quantity]:
    """Products of centred ranks, for the allowed pairs whose mean product differs most."""
    if not allowed.any():
        return
    left, right = ([centred_ranks(each.values) for each in own] for own in (firsts, seconds))
    means = []
    for side in (0, 1):
        a, b = (np.array([each[side].ravel() for each in own]) for own in (left, right))
        means.append(a @ b.T / a.shape[1])
    pairs = np.argwhere(allowed)
    suspects = np.argsort(-np.abs(means[0] - means[1])[allowed], kind="stable")[:MOST_PAIRS_TESTED]
    for i, j in pairs[suspects]:
        values = tuple(x * y for x, y in zip(left[i], right[j], strict=True))
        label, stands_for = f"{firsts[i].name} / {seconds[j].name}", len(pairs) / len(suspects)
        yield Quantity("dependence", label, name, values, stands_for=stands_for)
