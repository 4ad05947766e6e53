"""What a command hands back: text, and an exit status."""

import errno
import io
import os
import sys
from enum import IntEnum
from typing import TextIO

ON_WINDOWS = sys.platform == "win32"


class Status(IntEnum):
    DONE = 0
    DISAGREE = 1
    BAD_INPUT = 2
    INCONCLUSIVE = 3
    UNEXPECTED = 4
    INTERRUPTED = 130


def prepare(stream: TextIO | None) -> None:
    """Windows would give a file or a pipe its old code page, where our own reader expects UTF-8."""
    if not isinstance(stream, io.TextIOWrapper):
        return
    is_default = ON_WINDOWS and not stream.isatty() and not os.environ.get("PYTHONIOENCODING")
    # A narrow encoding must not lose a finished fit over one label.
    stream.reconfigure(encoding="utf-8" if is_default else None, errors="backslashreplace")


def write(text: str, stream: TextIO | None) -> None:
    """Write for a reader who may have left, as `head` does. The command still finishes."""
    if stream is None:
        return
    try:
        stream.write(text)
        stream.flush()
    except OSError as error:
        # What is left in the buffer would fail again as Python exits, and change the status.
        with open(os.devnull, "wb") as nowhere:
            os.dup2(nowhere.fileno(), stream.fileno())
        if not (isinstance(error, BrokenPipeError) or (ON_WINDOWS and error.errno == errno.EINVAL)):
            raise
