"""Tables of tracked series, as labs lay them out."""

import numpy as np
import pandas
import pytest
from tracked_cases import IN_AND_OUT, as_table

import sbml_sdde as sd

TIMES = [1, 2, 3.5]
VALUES = np.array([[3, 5, 4], [np.nan, 2, 6], [4, 7, np.nan]])
LONG = as_table(TIMES, VALUES, "y")
SEEN = {"y": "poisson(X)"}


def score(table, observables=SEEN):
    return sd.log_likelihood(
        IN_AND_OUT, table, observables=observables, tracked=True, method="exact", seed=1, paths=500
    )


def wide(*headings):
    return pandas.DataFrame([TIMES, *VALUES], ["Time [h]", *headings]).T


@pytest.mark.parametrize(
    "table",
    [
        wide("Track 0", "Track 12", "Track 2"),
        wide(3, 1, 2),
        wide("y", "y", "y"),
        wide("y", "y.1", "y.2"),
        wide("A1", "A2", "B1").assign(B2=np.nan, notes="fine"),
        wide("cell_1", "cell_2", "cell_3").set_index("Time [h]"),
        LONG.sample(frac=1, random_state=1),
        LONG.rename(columns={"cell": "TrackID"}),
        LONG.rename(columns={"cell": "replicate"}),
        LONG.assign(cell=np.repeat([1, 2, 1], 3), replicate=np.repeat(["a", "a", "b"], 3)),
        LONG.melt(["cell", "time"], var_name="observable"),
    ],
)
def test_every_layout_gives_the_same_number(table, tmp_path):
    assert score(table) == score(LONG)
    table.to_csv(tmp_path / "cells.csv", sep=";", decimal=",", index=bool(table.index.name))
    assert score(tmp_path / "cells.csv") == score(LONG)


def test_a_column_for_each_cell_may_have_its_sds():
    sds = [0.5, 1, 2]
    table = wide("c1", "c2", "c3").assign(**{f"c{n + 1}-sd": sd for n, sd in enumerate(sds)})
    assert score(table, {"y": "X"}) == score(LONG.assign(**{"y-sd": np.repeat(sds, 3)}), {"y": "X"})


@pytest.mark.parametrize(
    ("table", "observables", "message"),
    [
        (wide("c1", "c2", "mean"), SEEN, "column 'mean', which is neither"),
        (wide("in_bed", "convalescent", "dead"), SEEN, "column 'in_bed', which is neither"),
        (wide("c1", "c2", "c3"), None, "If each is a cell, say what they measured"),
        (wide("c1", "c2", "c3"), SEEN | {"z": "X"}, "If each is a cell, say what they measured"),
        (wide("c1", "c2", "c3").replace(7, 7.5), SEEN, "row 2 of the table, in column 'c3', is 7.5"),
        (LONG.assign(cell=[1, None, None] * 3), SEEN, "at time 2 has no `cell` label"),
        (LONG.rename(columns={"y": "ch1"}).assign(ch2=1), SEEN, "so 'ch1', 'ch2' cannot be cells too"),
        (wide("c1", "c2", "X"), SEEN, "cannot be paired into cells: it has 1 for 'X', and 2 for 'y'"),
        (wide("y", "y", "X"), SEEN, "cannot be paired into cells"),
        (wide("a", "b", "c").assign(d=1, e=1, Average=2), SEEN, "column 'Average', which is neither"),
        (wide("c1", "c2", "Mean (n=2)"), SEEN, "column 'Mean \\(n=2\\)', which is neither"),
        (LONG.assign(track=1), SEEN, "'cell', 'track'. Keep only the one"),
        (LONG[:2], {"y": "X"}, "too few measurements"),
        (LONG.replace(3.5, np.inf), SEEN, "cannot have the time inf"),
        (LONG.drop(columns="time"), SEEN, "needs exactly one column headed 'time'"),
    ],
)
def test_an_unclear_table_is_refused(table, observables, message):
    with pytest.raises(sd.ModelError, match=message):
        score(table, observables)


def test_cells_without_labels_are_not_taken_for_one_in_silence():
    with pytest.warns(sd.AccuracyWarning, match="'y' has several values at time 1"):
        score(LONG.drop(columns="cell"))


def test_columns_of_different_kinds_are_not_pooled_in_silence():
    with pytest.warns(sd.AccuracyWarning, match="'Nucleus 1', 'ROI 1' are all taken for cells"):
        score(wide("ROI 1", "ROI 2", "Nucleus 1"))


def test_a_condition_that_changes_along_a_series_is_not_split_in_silence():
    with pytest.warns(sd.AccuracyWarning, match="cell 1 has k = 3 at some times, and k = 9 at others"):
        score(as_table(TIMES, VALUES[:1], "y").assign(k=[3, 3, 9]))
