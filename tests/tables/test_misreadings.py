"""Tables that look readable in a way that would be wrong."""

import json

import numpy as np
import openpyxl
import pandas as pd
import pytest
from conftest import command, quiet

from surrogate import InputError, SurrogateWarning, read_table
from surrogate.tables.table import as_table, prepare_rows
from surrogate.tables.units_of_measure import convert


@pytest.fixture
def read(tmp_path):
    def run(content, columns=("T", "p"), **options):
        (tmp_path / "table.txt").write_text(content, encoding="utf-8")
        return read_table(tmp_path / "table.txt", columns, **options)

    return run


@pytest.mark.parametrize(
    ("content", "lines"),
    [
        ("T,p,y\n300,1,5\n310,6\n320,3,7\n330,4", "3, 5"),
        ("T p y\n300 1 5\n310 6 \n320 3 7\n", "3"),
        ("T,p,y,note\n300,1,5\n310,6,redo\n320,3,7,fine\n", "3"),
        ("T,p,note\n300,1,\n310,5,2,\n320,3,\n", "3"),
    ],
)
def test_a_row_of_the_wrong_width_is_left_out(read, content, lines):
    with pytest.warns(SurrogateWarning, match=rf"column names \(line {lines}\)"):
        assert read(content)["p"].tolist() == [1, 3]


