"""What brms writes after a response's bar, as in `y | se(s)`."""

from collections.abc import Sequence
from dataclasses import dataclass

from mmanova_ppl.design.formula.arithmetic import PRODUCT, Reader
from mmanova_ppl.design.formula.calls import Calls, by_parameter, truth
from mmanova_ppl.design.terms.covariates import Variable
from mmanova_ppl.support.errors import MmanovaError

_SE = "Write `y | se(s)`, or `y | se(s, sigma=TRUE)` to keep the residual."
_ADVICE = {
    "weights": "In brms a weight multiplies a row's log-likelihood, as if the row were repeated, "
    "and nothing here does that. For a row that is a mean of n, or has a known precision, give "
    'weights="n" (--weights), which divides its residual covariance. For counts of equal rows, '
    "repeat the rows.",
    "mi": "Leave it out: a row that lacks some responses is kept, and they are modelled. "
    "`known_error` takes a response's standard errors.",
}
_OTHERWISE = f"Responses are normal and fully observed. Only `se` can follow them. {_SE}"


@dataclass(frozen=True)
class StandardErrors:
    """Those of one response, which is given by its name."""

    response: str
    variable: Variable
    has_residual: bool


def read_additions(
    text: str, responses: Sequence[Variable], calls: Calls
) -> tuple[StandardErrors, ...]:
    reader = Reader(text)
    found = [reader.read(PRODUCT)]
    while reader.takes("+"):
        found.append(reader.read(PRODUCT))
    for call in found:
        if (name := call.operation.removeprefix("resp_")) != "se":
            advice = _ADVICE.get(name, _OTHERWISE)
            raise MmanovaError(f"The formula cannot have `| {call.text[:80]}`. {advice}")
    try:
        given = by_parameter(found[0], ["x", "sigma"], 2)
    except MmanovaError:
        given = {}
    sigma = truth(given["sigma"]) if "sigma" in given else "FALSE"
    if not given or sigma is None or found[1:] or not reader.takes(""):
        raise MmanovaError(f"The formula's `se(...)` cannot be read. {_SE}")
    variable = calls.computed(given["x"])
    return tuple(StandardErrors(each.name, variable, sigma == "TRUE") for each in responses)
