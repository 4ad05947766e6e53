"""How a formula writes names and numbers."""

import re
import unicodedata

BARE = r"""[^\s!"#$%&'()*+,\-/:;<=>?@\[\\\]^`{|}~]+"""
NAME = rf"`(?:[^`]|``)*+`|{BARE}+"
NUMBER = re.compile(r"[0-9]+\.?[0-9]*|\.[0-9]+")


def quoted(column: str) -> str:
    """A column's name as a formula must write it."""
    if re.fullmatch(BARE, column) and column != "." and not NUMBER.fullmatch(column):
        return column
    return f"`{column.replace('`', '``')}`"


def unquoted(word: str) -> str:
    return word[1:-1].replace("``", "`") if word.startswith("`") else word


def looks(name: str) -> str:
    """What is left of a name without the differences that nobody can see."""
    return " ".join(unicodedata.normalize("NFKC", name).split())


def compact(text: str) -> str:
    """Text without the differences between two spellings of one call."""
    return re.sub(r"[`\s]", "", text).replace("**", "^")


def r_number(value: float) -> str:
    """As R prints it in a name: to 15 digits, with an exponent only where that is shorter."""
    mantissa, exponent = f"{value:.14e}".split("e")
    mantissa = mantissa.rstrip("0").rstrip(".")
    decimals = len(mantissa.partition(".")[2]) - int(exponent)
    return min(f"{value:.{max(decimals, 0)}f}", f"{mantissa}e{exponent}", key=len)
