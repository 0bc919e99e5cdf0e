"""Measured series, and their formulas evaluated for all measurements at once."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...network.calculus import gradients
from ...network.expression import ONE, TIME, ZERO, Expr, Fold, symbol, walk
from ...network.numeric import Floats, StraightLine
from ...solvers.dde.magnifiers import magnified_by
from ..measurement_models import MeasurementModel
from .protocol import needs_solver

BEST_SD = symbol("best SD")
"""Stands for the one SD of an observable that fits best, which is found anew for each prediction."""


@dataclass(frozen=True, eq=False)
class MeasuredSeries:
    """The measurements of one observable in one experiment, by rising time."""

    observable: str
    experiment: int
    formula: Expr
    """The model's typical value of a measurement."""
    model: MeasurementModel
    arguments: tuple[Expr, ...]
    times: Floats
    values: Floats
    censoring: NDArray[np.int8]
    """The `Censoring` of each value."""
    per_measurement: Mapping[Expr, Floats] = field(default_factory=dict)
    """The symbols in the formulas that have their own number for each measurement, such as a stated SD."""

    @property
    def has_best_sd(self) -> bool:
        return self.arguments[-1] is BEST_SD

    @property
    def formulas(self) -> tuple[Expr, Expr, Expr]:
        """The typical value and two arguments, with 1 for an argument that has no formula."""
        has_second = len(self.arguments) > 1 and not self.has_best_sd
        return self.formula, self.arguments[0], self.arguments[1] if has_second else ONE

    @cached_property
    def needing_relative_accuracy(self) -> list[Expr]:
        """The formulas whose relative error counts in the likelihood, however small they are."""
        found = [
            quantity for node in walk(self.formula, self.arguments[0]) for quantity in magnified_by(node)
        ]
        return [*found, *self.formulas[2 - self.model.is_count :]]

    def picked(self, rows: NDArray[Any]) -> "MeasuredSeries":
        """The series of only these measurements, which are given as a mask or by index."""
        return replace(
            self,
            times=self.times[rows],
            values=self.values[rows],
            censoring=self.censoring[rows],
            per_measurement={name: values[rows] for name, values in self.per_measurement.items()},
        )


class RunLayout(NamedTuple):
    """What the run of one experiment reports: an array by leaf of the formulas, and by time."""

    leaves: Sequence[Expr]
    times: Floats


