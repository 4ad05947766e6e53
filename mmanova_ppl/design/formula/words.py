"""The words of a formula: column names and calls such as `C(x)`, as formulaic's tokens.

formulaic's own tokenizer takes a call for Python code and splits names at combining marks, so
names are read here, and only operators and brackets reach its parser.
"""

import re
import unicodedata
from collections.abc import Iterator, Sequence

from formulaic.parser.types import Token

from mmanova_ppl.design.terms.covariates import Form, Variable
from mmanova_ppl.support.errors import MmanovaError, unknown

MAX_POWER = 20
POWER_ADVICE = "Write `I(x**2)` for a power, and `(a + b + c)^2` for all pairs."

_BARE = r"""[^\s!"#$%&'()*+,\-/:;<=>?@\[\\\]^`{|}~]+"""
_NAME = rf"`(?:[^`]|``)*+`|{_BARE}+"
_FORMS: dict[str, Form] = {
    "C": "factor",
    "factor": "factor",
    "as.factor": "factor",
    "ide": "ide",
    "log": "log",
    "I": "power",
    "scale": "scale",
    "poly": "poly",
    "ns": "ns",
}
_WORD = re.compile(
    rf"""
      (?P<function>{"|".join(map(re.escape, _FORMS))}) \s* \( \s* (?P<argument>{_NAME}) \s*
      (?: (?P<mark> \*\* | \^ | , \s* (?: (?:df|degree) \s* = )? )
          \s* (?P<power>[0-9]{{1,4}}) \s* )? \)
    | (?P<call>{_BARE}+) \s* \(
    | (?P<name>{_NAME})
    | \| \s* (?P<tie>{_BARE}+) \s* \|
    | (?: \*\* | \^ ) \s* (?P<order>[1-9][0-9]?) (?!{_BARE})
    | (?P<symbol>\*\*|\|\||%in%|\S)
    """,
    re.VERBOSE,
)
_NUMBER = re.compile(r"[0-9]+\.?[0-9]*|\.[0-9]+")
_CALL_ADVICE = {
    ("C", "factor", "as.factor"): "It takes one column and no options, as in `C(block)`.",
    ("ide",): "`ide()` takes one column, as in `ide(animal)`.",
    ("log",): "`log()` takes one column, as in `log(dose)`. Compute anything else in the table.",
    ("I",): f"`I()` takes one column to a whole power from 1 to {MAX_POWER}, as in `I(x**2)`. "
    "Write `x:z` for a product, and compute anything else in the table.",
    ("cbind", "mvbind", "c"): "It can only be the whole left side, as in `cbind(y1, y2) ~ group`.",
    ("ordered",): "Write `C(x)` to make a column a factor.",
    ("poly", "ns", "bs", "s", "splines"): "Write `poly(x, k)` or `ns(x, k)`, with `k` from 1 to "
    f"{MAX_POWER} and no other options.",
    ("Q",): "Put an awkward name in backticks.",
    ("np.log", "ln"): "Write `log(x)`.",
    ("scale", "center"): "Write `scale(x)` with no options, or `x`, which is centred already.",
}
_SYMBOL_ADVICE = {
    ("**", "^"): POWER_ADVICE,
    ("%",): "Write `a/b` or `a + b %in% a` for `b` nested in `a`.",
    (",", ";"): "Join responses, and terms, with `+`.",
    ("=",): "Write `~` between the responses and the terms.",
    ("'", '"'): "Put an awkward name in backticks, not in quotes.",
    ("$",): "Write the column's name alone.",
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


def quoted(column: str) -> str:
    """A column's name as a formula must write it."""
    if re.fullmatch(_BARE, column) and column != "." and not _NUMBER.fullmatch(column):
        return column
    return f"`{column.replace('`', '``')}`"


class Vocabulary:
    """Reads formula text against the columns of a table."""

    def __init__(self, text: str, columns: Sequence[str]) -> None:
        self._text = text
        self._columns = columns
        self._known = set(columns)

    def tokens(self, *, responses: bool = False) -> Iterator[Token]:
        """The tokens. Among `responses`, 0 and 1 can only be the names of columns."""
        ties = set()
        for match in _WORD.finditer(self._text):
            name, symbol = match["name"], match["symbol"]
            if match["function"]:
                yield Word(self._called(match))
            elif match["call"] == "Error" and not responses:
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
                raise self._bad_call(match["call"])
            elif match["order"]:
                yield Token("^", kind=Token.Kind.OPERATOR)
                yield Token(match["order"], kind=Token.Kind.VALUE)
            elif name in ("0", "1") and not responses:
                yield Token(name, kind=Token.Kind.VALUE)
            elif name:
                yield Word(Variable(self._column(name)))
            elif symbol in "()":
                yield Token(symbol, kind=Token.Kind.CONTEXT)
            elif symbol in (*"+-*/:|~", "||", "%in%") or (symbol == "," and responses):
                yield Token(symbol, kind=Token.Kind.OPERATOR)
            elif symbol == "`":
                raise MmanovaError("A backtick in the formula is never closed. Add its partner.")
            else:
                advice = _advice(_SYMBOL_ADVICE, symbol, "The operators are `+ * : / - ^`.")
                raise self.refusal(f"A formula cannot have `{symbol}` there. {advice}")

    def refusal(self, message: str) -> MmanovaError:
        """An error, unless the likelier cause is an awkward name without its backticks."""
        unquoted = re.sub(r"`[^`]*`", "", self._text)
        awkward = [
            column
            for column in self._columns
            if column.strip("0123456789.~+-*/:|() ") and quoted(column) != column
            if column in unquoted
        ]
        if awkward:
            name = quoted(max(awkward, key=len))
            message = f"The column {name} needs backticks in a formula. Write it as {name}."
        return MmanovaError(message)

    def _called(self, match: re.Match[str]) -> Variable:
        form, power = _FORMS[match["function"]], int(match["power"] or 1)
        marks = {"power": "*^", "poly": ",", "ns": ","}.get(form, "")
        if (match["mark"] and match["mark"][0] not in marks) or not 1 <= power <= MAX_POWER:
            raise self._bad_call(match["function"])
        if match[0] in self._known and match["argument"] not in self._known:
            return Variable(match[0])
        column = self._column(match["argument"])
        return Variable(column) if (form, power) == ("power", 1) else Variable(column, form, power)

    def _bad_call(self, function: str) -> MmanovaError:
        if function in self._known and function not in _FORMS:
            return self.refusal(f"An operator is missing after `{function}`. Add `+`, `*` or `:`.")
        otherwise = (
            "The functions are `C`, `log`, `I`, `scale`, `poly`, `ns` and `ide`: compute anything "
            "else in the table."
        )
        advice = _advice(_CALL_ADVICE, function, otherwise)
        return self.refusal(f"The formula's `{function}(...)` cannot be read. {advice}")

    def _column(self, word: str) -> str:
        if word == ".":
            raise MmanovaError(
                "A `.` can only stand alone on the left, for every numeric column that the right "
                "does not use. Name the columns instead."
            )
        name = word[1:-1].replace("``", "`") if word.startswith("`") else word
        if name in self._known:
            return name
        alike = [column for column in self._columns if _looks(column) == _looks(name)]
        if len(alike) == 1:
            return alike[0]
        if _NUMBER.fullmatch(word):
            raise self.refusal(f"A formula cannot use the number {word}. Write only columns.")
        raise self.refusal(str(unknown("column", name[:200], self._columns)))


def _looks(name: str) -> str:
    """What is left of a name without the differences that nobody can see."""
    return " ".join(unicodedata.normalize("NFKC", name).split())


def _advice(table: dict[tuple[str, ...], str], key: str, otherwise: str) -> str:
    return next((advice for keys, advice in table.items() if key in keys), otherwise)
