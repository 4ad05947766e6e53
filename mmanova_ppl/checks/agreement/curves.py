"""What a check keeps for its plot."""

from dataclasses import dataclass

from mmanova_ppl.support.arrays import Floats


@dataclass(frozen=True, eq=False)
class Curves:
    """ECDF differences, one row for each line of the table.

    Attributes:
        grid: The probabilities at which `curves` is drawn.
        points: The probabilities that were tested, with their `differences` and limits.
    """

    grid: Floats
    curves: Floats
    points: Floats
    differences: Floats
    low: Floats
    high: Floats
