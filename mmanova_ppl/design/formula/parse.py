"""Formula text to responses and terms. The text is parsed, and never evaluated."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import Any, TypeAlias

from formulaic.errors import FormulaicError
from formulaic.parser.algos import tokens_to_ast
from formulaic.parser.types import ASTNode, Operator, OperatorResolver, Token

from mmanova_ppl.design.formula.words import Vocabulary, Word, quoted
from mmanova_ppl.design.records import Variable
from mmanova_ppl.support.errors import MmanovaError

MAX_CHARACTERS = 50_000
MAX_NESTING = 30
MAX_TERMS = 500
MAX_DEGREE = 20
# Terms built on the way, counting those that are later merged or removed.
_MAX_STEPS = 50_000

Product: TypeAlias = tuple[Variable, ...]
# Keyed so that `a:b` and `b:a` are one term, which keeps its first spelling.
_Terms: TypeAlias = dict[frozenset[Variable], Product]

_EXAMPLE = "as in `y1 + y2 ~ a*b`"
_KEEP_THE_MEAN = "The mean is always in the model. Remove `- 1` or `+ 0` from the formula."


@dataclass(frozen=True)
class ParsedFormula:
    """A formula's variables.

    Attributes:
        responses: None for the lone dot.
        terms: By degree and then as written, without the intercept.
    """

    responses: tuple[Variable, ...] | None
    terms: tuple[Product, ...]


class _Operators(OperatorResolver):
    @property
    def operators(self) -> list[Operator]:
        precedence = {"|": 0, "+": 1, "-": 1, "*": 2, "/": 2, ":": 3}
        return [
            Operator(symbol, arity=2, precedence=level, associativity="left")
            for symbol, level in precedence.items()
        ]


_OPERATORS = _Operators()


def split_sides(text: str) -> tuple[str, str]:
    """The text before and after the `~`."""
    _check_text(text)
    tildes = [match.start() for match in re.finditer(r"`[^`]*`|~", text) if match[0] == "~"]
    if len(tildes) != 1:
        raise MmanovaError(f"A formula needs one `~`, after the responses, {_EXAMPLE}.")
    return text[: tildes[0]], text[tildes[0] + 1 :]


def parse_formula(text: str, columns: Sequence[str]) -> ParsedFormula:
    """Read `responses ~ terms` against the names of a table's columns."""
    left, right = split_sides(text)
    responses = None if left.strip() == "." else _responses(Vocabulary(left, columns))
    terms = parse_terms(right, columns)
    used = {variable.column for term in terms for variable in term}
    for response in responses or ():
        if response.column in used:
            raise MmanovaError(f"`{response.column}` is on both sides of `~`. Remove it from one.")
    return ParsedFormula(responses, terms)


def parse_terms(text: str, columns: Sequence[str]) -> tuple[Product, ...]:
    """Expand the right side of a formula."""
    _check_text(text)
    vocabulary = Vocabulary(text, columns)
    tokens = list(vocabulary.tokens())
    _check_tokens(tokens, vocabulary)
    if tokens[0] == "+" and len(tokens) > 1:
        tokens = tokens[1:]
    try:
        tree = tokens_to_ast(tokens, _OPERATORS)
    except FormulaicError:
        raise vocabulary.refusal(
            f"An operator in the formula lacks a column on one side. Write it {_EXAMPLE}."
        ) from None
    return tuple(sorted(filter(None, _Expansion().of(tree).values()), key=len))


def _check_text(text: object) -> None:
    if not isinstance(text, str):
        raise MmanovaError(
            f"The formula must be text, {_EXAMPLE}, not {type(text).__name__}. It comes first, "
            "before the data."
        )
    if len(text) > MAX_CHARACTERS:
        raise MmanovaError(
            f"The formula has {len(text):,} characters, and the limit is {MAX_CHARACTERS:,}. "
            "Write `.` on the left for every numeric column that the right does not use."
        )


def _responses(vocabulary: Vocabulary) -> tuple[Variable, ...]:
    tokens = list(vocabulary.tokens(responses=True))
    if tokens[:1] == ["("] and tokens[-1:] == [")"]:
        tokens = tokens[1:-1]
    responses = [token.variable for token in tokens[::2] if isinstance(token, Word)]
    if 2 * len(responses) != len(tokens) + 1 or any(token != "+" for token in tokens[1::2]):
        raise vocabulary.refusal(f"The left of `~` takes responses joined by `+`, {_EXAMPLE}.")
    seen = set()
    for response in responses:
        if response.form == "factor":
            raise MmanovaError(f"A response is numeric. Remove `C()` from `{response.column}`.")
        if response in seen:
            raise MmanovaError(f"The response `{response.name}` is written twice. Remove one.")
        seen.add(response)
    return tuple(responses)


