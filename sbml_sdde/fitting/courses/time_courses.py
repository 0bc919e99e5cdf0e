"""The predictions and the log-likelihood that the deterministic equations give measured series, with their gradient."""

import math
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy
from numpy.typing import NDArray

from ...network.expression import walk
from ...network.numeric import Floats
from ...support.errors import SimulationError
from ...tables.measurements import Censoring
from ..measurement_models import NORMAL, MeasurementModel
from ..optimise.bounds import ParameterValues
from .protocol import ExperimentProtocol, SteadyStates
from .series import MeasuredSeries, RunLayout, SeriesFormulas
from .solver import RESIDUAL_ERROR, Readings


class Prediction(NamedTuple):
    """The model's side of every measurement, with the series one after another."""

    simulated: Floats
    arguments: Floats
    """The two arguments of each measurement's model."""
    sds: Floats
    """The spread of each measurement, on the scale of its model."""
    residuals: Floats
    """Measured minus simulated, on that scale and in units of the spread. Zero if a censored range holds the latter."""
    values: ParameterValues
    pool: Floats
    steady_states: SteadyStates
    following: Collection[int]
    """The experiments whose small readings had to keep their relative accuracy."""


class Slopes(NamedTuple):
    """The derivatives of the log-likelihood by some parameters."""

    gradient: Floats
    information: Floats
    """Rows whose outer products add up to about the Fisher information, with a column for each parameter.

    The first rows are one for each measurement, and say how its centre moves in units of its spread.
    """


