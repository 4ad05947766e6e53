"""From a formula's tree to its terms."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, TypeAlias

from formulaic.parser.types import ASTNode, Token

from mmanova_ppl.design.formula.words import POWER_ADVICE, Word
from mmanova_ppl.design.terms.covariates import Variable
from mmanova_ppl.support.errors import MmanovaError

MAX_TERMS = 500
MAX_DEGREE = 20
# Terms built on the way, counting those that are later merged or removed.
_MAX_STEPS = 50_000

BARS = ("|", "||")
_MISPLACED_ZERO = "To remove the intercept, write `0 +` or `- 1` as a term of its own."
_GROUPING = ("plain", "factor", "ide")

Product: TypeAlias = tuple[Variable, ...]
# Keyed so that `a:b` and `b:a` are one term, which keeps its first spelling.
_Terms: TypeAlias = dict[frozenset[Variable], Product]


@dataclass(frozen=True)
class Bracket:
    """Effects that vary by `factors`, in lme4's spelling. An intercept is empty."""

    factors: Product
    effects: tuple[Product, ...]
    is_correlated: bool


class Expansion:
    """Turns formulaic's tree into terms, and stops as soon as there are too many."""

    def __init__(self, *, with_brackets: bool = True) -> None:
        self._steps, self._with_brackets = 0, with_brackets
        self.brackets: list[Bracket] = []

    def of_sum(self, node: Any) -> list[Product]:
        """A right side, or what stands before a bar, by degree and then as written.

        The intercept is there, as an empty term, unless `0 +` or `- 1` removes it.
        """
        pieces = []
        while isinstance(node, ASTNode) and node.operator.symbol in ("+", "-"):
            symbol = node.operator.symbol
            node, right = node.args
            pieces.append((symbol, right))
        terms = self._add({}, [()])
        for symbol, piece in reversed([*pieces, ("+", node)]):
            if isinstance(piece, Token) and (symbol, piece.token) in (("+", "0"), ("-", "1")):
                terms.pop(frozenset(), None)
            else:
                terms = self._combine(symbol, terms, self._of(piece))
        return sorted(terms.values(), key=len)

    def _of(self, node: Any) -> _Terms:
        # A long sum is a deep tree, so walk down its left side without recursion.
        pending = []
        while isinstance(node, ASTNode) and node.operator.symbol not in BARS:
            symbol = node.operator.symbol
            node, right = node.args
            pending.append((symbol, right))
        if isinstance(node, ASTNode):
            terms = self._bracket(node.operator.symbol, *node.args) if self._with_brackets else {}
        elif node == "0":
            raise MmanovaError(_MISPLACED_ZERO)
        else:
            terms = self._add({}, [(node.variable,) if isinstance(node, Word) else ()])
        for symbol, right in reversed(pending):
            if symbol == "^":
                terms = self._crossed_with_itself(terms, int(right.token))
            else:
                terms = self._combine(symbol, terms, self._of(right))
        return terms

    def _crossed_with_itself(self, terms: _Terms, order: int) -> _Terms:
        # R reads `x^2` as `x`, which is never what was meant.
        if len(terms) == 1 and self._with_brackets:
            raise MmanovaError(f"Outside `I()`, `^` crosses several terms. {POWER_ADVICE}")
        crossed = dict(terms)
        for _ in range(min(order, len(terms)) - 1):
            self._add(crossed, [a + b for a in crossed.values() for b in terms.values()])
        return crossed

    def _combine(self, symbol: str, left: _Terms, right: _Terms) -> _Terms:
        if symbol == "+":
            return self._add(left, right.values())
        if symbol == "-":
            return self._remove(left, right)
        if symbol == "%in%":
            parents = tuple(variable for term in right.values() for variable in term)
            return self._add({}, (term + parents for term in left.values()))
        if symbol == "/":
            parents = tuple(variable for term in left.values() for variable in term)
            return self._add(left, (parents + term for term in right.values()))
        crossed = self._add({}, (a + b for b in right.values() for a in left.values()))
        return crossed if symbol == ":" else self._add(left, [*right.values(), *crossed.values()])

    def _add(self, terms: _Terms, more: Iterable[Product]) -> _Terms:
        for term in more:
            key = frozenset(term)
            if key not in terms:
                terms[key] = tuple(dict.fromkeys(term))
            self._count(1 + len(term) // 4)
            if len(key) > MAX_DEGREE:
                raise MmanovaError(f"A term joins more than {MAX_DEGREE} columns. Use fewer.")
            if len(terms) - (frozenset() in terms) > MAX_TERMS:
                raise self._too_many()
        return terms

    def _remove(self, terms: _Terms, unwanted: _Terms) -> _Terms:
        if frozenset() in unwanted:
            raise MmanovaError(_MISPLACED_ZERO)
        self._count(sum(1 + len(key) // 2 for key in terms))
        present = set(map(_names, terms))
        for term in unwanted.values():
            if self._with_brackets and len(unwanted) == 1 and _names(term) not in present:
                name = ":".join(variable.name for variable in term)
                raise MmanovaError(
                    f"`- {name}` removes a term that does not come before it. Delete it, or put "
                    "it last. A name with a hyphen needs backticks."
                )
        removed = set(map(_names, unwanted))
        return {key: term for key, term in terms.items() if _names(key) not in removed}

    def _bracket(self, bar: str, left: Any, right: Any) -> _Terms:
        """lme4's `(effects|groups)`, where every column of `groups` is a factor."""
        before = len(self.brackets)
        effects, groups = self.of_sum(left), self._of(right).values()
        if not effects:
            raise MmanovaError("Nothing is left before `|`. Write `(1|g)` or `(0 + x|g)`.")
        if len(self.brackets) > before:
            raise MmanovaError("A bracket takes one `|`, as in `(1 + x|g)`. Write two brackets.")
        variables = [variable for term in groups for variable in term]
        if not all(groups) or any(v.form not in _GROUPING or v.expression for v in variables):
            raise MmanovaError("Only columns can follow `|`, as in `(1|g)` or `(1|a/b)`.")
        terms: _Terms = {}
        for group in groups:
            factors = tuple(
                v if v.form == "ide" else Variable(v.column, "factor", members=v.members)
                for v in group
            )
            self._add(terms, (factors + effect for effect in effects))
            self.brackets.append(Bracket(factors, tuple(effects), is_correlated=bar == "|"))
        return terms

    def _count(self, steps: int) -> None:
        self._steps += steps
        if self._steps > _MAX_STEPS:
            raise self._too_many()

    @staticmethod
    def _too_many() -> MmanovaError:
        return MmanovaError(
            f"The formula expands to more than {MAX_TERMS} terms. Write `+` and the few "
            "interactions that matter, in place of `*`."
        )


def _names(term: Iterable[Variable]) -> frozenset[str]:
    """What identifies a term whether or not `C()` was written."""
    return frozenset(variable.name for variable in term)
