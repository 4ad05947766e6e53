"""Notes on labels that are probably misread: as numbers, or as the same in every group."""

import re
from collections.abc import Sequence
from itertools import permutations
from string import ascii_lowercase

import numpy as np
from scipy import special

from mmanova_ppl.design.checks.leftovers import Leftovers
from mmanova_ppl.design.formula.names import quoted
from mmanova_ppl.design.formula.shapes import Shape
from mmanova_ppl.design.records import Term
from mmanova_ppl.support.arrays import Floats, Integers
from mmanova_ppl.support.notes import routine, serious
from mmanova_ppl.tables.table import Table

_NUMBERED = r"[ _.]?(id|no|number|code)?"
_SUBJECT = (
    "id|subj(ect)?|patient|participant|person|individual|animal|mouse|rat|pupil|student|child"
)
_GROUP = "group|grp|arm|sex|gender|cohort|school|strain|species"
_OTHER = (
    "batch|block|plot|site|lot|herd|family|litter|study|rater|worker|operator|lab|model|scenario|"
    "treatment|trt|variety|genotype|region|cent(re|er)|cluster|item|rep(licate)?|run"
)
_SUBJECTS = re.compile(f"({_SUBJECT}){_NUMBERED}", re.IGNORECASE)
_GROUPS = re.compile(_GROUP, re.IGNORECASE)
_LABELS = re.compile(f"({_SUBJECT}|{_GROUP}|{_OTHER}){_NUMBERED}|.*[ _.](id|code)", re.IGNORECASE)
_QUANTITIES = re.compile(
    r"(.*[ _.])?(year|yr|decade|month|week|day|hour|minute|time|t|age|dose)s?([ _.\d].*)?",
    re.IGNORECASE,
)
# Codes 1, 2, 3 ... with more values than this, or a time with more, are not taken for labels.
_MOST_CODES = 12
_CODES_FALSE_ALARM, _PAIRS_FALSE_ALARM = 1e-3, 1e-4
# Even this weak a sign that a label means the same in every group shows that the two are crossed.
_CARRIES_OVER = 0.1
# Past these, looking for reused labels would slow the design down.
_MOST_CELLS, _MOST_FACTORS = 100_000, 6


@np.errstate(divide="ignore", invalid="ignore")
def _share_of_line(left: Leftovers, values: Floats, codes: Integers) -> Floats:
    """How much of the spread of each response's means a straight line in `values` holds."""
    means, totals = left.means(codes, len(values))
    shares = totals / totals.sum(axis=1, keepdims=True)
    x, y = (each - np.nansum(shares * each, axis=1, keepdims=True) for each in (values, means))
    xy, xx, yy = (np.nansum(shares * a * b, axis=1) for a, b in ((x, y), (x, x), (y, y)))
    return xy**2 / (xx * yy)


def _number_hint(left: Leftovers, name: str, column: Floats) -> list[str]:
    if (column != np.round(column)).any():
        return []
    values, codes = np.unique(column, return_inverse=True)
    quantity, few = _QUANTITIES.fullmatch(name), len(values) <= _MOST_CODES
    if not 2 < len(values) < len(column) or (quantity and not few):
        return []
    taken, advice = f"`{name}` is taken as a number", f"If it labels groups, write C({name})."
    if _LABELS.fullmatch(name):
        return [serious(f"{taken}, though it is named like a label. {advice}")]
    counts_up = few and not quantity and values[0] in (0, 1) and np.ptp(values) == len(values) - 1
    chances = left.differences(codes, fitted=2)[1]
    missed = chances * len(chances) < _CODES_FALSE_ALARM
    if (missed & (counts_up or _share_of_line(left, values, codes) < 0.5)).any():
        return [
            f"{taken}, but a straight line misses how its {len(values):,} values differ. If it "
            f"labels groups, write C({name}), and for a curve, poly({name}, 2)."
        ]
    return [routine(f"{taken}, though its values could be codes. {advice}")] * bool(counts_up)


