"""Limits on the size of a problem, checked before any work that would exceed them."""

import math
import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from numbers import Integral
from pathlib import Path

import psutil

from mmanova_ppl.support.errors import MmanovaError

MOST_RESPONSES = 200
MOST_RESPONSES_WITH_CORRELATION = 10_000
MOST_DRAWS = 10_000_000
MOST_DRAW_GIGABYTES = 8.0
MOST_DENSE_LEVELS = 10_000
# With a known correlation, levels past this size are kept only on request.
MODEST_LEVEL_BYTES = 2e8
# Checking, factoring and reordering a dense matrix holds about this many copies at once.
_MATRIX_COPIES = 4
_PROCESS, _CONTROL_GROUPS = Path("/proc/self"), Path("/sys/fs/cgroup")


def check_responses(count: int, known_correlation: bool) -> None:
    if count > MOST_RESPONSES_WITH_CORRELATION:
        raise MmanovaError(
            f"There are {count:,} responses, and the limit is {MOST_RESPONSES_WITH_CORRELATION:,} "
            "even with `correlation=`. Fit each point on its own with `fit_map`."
        )
    if count > MOST_RESPONSES and not known_correlation:
        raise MmanovaError(
            f"There are {count:,} responses, and the limit for full covariances is "
            f"{MOST_RESPONSES}. Give their known correlation with `correlation=` (--correlation)."
        )


def check_draws(draws: object) -> None:
    if not isinstance(draws, Integral) or isinstance(draws, bool):
        raise MmanovaError(f"`draws` is {draws!r:.40}. Give a whole number, such as 4000.")
    if int(draws) < 1:
        raise MmanovaError("`draws` is less than 1. Give a whole number, such as 4000.")
    if int(draws) > MOST_DRAWS:
        raise MmanovaError(
            f"`draws` is over the limit of {MOST_DRAWS:,}. Ask for fewer (--draws): 100,000 "
            "already give a quantile to about a hundredth of a standard deviation."
        )


def check_dense_levels(count: int, what: str) -> None:
    """Refuse a dense matrix among `count` levels. `what` opens the sentence."""
    remedy = "For a pedigree, give `mm.pedigree(table)`, or its file to --relationship."
    if count > MOST_DENSE_LEVELS:
        raise MmanovaError(
            f"{what} has {count:,} levels, and the limit for a dense matrix is "
            f"{MOST_DENSE_LEVELS:,}. {remedy}"
        )
    check_room(8.0 * _MATRIX_COPIES * count**2, f"{what}, with {count:,} levels,", remedy)


def check_room(needed: float, what: str, remedy: str) -> None:
    """Refuse work that needs more bytes than `memory_limit`. `what` opens the sentence."""
    if needed > (most := memory_limit()):
        raise MmanovaError(
            f"{what} would need {needed / 1e9:,.3g} GB, and the limit is {most / 1e9:.3g} GB "
            f"(MMANOVA_MEMORY_GB). {remedy}"
        )


def memory_limit() -> float:
    """Bytes for a table or its draws: `MMANOVA_MEMORY_GB`, or else the usual limit.

    That is cut to half of what the machine, the container and the process's own limits allow.
    """
    if setting := os.environ.get("MMANOVA_MEMORY_GB", "").strip():
        if not setting.replace(".", "", 1).isdecimal():
            raise MmanovaError(f"MMANOVA_MEMORY_GB is {setting!r}. Set it to a number, such as 16.")
        return 1e9 * float(setting)
    allowed = min([_installed(), *_container_limits(), *_process_room()])
    return min(1e9 * MOST_DRAW_GIGABYTES, allowed / 2)


@cache
def _installed() -> float:
    try:
        return psutil.virtual_memory().total
    except OSError:  # A sandbox may hide it.
        return math.inf


def _container_limits() -> Iterator[int]:
    """The limits of this process's control group and of those above it, in either version."""
    try:
        lines = (_PROCESS / "cgroup").read_text("utf-8").splitlines()
    except OSError:
        return
    for line in lines:
        _, controllers, path = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        name = "memory.limit_in_bytes" if controllers else "memory.max"
        group = Path(path.lstrip("/"))
        for each in (group, *group.parents):
            with suppress(OSError, ValueError):
                yield int((_CONTROL_GROUPS / controllers / each / name).read_text("utf-8"))


def _process_room() -> Iterator[int]:
    """What `ulimit -v` and `ulimit -d` leave. Loaded libraries already take much of either."""
    if sys.platform == "win32":
        return
    import resource

    for limit, field in ((resource.RLIMIT_AS, 0), (resource.RLIMIT_DATA, 5)):
        if (cap := resource.getrlimit(limit)[0]) != resource.RLIM_INFINITY:
            pages = 0
            with suppress(OSError):
                pages = int((_PROCESS / "statm").read_text("utf-8").split()[field])
            yield max(cap - pages * resource.getpagesize(), 0)
