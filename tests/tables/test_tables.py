import csv
import io
import re
import subprocess
import sys
from datetime import datetime
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, seed, settings
from hypothesis import strategies as st
from openpyxl import Workbook

from jaxpop.errors import InputError
from jaxpop.tables.table import read_table
from jaxpop.tables.text import read_text

CLEAN = "day,site,n\n0,Süd,1200.5\n2,Nord,7\n"


@pytest.fixture
def saved(tmp_path):
    def save(content):
        path = tmp_path / "counts.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return save


@pytest.fixture
def workbook(tmp_path):
    def save(**sheets):
        book = Workbook()
        for name, rows in sheets.items():
            sheet = book.create_sheet(name)
            for row in rows:
                sheet.append(row)
        book.save(tmp_path / "counts.xlsx")
        return tmp_path / "counts.xlsx"

    return save


def fails(*parts):
    return pytest.raises(InputError, match=".*".join(map(re.escape, parts)))


@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "utf-32-le", "cp1252"])
def test_text_is_decoded(saved, encoding, line_end):
    assert read_text(saved(CLEAN.replace("\n", line_end).encode(encoding))) == CLEAN


def test_unreadable_files(saved, tmp_path):
    with fails("absent.toml does not exist"):
        read_text(tmp_path / "absent.toml")
    with fails("is a folder"):
        read_text(tmp_path)
    with fails("not a text file"):
        read_text(saved(b"\x89PNG\r\n\x1a\n\x00\x00\x00\rIHDR"))
    with fails("not a readable .xlsx"):
        read_table(saved(b"PK\x03\x04 cut short"))


def test_other_scripts_need_their_code_page(saved):
    path = saved("site,n\nСевер,1\n".encode("cp1251"))
    with fails("line 2", "set encoding"):
        read_table(path)
    with fails("is unknown"):
        read_table(path, encoding="russian")
    assert read_table(path, encoding="cp1251").labels("site") == ["Север"]


@pytest.mark.parametrize(
    ("content", "lines"),
    [
        (CLEAN, [2, 3]),
        ("day;site;n\n0;Süd;1.200,5\n2;Nord;7", [2, 3]),
        ("sep=;\nday;site;n\n0;Süd;1\u00a0200,5\n2;Nord;7\n", [3, 4]),
        (" DAY \tSite\tN\t\t\n0\tSu\u0308d\t1'200.5\t\t\n\n2\tNord\t7\t\t\n\t\t\t\t\n", [2, 4]),
        ('day, site, n\n0, "Süd", "1,200.5"\n2, Nord , \uff17\n', [2, 3]),
        ("Flies; cage 2,,\n,,\n" + CLEAN + "\nSource: field book\n", [4, 5]),
        ("Cage,A\nTemperature,25\n" + CLEAN, [4, 5]),
        ("# one, two, three, four\n" + CLEAN + "# 4,Ost,9\n", [3, 4]),
        ("# " + CLEAN, [2, 3]),
        ("When,,Count\n" + CLEAN, [3, 4]),
        ("day,site,n\n(d),,[1/m2]\n0,Süd,1.2005e3\n2,Nord,7\n", [3, 4]),
        (",day,site,n\n0,0,Süd,1200.5\n1,2,Nord,7\n", [2, 3]),
        ('day,site,n,note\n0,Süd,1200.5,"wet;\ncold"\n2,Nord,7\n', [2, 4]),
    ],
)
def test_saved_forms_give_the_clean_result(saved, content, lines):
    table = read_table(saved(content))
    assert table.times("day").tolist() == [0, 2]
    assert table.labels("site") == ["Süd", "Nord"]
    assert table.numbers("n").tolist() == [1200.5, 7]
    assert table.rows == lines


