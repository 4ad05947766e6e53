"""The error that users see, and the wording that messages share."""

from collections.abc import Iterable, Sequence
from difflib import get_close_matches


class MmanovaError(ValueError):
    """A problem with the formula, the data or an option. The message gives the next step."""


def listing(names: Iterable[object], most: int = 6) -> str:
    """Quote names as a phrase: `a`, `b` and 3 more."""
    quoted = [f"`{name}`" for name in names]
    if len(quoted) > most:
        quoted = [*quoted[:most], f"{len(quoted) - most:,} more"]
    if len(quoted) < 2:
        return "".join(quoted) or "none"
    return f"{', '.join(quoted[:-1])} and {quoted[-1]}"


def counted(count: int, noun: str) -> str:
    """A count with its noun: 1 row, 2,000 rows."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def unknown(kind: str, name: object, known: Sequence[str]) -> MmanovaError:
    """The error for a name that is not among `known`, with the nearest one."""
    folded = {candidate.casefold(): candidate for candidate in known}
    nearest = get_close_matches(str(name).casefold(), folded, n=1)
    if nearest:
        return MmanovaError(f"There is no {kind} `{name}`. Did you mean `{folded[nearest[0]]}`?")
    return MmanovaError(f"There is no {kind} `{name}`. Choose from {listing(known, 12)}.")


def check_choice(option: str, value: object, choices: Sequence[str]) -> None:
    """Refuse a value of `option` that is not among `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise MmanovaError(f"`{option}` cannot be {value!r}. Choose from {listing(choices)}.")
