"""A clear error for a keyword that a function does not take."""

import inspect
from collections.abc import Callable
from functools import wraps
from typing import ParamSpec, TypeVar

from mmanova_ppl.support.errors import MmanovaError, unknown

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


class UnknownKeywordError(MmanovaError, TypeError):
    """Also the error that Python raises, for programs that catch that."""


def known_keywords(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Name the nearest option, or list them all, in place of Python's own error."""
    parameters = inspect.signature(function).parameters
    options = [name for name, each in parameters.items() if each.kind is each.KEYWORD_ONLY]
    caller = function.__qualname__.removesuffix(".__init__")

    @wraps(function)
    def checked(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        for name in (name for name in keywords if name not in parameters):
            if name in ("seed", "random_seed", "random_state") and "rng" in options:
                raise UnknownKeywordError(f"There is no option `{name}`. Give the seed as `rng`.")
            raise UnknownKeywordError(f"In `{caller}`: {unknown('option', name, options)}")
        return function(*arguments, **keywords)

    return checked
