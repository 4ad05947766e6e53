"""Limits on the size of a problem, checked before any work that would exceed them."""

import os

from mmanova_ppl.support.errors import MmanovaError

MOST_RESPONSES = 200
MOST_RESPONSES_WITH_CORRELATION = 10_000
MOST_DRAW_GIGABYTES = 8.0
# With a known correlation, levels past this size are kept only on request.
MODEST_LEVEL_BYTES = 2e8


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


def memory_limit() -> float:
    """Bytes for draws: `MMANOVA_MEMORY_GB`, or the usual limit within half the machine's."""
    if setting := os.environ.get("MMANOVA_MEMORY_GB", "").strip():
        if not setting.replace(".", "", 1).isdecimal():
            raise MmanovaError(f"MMANOVA_MEMORY_GB is {setting!r}. Set it to a number, such as 16.")
        return 1e9 * float(setting)
    try:
        installed = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, OSError, ValueError):
        return 1e9 * MOST_DRAW_GIGABYTES
    return min(1e9 * MOST_DRAW_GIGABYTES, installed / 2)