def number_hints(left: Leftovers, shapes: Sequence[Shape], table: Table) -> list[str]:
    """Numbers that may be meant as labels, or that are used as both."""
    factors = {name for shape in shapes for name in shape.factors}
    variables = [variable for shape in shapes for variable in shape.variables]
    plain = {v.column: v.name for v in variables if v.form in ("plain", "power") and v.power == 1}
    notes: list[str] = [
        routine(f"`{column}` is both a factor and a covariate. Its slope is called `{name}`.")
        for column, name in plain.items()
        if column in factors
    ]
    meant = factors | {v.column for v in variables if v.form != "plain"}
    meant |= {name for v in variables if v.expression for name in v.columns}
    meant |= {v.column for shape in shapes if shape.bracket for v in shape.variables}
    kept = left.design.rows.positions
    for name in (each for each in plain if each not in meant and each in table.columns):
        column = table.numbers(name)[left.head if kept is None else kept[left.head]]
        notes += _number_hint(left, name, column)
    return notes


def _are_serial(labels: Sequence[str]) -> bool:
    """Whether they only count, as 1, 2, 3 or a, b, c do, perhaps after one word."""
    ends = [re.fullmatch(r"(.*?)(\d+|(?<![a-z])[a-z])", label.lower()) for label in labels]
    if len({end and end[1] for end in ends}) > 1 or not all(ends):
        return False
    counts = {end[2] for end in ends if end}
    return all(map(str.isdecimal, counts)) or counts == set(ascii_lowercase[: len(counts)])


@np.errstate(divide="ignore", invalid="ignore")
def _acts_nested(left: Leftovers, outer: Term, inner: Term, named: bool) -> bool:
    """Whether `inner` means nothing across `outer`, and names or differing pairs say why."""
    head, shape = left.design.on(left.rows), (outer.n_levels, inner.n_levels)
    levels = head.row_levels(outer), head.row_levels(inner)
    pairs = np.ravel_multi_index(levels, shape)
    means = left.means(pairs, shape[0] * shape[1])[0].reshape(-1, *shape)
    seen = ~np.isnan(means)
    recur = seen.any(axis=0).sum(axis=0) > 1
    if not recur.any() or (not named and 2 * recur.sum() < shape[1]):
        return False
    means -= np.nansum(means, axis=2, keepdims=True) / seen.sum(axis=2, keepdims=True)
    main = np.nansum(np.nansum(means, axis=1) ** 2 / seen.sum(axis=1), axis=1)
    main_df = seen.any(axis=1).sum(axis=1) - 1
    df = seen.sum(axis=(1, 2)) - seen.any(axis=2).sum(axis=1) - main_df
    rest = (np.nansum(means**2, axis=(1, 2)) - main).clip(0)
    chances = special.fdtrc(main_df, df, main / main_df / (rest / df))
    if (chances * len(chances) < _CARRIES_OVER).any():
        return False
    if named:
        return True
    ratios, chances = left.differences(pairs, sum(len(np.unique(each)) for each in levels) - 1)
    return bool(((df > 1) & (ratios > 2) & (chances * len(chances) < _PAIRS_FALSE_ALARM)).any())


def nesting_hints(left: Leftovers) -> list[str]:
    """Labels that start again in each group, though the formula crosses the two."""
    design = left.design
    mains = [term for term in design.terms if len(term.factors) == 1 and not term.covariate]
    mains = [term for term in mains if not design.cells.has_members(term)]
    for outer, inner in permutations(mains[:_MOST_FACTORS], 2):
        (group,), (subject,) = outer.factors, inner.factors
        if (
            inner.flat
            or inner.relationship is not None
            or outer.name in inner.margins
            or outer.n_levels * inner.n_levels * len(design.responses) > _MOST_CELLS
            or any({group, subject} <= set(term.factors) for term in design.terms)
        ):
            continue
        named = bool(_SUBJECTS.fullmatch(subject) and _GROUPS.fullmatch(group))
        suspect = named or _are_serial(design.factors[subject].labels)
        if suspect and _acts_nested(left, outer, inner, named):
            pairs = f"`(1|{quoted(group)}:{quoted(subject)})`"
            advice = f"start again in each `{group}`, write {pairs} in place of `{subject}`."
            if named:
                found = f"The labels of `{subject}` recur in the levels of `{group}`"
                return [serious(f"{found}, with no effect that carries over. If they {advice}")]
            # The data cannot tell nesting from an interaction without a main effect.
            return [
                f"The pairs of `{group}` and `{subject}` differ, and no term holds that. If the "
                f"two are crossed, add {pairs}. If the labels {advice}"
            ]
    return []
