"""No row or column of a table is dropped or guessed in silence, and times may be written as people write them."""

import io
import re
import zipfile
from datetime import date, datetime, time, timedelta

import numpy as np
import openpyxl
import pandas
import pytest
from reading import read_measurements

import sbml_sdde as sd
from sbml_sdde.tables.inputs import input_rows

CLEAN = [[0, 1, 2], [3, 4, 5]]
ROWS = [["time", "u"], [0, 3], [1, 4], [2, 5]]


def as_input(source):
    return [column.tolist() for column in input_rows("u", source)]


def as_data(source):
    return [column.tolist() for column in read_measurements(source, ["u", "v"]).of("u")[:2]]


@pytest.fixture(params=[as_input, as_data])
def read(request):
    return request.param


@pytest.fixture
def saved(tmp_path):
    def save(content):
        (path := tmp_path / "table").write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save


def workbook(rows, change=lambda sheet: None, results=(), awaits_calculation=True):
    """`results` are stored for the formulas, in order. XlsxWriter stores 0, and asks for a calculation."""
    book, plain, edited, stored = openpyxl.Workbook(), io.BytesIO(), io.BytesIO(), iter(results)
    for row in rows:
        book.active.append(row)
    change(book.active)
    book.calculation.fullCalcOnLoad = awaits_calculation or None
    book.save(plain)
    with zipfile.ZipFile(plain) as source, zipfile.ZipFile(edited, "w") as target:
        for name in source.namelist():
            text = source.read(name).decode()
            target.writestr(name, re.sub(r"<v ?/>|<v></v>", lambda _: f"<v>{next(stored)}</v>", text))
    return edited.getvalue()


@pytest.mark.parametrize(
    "text",
    [
        "replicate,time,u\nWT,0,3\n#2,1,4\n# 3,2,5\n",
        "replicate;time;u\n#1;0;3\n#2;1;4\n#3;2;5\n# done by Ann\n",
        "cell\ttime\tu\n#a\t0\t3\n#b\t1\t4\n#c\t2\t5\n",
        "#,time,u\n1,0,3\n2,1,4\n3,2,5\n",
        "# u,time\n3,0\n4,1\n5,2\n",
        "# t u\n0 3\n1 4\n2 5\n",
        "time,u\n0,3\n#0.5,99\n1,4\n2,5\n# times: [0, 1, 2]\n",
        "replicate,time,u\nA,0,3\nreplicate,time,u\nB,1,4\nB,2,5\n",
        "Date,2024-05-01\nTime,10:30:00\nWavelength,485,520\ntime,u\n0,3\n1,4\n2,5\n",
        "2024-03-01,10:15\ntime,u\n0,3\n1,4\n2,5\n",
        "2024-03-01 10:15,37\nt,u\n0,3\n1,4\n2,5\n",
        "Date,Time,Temperature\n2024-03-01,10:15,37\ntime,u\n0,3\n1,4\n2,5\n",
        "date,day,u\n2024-03-01,0,3\n2024-03-02,1,4\n2024-03-03,2,5\n",
        "time,u\n(min),1/min\n0,3\n1,4\n2,5\n",
        'time,u,Remarks\n0,3,\n1,4,"bubbles, 2"\n,,lamp changed\n2,5,time\n',
        "Notes,time,u\nT,0,3\n,1,4\nday,2,5\n",
        "time,u,u-sd\n0,3,1\n1,4,1\n2,5,1\n",
        "day,u\nd,nM\n0,3\n1,4\n2,5\n",
        *(
            f"u,{heading}\n3,0\n4,1\n5,2\n"
            for heading in ("day", "Hours", "year", "Zeit [h]", "t/min", "Elapsed time")
        ),
    ],
)
def test_every_row_of_data_is_read(read, saved, text):
    assert read(saved(text)) == CLEAN


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("replicate,time,u\n1,0,3\n#2,1,4\n3,2,5\n", "Line '3' .* is read as data with a label such as '#2'"),
        ("replicate,time,u\nA,0,3\n#A,0.5,9\nA,1,4\nA,2,5\n", "Line '3' .* left out as a comment"),
        ("replicate,time,u\nA,0,3\nB,1,4\nMean,2,5\n", "'Mean' on line 4 .* is read as data"),
        ("date,u\n0,3\n1,4\n2,5\n", "'date' has plain numbers"),
        ("time,u\nbaseline,low\n0,3\n1,4\n2,5\n", r"Line 2 .*'baseline', 'low'.* left out"),
        ("time,u\nmin,nM\nWT\n0,3\n1,4\n2,5\n", "Line 3 .* left out"),
        ("time,u\n,3 nM\n0,3\n1,4\n2,5\n", "Line 2 .* left out"),
    ],
)
def test_a_row_that_has_two_readings_is_named(read, saved, text, message):
    with pytest.warns(sd.AccuracyWarning, match=message):
        assert read(saved(text)) == CLEAN


