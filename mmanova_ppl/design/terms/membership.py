"""Multiple membership, `mm(g1, g2)`: one set of levels, of which a row gets the mean of several."""

from collections.abc import Collection, Mapping, Sequence

import numpy as np

from mmanova_ppl.design.formula.shapes import Shape
from mmanova_ppl.design.records import Factor
from mmanova_ppl.design.rows.cells import squared_shares
from mmanova_ppl.support.arrays import Integers
from mmanova_ppl.support.errors import MmanovaError, counted
from mmanova_ppl.support.notes import routine, serious
from mmanova_ppl.tables.spelling import natural_key


def check_membership_terms(
    shapes: Sequence[Shape],
    pooled: Collection[str],
    flat: Collection[str],
    matrices: Collection[str],
) -> None:
    """`pooled` has the names of the `mm()` factors."""
    for shape in shapes:
        for name in (each for each in shape.factors if each in pooled):
            if len(shape.factors) > 1 or any(v.column in matrices for v in shape.variables):
                raise MmanovaError(
                    f"In `{shape.name}`, multiple membership can only have scalar slopes, as in "
                    f"`(1 + x|{name})`. To cross it with a factor, join that factor's label to "
                    "each member's in the table."
                )
            if shape.name in flat:
                raise MmanovaError(
                    f"`{shape.name}` must be a sample of levels, and cannot be fixed. Write it as "
                    f"`(1|{name})`, and keep it out of `fixed`."
                )


def pooled_labels(
    columns: Sequence[str], labelled: Mapping[str, tuple[Integers, tuple[str, ...]]]
) -> tuple[Integers, tuple[str, ...]]:
    """(member, row) codes, or -1 where one is missing, and the union of the columns' labels.

    Columns that list the same labels keep their order, which may be a categorical's.
    """
    own = [labelled[column] for column in columns]
    union = list(dict.fromkeys(label for _, labels in own for label in labels))
    if len(union) > len(own[0][1]):
        union.sort(key=natural_key)
    places = {label: place for place, label in enumerate(union)}
    members = [np.array([*map(places.get, labels), -1])[codes] for codes, labels in own]
    return np.array(members), tuple(union)


def membership_notes(
    factor: Factor, members: Integers, labelled: Mapping[str, tuple[Integers, tuple[str, ...]]]
) -> list[str]:
    """What the batch's covariance is that of, and what blank members cost."""
    notes: list[str] = [
        routine(
            f"A row gets the mean of its levels of `{factor.name}`, and so on average "
            f"{squared_shares(members).mean():.2g} of their covariance. Shares, intraclass "
            "correlations and R² count that part."
        )
    ]
    present = np.array([labelled[column][0] >= 0 for column in factor.columns])
    if count := int((present.any(axis=0) & ~present.all(axis=0)).sum()):
        notes.append(
            serious(
                f"Only some members of `{factor.name}` are given in {counted(count, 'row')}, and "
                "such rows are dropped. For a row with one member, repeat its label."
            )
        )
    return notes
