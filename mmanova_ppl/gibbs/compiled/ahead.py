"""On the first run after installing, a second process shares the compiling, through numba's cache.

It takes the routines from the last to the first, while this one lays the model out and then takes
them from the first. Nothing waits for it or depends on it.
"""

import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from mmanova_ppl.gibbs.compiled import linking, sweep
from mmanova_ppl.support.collecting import without_collecting
from mmanova_ppl.support.threads import thread_count

PROGRAM = f"from {__name__} import compile_backwards; compile_backwards()"


@without_collecting()
def compile_backwards() -> None:
    for each in reversed(linking.needed_by(sweep.run)):
        linking.compile_alone(each)


def _start() -> subprocess.Popen | None:
    frozen = getattr(sys, "frozen", False)
    if frozen or thread_count() < 2 or not linking.awaits_compiling(sweep.run):
        return None
    # The same copy of the package, even if this one was found through the working directory.
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
    silent = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.DEVNULL)
    with suppress(OSError):
        command = [sys.executable, "-c", PROGRAM]
        return subprocess.Popen(command, env=environment, cwd=Path(__file__).parents[3], **silent)  # type: ignore[call-overload]
    return None


@contextmanager
def compiling_ahead() -> Iterator[None]:
    """The sweep is loaded when the block ends."""
    helper = _start()
    try:
        with without_collecting():
            yield
            linking.load(sweep.run)
    finally:
        if helper is not None:
            helper.kill()
            helper.wait()
