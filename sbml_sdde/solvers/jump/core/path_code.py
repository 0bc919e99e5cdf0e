"""The state of one path, as the code of the jump kernels and of their subroutines sees it."""

from collections.abc import Callable, Mapping

from ....codegen.formulas import Formulas
from ....codegen.function import Array, Function, Index, Scalar, Variable, subroutine
from ....codegen.state import Field, Layout
from ....codegen.values import INT, REAL, Operand, Type, Value, at_least
from ....dynamics.faults import Fault, note_if
from ....network.expression import TIME, Expr
from .equilibrium_code import Averages
from .program import JumpProgram

ROWS = Field("rows")
"""What formulas read, in the order of `JumpProgram.rows`: the variables, reads of their past, and the time."""
PAUSE = Field("pause")
"""When the main loop next attends to events and to the look-ahead."""
GENERATOR = Field("generator", INT)
"""The state of the path's random number generator."""
START = Scalar(REAL)
"""The time at which this run starts."""
STOP = Scalar(REAL)
"""The last output time of this call of the kernel. A run may take several calls."""
END = Scalar(REAL)
"""The time at which this run ends."""
ORIGIN = Scalar(REAL)
"""The time at which the paths started, which is earlier than `START` in a resumed run."""
SPAN = Scalar(REAL)
"""The time from `ORIGIN` to `END`."""
LEAST_TIME_SCALE = Scalar(REAL)
"""The value of `PathCode.time_scale` while hardly any time has passed."""


class PathCode:
    """Writes code that reads and sets one path's state."""

    def __init__(
        self,
        f: Function,
        program: JumpProgram,
        layout: Layout,
        constants: dict[Expr, int],
        refresh: Callable[["PathCode", Value], None],
    ) -> None:
        """`refresh` writes the code that recomputes one group of propensities."""
        self.f, self.program, self._layout, self.refresh = f, program, layout, refresh
        self.memory = self.array(ROWS, len(program.rows))
        self.formulas = Formulas(program.rows.__contains__, f, constants)
        self.averages: Averages = f.raw.module.operations.get("average") or Averages(
            f, program.equilibria, constants, draws=True
        )

    def __getitem__(self, leaf: Expr) -> Value:
        return self.memory[self.program.rows[leaf]]

    def __setitem__(self, leaf: Expr, value: Operand) -> None:
        self.memory[self.program.rows[leaf]] = value

    @property
    def now(self) -> Value:
        return self[TIME]

    @property
    def generator(self) -> Array:
        return self.array(GENERATOR, 2)

    @property
    def time_scale(self) -> Value:
        """The time beside which an interval counts as long or short.

        It is the time since the origin and not the length of the run, so that a path does not depend on when it
        ends.
        """
        return at_least(self.now - self.f[ORIGIN], self.f[LEAST_TIME_SCALE])

    def writer(self, others: Mapping[Expr, Value] | None = None) -> Callable[[Expr], Value]:
        """A function that writes the code of a formula. `others` replace rows, or give symbols that have none."""
        if not others:
            return self.formulas.writer(lambda leaf, _: self[leaf])
        formulas = Formulas(
            lambda leaf: leaf in others or leaf in self.program.rows, self.f, self.formulas.constants
        )
        return formulas.writer(lambda leaf, _: others[leaf] if leaf in others else self[leaf])

    def array(self, field: Field, size: int) -> Array:
        return self._layout.array(self.f, field, size)

    def variable(self, field: Field) -> Variable:
        return Variable(self.array(field, 1))

    def call(
        self,
        name: str,
        write: Callable[..., Value | None],
        returns: Type | None = None,
        *values: Value | Array,
    ) -> Value:
        """Calls a subroutine. `write` writes its body, given the subroutine's own `PathCode` and `values`."""
        return subroutine(
            self.f,
            name,
            lambda f, *given: write(
                PathCode(f, self.program, self._layout, self.formulas.constants, self.refresh), *given
            ),
            returns,
            *values,
        )

    def fail_if(self, condition: Value, fault: Fault, culprit: Index = 0) -> None:
        """Notes a fault if the condition holds. The path goes on until the main loop sees the fault."""
        note_if(self.f, condition, fault, culprit, self.now)


def tree_leaves(count: int) -> int:
    """How many leaves a full binary tree needs for `count` items.

    Node 1 is the root of such a tree, and the children of node n are 2n and 2n + 1.
    """
    return 1 << max(count - 1, 0).bit_length()
