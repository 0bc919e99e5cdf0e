"""Data as people save them give the clean table's measurements, or name the cause."""

import io

import numpy as np
import openpyxl
import pandas
import pytest

import sbml_sdde as sd
from sbml_sdde.tables.inputs import input_rows
from sbml_sdde.tables.measurements import read_table

KNOWN = ["X", "T", "[X]", "k"]
CLEAN = {"T": [[0, 2.5], [7, 1.234], [0.5, 0.5]], "X": [[0, 2.5, 2.5], [1, 2, 3], [np.nan] * 3]}
ROWS = [["time", "X", "T", "T-sd"], [0, 1, 7, 0.5], [2.5, 2, 1.234, 0.5], [2.5, 3, None, None]]


def workbook(*sheets):
    book, file = openpyxl.Workbook(), io.BytesIO()
    for rows in sheets:
        sheet = book.create_sheet()
        for row in rows:
            sheet.append(row)
    book.save(file)
    return file.getvalue()


def read(data, folder, **options):
    if isinstance(data, str | bytes):
        (path := folder / "data").write_bytes(data.encode() if isinstance(data, str) else data)
        data = path
    return read_table(data, KNOWN, **options)[0]


@pytest.mark.parametrize(
    "data",
    [
        "time,X,T,T-sd\n0,1,7,0.5\n2.5,2,1.234,0.5\n2.5,3,,\n",
        "\ufeffBlot 3; May\r\n\r\nTime (min);T;T SD;X (nM)\r\n2,5;;;3\r\n2,5;1,234;0,5;2\r\n;;;\r\n0;7;0,5;1\r\n",
        "Time\tX\tX\tT\tT_sd\treplicate\n0\t\t1\t7\t0.5\ta\n2.5\t3\t2\t1.234\t0.5\tb\n9\tNA\t\t\t\t\n",
        "time,observable,value,sd\n0,T,7,0.5\n2.5,T,1.234,0.5\n0,X,1,\n2.5,X,3,\n2.5,X,2,\n",
        "My data\nObservable;Time;Value;SD\nT;2,5;1,234;0,5\nT;0;7;0,5\nX;0;1;\nX;2,5;3;\nX;2,5;2;\nX;4;;\n",
        ",time,X-mean,T,T-sd\n0,0,1,7,0.5\n1,2.5,2,1.234,0.5\n2,2.5,3,,\n",
        "time,X (rep 1),X (rep 2),T (mean),T (SD)\n0,1,,7,0.5\n2.5,2,3,1.234,0.5\n",
        "time,X,X,T,T\nmin,nM,nM,mean,SEM\n0,1,,7,0.5\n2.5,2,3,1.234,0.5\n",
        workbook(ROWS),
        workbook([["Notes"]], [["Blot 3"], [], *([None, *row] for row in ROWS)]),
        pandas.DataFrame(ROWS[1:], columns=ROWS[0]),
        pandas.DataFrame(ROWS[:0:-1], columns=ROWS[0]).convert_dtypes().set_index("time"),
        pandas.read_csv(io.StringIO("time,X,X,T,T-sd\n0,1,,7,0.5\n2.5,3,2,1.234,0.5")),
    ],
    ids=range(13),
)
def test_a_table_as_people_save_it(data, tmp_path):
    found = read(data, tmp_path)
    np.testing.assert_equal({name: np.array(found.of(name)).tolist() for name in found.observables}, CLEAN)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ("time,x\n0,1\n1,2", "column 'x', .* Did you mean 'X'"),
        ("time,observable,value\n0,X,1\n1,Z,2", "line 3 .* names 'Z'"),
        ("time,observable,value,dose\n0,X,1,2", "column 'dose'"),
        ("when,X\n0,1\n1,2", "one column headed 'time'"),
        ("time,X,X (CV %)\n0,1,5\n1,2,5", r"columns 'X' and 'X \(CV %\)'"),
        ("time,X,X\nmin,WT,KO\n0,1,5\n1,2,5", r"'X \(WT\)' and 'X \(KO\)'"),
        ("T,X\n0,1\n1,2", "one column headed 'time'"),
        ("time,observable,value\n", "no rows under them"),
        ("time,observable,value\n0,X,1\n1,,2", "line 3 .* is blank"),
        ("0,1\n1,2", "no headings"),
        ("time,X\n0,1\n,2", "time at line 3 .* is missing"),
        (
            "time,X\n0,1\n1,<LOD",
            "line 3 .* is '<LOD'. Write a plain number, or the limit as one, such as <0.1",
        ),
        ("time,X,X-sd\n0,1,0\n1,2,1", "SD of 'X' at time 0 is 0"),
        ("time,X,X-sd\n0,1,1\n1,2,", "none at time 1"),
        ("time,X,T-sd\n0,1,1\n1,2,1", "0 columns of 'T'"),
        ("time\tX\t\n0\t1\t5\n1\t2\t6", "no heading for column 3"),
        (workbook(ROWS, ROWS), "tables on the sheets 'Sheet1', 'Sheet2'"),
        (workbook([*ROWS, [3, "=B2*2"]]), "never computed, on line '5'"),
        (workbook(ROWS)[:900], "cannot be read"),
        (
            pandas.DataFrame({"time": [0, 1], "X": ["1", "high"]}),
            "row 2 of the table, in column 'X', is 'high'",
        ),
        (pandas.DataFrame({"time": [0, 1]}), "no measurements"),
        ([[0, 1]], "The data are a list"),
    ],
    ids=range(22),
)
def test_a_wrong_table_names_the_cause(data, message, tmp_path):
    with pytest.raises(sd.ModelError, match=message):
        read(data, tmp_path)


