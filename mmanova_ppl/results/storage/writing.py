"""Write files so that no failure can damage earlier ones, and so that text stays text."""

import csv
import io
import os
import shutil
import signal
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd

from mmanova_ppl.results.storage.drafts import (
    beside,
    mark_in_use,
    remove_abandoned_drafts,
    remove_earlier_copies,
)
from mmanova_ppl.support.errors import MmanovaError

PathName: TypeAlias = str | os.PathLike[str]
# Text, bytes, or a function that writes to a binary stream.
Content: TypeAlias = str | bytes | Callable[[Any], object]


def spreadsheet_text(label: str) -> str:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    risky = label.startswith(("\t", "\r", "\n")) or label.lstrip().startswith(tuple("=+-@＝＋－＠"))
    return f"'{label}" if risky else label


def csv_text(table: pd.DataFrame) -> str:
    """A table's columns as CSV, with every digit, and with no cell that is a formula."""
    out = io.StringIO()
    csv.writer(out, lineterminator="\n").writerows(
        [spreadsheet_text(cell) if isinstance(cell, str) else cell for cell in row]
        for row in (table.columns, *table.itertuples(index=False))
    )
    return out.getvalue()


def real_path(path: object) -> Path:
    if not isinstance(path, str | os.PathLike) or "\0" in str(path):
        raise MmanovaError(f"Give the path of a file, such as 'fit.nc', not {path!r:.60}.")
    return Path(os.path.realpath(os.path.expanduser(path)))


def check_writable(path: PathName) -> None:
    """Refuse a path that `write_files` could not write. It leaves nothing behind."""
    draft = beside(real_path(path), "part")
    with _interrupts_held() as failures, ExitStack() as end:
        end.callback(_remove, draft)
        _draft(path, draft, b"\0", failures, end)


def write_folder(directory: PathName, files: Mapping[str, Content]) -> Path:
    """`write_files` by name, in a folder that is made if need be. Returns the folder."""
    folder = Path(directory).expanduser()
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise MmanovaError(
            f"Cannot make the folder {str(directory)!r}: {error.strerror}. Choose another."
        ) from error
    write_files([(folder / name, content) for name, content in files.items()])
    return folder


def write_files(files: list[tuple[PathName, Content]]) -> None:
    """Replace all of the files or none. Each is first written whole, beside its target."""
    targets = [real_path(path) for path, _ in files]
    drafts = [beside(target, "part") for target in targets]
    earlier = [beside(target, "old") for target in targets]
    with _interrupts_held() as failures, ExitStack() as end:
        end.callback(_remove, *drafts)
        for (path, content), draft in zip(files, drafts, strict=True):
            remove_abandoned_drafts(real_path(path))
            _draft(path, draft, content, failures, end)
        _swap(targets, drafts, earlier)
        _remove(*earlier)
        for target in targets:
            remove_earlier_copies(target)


@contextmanager
def _interrupts_held() -> Iterator[list[BaseException]]:
    """Put what Ctrl-C raises in a list, and raise it at the end.

    Python drops an exception in a destructor or a weak reference's callback, and h5py runs many.
    """
    failures: list[BaseException] = []
    handler = signal.getsignal(signal.SIGINT)
    if not callable(handler) or threading.current_thread() is not threading.main_thread():
        yield failures
        return
    interrupts: list[BaseException] = []

    def hold(number: int, frame: Any) -> None:
        try:
            handler(number, frame)
        except BaseException as error:
            interrupts.append(error)
            failures.append(error)

    signal.signal(signal.SIGINT, hold)
    try:
        yield failures
    finally:
        signal.signal(signal.SIGINT, handler)
        if interrupts:
            raise interrupts[0]


def _swap(targets: list[Path], drafts: list[Path], earlier: list[Path]) -> None:
    """Rename drafts over their targets. If one rename fails, those before it are undone."""
    try:
        for target, draft, old in zip(targets, drafts, earlier, strict=True):
            with _explained(target):
                if target.exists() and draft != drafts[-1]:
                    target.replace(old)
                draft.replace(target)
    except BaseException:
        if drafts[-1].exists():
            for target, draft, old in zip(targets, drafts, earlier, strict=True):
                if old.exists():
                    old.replace(target)
                elif not draft.exists():
                    target.unlink()
        raise


def _remove(*paths: Path) -> None:
    for path in filter(os.path.exists, paths):
        path.unlink()


def _draft(
    path: PathName, draft: Path, content: Content, failures: list[BaseException], end: ExitStack
) -> None:
    target = real_path(path)
    with _explained(path):
        if target.exists() and not (target.is_file() and os.access(target, os.W_OK)):
            raise OSError(0, "it is a folder" if target.is_dir() else "it is not a writable file")
        if not target.parent.exists():
            raise OSError(0, "its folder does not exist")
        with _ForgivingFile(draft, failures) as stream:
            mark_in_use(stream.fileno(), until=end)
            if isinstance(content, str):
                content = content.encode("utf-8", "backslashreplace")
            if callable(content):
                content(stream)
            else:
                stream.write(content)
        if target.exists():
            shutil.copymode(target, draft)


@contextmanager
def _explained(path: PathName) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise MmanovaError(
            f"Cannot write {str(path)!r}: {error.strerror or error}. Nothing there was changed. "
            "Correct that, or choose another path."
        ) from error


class _ForgivingFile(io.FileIO):
    """Keeps a failed write from HDF5, which cannot close cleanly after one, until the end."""

    def __init__(self, path: Path, failures: list[BaseException]) -> None:
        super().__init__(path, "x+")
        self._failures = failures

    def write(self, content: Any, /) -> int:
        rest = whole = memoryview(content).cast("B")
        with self._deferring():
            while rest and not self._failures:
                rest = rest[super().write(rest) :]
        return len(whole)

    def truncate(self, size: int | None = None, /) -> int:
        with self._deferring():
            super().truncate(size)
        return size or 0

    def __exit__(self, *details: Any) -> None:
        with self._deferring():
            os.fsync(self.fileno())
        super().__exit__(*details)
        if self._failures:
            raise self._failures[0]

    @contextmanager
    def _deferring(self) -> Iterator[None]:
        try:
            yield
        except (OSError, KeyboardInterrupt) as error:
            self._failures.append(error)
