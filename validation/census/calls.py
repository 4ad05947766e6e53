"""Our call for each example that we can state, by its id in the census.

A call is as typed if it has the example's own terms, in lme4's notation, on the example's own
columns. Naming the fixed terms, and taking the root of metafor's variances, are no rewriting.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mmanova_ppl.support.arrays import Floats

Named = Mapping[str, Floats]


@dataclass(frozen=True)
class Call:
    """What to give `mm.Model`, and how its results answer to R's.

    Attributes:
        rewritten: What had to change. Empty for a call that is as typed.
        columns: Those to compute first, as `DataFrame.eval` reads them.
        references: A factor's first label in R, where that is not the first in sorted order.
        pedigrees: By batch, a file in the census's data.
        matrices: The same, for a relationship that is given as a matrix.
        renamed: R's name for a batch, a covariate or a coefficient, and ours.
        derived: From our draws by name, those of R's quantities that are functions of them.
        not_compared: The start of the names of R's quantities that have no counterpart, and why.
    """

    formula: str
    options: Mapping[str, Any] = field(default_factory=dict)
    rewritten: str = ""
    columns: Mapping[str, str] = field(default_factory=dict)
    references: Mapping[str, str] = field(default_factory=dict)
    pedigrees: Mapping[str, str] = field(default_factory=dict)
    matrices: Mapping[str, str] = field(default_factory=dict)
    renamed: Mapping[str, str] = field(default_factory=dict)
    derived: Callable[[Named], Named] | None = None
    not_compared: Mapping[str, str] = field(default_factory=dict)


def _fixed(*terms: str) -> dict[str, Any]:
    return {"fixed": terms}


def _meta(formula: str, options: Mapping[str, Any] | None = None, **others: Any) -> Call:
    known = {"known_error": {"yi": "se"}, **(options or {})}
    return Call(formula, known, columns={"se": "vi ** 0.5"}, **others)


def _exchangeable(ours: Named, group: str, inner: str) -> tuple[Floats, Floats]:
    """The deviation and the correlation of a compound symmetry, from two nested batches."""
    shared, own = ours[f"sd {group}"] ** 2, ours[f"sd {inner}"] ** 2
    return np.sqrt(shared + own), shared / (shared + own)


def _varieties_in_blocks(ours: Named) -> Named:
    deviation, correlation = _exchangeable(ours, "Block", "Block:Variety")
    names = [f"Block:Variety{each}" for each in ("Golden Rain", "Marvellous", "Victory")]
    pairs = [f"cor {a}, {b}" for place, a in enumerate(names) for b in names[place + 1 :]]
    return {f"sd {name}": deviation for name in names} | dict.fromkeys(pairs, correlation)


def _ages_in_subjects(ours: Named) -> Named:
    deviation, correlation = _exchangeable(ours, "Subject", "residual")
    return {"sd residual": deviation, "Rho": correlation}


def _arms(ours: Named) -> Named:
    """The census lists metafor's two arms as it does two responses."""
    found = {f"sd study ({arm})": ours[f"sd study:group{arm}"] for arm in ("con", "exp")}
    return found | {"cor study (con), study (exp)": ours["cor study:groupcon, study:groupexp"]}


_POWERS = "pressure + I(pressure^2) + I(pressure^3) + I(pressure^4)"
_VOLTAGE = "voltage + I(voltage^2)"
_RAW = "poly(Time, 2, raw=TRUE)"
_FIXED = {"fixed": True}
_NO_RESIDUAL = {"residual": False}

