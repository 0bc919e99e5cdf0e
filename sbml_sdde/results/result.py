"""The result of a run."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import TYPE_CHECKING, Any

import numpy as np

from ..model.model import Model, read_again
from ..network.numeric import Floats
from ..sbml.glossary import quoted_id, titled
from ..support import display
from ..support.errors import (
    ModelError,
    require_choice,
    require_count,
    require_names,
    require_number,
    suggest,
    warn,
    within_memory,
)
from ..support.files import PathLike, can_be_pickled
from . import fluctuations
from .passage import first_passage
from .record import RunRecord
from .rhythm import Rhythm
from .storage import read_record, write_record

# pandas, xarray and Matplotlib load on first use: each takes longer than a typical run.
if TYPE_CHECKING:
    import pandas
    import xarray
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_USED = (("seed", "d"), ("dt", ".3g"))
_FEWER_PATHS = "Run again with a lower `keep`, or fewer `points`."


class _UnknownVariable(ModelError, KeyError):
    __str__ = ModelError.__str__


@dataclass
class Resumption:
    """What a result knows in memory, and no file holds, for a run that resumes it."""

    history: Any = None
    """The history as it was given, with any Python functions."""
    ending: Any = None
    """The state of the paths at the end. A first run has none, until a `resume` has repeated it."""

    def __reduce__(self) -> tuple[Any, ...]:
        """A result can be pickled even if a function in its history cannot."""
        return Resumption, (self.history, self.ending) if can_be_pickled(self.history) else ()


class Result:
    """Statistics over all paths, the kept paths, and what is needed to run it again. `simulate` gives one.

    >>> result = sd.simulate(sd.example("feedback_loop"), 0, 10, 11, paths=50, seed=1)
    >>> result.mean.shape, result.sd["X"][0].item(), result["X"].shape, list(result.paths)
    ((11, 2), 0.0, (50, 11), ['X', 'Y'])
    >>> result.seed, result.version == sd.__version__, result.doubts, result.met_zero.tolist()
    (1, True, (), [0.0, 0.0])
    >>> result.method, result.reason
    ('sdde', '')
    >>> sd.simulate(result.model, **result.options).mean.equals(result.mean)
    True
    """

    def __init__(self, record: RunRecord, resumption: Resumption | None = None) -> None:
        self._record, self._resumption = record, resumption or Resumption()

    @cached_property
    def mean(self) -> pandas.DataFrame:
        """Indexed by time, with a column per variable."""
        return self._frame(self._record.mean)

    @cached_property
    def sd(self) -> pandas.DataFrame:
        """The sample SD, laid out like `mean`. It is NaN for a single stochastic path."""
        return self._frame(self._record.sd)

    @cached_property
    def paths(self) -> xarray.Dataset:
        """The kept paths of every variable. One with the id `time` or `path` is `(time)` or `(path)` here."""
        import xarray

        names = self._record.variables
        return xarray.Dataset(
            {f"({name})" if name in ("time", "path") else name: self[name] for name in names}
        )

    @property
    def method(self) -> str:
        """The method that ran. After method="auto" it is the one that was chosen."""
        return str(self._record.options["method"])

    @property
    def reason(self) -> str:
        """In a line, why method="auto" chose it, and which fast reactions were averaged. It is empty otherwise."""
        return self._record.reason

    @property
    def doubts(self) -> tuple[str, ...]:
        """The run's warnings about its own accuracy."""
        return self._record.doubts

    @cached_property
    def met_zero(self) -> pandas.Series:
        """By species, the share of SDDE paths that fell to zero. It is empty for other methods."""
        import pandas

        return pandas.Series(dict(self._record.met_zero), dtype=float, name="met_zero")

    @property
    def options(self) -> dict[str, Any]:
        """The arguments of `simulate` that decide the numbers, with the seed and step that were used."""
        return copy.deepcopy(dict(self._record.options))

    @property
    def seed(self) -> int | None:
        """The one that was given or drawn; None if the run needed none."""
        return self._record.options.get("seed")

    @property
    def version(self) -> str:
        """The release that computed it."""
        return self._record.version

    @cached_property
    def model(self) -> Model:
        """The model that was run."""
        source = self._record.source
        return read_again(source, self._record.values_set) if isinstance(source, str) else source

    def __getitem__(self, name: str) -> xarray.DataArray:
        """The kept paths of one variable, by path and time."""
        import xarray

        values = self._record.paths[self._row(name)]
        coords = {"path": np.arange(len(values)), "time": self._record.times}
        return xarray.DataArray(values, coords, ("path", "time"), name)

    def __contains__(self, name: object) -> bool:
        return name in self._record.variables

    @within_memory(_FEWER_PATHS)
    def plot(
        self,
        select: Sequence[str] | str | None = None,
        *,
        samples: int = 3,
        overlay: Any = None,
        ax: Axes | None = None,
        band: str = "sd",
    ) -> Figure:
        """Returns a figure of mean ± SD, with a panel per variable.

        Args:
            select: The variables to draw. By default the first 12.
            samples: How many paths to draw as well.
            overlay: Another result, such as the same run by method="dde", whose mean is drawn dashed on top;
                or what Tellurium's `simulate` returns. Or measurements, which are drawn as points: a DataFrame
                or a table's file, as `fit` takes them. A list draws several.
            ax: Matplotlib axes that take all the variables.
            band: "sd", or "quantiles" for the median with the middle 50% and 90% of the kept paths.
        Raises `ModelError` for a variable that either result lacks, and for a table with none that is drawn.

        >>> sd.simulate(sd.example("feedback_loop"), seed=1).plot("X").savefig("run.png")
        """
        from .overlays import MeasuredPoints, overlays_of
        from .plots import MOST_PANELS, time_course

        given = overlay if isinstance(overlay, list | tuple) else () if overlay is None else [overlay]
        records_or_tables = (one._record if isinstance(one, Result) else one for one in given)
        others = overlays_of(records_or_tables, self._record, self.model)
        names = _each_once(self._record) if select is None else require_names("select", select)
        for other in others:
            if select is None and isinstance(other, MeasuredPoints):
                names = other.first_among(names, self._record.variables)
        rows = [*map(self._row, names)]
        wanted = len(rows)
        rows = rows[:MOST_PANELS] if select is None and ax is None else rows
        for other in others:
            other.require(names[: len(rows)])
        if by_quantiles := require_choice("band", band, ["sd", "quantiles"]) == "quantiles":
            self._kept("A band of quantiles")
        return time_course(
            self._record,
            rows,
            require_count("samples", samples, 0),
            others,
            ax,
            by_quantiles=by_quantiles,
            wanted=wanted,
        )

    @within_memory(_FEWER_PATHS)
    def histogram(
        self,
        name: str,
        time: float | None = None,
        *,
        bins: int | Sequence[float] | None = None,
        ax: Axes | None = None,
    ) -> Figure:
        """Returns a figure of the kept paths of `name` at an output `time`, by default the last.

        `bins` is their number or their edges, and `ax` is Matplotlib's. Unless edges are given, each bin of counts
        holds the same number of whole molecules. Raises `ModelError` for another time, or if no paths were kept.

        >>> figure = sd.simulate(sd.example("feedback_loop"), seed=1).histogram("X", time=50)
        """
        from .plots import histogram

        self._kept("A histogram", says_so=True)
        bins = bins if bins is None or np.ndim(bins) else require_count("bins", bins, 1)
        return histogram(self._record, self._row(name), output_point(self._record.times, time), bins, ax)

    @within_memory(_FEWER_PATHS)
    def quantile(self, share: float) -> pandas.DataFrame:
        """Returns the value below which that `share` of the kept paths lie, laid out like `mean`.

        Raises `ModelError` unless the share is from 0 to 1, or if no paths were kept.

        >>> sd.simulate(sd.example("feedback_loop"), seed=1).quantile(0.95)["X"][0].item()
        900.0
        """
        if not 0 <= (share := require_number("The share of a quantile", share)) <= 1:
            raise ModelError(
                f"The share of a quantile must be from 0 to 1, not {share:g}. For 95%, give 0.95."
            )
        return self._frame(np.array([np.quantile(one, share, axis=0) for one in self._kept("A quantile")]))

    @within_memory(_FEWER_PATHS)
    def first_passage(
        self, name: str, *, above: float | None = None, below: float | None = None
    ) -> pandas.Series:
        """Returns by kept path the first time at which `name` is at or `above` a level, or at or `below` one.

        It is NaN for a path that never is. Times are interpolated between the output times, and what happens only
        between two of those is not seen. Raises `ModelError` unless one level is given, or if no paths were kept.

        >>> result = sd.simulate(sd.example("feedback_loop"), 0, 5, 501, seed=1)
        >>> round(float(result.first_passage("X", below=500).median()), 1)
        1.6
        """
        import pandas

        if (above is None) == (below is None):
            raise ModelError("Give one level: either above=..., or below=....")
        sign, level = (
            (1, require_number("above", above)) if below is None else (-1, require_number("below", below))
        )
        row = self._row(name)
        times = first_passage(self._record.times, sign * self._kept("A first passage")[row], sign * level)
        return pandas.Series(times, pandas.RangeIndex(len(times), name="path"), name=name)

    @within_memory(_FEWER_PATHS)
    def period(self, name: str, *, start: float | None = None, error: bool = False) -> Any:
        """Returns the period with which the kept paths of `name` oscillate, or NaN with a warning if they do not.

        With `error` it returns the period and its standard error, which is zero for a deterministic run and NaN for
        one random path. It takes `start`, and raises `ModelError`, as `spectrum` does.

        >>> result = sd.simulate(sd.example("feedback_loop"), 0, 100, 1001, seed=1)
        >>> round(result.period("X"), 1), result.period("X", error=True)[1] < 0.05
        (2.4, True)
        """
        row, stretch = self._row(name), even_stretch(self._record.times, start)
        times = self._record.times[stretch]
        rhythm = Rhythm(times, self._kept("A period")[row, :, stretch])
        if np.isnan(rhythm.period):
            warn(
                f"No period of '{name}' stands out from time {times[0]:g} to {times[-1]:g}. If it does oscillate, "
                "run for more cycles, with more `points` or `paths`."
            )
        if not error:
            return rhythm.period
        return rhythm.period, 0 * rhythm.period if self.method == "dde" else rhythm.period_error()

    def spectrum(self, name: str | None = None, *, start: float | None = None) -> Any:
        """Returns the power of the kept paths' fluctuations by angular frequency, on the scale of `linearize`.

        It is a Series for `name`, or else a DataFrame. It uses the times from `start` on, by default the second
        half. Raises `ModelError` if those are uneven or fewer than 8, or if no paths were kept.

        >>> sd.simulate(sd.example("feedback_loop"), seed=1).spectrum("X", start=20).index.name
        'frequency'
        """
        return self._of_fluctuations(fluctuations.power_spectrum, "frequency", name, start)

    def autocorrelation(self, name: str | None = None, *, start: float | None = None) -> Any:
        """Returns it by lag. It takes `name` and `start`, and raises `ModelError`, as `spectrum` does.

        >>> sd.simulate(sd.example("feedback_loop"), seed=1).autocorrelation("X")[0].item()
        1.0
        """
        return self._of_fluctuations(fluctuations.autocorrelation, "lag", name, start)

    @within_memory(_FEWER_PATHS)
    def save(self, path: PathLike) -> None:
        """Writes everything to a `path` that ends in `.nc`, or all but the paths to one in `.csv`.

        One in `.omex` is a COMBINE archive, which also has the model and SED-ML that runs it again.
        Raises `ModelError` if it cannot be written; a file that was there is then left as it was.

        >>> sd.simulate(sd.example("feedback_loop"), seed=1).save("run.csv")
        """
        write_record(self._record, path)

    def __repr__(self) -> str:
        doubted = "; see its doubts" * bool(self.doubts)
        return f"<Result{quoted_id(self._record.model_id, ' of')} {self._summary()}{doubted}>"

    def _repr_html_(self) -> str:
        record = self._record

        def moments(row: int, point: int) -> str:
            mean, sd = record.mean[row, point], record.sd[row, point]
            return f"{mean:.5g}" + f" ± {sd:.3g}" * bool(sd > 0)

        points = np.unique(np.linspace(0, len(record.times) - 1, 5).round().astype(int))
        rows = [[name, *(moments(row, one) for one in points)] for row, name in enumerate(record.variables)]
        used = "".join(
            f", {key} {record.options[key]:{form}}" for key, form in _USED if key in record.options
        )
        return display.card(
            titled(record.model_id),
            self._summary() + used,
            display.table(["mean ± SD at time", *(f"{record.times[one]:.6g}" for one in points)], rows),
            *(f"<p><b>Warning:</b> {display.text(doubt)}</p>" for doubt in record.doubts),
        )

    @within_memory(_FEWER_PATHS)
    def _of_fluctuations(
        self,
        measure: Callable[[Floats, float], tuple[Floats, Floats]],
        axis: str,
        name: str | None,
        start: float | None,
    ) -> Any:
        import pandas

        record, stretch = self._record, even_stretch(self._record.times, start)
        rows = slice(None) if name is None else slice(self._row(name), self._row(name) + 1)
        times, paths = record.times[stretch], self._kept("This")[rows, :, stretch]
        index, values = measure(paths, (times[-1] - times[0]) / (len(times) - 1))
        frame = pandas.DataFrame(values.T, pandas.Index(index, name=axis), list(record.variables[rows]))
        return frame if name is None else frame[name]

    def _kept(self, what: str, *, says_so: bool = False) -> Floats:
        """The paths, for something that cannot use the statistics over all. It warns if they are not all."""
        kept, paths = self._record.paths.shape[1], self._record.options["paths"]
        if not kept:
            raise ModelError(f"{what} needs paths, and none were kept. Raise `keep`, or load a .nc file.")
        if kept < paths and not says_so:
            warn(f"{what} uses only the {kept:,} kept paths of {paths:,}. To use all, run with keep={paths}.")
        return self._record.paths

    def _summary(self) -> str:
        record = self._record
        because = f" ({'chosen because ' * record.was_chosen}{self.reason})" if self.reason else ""
        return (
            f"by {self.method}{because}: {len(record.variables)} variables at {len(record.times):,} times, "
            f"{record.options['paths']:,} paths, {record.paths.shape[1]:,} kept"
        )

    def _frame(self, values: Floats) -> pandas.DataFrame:
        import pandas

        index, columns = _axes(self._record.times.astype(float, copy=False).tobytes(), self._record.variables)
        # A user can change a frame's axes in place. The times are read-only, so a view of them is enough.
        return pandas.DataFrame(values.T.copy("F"), index.view(), columns.copy(deep=True), copy=False)

    def _row(self, name: str) -> int:
        names = self._record.variables
        if not isinstance(name, str):
            raise _UnknownVariable(f"{name!r} is not the id of a variable. {suggest('', names)}")
        if name not in names:
            raise _UnknownVariable(
                f"The result has no '{name}'. {suggest(name, names)} Others need `select`."
            )
        return names.index(name)


