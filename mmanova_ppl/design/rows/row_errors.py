"""Read `residual`, `residual_by`, `weights` and `known_error`, which describe the rows' errors."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from mmanova_ppl.design.records import RESIDUAL, Factor, Rows
from mmanova_ppl.design.rows.alignment import row_matrices, row_values
from mmanova_ppl.design.rows.typical import stand_in, typical
from mmanova_ppl.support.arrays import Booleans, Floats, Integers
from mmanova_ppl.support.errors import MmanovaError, listing, unknown
from mmanova_ppl.support.notes import serious
from mmanova_ppl.tables.table import Table

MOST_GROUPS = 200
# Sums of weights keep 16 digits. Past this ratio too few are left for the other rows.
MOST_WEIGHT_RATIO = 1e11
# Of a known correlation matrix that no residual is added to.
LEAST_KNOWN_EIGENVALUE = 1e-10
_VARIANCES = re.compile(r"(.*[ _.])?(vi|var|variances?|sigma2|se2)([ _.].*|[0-9]+)?|v[0-9]*", re.I)
_ERRORS = re.compile(r"(.*[ _.])?(sei?|sem|std[ _.]?err(or)?)([ _.].*|[0-9]+)?", re.I)
# Only the bare names, since `inv_var` is a proper weight.
_SPREADS = re.compile(r"vi|var|variance|sei?|sd", re.I)


def _refuse_rows(table: Table, wrong: Booleans, what: str, advice: str) -> None:
    if wrong.any():
        others = int(wrong.sum()) - 1
        more = f" and {others:,} more" if others else ""
        raise MmanovaError(f"{what} in {table.row(int(wrong.argmax()))}{more}. {advice}")


def _note_variances(table: Table, column: str) -> None:
    """Point out a column of standard errors that is called as variances are."""
    if _VARIANCES.fullmatch(column) and not _ERRORS.fullmatch(column):
        whose = "is metafor's name for" if column == "vi" else "looks like a name for"
        others = [name for name in table.columns if _ERRORS.fullmatch(name)]
        perhaps = f", which may be {listing(others, 3)}" if others else ""
        note = (
            f"`known_error` takes standard errors, and `{column}` {whose} variances. If it holds "
            f"those, give their square roots{perhaps}."
        )
        table.note(serious(note) if column == "vi" else note)


class Hindrance(NamedTuple):
    """A clause that says what is wrong, and a sentence, with no stop, that says what to do."""

    cause: str
    remedy: str


@dataclass(frozen=True)
class FittedErrors:
    """The options, read for the rows that are fitted.

    Attributes:
        fields: What a `Residual` holds of them.
        needs_residual: Why the known errors could not be the only ones, if they could not.
    """

    fields: dict[str, Any]
    has_residual: bool
    needs_residual: Hindrance | None

    @property
    def are_known(self) -> bool:
        return "known" in self.fields


@dataclass(frozen=True)
class RowErrors:
    """The options as the user gave them."""

    by: Any = None
    weights: Any = None
    known: Any = None
    residual: Any = True

    def __post_init__(self) -> None:
        if not isinstance(self.residual, bool | np.bool_):
            raise MmanovaError(
                "`residual` takes True or False. For a covariance by group, use `residual_by`."
            )
        if not isinstance(self.by, str | None):
            raise MmanovaError('`residual_by` takes one column\'s name, as in residual_by="sex".')
        if isinstance(self.known, Mapping) and not all(
            isinstance(column, str) for column in self.known.values()
        ):
            raise MmanovaError(
                "`known_error` maps each response to the name of its column of standard errors."
            )

    def columns(self, table: Table) -> set[str]:
        """The table's columns that the options name."""
        known = self.known.values() if isinstance(self.known, Mapping) else [self.known]
        names = [each for each in (self.by, self.weights, *known) if isinstance(each, str)]
        for name in names:
            if name not in table.columns:
                raise unknown("column", name, table.columns)
        return set(names)

    def _weights(self, table: Table) -> Floats:
        named = isinstance(self.weights, str)
        weights = (
            table.numbers(self.weights) if named else row_values(self.weights, table, "`weights`")
        )
        if weights.shape != (len(table),):
            raise MmanovaError(f"`weights` takes a column's name, or {len(table):,} numbers.")
        what = f"The weight `{self.weights}`" if named else "The weight"
        advice = (
            "A weight is a count or a precision: correct it, or leave it empty to drop the row."
        )
        _refuse_rows(table, weights < 0, f"{what} is negative", advice)
        _refuse_rows(table, np.isinf(weights), f"{what} is infinite", advice)
        return weights

    def _fitted_weights(self, table: Table, chosen: Integers | slice) -> Floats:
        weights = np.zeros(len(table))
        weights[chosen] = self._weights(table)[chosen]
        usual = typical(weights)
        _refuse_rows(
            table,
            weights > MOST_WEIGHT_RATIO * usual,
            f"The weight is over {MOST_WEIGHT_RATIO:.0e} times the typical one, {usual:.3g},",
            "The other rows would be lost in rounding. For a row that is as good as exact, give "
            f"it {1e6 * usual:.0e}.",
        )
        name = self.weights
        if isinstance(name, str) and _SPREADS.fullmatch(name):
            table.note(
                f"`weights` takes precisions, so a row with a larger `{name}` counts for more. If "
                "it holds variances or standard errors, give one over the variance, or use "
                "`known_error`."
            )
        return weights[chosen]

    def unusable(self, table: Table) -> dict[str, Booleans]:
        """The rows that have no group or no weight, by what they lack."""
        gaps = {}
        if self.by is not None:
            gaps[f"`{self.by}`"] = table.labels(self.by)[0] < 0
        if self.weights is not None:
            gaps["the weights (empty or zero)"] = ~(self._weights(table) > 0)
        return {name: gap for name, gap in gaps.items() if gap.any()}

    def _groups(self, table: Table, chosen: Integers | slice) -> dict[str, Any]:
        codes, labels = table.labels(self.by)
        used, group_of_row = np.unique(codes[chosen], return_inverse=True)
        if not 2 <= len(used) <= MOST_GROUPS:
            raise MmanovaError(
                f"`residual_by` needs 2 to {MOST_GROUPS} groups, and `{self.by}` has "
                f"{len(used):,}. Leave the option out, or name another column."
            )
        by = Factor(self.by, tuple(labels[code] for code in used))
        groups = tuple(f"{RESIDUAL}[{label}]" for label in by.labels)
        return {"by": by, "groups": groups, "group_of_row": group_of_row}

    def _known_columns(self, responses: Sequence[str]) -> tuple[str | None, ...]:
        given = self.known
        if isinstance(given, str) and len(responses) == 1:
            given = {responses[0]: given}
        if not isinstance(given, Mapping):
            return ()
        for name in given:
            if name not in responses:
                raise MmanovaError(f"In `known_error`: {unknown('response', name, responses)}")
        return tuple(given.get(name) for name in responses)

    def _covariances(self, table: Table, responses: Sequence[str], present: Booleans) -> Floats:
        """V for every row of the table, with zeros where `present` is not set."""
        d = len(responses)
        known: Floats = np.zeros((len(table), d, d))
        if not (columns := self._known_columns(responses)):
            known = row_matrices(self.known, table, responses, "`known_error`")
        if known.shape != (len(table), d, d):
            raise MmanovaError(
                "`known_error` takes a dict of each response's column of standard errors, or an "
                f"array of covariances with the shape {(len(table), d, d)}."
            )
        for place, column in enumerate(columns):
            if column is not None:
                errors = table.numbers(column)
                negative = present[:, place] & (errors < 0)
                _refuse_rows(
                    table, negative, f"The standard error `{column}` is negative", "Correct it."
                )
                known[:, place, place] = errors**2
                _note_variances(table, column)
        known = np.where(present[:, :, None] & present[:, None], known, 0)
        for place, name in enumerate(responses):
            lacking = ~np.isfinite(known[:, place].sum(axis=1))
            what = f"The known error of `{name}` is missing or infinite"
            _refuse_rows(table, lacking, what, "Fill it in, or leave the response empty there.")
        deviations = np.sqrt(np.abs(np.einsum("nii->ni", known)))
        deviations[deviations == 0] = 1
        scaled = known / deviations[:, None] / deviations[:, :, None]
        what, advice = "The known covariance is not", "Check its variances and covariances."
        uneven = np.abs(scaled - scaled.mT).max(axis=(1, 2)) > 1e-8
        _refuse_rows(table, uneven, f"{what} symmetric", advice)
        indefinite = np.linalg.eigvalsh(scaled)[:, 0] < -1e-8
        _refuse_rows(table, indefinite, f"{what} positive semidefinite", advice)
        return (known + known.mT) / 2

    def _needs_residual(
        self, table: Table, rows: Rows, responses: Sequence[str], known: Floats | None
    ) -> Hindrance | None:
        if known is None:
            return Hindrance(cause="there are none", remedy="Give `known_error`")
        for option, given in (("weights", self.weights), ("residual_by", self.by)):
            if given is not None:
                return Hindrance(cause=f"`{option}` acts on the residual", remedy="Take that out")
        variances = np.einsum("nii->ni", known)
        positions = np.arange(len(rows)) if rows.positions is None else rows.positions
        # A missing value has a stand-in, so the row to name is one that has the response.
        if len(exact := np.argwhere((variances <= 0) & ~np.isnan(rows.response_matrix()))):
            row, response = table.row(int(positions[exact[0, 0]])), responses[exact[0, 1]]
            cause = f"`{response}` has no known error in {row}"
            return Hindrance(cause=cause, remedy="Give it a positive one")
        deviations = np.sqrt(variances)
        least = np.linalg.eigvalsh(known / deviations[:, None] / deviations[:, :, None])[:, 0]
        if least.min() < LEAST_KNOWN_EIGENVALUE:
            row = table.row(int(positions[least.argmin()]))
            cause = f"the known covariance is singular in {row}"
            return Hindrance(cause=cause, remedy="Make it positive definite")
        return None

    def fitted(
        self, table: Table, rows: Rows, responses: Sequence[str], scales: Floats
    ) -> FittedErrors:
        chosen = slice(None) if rows.positions is None else rows.positions
        fields = {} if self.by is None else self._groups(table, chosen)
        if self.weights is not None:
            fields["weights"] = self._fitted_weights(table, chosen)
            fields["weight_column"] = self.weights if isinstance(self.weights, str) else None
        if self.known is not None:
            present = np.zeros((len(table), len(responses)), dtype=bool)
            present[chosen] = ~np.isnan(rows.response_matrix())
            known = self._covariances(table, responses, present)[chosen] / np.outer(scales, scales)
            for place, seen in enumerate(present[chosen].T):
                known[~seen, place, place] = stand_in(known[seen, place, place])
            fields |= {"known": known, "known_columns": self._known_columns(responses)}
        reason = self._needs_residual(table, rows, responses, fields.get("known"))
        if reason and not self.residual:
            raise MmanovaError(
                f"residual=False (--no-residual) leaves only the known errors, but {reason.cause}. "
                f"{reason.remedy}, or keep the residual."
            )
        return FittedErrors(fields, bool(self.residual), reason)
