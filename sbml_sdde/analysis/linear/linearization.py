"""What `linearize` gives."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas
from numpy.typing import ArrayLike

from ...model.model import Model, system_of
from ...network.expression import symbol
from ...network.numeric import Floats
from ...network.parts import concentration
from ...results.result import Result
from ...sbml.glossary import glossary, titled
from ...support import display
from ...support.errors import ModelError, require_choice, require_names, warn
from .quadrature import Integral, autocovariance, integrate_spectrum
from .response import Response
from .roots import rightmost_roots
from .stages import Complexes
from .steady import SteadyStateEquations

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_ROOTS_SHOWN, _MOST_PANELS = 4, 6


class Linearization:
    """A steady state and the linear theory about it. Frequencies are angular, and amounts in the model's units.

    `linearize` gives one. Unless it is `stable`, all that concerns noise raises `ModelError`. It prints the species
    that the model is written in as concentrations, but its members hold amounts.

    >>> theory = sd.linearize(sd.example("feedback_loop"))
    >>> theory.steady_state.round().tolist(), theory.sd.round().tolist(), theory.covariance.shape
    ([400.0, 600.0], [56.0, 47.0], (2, 2))
    >>> bool(theory.roots[0].real < 0)
    True
    """

    def __init__(
        self, model: Model, equations: SteadyStateEquations, state: Floats, system_size: float
    ) -> None:
        self._model, self._id = model, titled(model.id)
        self._names, self._size = list(equations.names), system_size
        self._response = Response(equations, state)
        self.steady_state = pandas.Series(state, self._names, name="steady_state")
        self.roots: Complexes = rightmost_roots(self._response)
        """The rightmost characteristic roots, by falling real part."""
        self.stable = bool((self.roots.real < -1e-10 * np.abs(self.roots)).all())

    @cached_property
    def covariance(self) -> pandas.DataFrame:
        """The stationary covariance, by two variables."""
        return pandas.DataFrame(self._integral.covariance / self._size, self._names, self._names)

    @cached_property
    def sd(self) -> pandas.Series:
        """The stationary SD, by variable."""
        return pandas.Series(np.sqrt(np.diag(self.covariance)), self._names, name="sd")

    def spectrum(self, frequencies: ArrayLike) -> pandas.DataFrame:
        """Returns the power of each variable at `frequencies`. Its integral over all is 2 pi times the variance.

        Raises `ModelError` unless they are finite numbers and the state is stable.

        >>> sd.linearize(sd.example("feedback_loop")).spectrum([0, 1, 2]).shape
        (3, 2)
        """
        grid = _numbers("frequencies", frequencies)
        powers = self.cross_spectrum(grid).diagonal(axis1=1, axis2=2).real
        return pandas.DataFrame(powers, pandas.Index(grid, name="frequency"), self._names, copy=True)

    def cross_spectrum(self, frequencies: ArrayLike) -> Complexes:
        """Returns the whole matrix, by `frequencies` and two variables. Raises `ModelError` as `spectrum` does.

        >>> sd.linearize(sd.example("feedback_loop")).cross_spectrum([0, 1, 2]).shape
        (3, 2, 2)
        """
        self._require_stability()
        grid, response = _numbers("frequencies", frequencies), self._response
        return np.concatenate([response.spectrum(grid[part]) for part in response.chunks(grid)]) / self._size

    def autocorrelation(self, lags: ArrayLike) -> pandas.DataFrame:
        """Returns it at `lags`, with NaN for a variable without noise. Raises `ModelError` as `spectrum` does.

        >>> sd.linearize(sd.example("feedback_loop")).autocorrelation([0, 1])["X"][0].item()
        1.0
        """
        grid = _numbers("lags", lags)
        values = autocovariance(self._integral, np.append(0, grid))
        with np.errstate(invalid="ignore"):
            return pandas.DataFrame(values[1:] / values[0], pandas.Index(grid, name="lag"), self._names)

    def plot(
        self,
        result: Result | None = None,
        *,
        select: Sequence[str] | str | None = None,
        start: float | None = None,
    ) -> Figure:
        """Returns a figure of the roots, and of spectra and autocorrelations for the variables in `select`.

        Those of a `result` from time `start` on are drawn over them. Raises `ModelError` for an unknown variable.

        >>> figure = sd.linearize(sd.example("feedback_loop")).plot(select="X")
        """
        from ...results.labels import Labels
        from .theory_plots import theory

        if result is not None and not isinstance(result, Result):
            raise ModelError(
                "The first argument of plot must be a result of simulate. Name variables in `select`."
            )
        shared = [name for name in self._names if result is None or name in result] or self._names
        names = shared[:_MOST_PANELS] if select is None else require_names("select", select)
        names = [require_choice("select", name, self._names) for name in names]
        scale = abs(self.roots[0]) if len(self.roots) and self.roots[0] else self._response.fastest
        return theory(
            self,
            Labels(glossary(self._model.sbml, self._model.id)),
            self._verdict(),
            names if self.stable else [],
            scale,
            result,
            start,
        )

    def __repr__(self) -> str:
        lines = display.text_table(self._table())
        text = "\n".join([f"{self._id}: {self._verdict()}", *lines, *self._remarks()])
        return text.replace("±", "+/-").encode("ascii", "backslashreplace").decode()

    def _repr_html_(self) -> str:
        header, *rows = self._table()
        remarks = (f"<p>{display.text(line)}</p>" for line in self._remarks())
        return display.card(self._id, self._verdict(), display.table(header, rows), *remarks)

    @cached_property
    def _integral(self) -> Integral:
        self._require_stability()
        integral = integrate_spectrum(self._response, self.roots)
        if integral.error > 1e-3:
            warn(
                f"The covariance may be off by {integral.error:.1%}: the spectrum has too many peaks, or a "
                "delay too heavy a tail. Check it against a simulation."
            )
        return integral

    def _require_stability(self) -> None:
        if not self.stable:
            raise ModelError(
                f"For '{self._id}' {self._verdict()}, with the root {_complex(self.roots[0])}, so it has no "
                "covariance or spectrum. Simulate it, or give a `guess` near a stable one."
            )

    def _verdict(self) -> str:
        neutral = not self.stable and self.roots[0].real <= 1e-10 * abs(self.roots[0])
        return f"the steady state is {'stable' if self.stable else 'marginal' if neutral else 'unstable'}"

    def _table(self) -> list[list[str]]:
        """In the concentrations and units that the model is written in."""
        units = glossary(self._model.sbml, self._model.id).at_size(self._size).units
        names, sizes = zip(*map(self._as_written, self._names), strict=True)
        columns = {
            "variable": names,
            "steady state": tuple(f"{one:.6g}" for one in self.steady_state / np.array(sizes)),
        }
        if self.stable:
            columns["SD"] = tuple(f"{one:.4g}" for one in self.sd / np.array(sizes))
        if any(map(units.get, names)):
            columns["unit"] = tuple(units.get(name, "") for name in names)
        if self.stable:
            peaks = enumerate(self._integral.powers.argmax(axis=0))
            columns["spectral peak"] = tuple(self._peak(row, sample) for row, sample in peaks)
        return [[*columns], *map(list, zip(*columns.values(), strict=True))]

    def _as_written(self, name: str) -> tuple[str, float]:
        """What a variable's id means in the model's formulas, and the size that its amount is divided by for that."""
        system = system_of(self._model)
        compartment = system.network.volumes.get(name)
        if compartment is None or system.varies(system.close(symbol(compartment))):
            return name, 1.0
        return concentration(name), self._model.value(compartment)

    @cached_property
    def _time_unit(self) -> str:
        return glossary(self._model.sbml, self._model.id).units.get("time", "")

    def _peak(self, row: int, sample: int) -> str:
        frequencies, powers = self._integral.frequencies, self._integral.powers[:, row]
        if powers[sample] <= powers[0] * (1 + 1e-6):
            return "none"
        grid = np.linspace(frequencies[sample - 1], frequencies[sample + 1], 41)
        peak = self.spectrum(grid).iloc[:, row].idxmax()
        return f"{peak:.3g} (period {f'{2 * np.pi / peak:.3g} {self._time_unit}'.strip()})"

    def _remarks(self) -> list[str]:
        shown = ", ".join(map(_complex, self.roots[self.roots.imag >= 0][:_ROOTS_SHOWN])) or "none"
        lacking = ["Fluctuations about it do not settle, so it has no covariance or spectrum."]
        unit = f", per {self._time_unit}" * bool(self._time_unit and len(self.roots))
        return [f"Rightmost roots{unit}: {shown}", *lacking * (not self.stable)]


def _complex(root: complex) -> str:
    return f"{root.real:+.3g}" + f" ± {abs(root.imag):.3g}i" * bool(root.imag)


def _numbers(name: str, values: ArrayLike) -> Floats:
    try:
        grid = np.atleast_1d(np.asarray(values, float))
    except (TypeError, ValueError):
        grid = np.zeros(0)
    if grid.ndim != 1 or not grid.size or not np.isfinite(grid).all():
        raise ModelError(
            f"{name} must be a finite number or a list of them, such as numpy.linspace(0, 10, 201)."
        )
    return grid
