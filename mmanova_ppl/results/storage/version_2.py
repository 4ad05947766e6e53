"""The reader of version 2, which rewrites its description as version 3's.

It is frozen: it works on JSON alone, and names no class that could change. Notes stay plain
strings, so each is printed, as it was.
"""

from typing import Any

_CHANGED: dict[str, dict[str, Any]] = {
    "draws": {"free_hyperparameters": {"kind": "mapping", "entries": []}},
    "diagnostics": dict.fromkeys(["verification", "too_large", "rejected", "other_density"]),
    "term": {"finite_margins": None},
    "residual": {"kind": "averaged_residual"},
}


def migrate(value: Any) -> Any:
    if isinstance(value, list):
        return [migrate(item) for item in value]
    if not isinstance(value, dict):
        return value
    return {key: migrate(item) for key, item in value.items()} | _CHANGED.get(value["kind"], {})
