"""The census in a few lines: the count, the times, and what the other examples need."""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import pandas as pd

from validation.census.calls import CALLS

PACKAGES = {"lme4": "lme4", "nlme": "nlme", "mcmc": "MCMCglmm", "meta": "metafor", "tmb": "glmmTMB"}
# By what is needed, the census's tags that ask for it. An example may need several.
NEEDS = {
    "responses that are not normal": (
        *("binomial", "poisson", "negative-binomial", "gamma", "multinomial", "zero-inflation"),
    ),
    "errors or levels correlated in time or space": ("ar1", "arma", "car1", "toeplitz", "spatial"),
    "an error variance that follows a covariate": ("varPower", "varConstPower", "varExp"),
    "known errors that are correlated between rows": ("known-V-between-rows",),
    "other patterns of covariance among a group's rows": (
        *("heterogeneous-cs", "unstructured-residual", "reduced-rank"),
    ),
}


def package_of(name: str) -> str:
    return PACKAGES[name.partition("-")[0]]


def _line(package: str, total: int, fitted: pd.DataFrame) -> dict[str, object]:
    typed = int((fitted["call"] == "as typed").sum())
    return {
        "package": package,
        "examples": total,
        "as typed": typed,
        "rewritten": len(fitted) - typed,
        "cannot": total - len(fitted),
        "agree with R": int((fitted["converged"] & (fitted["differences"] == "")).sum()),
        "median CPU seconds": f"{fitted['CPU seconds'].median():.2g}",
        "R's": f"{fitted['CPU seconds in R'].median():.2g}",
    }


def count(entries: Mapping[str, Any], results: pd.DataFrame) -> pd.DataFrame:
    packages, own = [package_of(name) for name in entries], results["example"].map(package_of)
    lines = [_line(each, packages.count(each), results[own == each]) for each in PACKAGES.values()]
    return pd.DataFrame([*lines, _line("all", len(entries), results)])


def _grouped(names_by_reason: Mapping[str, list[str]], heading: str) -> pd.DataFrame:
    ordered = sorted(names_by_reason.items(), key=lambda pair: -len(pair[1]))
    lines = [(why, len(names), ", ".join(f"`{n}`" for n in names)) for why, names in ordered]
    return pd.DataFrame(lines, columns=[heading, "count", "examples"])


def needs(entries: Mapping[str, Any]) -> pd.DataFrame:
    found = defaultdict(list)
    for name, entry in entries.items():
        own = [need for need, tags in NEEDS.items() if set(tags) & set(entry["tags"])]
        for need in () if name in CALLS else own or [", ".join(entry["tags"])]:
            found[need].append(name)
    return _grouped(found, "need")


def rewritings() -> pd.DataFrame:
    found = defaultdict(list)
    for name, call in CALLS.items():
        if call.rewritten:
            found[call.rewritten].append(name)
    return _grouped(found, "written with")
