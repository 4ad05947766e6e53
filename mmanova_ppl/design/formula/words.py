"""The words of a formula: column names and calls such as `C(x)`, as formulaic's tokens.

formulaic's own tokenizer takes a call for Python code and splits names at combining marks, so
names are read here, and only operators and brackets reach its parser.
"""

import re
from collections.abc import Iterator, Sequence

from formulaic.parser.types import Token

from mmanova_ppl.design.formula.arithmetic import FUNCTION, UNCLOSED_BACKTICK, Reader
from mmanova_ppl.design.formula.calls import Calls
from mmanova_ppl.design.formula.names import BARE, NAME, NUMBER, looks, quoted, unquoted
from mmanova_ppl.design.terms.covariates import Variable
from mmanova_ppl.support.errors import MmanovaError, unknown

POWER_ADVICE = "Write `I(x**2)` for a power, and `(a + b + c)^2` for all pairs."

_WORD = re.compile(
    rf"""
      (?P<call>{FUNCTION}) \s* \(
    | (?P<name>{NAME}) (?P<frame> \$ )?
    | \| \s* (?P<tie>{BARE}+) \s* \|
    | (?: \*\* | \^ ) \s* (?P<order>[1-9][0-9]?) (?!{BARE})
    | (?P<symbol>\*\*|\|\||%in%|\S)
    """,
    re.VERBOSE,
)
_SYMBOL_ADVICE = {
    ("**", "^"): POWER_ADVICE,
    ("%",): "Write `a/b` or `a + b %in% a` for `b` nested in `a`.",
    (",", ";"): "Join responses, and terms, with `+`.",
    ("=",): "Write `~` between the responses and the terms.",
    ("<", ">"): "Write a comparison inside `I()`, as in `I(x > 5)`.",
    ("'", '"'): "Put an awkward name in backticks, not in quotes.",
    ("$", "["): "Write the column's name alone.",
}


class Strata(Token):
    """The bar that stands for `Error(`: R's `Error(a/b)` is read as `(1|a/b)`."""

    __slots__ = ()


class Word(Token):
    """A token that carries the variable that it names."""

    __slots__ = ("variable",)

    def __init__(self, variable: Variable) -> None:
        super().__init__("column", kind=Token.Kind.NAME)
        self.variable = variable


class Vocabulary:
    """Reads formula text against the columns of a table."""

    def __init__(self, text: str, columns: Sequence[str]) -> None:
        self._text = text
        self._columns = columns
        self._known = set(columns)
        self.calls = Calls(self._known, self._column)

    def tokens(self) -> Iterator[Token]:
        """Those of a right side."""
        ties, position = set(), 0
        while match := _WORD.search(self._text, position):
            name, symbol, position = match["name"], match["symbol"], match.end()
            if match["call"] == "Error":
                yield Token("(", kind=Token.Kind.CONTEXT)
                yield Token("1", kind=Token.Kind.VALUE)
                yield Strata("|", kind=Token.Kind.OPERATOR)
            elif match["tie"]:
                # In brms it correlates the responses' levels, which they always are here.
                if match["tie"] in ties:
                    raise MmanovaError(
                        f"`|{match['tie']}|` is used twice. Write what is correlated in one "
                        "bracket, as in `(1 + x|g)`."
                    )
                ties.add(match["tie"])
                yield Token("|", kind=Token.Kind.OPERATOR)
            elif match["call"]:
                reader = Reader(self._text, match.start())
                yield Word(self.calls.variable(reader.read_call()))
                position = reader.position
            elif match["frame"]:
                raise MmanovaError(f"Write the column's name alone, without `{name[:200]}$`.")
            elif match["order"]:
                yield Token("^", kind=Token.Kind.OPERATOR)
                yield Token(match["order"], kind=Token.Kind.VALUE)
            elif name in ("0", "1"):
                yield Token(name, kind=Token.Kind.VALUE)
            elif name and NUMBER.fullmatch(name) and name not in self._known:
                raise MmanovaError(
                    f"A formula cannot use the number {name[:40]} as a term. Write arithmetic "
                    "inside `I()`, as in `I(2*x)`."
                )
            elif name:
                yield Word(Variable(self._column(unquoted(name))))
            elif symbol in "()":
                yield Token(symbol, kind=Token.Kind.CONTEXT)
            elif symbol in (*"+-*/:|~", "||", "%in%"):
                yield Token(symbol, kind=Token.Kind.OPERATOR)
            elif symbol == "`":
                raise MmanovaError(UNCLOSED_BACKTICK)
            else:
                advice = next(
                    (advice for symbols, advice in _SYMBOL_ADVICE.items() if symbol in symbols),
                    "The operators are `+ * : / - ^`.",
                )
                raise MmanovaError(f"A formula cannot have `{symbol}` there. {advice}")

    def refusal(self, message: str) -> MmanovaError:
        """An error, unless the likelier cause is an awkward name without its backticks."""
        bare = re.sub(r"`[^`]*`", "", self._text)
        awkward = [
            column
            for column in self._columns
            if column.strip("0123456789.~+-*/:|() ") and quoted(column) != column
            if column in bare
        ]
        if awkward:
            name = quoted(max(awkward, key=len))
            message = f"The column {name} needs backticks in a formula. Write it as {name}."
        return MmanovaError(message)

    def _column(self, name: str) -> str:
        if name in self._known:
            return name
        if name == ".":
            raise MmanovaError(
                "A `.` can only stand alone on the left, for every numeric column that the right "
                "does not use. Name the columns instead."
            )
        alike = [column for column in self._columns if looks(column) == looks(name)]
        if len(alike) == 1:
            return alike[0]
        raise unknown("column", name[:200], self._columns)
