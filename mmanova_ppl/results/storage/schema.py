"""The schema of a saved fit: the keys of each kind of record, and the dims of its arrays.

The keys belong to the files in users' hands, not to the classes. If a field is renamed, keep its
key and write `key=field`. To change the keys, raise `VERSION` and add a migration. A key that an
older file lacks takes its field's default.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from mmanova_ppl.design import records
from mmanova_ppl.design.design import Design
from mmanova_ppl.design.relatives.relationships import DenseRelationship, PedigreeRelationship
from mmanova_ppl.design.terms.expressions import Expression
from mmanova_ppl.draws import Convergence, DenseCovariances, Diagnostics, Draws
from mmanova_ppl.draws.scaled import CovarianceCriteria, ScaledCovariances
from mmanova_ppl.draws.verification import FormulaCheck, VariableCheck, Verification
from mmanova_ppl.priors import FAMILIES, Prior
from mmanova_ppl.results.posterior import Posterior
from mmanova_ppl.results.storage.averaged_errors import AveragedResidual
from mmanova_ppl.support.errors import MmanovaError
from mmanova_ppl.support.notes import Note
from mmanova_ppl.tables.table import ReadOptions, Table, read_table

VERSION = 4


@dataclass(frozen=True)
class Layout:
    """One kind of record: its plain keys, then those that hold arrays, with their dims."""

    record: type
    plain: str
    arrays: Mapping[str, str] = field(default_factory=dict)

    @property
    def fields(self) -> list[tuple[str, str, str]]:
        """Each key, the field that it is read into, and its dims."""
        entries = dict.fromkeys(self.plain.split(), "") | dict(self.arrays)
        return [(each.split("=")[0], each.split("=")[-1], dims) for each, dims in entries.items()]


_SQUARE = "response response_bis"
_BY_BATCH = "chain draw batch"
_LOGS = {"log_determinants": _BY_BATCH}
_RESIDUAL = Layout(
    records.Residual,
    "df groups by weight_column known_columns",
    {
        "scatter": _SQUARE,
        "estimate": _SQUARE,
        "group_of_row": "row",
        "weights": "row",
        "known": f"row {_SQUARE}",
    },
)
LAYOUTS = {
    "fit": Layout(Posterior, "design priors draws notes settings"),
    "note": Layout(Note, "text severity"),
    "design": Layout(
        Design,
        "formula responses factors covariates terms rows interactions residual obstacles notes "
        "unidentified has_intercept offset",
        {"scales": "response"},
    ),
    "factor": Layout(records.Factor, "name labels columns"),
    "related_factor": Layout(records.RelatedFactor, "name relationship", {"codes": "level"}),
    "variable": Layout(
        records.Variable, "column form power part expression degree knots contrast members written"
    ),
    "expression": Layout(Expression, "operation arguments name keyword summaries"),
    "curve": Layout(records.Curve, "family=kind knots coefficients"),
    "covariate": Layout(
        records.Covariate, "name variables shifts columns curves", {"centre": _SQUARE}
    ),
    "term": Layout(
        records.Term,
        "name factors covariate flat centred grid margins finer df free_df replication "
        "relationship source block finite_margins held_margins related_factor served",
        {
            "levels": "level factor",
            "observed": "level",
            "basis": "level direction",
        },
    ),
    "dense_relationship": Layout(DenseRelationship, "", {"matrix": "level level_bis"}),
    "pedigree": Layout(
        PedigreeRelationship,
        "",
        {"parents": "level parent", "order": "level", "inbreeding": "level"},
    ),
    # A subclass comes before its parent.
    "averaged_residual": replace(_RESIDUAL, record=AveragedResidual),
    "residual": _RESIDUAL,
    "unidentified": Layout(records.Unidentified, "name part responses reason"),
    "rows": Layout(
        records.Rows,
        "read_options=owner",
        {
            "responses": "response row",
            "codes": "row",
            "covariates": "row",
            "matrices": f"row {_SQUARE}",
            "positions": "row",
            "members": "member row",
            "columns": "row",
        },
    ),
    "read_options": Layout(ReadOptions, "decimal na label case date_format"),
    "draws": Layout(
        Draws,
        "engine sampler superpopulation finite notes converged diagnostics",
        {
            "levels": "chain draw level response",
            "sample_stats": "chain draw",
            "joint": "chain draw entry entry_bis",
            "hyperparameters": "chain draw hyperparameter",
            "free_hyperparameters": "chain draw coordinate",
        },
    ),
    "diagnostics": Layout(
        Diagnostics,
        "convergence abandoned thin backend backend_reason verification too_large rejected "
        "other_density",
    ),
    "verification": Layout(
        Verification,
        "verdict false_alarm draws effective_draws backend variables reasons notes formula",
    ),
    "formula_check": Layout(FormulaCheck, "points gap failed finding"),
    "variable_check": Layout(
        VariableCheck, "name entries test p_value finding detectable_shift detectable_spread"
    ),
    "convergence": Layout(
        Convergence, "rhat bulk tail divergences iterations sampler least_ess most_rhat"
    ),
    "dense_covariances": Layout(
        DenseCovariances, "names ranks", _LOGS | {"values": f"{_BY_BATCH} {_SQUARE}"}
    ),
    "scaled_covariances": Layout(
        ScaledCovariances,
        "names ranks",
        _LOGS | {"scales": _BY_BATCH, "correlations": f"matrix {_SQUARE}", "which": "batch"},
    ),
    "covariance_criteria": Layout(
        CovarianceCriteria,
        "names ranks",
        _LOGS
        | {
            "trace_draws": _BY_BATCH,
            "total_draws": _BY_BATCH,
            "diagonals": f"{_BY_BATCH} response",
        },
    ),
}
# Values that are stored in another form than the field's: how to store each, and how to restore it.
_FORMS: dict[tuple[str, str], tuple[Callable[[Any], Any], Callable[[Any], Any]]] = {
    ("rows", "responses"): (np.stack, tuple),
    # An empty table is enough to read new rows as the fitted ones were read.
    ("rows", "read_options"): (
        lambda table: table.options.for_new_rows() if isinstance(table, Table) else None,
        lambda options: read_table({}, options),
    ),
}
_UNCHANGED = (lambda value: value,) * 2


def take_apart(record: Any) -> tuple[str, dict[str, tuple[Any, str]]] | None:
    """A record's kind, and the value and dims under each of its keys. None if it is no record."""
    if isinstance(record, Prior):
        # With an inherited tag it would be loaded as its parent.
        if not record.tag or FAMILIES[record.tag].__qualname__ != type(record).__qualname__:
            name = type(record).__name__
            raise MmanovaError(
                f"The prior `{name}` has no `tag` of its own, so this fit cannot be saved. Give "
                f'its class one, as in tag = "{name.lower()}", with its `saved_fields`, and define '
                "that class before `load`."
            )
        saved = record.saved()
        return record.tag, {key: (saved[key], dims) for key, dims in record.saved_fields}
    for kind, layout in LAYOUTS.items():
        if isinstance(record, layout.record):
            return kind, {
                key: (_FORMS.get((kind, key), _UNCHANGED)[0](getattr(record, name)), dims)
                for key, name, dims in layout.fields
            }
    return None


def put_together(kind: str, saved: Mapping[str, Any]) -> Any:
    if kind in FAMILIES:
        return FAMILIES[kind].restored(saved)
    if kind not in LAYOUTS:
        raise MmanovaError(
            f"The fit has a prior with the tag `{kind}`, which is not defined here. "
            "Define or import its class before `load`."
        )
    layout = LAYOUTS[kind]
    fields = {
        name: _FORMS.get((kind, key), _UNCHANGED)[1](saved[key])
        for key, name, _ in layout.fields
        if key in saved
    }
    return layout.record(**fields)