def _check_tokens(tokens: list[Token], vocabulary: Vocabulary) -> None:
    """Refuse what is malformed, while the message can still say where."""
    if not tokens:
        raise MmanovaError("The formula has no terms. Add some, or `1` for the mean alone.")
    depths = list(accumulate((token == "(") - (token == ")") for token in tokens))
    if min(depths) < 0 or depths[-1]:
        raise vocabulary.refusal("The formula's brackets do not pair up. Add the missing one.")
    if max(depths) > MAX_NESTING:
        raise MmanovaError(f"Brackets nest more than {MAX_NESTING} deep. Write the terms out.")
    if any(token == "|" and not depth for token, depth in zip(tokens, depths, strict=True)):
        raise vocabulary.refusal("A `|` belongs in brackets, as in `(1|g)`, which means `C(g)`.")
    for before, after in pairwise(tokens):
        if before == "-" and after == "1":
            raise MmanovaError(_KEEP_THE_MEAN)
        if before == "|" and after == "|":
            raise MmanovaError("Write `(1|g)`, and a `Diagonal` prior for uncorrelated responses.")
        if before == "(" and after == ")":
            raise vocabulary.refusal("The formula has empty brackets. Remove them.")
        ends = before.kind is not Token.Kind.OPERATOR and before != "("
        if ends and after.kind is not Token.Kind.OPERATOR and after != ")":
            word = before.variable.name if isinstance(before, Word) else before.token
            raise vocabulary.refusal(f"An operator is missing after `{word}`. Add `+`, `*` or `:`.")


class _Expansion:
    """Turns formulaic's tree into terms, and stops as soon as there are too many."""

    def __init__(self) -> None:
        self._steps = 0

    def of(self, node: Any) -> _Terms:
        # A long sum is a deep tree, so walk down its left side without recursion.
        pending = []
        while isinstance(node, ASTNode) and node.operator.symbol != "|":
            symbol = node.operator.symbol
            node, right = node.args
            pending.append((symbol, right))
        if isinstance(node, ASTNode):
            terms = self._grouping(*node.args)
        elif node == "0":
            raise MmanovaError(_KEEP_THE_MEAN)
        else:
            terms = self._add({}, [(node.variable,) if isinstance(node, Word) else ()])
        for symbol, right in reversed(pending):
            terms = self._combine(symbol, terms, self.of(right))
        return terms

    def _combine(self, symbol: str, left: _Terms, right: _Terms) -> _Terms:
        if symbol == "+":
            return self._add(left, right.values())
        if symbol == "-":
            return self._remove(left, right)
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
            if len(terms) > MAX_TERMS:
                raise self._too_many()
        return terms

    def _remove(self, terms: _Terms, unwanted: _Terms) -> _Terms:
        if frozenset() in unwanted:
            raise MmanovaError(_KEEP_THE_MEAN)
        self._count(sum(1 + len(key) // 2 for key in terms))
        present = set(map(_names, terms))
        for term in unwanted.values():
            if len(unwanted) == 1 and _names(term) not in present:
                name = ":".join(variable.name for variable in term)
                raise MmanovaError(
                    f"`- {name}` removes a term that does not come before it. Delete it, or put "
                    "it last. A name with a hyphen needs backticks."
                )
        removed = set(map(_names, unwanted))
        return {key: term for key, term in terms.items() if _names(key) not in removed}

    def _grouping(self, effects: Any, groups: Any) -> _Terms:
        """`(1|g)`, where every column of `g` is a factor."""
        if isinstance(effects, ASTNode) and effects.operator.symbol == "|":
            raise MmanovaError("Responses are always correlated. Write `(1|g)` for `(1|p|g)`.")
        terms = self.of(groups).values()
        if not all(terms) or any(v.form in ("log", "power") for term in terms for v in term):
            raise MmanovaError("Only columns can follow `|`, as in `(1|g)` or `(1|a/b)`.")
        factors = [tuple(Variable(v.column, "factor") for v in term) for term in terms]
        if not (isinstance(effects, Token) and effects == "1"):
            while isinstance(effects, ASTNode):
                effects = list(effects.args)[-1]
            slope = effects.variable.name if isinstance(effects, Word) else "x"
            group = ":".join(f"C({quoted(v.column)})" for term in factors[-1:] for v in term)
            raise MmanovaError(
                f"Only `1` can stand before `|`. For slopes that vary by group, write "
                f"`{slope}*{group}`: they are then independent of the groups' intercepts."
            )
        return self._add({}, factors)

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
