"""The scalars of a covariance whose intervals a study of coverage judges."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from itertools import combinations
from typing import Any

import numpy as np
from scipy.special import chdtri

from mmanova_ppl.draws import DenseCovariances
from mmanova_ppl.results import criteria
from mmanova_ppl.results.pivots import wishart_intervals
from mmanova_ppl.support.arrays import Floats
from mmanova_ppl.support.errors import MmanovaError, check_choice

CRITERIA = ("determinant", "total", "trace")


@dataclass(frozen=True, eq=False)
class Measures:
    """Some criteria by name, and then perhaps each variance and correlation.

    A determinant is held as its logarithm.
    """

    responses: tuple[str, ...]
    entries: bool = False
    named: Mapping[str, str | Callable[[Floats], Floats]] = field(
        default_factory=lambda: dict(zip(CRITERIA, CRITERIA, strict=True))
    )

    @classmethod
    def of(cls, responses: tuple[str, ...], entries: bool, given: Any) -> "Measures":
        if not isinstance(given, Mapping):
            given = (
                [given] if isinstance(given, str) or not isinstance(given, Iterable) else [*given]
            )
            names = [criteria.criterion_name(each) for each in given]
            if len(set(names)) < len(names):
                raise MmanovaError("Two `criteria` have the same name. Give them as a dict.")
            given = dict(zip(names, given, strict=True))
        if not given and not entries:
            raise MmanovaError('`criteria` is empty. Name one, such as "trace".')
        for each in given.values():
            if not callable(each):
                check_choice("criteria", each, criteria.CRITERIA)
        return cls(responses, bool(entries), {str(name): each for name, each in given.items()})

    @property
    def names(self) -> list[str]:
        variances = [f"variance[{name}]" for name in self.responses]
        pairs = [f"correlation[{a}, {b}]" for a, b in combinations(self.responses, 2)]
        return [*self.named, *(variances + pairs) * self.entries]

    @property
    def is_logged(self) -> np.ndarray:
        return np.array([self.named.get(name) == "determinant" for name in self.names])

    @property
    def is_correlation(self) -> np.ndarray:
        return np.arange(len(self.names)) >= len(self.named) + len(self.responses)

    def _held_as(self) -> list[Any]:
        return ["log_determinant" if c == "determinant" else c for c in self.named.values()]

    def __call__(self, matrices: Floats, log_determinants: Floats) -> Floats:
        """Each of `names`, on a new last axis."""
        stack = DenseCovariances((), (), log_determinants, matrices)
        found = [criteria.evaluate(stack, each)[..., None] for each in self._held_as()]
        if self.entries:
            variances, (i, j) = stack.variances(), np.triu_indices(len(self.responses), 1)
            scales = np.sqrt(variances[..., i] * variances[..., j])
            found += [variances, matrices[..., i, j] / scales]
        return np.concatenate(found, axis=-1)

    def classical_ends(self, scatter: Floats, df: int, tails: Floats) -> Floats:
        """(name, end). A correlation or a user's function has no interval here."""
        d, found = len(scatter), wishart_intervals(scatter, df, float(tails[1] - tails[0]))
        absent = np.full(2, np.nan)
        ends = [absent if callable(each) else found[each] for each in self._held_as()]
        if self.entries:
            ends += [*scatter.diagonal()[:, None] / chdtri(df, tails)]
            ends += [absent] * (d * (d - 1) // 2)
        return np.array(ends)
