"""What a command hands back: text, and an exit status."""

import os
from enum import IntEnum
from typing import TextIO


class Status(IntEnum):
    DONE = 0
    DISAGREE = 1
    BAD_INPUT = 2
    INCONCLUSIVE = 3
    UNEXPECTED = 4
    INTERRUPTED = 130


def write(text: str, stream: TextIO | None) -> None:
    """Write for a reader who may have left, as `head` does. The command still finishes."""
    if stream is None:
        return
    try:
        stream.write(text)
        stream.flush()
    except BrokenPipeError:
        with open(os.devnull, "w") as nowhere:
            os.dup2(nowhere.fileno(), stream.fileno())
