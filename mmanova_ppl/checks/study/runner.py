"""Run the replicates of a simulation study: anywhere, resumably, and always with one result."""

import os
import warnings
from collections.abc import Callable, Generator, Mapping, Sequence
from concurrent.futures import Future
from contextlib import closing
from itertools import islice
from numbers import Integral
from pathlib import Path
from queue import SimpleQueue
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from tqdm import tqdm

from mmanova_ppl.checks.study.checkpoint import Outcome, identify, keep, open_folder, read_finished
from mmanova_ppl.support.arrays import Seed
from mmanova_ppl.support.errors import MmanovaError
from mmanova_ppl.version import __version__

Replicate: TypeAlias = Callable[[np.random.Generator], Mapping[str, ArrayLike]]


def run_study(
    replicate: Replicate,
    replicates: int,
    *,
    rng: Seed = None,
    executor: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    label: str = "replicates",
) -> Outcome:
    """Call `replicate(rng)` many times, and stack each of its results along a new first axis.

    Args:
        replicate: Returns a dict of numbers, text or arrays. For other processes it must be
            picklable, such as a `functools.partial` of a module's function.
        rng: The seed. A replicate's stream depends only on it and on the replicate's number.
        executor: A `concurrent.futures` executor or a Dask client. None runs here.
        checkpoint: A directory that keeps each replicate as it finishes. Studies can share
            one: they are told apart by the seed and by `replicate`'s text and arguments.
            Asking for more replicates later adds to those that are there.
        progress: Show a bar on standard error. None shows it on a terminal.
    """
    check_count("replicates", replicates, 1)
    if rng is None and checkpoint is not None:
        raise MmanovaError("A study can only resume with the same seed. Pass `rng=` too.")
    root = root_seed(rng)
    folder: Path | None = None
    done: dict[int, Outcome] = {}
    if checkpoint is not None:
        folder, done = _resumed(Path(checkpoint), replicate, root, replicates)
    waiting = [number for number in range(replicates) if number not in done]
    hidden = None if progress is None else not progress
    with (
        tqdm(total=replicates, initial=len(done), desc=label, disable=hidden) as bar,
        closing(_outcomes(replicate, root, waiting, executor)) as outcomes,
    ):
        for number, outcome in outcomes:
            if folder is not None:
                keep(folder, number, outcome)
            done[number] = outcome
            bar.update()
    return _stack([done[number] for number in range(replicates)])


def check_count(option: str, value: Any, least: int) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise MmanovaError(f"`{option}` cannot be {value!r}. Use a whole number from {least} up.")


def root_seed(rng: Seed) -> np.random.SeedSequence:
    if isinstance(rng, np.random.SeedSequence):
        return np.random.SeedSequence(rng.entropy, spawn_key=rng.spawn_key)
    if isinstance(rng, np.random.Generator):
        return np.random.SeedSequence(rng.integers(2**63, size=2).tolist())
    if rng is not None:
        check_count("rng", rng, 0)
    return np.random.SeedSequence(None if rng is None else int(rng))


def _run_one(replicate: Replicate, root: np.random.SeedSequence, number: int) -> Outcome:
    seed = np.random.SeedSequence(root.entropy, spawn_key=(*root.spawn_key, number))
    try:
        returned = replicate(np.random.default_rng(seed))
    except Exception as error:
        error.add_note(f"This happened in replicate {number}.")
        raise
    if isinstance(returned, Mapping):
        outcome = {name: np.array(value) for name, value in returned.items()}
        if all(isinstance(name, str) and not outcome[name].dtype.hasobject for name in outcome):
            return outcome
    raise MmanovaError("A replicate must return a dict from names to numbers, text or arrays.")


def _outcomes(
    replicate: Replicate, root: np.random.SeedSequence, numbers: Sequence[int], executor: Any
) -> Generator[tuple[int, Outcome], None, None]:
    """Each replicate as it finishes. After a failure, those already running still arrive."""
    if executor is None:
        yield from ((number, _run_one(replicate, root, number)) for number in numbers)
        return
    # Dask's futures never say that they run, and cancelling one loses its work. So a cluster gets
    # only enough to keep it busy, and all of that is awaited.
    client = getattr(executor, "_client", executor)
    is_dask = hasattr(client, "nthreads")
    if hasattr(executor, "get_executor"):
        executor = executor.get_executor(pure=False)
    if not hasattr(executor, "submit"):
        raise MmanovaError("`executor` must be a `concurrent.futures` executor or a Dask client.")
    waiting = iter(numbers)
    futures: dict[Future, int] = {}
    finished: SimpleQueue[Future] = SimpleQueue()
    try:
        for _ in numbers:
            ahead = 2 * sum(client.nthreads().values()) + 2 if is_dask else len(numbers)
            for number in islice(waiting, max(ahead - len(futures), 0)):
                future = executor.submit(_run_one, replicate, root, number)
                futures[future] = number
                future.add_done_callback(finished.put)
            future = finished.get()
            if (error := future.exception()) is not None:
                started = [other for other in futures if is_dask or not other.cancel()]
                for other in started:
                    if other.exception() is None:
                        yield futures[other], other.result()
                raise error
            yield futures.pop(future), future.result()
    finally:
        for future in futures:
            future.cancel()


def _resumed(
    checkpoint: Path, replicate: Replicate, root: np.random.SeedSequence, replicates: int
) -> tuple[Path, dict[int, Outcome]]:
    """This study's folder, and the replicates that are finished."""
    study = identify((__version__, replicate, root.entropy, root.spawn_key))
    if not study.unread:
        folder = open_folder(checkpoint, study.digest)
        return folder, read_finished(folder, replicates)
    # Code that cannot be read is told apart by what it returns.
    first = _run_one(replicate, root, 0)
    folder = open_folder(checkpoint, identify((study.digest, first)).digest)
    if done := read_finished(folder, replicates):
        warnings.warn(
            f"The study resumes from `{folder}`, which matches its names, data, seed and first "
            f"replicate. The text of `{study.unread[0]}` is not known, so if that has changed, "
            "delete the folder.",
            stacklevel=3,
        )
    keep(folder, 0, first)
    return folder, done | {0: first}


def _stack(outcomes: Sequence[Outcome]) -> Outcome:
    layouts = [{name: value.shape for name, value in outcome.items()} for outcome in outcomes]
    for number, layout in enumerate(layouts):
        if layout != layouts[0]:
            raise MmanovaError(
                f"Replicate {number} returned {layout}, and replicate 0 returned {layouts[0]}. "
                "Return the same names and shapes from each."
            )
    return {name: np.stack([outcome[name] for outcome in outcomes]) for name in outcomes[0]}