@pytest.mark.parametrize(
    ("content", "decimal", "expected"),
    [
        ("t,n\n0,1.234", None, [1.234]),
        ("t;n\n0,5;1,234", None, [1.234]),
        ("t;n\n0;1.234\n1;1.234.567", None, [1234, 1234567]),
        ("t;n\n0;1,234", ",", [1.234]),
        ("t;n\n0;1,234", ".", [1234]),
        ("n\n0,5\n2", ",", [0.5, 2]),
        ("Title\nn\n\u22123\n4", None, [-3, 4]),
        ("mass, g;n\n0,5;1,5\n1,5;2,5", None, [1.5, 2.5]),
        ("Census\nn,1965,1966\n1,2,3", None, [1]),
        ("Cage,A\nHeat,25\n\nt,n\n0,3", None, [3]),
    ],
)
def test_numbers(saved, content, decimal, expected):
    assert read_table(saved(content), decimal=decimal).numbers("n").tolist() == expected


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('t,n\n0.5,"1,234"', ["line 2", "'1,234'", 'decimal = "."', "1234", 'decimal = ","', "1.234"]),
        ("t;n\n0;948\n1;1.234", ["line 3", "'1.234' is ambiguous"]),
        ("t;n\n0;0,5\n1;1.234", ["line 3", "ambiguous"]),
        ("t;n\n0;0,5\n1;0.7", ["line 3", "different decimal marks"]),
        ("t,n\n0,1,234\n1,5", ["line 2", "3 cells"]),
        ("t,n,note\n0,5,\n1,1,234,\n2,6,", ["line 3", "4 cells"]),
        ("t,n,note\n0,5\n1,1,234", ["line 2", "2 of the header's 3"]),
        ("t,n,m\n0,1,2\n1,3", ["line 3", "2 of the header's 3"]),
        ("n\n0,5\n1,5", ["line 2", 'decimal = ","']),
        ('t,n,note\n0,1,"wet\n1,2,dry', ["line 2", "quotation mark"]),
        ('t,n,note\n0,1,"\n1,2,"\n2,3,dry', ["line 2", "quotation mark"]),
        ('t,n\n0,1\n1,"2', ["line 3", "quotation mark"]),
        ("t,n,N \n0,1,2", ["line 1", "columns 2 and 3"]),
        ("t,n\n0,1\n1,2\nTotal,3", ["line 4", "total"]),
        ("t,n\n0,1\n1,2\nYhteensä,3", ["line 4", "total"]),
        ("t,n\n0,1\n1,2\n,3", ["line 4", "total"]),
        ("t,n\n0,1\n#1,2\n2,3", ["line 3", "comment"]),
        ("site,n\nA,1\n\nsite,n\nB,2", ["line 4", "repeats the header"]),
        ("t,n\ndays,flies\n0,1", ["line 1", "Keep one row of names"]),
        ("0,1\n1,2", ["line 1", "Add a header"]),
        ("t,n\n", ["no data"]),
        ("", ["is empty"]),
        ("t,n\n0,NA", ["line 2", "'NA' is a missing value"]),
        ("t,nn\n0,1", ["no column 'n'", "t, nn", "Did you mean 'nn'?"]),
        *((f"t,n\n0,{cell}", ["line 2", cell]) for cell in ["10²", "5%", "inf", "1e999", "1_0", "-", "(3)", "1 2"]),
    ],
)
def test_doubtful_tables_are_refused(saved, content, message):
    with fails("counts.csv", *message):
        read_table(saved(content)).numbers("n")


def test_column_names(saved):
    table = read_table(saved("# of adults,Death  Rate\n3,0.5\n"))
    assert table.columns == ["# of adults", "Death Rate"]
    assert table.numbers("death_rate").tolist() == [0.5]
    with fails("Did you mean 'Death Rate'?"):
        table.numbers("deth_rate")


@pytest.mark.parametrize("option", [{"decimal": ";"}, {"date_format": "%d/%m"}, {"encoding": 1252}, {"sheet": "a"}])
def test_bad_options(saved, option):
    with fails(*option):
        read_table(saved(CLEAN), **option)


def test_missing_values(saved):
    table = read_table(saved("t,n\n0,NA\n1,\n2,#N/A\n3,4\n"))
    np.testing.assert_array_equal(table.numbers("n", allow_missing=True), [np.nan, np.nan, np.nan, 4])
    with fails("line 3", "needs a label"):
        table.labels("n")


