"""Compiled lists of formulas over time, the state and its past."""

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from ...codegen.formulas import CONSTANTS, Formulas
from ...codegen.function import Array, Buffer, Function, Scalar
from ...codegen.machine import Compiled, entry_point
from ...codegen.values import INT, REAL, Value
from ...network.expression import TIME, Expr, symbol
from ...network.numeric import Floats
from .dense_output import DenseOutput, read_past

INPUTS, _TIMES, _OUT, _COUNT = Buffer(REAL), Buffer(REAL), Buffer(REAL), Scalar(INT)


class Evaluator:
    """Values of `formulas`, which read `inputs`: the state variables, then any further symbols."""

    def __init__(
        self,
        at_start: Callable[[Expr], float],
        formulas: Sequence[Expr],
        inputs: Sequence[str],
        remembered: Sequence[str],
    ) -> None:
        self._size = len(formulas)
        self._code, constants = _compile(tuple(formulas), tuple(inputs), tuple(remembered))
        self._constants = np.array([*map(at_start, constants)], float)

    def __call__(self, times: Floats, inputs: Floats, past: DenseOutput) -> Floats:
        """By time and formula, from inputs by time and symbol."""
        out = np.empty((len(times), self._size))
        self._code(self._arguments(times, inputs, past, out))
        return out

    def bound(self, inputs: Floats, past: DenseOutput) -> Callable[[float], Floats]:
        """For one array of inputs. A stepper calls it so often that passing arrays would dominate."""
        times, out, pieces = np.zeros(1), np.zeros(self._size), past.pieces
        call = self._code.bind(self._arguments(times, inputs, past, out))

        def evaluate(time: float) -> Floats:
            nonlocal call, pieces
            if past.pieces is not pieces:
                call, pieces = self._code.bind(self._arguments(times, inputs, past, out)), past.pieces
            times[0] = time
            call()
            return out.copy()

        return evaluate

    def _arguments(self, times: Floats, inputs: Floats, past: DenseOutput, out: Floats) -> dict[Any, Any]:
        return {
            _COUNT: len(times),
            _TIMES: times,
            INPUTS: inputs,
            CONSTANTS: self._constants,
            _OUT: out,
            **past.arguments(),
        }


class Inputs:
    """Writes formulas that read them."""

    def __init__(self, f: Function, names: Sequence[str], remembered: Sequence[str]) -> None:
        self._f = f
        self._remembered = remembered
        self._rows = {symbol(name): row for row, name in enumerate(names)}
        self.formulas = Formulas(lambda node: node in self._rows or node.op in ("time", "past"), f)

    def writer(self, time: Value, values: Array) -> Callable[[Expr], Value]:
        def leaf(node: Expr, args: list[Value]) -> Value:
            if node is TIME:
                return time
            present, names = values[self._rows[symbol(node.name)]], self._remembered
            return (
                read_past(self._f, names.index(node.name), len(names), time, args[0], present)
                if args
                else present
            )

        return self.formulas.writer(leaf)


@lru_cache(maxsize=128)
def _compile(
    formulas: tuple[Expr, ...], names: tuple[str, ...], remembered: tuple[str, ...]
) -> tuple[Compiled, tuple[Expr, ...]]:
    f = entry_point()
    inputs = Inputs(f, names, remembered)
    with f.range(0, f[_COUNT]) as index:
        write = inputs.writer(f[_TIMES][index], f[INPUTS] + index * len(names))
        for column, formula in enumerate(formulas):
            f[_OUT][index * len(formulas) + column] = write(formula)
    f.finish()
    return Compiled(f), tuple(inputs.formulas.constants)
