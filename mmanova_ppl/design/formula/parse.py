"""Formula text to responses and terms. The text is parsed, and never evaluated."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import accumulate, pairwise

from formulaic.errors import FormulaicError
from formulaic.parser.algos import tokens_to_ast
from formulaic.parser.types import Operator, OperatorResolver, Token

from mmanova_ppl.design.formula.additions import StandardErrors
from mmanova_ppl.design.formula.arithmetic import UNPAIRED_BRACKETS
from mmanova_ppl.design.formula.expansion import BARS, Bracket, Expansion, Product
from mmanova_ppl.design.formula.left_side import read_left_side
from mmanova_ppl.design.formula.words import Strata, Vocabulary, Word
from mmanova_ppl.design.records import Variable
from mmanova_ppl.support.errors import MmanovaError

MAX_CHARACTERS = 50_000
MAX_NESTING = 30

_EXAMPLE = "as in `y1 + y2 ~ a*b`"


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
    offsets: tuple[Variable, ...] = ()
    standard_errors: tuple[StandardErrors, ...] = ()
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
    responses, errors = (None, ()) if left.strip() == "." else read_left_side(left, columns)
    parsed = parse_terms(right, columns)
    used = {
        name
        for term in (*parsed.terms, parsed.offsets)
        for variable in term
        for name in variable.columns
    }
    for response in responses or ():
        # A change may be regressed on its baseline, as in `I(after - before) ~ before`.
        if used.issuperset(response.columns):
            name = response.columns[0]
            raise MmanovaError(f"`{name}` is on both sides of `~`. Remove it from one.")
    return replace(parsed, responses=responses, standard_errors=errors)


def parse_terms(text: str, columns: Sequence[str]) -> ParsedFormula:
    """Expand the right side of a formula."""
    _check_text(text)
    vocabulary = Vocabulary(text, columns)
    try:
        tokens = list(vocabulary.tokens())
    except MmanovaError as error:
        raise vocabulary.refusal(str(error)) from None
    for place in reversed(range(len(tokens) - 1)):
        if tokens[place : place + 2] == ["-", "1"] and (not place or tokens[place - 1] == "("):
            tokens[place : place + 2] = [Token("0", kind=Token.Kind.VALUE)]
        elif tokens[place : place + 2] == ["+", "-"]:
            del tokens[place]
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
    offsets = _offsets(terms, outside)
    terms, outside = ([t for t in each if set(t).isdisjoint(offsets)] for each in (terms, outside))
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
        offsets=offsets,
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


def _offsets(terms: Sequence[Product], outside: Sequence[Product]) -> tuple[Variable, ...]:
    found = [term for term in terms if any(each.form == "offset" for each in term)]
    if any(len(term) > 1 or term not in outside for term in found):
        raise MmanovaError(
            "An offset has no coefficient, so it cannot be in an interaction or a bracket. Add it "
            "as a term of its own, as in `x + offset(z)`."
        )
    return tuple(term[0] for term in found)


def _check_tokens(tokens: list[Token], vocabulary: Vocabulary) -> None:
    """Refuse what is malformed, while the message can still say where."""
    if not tokens:
        raise MmanovaError("The formula has no terms. Add some, or `1` for the mean alone.")
    depths = list(accumulate((token == "(") - (token == ")") for token in tokens))
    if min(depths) < 0 or depths[-1]:
        raise vocabulary.refusal(UNPAIRED_BRACKETS)
    if max(depths) > MAX_NESTING:
        raise MmanovaError(f"Brackets nest more than {MAX_NESTING} deep. Write the terms out.")
    for before, after in pairwise(tokens):
        if before == "(" and after == ")":
            raise vocabulary.refusal("The formula has empty brackets. Remove them.")
        ends = before.kind is not Token.Kind.OPERATOR and before != "("
        if ends and after.kind is not Token.Kind.OPERATOR and after != ")":
            word = before.variable.name if isinstance(before, Word) else before.token
            raise vocabulary.refusal(f"An operator is missing after `{word}`. Add `+`, `*` or `:`.")
