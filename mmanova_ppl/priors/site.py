"""What a prior may know of the covariance that it is put on."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import compress
from numbers import Real
from typing import Any, Literal

import numpy as np

from mmanova_ppl.design.rows.alignment import with_keys
from mmanova_ppl.design.rows.known_matrices import checked_matrix
from mmanova_ppl.support.arrays import Booleans, Floats
from mmanova_ppl.support.errors import MmanovaError, counted, listing


@dataclass(frozen=True, eq=False)
class Site:
    """One covariance, or one term with a single level, in plain numbers.

    Attributes:
        labels: The covariance's rows: the responses, once for each term of a block.
        df: The degrees of freedom that the table gives it.
        noise: The covariance that errors give to one level's estimate. For the residual, Σ̂_ε.
        deviations: The responses' standard deviations, in the units of a level.
        estimates: Gives rows whose scatter is B_b, or SS_ε for the residual.
        why_proper: If the table leaves a part of it to a proper prior, the reason.
    """

    name: str
    kind: Literal["batch", "residual", "one level"]
    labels: tuple[str, ...]
    df: int
    noise: Floats
    deviations: Floats
    estimates: Callable[[], Floats]
    why_proper: str | None = None

    @property
    def dimension(self) -> int:
        return len(self.labels)

    @property
    def contents(self) -> str:
        """What the covariance's rows are, as a phrase."""
        return counted(self.dimension, "coefficient" if " + " in self.name else "response")

    @property
    def what(self) -> str:
        """The opening of an error's sentence."""
        return f"The prior of `{self.name}`"

    def with_data(self, estimates: Floats, noise: Floats) -> "Site":
        """The same place on the design, for other responses."""
        return replace(self, estimates=lambda: estimates, noise=noise)

    def among(self, served: Booleans) -> "Site":
        """The site of a smaller order that some of its labels make."""
        if served.all():
            return self
        return replace(
            self,
            labels=tuple(compress(self.labels, served)),
            noise=self.noise[np.ix_(served, served)],
            deviations=self.deviations[served],
            estimates=lambda: self.estimates()[:, served],
        )

    def number(self, value: object, field: str, positive: bool = True) -> float:
        if isinstance(value, Real) and np.isfinite(float(value)) and (not positive or value > 0):  # type: ignore[operator]
            return float(value)
        raise MmanovaError(
            f"{self.what}'s {field} is {value!r}. Give a {'positive ' * positive}finite number."
        )

    def vector(self, value: Any, field: str) -> Floats:
        """One number for each label, from one for all, a sequence, or a mapping by name."""
        value = with_keys(value)
        try:
            if hasattr(value, "keys"):
                value = [value[name] for name in self.labels]
            values = np.broadcast_to(np.asarray(value, dtype=float), self.dimension).copy()
        except (KeyError, TypeError, ValueError):
            values = np.array([np.nan])
        if not np.isfinite(values).all():
            raise MmanovaError(
                f"{self.what}'s {field} must be a finite number, or one for each of "
                f"{listing(self.labels)}."
            )
        return values

    def matrix(self, value: Any, field: str, semidefinite: bool) -> Floats:
        """A checked matrix, from itself or from whatever `vector` takes for its diagonal."""
        if np.asarray(value, dtype=object).ndim != 2:
            value = np.diag(self.vector(value, field))
        what = f"{self.what}'s {field}"
        return checked_matrix(value, self.labels, what, semidefinite=semidefinite)
