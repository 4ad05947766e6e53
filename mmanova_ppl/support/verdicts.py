"""What every check's result has in common."""

from numbers import Real
from typing import Any

from mmanova_ppl.support.errors import MmanovaError


class Verdict:
    """True only if `verdict` is "agree", so that `assert` means what it says."""

    verdict: str

    def __bool__(self) -> bool:
        return self.verdict == "agree"

    def require(self) -> None:
        """Raise an `AssertionError` that holds the printed verdict, unless it is "agree"."""
        __tracebackhide__ = True  # pytest then points at the caller.
        if not self:
            raise AssertionError(str(self))


def check_false_alarm(false_alarm: Any) -> None:
    if not isinstance(false_alarm, Real) or not 0 < float(false_alarm) < 1:
        raise MmanovaError(f"`false_alarm` cannot be {false_alarm!r}. Use a chance such as 0.01.")