LME4 = {
    "lme4-dyestuff": Call("Yield ~ 1|Batch"),
    "lme4-dyestuff2": Call("Yield ~ 1|Batch"),
    "lme4-pastes-fm1": Call("strength ~ (1|batch) + (1|sample)"),
    "lme4-pastes-fm5": Call("strength ~ (1|batch) + (1|cask)"),
    "lme4-penicillin": Call("diameter ~ (1|plate) + (1|sample)"),
    "lme4-cake": Call(
        "angle ~ recipe * ordered(temperature) + (1|recipe:replicate)",
        _FIXED,
        renamed={
            f"temperature{each}": f"ordered(temperature){each}"
            for each in (".L", ".Q", ".C", "^4", "^5")
        },
    ),
    "lme4-culcita-volume": Call("tvol ~ ttt2 + (1|block)", _fixed("ttt2")),
    "lme4-sleep-fm1": Call("Reaction ~ Days + (Days | Subject)"),
    "lme4-sleep-fm2": Call("Reaction ~ Days + (Days || Subject)"),
    "lme4-orthodont-nsex": Call(
        "distance ~ age + (age|Subject) + (0+nsex|Subject) + (0 + nsexage|Subject)"
    ),
    "lme4-sleep-poly": Call("Reaction ~ poly(Days, 2) + (poly(Days, 2) | Subject)"),
}

NLME = {
    "nlme-rail": Call("travel ~ 1 + (1|Rail)"),
    "nlme-stool1": Call("effort ~ Type + (1|Subject)", _fixed("Type")),
    "nlme-stool3": Call("effort ~ Type - 1 + (1|Subject)", _FIXED),
    "nlme-stool4": Call(
        "effort ~ Type + (1|Subject/Type)",
        _fixed("Type"),
        not_compared=dict.fromkeys(
            ("sd Subject:Type", "sd residual"), "with one row a cell, nlme's split is arbitrary"
        ),
    ),
    "nlme-machine1": Call("score ~ Machine + (1|Worker)", _fixed("Machine")),
    "nlme-machine2": Call("score ~ Machine + (1|Worker/Machine)", _fixed("Machine")),
    "nlme-machineU": Call("score ~ Machine + (1|Worker/Machine)", _fixed("Machine")),
    "nlme-orthF1": Call("distance ~ age + (1|Subject)"),
    "nlme-orthF2": Call("distance ~ age + (age|Subject)"),
    "nlme-orth1": Call("distance ~ I(age - 11) + (I(age - 11)|Subject)"),
    "nlme-orth-gls3": Call(
        "distance ~ Sex*I(age - 11) + (1|Subject)",
        _FIXED,
        rewritten="compound symmetry, as a batch",
        references={"Sex": "Male"},
        derived=_ages_in_subjects,
    ),
    "nlme-pixel1": Call("pixel ~ day + I(day^2) + (day|Dog) + (1|Dog:Side)"),
    "nlme-pixel3": Call("pixel ~ day + I(day^2) + (1|Dog/Side)"),
    "nlme-oats1": Call("yield ~ ordered(nitro) * Variety + (1|Block/Variety)", _FIXED),
    "nlme-oats4": Call("yield ~ nitro + (1|Block/Variety)"),
    "nlme-oatsB": Call(
        "yield ~ nitro + (1|Block/Variety)",
        rewritten="compound symmetry, as a batch",
        derived=_varieties_in_blocks,
    ),
    "nlme-pbib": Call("response ~ Treatment + (1|Block)", _fixed("Treatment")),
    "nlme-igf2": Call("conc ~ age + (age||Lot)"),
    "nlme-igf3": Call("conc ~ age + (age - 1|Lot)"),
    "nlme-assay": Call(
        "logDens ~ sample*dilut + (1|Block) + (1|Block:sample) + (1|Block:dilut)",
        _fixed("sample", "dilut", "sample:dilut"),
        renamed={f"Block:sample{each}": "Block:sample" for each in "abcdef"}
        | {f"Block:dilut{each}": "Block:dilut" for each in "12345"},
    ),
    "nlme-oxide2": Call("Thickness ~ 1 + (1|Lot)"),
    "nlme-wafer1": Call(f"current ~ {_VOLTAGE} + ({_VOLTAGE}||Wafer) + ({_VOLTAGE}||Wafer:Site)"),
    "nlme-dial1": Call(f"rate ~ ({_POWERS})*QB + (pressure + I(pressure^2)|Subject)", _FIXED),
    "nlme-ovary1": Call("follicles ~ sin(2*pi*Time) + cos(2*pi*Time) + (sin(2*pi*Time)||Mare)"),
}