@pytest.mark.parametrize("headings", ["time,u", "hours,u", "time,u\nh,nM"])
@pytest.mark.parametrize("first", ["0 h,3 nM", "t0,n.d.", "0h,<0.1", "start,3 nM", "0,3 nM"])
def test_a_first_row_that_is_not_plain_is_no_row_of_units(read, saved, headings, first):
    with pytest.raises(sd.ModelError, match=f"line {headings.count(chr(10)) + 2} .* Write a plain number"):
        read(saved(f"{headings}\n{first}\n1,4\n2,5\n"))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0 h,3 nM\n1,4\n2,5", "line 1 .* is '0 h'"),
        ("t0,n.d.\n1,4\n2,5", "line 1 .* is 't0'"),
        ("time,u,temperature\n0,,37\n1,,38", "gap: line 2"),
        ("time,temperature,U (nM)\n0,37\n1,38", "gap: line 2"),
        ("time,u\n0,.\n1,4", "gap: line 2"),
        *(
            (f"{headings}\n3,1\n4,2", "unclear which")
            for headings in ("u,u-sd", "SEM,u", "time,u (SD)", "replicate,u")
        ),
    ],
)
def test_no_other_column_stands_in_for_an_input(saved, text, message):
    with pytest.raises(sd.ModelError, match=message):
        as_input(saved(text))


@pytest.mark.parametrize("text", ["u,OD\n3,0\n4,1\n5,2", "time,dose,temperature\n0,,3\n1,,4\n2,,5"])
def test_a_guess_at_the_columns_of_an_input_is_stated(saved, text):
    with pytest.warns(sd.AccuracyWarning, match="takes its times from the column"):
        assert as_input(saved(text)) == CLEAN


@pytest.mark.parametrize("headings", ["time,cell number", "time,Se", "min,cell no,notes", "t,Se,Se-sd"])
def test_the_only_values_are_the_input_whatever_their_heading(saved, headings):
    assert as_input(saved(f"{headings}\n0,3\n1,4\n2,5")) == CLEAN


@pytest.mark.parametrize(
    "text",
    [
        "day,time,u\n1,8:00,1\n2,9:00,2\n3,10:00,3",
        "time,d,u\n8:00,1,1\n9:00,2,2",
        "day,time,u\nMon,8:00,1\nTue,9:00,2",
        "date,h,u\n2024-03-01,8,1\n2024-03-02,9,2",
        "day,h,u\n1,8,1\n2,9,2",
    ],
)
def test_half_of_a_time_is_not_dropped(read, saved, text):
    with pytest.raises(sd.ModelError, match=r"has times in the columns|has the column '(day|d|h)'"):
        read(saved(text))


def test_an_input_names_the_times_that_it_leaves_out(saved):
    with pytest.warns(sd.AccuracyWarning, match="'time' and 'day' .* only 'time' is read"):
        assert as_input(saved("day,time,u\n1,0,3\n1,1,4\n2,2,5")) == CLEAN


