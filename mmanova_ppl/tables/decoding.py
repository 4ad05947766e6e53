"""Bytes to text."""

import codecs
import re
from itertools import islice

from mmanova_ppl.support.errors import MmanovaError
from mmanova_ppl.tables.options import flag
from mmanova_ppl.tables.spelling import shown

# UTF-32 comes first, because its mark starts with UTF-16's.
_MARKS = {
    (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE): "utf-32",
    (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE): "utf-16",
    (codecs.BOM_UTF8,): "utf-8",
}
_CODE_PAGES = [f"cp{page}" for page in (*range(1250, 1258), 874, 932, 949, 950)] + ["gb18030"]
_SAMPLE = 100_000
_HIGH_BYTES = re.compile(rb"[A-Za-z]?[\x80-\xff]+[A-Za-z]?")
# One such byte, or two beside a letter. Japanese kana start with the bytes that are left out.
_ACCENTS = re.compile(rb"[^\x81-\x83]|(?=.*[A-Za-z])[A-Za-z]?[\x80\x84-\xff]{1,2}[A-Za-z]?")


def decode(content: bytes, encoding: str | None, notes: list[str]) -> str:
    """The text, with every line end as a line feed."""
    encoding = encoding or _marked(content)
    if not encoding and len(re.findall(rb"[\x01-\x08\x0e-\x19]", content[:2000])) > 3:
        raise MmanovaError("The file is not a table that can be read. Export it as CSV.")
    try:
        text = content.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding or _is_mostly_utf8(content):
            raise _undecodable(content, error.start, encoding or "utf-8") from None
        text = _guess(content, notes)
    except UnicodeError:
        raise _undecodable(content, 0, "utf-8") from None
    text = text.lstrip("\ufeff").rstrip("\x1a\0")
    return re.sub("\r\r\n|\r\n?", "\n", text) if "\r" in text else text


def _marked(content: bytes) -> str | None:
    for marks, encoding in _MARKS.items():
        if content.startswith(marks):
            return encoding
    even, odd = content[:2000:2].count(0), content[1:2000:2].count(0)
    if max(even, odd) > len(content[:2000]) / 4 > 10 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _is_mostly_utf8(content: bytes) -> bool:
    text = content.decode(errors="replace")
    broken = text.count("\ufffd")
    return len(text) - len(text.encode("ascii", "ignore")) - broken > 2 * broken


def _undecodable(content: bytes, start: int, encoding: str) -> MmanovaError:
    row = content[:start].decode(encoding, "replace").count("\n") + 1
    return MmanovaError(
        f"Row {row} of the file has a byte that is not valid {encoding}. Retype that cell, or "
        f"name the file's encoding, as in {flag('encoding', 'cp1252')}."
    )


def _guess(content: bytes, notes: list[str]) -> str:
    runs = [match[0] for match in islice(_HIGH_BYTES.finditer(content), 1000)]
    # Detectors mistake a few accents among ASCII letters, which are nearly always Western.
    is_western = sum(bool(_ACCENTS.fullmatch(run)) for run in runs) > 0.6 * len(runs)
    candidates = ["cp1252"] if is_western else []
    for encoding in [*candidates, *_detected(content), "latin-1"]:
        try:
            text = content.decode(encoding)
            break
        except UnicodeDecodeError:
            continue
    place = next(re.finditer(r"[^\x00-\x7f]", text)).start()
    around = re.split(r'[,;\t"\r\n]', text[max(place - 20, 0) : place + 20])
    example = next(cell for cell in around if not cell.isascii())
    row = len(re.findall("\r\n?|\n", text[:place])) + 1
    notes.append(
        f"The file is not UTF-8 and was read as {encoding}, which gives {shown(example)} in row "
        f"{row}. If that is garbled, name the encoding, as in {flag('encoding', 'cp1250')}."
    )
    return text


def _detected(content: bytes) -> list[str]:
    from charset_normalizer import from_bytes

    cells = re.findall(rb"[^,;\t\r\n]+", content[:_SAMPLE])
    sample = b" ".join(cell for cell in cells if not cell.isascii()) or content
    return [match.encoding for match in from_bytes(sample, cp_isolation=_CODE_PAGES)]
