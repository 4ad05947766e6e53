"""The reader of version 1, which rewrites its description as version 2's.

It is frozen: it works on JSON alone, and names no class that could change.
"""

from typing import Any

_NO_ENTRIES = {"kind": "mapping", "entries": []}
_ADDED: dict[str, dict[str, Any]] = {
    "design": {"unidentified": []},
    "variable": {"part": 0},
    "covariate": {"curves": []},
    "term": {"block": None},
    "draws": {
        "joint": _NO_ENTRIES,
        "hyperparameters": _NO_ENTRIES,
        "diagnostics": {
            "kind": "diagnostics",
            "convergence": None,
            "abandoned": [],
            "thin": 1,
            "backend": None,
            "backend_reason": None,
        },
    },
}


def migrate(value: Any) -> Any:
    if isinstance(value, list):
        return [migrate(item) for item in value]
    if not isinstance(value, dict):
        return value
    kind = value["kind"]
    record = {key: migrate(item) for key, item in value.items()} | _ADDED.get(kind, {})
    if kind == "design":
        record["residual"] = {
            "kind": "residual",
            "df": record.pop("residual_df"),
            "scatter": record.pop("residual_scatter"),
            "estimate": record.pop("noise"),
            "groups": ["residual"],
            "known_columns": [],
            **dict.fromkeys(["group_of_row", "weights", "known", "by", "weight_column"]),
        }
    elif kind == "term":
        record["source"] = record["name"]
        if matrix := record["relationship"]:
            record["relationship"] = {"kind": "dense_relationship", "matrix": matrix}
    elif kind == "rows":
        record["read_options"] = record.pop("owner")
    return record
