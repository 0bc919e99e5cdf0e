"""What `fit` returns."""

from __future__ import annotations

from typing import TYPE_CHECKING

import pandas

from ..model.model import Model
from ..support.errors import ModelError, require_choice
from ..support.files import PathLike, as_path, replacing, require_report_path
from .report import text as report
from .report.findings import FitFindings

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Fit:
    """The estimates with their intervals, and the fitted model. `fit` returns one, which prints as a report.

    >>> data = sd.simulate(sd.example("hes1"), 0, 300, 16, method="dde").mean.round()
    >>> fit = sd.fit(sd.example("hes1"), data, {"tau": (5, 60)}, seed=1)
    >>> fit.intervals["tau"][0] < fit.values["tau"] == fit.model.value("tau")
    True
    >>> fit.seed, fit.doubts, list(fit.sd), fit.table.shape, fit.log_likelihood < 0
    (1, (), ['M', 'P'], (1, 6), True)
    >>> fit.aic == 2 * (3 - fit.log_likelihood), list(fit.starts)
    (True, ['log_likelihood', 'tau'])
    """

    def __init__(self, findings: FitFindings) -> None:
        self._findings = findings

    @property
    def values(self) -> dict[str, float]:
        """The estimates, named as in the bounds."""
        return {name: one.value for name, one in self._findings.estimates.items()}

    @property
    def intervals(self) -> dict[str, tuple[float, float]]:
        """The low and high end of each 95% interval. Where the data set no limit, the end is the bound itself."""
        return {name: one.interval for name, one in self._findings.estimates.items() if one.interval}

    @property
    def log_likelihood(self) -> float:
        """The log-likelihood of the data at the estimates. For single cells it comes from simulations, and the
        report gives its sampling error.
        """
        return self._findings.log_likelihood

    @property
    def aic(self) -> float:
        """Akaike's criterion: twice the number of estimates, less twice the log-likelihood. Among models of the same
        data, the lowest is best.
        """
        return self._findings.aic

    @property
    def starts(self) -> pandas.DataFrame:
        """Where each start of the search ended, best first: its `log_likelihood`, and the value of each unknown."""
        return self._findings.starts.copy()

    @property
    def model(self) -> Model:
        """The model with the estimates as its values, and with any named `history` or `system_size` of the fit."""
        return self._findings.model

    @property
    def sd(self) -> dict[str, float]:
        """The estimated SD of each observable whose table gave none."""
        return dict(self._findings.sds)

    @property
    def table(self) -> pandas.DataFrame:
        """By parameter: its `value`, the `low` and `high` end of its interval, its bounds, and a `remark`."""
        return report.table(self._findings)

    @property
    def doubts(self) -> tuple[str, ...]:
        """The fit's warnings, such as that a parameter is not identifiable."""
        return self._findings.doubts

    @property
    def seed(self) -> int:
        """The seed of the fit, whether it was given or drawn."""
        return self._findings.seed

    def profile(self, name: str) -> pandas.Series:
        """Returns the best log-likelihood at each value of the unknown `name`. Priors, if any, shape it too.

        Raises `ModelError` if that unknown has no profile.

        >>> data = sd.simulate(sd.example("hes1"), 0, 300, 16, method="dde").mean.round()
        >>> fit = sd.fit(sd.example("hes1"), data, {"tau": (5, 60)}, seed=1)
        >>> fit.profile("tau").idxmax() == fit.values["tau"]
        np.True_
        """
        estimate = self._findings.estimates[require_choice("name", name, [*self.values])]
        if not estimate.interval:
            raise ModelError(f"'{name}' has no profile. Fit again with profiles=['{name}'].")
        values, falls = estimate.profile
        return pandas.Series(
            self.log_likelihood - falls, pandas.Index(values, name=name), name="log_likelihood"
        )

    def plot(self) -> Figure:
        """Returns a figure of the data over the model, the residuals, and the profiles.

        >>> data = sd.simulate(sd.example("hes1"), 0, 300, 16, method="dde").mean.round()
        >>> fit = sd.fit(sd.example("hes1"), data, {"tau": (5, 60)}, seed=1)
        >>> figure = fit.plot()
        """
        from ..results.plots import new_figure
        from .report.pictures import draw_fit, figure_size

        draw_fit(figure := new_figure(*figure_size(self._findings)), self._findings)
        return figure

    def save(self, path: PathLike) -> None:
        """Writes the report to a `path` that ends in `.html`, or the table to one in `.csv`.

        Raises `ModelError` if it cannot be written.

        >>> data = sd.simulate(sd.example("hes1"), 0, 300, 16, method="dde").mean.round()
        >>> fit = sd.fit(sd.example("hes1"), data, {"tau": (5, 60)}, seed=1)
        >>> fit.save("fit.html")
        """
        require_report_path(path)
        write = report.as_csv if as_path(path).suffix.lower() == ".csv" else report.page
        with replacing(path) as scratch:
            scratch.write_text(write(self._findings), encoding="utf-8", newline="\n")

    def __repr__(self) -> str:
        return report.as_text(self._findings)

    def _repr_html_(self) -> str:
        return report.fragment(self._findings)
