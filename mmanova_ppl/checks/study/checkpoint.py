"""A folder that keeps one study's finished replicates."""

import os
import tempfile
from pathlib import Path
from typing import TypeAlias
from zipfile import BadZipFile

import numpy as np

from mmanova_ppl.checks.study.fingerprint import Fingerprint
from mmanova_ppl.support.errors import MmanovaError

Outcome: TypeAlias = dict[str, np.ndarray]


def identify(study: object) -> Fingerprint:
    try:
        return Fingerprint(study)
    except TypeError as error:
        raise MmanovaError(
            f"This study cannot be told from others in a checkpoint ({error}). "
            "Give the replicate only arguments that can be pickled."
        ) from error


def open_folder(checkpoint: Path, identity: str) -> Path:
    try:
        (checkpoint / identity).mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=checkpoint / identity).close()
    except OSError as error:
        raise MmanovaError(
            f"Cannot keep a checkpoint in `{checkpoint}` ({error.strerror}). "
            "Name a directory that you can write to."
        ) from error
    return checkpoint / identity


def read_finished(folder: Path, replicates: int) -> dict[int, Outcome]:
    finished = {}
    for number in range(replicates):
        try:
            with open(folder / f"{number}.npz", "rb") as file, np.load(file) as stored:
                names = stored["names"].tolist()
                finished[number] = {name: stored[f"arr_{at}"] for at, name in enumerate(names)}
        except (OSError, ValueError, EOFError, KeyError, BadZipFile):
            continue  # Absent or damaged, so it runs again.
    return finished


def keep(folder: Path, number: int, outcome: Outcome) -> None:
    unfinished = folder / f"{number}.{os.getpid()}.part"
    with open(unfinished, "wb") as file:
        np.savez(file, *outcome.values(), names=np.array(list(outcome), dtype=str))
    unfinished.replace(folder / f"{number}.npz")
