"""A file's bytes, unpacked only as far as there is room for them."""

import bz2
import gzip
import io
import lzma
import os
import sys
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from mmanova_ppl.support.errors import MmanovaError, listing
from mmanova_ppl.support.limits import memory_limit

ZIP = b"PK\x03\x04"
_OPENERS: dict[bytes | tuple[bytes, ...], Callable[[IO[bytes]], Any]] = {
    b"\x1f\x8b": gzip.open,
    tuple(b"BZh%d1AY" % level for level in range(1, 10)): bz2.open,
    b"\xfd7zXZ": lzma.open,
}
# Bytes, text and columns are all held while a file is read.
_COPIES = 4
_CHUNK = 1 << 24


def content_of(data: Any) -> bytes:
    """The bytes of a path, of a stream or of standard input, unpacked."""
    with _stream(data) as stream:
        content = _read_within_limit(stream)
    with unpacking(), _unpacked(io.BytesIO(content)) as stream:
        return content if isinstance(stream, io.BytesIO) else _read_within_limit(stream)


def first_bytes(path: str, count: int) -> bytes:
    """The start of `content_of(path)`, without reading the rest."""
    with _stream(path) as packed, unpacking(), _unpacked(packed) as stream:
        return stream.read(count)


def check_size(size: float) -> None:
    if size > (most := memory_limit() / _COPIES):
        raise MmanovaError(
            f"The file holds over {most / 1e9:.3g} GB when unpacked, which is the limit: a "
            "quarter of MMANOVA_MEMORY_GB. Keep only the rows and columns that the model needs."
        )


@contextmanager
def unpacking() -> Iterator[None]:
    """These formats carry checksums, so a failure does mean damage."""
    try:
        yield
    except (EOFError, OSError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
        raise damaged("compressed", error) from error
    except MmanovaError:
        raise
    except (RuntimeError, ValueError, OverflowError) as error:
        raise MmanovaError(
            f"The archive cannot be opened ({reason_of(error)}). Unpack it yourself."
        ) from error


def damaged(kind: str, reason: object) -> MmanovaError:
    return MmanovaError(
        f"The {kind} file is damaged or cut off ({reason_of(reason)}). Copy or export it again."
    )


def reason_of(error: object) -> str:
    return " ".join(str(error).split())[:120] or type(error).__name__


@contextmanager
def _stream(data: Any) -> Iterator[IO[bytes]]:
    if isinstance(data, str) and data == "-":
        data = sys.stdin.buffer
    try:
        if hasattr(data, "read"):
            yield data
        else:
            with Path(data).expanduser().open("rb") as stream:
                check_size(os.fstat(stream.fileno()).st_size)
                yield stream
    except MmanovaError:
        raise
    except (OSError, ValueError, RuntimeError) as error:
        reason = getattr(error, "strerror", None) or error
        advice = "Download it first." if "://" in str(data) else "Give the path of a table."
        raise MmanovaError(f"Cannot read {str(data)[:200]!r}: {reason}. {advice}") from error


def _read_within_limit(stream: IO[Any]) -> bytes:
    content = io.BytesIO()
    while chunk := stream.read(_CHUNK):
        check_size(content.tell() + len(chunk))
        content.write(chunk.encode(errors="replace") if isinstance(chunk, str) else chunk)
    return content.getvalue()


@contextmanager
def _unpacked(stream: IO[bytes]) -> Iterator[IO[bytes]]:
    """The one table inside a compressed file. Anything else, a workbook too, is left as it is."""
    start = stream.read(8)
    stream.seek(0)
    for magic, opener in _OPENERS.items():
        if start.startswith(magic):
            with opener(stream) as inner:
                yield inner
            return
    if not start.startswith(ZIP):
        yield stream
        return
    with zipfile.ZipFile(stream) as archive:
        check_size(sum(member.file_size for member in archive.infolist()))
        names = [name for name in archive.namelist() if not name.startswith("__MACOSX")]
        names = [name for name in names if not name.endswith("/")]
        if "[Content_Types].xml" in names or "mimetype" in names:
            stream.seek(0)
            yield stream
        elif len(names) == 1:
            with archive.open(names[0]) as inner:
                yield inner
        else:
            raise MmanovaError(f"The archive holds {listing(names)}. Unpack it and choose one.")
