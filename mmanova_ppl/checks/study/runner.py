"""Run the replicates of a simulation study: anywhere, resumably, and always with one result."""

import os
import tempfile
from collections.abc import Callable, Generator, Mapping, Sequence
from concurrent.futures import as_completed
from contextlib import closing
from numbers import Integral
from pathlib import Path
from typing import Any, TypeAlias
from zipfile import BadZipFile

import numpy as np
from numpy.typing import ArrayLike
from tqdm import tqdm

from mmanova_ppl.checks.study.fingerprint import fingerprint
from mmanova_ppl.support.arrays import Seed
from mmanova_ppl.support.errors import MmanovaError
from mmanova_ppl.version import __version__

Replicate: TypeAlias = Callable[[np.random.Generator], Mapping[str, ArrayLike]]
Outcome: TypeAlias = dict[str, np.ndarray]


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
            one: they are told apart by the seed and by `replicate`'s code and arguments.
            Asking for more replicates later adds to those that are there.
        progress: Show a bar on standard error. None shows it on a terminal.
    """
    check_count("replicates", replicates, 1)
    if rng is None and checkpoint is not None:
        raise MmanovaError("A study can only resume with the same seed. Pass `rng=` too.")
    root = root_seed(rng)
    folder = None if checkpoint is None else _open_folder(Path(checkpoint), replicate, root)
    done = {} if folder is None else _read_finished(folder, replicates)
    waiting = [number for number in range(replicates) if number not in done]
    hidden = None if progress is None else not progress
    with (
        tqdm(total=replicates, initial=len(done), desc=label, disable=hidden) as bar,
        closing(_outcomes(replicate, root, waiting, executor)) as outcomes,
    ):
        for number, outcome in outcomes:
            if folder is not None:
                _write(folder / f"{number}.npz", outcome)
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
    if hasattr(executor, "get_executor"):
        executor = executor.get_executor(pure=False)
    if not hasattr(executor, "submit"):
        raise MmanovaError("`executor` must be a `concurrent.futures` executor or a Dask client.")
    futures = {}
    try:
        for number in numbers:
            futures[executor.submit(_run_one, replicate, root, number)] = number
        for future in as_completed(futures):
            if (error := future.exception()) is not None:
                started = [other for other in futures if not other.cancel()]
                yield from (
                    (futures[other], other.result())
                    for other in started
                    if other.exception() is None
                )
                raise error
            yield futures.pop(future), future.result()
    finally:
        for future in futures:
            future.cancel()


def _open_folder(checkpoint: Path, replicate: Replicate, root: np.random.SeedSequence) -> Path:
    try:
        identity = fingerprint((__version__, replicate, root.entropy, root.spawn_key))
    except TypeError as error:
        raise MmanovaError(
            f"This study cannot be told from others in a checkpoint ({error}). "
            "Give the replicate only arguments that can be pickled."
        ) from error
    try:
        (checkpoint / identity).mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=checkpoint / identity).close()
    except OSError as error:
        raise MmanovaError(
            f"Cannot keep a checkpoint in `{checkpoint}` ({error.strerror}). "
            "Name a directory that you can write to."
        ) from error
    return checkpoint / identity


def _read_finished(folder: Path, replicates: int) -> dict[int, Outcome]:
    finished = {}
    for number in range(replicates):
        try:
            with open(folder / f"{number}.npz", "rb") as file, np.load(file) as stored:
                names = stored["names"].tolist()
                finished[number] = {name: stored[f"arr_{at}"] for at, name in enumerate(names)}
        except (OSError, ValueError, EOFError, KeyError, BadZipFile):
            continue  # Absent or damaged, so it runs again.
    return finished


def _write(path: Path, outcome: Outcome) -> None:
    unfinished = path.with_suffix(f".{os.getpid()}.part")
    with open(unfinished, "wb") as file:
        np.savez(file, *outcome.values(), names=np.array(list(outcome), dtype=str))
    unfinished.replace(path)


def _stack(outcomes: Sequence[Outcome]) -> Outcome:
    layouts = [{name: value.shape for name, value in outcome.items()} for outcome in outcomes]
    for number, layout in enumerate(layouts):
        if layout != layouts[0]:
            raise MmanovaError(
                f"Replicate {number} returned {layout}, and replicate 0 returned {layouts[0]}. "
                "Return the same names and shapes from each."
            )
    return {name: np.stack([outcome[name] for outcome in outcomes]) for name in outcomes[0]}