def test_row_numbers_do_not_pass_for_times():
    with pytest.warns(sd.AccuracyWarning, match="only numbers its rows"):
        as_input(pandas.DataFrame({"time": [0, 10], "u": [3, 4]})["u"])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time,u,v\n0,3,\n1,4,\n2,5,", "no value for 'v'"),
        ("time,observable,value\n0,u,3\n1,u,4\n2,u,5\n2,v,NA", "no value for 'v'"),
        ("date,hour,u\n2024-03-01,0,3\n2024-03-02,1,4\n2024-03-03,2,5", "'date' is only a label"),
        (",time,u\nWT,0,3\nWT,1,4\nKO,2,5", "'WT', 'KO' in a first column"),
    ],
)
def test_a_column_that_a_fit_leaves_out_is_named(saved, text, message):
    with pytest.warns(sd.AccuracyWarning, match=message):
        assert as_data(saved(text)) == CLEAN


def test_a_point_or_a_dash_is_a_missing_value(saved):
    text = "time,u,v\n0,3,.\n0.5,.,1\n1,4,\u2013\n2,5,--"
    assert as_data(saved(text)) == as_data(pandas.read_csv(io.StringIO(text))) == CLEAN


@pytest.mark.parametrize(
    ("heading", "cells", "times", "said"),
    [
        ("time", ["0:00:00", "0:09:19", "25:30:00"], [0, 559 / 3600, 25.5], "hours since 0:00:00"),
        ("Time (min)", ["0:00:00", "0:09:19.5", "1.00:00:00"], [0, 559.5 / 60, 1440], "minutes since"),
        ("Time [s]", ["0:00", "9:19", "61:00"], [0, 559, 3660], "seconds since"),
        ("time", ["0:00", "9:30", "1:15 PM"], [0, 9.5, 13.25], "hours since"),
        ("date", ["2024-02-28", "2024-02-29", "2024-03-02"], [0, 1, 3], "days since 2024-02-28,"),
        ("Date", ["1.2.2024", "2.2.2024", "1.3.2024"], [0, 1, 29], "days since 2024-02-01"),
        ("day", ["1/12/24", "1/13/24", "2/1/24"], [0, 1, 20], "days since 2024-01-12"),
        ("date", ["22-Jan-1978", "23 January 1978", "4-Feb-78"], [0, 1, 13], "days since 1978-01-22"),
        (
            "time",
            ["2024-03-01 23:00", "2024-03-02", "2024-03-02T01:30:00"],
            [0, 1, 2.5],
            "hours since .* 23:00",
        ),
        ("time", ["2024-03-31T01:00+01:00", "2024-03-31T03:00+02:00", "2024-03-31T02:00Z"], [0, 1, 2], "UTC"),
        ("date", ["13/03/24", "14/03/24", "16/03/24"], [0, 1, 3], "days since 2024-03-13"),
        ("date,time", ["2024-03-01,0:00", "2024-03-01,12:00", "2024-03-02,0:00"], [0, 12, 24], "hours"),
        ("date,time", ["2024-03-01,0:00", "2024-03-01,9:00", "2024-03-02,30:00"], [0, 9, 30], "hours"),
        ("date,Elapsed time", ["2024-03-01,0:00", "2024-03-02,1:00", "2024-03-03,2:00"], [0, 1, 2], "hours"),
        ("date,time", ["2024-03-01,09:00", "2024-03-01,10:00", "2024-03-02,11:00"], [0, 1, 26], "hours"),
    ],
)
def test_clock_times_and_dates_are_read_in_a_stated_unit(read, saved, heading, cells, times, said):
    text = f"{heading},u\n" + "".join(
        f"{cell},{value}\n" for cell, value in zip(cells, CLEAN[1], strict=True)
    )
    with pytest.warns(sd.AccuracyWarning, match=said):
        np.testing.assert_allclose(read(saved(text)), [times, CLEAN[1]], rtol=1e-12)


