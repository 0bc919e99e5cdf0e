"""A model's SDDE as SymPy objects."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import scipy
import sympy
from sympy.core.function import AppliedUndef

from ..model.model import Model, load, system_of
from ..network.expression import ZERO, symbol
from ..network.numeric import Floats
from ..network.parts import Change, RandomDelay
from ..network.sizes import molecules_per_unit
from ..network.two_way import warn_of_two_way_laws
from ..sbml.glossary import glossary
from ..support import display
from ..support.errors import ModelError, require_choice, withheld_warnings
from . import printing
from .changes import FORMS, NOISES, StateChange, directions, effective_channels, state_changes
from .completions import Completions
from .latex import Page
from .notation import Notation
from .symbolic import Sym, Translator, symbolic_root
from .wiener import wiener_map

State = Mapping[str, float] | Callable[[float], Mapping[str, float]]


class ChangeRow(NamedTuple):
    reaction: str
    stage: str
    """"immediate", "reverse", "start" or "completion"; or "burst size", whose change is the SD of the size, and which
    adds noise but no drift.
    """
    change: Sym
    rate: Sym


Rows = Mapping[StateChange, ChangeRow]


class Equations:
    """dX = `drift` dt + `diffusion` `increments`, with amounts counted in molecules. `derive` gives them.

    Rows follow `variables`. `covariance` is `diffusion` times its transpose, and `changes` is the table
    of state changes that all three come from.

    >>> equations = sd.derive(sd.example("feedback_loop"))
    >>> equations.variables, equations.covariance.shape, equations.changes[-1].stage
    (('X', 'Y'), (2, 2), 'completion')
    """

    def __init__(self, model: Model, noise: str, form: str) -> None:
        self._model, system = model, system_of(model)
        self.noise = require_choice("noise", noise, NOISES)
        self.form = require_choice("form", form, FORMS)
        self.variables = (*system.reacting, *system.rate_rules)
        self._system, self._sympy = system, Translator(system)
        self._channels = effective_channels(system.channels, noise, system.starting_values(0))
        warn_of_two_way_laws(system)
        self.time, self._completions = self._sympy.time, Completions(system, self._channels, self._sympy)
        self._rows = {change: self._row(change) for change in state_changes(self._channels)}
        self.changes = tuple(self._rows.values())
        self.covariance = self._covariance(self._rows)
        replayed = [change for change in self._rows if change.replays(self._channels, noise)]
        self._replayed = replayed
        self.drift, self.diffusion = self._drift(self._rows), self._diffusion(self._rows)
        self._remarks = [
            f"  {name}({self.time}) is the rate of the completions of {name}."
            for name in sorted(self._completions.named)
        ]
        self.increments = self._increments(self.diffusion.cols - len(replayed), replayed)

    def latex(self, *, breakable: bool = False) -> str:
        """Returns the equations in terms of propensities, which are defined below them.

        They are amsmath's `aligned` environment, for use within a display. If they are longer than a page, ask for
        `breakable` ones, which are a display of their own.
        >>> "aligned" in sd.derive(sd.example("hes1")).latex()
        True
        """
        network = self._system.network
        notation = Notation(network, glossary(self._model.sbml, network.id).names)
        page, value_of = Page(notation, self.time, self.variables), self._system.starting_values(0)
        ones = {
            sympy.Symbol(name): sympy.S.One
            for name in network.compartments
            if value_of.or_one(symbol(name)) == 1
        }
        numbers = [
            (network.reactions.index(one.reaction) + 1) * (-1) ** one.reverse for one in self._channels
        ]
        starts, ends = (
            [page.function(f"{letter}_{{{number}}}") for number in numbers]
            for letter in (
                notation.free_letter("a", "v", "w", r"\alpha"),
                notation.free_letter("c", "r", "e", r"\gamma"),
            )
        )
        completions = Completions(self._system, self._channels, self._sympy, starts, ends)
        rows = {}
        for index, channel in enumerate(self._channels):
            if not channel.dwell:
                page.define(starts[index](self.time), self._sympy(channel.rate).xreplace(ones))
        for change, row in self._rows.items():
            rate = (
                completions.rate(change.channel).xreplace(ones)
                if change.completion
                else starts[change.channel](self.time)
            )
            if not isinstance(rate, AppliedUndef):
                if not change.scatter:  # The row of the completion itself has defined it.
                    page.define(ends[change.channel](self.time), rate)
                rate = ends[change.channel](self.time)
            rows[change] = row._replace(rate=rate)
        diffusion = self._diffusion(rows).xreplace(ones)
        if (size := self._size()) != 1:
            strength, count = (
                sympy.Symbol(page.function(one).name) for one in (r"\varepsilon", r"\Omega_{\mathrm{sys}}")
            )
            page.define(strength, 1 / sympy.sqrt(count))
            page.define(count, sympy.Float(size))
            diffusion *= strength
        lines = page.lines(self._by_variable(self._drift(rows).xreplace(ones), diffusion))
        if breakable:
            return "{\\allowdisplaybreaks\n\\begin{align*}\n" + lines + "\n\\end{align*}}"
        return "\\begin{aligned}\n" + lines + "\n\\end{aligned}"

    def wiener_map(self, other: "Equations", state: State, time: float = 0.0) -> tuple[Floats, Floats]:
        """Returns matrices `carry` and `fill` that turn these increments into those of another form.

        With `extra` any further independent increments, `carry @ dW + fill @ extra` are Wiener increments that
        drive `other` along the same path. `state` maps each variable to its value at `time`, or is a function
        of time that returns such a mapping. Raises `ModelError` if `other` has another model or noise.

        >>> reduced, full = (sd.derive(sd.example("feedback_loop"), form=form) for form in ("reduced", "full"))
        >>> carry, fill = reduced.wiener_map(full, {"X": 400, "Y": 600})
        """
        if (
            not isinstance(other, Equations)
            or self.covariance != other.covariance
            or self.noise != other.noise
        ):
            raise ModelError("A Wiener map needs two forms of one model under one noise model.")
        return wiener_map(self._numeric(state, time), other._numeric(state, time), len(self._replayed))

    def __reduce__(self) -> tuple[Any, ...]:
        return derive, (self._model, self.noise, self.form)

    def __str__(self) -> str:
        table = [("#", "reaction", "stage", "change", "rate")]
        for index, (change, row) in enumerate(self._rows.items(), 1):
            moved = ", ".join(f"{name} {_signed(self._sympy(amount))}" for name, amount in change.change)
            moved = moved.replace(" +", " +-", int(change.scatter))
            table.append((str(index), row.reaction, row.stage, moved, printing.plain(row.rate)))
        size = self._size()
        scaled = [f"  Divide each noise term by sqrt({size:.6g}), for the molecules in a unit of amount."] * (
            size != 1
        )
        processes = len({increment.func for increment in self.increments})
        lines = ["State changes", *display.text_table(table), ""]
        lines.append(f"SDDE ({self.noise} noise, {self.form} form, Wiener processes: {processes})")
        return "\n".join(
            lines
            + printing.text_equations(self._by_variable(self.drift, self.diffusion), self.time)
            + self._remarks
            + scaled
        )

    __repr__ = __str__

    def _repr_latex_(self) -> str:
        return f"$${self.latex()}$$"

    def _size(self) -> float:
        """The equations hold in the model's own units even if its stated size cannot be worked out."""
        with suppress(ModelError), withheld_warnings():
            return molecules_per_unit(self._system, None)
        return 1

    def _row(self, change: StateChange) -> ChangeRow:
        channel = self._channels[change.channel]
        if change.completion:
            stage, rate = "completion", self._completions.rate(change.channel)
        else:
            stage = "start" if change.delayed else "reverse" if channel.reverse else "immediate"
            rate = self._sympy(channel.rate)
        return ChangeRow(
            channel.reaction, "burst size" if change.scatter else stage, self._vector(change.change), rate
        )

    def _vector(self, change: Change) -> Sym:
        amounts = {name: self._sympy(amount) for name, amount in change}
        return sympy.ImmutableMatrix(
            len(self.variables), 1, [amounts.get(name, 0) for name in self.variables]
        )

    def _drift(self, rows: Rows) -> Sym:
        drift = self._vector(tuple(self._system.rate_rules.items())).as_mutable()
        for change, row in rows.items():
            for name, amount in () if change.scatter else change.change:
                drift[self.variables.index(name)] += self._sympy(amount) * row.rate
        return drift.as_immutable()

    def _diffusion(self, rows: Rows) -> Sym:
        columns = self._fresh_columns(
            {change: row for change, row in rows.items() if change not in self._replayed}
        )
        columns += [self._column(rows[change].change, rows[change].rate) for change in self._replayed]
        return sympy.ImmutableMatrix.hstack(sympy.ImmutableMatrix.zeros(len(self.variables), 0), *columns)

    def _covariance(self, rows: Rows) -> Sym:
        matrix = sympy.zeros(len(self.variables))
        for change in rows:
            entries = [(self.variables.index(name), self._sympy(amount)) for name, amount in change.change]
            for i, a in entries:
                for j, b in entries:
                    matrix[i, j] += a * b * rows[change].rate
        return matrix.as_immutable()

    @staticmethod
    def _column(vector: Sym, rate: Sym) -> Sym:
        return vector * sympy.sqrt(rate)

    def _fresh_columns(self, rows: Rows) -> list[Sym]:
        if self.form == "full":
            return [self._column(row.change, row.rate) for row in rows.values()]
        if self.form == "sqrt":
            root = symbolic_root(self._covariance(rows))
            return [root[:, column] for column in range(len(self._system.reacting))]
        return [
            self._column(
                self._vector(direction.change),
                sum(sympy.nsimplify(c, rational=True) ** 2 * rows[one].rate for c, one in direction.members),
            )
            for direction in directions([*rows], self._channels)
        ]

    def _increments(self, fresh: int, replayed: list[StateChange]) -> Sym:
        def process(index: int, letter: str = "W") -> Sym:
            return sympy.Function(self._sympy.unused(f"d{letter}{index + 1}"))

        increments = [process(index)(self.time) for index in range(fresh)]
        order = sorted({change.channel for change in replayed})
        for change in replayed:
            channel, index = self._channels[change.channel], fresh + order.index(change.channel)
            if not change.completion:
                increments.append(process(index)(self.time))
            elif channel.dwell:
                increments.append(process(index, "V")(self.time))
                self._remarks.append(
                    f"  {process(index, 'V')} is the noise of the entries into {channel.dwell}, each after its dwell "
                    f"time: every molecule that is not taken before leaves once, by {channel.reaction}."
                )
            elif isinstance(channel.delay, RandomDelay):
                increments.append(process(index, "V")(self.time))
                self._remarks.append(
                    f"  {process(index, 'V')} is the noise of the firings in {process(index)}, each at its own "
                    f"{channel.delay.distribution} delay: every firing of {channel.reaction} completes once."
                )
            else:
                increments.append(process(index)(self.time - self._sympy(channel.delay or ZERO)))
        return sympy.ImmutableMatrix(len(increments), 1, increments)

    def _by_variable(self, drifts: Sym, diffusion: Sym) -> list[printing.Row]:
        return [
            (name, drift, [pair for pair in zip(row, self.increments, strict=True) if pair[0] != 0])
            for name, drift, row in zip(self.variables, drifts, diffusion.tolist(), strict=True)
        ]

    def _numeric(self, state: State, time: float) -> Floats:
        value_of = self._system.starting_values(0)
        constants = {one: value_of(symbol(one.name)) for one in self.diffusion.free_symbols - {self.time}}

        def read(call: Sym) -> Sym:
            values = state(float(call.args[0])) if callable(state) else state
            if call.name not in values:
                raise ModelError(f"The state has no value for '{call.name}'. Give one for every variable.")
            return sympy.Float(values[call.name])

        def evaluated(formula: Sym) -> Sym:
            if isinstance(formula, sympy.Integral):
                return integrated(formula)
            if isinstance(formula, AppliedUndef):
                return read(formula.func(*map(evaluated, formula.args)))
            return (
                formula.func(*map(evaluated, formula.args))
                if formula.has(AppliedUndef, sympy.Integral)
                else formula
            )

        def integrated(integral: Sym) -> Sym:
            *inner, (age, low, high) = integral.limits
            function = sympy.Integral(integral.function, *inner) if inner else integral.function
            value, _ = scipy.integrate.quad(
                lambda ago: float(evaluated(function.xreplace({age: sympy.Float(ago)}))), low, high
            )
            return sympy.Float(value)

        numbers = {key: sympy.Float(value) for key, value in {**constants, self.time: time}.items()}
        matrix = self.diffusion.xreplace(numbers).applyfunc(evaluated)
        return np.array(matrix, dtype=complex).real.reshape(matrix.shape)


def derive(model: Any, noise: str = "correlated", form: str = "reduced") -> Equations:
    """Returns the `Equations` of `model`: its stochastic delay differential equation.

    `noise` is "correlated" (a completion replays the increment of its start) or "independent" (the paper's).
    `form` is "reduced", "full" or "sqrt"; all three have the same law. Raises `ModelError` for any other.

    >>> sd.derive(sd.example("hes1"), noise="independent").variables
    ('M', 'P')
    """
    try:
        return Equations(load(model), noise, form)
    except RecursionError:
        raise ModelError(
            "The model's formulas are nested too deeply for SymPy. It can still be simulated."
        ) from None


def _signed(amount: Sym) -> str:
    text = printing.plain(amount)
    return f"+({text})" if amount.is_Add else text if text.startswith("-") else f"+{text}"