@pytest.mark.parametrize(
    ("cells", "date_format", "days"),
    [
        (["2024-03-01", "2024-02-28T12:00"], None, [1.5, 0]),
        (["01/02/2024", "13/02/2024"], None, [0, 12]),
        (["1/2/2024 12:00 AM", "1/13/2024 6:00 PM"], None, [0, 11.75]),
        (["31 Jan 2024", "1 May 2024"], None, [0, 91]),
        (["May 31, 2024", "June 2, 2024"], None, [0, 2]),
        (["2024-01-01T00:00Z", "2024-01-01 12:00+06:00"], None, [0, 0.25]),
        (["01/02/2024", "01/03/2024 06:00"], "%d/%m/%Y", [0, 29.25]),
        (["20240131", "20240201"], "%Y%m%d", [0, 1]),
        (["1990", "1991.5"], None, [1990, 1991.5]),
    ],
)
def test_times(saved, cells, date_format, days):
    path = saved("date;n\n" + "".join(f"{cell};1\n" for cell in cells))
    assert read_table(path, date_format=date_format).times("date").tolist() == days


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["01/02/2024", "01/03/2024"], ["line 2", '"%d/%m/%Y" for 2024-02-01', '"%m/%d/%Y" for 2024-01-02']),
        (["13/02/2024", "02/14/2024"], ["line 3", "not a date"]),
        (["2024-01-01", "NA"], ["line 3", "missing"]),
        (["2024-01-01T00:00Z", "2024-01-02"], ["line 3", "time zone"]),
        (["31 Dec 68", "01 Jan 69"], ["line 2", "century"]),
        (["20240131", "20240201"], ["line 2", "%Y%m%d"]),
        (["45293", "45300"], ["line 2", "Format the cells as dates"]),
    ],
)
def test_doubtful_times_are_refused(saved, cells, message):
    with fails(*message):
        read_table(saved("date;n\n" + "".join(f"{cell};1\n" for cell in cells))).times("date")


def test_workbook(workbook):
    rows = [["Flies"], [], ["Date", "cage", "n"], [datetime(2024, 1, 2), 1, 1.234], [datetime(2024, 1, 3, 6), 2, "0,5"]]
    table = read_table(workbook(notes=[["Counted weekly"]], counts=rows))
    assert (table.columns, table.rows) == (["Date", "cage", "n"], [4, 5])
    assert table.times("date").tolist() == [0, 1.25]
    assert table.labels("cage") == ["1", "2"]
    assert table.numbers("n").tolist() == [1.234, 0.5]


def test_workbook_sheets(workbook):
    path = workbook(first=[["n"], [1]], second=[["n"], [2]])
    with fails("first, second", "sheet ="):
        read_table(path)
    with fails("Did you mean 'second'?"):
        read_table(path, sheet="secnd")
    assert read_table(path, sheet="Second").numbers("n").tolist() == [2]


def test_workbook_cells_that_only_look_right(workbook):
    table = read_table(workbook(counts=[["t", "n"], [datetime(2024, 1, 2), 1], ["13/02/2024", "=B2*2"]]))
    with fails("sheet 'counts', row 3", "no saved result"):
        table.numbers("n", allow_missing=True)
    with fails("row 3", "not stored as a date"):
        table.times("t")
    with fails("row 2", "is a date"):
        table.numbers("t")


FINITE = st.floats(allow_nan=False, allow_infinity=False) | st.integers(-(10**7), 10**7).map(lambda n: n / 1000)


@seed(1)
@settings(max_examples=150, deadline=None, database=None)
@given(
    rows=st.lists(st.tuples(FINITE, FINITE), min_size=1, max_size=6),
    separator=st.sampled_from(",;\t"),
    decimal=st.sampled_from(".,"),
    grouping=st.sampled_from(["", ","]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    title=st.sampled_from(["", "Größe, 2024\r\n\r\n"]),
)
def test_round_trip_is_exact_or_asks(tmp_path_factory, rows, separator, decimal, grouping, encoding, title):
    marks = str.maketrans(".,", ",.") if decimal == "," else {}
    text = io.StringIO()
    cells = [[format(value, grouping).translate(marks) for value in row] for row in rows]
    csv.writer(text, delimiter=separator).writerows([["a", "b"], *cells])
    path = tmp_path_factory.getbasetemp() / "round_trip.csv"
    path.write_bytes((title + text.getvalue()).encode(encoding))
    for name, expected in zip("ab", zip(*rows, strict=True), strict=True):
        assert tuple(read_table(path, decimal=decimal).numbers(name)) == expected
        try:
            assert tuple(read_table(path).numbers(name)) == expected
        except InputError as error:
            assert "Set decimal" in str(error)


def test_csv_needs_no_heavy_library(saved):
    # The package's own start-up imports are set aside, so that only the reader's are measured.
    script = (
        "import sys, types; package = sys.modules['jaxpop'] = types.ModuleType('jaxpop');"
        "package.__path__ = [sys.argv[2]]; from jaxpop.tables.table import read_table;"
        "read_table(sys.argv[1]).numbers('n'); assert not {'pandas', 'openpyxl'} & set(sys.modules)"
    )
    package = Path(sys.modules[InputError.__module__].__file__).parent
    subprocess.run([sys.executable, "-c", script, saved(CLEAN), package], check=True)