@lru_cache(maxsize=1)
def _axes(times: bytes, variables: tuple[str, ...]) -> tuple[pandas.Index, pandas.Index]:
    """The index and the columns of a frame. Making them takes pandas three times as long as the frame itself."""
    import pandas

    return pandas.Index(np.frombuffer(times), name="time"), pandas.Index(list(variables))


def even_stretch(times: Floats, start: float | None) -> slice:
    """The output times from `start` on, by default the second half, which must be even and not too few."""
    first = len(times) // 2 if start is None else int(np.searchsorted(times, require_number("start", start)))
    if len(times) - first < 8:
        raise ModelError("This needs 8 output times or more. Give more `points`, or an earlier `start`.")
    intervals = np.diff(times[first:])
    if np.ptp(intervals) > 1e-6 * intervals[0]:
        raise ModelError("This needs evenly spaced output times. Run with `points`, or give a later `start`.")
    return slice(first, None)


def late_rhythm(record: RunRecord, row: int) -> dict[str, float]:
    """The period and the amplitude of one variable's kept paths, over the second half of the run."""
    late = even_stretch(record.times, None)
    rhythm = Rhythm(record.times[late], record.paths[row, :, late])
    return {"period": rhythm.period, "amplitude": rhythm.amplitude()}


def output_point(times: Floats, time: float | None) -> int:
    """Which output time is meant, by default the last."""
    wanted = times[-1] if time is None else require_number("time", time)
    point = int(np.abs(times - wanted).argmin())
    if abs(times[point] - wanted) > 1e-3 * np.diff(times).min(initial=abs(times[-1]) + np.ptp(times)):
        raise ModelError(f"Time {wanted:g} is not an output time. The nearest is {times[point]:g}.")
    return point


@within_memory("Open it where there is more, or save it again as .csv, without the paths.")
def load_result(path: PathLike) -> Result:
    """Returns the `Result` that was saved at `path`. Raises `ModelError` if that is missing or damaged.

    >>> sd.simulate(sd.example("feedback_loop"), seed=1).save("run.nc")
    >>> sd.load_result("run.nc").seed
    1
    """
    return Result(read_record(path))


def record_of(result: Result) -> RunRecord:
    return result._record


def resumption_of(result: Result) -> Resumption:
    return result._resumption


def _each_once(record: RunRecord) -> list[str]:
    """Without an amount that is only its concentration times a constant."""

    def repeats(row: int, name: str) -> bool:
        if f"[{name}]" not in record.variables:
            return False
        amount, concentration = record.mean[row], record.mean[record.variables.index(f"[{name}]")]
        return bool(
            np.allclose(amount * concentration.sum(), concentration * amount.sum(), rtol=1e-9, atol=0)
        )

    return [name for row, name in enumerate(record.variables) if not repeats(row, name)]