@pytest.mark.parametrize(
    ("cells", "times"),
    [
        ([time(0), time(1, 30), datetime(1900, 1, 1, 1)], [0, 1.5, 25]),
        ([timedelta(0), timedelta(minutes=90), timedelta(hours=49)], [0, 1.5, 49]),
        ([date(2024, 2, 28), date(2024, 2, 29), date(2024, 3, 2)], [0, 1, 3]),
    ],
)
def test_the_times_of_a_workbook_are_read(read, saved, cells, times):
    with pytest.warns(sd.AccuracyWarning, match="are taken as"):
        assert read(saved(workbook([ROWS[0], *zip(cells, CLEAN[1], strict=True)]))) == [times, CLEAN[1]]


@pytest.mark.parametrize(
    ("index", "times"),
    [
        (pandas.to_timedelta([-1, 0, 30], "h"), [-1, 0, 30]),
        (pandas.date_range("2024-02-28", periods=3), [0, 1, 2]),
    ],
)
def test_the_times_of_pandas_are_read(read, index, times):
    with pytest.warns(sd.AccuracyWarning, match="are taken as"):
        assert read(pandas.Series(CLEAN[1], index.rename("time"), name="u")) == [times, CLEAN[1]]


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (("1/2/2024", "1/3/2024"), "its day or its month first"),
        (("2024-02-28", "2024-02-30"), "line 3 .* is no date"),
        (("24-03-01", "24-03-02"), "its year first or last"),
        (("24.03.30", "24.04.01"), "its year first or last"),
        (("23:00", "0:00"), "from 23:00 to 0:00 at line 3 .* midnight"),
        (("10:00 PM", "2:00 AM"), "line 3 .* midnight"),
        (("0:30", "45"), "line 3 .* Write all times alike"),
    ],
)
def test_times_with_no_one_reading_are_refused(read, saved, cells, message):
    with pytest.raises(sd.ModelError, match=message):
        read(saved("time,u\n{},3\n{},4".format(*cells)))


def test_a_number_is_no_date_for_a_clock_time(read, saved):
    with pytest.raises(sd.ModelError, match=r"line 2 .* 'date', is '45372'. Give every row a date"):
        read(saved("date,time,u\n45372,8:00,3\n45373,9:00,4"))


def test_a_clock_that_goes_back_is_named(saved):
    with (
        pytest.warns(sd.AccuracyWarning, match="taken as hours"),
        pytest.warns(sd.AccuracyWarning, match="from 18:00 to 9:00 at line 4 .* of one day"),
    ):
        assert as_data(saved("time,u\n16:00,3\n18:00,4\n9:00,5"))[0] == [9, 16, 18]


def test_replicates_on_two_dates_keep_their_elapsed_times(saved):
    rows = "".join(f"2024-03-0{day},{hour}:00:00,1\n" for day in (1, 2) for hour in (0, 3, 6))
    with pytest.warns(sd.AccuracyWarning, match="hours since 0:00:00"):
        assert as_data(saved(f"date,Elapsed time,u\n{rows}"))[0] == [0, 0, 3, 3, 6, 6]
    with pytest.raises(sd.ModelError, match=r"start at 0:00 on every date.* 'Elapsed time'"):
        as_data(saved(f"date,time,u\n{rows}"))


def test_a_log_on_another_sheet_is_no_table(read, saved):
    def with_log(*entry):
        def add(sheet):
            log = sheet.parent.create_sheet("log")
            log.append(["date", "time", "what"])
            log.append([date(2024, 3, 1), time(9), *entry])

        return saved(workbook(ROWS, add))

    assert read(with_log("seeded")) == CLEAN
    with pytest.warns(sd.AccuracyWarning, match="though 'log' has times too"):
        assert read(with_log("fed", 5)) == CLEAN


