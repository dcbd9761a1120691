"""Looks through a workbook's XML before openpyxl does, which would fill in every cell up to the last that is named."""

import posixpath
import re
from io import BytesIO
from xml.etree import ElementTree
from xml.parsers import expat
from zipfile import ZipFile

from jaxpop.tables import limits
from jaxpop.tables.limits import require_within

_ADDRESS = re.compile(r"\$?([A-Za-z]+)")
_TAGS_PER_CELL = 4  # <c><v>1</v></c>
_FIX = "Delete what the table does not need, or save it as CSV."


class Extent:
    """Where one sheet has content. Cells that are only coloured or formatted have none."""

    def __init__(self, source: str) -> None:
        self.widths: dict[int, int] = {}  # the last column with content, by row
        self.widest = 0  # counting formatted cells too
        self.formulas: set[tuple[int, int]] = set()  # those that hold no text, by row and column
        self._source, self._depth, self._row, self._column, self._is_numeric = source, 0, 0, 0, True
        self._in_cells = False

    def open(self, tag: str, attributes: dict[str, str]) -> None:
        self._depth += 1
        if self._depth > limits.MAX_XML_DEPTH:
            require_within(limits.MAX_XML_DEPTH, self._depth, self._source, "levels of XML", "Save it again as .xlsx.")
        name = tag.rpartition(":")[2]
        if self._depth == 2:
            self._in_cells = name == "sheetData"
        elif self._in_cells and name == "row":
            self._enter_row(int(float(attributes.get("r", self._row + 1))))
        elif self._in_cells and name == "c":
            self._column = _column_number(attributes["r"]) if "r" in attributes else self._column + 1
            self._is_numeric = attributes.get("t", "n") == "n"
            if self._column > self.widest:
                self.widest = self._column
                require_within(limits.MAX_COLUMNS, self.widest, self._source, "columns", _FIX)
        elif self._in_cells and name in ("v", "f", "is"):
            self.widths[self._row] = max(self._column, self.widths.get(self._row, 0))
            if name == "f" and self._is_numeric:
                self.formulas.add((self._row, self._column))

    def close(self, _: str) -> None:
        self._depth -= 1

    def _enter_row(self, number: int) -> None:
        require_within(limits.MAX_SHEET_ROWS, number, self._source, "rows", _FIX)
        if number <= self._row:
            raise ValueError("openpyxl would pass over a row that is out of order")
        self._row, self._column = number, 0


def _column_number(address: str) -> int:
    letters, number = _ADDRESS.match(address), 0
    for letter in letters[1].upper()[:4] if letters else "":
        number = 26 * number + ord(letter) - ord("A") + 1
    return number


def sheet_extents(data: bytes, source: str) -> dict[str, Extent]:
    """By the sheets' names. A workbook beyond the limits is refused."""
    with ZipFile(BytesIO(data)) as archive:
        size = sum(member.file_size for member in archive.infolist())
        require_within(limits.MAX_BYTES, size, source, "bytes when unpacked", _FIX)
        parts = [name for name in archive.namelist() if name.lower().endswith((".xml", ".rels"))]
        tags = 0
        for part in parts:
            with archive.open(part) as file:
                while block := file.read(2**20):
                    tags += block.count(b"<")
                    require_within(limits.MAX_WORKBOOK_CELLS, tags // _TAGS_PER_CELL, source, "cells", _FIX)
        extents = {part: _scan(archive, part, source) for part in parts}
        cells = sum(sum(extent.widths.values()) for extent in extents.values())
        require_within(limits.MAX_WORKBOOK_CELLS, cells, source, "cells, with the blanks left of filled ones", _FIX)
        return {name: extents[part] for name, part in _sheet_parts(archive).items() if part in extents}


def _scan(archive: ZipFile, part: str, source: str) -> Extent:
    def refuse_entity(*_: object) -> None:
        raise ValueError("an entity can expand to any size")

    extent, parser = Extent(source), expat.ParserCreate()
    parser.StartElementHandler, parser.EndElementHandler = extent.open, extent.close
    parser.EntityDeclHandler = refuse_entity
    with archive.open(part) as file:
        while block := file.read(2**22):
            parser.Parse(block)
    return extent


def _sheet_parts(archive: ZipFile) -> dict[str, str]:
    """The file within the archive that holds each sheet."""
    book = next((part for kind, part in _links(archive, "").values() if kind.endswith("/officeDocument")), "")
    links, parts = _links(archive, book), {}
    for sheet in ElementTree.fromstring(archive.read(book)).iterfind(".//{*}sheet"):
        key = next((value for name, value in sheet.attrib.items() if name.endswith("}id")), None)
        if key in links:
            parts[sheet.attrib["name"]] = links[key][1]
    return parts


def _links(archive: ZipFile, part: str) -> dict[str, tuple[str, str]]:
    """The kind and the path of each part that this one refers to."""
    folder, name = posixpath.split(part)
    links = ElementTree.fromstring(archive.read(posixpath.join(folder, "_rels", f"{name}.rels")))
    return {
        link.attrib["Id"]: (
            link.attrib["Type"],
            posixpath.normpath(posixpath.join(folder, link.attrib["Target"])).lstrip("/"),
        )
        for link in links
    }
