"""The left of `~`: the responses, and what brms writes after them."""

import re
from collections.abc import Sequence
from dataclasses import replace

from mmanova_ppl.design.formula.additions import StandardErrors, read_additions
from mmanova_ppl.design.formula.arithmetic import PRODUCT, Reader
from mmanova_ppl.design.formula.calls import Calls
from mmanova_ppl.design.formula.words import Vocabulary
from mmanova_ppl.design.terms.covariates import Variable
from mmanova_ppl.design.terms.expressions import OPERATORS, Expression
from mmanova_ppl.support.errors import MmanovaError

_JOINED = (
    "The left of `~` takes responses joined by `+`, as in `y1 + y2 ~ a*b`, or `cbind(y1, y2)`. "
    "For a sum or a difference as one response, write `I(y1 + y2)`."
)
_BOUND = re.compile(r"\s*(?:cbind|mvbind|c)\s*\((.*)\)\s*", re.DOTALL)
_IN_BRACKETS = re.compile(r"\s*\(((?:`[^`]*`|[^()`]|\((?:`[^`]*`|[^()`])*+\))*+)\)\s*")


def _trees(text: str) -> list[Expression]:
    if bound := _BOUND.fullmatch(text):
        return Reader(bound[1]).read_list()
    text = enclosed[1] if (enclosed := _IN_BRACKETS.fullmatch(text)) else text
    if not text.strip():
        raise MmanovaError(_JOINED)
    reader = Reader(text)
    trees = [reader.read(PRODUCT)]
    while reader.takes("+"):
        trees.append(reader.read(PRODUCT))
    if reader.takes(""):
        return trees
    whole = Reader(text).read_list()
    # In R, `a - b + c` is one response. Here its `+` could as well join two.
    tree = whole[0]
    while tree.operation == "-":
        tree = tree.arguments[0]
    if trees[1:] or whole[1:] or tree.operation == "+":
        raise MmanovaError(_JOINED)
    return whole


def _response(tree: Expression, calls: Calls) -> Variable:
    response = calls.variable(tree)
    if response.form == "factor":
        raise MmanovaError(f"A response is numeric. Remove `C()` from `{response.column}`.")
    if response.form == "scale":
        return Variable.of(Expression("scale", (response.argument,)))
    if response.form not in ("plain", "log", "power"):
        raise MmanovaError(
            f"`{response.name}` cannot be a response. Write `{response.column}` alone."
        )
    if tree.operation in OPERATORS and response.form == "plain" and response.expression:
        return replace(response, column=response.expression.text)
    return response


def _split_at_bar(text: str) -> tuple[str, str | None]:
    depth = 0
    for match in re.finditer(r"`[^`]*`|[()|]", text):
        depth += (match[0] == "(") - (match[0] == ")")
        if match[0] == "|" and not depth:
            return text[: match.start()], text[match.end() :]
    return text, None


def read_left_side(
    text: str, columns: Sequence[str]
) -> tuple[tuple[Variable, ...], tuple[StandardErrors, ...]]:
    vocabulary, (before, after) = Vocabulary(text, columns), _split_at_bar(text)
    try:
        responses = tuple(_response(tree, vocabulary.calls) for tree in _trees(before))
        errors = () if after is None else read_additions(after, responses, vocabulary.calls)
    except MmanovaError as error:
        raise vocabulary.refusal(str(error)) from None
    seen = set()
    for response in responses:
        if response.name in seen:
            raise MmanovaError(f"The response `{response.name}` is written twice. Remove one.")
        seen.add(response.name)
    return responses, errors
