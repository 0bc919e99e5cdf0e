"""What `Fit.posterior` returns."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas

from ...network.numeric import Floats
from ...results.record import RunRecord
from ...results.result import Result
from ...results.storage import write_dataset
from ...running.options import require_times
from ...running.threads import Threads
from ...support.errors import ModelError, SimulationError, noting_warnings, require_count, within_memory
from ...support.files import PathLike, as_path, replacing, require_writable
from ...version import VERSION
from ..optimise.runner import ObjectiveRunner
from . import report
from .findings import PosteriorFindings

if TYPE_CHECKING:
    import xarray
    from matplotlib.figure import Figure


class Posterior:
    """Draws of the unknowns, given the data and the priors. `Fit.posterior` returns one, which prints as a report.

    >>> import pandas
    >>> model = sd.load("species I = 20; I => ; k * I; k = 0.1")
    >>> data = pandas.DataFrame({"time": [0, 5, 10], "cases": [18, 14, 6]})
    >>> fit = sd.fit(model, data, {"k": (0.01, 1)}, observables={"cases": "poisson(I)"}, seed=1)
    >>> posterior = fit.posterior(seed=1)
    >>> low, high = posterior.intervals["k"]
    >>> low < posterior.values["k"] < high, posterior.draws["k"].dims, posterior.seed, posterior.doubts
    (True, ('chain', 'draw'), 1, ())
    >>> list(posterior.table)
    ['value', 'low', 'high', 'prior', 'effective_draws', 'r_hat']
    """

    def __init__(self, findings: PosteriorFindings) -> None:
        self._findings = findings

    @property
    def draws(self) -> xarray.Dataset:
        """Each unknown by `chain` and `draw`, as ArviZ reads them. One with either of those names is in brackets."""
        return report.dataset(self._findings)

    @property
    def values(self) -> dict[str, float]:
        """The median of each unknown."""
        return dict(self.table["value"].items())

    @property
    def intervals(self) -> dict[str, tuple[float, float]]:
        """The low and high end of the central 95% of each unknown."""
        return {name: (low, high) for name, low, high in self.table[["low", "high"]].itertuples()}

    @property
    def table(self) -> pandas.DataFrame:
        """By parameter: its median `value`, its interval, its `prior`, its `effective_draws`, and its `r_hat`."""
        return report.table(self._findings)

    @property
    def doubts(self) -> tuple[str, ...]:
        """The warnings of the sampling, such as that the chains do not agree."""
        return self._findings.doubts

    @property
    def seed(self) -> int:
        """The seed of the draws, whether it was given or taken from the fit."""
        return self._findings.seed

    @within_memory("Ask for fewer times.")
    def predict(
        self,
        times: Sequence[float],
        *,
        seed: int | None = None,
        threads: int | None = None,
        executor: Any = None,
        progress: bool | None = None,
    ) -> Result:
        """Returns a `Result` whose paths are new measurements of the observables at these `times`.

        They include the uncertainty of the values, and each measurement's scatter. After a fit to one tracked series
        they go on from that series, as a forecast. After any other they are of a new experiment, or a new cell; and the
        last time may be inf, for at rest, unless the fit was tracked. Under several conditions there is a variable for
        each, such as "y (dose = 10)". `seed` is by default the posterior's. `threads`, `executor` and `progress` are
        as in `simulate`.

        Raises `ModelError` for times that do not rise, or lie before the start.

        >>> import pandas
        >>> model = sd.load("species I = 20; I => ; k * I; k = 0.1")
        >>> data = pandas.DataFrame({"time": [0, 5, 10], "cases": [18, 14, 6]})
        >>> fit = sd.fit(model, data, {"k": (0.01, 1)}, observables={"cases": "poisson(I)"}, seed=1)
        >>> fit.posterior().predict([15, 20]).mean["cases"].round().tolist()
        [5.0, 3.0]
        """
        findings, doubts, grid = self._findings, list[str](), _checked_times(times)
        seed = self.seed if seed is None else require_count("seed", seed, 0)
        random, task = np.random.default_rng([seed, 1]), findings.inference.task
        if grid[0] < task.start:
            raise ModelError(
                f"times begin at {grid[0]:g}, but the initial state is at start={task.start:g}. Give later ones."
            )
        vectors = random.permutation(findings.draws.vectors.reshape(-1, len(findings.prior.bounds)))
        with Threads(threads, progress) as workers, noting_warnings(doubts):
            runner = ObjectiveRunner(task.objective, workers, executor, warns=False)
            predicted = findings.inference.predict(runner, vectors, grid, random)
        if not predicted:
            raise SimulationError("No particle could give the measurements, so nothing can go on from them.")
        paths, model = np.array([*predicted.values()], float), findings.fit.model
        options = {
            "start": max(task.start, min(grid[0], 0)),
            "times": grid.tolist(),
            "paths": paths.shape[1],
            "method": "posterior",
            "seed": seed,
        }
        numbers = tuple(predicted), grid, paths.mean(axis=1), paths.std(axis=1, ddof=1), paths
        return Result(RunRecord(*numbers, model.id, model, options, VERSION, (*self.doubts, *doubts)))

    def plot(self) -> Figure:
        """Returns a figure of each unknown's posterior over its prior, and of each pair of unknowns.

        >>> data = sd.simulate(sd.example("hes1"), 0, 300, 16, method="dde").mean.round()
        >>> figure = sd.fit(sd.example("hes1"), data, {"tau": (5, 60)}, seed=1).posterior().plot()
        """
        from ...results.plots import new_figure
        from .pictures import draw_posterior, figure_size

        draw_posterior(figure := new_figure(*figure_size(self._findings)), self._findings)
        return figure

    def save(self, path: PathLike) -> None:
        """Writes the report to a `path` that ends in `.html`, or the draws to one in `.nc`, which xarray opens.

        Raises `ModelError` if it cannot be written.

        >>> data = sd.simulate(sd.example("hes1"), 0, 300, 16, method="dde").mean.round()
        >>> sd.fit(sd.example("hes1"), data, {"tau": (5, 60)}, seed=1).posterior().save("posterior.nc")
        """
        require_posterior_path(path)
        with replacing(path) as scratch:
            if as_path(path).suffix.lower() == ".nc":
                write_dataset(report.stored_dataset(self._findings), scratch)
            else:
                scratch.write_text(report.page(self._findings), encoding="utf-8", newline="\n")

    def __repr__(self) -> str:
        return report.as_text(self._findings)

    def _repr_html_(self) -> str:
        return report.fragment(self._findings)


def require_posterior_path(path: PathLike) -> None:
    if as_path(path).suffix.lower() not in (".html", ".htm", ".nc"):
        raise ModelError(
            f"Cannot write a posterior to '{path}': end the name in .html (the report) or .nc (the draws)."
        )
    require_writable(path)


def _checked_times(times: Any) -> Floats:
    """Rising times, of which the last may be infinity."""
    listed = np.asarray(times, object)
    if listed.ndim == 1 and len(listed) and listed[-1] == math.inf:
        return np.append(require_times(listed[:-1]) if len(listed) > 1 else [], math.inf)
    return require_times(times)
