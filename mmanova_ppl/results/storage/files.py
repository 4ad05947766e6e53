"""Save a fit so that no failure can damage an earlier file, and load it again."""

import io
import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO

from mmanova_ppl.support.errors import MmanovaError

if TYPE_CHECKING:
    from mmanova_ppl.results.fit import Fit

_HDF5 = b"\x89HDF\r\n\x1a\n"


def check_writable(path: str | os.PathLike[str]) -> None:
    """Refuse a path that `save` could not write. It leaves nothing behind."""
    with _beside(path) as (draft, _):
        draft.write_bytes(b"\0")


def save(fit: "Fit", path: str | os.PathLike[str]) -> None:
    """Write one netCDF file. An earlier file is replaced only once the new one is whole."""
    import h5netcdf

    from mmanova_ppl.results.storage.file_format import write_fit

    with _beside(path) as (draft, target):
        with _ForgivingFile(draft, "x+") as stream, h5netcdf.File(stream, "w") as file:
            write_fit(fit, file)
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)


def write_text(path: str | os.PathLike[str], text: str) -> None:
    """Write UTF-8 text with the same care as `save`."""
    with _beside(path) as (draft, target):
        draft.write_bytes(text.encode("utf-8", "backslashreplace"))
        draft.replace(target)


def load(path: str | os.PathLike[str]) -> "Fit":
    """Read a fit that `Fit.save` wrote. Nothing in the file is executed."""
    try:
        with _path(path).open("rb") as stream:
            return _read(stream, repr(str(path)))
    except OSError as error:
        raise MmanovaError(
            f"Cannot read {str(path)!r}: {error.strerror}. Give the path of a saved fit."
        ) from error


def _read(stream: BinaryIO, name: str) -> "Fit":
    import h5py

    from mmanova_ppl.results.storage.file_format import FORMAT, VERSION, read_fit

    not_a_fit = MmanovaError(f"{name} is not a saved fit. Give a file that `fit.save` wrote.")
    if not _HDF5.startswith(stream.read(len(_HDF5))):
        raise not_a_fit
    try:
        with h5py.File(stream, "r") as file:
            if "format" not in file.attrs or file.attrs["format"] != FORMAT.encode():
                raise not_a_fit
            if (version := file.attrs["format_version"].item()) > VERSION:
                raise MmanovaError(
                    f"{name} has format version {version}, and this release reads up to "
                    f"{VERSION}. Upgrade mmanova-ppl."
                )
            return read_fit(file)
    except (MmanovaError, MemoryError):
        raise
    # HDF5 reports damage as errors of many types.
    except Exception as error:
        raise MmanovaError(
            f"{name} is truncated or damaged. Copy it again from where it was saved, or refit."
        ) from error


def _path(path: object) -> Path:
    if not isinstance(path, str | os.PathLike) or "\0" in str(path):
        raise MmanovaError(f"Give the path of a file, such as 'fit.nc', not {path!r:.60}.")
    return Path(os.path.realpath(os.path.expanduser(path)))


@contextmanager
def _beside(path: str | os.PathLike[str]) -> Iterator[tuple[Path, Path]]:
    """A draft's path in the target's folder, where a rename is atomic, and the target."""
    target = _path(path)
    draft = target.parent / f".{target.name[:40]}.{secrets.token_hex(4)}.part"
    try:
        if target.exists() and not (target.is_file() and os.access(target, os.W_OK)):
            raise OSError(0, "it is a folder" if target.is_dir() else "it is not a writable file")
        if not target.parent.exists():
            raise OSError(0, "its folder does not exist")
        yield draft, target
    except OSError as error:
        raise MmanovaError(
            f"Cannot write {str(path)!r}: {error.strerror or error}. Nothing there was changed. "
            "Correct that, or choose another path."
        ) from error
    finally:
        if os.path.exists(draft):
            draft.unlink()


class _ForgivingFile(io.FileIO):
    """Keeps a failed write from HDF5, which cannot close cleanly after one, until the end."""

    _failure: BaseException | None = None

    def write(self, content: Any, /) -> int:
        rest = whole = memoryview(content).cast("B")
        with self._deferring():
            while rest and self._failure is None:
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
        if self._failure is not None:
            raise self._failure

    @contextmanager
    def _deferring(self) -> Iterator[None]:
        try:
            yield
        except (OSError, KeyboardInterrupt) as error:
            self._failure = self._failure or error
