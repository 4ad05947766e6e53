"""A sampler's progress bar."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeAlias

Tick: TypeAlias = Callable[[int], object]


@contextmanager
def progress_bar(shown: bool, label: str, total: int, unit: str) -> Iterator[Tick]:
    """Gives a function to call with the units that have just been done."""
    if not shown:
        yield lambda count: None
        return
    from tqdm import tqdm

    with tqdm(total=total, desc=label, unit=f" {unit}", file=sys.stderr, leave=False) as bar:
        yield bar.update
