"""Long tables read as short ones do, and files beyond the limits are refused in little memory."""

import random
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest
from openpyxl import Workbook
from openpyxl.styles import PatternFill

import jaxpop
from jaxpop import InputError, read_table
from jaxpop.tables import delimited, numbers, table

ODD_CELLS = [
    "",
    "NA",
    "1.234",
    "0.123",
    "-0,123",
    "1,5",
    "1.234.567",
    "1 200",
    "1e999",
    "1-2",
    "5%",
    "x",
    '"7"',
    " 8 ",
    "−3",
]
ODD_ROWS = [
    "",
    "# a remark",
    "#3{0}4{0}5",
    "Mean{0}1{0}2",
    "1{0}2",
    "1{0}2{0}3{0}4",
    "a{0}b{0}c",
    '1{0}2{0}"3',
    '1{0}2{0}"a\nb"',
]


def random_table(rng):
    separator, mark = rng.choice([",.", ";,", ";.", "\t."])
    styles = [rng.choice(["{:.0f}", "{:.3f}", "{:.1f}", "{!r}", "{:.2e}", "{:,.2f}", "cage {:.0f}"]) for _ in "abc"]
    marks = str.maketrans(".,", ",.") if mark == "," else {}
    cells = [[style.format(rng.uniform(1, 3000)).translate(marks) for style in styles] for _ in range(60)]
    for _ in range(rng.choice([0, 0, 1, 3])):
        rng.choice(cells)[rng.randrange(3)] = rng.choice(ODD_CELLS)
    rows = [separator.join(f'"{cell}"' if separator in cell else cell for cell in row) for row in [list("abc"), *cells]]
    if rng.random() < 0.4:
        rows.insert(rng.randrange(8, 62), rng.choice(ODD_ROWS).format(separator))
    return "\n".join(rows), rng.choice([None, None, None, ".", ","])


def outcomes(path, decimal):
    def attempt(read):
        try:
            return read()
        except InputError as error:
            return str(error)

    found = attempt(lambda: read_table(path, decimal=decimal))
    if isinstance(found, str):
        return found
    values = [attempt(lambda name=name: repr(found.numbers(name, allow_missing=True).tolist())) for name in "abc"]
    return found.rows, values, attempt(lambda: found.labels("a"))


def test_rows_examined_by_their_form_give_what_each_row_examined_gives(tmp_path, monkeypatch):
    rng, path, fast = random.Random(1), tmp_path / "table.csv", 0
    for _ in range(300):
        text, decimal = random_table(rng)
        path.write_text(text, encoding="utf-8")
        with monkeypatch.context() as patch:
            patch.setattr(numbers, "first_of_each_form", lambda cells: range(len(cells)))
            expected = outcomes(path, decimal)
        with monkeypatch.context() as patch:
            patch.setattr(delimited, "_EXAMINED_AT_EACH_END", 4)
            patch.setattr(delimited, "_BLOCK", 7)
            patch.setattr(table, "_WORTH_PANDAS", 1)
            assert outcomes(path, decimal) == expected, text
            fast += not isinstance(expected, str) and bool(read_table(path, decimal=decimal)._plain_columns)
    assert fast > 80


def test_a_long_table_is_exact_and_few_of_its_cells_are_examined(tmp_path, monkeypatch):
    values = np.random.default_rng(1).normal(size=(100_000, 2)) * [1, 1e-9]
    np.savetxt(tmp_path / "long.csv", values, "%.17g", ",", header="a,b")
    examined, tidy = [], delimited.tidy
    monkeypatch.setattr(delimited, "tidy", lambda cell: examined.append(cell) or tidy(cell))
    found = read_table(tmp_path / "long.csv")
    assert np.array_equal([found.numbers("a"), found.numbers("b")], values.T)
    assert len(examined) < 10_000 and len(found._plain_columns) == 2


def edited_workbook(path, edit):
    book = Workbook()
    book.active.append(["n"])
    book.active.append([7])
    book.save(path)
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for name, content in parts.items():
            with archive.open(name, "w") as file:
                head, end, tail = content.partition(b"</sheetData>")
                for piece in (head, *(edit if end else ()), end, tail):
                    file.write(piece)
    return path


def test_a_workbook_with_coloured_empty_cells_far_to_the_right(tmp_path):
    book = Workbook()
    for row in range(1, 5001):
        book.active.cell(row, 1, row if row > 1 else "n")
        book.active.cell(row, 16_384).fill = PatternFill("solid", fgColor="FFFF00")
    book.save(tmp_path / "coloured.xlsx")
    assert in_little_memory(tmp_path / "coloured.xlsx") == ["4999"]


def in_little_memory(*paths):
    """For each file, its number of rows or the reason it is refused, from a process that may grow by 150 MB."""
    pytest.importorskip("resource")
    script = """if True:
        import pathlib, resource, sys, types, numpy, openpyxl
        package = sys.modules["jaxpop"] = types.ModuleType("jaxpop")
        package.__path__ = [sys.argv[1]]
        from jaxpop.errors import InputError
        from jaxpop.study.document import parse
        from jaxpop.tables.table import read_table
        from jaxpop.tables.text import read_text
        if sys.platform == "linux":
            most = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize() + 150_000_000
            resource.setrlimit(resource.RLIMIT_AS, (most, most))
        for path in map(pathlib.Path, sys.argv[2:]):
            try:
                print(parse(read_text(path)) if path.suffix == ".toml" else len(read_table(path).rows))
            except InputError as error:
                print(error)
    """
    command = [sys.executable, "-c", script, Path(jaxpop.__file__).parent, *paths]
    return subprocess.run(command, check=True, capture_output=True, text=True).stdout.splitlines()


def test_files_beyond_the_limits_are_refused(tmp_path):
    far_cell = b'<row r="%d"><c r="XFD%d"><v>1</v></c></row>'
    edits = {
        "1,048,576 rows": [b'<row r="2000000000"><c r="A2000000000"><v>1</v></c></row>'],
        "16,384 columns": [b'<row r="3"><c r="ZZZ3"/></row>'],
        "10,000,000 cells,": [far_cell % (row, row) for row in range(3, 1000)],
        "64 levels": [b"<a>" * 100_000, b"</a>" * 100_000],
        "500,000,000 bytes when unpacked": [b" " * 10**6] * 501,
    }
    files = {limit: edited_workbook(tmp_path / f"{index}.xlsx", edits[limit]) for index, limit in enumerate(edits)}
    texts = {
        "10,000,000 lines": ("long.csv", "n\n" + "1\n" * 10_000_000),
        "16,384 columns,": ("wide.csv", "a,b\n1,2\n" + "1," * 20_000),
        "32 parts": ("key.toml", "a." * 30_000 + "a = 1"),
        "32 parts,": ("heading.toml", "[" + "'a' . \"b\"." * 15_000 + "a]"),
        "500,000,000 bytes,": ("huge.csv", ""),
        "50,000,000 bytes": ("huge.toml", ""),
    }
    for limit, (name, text) in texts.items():
        files[limit] = tmp_path / name
        with files[limit].open("w") as file:
            file.write(text) or file.truncate(500_000_001)
    for limit, message in zip(files, in_little_memory(*files.values()), strict=True):
        assert f"more than {limit}" in message


def test_a_row_out_of_order_is_not_dropped_in_silence(tmp_path):
    with pytest.raises(InputError, match="not a readable"):
        read_table(edited_workbook(tmp_path / "order.xlsx", [b'<row r="2"><c r="A2"><v>8</v></c></row>']))
