"""What `fit` returns."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import pandas

from ..model.model import Model
from ..running.threads import Threads
from ..support.errors import ModelError, require_choice, require_count, within_memory
from ..support.files import PathLike, as_path, can_be_pickled, replacing, require_report_path
from .report import text as report
from .report.findings import FitFindings

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from .posterior.posterior import Posterior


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
        """The log-likelihood of the data at the estimates. For single cells and tracked series it comes from
        simulations, and the report gives its sampling error.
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

    @within_memory("Lower `steps` or `threads`.")
    def posterior(
        self,
        priors: Mapping[str, Any] | None = None,
        *,
        seed: int | None = None,
        steps: int | None = None,
        threads: int | None = None,
        executor: Any = None,
        progress: bool | None = None,
    ) -> Posterior:
        """Returns the `Posterior` of the unknowns, from chains that run until 1,000 draws are effective.

        Args:
            priors: A distribution for any unknown, such as {"tau": sd.LogNormal(1, 0.5)}, which is cut to its bounds.
                It takes the place of a PEtab problem's own. Any other unknown is uniform within its bounds: in its
                logarithm, if those are above zero.
            seed: The same seed gives the same draws. By default it is the fit's.
            steps: The steps after which a chain gives up, with a warning. By default 4,000 to 50,000, by their cost.
            threads, executor, progress: As in `simulate`.

        Raises `ModelError` for a prior that is wrong, or gives the bounds no chance.

        >>> data = sd.simulate(sd.example("hes1"), 0, 300, 16, method="dde").mean.round()
        >>> fit = sd.fit(sd.example("hes1"), data, {"tau": (5, 60)}, seed=1)
        >>> round(fit.posterior({"tau": sd.LogNormal(3, 0.5)}).values["tau"], 1)
        19.7
        """
        from .posterior.findings import draw_posterior
        from .posterior.joint_prior import read_priors
        from .posterior.posterior import Posterior

        if (inference := self._findings.inference) is None:
            raise ModelError(
                "This copy of the fit lacks its history, which had a function that cannot be pickled. Fit again."
            )
        given = read_priors(priors, inference.task.bounds)
        seed = self.seed if seed is None else require_count("seed", seed, 0)
        steps = None if steps is None else require_count("steps", steps, 20)
        with Threads(threads, progress) as workers:
            return Posterior(draw_posterior(self._findings, inference, given, seed, steps, workers, executor))

    def plot(self) -> Figure:
        """Returns a figure of the data over the model, the residuals, and the profiles.

        Tracked series lie within the bands of the filter.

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

    def __reduce__(self) -> tuple[type[Fit], tuple[FitFindings]]:
        """A fit can be pickled even if a function in its history cannot."""
        is_whole = can_be_pickled(self._findings.inference)
        return Fit, (self._findings if is_whole else self._findings._replace(inference=None),)

    def __repr__(self) -> str:
        return report.as_text(self._findings)

    def _repr_html_(self) -> str:
        return report.fragment(self._findings)
