"""The `mmanova` command. Results go to standard output, and all else to standard error."""

import sys
import traceback
from collections.abc import Sequence

from mmanova_ppl.cli.console import Status, prepare, write
from mmanova_ppl.support.errors import MmanovaError

__all__ = ["main"]


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    for stream in (sys.stdout, sys.stderr):
        prepare(stream)
    try:
        # Python would end a failed import with status 1, which here means "disagree".
        from mmanova_ppl.cli.commands import run

        return int(run(argv))
    except (MmanovaError, OSError) as error:
        return _fail(str(error), Status.BAD_INPUT)
    except MemoryError:
        advice = "Use fewer draws (--draws), --no-levels, or a smaller table."
        return _fail(f"There is not enough memory. {advice}", Status.BAD_INPUT)
    except KeyboardInterrupt:
        return _fail("Interrupted.", Status.INTERRUPTED)
    except SystemExit:
        # argparse leaves its help in the buffer, and the reader may have gone.
        write("", sys.stdout)
        raise
    # A panic in a compiled library is not an Exception.
    except BaseException:
        write(traceback.format_exc(), sys.stderr)
        return _fail("This failure was not expected. Please report it.", Status.UNEXPECTED)


def _fail(message: str, status: Status) -> int:
    shown = "".join(char if char.isprintable() else repr(char)[1:-1] for char in message)
    write(f"error: {shown}\n", sys.stderr)
    return int(status)
