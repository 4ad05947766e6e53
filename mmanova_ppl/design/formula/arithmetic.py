"""R's arithmetic, from text to a tree. Nothing is looked up or computed here."""

import re
from dataclasses import replace

from mmanova_ppl.design.formula.names import BARE, NAME, unquoted
from mmanova_ppl.design.terms.expressions import Expression
from mmanova_ppl.support.errors import MmanovaError

MAX_OPERATIONS = 100
UNCLOSED_BACKTICK = "A backtick in the formula is never closed. Add its partner."
UNPAIRED_BRACKETS = "The formula's brackets do not pair up. Add the missing one."

FUNCTION = rf"(?:{BARE}+::)?{BARE}+"
_TOKEN = re.compile(
    rf"""\s* (?:
      (?P<number> (?: [0-9]++\.?[0-9]*+ | \.[0-9]++ ) (?: [eE][+-]?[0-9]++ )? L? ) (?!{BARE})
    | (?P<function>{FUNCTION}) \s* \(
    | (?P<keyword>{BARE}+) \s* = (?!=)
    | (?P<name>{NAME})
    | (?P<label> "[^"]*" | '[^']*' )
    | (?P<symbol> \*\* | [<>=!]= | %/?% | %in% | \S | $ )
    )""",
    re.VERBOSE,
)
# R's order, loosest first.
_OR, _AND, _NOT, _COMPARISON, _SUM, PRODUCT, _MODULO, _RANGE, _SIGN, _POWER = range(10)
_BINARY = {
    "|": _OR,
    "&": _AND,
    **dict.fromkeys(["<", "<=", ">", ">=", "==", "!="], _COMPARISON),
    **dict.fromkeys("+-", _SUM),
    **dict.fromkeys("*/", PRODUCT),
    **dict.fromkeys(["%%", "%/%"], _MODULO),
    ":": _RANGE,
    **dict.fromkeys(["^", "**"], _POWER),
}
_UNARY = {"!": _NOT, "+": _SIGN, "-": _SIGN}


class Reader:
    """Reads on from a position, by precedence climbing.

    Every name becomes a "column" and every number a "constant", both as they were typed.
    """

    def __init__(self, text: str, position: int = 0) -> None:
        self._text, self.position, self._operations = text, position, 0

    def _next(self) -> re.Match[str]:
        token = _TOKEN.match(self._text, self.position)
        assert token is not None
        return token

    def takes(self, symbol: str) -> bool:
        """Move past this symbol if it comes next. The end of the text is the empty symbol."""
        token = self._next()
        if token["symbol"] == symbol:
            self.position = token.end()
        return token["symbol"] == symbol

    def read(self, loosest: int = _OR) -> Expression:
        """One expression, as far as the first operator that binds more loosely than that."""
        self._operations = 0
        return self._expression(loosest)

    def read_call(self) -> Expression:
        return self.read(_POWER + 1)

    def read_list(self) -> list[Expression]:
        """Expressions with commas between them, to the end of the text."""
        found = [self.read()]
        while self.takes(","):
            found.append(self.read())
        if not self.takes(""):
            raise self.unexpected()
        return found

    def _count(self) -> None:
        # This also bounds the depth of the tree, which everything walks by recursion.
        self._operations += 1
        if self._operations > MAX_OPERATIONS:
            raise MmanovaError(
                f"An expression has over {MAX_OPERATIONS} operations. Compute it in the table."
            )

    def _expression(self, loosest: int) -> Expression:
        left = self._operand()
        while _BINARY.get(symbol := self._next()["symbol"], -1) >= loosest:
            self._count()
            self.takes(symbol)
            level = _BINARY[symbol]
            right = self._expression(level if level == _POWER else level + 1)
            left = Expression(symbol.replace("**", "^"), (left, right))
        return left

    def _operand(self) -> Expression:
        token = self._next()
        if token["keyword"] or token["symbol"] not in (None, "(", *_UNARY):
            raise self.unexpected()
        self.position = token.end()
        if token["number"]:
            return Expression("constant", name=token["number"])
        if token["name"]:
            return Expression("column", name=unquoted(token["name"]))
        if token["label"]:
            return Expression("label", name=token["label"])
        self._count()
        if token["symbol"] in _UNARY:
            return Expression(token["symbol"], (self._expression(_UNARY[token["symbol"]]),))
        arguments = self._arguments() if token["function"] else [self._expression(_OR)]
        if not self.takes(")"):
            raise self.unexpected()
        return Expression(token["function"] or "(", tuple(arguments))

    def _arguments(self) -> list[Expression]:
        arguments: list[Expression] = []
        while self.takes(",") if arguments else self._next()["symbol"] != ")":
            token = self._next()
            self.position = token.end() if token["keyword"] else self.position
            arguments.append(replace(self._expression(_OR), keyword=token["keyword"] or ""))
        return arguments

    def unexpected(self) -> MmanovaError:
        found = self._next()[0].strip()
        if found == "`":
            return MmanovaError(UNCLOSED_BACKTICK)
        if not found and self._text.count("(") != self._text.count(")"):
            return MmanovaError(UNPAIRED_BRACKETS)
        before = self._text[: self.position].strip()[-40:]
        place = f"after `{before}`" if before else "at its start"
        return MmanovaError(
            f"The formula cannot {f'have `{found[:40]}`' if found else 'stop'} {place}. Write "
            "arithmetic as in `I((x - 1)/z)`, and put an awkward name in backticks."
        )
