"""Users' names are arbitrary text, so clashes are settled here."""

from collections.abc import Iterable, Sequence


def distinct(names: Iterable[str], taken: Iterable[str] = ()) -> list[str]:
    """The names, with underscores added to any that is taken or came earlier."""
    seen, result = set(taken), []
    for name in names:
        while name in seen:
            name += "_"
        seen.add(name)
        result.append(name)
    return result


def joined(labels: Sequence[tuple[str, ...]]) -> list[str]:
    """One text for each level. Labels are quoted if joining them would make two alike."""
    plain = [":".join(level) for level in labels]
    if len(set(plain)) == len(plain):
        return plain
    return [":".join(map(repr, level)) for level in labels]
