"""What calamine does not tell of a zipped workbook's sheet, read from its XML."""

import posixpath
import re
import zipfile
from dataclasses import dataclass, field
from xml.etree import ElementTree

_CELL = re.compile(rb'<(?:\w+:)?c r="([A-Z]{1,3})([0-9]{1,7})"[^>]*(?<!/)>')
_UNSAVED = re.compile(
    _CELL.pattern + rb"<(?:\w+:)?f\b(?:[^>]*/>|[^>]*>[^<]*</(?:\w+:)?f>)"
    rb"(?:<(?:\w+:)?v ?/>|<(?:\w+:)?v></(?:\w+:)?v>)?</"
)
_TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"
_OFFICE = "{urn:oasis:names:tc:opendocument:xmlns:office:1.0}"


@dataclass
class SheetDetails:
    """Columns count from 0, and rows from 1.

    Attributes:
        merges, unsaved: As in `Grid`.
        corner: The last column and the last row that hold a value, if they are known.
    """

    merges: list[tuple[int, int, int]] = field(default_factory=list)
    unsaved: dict[int, list[int]] = field(default_factory=dict)
    corner: tuple[int, int] = (0, 0)


def details_of(archive: zipfile.ZipFile, sheet: str) -> SheetDetails:
    names = archive.namelist()
    if "content.xml" in names:
        return _open_document(archive, sheet)
    return _excel(archive, sheet) if "xl/workbook.xml" in names else SheetDetails()


def column_letters(index: int) -> str:
    rest, last = divmod(index, 26)
    return (column_letters(rest - 1) if rest else "") + chr(ord("A") + last)


def _column_index(letters: bytes) -> int:
    return sum((letter - 64) * 26**place for place, letter in enumerate(letters[::-1])) - 1


def _excel(archive: zipfile.ZipFile, sheet: str) -> SheetDetails:
    book = ElementTree.fromstring(archive.read("xl/workbook.xml"))
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    entry = next(each for each in book.iterfind(".//{*}sheet") if each.get("name") == sheet)
    link = next(value for key, value in entry.items() if key.endswith("}id"))
    target = next(each.get("Target", "") for each in links if each.get("Id") == link)
    path = posixpath.normpath(posixpath.join("/xl", target)).lstrip("/")
    if path not in archive.namelist():
        return SheetDetails()
    xml, details = archive.read(path), SheetDetails()
    columns, last_row = set(), b"0"
    for cell in _CELL.finditer(xml):
        columns.add(cell[1])
        last_row = cell[2]
    details.corner = (max(map(_column_index, columns), default=0), int(last_row))
    for cell in _UNSAVED.finditer(xml):
        # A formula whose saved value is empty text has the type "str".
        if b't="str"' not in cell[0]:
            details.unsaved.setdefault(_column_index(cell[1]), []).append(int(cell[2]))
    return details


def _open_document(archive: zipfile.ZipFile, sheet: str) -> SheetDetails:
    details, number = SheetDetails(), 1
    with archive.open("content.xml") as stream:
        for _, element in ElementTree.iterparse(stream):
            if element.tag == f"{_TABLE}table-row":
                _add_row(details, element, number)
                number += int(element.get(f"{_TABLE}number-rows-repeated", 1))
                element.clear()
            elif element.tag == f"{_TABLE}table":
                if element.get(f"{_TABLE}name") == sheet:
                    break
                details, number = SheetDetails(), 1
    return details


def _add_row(details: SheetDetails, row: ElementTree.Element, number: int) -> None:
    column = 0
    for cell in row:
        if (height := int(cell.get(f"{_TABLE}number-rows-spanned", 1))) > 1:
            details.merges.append((column, number, number + height - 1))
        if cell.get(f"{_TABLE}formula") and not (cell.get(f"{_OFFICE}value-type") or len(cell)):
            details.unsaved.setdefault(column, []).append(number)
        column += int(cell.get(f"{_TABLE}number-columns-repeated", 1))