class TimeCourses:
    def __init__(
        self,
        protocols: Sequence[ExperimentProtocol],
        series: Sequence[MeasuredSeries],
        names: Sequence[str] = (),
    ) -> None:
        """`names` are those of the experiments, for messages and plots."""
        self.series, self.names = series, names or [""] * len(protocols)
        measured = dict[int, list[MeasuredSeries]]()
        for one in series:
            measured.setdefault(one.experiment, []).append(one)
        self.protocols = [
            protocol.with_relative_accuracy(
                formula for one in measured.get(index, ()) for formula in one.needing_relative_accuracy
            )
            for index, protocol in enumerate(protocols)
        ]
        self._runs = {
            index: RunLayout(protocols[index].leaves, np.unique(np.concatenate([one.times for one in own])))
            for index, own in measured.items()
        }
        self.parameters_read = {name for one in protocols for name in one.parameters_read}
        """The parameters on which any run depends."""
        self._formulas = SeriesFormulas(series, self._runs)
        ends = np.cumsum([len(one.times) for one in series]).tolist()
        self.rows = [slice(end - len(one.times), end) for end, one in zip(ends, series, strict=True)]
        """For each series, its slice of the arrays of a `Prediction`."""
        self.measured = np.concatenate([one.values for one in series])
        self.censoring = np.concatenate([one.censoring for one in series])
        self._on_scale = np.concatenate([one.model.on_scale(one.values) for one in series])
        self._experiments, self._is_count, self._has_best_sd = (
            self.by_measurement(column)
            for column in zip(
                *((one.experiment, one.model.is_count, one.has_best_sd) for one in series), strict=True
            )
        )
        self._counts_nothing = self._is_count & (self.measured == 0) & (self.censoring <= 0)
        self._by_model = self._grouped([one.model for one in series])
        self.with_best_sd = self._grouped([one.observable if one.has_best_sd else None for one in series])
        """By observable whose SD is estimated, its rows in all experiments."""

    def _grouped(self, keys: Sequence[Any]) -> dict[Any, NDArray[np.intp]]:
        """The rows of the series that share each key, other than None."""
        distinct = [*dict.fromkeys(keys)]
        numbers = self.by_measurement([*map(distinct.index, keys)])
        return {key: np.flatnonzero(numbers == number) for number, key in enumerate(distinct) if key}

    def least_sd(self, rows: Any) -> float:
        """The floor of an estimated SD. A closer fit would follow the solver's error."""
        return RESIDUAL_ERROR * self.protocols[0].rtol * float(abs(self._on_scale[rows]).max() or 1)

    @property
    def has_delays(self) -> bool:
        return any(one.has_delays for one in self.protocols)

    def least_explained(self, prediction: Prediction) -> float:
        """The least share of any observable's variance that the prediction explains."""
        misses, observables = (
            prediction.residuals * prediction.sds,
            self._grouped([one.observable for one in self.series]),
        )
        return min(
            1 - float(np.mean(misses[rows] ** 2) / (self._on_scale[rows].var() or 1e-300))
            for rows in observables.values()
        )

    def by_measurement(self, by_series: Sequence[Any]) -> Any:
        """Repeats each series' entry once for each of its measurements."""
        return np.repeat(by_series, [len(one.times) for one in self.series])

    def predict(self, values: ParameterValues, *, unlimited_work: bool = True) -> Prediction:
        def read(index: int, steady_states: SteadyStates, follows: bool) -> Readings:
            protocol, times = self.protocols[index], self._runs[index].times
            return protocol.run(values, times, steady_states, unlimited_work=unlimited_work, follows=follows)

        return self._sharp_prediction(values, read)[0]

    def without_new_runs(self, earlier: Prediction, values: ParameterValues) -> Prediction:
        """The prediction for values that differ from the `earlier` ones only in what no run reads."""
        pool = self._formulas.with_values(earlier.pool, values)
        return self._prediction(self._formulas(pool), values, pool, earlier.steady_states, earlier.following)

    def _sharp_prediction(
        self, values: ParameterValues, read: Callable[[int, SteadyStates, bool], Readings]
    ) -> tuple[Prediction, list[Readings]]:
        """Runs each experiment, and again with its small readings followed if their errors could show in a residual."""
        steady_states: SteadyStates = {}
        runs = {index: read(index, steady_states, False) for index in self._runs}
        may_follow = {index for index, one in runs.items() if one.blurred is not one.values}
        pool = self._formulas.pool([one.values for one in runs.values()], values)
        if not may_follow:
            return self._prediction(self._formulas(pool), values, pool, steady_states, ()), [*runs.values()]
        blurred_pool = self._formulas.pool([one.blurred for one in runs.values()], values)
        sharp, blurred = self._formulas(np.stack([pool, blurred_pool], axis=1)).transpose(2, 0, 1)
        prediction = self._prediction(sharp, values, pool, steady_states, ())
        if following := may_follow.intersection(
            self._experiments[self._is_blurred(prediction, *blurred[1:])].tolist()
        ):
            runs |= {index: read(index, steady_states, True) for index in sorted(following)}
            pool = self._formulas.pool([one.values for one in runs.values()], values)
            prediction = self._prediction(self._formulas(pool), values, pool, steady_states, following)
        return prediction, [*runs.values()]

    def _is_blurred(self, prediction: Prediction, first: Floats, second: Floats) -> NDArray[np.bool_]:
        """For each measurement, whether its likelihood would differ with these arguments in place of its own."""
        share, arguments = RESIDUAL_ERROR * self.protocols[0].rtol, prediction.arguments
        with np.errstate(all="ignore"):
            # The error of a count's mean matters in proportion to that mean, and any other in proportion to the SD.
            is_sharp = abs(first - arguments[0]) <= share * np.where(
                self._is_count, arguments[0], prediction.sds
            )
            is_sharp &= (abs(second - arguments[1]) <= share * second) | self._has_best_sd
        return np.asarray(~(is_sharp | self._counts_nothing))

    def _prediction(self, found: Floats, *origin: Any) -> Prediction:
        """`found` has the values of the series' formulas, and `origin` the last four fields of the prediction."""
        arguments, (centres, sds) = found[1:], np.empty((2, len(self.measured)))
        with np.errstate(all="ignore"):
            for rows in self.with_best_sd.values():
                arguments[1, rows] = self._best_sd(rows, arguments[0, rows])
            for model, rows in self._by_model.items():
                own = arguments[:, rows]
                centres[rows], sds[rows] = model.centre(*own), model.spread(*own)
            residuals = (self._on_scale - centres) / sds
            residuals[residuals * self.censoring < 0] = 0
        return Prediction(found[0], arguments, sds, residuals, *origin)

    def _best_sd(self, rows: NDArray[np.intp], means: Floats) -> float:
        measured, censoring, least = self.measured[rows], self.censoring[rows], self.least_sd(rows)
        misses = measured - means
        if not censoring.any():
            return max(math.sqrt(misses @ misses / len(misses)), least)

        def slope(log_sd: float) -> float:
            return float(NORMAL.likelihood_scores(measured, censoring, means, math.exp(log_sd))[1].sum())

        # The log-likelihood is concave in the inverse of the SD, so its slope changes sign once at most.
        low, high = math.log(least), math.log(1e3 * max(abs(misses).max(), least))
        if not slope(low) > 0 or not slope(high) < 0:
            return math.exp(high) if slope(low) > 0 else least
        return math.exp(scipy.optimize.brentq(slope, low, high))

    def log_likelihood(self, prediction: Prediction, *, for_descent: bool = False) -> float:
        """The whole log-density of the measurements. Raises if an argument is out of range, or a value impossible.

        `for_descent`, corners of a density are rounded, and impossible counts only get a very low chance.
        """
        self.require_defined(prediction)
        total = 0.0
        with np.errstate(all="ignore"):
            for model, rows in self._by_model.items():
                given = self.measured[rows], self.censoring[rows], *prediction.arguments[:, rows]
                total += (model.for_descent if for_descent else model).log_likelihoods(*given).sum()
                for row in () if for_descent else rows[model.is_impossible(*given)][:1]:
                    value = Censoring(self.censoring[row]).with_value(self.measured[row])
                    raise self._error(
                        prediction,
                        row,
                        f"That cannot give the measurement, which is {value}. Check the "
                        "measurement, or allow for a background in the formula.",
                    )
        return float(total)

    def slopes(
        self, at: Prediction | ParameterValues, names: Sequence[str], *, for_descent: bool = False
    ) -> tuple[Prediction, Slopes]:
        """The derivatives by the parameters of these `names`, at a prediction or at values that have none yet."""
        values = at.values if isinstance(at, Prediction) else at

        def read(index: int, steady_states: SteadyStates, follows: bool) -> Readings:
            return self.protocols[index].differentiate(
                values,
                self._runs[index].times,
                names,
                steady_states,
                unlimited_work=not for_descent,
                follows=follows,
            )

        if not isinstance(at, Prediction):
            at, runs = self._sharp_prediction(values, read)
        elif self.parameters_read.isdisjoint(names):
            runs = []
        else:
            runs = [read(index, at.steady_states, index in at.following) for index in self._runs]
        scores, weights = np.empty((2, len(self.measured))), np.empty((2, 2, len(self.measured)))
        with np.errstate(all="ignore"):
            moved = self._formulas.slopes(at.pool, [one.slopes for one in runs], names)
            for model, rows in self._by_model.items():
                chosen = model.for_descent if for_descent else model
                scores[:, rows], weights[:, :, rows] = self._scores_and_weights(chosen, rows, at)
            information = np.einsum("ram,amn->rmn", weights, moved).reshape(-1, len(names))
            return at, Slopes(np.einsum("am,amn->n", scores, moved), information)

    def _scores_and_weights(
        self, model: MeasurementModel, rows: NDArray[np.intp], at: Prediction
    ) -> tuple[Any, Any]:
        measured, censoring, arguments = self.measured[rows], self.censoring[rows], at.arguments[:, rows]
        scores = model.likelihood_scores(measured, censoring, *arguments)
        centre, spread = model.information(measured, *arguments)
        found = np.empty((6, len(rows)))
        for own, values in zip(found, (*scores, *centre, *spread), strict=True):
            own[:] = values
        if censoring.any():  # A range tells the less, the surer the model is of it.
            outside = -np.expm1(model.log_likelihoods(measured, censoring, *arguments))
            found[2:] *= np.where(censoring, np.sqrt(outside), 1)
        return found[:2], found[2:].reshape(2, 2, -1)

    def require_defined(self, prediction: Prediction, *, allows_zero: bool = False) -> None:
        """If it `allows_zero`, a logarithm of zero and an SD of zero pass, which serve for draws."""
        for model, rows in self._by_model.items():
            arguments = prediction.arguments[:, rows]
            is_right = np.isfinite(arguments).all(axis=0) & model.accepts(*arguments)
            if allows_zero:
                is_right = (arguments.sum(axis=0) < math.inf) & model.accepts(
                    arguments[0], arguments[1] + 1e-300
                )
            for row in () if is_right.all() else rows[~is_right][:1]:
                raise self._error(
                    prediction,
                    row,
                    f"It must be finite{' and above zero' * model.is_logarithmic}, and {model.needs}. "
                    "Check its formula.",
                )

    def _error(self, prediction: Prediction, row: int, complaint: str) -> SimulationError:
        one, rows = next(pair for pair in zip(self.series, self.rows, strict=True) if row < pair[1].stop)
        given = zip(one.model.arguments, prediction.arguments[:, row], strict=False)
        scatter = ", ".join(f"{name} {value:g}" for name, value in given)
        experiment = f" in experiment '{self.names[one.experiment]}'" * (len(self.names) > 1)
        return SimulationError(
            f"At time {one.times[row - rows.start]:g}{experiment} the observable '{one.observable}' is "
            f"{prediction.simulated[row]:g} ({one.model.name}, with {scatter}). {complaint}"
        )

    def curves(self, experiment: int, values: ParameterValues, times: Floats) -> dict[MeasuredSeries, Floats]:
        """The typical values of an experiment's series at any `times`, for a plot.

        A series is left out if its formula uses a number that differs between its measurements.
        """
        drawn = [
            one
            for one in self.series
            if one.experiment == experiment
            and not any(np.ptp(one.per_measurement.get(node, 0)) for node in walk(one.formula))
        ]
        protocol = self.protocols[experiment]
        dense = [replace(one.picked(np.zeros(len(times), int)), times=times) for one in drawn]
        formulas = SeriesFormulas(dense, {experiment: RunLayout(protocol.leaves, times)})
        pool = formulas.pool([protocol.run(values, times, {}, unlimited_work=True).values], values)
        return dict(zip(drawn, formulas(pool)[0].reshape(-1, len(times)), strict=True))