MCMCGLMM = {
    "mcmc-plodia": Call("PO ~ 1 + (1|FSfamily)"),
    "mcmc-phylo": Call("phenotype ~ 1 + (1|taxon)", matrices={"taxon": "phylo_A.csv"}),
    "mcmc-spline": Call(
        "y ~ x + (1|id)",
        rewritten="a penalised spline, as a relationship",
        matrices={"id": "spline_K.csv"},
        renamed={"spl(x)": "id"},
    ),
    "mcmc-bt-animal": Call(
        "cbind(tarsus, back) ~ sex + hatchdate - 1 + (1|animal) + (1|fosternest)",
        _FIXED,
        pedigrees={"animal": "BTped.csv"},
    ),
    "mcmc-m3a.1": Call("tarsus ~ sex + (1|dam) + (1|fosternest)", _fixed("sex")),
    "mcmc-m3a.3": Call("tarsus ~ sex + (0 + sex||dam) + (1|fosternest)", _FIXED),
    "mcmc-m3a.4": Call("tarsus ~ sex + (0 + sex|dam) + (1|fosternest)", _FIXED),
    **{
        f"mcmc-m4a.{number}": Call(f"weight ~ Diet + {_RAW} + ({varying}|Chick)", _FIXED)
        for number, varying in enumerate(("1", "1 + Time"), 1)
    },
    "mcmc-m4a.3": Call(
        f"weight ~ Diet + {_RAW} + (1 + {_RAW}|Chick)",
        _FIXED,
        renamed={
            "Chick:poly(Time, 2, raw = TRUE)1": "Chick:Time",
            "Chick:poly(Time, 2, raw = TRUE)2": "Chick:I(Time^2)",
        },
    ),
    "mcmc-m5a.1": Call("y.car ~ y.hol + (1|id)"),
    "mcmc-m5a.2": Call("cbind(y.hol, y.car) ~ (1|id)"),
    "mcmc-m7a.1": Call(
        "estimate ~ 1 + (1|school)",
        {"known_error": {"estimate": "sd"}} | _NO_RESIDUAL,
        not_compared={"sd residual:": "the known errors, which MCMCglmm lists"},
    ),
}

META_ANALYSES = {
    **{f"meta-{name}": _meta("yi ~ 1") for name in ("bcg", "bangert", "debruin", "hannum")},
    "meta-bcg-mods": _meta("yi ~ ablat + year"),
    "meta-bcg-fe": _meta("yi ~ 1", _NO_RESIDUAL),
    "meta-bcg-un": _meta("yi ~ group + (0 + group|study)", _NO_RESIDUAL, derived=_arms),
    "meta-assink": _meta("yi ~ (1|study/esid)", _NO_RESIDUAL),
    "meta-knapp": _meta("yi ~ (1|study/comp)", _NO_RESIDUAL),
    "meta-begg": _meta(
        "yi ~ trt + (1|study)",
        _NO_RESIDUAL | _fixed("trt"),
        references={"trt": "CMO"},
    ),
    "meta-begg-cs": _meta(
        "yi ~ trt + (1|study) + (1|study:trt)",
        _NO_RESIDUAL | _fixed("trt"),
        references={"trt": "CMO"},
    ),
    "meta-lim": _meta(
        "yi ~ (1|article) + (1|esid) + (1|species) + (1|species.phy)",
        _NO_RESIDUAL,
        matrices={"species.phy": "lim_A.csv"},
    ),
    "meta-obrien": _meta("yi ~ bmicent + (1|study/grp)", _NO_RESIDUAL),
    "meta-obrien-gen": _meta("yi ~ bmicent + (bmicent|study)", _NO_RESIDUAL),
    "tmb-equalto": _meta("yi ~ 1 + (1|study)"),
}

CALLS: dict[str, Call] = LME4 | NLME | MCMCGLMM | META_ANALYSES
