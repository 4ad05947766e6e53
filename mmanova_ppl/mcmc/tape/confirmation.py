"""Compare a model's programs with what PyTensor computes from the same graph."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from pymc.pytensorf import rewrite_pregrad

from mmanova_ppl.mcmc.tape import Unrecordable
from mmanova_ppl.mcmc.tape.program import Evaluator, Program
from mmanova_ppl.mcmc.uncompiled import interpreted, unravel
from mmanova_ppl.support.arrays import Floats

TRIES = 5
CONFIRMED_DRAWS = 8
# An error of this size in a log density moves no probability by more than about 0.1%.
HARMLESS_ERROR = 1e-3
PROBED_COORDINATES = 200
CONFIRMED_OUTSIDE = 16
# So far below a draw's log density, it does not matter whether a point can be reached.
NEGLIGIBLE_DROP = 20.0


class Reference:
    """A model's terms and outputs, as PyTensor's own Python code computes them."""

    def __init__(
        self,
        shapes: Mapping[Any, tuple[int, ...]],
        terms: Sequence[Any],
        outputs: Sequence[Any],
        names: Sequence[str],
    ) -> None:
        self._shapes, self._outputs, self._names = shapes, outputs, names
        self._terms = [term.sum() for term in terms]
        self._tolerances = np.array([_tolerance(term) for term in terms])

    def confirm_near(self, density: Program, outputs: Program, start: Floats) -> None:
        """At a random point near the start, where no term vanishes by symmetry."""
        rng = np.random.default_rng(0)
        for attempt in range(TRIES):
            point = start + rng.uniform(-1, 1, len(start)) / 4**attempt
            if self._confirm(density, outputs, point, 1e-6):
                return
        raise Unrecordable("PyMC's log density is not finite near its starting point")

    def confirm_draws(self, density: Program, outputs: Program, points: Floats) -> None:
        """At some of the (draw, coordinate) `points`, and just beyond the outermost.

        No draw falls where the tape is wrongly NaN, so the draws alone could not show that.
        """
        for point in _spaced(points, CONFIRMED_DRAWS):
            if not self._confirm(density, outputs, point, HARMLESS_ERROR):
                raise Unrecordable("the tape gave a draw where PyMC's log density is not finite")
        for point, inside in _spaced(list(_outside_support(density, points)), CONFIRMED_OUTSIDE):
            theirs = self._evaluate(self._stable, point)
            if theirs is not None and inside - NEGLIGIBLE_DROP < (value := sum(theirs)) < np.inf:
                raise Unrecordable(f"the tape gave no density where PyMC gave {value:.10g}")

    @cached_property
    def _plain(self) -> Callable[..., Any]:
        return interpreted(list(self._shapes), [*self._terms, *self._outputs])

    @cached_property
    def _stable(self) -> Callable[..., Any]:
        """With the rewrites that keep PyMC's own samplers from overflowing. They take time."""
        return interpreted(list(self._shapes), rewrite_pregrad(self._terms))

    def _evaluate(self, function: Callable[..., Any], point: Floats) -> list[Any] | None:
        """None where a parameter is out of its range."""
        parts = zip(unravel(point, self._shapes.values()), self._shapes, strict=True)
        try:
            with np.errstate(all="ignore"):
                return function(*(part.astype(variable.dtype) for part, variable in parts))
        except (ValueError, np.linalg.LinAlgError):
            return None

    def _confirm(self, density: Program, outputs: Program, point: Floats, slack: float) -> bool:
        """Raises if the two differ. False if PyMC has no density at the point."""
        theirs, count = self._evaluate(self._plain, point), len(self._terms)
        if theirs is None or not np.isfinite(parts := np.array(theirs[:count])).all():
            return False
        value = Evaluator(density)(point)[0]
        if not abs(value - parts.sum()) <= slack + self._tolerances @ np.abs(parts):
            raise Unrecordable(f"the tape gave {value:.10g} where PyMC gave {parts.sum():.10g}")
        ours = Evaluator(outputs).outputs(point) if self._names else []
        for name, found, expected in zip(self._names, ours, theirs[count:], strict=True):
            if not _is_close(found, expected):
                raise Unrecordable(f"the tape's value of `{name}` is not PyMC's")
        return True


def _tolerance(array: Any) -> float:
    return 1e-8 if array.dtype == "float64" else 1e-5


def _is_close(found: Floats, expected: Any) -> bool:
    """An entry may be a difference of larger ones, and carry their rounding."""
    scale = np.abs(expected[np.isfinite(expected)].astype(float)).max(initial=0)
    allowed = 1e-8 + 100 * _tolerance(expected) * scale
    return found.shape == expected.shape and np.allclose(found, expected, 0, allowed, True)


def _spaced(items: Any, most: int) -> list[Any]:
    return [items[at] for at in np.linspace(0, len(items) - 1, min(most, len(items)), dtype=int)]


def _outside_support(density: Program, points: Floats) -> Iterator[tuple[Floats, float]]:
    """Points just past the outermost draws where the tape has no density, and the draws' own."""
    ours = Evaluator(density)
    for coordinate in _spaced(range(density.size), PROBED_COORDINATES):
        values = points[:, coordinate]
        for draw, direction in (values.argmin(), -1), (values.argmax(), 1):
            beyond = points[draw].copy()
            beyond[coordinate] += direction * values.std() / 2
            if not np.isfinite(ours(beyond)[0]):
                yield beyond, ours(points[draw])[0]