class SeriesFormulas:
    """Evaluates the `formulas` of many series, with their derivatives.

    All that formulas read lies in one array, the *pool*: the readings of each run, the parameters, and the table's own
    numbers. Series whose formulas differ only in what they read are evaluated together, as one *template*.
    """

    def __init__(self, series: Sequence[MeasuredSeries], runs: Mapping[int, RunLayout]) -> None:
        sizes = np.cumsum([0, *(len(one.leaves) * len(one.times) for one in runs.values())]).tolist()
        firsts, self._readings = dict(zip(runs, sizes, strict=False)), sizes[-1]
        templates = [_template(one.formulas) for one in series]
        self.parameters = [
            *dict.fromkeys(
                leaf.name
                for one, (_, leaves) in zip(series, templates, strict=True)
                for leaf in leaves
                if not (leaf is TIME or leaf in one.per_measurement or leaf in runs[one.experiment].leaves)
            )
        ]
        """The parameters that the formulas read themselves, and not through a run."""
        self._numbers: Floats = np.empty(0)

        def places(one: MeasuredSeries, leaf: Expr) -> Any:
            leaves, times = runs[one.experiment]
            if leaf in leaves:
                return (
                    firsts[one.experiment] + leaves.index(leaf) * len(times) + times.searchsorted(one.times)
                )
            if leaf is not TIME and leaf not in one.per_measurement:
                return np.full(len(one.times), self._readings + self.parameters.index(leaf.name))
            first = self._readings + len(self.parameters) + len(self._numbers)
            self._numbers = np.append(self._numbers, one.per_measurement.get(leaf, one.times))
            return first + np.arange(len(one.times))

        uses, self._count = dict[_Template, list[NDArray[np.intp]]](), 0
        for one, (template, leaves) in zip(series, templates, strict=True):
            rows = self._count + np.arange(len(one.times))
            uses.setdefault(template, []).append(np.array([rows, *(places(one, leaf) for leaf in leaves)]))
            self._count += len(rows)
        self._uses = [(template, np.hstack(own)[0], np.hstack(own)[1:]) for template, own in uses.items()]

    def pool(self, readings: Sequence[Floats], values: Mapping[str, float]) -> Floats:
        parameters = [values[name] for name in self.parameters]
        return np.concatenate([*(one.ravel() for one in readings), parameters, self._numbers])

    def with_values(self, pool: Floats, values: Mapping[str, float]) -> Floats:
        return self.pool([pool[: self._readings]], values)

    def __call__(self, pool: Floats) -> Floats:
        """The typical value and the two arguments, by formula and measurement. Pools may be columns of one array."""
        found = np.empty((3, self._count, *pool.shape[1:]))
        for template, rows, places in self._uses:
            for own, values in zip(found, template.values(pool[places]), strict=True):
                own[rows] = values
        return found

    def slopes(self, pool: Floats, readings: Sequence[Floats], names: Sequence[str]) -> Floats:
        """The derivatives of both arguments, by argument, measurement and name.

        `readings` are those of each run's readings, by leaf, time and name. There are none if no run moves.
        """
        readings = readings or [np.zeros((self._readings, len(names)))]
        of_parameters = np.equal.outer(np.array(self.parameters, object), np.array(names, object))
        of_numbers = np.zeros((len(self._numbers), len(names)))
        of_pool = np.concatenate(
            [*(one.reshape(-1, len(names)) for one in readings), of_parameters, of_numbers]
        )
        found = np.zeros((2, self._count, len(names)))
        for template, rows, places in self._uses:
            for (argument, hole), partial in template.partials(pool[places]):
                moved = of_pool[places[hole]]
                # An infinite partial derivative, as of a root at zero, does not matter where nothing moves.
                found[argument, rows] += np.where(moved, np.reshape(partial, (-1, 1)) * moved, 0)
        return found


class _Template:
    """Three formulas with a numbered *hole* in place of each thing that they read."""

    def __init__(self, formulas: tuple[Expr, ...]) -> None:
        self._formulas, self.values = formulas, _Filled(formulas)

    @cached_property
    def _partials(self) -> tuple[list[tuple[int, int]], "_Filled"]:
        gradient = gradients(lambda hole: {int(hole.name): ONE})
        found = {
            (argument, hole): slope
            for argument, formula in enumerate(self._formulas[1:])
            for hole, slope in gradient(formula).items()
            if slope is not ZERO
        }
        return [*found], _Filled([*found.values()])

    def partials(self, holes: Floats) -> Any:
        """Pairs of an argument's and a hole's numbers, each with the derivative of that argument by that hole."""
        return zip(self._partials[0], self._partials[1](holes), strict=True)


class _Filled:
    """Evaluates formulas with holes, given the values by hole and measurement."""

    def __init__(self, formulas: Sequence[Expr]) -> None:
        self._line = StraightLine(formulas, lambda node: not node.args)
        self._given = [leaf.value if leaf.op == "number" else int(leaf.name) for leaf in self._line.given]

    def __call__(self, holes: Floats) -> list[Any]:
        return self._line([holes[one] if type(one) is int else one for one in self._given])


_shared_template = lru_cache(maxsize=1024)(_Template)


@lru_cache(maxsize=1024)
def _template(formulas: tuple[Expr, ...]) -> tuple[_Template, tuple[Expr, ...]]:
    """The template of these formulas, and the leaf that fills each of its holes."""
    leaves = list[Expr]()

    def visit(node: Expr, args: list[Expr]) -> Expr:
        if args or node.op == "number":
            return node.with_args(args)
        leaves.append(node)
        return symbol(str(len(leaves) - 1))

    with_holes = Fold[Expr, Expr](visit, lambda node: () if needs_solver(node) else node.args)
    return _shared_template(tuple(map(with_holes, formulas))), tuple(leaves)
