"""Formula text to responses and terms. The text is parsed, and never evaluated."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import accumulate, pairwise

from formulaic.errors import FormulaicError
from formulaic.parser.algos import tokens_to_ast
from formulaic.parser.types import Operator, OperatorResolver, Token

from mmanova_ppl.design.formula.expansion import BARS, Bracket, Expansion, Product
from mmanova_ppl.design.formula.words import Strata, Vocabulary, Word
from mmanova_ppl.design.records import Variable
from mmanova_ppl.support.errors import MmanovaError

MAX_CHARACTERS = 50_000
MAX_NESTING = 30

_EXAMPLE = "as in `y1 + y2 ~ a*b`"
_BOUND = re.compile(r"\s*(?:cbind|mvbind|c)\s*\((.*)\)\s*", re.DOTALL)


@dataclass(frozen=True)
class ParsedFormula:
    """A formula's variables.

    Attributes:
        responses: None for the lone dot.
        terms: By degree and then as written, without the intercept.
        brackets: Those of the terms that are in lme4's spelling.
        outside: Those of the terms that are written outside every bracket.
        has_intercept: Neither `0 +` nor `- 1` removes it.
        has_strata: The brackets came from `Error()`, outside which every term is fixed.
    """

    responses: tuple[Variable, ...] | None
    terms: tuple[Product, ...]
    brackets: tuple[Bracket, ...] = ()
    outside: tuple[Product, ...] = ()
    has_strata: bool = False
    has_intercept: bool = True
    notes: tuple[str, ...] = ()


class _Operators(OperatorResolver):
    @property
    def operators(self) -> list[Operator]:
        precedence = {"|": 0, "||": 0, "+": 1, "-": 1, "*": 2, "/": 2, "%in%": 3, ":": 4, "^": 5}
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
    responses = None if left.strip() == "." else _responses(left, columns)
    parsed = parse_terms(right, columns)
    used = {variable.column for term in parsed.terms for variable in term}
    for response in responses or ():
        if response.column in used:
            raise MmanovaError(f"`{response.column}` is on both sides of `~`. Remove it from one.")
    return replace(parsed, responses=responses)


def parse_terms(text: str, columns: Sequence[str]) -> ParsedFormula:
    """Expand the right side of a formula."""
    _check_text(text)
    vocabulary = Vocabulary(text, columns)
    tokens = list(vocabulary.tokens())
    for place in reversed(range(len(tokens) - 1)):
        if tokens[place : place + 2] == ["-", "1"] and (not place or tokens[place - 1] == "("):
            tokens[place : place + 2] = [Token("0", kind=Token.Kind.VALUE)]
    _check_tokens(tokens, vocabulary)
    has_strata = any(isinstance(token, Strata) for token in tokens)
    if tokens[0] == "+" and len(tokens) > 1:
        tokens = tokens[1:]
    try:
        tree = tokens_to_ast(tokens, _OPERATORS)
    except FormulaicError:
        raise vocabulary.refusal(
            f"An operator in the formula lacks a column on one side. Write it {_EXAMPLE}."
        ) from None
    expansion = Expansion()
    terms, outside = expansion.of_sum(tree), Expansion(with_brackets=False).of_sum(tree)
    if not terms:
        raise MmanovaError("The formula has no terms. Add some, or `1` for the mean alone.")
    notes = []
    depths = accumulate((token == "(") - (token == ")") for token in tokens)
    is_bare = any(token in BARS and not depth for token, depth in zip(tokens, depths, strict=True))
    if is_bare and any(any(bracket.effects) for bracket in expansion.brackets):
        notes.append(
            f"As in lme4, all that stands before the `|` varies by group: `({text.strip()})`. "
            "For terms that are common to the groups, write them outside a bracket, as in "
            "`x + (1|g)`."
        )
    return ParsedFormula(
        responses=None,
        terms=tuple(filter(None, terms)),
        brackets=tuple(expansion.brackets),
        outside=tuple(filter(None, outside)),
        has_strata=has_strata,
        has_intercept=() in terms,
        notes=tuple(notes),
    )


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


def _responses(text: str, columns: Sequence[str]) -> tuple[Variable, ...]:
    bound = _BOUND.fullmatch(text)
    vocabulary, joint = Vocabulary(bound[1] if bound else text, columns), "," if bound else "+"
    tokens = list(vocabulary.tokens(responses=True))
    if tokens[:1] == ["("] and tokens[-1:] == [")"]:
        tokens = tokens[1:-1]
    responses = [token.variable for token in tokens[::2] if isinstance(token, Word)]
    if 2 * len(responses) != len(tokens) + 1 or any(token != joint for token in tokens[1::2]):
        raise vocabulary.refusal(
            f"The left of `~` takes responses joined by `+`, {_EXAMPLE}, or `cbind(y1, y2)`."
        )
    seen = set()
    for response in responses:
        if response.form == "factor":
            raise MmanovaError(f"A response is numeric. Remove `C()` from `{response.column}`.")
        if response.form not in ("plain", "log", "power"):
            raise MmanovaError(
                f"`{response.name}` cannot be a response. Write `{response.column}` alone; "
                "standardize=True (--standardize) scales the responses."
            )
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
    for before, after in pairwise(tokens):
        if before == "(" and after == ")":
            raise vocabulary.refusal("The formula has empty brackets. Remove them.")
        ends = before.kind is not Token.Kind.OPERATOR and before != "("
        if ends and after.kind is not Token.Kind.OPERATOR and after != ")":
            word = before.variable.name if isinstance(before, Word) else before.token
            raise vocabulary.refusal(f"An operator is missing after `{word}`. Add `+`, `*` or `:`.")
