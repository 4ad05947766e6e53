"""A factor before the bar, as in `(cond|subject)`: a slope for each column that R makes of it."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import product
from math import prod

from mmanova_ppl.design.formula.expansion import Bracket, Product
from mmanova_ppl.design.formula.names import quoted
from mmanova_ppl.design.formula.parse import ParsedFormula
from mmanova_ppl.design.terms.codings import coding
from mmanova_ppl.design.terms.covariates import Variable
from mmanova_ppl.support.errors import MmanovaError

MAX_CONTRASTS = 50

LabelsOf = Callable[[str], Sequence[str]]


class _Coder:
    def __init__(self, is_factor: Callable[[Variable], bool], labels_of: LabelsOf) -> None:
        self._is_factor, self._labels_of = is_factor, labels_of

    def _is_in_full(self, factor: Variable, effect: Product, earlier: Sequence[Product]) -> bool:
        """R's rule: it keeps its first label unless an earlier term spans the rest of this one."""
        rest = {each.name for each in effect} - {factor.name}
        if not rest:
            return not any(all(map(self._is_factor, term)) for term in earlier)
        return not any(rest <= {each.name for each in term} for term in earlier)

    def _columns(self, factor: Variable, in_full: bool) -> list[Variable]:
        written = factor.written or quoted(factor.column)
        coded = coding(written, self._labels_of(factor.column), in_full=in_full)
        return [
            Variable(factor.column, "contrast", contrast=tuple(values), written=written + suffix)
            for suffix, values in zip(
                coded.suffixes, coded.matrix.T.toarray().tolist(), strict=True
            )
        ]

    def _check(self, factors: Sequence[Variable], bracket: Bracket) -> None:
        groups = ":".join(quoted(each.column) for each in bracket.factors)
        for factor in factors:
            if factor.column in (each.column for each in bracket.factors):
                raise MmanovaError(f"`{factor.column}` is on both sides of `|`. Keep it on one.")
            if len(self._labels_of(factor.column)) < 2:
                raise MmanovaError(f"The factor `{factor.column}` has one level or none. Drop it.")
        if (count := prod(len(self._labels_of(each.column)) for each in factors)) > MAX_CONTRASTS:
            name = ":".join(quoted(each.column) for each in factors)
            raise MmanovaError(
                f"`{name}` has {count:,} levels, and one before `|` may have {MAX_CONTRASTS}. For "
                f"a single variance, write `(1|{groups}) + (1|{groups}:{name})`."
            )

    def effects(self, bracket: Bracket) -> dict[Product, list[Product]]:
        """What each effect becomes. The first factor's labels vary fastest."""
        found: dict[Product, list[Product]] = {}
        for effect in bracket.effects:
            self._check([each for each in effect if self._is_factor(each)], bracket)
            choices = [
                self._columns(each, self._is_in_full(each, effect, list(found)))
                if self._is_factor(each)
                else [each]
                for each in effect
            ]
            found[effect] = [each[::-1] for each in product(*choices[::-1])]
        return found


def with_contrasts(
    parsed: ParsedFormula, is_factor: Callable[[Variable], bool], labels_of: LabelsOf
) -> ParsedFormula:
    """The formula with only numbers before its bars, and a bracket for each effect of a `||`."""
    coder, brackets = _Coder(is_factor, labels_of), list[Bracket]()
    becomes = {frozenset(term): [term] for term in parsed.outside}
    for bracket in parsed.brackets:
        coded = coder.effects(bracket)
        for effect, columns in coded.items():
            own = becomes.setdefault(frozenset(bracket.factors + effect), [])
            own += [bracket.factors + each for each in columns]
        effects = tuple(each for columns in coded.values() for each in columns)
        together = [effects] if bracket.is_correlated else [(each,) for each in effects]
        brackets += [replace(bracket, effects=each) for each in together]
    terms: list[Product] = []
    for term in parsed.terms:
        # A term that is left as it is keeps its first spelling.
        own = becomes.get(frozenset(term), [term])
        terms += [term if set(each) == set(term) else each for each in own]
    return replace(parsed, terms=tuple(dict.fromkeys(terms)), brackets=tuple(brackets))
