"""Short notes on the usual slips in a formula or a table. None of them changes the model."""

import re
from collections.abc import Collection, Mapping, Sequence
from itertools import permutations

import numpy as np
from scipy import special

from mmanova_ppl.design.cells import sum_by, total_by
from mmanova_ppl.design.formula.shapes import Shape
from mmanova_ppl.design.formula.words import quoted
from mmanova_ppl.design.records import Residual, Term
from mmanova_ppl.design.structure import Structure
from mmanova_ppl.support.arrays import Floats
from mmanova_ppl.support.errors import listing

_SUBJECTS = re.compile(
    r"id|(subj(ect)?|patient|participant|person|individual|animal|mouse|rat|pupil|student|child)"
    r"[ _.]?(id|no|number)?",
    re.IGNORECASE,
)
_GROUPS = re.compile(r"group|grp|arm|sex|gender|cohort|school|strain|species", re.IGNORECASE)
_TRAITS = re.compile(
    r"(trait|variable|measure|measurement|outcome|response|metric|analyte)s?([ _.]?name)?",
    re.IGNORECASE,
)
# Past these, looking for reused labels would slow the design down.
_MOST_CELLS, _MOST_FACTORS = 100_000, 6


def _looks_like_labels(values: Floats) -> bool:
    head = values[:10_000]
    whole = (head == np.round(head)).all() and (values == np.round(values)).all()
    return bool(whole and (np.ptp(values) + 1 < len(values) or len(np.unique(head)) < len(head)))


def number_hints(shapes: Sequence[Shape], columns: Mapping[str, Floats]) -> list[str]:
    """Numbers that may be meant as labels, or that are used as both."""
    factors = {name for shape in shapes for name in shape.factors}
    variables = [variable for shape in shapes for variable in shape.variables]
    plain = {v.column: v.name for v in variables if v.form in ("plain", "power") and v.power == 1}
    notes = [
        f"`{column}` is both a factor and a covariate. Its slope is called `{name}`."
        for column, name in plain.items()
        if column in factors
    ]
    meant = factors | {v.column for v in variables if v.form in ("scale", "poly", "ns")}
    meant |= {v.column for shape in shapes if shape.bracket for v in shape.variables}
    if whole := [
        n for n, values in columns.items() if n not in meant and _looks_like_labels(values)
    ]:
        notes.append(
            f"Taken as numbers, though whole and repeated: {listing(whole)}. "
            f"If they label groups, write C({whole[0]})."
        )
    return notes


def fixed_hints(design: Structure, shapes: Sequence[Shape], text: Collection[str]) -> list[str]:
    """Batches that are probably treatments. `text` holds the columns that are not numbers."""
    bracketed = {shape.name for shape in shapes if shape.bracket}
    outside = [t for t in design.batches if t.factors and t.name not in bracketed]
    outside = [term for term in outside if term.relationship is None]
    names = [
        term.name
        for term in outside
        if len(term.factors) == 1 and not term.covariate and term.factors[0] in text
        if term.n_observed <= 3 or bracketed
    ]
    if not names:
        return []
    suspects = {design.term(name).factors[0] for name in names}
    advice = [*dict.fromkeys(t.source for t in outside if set(t.factors) <= suspects)]
    why = "outside the brackets" if bracketed else "with two or three levels"
    return [
        f"Taken as a sample of levels, though {why}: {listing(names)}. If these are the only "
        f"levels of interest, give fixed={advice} (--fixed).".replace("'", '"')
    ]


def long_table_hints(responses: Sequence[str], columns: Sequence[str]) -> list[str]:
    """One response beside a column of the names of what was measured."""
    if len(responses) > 1:
        return []
    names = [c for c in columns if _TRAITS.fullmatch(c) or (c, *responses) == ("name", "value")]
    return [
        f"If `{name}` names what `{responses[0]}` measures, the table is long and its traits are "
        "fitted as one response. Give each trait a column, as pandas' `pivot` does."
        for name in names[:1]
    ]


def _acts_nested(design: Structure, residual: Residual, outer: Term, inner: Term) -> bool:
    """Whether the pairs of labels differ, while `inner` means nothing across `outer`."""
    cells, shape = design.cells, (outer.n_levels, inner.n_levels)
    if residual.df <= (shape[0] - 1) * (shape[1] - 1):
        return False
    pairs = np.ravel_multi_index((cells.levels(outer), cells.levels(inner)), shape)
    counts = total_by(pairs, cells.counts, shape[0] * shape[1]).reshape(shape)
    shared = counts.all(axis=0)
    df = (shape[0] - 1) * (int(shared.sum()) - 1)
    if df < 2 or 2 * shared.sum() < shape[1]:
        return False
    sums = sum_by(pairs, cells.by_cell[None][len(cells.columns) :], counts.size).reshape(-1, *shape)
    means = sums[..., shared] / counts[:, shared]
    means -= means.mean(axis=2, keepdims=True)
    replication = 1 / np.mean(1 / counts[:, shared])
    main = replication * shape[0] * (means.mean(axis=1) ** 2).sum(axis=1)
    between = replication * (means**2).sum(axis=(1, 2)) - main
    within = (residual.df * residual.estimate.diagonal() - between).clip(0) / (residual.df - df)
    with np.errstate(divide="ignore", invalid="ignore"):
        differ = special.fdtrc(df, residual.df - df, between / df / within) < 1e-4
        carries_over = special.fdtrc(shared.sum() - 1, df, main * (shape[0] - 1) / between) < 0.01
    return bool((differ & (between / df > 2 * within)).any() and not carries_over.any())


def nesting_hints(design: Structure, residual: Residual) -> list[str]:
    """Labels that start again in each group, though the formula crosses the two."""
    mains = [term for term in design.terms if len(term.factors) == 1 and not term.covariate]
    for outer, inner in permutations(mains[:_MOST_FACTORS], 2):
        (group,), (subject,) = outer.factors, inner.factors
        if (
            inner.flat
            or inner.relationship is not None
            or outer.name in inner.margins
            or outer.n_levels * inner.n_levels > _MOST_CELLS
            or any({group, subject} <= set(term.factors) for term in design.terms)
        ):
            continue
        named = _SUBJECTS.fullmatch(subject) and _GROUPS.fullmatch(group)
        if named or _acts_nested(design, residual, outer, inner):
            return [
                f"The labels of `{subject}` recur in the levels of `{group}`, and each is taken "
                f"as one level. If they start again in each `{group}`, write "
                f"`(1|{quoted(group)}:{quoted(subject)})` in its place."
            ]
    return []
