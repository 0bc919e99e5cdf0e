"""Compiled lists of formulas over time, the state and its past."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from ...codegen.formulas import Formulas
from ...codegen.function import Pointer
from ...codegen.machine import Compiled, entry_point
from ...codegen.values import INT, REAL, Value
from ...network.expression import TIME, Expr, symbol
from ...network.numeric import Floats
from ..contract import Request
from . import memory
from .memory import Memory

_PARAMETERS = {
    "count": INT,
    **{name: Pointer(REAL) for name in ("times", "inputs", "constants", "out")},
    **memory.PARAMETERS,
}


class Evaluator:
    """Values of `formulas`, which read `inputs`: the state variables, then any further symbols."""

    def __init__(
        self, request: Request, formulas: Sequence[Expr], inputs: Sequence[str], remembered: Sequence[str]
    ) -> None:
        self.size = len(formulas)
        self._code, constants = _compile(tuple(formulas), tuple(inputs), tuple(remembered))
        self._constants = np.array([request.at_start(constant) for constant in constants])

    def __call__(self, times: Floats, inputs: Floats, past: Memory) -> Floats:
        """By time and formula, from inputs by time and symbol."""
        out = np.empty((len(times), self.size))
        self._code(
            count=len(times),
            times=times,
            inputs=inputs,
            constants=self._constants,
            out=out,
            **past.arguments(),
        )
        return out

    def bound(self, inputs: Floats, past: Memory) -> "BoundEvaluator":
        return BoundEvaluator(self._code, self._constants, self.size, inputs, past)


class BoundEvaluator:
    """For one time and one array of inputs. A stepper calls this so often that passing arrays would dominate."""

    def __init__(self, code: Compiled, constants: Floats, size: int, inputs: Floats, past: Memory) -> None:
        self._code, self._past = code, past
        self._time, self._out = np.zeros(1), np.zeros(size)
        self._arguments = {
            "count": 1,
            "times": self._time,
            "inputs": inputs,
            "constants": constants,
            "out": self._out,
        }
        self._bind()

    def __call__(self, time: float) -> Floats:
        if self._past.pieces is not self._pieces:
            self._bind()
        self._time[0] = time
        self._call()
        return self._out.copy()

    def _bind(self) -> None:
        self._pieces = self._past.pieces
        self._call = self._code.bind(**self._arguments, **self._past.arguments())


@lru_cache(maxsize=128)
def _compile(
    formulas: tuple[Expr, ...], inputs: tuple[str, ...], remembered: tuple[str, ...]
) -> tuple[Compiled, tuple[Expr, ...]]:
    f = entry_point(_PARAMETERS)
    rows = {symbol(name): row for row, name in enumerate(inputs)}
    code = Formulas(lambda node: node in rows or node.op in ("time", "past"), f.arrays["constants"])
    with f.range(0, f.values["count"]) as index:
        time, values = f.arrays["times"][index], f.arrays["inputs"] + index * len(inputs)

        def leaf(node: Expr, args: list[Value]) -> Value:
            if node is TIME:
                return time
            present = values[rows[symbol(node.name)]]
            if node.op == "past":
                return memory.read_past(
                    f, remembered.index(node.name), len(remembered), time, args[0], present
                )
            return present

        write, out = code.writer(leaf), f.arrays["out"] + index * len(formulas)
        for column, formula in enumerate(formulas):
            out[column] = write(formula)
    f.finish()
    return Compiled(f), tuple(code.constants)
