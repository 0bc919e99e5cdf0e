"""Data as people save them give the clean table's measurements, or name the cause."""

import io

import numpy as np
import openpyxl
import pandas
import pytest

import sbml_sdde as sd
from sbml_sdde.fitting.data.measurements import read_measurements
from sbml_sdde.tables.inputs import input_rows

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


def read(data, folder):
    if isinstance(data, str | bytes):
        (path := folder / "data").write_bytes(data.encode() if isinstance(data, str) else data)
        data = path
    return read_measurements(data, KNOWN)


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
        ("time,X\n0,1\n1,<0.1", "line 3 .* is '<0.1'"),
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
