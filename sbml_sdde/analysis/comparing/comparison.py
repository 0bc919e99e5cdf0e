"""What `compare` returns."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import pandas

from ...results.result import Result, output_point, record_of
from ...support.errors import require_choice, require_names
from ...support.files import PathLike, replacing, require_report_path
from . import page, wording
from .findings import Findings

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Comparison:
    """Runs of one model by several methods, and whether they agree. `compare` gives one. It prints as a report.

    >>> report = sd.compare(sd.example("feedback_loop"), 0, 2, 5, seed=1)
    >>> report.agrees, report.conclusive, report.seed, list(report.results), list(report.seconds_per_path)
    (True, True, 1, ['sdde', 'exact'], ['sdde', 'exact'])
    >>> len(report.table)
    10
    """

    def __init__(
        self,
        results: Mapping[str, Result],
        seconds: Mapping[str, float],
        seed: int,
        rounded: Mapping[str, float] | None = None,
    ) -> None:
        self._results = dict(results)
        records = {method: record_of(one) for method, one in results.items()}
        self._findings = Findings(records, seconds, seed, rounded or {})

    @property
    def agrees(self) -> bool:
        """False if some mean, SD or distribution differs by more than its tolerance, beyond chance."""
        return self._findings.agrees

    @property
    def conclusive(self) -> bool:
        """False if no difference was found, but the paths are too few to rule out a large one."""
        return self._findings.conclusive

    @property
    def table(self) -> pandas.DataFrame:
        """A row for each pair of methods, variable and time."""
        return self._findings.table.copy()

    @property
    def results(self) -> dict[str, Result]:
        """By method, with all paths."""
        return dict(self._results)

    @property
    def seconds_per_path(self) -> dict[str, float]:
        """By method, on one thread."""
        return dict(self._findings.seconds)

    @property
    def seed(self) -> int:
        """The one that was given or drawn, from which each run's is derived."""
        return self._findings.seed

    def plot(self, select: Sequence[str] | str | None = None, *, time: float | None = None) -> Figure:
        """Returns a figure of bands and histograms for the variables in `select`, by default those of most concern.

        Histograms are at `time`: by default the clearest difference, or else the end. Raises `ModelError` for
        a variable or time that was not reported.

        >>> figure = sd.compare(sd.example("feedback_loop"), 0, 2, 5, seed=1).plot("X", time=1)
        """
        from ...results.plots import new_figure
        from .pictures import draw_comparison, figure_size, labels_of

        findings = self._findings
        variables = findings.by_concern()[: wording.MOST_VARIABLES]
        if select is not None:
            variables = [
                require_choice("select", one, findings.variables) for one in require_names("select", select)
            ]
        point = None if time is None else output_point(findings.times, time)
        figure = new_figure(*figure_size(findings, variables))
        draw_comparison(figure, findings, variables, point)
        count = len(findings.variables)
        part = f" ({len(variables)} of {count} variables shown)" if len(variables) < count else ""
        figure.suptitle(labels_of(findings).title(wording.headline(findings) + part), x=0.01, ha="left")
        return figure

    def save(self, path: PathLike) -> None:
        """Writes the report to a `path` that ends in `.html`, or the table to one in `.csv`.

        Raises `ModelError` if it cannot be written.

        >>> sd.compare(sd.example("feedback_loop"), 0, 2, 5, seed=1).save("report.html")
        """
        require_report_path(path)
        is_table = Path(path).suffix.lower() == ".csv"
        text = self.table.to_csv(index=False, lineterminator="\n") if is_table else page.page(self._findings)
        with replacing(path) as scratch:
            scratch.write_text(text, encoding="utf-8", newline="\n")

    def __repr__(self) -> str:
        return wording.as_text(self._findings)

    def _repr_html_(self) -> str:
        return page.fragment(self._findings)