def test_an_input_may_be_a_workbook(tmp_path):
    (path := tmp_path / "u.xlsx").write_bytes(workbook([["time", "u"], [0, 1.234], [1200, 1e-5]]))
    assert [column.tolist() for column in input_rows("u", path)] == [[0, 1200], [1.234, 1e-5]]


LIMITS = [[1, 2, 3, np.inf], [0.125, 1.5, 100, 2.5], [-2, 0, 2, -1]]
TYPED = [["time", "X"], [1, "< 0,125"], [2, 1.5], [3, ">100"], ["inf", "\u2264 2,5"]]


@pytest.mark.parametrize(
    "data",
    [
        "time,X\n1,<0.125\n2,1.5\n3,>100\ninf,<=2.5\n",
        "Plate 3\nTime (h);X\nh;nM\nInf;\u22642,5\n1;< 0,125\n2;1,5\n3;> 1e2\n",
        "time\tX\n\u221e\t=<2.5\n1\t\uff1c.125\n2\t1.5\n3\t>\xa0100\n",
        "time,observable,value\n1,X,<0.125\n2,T,<7\n2,X,1.5\n3,X,>100\ninfinity,X,<= 2.5\n",
        workbook(TYPED),
        pandas.DataFrame(TYPED[1:], columns=TYPED[0]),
        pandas.DataFrame({"time": [np.inf, 3, 2, 1], "X": ["<=2.5", ">100", "1.5", "<0.125"]}),
    ],
    ids=range(7),
)
def test_limits_and_times_at_rest_as_people_write_them(data, tmp_path):
    found = read(data, tmp_path)
    assert [one.tolist() for one in (*found.of("X")[:2], found.censoring_of("X"))] == LIMITS


@pytest.mark.parametrize(
    ("text", "limit"),
    [("time;X\n1;>1.000\n2;0,5", 1000), ("time,X\n1,>1.000\n2,>0.5", 1), ("time,X\n1,>1\n2,>1", 1)],
)
def test_a_limit_follows_the_decimal_mark_of_its_table(text, limit, tmp_path):
    assert read(text, tmp_path).of("X")[1][0] == limit


@pytest.mark.parametrize(
    ("data", "message"),
    [
        *(
            (f"time,X\n0,{word}\n1,2", "line 2 .* such as <0.1")
            for word in ("BLQ", "> ULOQ", "n.d.", "<0.1 nM")
        ),
        (
            workbook([["time", "X"], [0, 1.5], [1, ">1,000"]]),
            "line 3 .* decimal mark or a thousands separator",
        ),
        ("time,X\n0,1\n<1,2", "line 3 .* in column 'time', is '<1'"),
        ("time,X\n0,1\n-inf,2", "line 3 .* is '-inf'"),
        ("time,X,X-sd\n0,1,1\n1,2,<1", "line 3 .* in column 'X-sd', is '<1'"),
        ("X,T\n0,1\n1,2", "For a steady state, the time is inf"),
    ],
    ids=range(9),
)
def test_a_limit_that_is_no_number_names_its_cell(data, message, tmp_path):
    with pytest.raises(sd.ModelError, match=message):
        read(data, tmp_path)


@pytest.mark.parametrize(
    "data",
    [
        "X\n3\n0\n1.5\n",
        "Experiment 3 of 4\r\n\r\nX (spots)\r\n3\r\n0\r\n1,5\r\n",
        "cell,X\na,3\nb,0\nc,1.5\n",
        "cell;X;T\n1;3;\n2;0;1\n3;1,5;2\n",
        "X,k\n3,5\n0,2\n1.5,2\n",
        ",X\n0,3\n1,0\n2,1.5\n",
        "observable,value\nT,4\nX,3\nX,0\nX,1.5\n",
        workbook([["Notes"]], [["smFISH"], ["X"], [3], [0], [1.5]]),
        pandas.Series([3, 0, 1.5], name="X"),
        "Plate,1\ntime,X\ninf,3\ninf,0\ninf,1.5\n",
    ],
    ids=range(10),
)
def test_cells_without_times_are_at_rest(data, tmp_path):
    times, values, _ = read(data, tmp_path, may_lack_times=True).of("X")
    assert (times.tolist(), values.tolist()) == ([np.inf] * 3, [0, 1.5, 3])


def test_a_limit_in_the_first_row_of_cells_is_no_unit(tmp_path):
    assert read("cell,X\nd,<2\ne,3\n", tmp_path, may_lack_times=True).of("X")[1].tolist() == [2, 3]


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ("cell,X\na,3\nb,2\nTotal,5\n", "The row 'Total' on line 4"),
        (pandas.DataFrame({"X": range(20)}, [5] * 10 + [30] * 10), "at rest. If '5', '30' in its index"),
        (",X\n" + "5,1\n30,2\n" * 10, "at rest. If '5', '30' in its index or first column"),
    ],
    ids=range(3),
)
def test_what_may_not_be_cells_at_rest_is_named(data, message, tmp_path):
    with pytest.warns(sd.AccuracyWarning, match=message):
        read(data, tmp_path, may_lack_times=True)