def test_the_unit_that_a_model_declares_is_that_of_clock_times(saved):
    hes1 = sd.example("hes1")  # Its time is in minutes.
    with pytest.warns(sd.AccuracyWarning, match="taken as minutes"):
        driven = hes1.with_input("alpha_m", saved("time,alpha_m\n0:00:00,1\n1:30:00,2"))
    assert driven == hes1.with_input("alpha_m", pandas.Series([1, 2], [0, 90]))
    with pytest.warns(sd.AccuracyWarning, match="times in hours, but the model declares minutes"):
        hes1.with_input("alpha_m", saved("hour,alpha_m\n0,1\n1.5,2"))


def test_an_outbreak_by_day_is_read(data):
    found = read_measurements(data / "data" / "influenza1978.csv", ["in_bed", "convalescent"])
    assert found.of("in_bed")[0].tolist() == [*range(1, 15)]
    assert found.of("in_bed")[1].max() == 298


FORMULAS = [["time", "u"], [0, 3], [1, "=B2+1"], [2, "=B3+1"]]


def test_placeholders_for_formulas_are_no_values(read, saved):
    with pytest.raises(sd.ModelError, match="never computed, on line '3', '4'"):
        read(saved(workbook(FORMULAS, results=[0, 0])))
    with pytest.warns(sd.AccuracyWarning, match="line '4' are read as 0"):
        read(saved(workbook(FORMULAS, results=[4, 0])))
    assert read(saved(workbook(FORMULAS, results=[4, 5]))) == CLEAN
    assert read(saved(workbook(FORMULAS, results=[0, 0], awaits_calculation=False)))[1] == [3, 0, 0]


def test_a_formula_outside_the_table_does_no_harm(read, saved):
    assert read(saved(workbook([["Mean", "=AVERAGE(B3:B5)"], *ROWS], results=[0]))) == CLEAN


def merging(*ranges):
    return lambda sheet: [*map(sheet.merge_cells, ranges)]


def test_merged_labels_and_times_fill_their_rows(saved):
    rows = [["cell", "time", "observable", "value"], ["a", 5, "u", 1], [None, None, "v", 2]]
    rows += [["b", None, "v", 3], [None, None, "u", 4]]
    found = read_measurements(saved(workbook(rows, merging("A2:A3", "A4:A5", "B2:B5"))), ["u", "v"])
    assert (found.cells, found.times.tolist()) == (["a", "a", "b", "b"], [5] * 4)


def test_a_merged_measurement_counts_once_and_a_merged_heading_heads_replicates(saved):
    rows = [["Blot 3"], ["time", "u", None, "v"], [0, 3, None, 1], [0, None, None, 2], [1, None, 4], [2, 5]]
    assert as_data(saved(workbook(rows, merging("A1:D1", "B2:C2", "B3:B4")))) == CLEAN


@pytest.mark.parametrize(
    ("hide", "message"),
    [
        (lambda sheet: sheet.row_dimensions.group(3, hidden=True), "hidden or filtered rows, on line '3'"),
        (lambda sheet: sheet.column_dimensions.group("B", hidden=True), "Column 'u' .* is hidden"),
    ],
)
def test_what_is_hidden_is_named(read, saved, hide, message):
    with pytest.warns(sd.AccuracyWarning, match=message):
        assert read(saved(workbook(ROWS, hide))) == CLEAN


def test_formatting_far_from_the_table_is_no_content(read, saved):
    def paint(sheet):
        for line in (*range(1, 400), 1_000_000):
            sheet.cell(line, 16_384).number_format = "0.00"

    assert read(saved(workbook(ROWS, paint))) == CLEAN
    with pytest.raises(sd.ModelError, match="past the limit"):
        read(saved(workbook(ROWS, lambda sheet: sheet.cell(1000, 16_384, 1))))


@pytest.mark.parametrize("start", [b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1", b"<html><table>"])
def test_an_xls_file_gets_the_way_to_save_it(read, saved, start):
    with pytest.raises(sd.ModelError, match=r"\.xls\b.* Save As.* \.xlsx"):
        read(saved(start + bytes(600)))
