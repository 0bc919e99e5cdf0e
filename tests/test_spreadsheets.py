"""Tables as people save them give the clean table's numbers, or name the cause."""

import pytest

import sbml_sdde as sd
from sbml_sdde.tables.inputs import input_rows

TIMES, VALUES = [0, 1.5, 1200], [0.25, -3, 1e-5]


@pytest.mark.parametrize(
    "data",
    [
        b"time,u\n0,0.25\n1.5,-3\n1200,1e-5\n",
        b"0\t0.25\r\n1.5\t-3\r\n1200\t1E-05",
        b"\xef\xbb\xbfZeit;Dosis\r\n0;0,25\r\n1,5;-3\r\n1.200,0;1,00E-05\r\n;\r\n",
        "Pulse 3, 12 May 2026\n\nTime (min)\tu [\xb5M]\t\n0\t0,25\t\n\t\t\n1,5\t\u22123\t\n1 200\t0,00001\t\n".encode(
            "utf-16"
        ),
        b'sep=,\n"note","u","time"\n"a, b","0,25","0"\n,"-3","1,5"\n,"0,00001","1200"\n',
        b"Experiment;7\ntime;other;u\nmin;;nM\n0;9;0.25\n1.5;9;-3\n# a pause\n1200;;1e-5\n",
        b"# time u\n  0   0.25\n  1.5  -3\n1200  1e-5\n",
        b"Wavelength,485,520\ntime,u\n0,0.25\n1.5,-3\n1200,1e-5\n",
        b"hours,T (C)\n0,0.25\n1.5,-3\n1200,1e-5\n",
        b"dose,Time_min\n0.25,0\n-3,1.5\n1e-5,1200\n",
        b",time,dose\n0,0,0.25\n1,1.5,-3\n2,1200,1e-5\n",
    ],
)
def test_a_table_as_people_save_it(data, tmp_path):
    (path := tmp_path / "données.csv").write_bytes(data)
    assert [column.tolist() for column in input_rows("u", path)] == [TIMES, VALUES]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time,u\n0,1\n1,\n2,3", "gap: line 3"),
        ("time,u\n0,\n1,1\n2,3", "gap: line 2"),
        ("time,u\n0,1\n,2\n2,3", "line 3 .* no finite time"),
        ("time,u\n0,high\n1,1\n2,3", "line 2 .* column 'u', is 'high'"),
        ("time,u\n0,1\n2,1\n1,3", "1 follows 2 at line 4"),
        ("time,u\n0,1\n1,2\nTotal,3", "line 4 .* is 'Total'"),
        ("time,a,b\n0,1,2\n1,2,3", "unclear which columns"),
        ("time,u\n0,1,5\n1,2,5", "decimal marks"),
        ("time,u\n0,1,5\n1,2", "decimal marks"),
        ("time\tu\n0\t1,500\n1\t2,250", "decimal mark or a thousands separator"),
        ("time;u\n0;1.5\n1;2,5\n2;3.5", "line 3 .* is '2,5'"),
        ('"time"\t"u"\n"1"\t0\t5\n"2"\t10\t6', "row.names"),
        ("time\n0\n1", "no row with two numbers"),
        ("", "no row with two numbers"),
        ("PK\3\4", "workbook"),
    ],
)
def test_a_wrong_table_names_the_cause(text, message, tmp_path):
    (path := tmp_path / "u.csv").write_text(text)
    with pytest.raises(sd.ModelError, match=message):
        input_rows("u", path)
