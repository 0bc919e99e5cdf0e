"""Scans as CSV, as NetCDF and in archives. docs/formats.md defines them."""

import json
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray

from ..results.storage import as_comments, is_archive, require_result_path, write_dataset
from ..running.options import output_times
from ..sedml.archive import write_archive
from ..sedml.vocabulary import STATISTICS, Readout
from ..sedml.writing import Study
from ..support.errors import ModelError
from ..support.files import PathLike, replacing

_BY_POINT = ("dt", "doubts", "method", "scheme")
"""The coordinates that describe each grid point, and are no axes."""


def save_scan(grid: xarray.Dataset, path: PathLike) -> None:
    """Writes the `grid` from `scan` to a `path` that ends in `.csv`, `.nc` or `.omex`, as `Result.save` does.

    One from `scan_stability` cannot be an archive. Raises `ModelError` for that, or if it cannot be written.

    >>> sd.save_scan(sd.scan(sd.example("hes1"), {"tau": [10, 30]}, method="dde"), "scan.omex")
    """
    if not (
        isinstance(grid, xarray.Dataset)
        and {"doubts", "variable"} <= set(grid.coords)
        and "sbml" in grid.attrs
    ):
        raise ModelError("save_scan takes the Dataset that scan or scan_stability gave, and then a path.")
    require_result_path(path, may_be_archive="growth" not in grid.data_vars)
    # What `sel` has fixed becomes an axis again, so that the file says what it was.
    fixed = [name for name in grid.coords if not grid[name].dims and name not in _BY_POINT]
    grid = (
        grid.expand_dims(fixed).transpose(..., "variable", "time", missing_dims="ignore") if fixed else grid
    )
    if is_archive(path):
        write_archive(path, _study(grid), scan_table(grid), partial(write_dataset, grid))
        return
    with replacing(path) as scratch:
        if Path(path).suffix.lower() == ".csv":
            labels = [str(name) for name in grid.coords if name not in grid.dims]
            by_point = {name: json.dumps(grid[name].values.tolist()) for name in labels}
            scratch.write_text(
                scan_table(grid) + as_comments(by_point | grid.attrs), encoding="utf-8", newline="\n"
            )
        else:
            write_dataset(grid, scratch)


def scan_table(grid: Any) -> str:
    """A row for each grid point and time; of a scan of stability, for each grid point."""
    if "growth" in grid.data_vars:
        roots = grid[["growth", "frequency"]].reset_coords(drop=True).to_dataframe(grid["growth"].dims)
        states = grid["steady_state"].values.reshape(len(roots), -1).T
        amounts = {f"{name}-steady": row for name, row in zip(grid["variable"].values, states, strict=True)}
        return str(roots.assign(**amounts).to_csv(na_rep="nan", lineterminator="\n"))
    frame = grid.reset_coords(drop=True).to_dataframe(grid["mean"].dims).unstack("variable", sort=False)
    columns = {
        f"{name}-{kind}": frame[kind, name] for name in grid["variable"].values for kind in grid.data_vars
    }
    return str(type(frame)(columns).to_csv(na_rep="nan", lineterminator="\n"))


def _study(grid: xarray.Dataset) -> Study:
    options = json.loads(grid.attrs["options"])
    _, times = output_times(options["start"], options["end"], options["points"], options.get("times"))
    if not np.array_equal(times, grid["time"]):
        raise ModelError(
            "An archive must be able to repeat its scan, but this one lacks some times. Save the whole."
        )
    names = [*map(str, grid["variable"].values)]
    readouts = [Readout(kind, name) for name in names for kind in STATISTICS if kind in grid.data_vars]
    # A distribution is printed with its formulas in quotes, and read without them.
    axes = {
        str(name).strip("()"): [
            one.replace("'", "") if isinstance(one, str) else one for one in grid[name].values.tolist()
        ]
        for name in grid["mean"].dims
        if name not in ("variable", "time")
    }
    return Study(grid.attrs["sbml"], options, grid.attrs["sbml_sdde_version"], readouts, axes)