@pytest.mark.parametrize(
    "content",
    [
        "# T p duty\n300 1 50\n310 2 60\n",
        "# T p\n1 300 1\n2 310 2\n",
        "%\tT\tp\n300\t1\n310\t2\n",
        "T (K) p [bar g] duty\n300 1 50\n310 2 60\n",
        "# T p\n# (K) (bar)\n300 1\n310 2\n",
        "T,p,\n300,1\n310,2,\n",
        "T,p,Comment\n300,1\n310,2,redone\n",
    ],
)
def test_a_header_with_more_words_than_columns(read, content):
    table = read(content)
    assert (table["T"].tolist(), table["p"].tolist()) == ([300, 310], [1, 2])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("feed rate T p\n5 300 1\n6 310 2\n", r"3 cells under 4 column names \(line 2, 3\)"),
        ("x T p\nK bar\n5 300 1\n", "line 2, has 2 units"),
        ("T,p\n300,1\np,T\n2,310\n", "line 3, starts a table"),
        ("T (K),p\n300,1\nT (C),p\n30,2\n", "line 3, starts a table"),
        ("T,p\nK,bar\n300,1\nT,p\nC,bar\n30,2\n", "line 5, starts a table"),
        ("T (K),p\nC,bar\n300,1\n", "K in its name and C below"),
    ],
)
def test_headers_that_do_not_fit_their_rows_are_refused(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


RUNS = "300,1\n", "350,5\n", "410,8\n"


def labelled(labels, rest=""):
    return "case,T,p\n" + "".join(f"{a},{b}" for a, b in zip(labels, RUNS)) + rest


@pytest.mark.parametrize("labels", ["123", ["low", "mid", "high"], ["run 1", "run 2", "run 3"]])
@pytest.mark.parametrize(
    "block",
    [
        "Mean,353.3,4.67\nStd Dev,55,3.5\n",
        "Max:,410,8\nMin:,300,1\nP95,404,7.7\n",
        "\nMittelwert,353.33,4.667\nStreuung,55.1,3.51\n",
        ",1060,14\ncount,3,3\n",
        "Total,1060,14\n",
        "count,3,3\nmean,353.333,4.66667\nstd,55.0757,3.51188\n25%,325,3\n75%,380,6.5\n",
    ],
)
def test_a_summary_block_is_left_out(read, labels, block):
    with pytest.warns(SurrogateWarning, match="the row is a summary"):
        assert read(labelled(labels, block))["T"].tolist() == [300, 350, 410]


def test_summaries_above_and_between_the_runs(read):
    content = "case,T,p\nmean,325,3\nA1,300,1\nA2,320,2\nSubtotal,620,3\nB1,330,4\nB2,350,5\n"
    with pytest.warns(SurrogateWarning, match=r"summary \(line 2, 5\)"):
        assert read(content)["p"].tolist() == [1, 2, 4, 5]


@pytest.mark.parametrize(
    "content",
    [
        labelled(["min", "design", "max"]),
        labelled("abc", "max,390,6\n"),
        labelled("123", "Max,450,8\n"),
        labelled(["partial", "total", "partial"], "total,390,6\n"),
        labelled("123", "base,333,3\n"),
        labelled(["min", "max", "min"], "max,410,8\n"),
        "T,p\n-1,-1\n1,-1\n-1,1\n1,1\n0,1\n0,-1\n0,0\n",
    ],
)
def test_cases_that_only_look_like_summaries_are_runs(read, content):
    assert len(read(content).lines) == content.count("\n") - 1


def test_a_mean_that_is_not_the_runs_mean_is_kept_and_named(read):
    with pytest.warns(SurrogateWarning, match="Line 5 .* may be a summary"):
        assert len(read(labelled("abc", "average,340,4\n")).lines) == 4


@pytest.mark.parametrize("row", ["Diverged,Diverged", "no result,", "***,***", "#REF!,Comm Fail"])
def test_fault_text_in_the_first_row_is_no_unit(read, row):
    with pytest.warns(SurrogateWarning, match=r"not a number.*line 2"):
        assert read(f"T,p\n{row}\n300,1\n").units == {}


def test_units_below_a_description_and_beside_a_fault(read):
    with pytest.warns(SurrogateWarning, match="line 2"):
        assert read("T,p\ninlet,top\ndeg C,kg/cm2\n300,1\n").units == {"T": "deg C", "p": "kg/cm2"}
    with pytest.warns(
        SurrogateWarning, match="Line 2 .* read as units, although it contains 'n/a'"
    ):
        assert read("T,p\nK,n/a\n300,1\n").units == {"T": "K"}


def test_a_workbooks_error_cells_are_named(tmp_path):
    book = openpyxl.Workbook()
    rows = [["T", "p", "error"], ["#N/A", "#DIV/0!"], [300, 1], [310, 2, "#REF!"], ["=A3", "=B3"]]
    for row in rows:
        book.active.append(row)
    book.save(tmp_path / "runs.xlsx")
    with pytest.warns(SurrogateWarning, match=r"'#N/A' \(line 2, 5\).*'#REF!' \(line 4\)"):
        table = read_table(tmp_path / "runs.xlsx", ["T", "p"], status="error")
    assert table.lines.tolist() == [3]


@pytest.mark.parametrize(
    ("name", "good"),
    [
        *((name, 0) for name in ("not_converged", "NotConverged", "non-converged", "unsuccessful")),
        *((name, 0) for name in ("infeasible", "is_invalid", "NOT OK", "convergence_failed")),
        *((name, 0) for name in ("error_no", "exit code", "diverged")),
        *((name, 1) for name in ("no_error", "error_free", "not failed", "isValid", "exit_ok")),
    ],
)
def test_a_status_is_read_by_the_sense_of_its_name(read, name, good):
    with quiet():
        table = read(f"T,p,{name}\n300,1,{good}\n310,99,{1 - good}\n", status=name)
    assert table["p"].tolist() == [1]


@pytest.mark.parametrize("name", ["exitflag", "convergence", "flag"])
def test_a_status_whose_sense_differs_between_programs_is_asked_about(read, name):
    with pytest.raises(InputError, match="which values mean success"):
        read(f"T,p,{name}\n300,1,1\n310,2,0\n", status=name)


@pytest.mark.parametrize(
    ("good", "bad"),
    [("optimal", "other"), ("", "did not converge"), ("'ok'", "'error'"), ("Normal", "Failed")],
)
def test_a_status_is_noticed_by_its_values(read, good, bad):
    content = "id,x,T,p,outcome\n" + f"1,1,300,1,{good}\n" * 5000 + f"1,1,310,2,{bad}\n"
    with pytest.warns(SurrogateWarning, match=r"'outcome'.*looks like a status.*line 5002"):
        read(content)


def test_other_words_are_no_status(read):
    content = "case,T,p,tag,result\nbase,300,1,Bad,optimal\noptimal,310,2,4.5,optimal\n"
    assert not read(content + "hot,320,3,4,optimal\n").warnings


def test_negatives_of_accountants_and_mainframes(read):
    table = read('T,p\n(9.54),9.54-\n"(1,200.5)",1e-3 -\n')
    assert (table["T"].tolist(), table["p"].tolist()) == ([-9.54, -1200.5], [-9.54, -1e-3])
    assert read("T;p\n(9,54);2,5-\n")["T"] == -9.54
    with pytest.raises(InputError, match="not a number"):
        read("T,p\n(-9.54),1\n-9.54-,1\n")


def test_a_frames_gaps_are_treated_as_a_files():
    frame = pd.DataFrame(
        {"T": [1, np.nan, 3, 4, 5], "p": [1, 2, "Bad", 4, pd.NA], "note": None}, index=list("abcde")
    )
    with pytest.warns(SurrogateWarning, match=r"1 where 'T'.*row 2\); 2 where 'p'.*row 3, 5"):
        assert as_table(frame, ["T", "p"])["p"].tolist() == [1, 4]
    with pytest.warns(SurrogateWarning):
        assert list(prepare_rows(frame, {"T": "", "p": ""}).index) == ["a", "d"]


@pytest.mark.parametrize(
    ("found", "wanted", "theirs"),
    [
        ("°C", "K", ("degC", "K")),
        ("deg F", "C", ("degF", "degC")),
        ("PSIA", "kPa", ("psi", "kPa")),
        ("barg", "psi(g)", ("bar", "psi")),
        ("t/h", "kg s-1", ("t/h", "kg/s")),
        ("m³/h", "L/min", ("m**3/h", "L/min")),
        ("kJ/kg K", "Btu/(lb·°F)", ("kJ/kg/K", "Btu_it/lb/delta_degF")),
        ("MJ/kg CO2", "kWh/t CO2", ("MJ/kg", "kWh/t")),
        ("lbmol/hr", "kmol/h", ("lb", "kg")),
        ("MMBtu/hr", "MW", ("MBtu_it/h", "MW")),
        ("%", "-", ("percent", "")),
    ],
)
def test_conversions_agree_with_pint(found, wanted, theirs):
    quantity = pytest.importorskip("pint").Quantity(7.0, theirs[0])
    assert convert(np.array(7.0), found, wanted, "x") == pytest.approx(quantity.m_as(theirs[1]))


@pytest.mark.parametrize(
    ("found", "wanted", "name"),
    [
        ("kg/h", "kmol/h", "F"),
        ("barg", "bar", "p"),
        ("Nm3/h", "m3/h", "F"),
        ("kg/kg", "mol/mol", "x"),
        ("wt%", "mol%", "x"),
        ("mw", "kW", "Q"),
        ("ML/d", "m3/h", "F"),
        ("Mg/h", "kg/h", "F"),
        ("Mm3/d", "m3/d", "F"),
        ("USD/h", "EUR/h", "cost"),
        ("°C", "K", "dT_min"),
    ],
)
def test_unsafe_conversions_are_refused(found, wanted, name):
    with pytest.raises(InputError, match=f"{name!r} is given in {found}, but is needed in"):
        convert(np.ones(1), found, wanted, name)


def test_a_capital_m_that_is_no_prefix_is_still_read(tmp_path):
    assert convert(np.array(1.0), "MOL/MIN", "kmol/h", "F") == pytest.approx(0.06)
    (tmp_path / "runs.csv").write_text("F,V\nML,Mm3\n1,2\n")
    assert read_table(tmp_path / "runs.csv", ["F", "V"]).units == {"F": "ML", "V": "Mm3"}


def test_commands_take_names_with_commas_and_convert_units(tmp_path):
    rows = [f"{T},{p},{T * p}" for T in range(100, 501, 100) for p in (1, 300, 600, 900)]
    (tmp_path / "runs.csv").write_text("\n".join(['"T, in (K)",p (kPa),"x,1"', *rows]))
    (tmp_path / "points.csv").write_text('"T, in (degC)",p (bar)\n150,2\n')
    names = ("--inputs", "T, in", "--inputs", "p", "--outputs", "x,1")
    assert command("fit", "runs.csv", *names, "--out", "s.json", cwd=tmp_path).returncode == 0
    assert json.loads((tmp_path / "s.json").read_text())["outputs"][0]["name"] == "x,1"
    done = command("predict", "s.json", "points.csv", cwd=tmp_path)
    assert "'p' is converted from bar to kPa" in done.stderr
    assert float(done.stdout.split(",")[-1]) == pytest.approx(423.15 * 200)


@pytest.mark.parametrize(
    ("name", "good", "bad"),
    [("Converged", "True", "False"), ("Failed", "No", "Yes"), ("status", "OK", "Skipped")],
)
def test_a_status_is_cited_by_its_failed_rows_in_the_files_words(read, name, good, bad):
    content = f"T,p,{name}\n1,7,{good}\n2,3,{bad}\n5,4,{bad.upper()}\n"
    with pytest.warns(SurrogateWarning, match=f"'{good}' in 1 rows .see line 3, 4 for '{bad}'"):
        read(content)
    with pytest.warns(SurrogateWarning, match="left out"):
        assert read(content, status=name).dropped == {f"'{name}' is '{bad}'": [3, 4]}


def test_a_status_of_unknown_meaning_says_what_the_cited_rows_hold(read):
    with pytest.warns(SurrogateWarning, match="see line 2 for 'TRUE'"):
        read("T,p,flag\n1,7,TRUE\n2,3,FALSE\n5,4,FALSE\n")


def test_a_short_row_keeps_its_label_and_takes_no_number_for_one(read):
    with pytest.warns(SurrogateWarning, match="left out"):
        table = read("T,p,case\n1,7,a\n2,b\n5,4\n3,,d\n6,1,e\n", text=["case"])
    assert table.text == {"case": ["a", "e"]}
    assert table.dropped_text == {"case": {3: "b", 4: "", 5: "d"}}


def test_a_run_below_a_short_row_is_not_set_apart_as_a_summary(read):
    with pytest.warns(SurrogateWarning, match="left out"):
        assert read("T,p\n1,1\n2,1\n3,1\n4\n1,1\n").lines.tolist() == [2, 3, 4, 6]
