"""The hidden files of a save, and how those that a killed save left are found and removed."""

import os
import re
import secrets
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from pathlib import Path

if sys.platform != "win32":
    import fcntl

_NAME_KEPT = 40
_HIDDEN = re.compile(r"\.(?P<name>.+)\.(?P<ours>mmanova-)?[0-9a-f]{8}\.(?P<kind>part|old)")
# Seconds after its last write by which any save has ended.
_LONGEST_SAVE = 24 * 3600


def beside(target: Path, kind: str) -> Path:
    """A hidden name in the target's folder, where a rename is atomic."""
    return target.parent / f".{target.name[:_NAME_KEPT]}.mmanova-{secrets.token_hex(4)}.{kind}"


def mark_in_use(descriptor: int, until: ExitStack) -> None:
    """Lock a draft. The system lifts the lock however the process ends."""
    if sys.platform != "win32":
        with suppress(OSError):
            until.callback(os.close, kept := os.dup(descriptor))
            fcntl.flock(kept, fcntl.LOCK_SH | fcntl.LOCK_NB)


def _is_unlocked(draft: Path) -> bool:
    if sys.platform != "win32":
        with suppress(OSError), draft.open("r+b") as stream:
            fcntl.flock(stream, fcntl.LOCK_EX | fcntl.LOCK_NB)
            return True
    return False


def _hidden(target: Path, kind: str) -> Iterator[tuple[Path, bool]]:
    """Those in the target's folder, and whether each is the target's own."""
    with suppress(OSError):
        for name in os.listdir(target.parent):
            if (found := _HIDDEN.fullmatch(name)) and found["kind"] == kind:
                is_own = found["name"] == target.name and len(target.name) < _NAME_KEPT
                if is_own or found["ours"]:
                    yield target.parent / name, is_own


def remove_abandoned_drafts(target: Path) -> None:
    """Other files' drafts go by age alone: a cluster's machines may not see each other's locks."""
    for draft, is_own in _hidden(target, "part"):
        with suppress(OSError):
            about = draft.stat()
            # An empty draft may be about to get its lock.
            is_dead = is_own and about.st_size > 0 and _is_unlocked(draft)
            if is_dead or time.time() - about.st_mtime > _LONGEST_SAVE:
                draft.unlink()


def remove_earlier_copies(target: Path) -> None:
    """Call it once the target is written. Until then, such a copy may be the only one."""
    for copy, is_own in _hidden(target, "old"):
        if is_own:
            with suppress(OSError):
                copy.unlink()
