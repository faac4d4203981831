import csv
import datetime
import io

import numpy as np
import openpyxl
import pytest

from surrogate import InputError, SurrogateWarning, read_table
from surrogate.tables import reader
from surrogate.tables.writer import to_csv

CLEAN = "Température,p\n1.5,1200.25\n-0.25,3e-05\n"
EXPECTED = {"Température": [1.5, -0.25], "p": [1200.25, 3e-5]}


@pytest.fixture
def read(tmp_path):
    def run(content, columns=tuple(EXPECTED), **options):
        path = tmp_path / "table.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_table(path, columns, **options)

    return run


def plain(table):
    return {name: column.tolist() for name, column in table.items()}


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(codec) for codec in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32")),
        *(CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\n\n,\n", ",\n")),
        *(CLEAN.replace(",", mark) for mark in (";", "\t", " , ", "|", "   ")),
        CLEAN.replace(",", ";").replace(".", ","),
        "sep=;\n" + CLEAN.replace(",", ";"),
        "Export of unit 7, 2024\n\n" + CLEAN.upper(),
        'Température,p\n"1,5","1.200,25"\n"\u22120,25","3E-05"\n',
        'Température,p\n1.5,"1,200.25"\n-.25,3D-05\n',
        "Température;p\n1,5;1\u00a0200,25\n-0,25;0,00003\n",
        'time,p,Tempe\u0301rature,note\n01/02/2024 10:00,1200.25,1.5,"a\nb"\nlater,3e-5,-0.25,\n',
    ],
)
def test_each_form_gives_the_clean_result(read, content):
    assert plain(read(content)) == EXPECTED


@pytest.mark.parametrize("codec", ["cp1252", "mac_roman", "cp850"])
def test_a_code_page_is_recognized_by_the_wanted_names(read, codec):
    with pytest.warns(SurrogateWarning, match=f"read as {codec}"):
        assert plain(read(CLEAN.encode(codec))) == EXPECTED
    assert plain(read(CLEAN.encode(codec), encoding=codec)) == EXPECTED


@pytest.mark.parametrize("header", ["Température,p\n[°C],bar", "Température (°C),p [bar]"])
def test_units_are_kept(read, header):
    table = read(CLEAN.replace("Température,p", header))
    assert (plain(table), table.units) == (EXPECTED, {"Température": "°C", "p": "bar"})


def test_dropped_rows_are_named_with_their_reasons(read):
    with pytest.warns(SurrogateWarning, match=r"2 where 'a' is not a number.*line 2, 4"):
        table = read("run,a,b\n1,Bad,#N/A\n2,1,2\n3,inf,1\n4,3,\n5,5,6\nTotal,9,9\n", ["a", "b"])
    assert (plain(table), table.lines.tolist()) == ({"a": [1, 5], "b": [2, 6]}, [3, 6])
    assert sorted(table.dropped.values()) == [[2, 4], [5], [7]]


def test_a_status_column_is_honoured_or_pointed_out(read):
    content = "a,Run Status,code\n1,OK,0\n2,diverged,1\n3,ok ,0.0\n"
    with pytest.warns(SurrogateWarning, match="'Run Status'.*looks like a status"):
        assert plain(read(content, ["a"])) == {"a": [1, 2, 3]}
    with pytest.warns(SurrogateWarning, match="is 'diverged'"):
        assert plain(read(content, ["a"], status="run status")) == {"a": [1, 3]}
    with pytest.raises(InputError, match="which values mean success"):
        read(content, ["a"], status="code")
    with pytest.warns(SurrogateWarning):
        assert plain(read(content, ["a"], status="code", good=[0])) == {"a": [1, 3]}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("a,b\n", "no usable row"),
        ("a,bb\n1,2\n", "Did you mean 'bb'"),
        ("a,b,a\n1,2,3\n", "columns 1 and 3"),
        ("a,b\n1,5,2,5\n", "line 2, has 4 cells"),
        ("a;b\n1,5;2.5\n", "mixes decimal marks"),
        ("a;b\n1,500;2\n", "'1,500' in line 2 may be a fraction or thousands"),
        ("a;b\n1.500;2\n", "fraction or thousands"),
        ('a,b,c\n1,2,"x\n3,4,y\n5,6,z\n', "quotation mark"),
        ("a,b\n2024-01-01,1\n2024-01-02,2\n", "such as '2024-01-01'"),
        (b"PK\x03\x04 not a workbook", "cannot be opened"),
    ],
)
def test_what_is_ambiguous_or_broken_is_explained(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content, ["a", "b"])


def test_options_settle_the_ambiguities(read):
    assert plain(read("a;b\n1.500;2\n", ["a"], decimal=",")) == {"a": [1500]}
    assert plain(read("T,t\n1,2\n", ["t", "T"])) == {"t": [2], "T": [1]}


def test_the_size_limit(read, monkeypatch):
    monkeypatch.setattr(reader, "MAX_BYTES", 10)
    with pytest.raises(InputError, match="over the limit"):
        read(CLEAN)


def test_a_workbook(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "runs.xlsx"
    book.active.append(["Notes only"])
    sheet, when = book.create_sheet("Runs"), datetime.datetime(2024, 2, 1, 10, 30)
    for row in [["A title"], [], ["time", *EXPECTED], [when, "1,5", 1200.25], [when, -0.25, 3e-5]]:
        sheet.append(row)
    book.save(path)
    table = read_table(path, list(EXPECTED), text=["time"])
    assert (plain(table), table.text["time"][0]) == (EXPECTED, "2024-02-01 10:30:00")
    book.copy_worksheet(sheet)
    book.save(path)
    with pytest.raises(InputError, match="Name one"):
        read_table(path, list(EXPECTED))
    assert read_table(path, list(EXPECTED), sheet="Runs").lines.tolist() == [4, 5]


def test_random_numbers_survive_a_round_trip_and_text_is_no_formula(read):
    r = np.random.default_rng(0)
    values = r.normal(size=9000) * 10.0 ** r.integers(-30, 30, 9000)
    text = to_csv({"=x": values, "note": ["=1+1", "@a", " -b"] * 3000})
    assert all(row[1][0] == "'" for row in list(csv.reader(io.StringIO(text)))[1:])
    assert text.startswith("'=x,")
    np.testing.assert_array_equal(read(text, ["=x"])["=x"], values)
