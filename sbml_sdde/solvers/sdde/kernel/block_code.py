"""What the parts of one kernel share while it is written: the state, the formulas, normals and scratch
memory.

A *block* is the paths that the kernel runs at once, one in each lane of its vectors.
"""

from collections.abc import Callable, Iterator, Sequence

from ....codegen.formulas import Formulas
from ....codegen.function import Array, Buffer, Function, Index, Scalar
from ....codegen.loops import Loops, Store
from ....codegen.normals import amplitude
from ....codegen.state import Field, Layout, Record
from ....codegen.templates import Templates
from ....codegen.values import BOOL, INT, REAL, REALS, SINGLES, Operand, Value, mul_add
from ....network.expression import TIME, Expr, symbol
from ..delays.dense_output import SddeDenseOutput
from .clock import Moment
from .program import SddeProgram

VARIABLE_ROWS = Record(REALS, "rows")
"""The variables, and then room for what is recorded or computed from them."""
NORMALS = Record(SINGLES, "normals")
"""The normals of the present step. They are part of the state, because a path can stop within a step."""
_CARRIED = Field("carried firings", REALS)
_DEFICITS = Field("deficits of completions", REALS)
SCRATCH = Buffer(REALS)
"""The memory that `BlockCode.allocate` hands out."""
SYSTEM_SIZE = Scalar(REAL)
"""The number of molecules in one unit of amount."""
PAIRS = Scalar(INT)
"""How many pairs of normals a step needs."""
UNROLLED_UP_TO = 24
"""The most channels plus state variables that are written out one by one, and not as loops over tables.

More would not stay in registers, and would take long to compile.
"""


class BlockCode:
    """Writes code that reads and sets the state of a block of paths, with one path in each lane."""

    def __init__(self, f: Function, program: SddeProgram) -> None:
        self.program, self.f, self.layout, self.scratch_size = program, f, Layout(), 0
        self.state, self.past = self.f[VARIABLE_ROWS], SddeDenseOutput(self.f, program)
        self.index = {name: row for row, name in enumerate(program.states)}
        self.formulas = Formulas(lambda node: node in program.rows or node.op in ("time", "past"), self.f)
        rolled = program.is_implicit or len(program.channels) + len(program.states) > UNROLLED_UP_TO
        self.loops = Loops(self.f, self.allocate, rolled=rolled)
        self.rates = [
            *(channel.rate for channel in program.channels),
            *(rule for _, rule in program.rate_rules),
        ]
        """The propensities of the channels, followed by the rate rules."""
        # The implicit scheme makes its own templates, for the rates together with their Jacobian.
        self._templates = self.templates(self.rates) if rolled and not program.is_implicit else None
        self.state_size = max(len(program.rows), len(self._templates.rows) if self._templates else 0)
        self.carried = self.field(_CARRIED, len(program.directions))
        """By direction, the firings that the rule at zero put off until the next step."""
        self.carries = self.f.variable(self.f.constant(1, BOOL))
        """Whether any entry of `carried` may be other than zero."""
        self.deficits = self.field(_DEFICITS, len(program.delayed) * program.has_delayed_bursts)
        """By delay line, the negative completions that `due_for_bursts` has yet to set off."""
        self._molecule = 1 / self.f[SYSTEM_SIZE]

    def allocate(self, vectors: int) -> Array:
        """Scratch memory for so many vectors. Its contents do not outlast a step."""
        self.scratch_size += vectors
        return self.f[SCRATCH] + (self.scratch_size - vectors)

    def field(self, field: Field, vectors: int) -> Array:
        """A part of the paths' state, which does outlast a step."""
        return self.layout.array(self.f, field, vectors)

    def templates(self, formulas: Sequence[Expr]) -> Templates:
        products = [constant * varying for constant, varying in map(self._factors, formulas)]
        return Templates(products, self.formulas, {symbol(name): row for name, row in self.index.items()})

    def new_state(self) -> Store:
        return self.loops.store(self.state_size)

    def integer(self, index: Index) -> Value:
        return index if isinstance(index, Value) else self.f.constant(index, INT)

    def writer(self, state: Store, at: Moment) -> Callable[[Expr], Value]:
        """Writes formulas with `state` as the present, which the stored past then leads up to."""
        self.past.remember(state, at)

        def leaf(node: Expr, args: list[Value]) -> Value:
            if node is TIME:
                return at.time
            return (
                self.past.read(node.name, args[0], at) if node.op == "past" else state[self.index[node.name]]
            )

        return self.formulas.writer(leaf)

    def rates_times(
        self, length: Value, state: Store, write: Callable[[Expr], Value]
    ) -> Iterator[tuple[Index, Value]]:
        """Yields the index of each of `rates`, and its value in `state` multiplied by `length`."""
        if self._templates:
            for number, rate in self._templates.values(self.loops, state, write):
                yield number, (rate * length).widened()
        else:
            for number, (constant, varying) in enumerate(map(self._factors, self.rates)):
                yield number, (write(varying) * (write(constant) * length)).widened()

    def noise(self, variance: Value, normal: Index) -> Value:
        """The step's normal with that index, times the square root of `variance`.

        The result is in molecules, like all noise until `plus_noise` adds it to a mean.
        """
        return (amplitude(variance, self.f[SYSTEM_SIZE]) * self.f[NORMALS][normal]).to(REAL)

    def plus_noise(self, mean: Operand, molecules: Value) -> Value:
        """Adds noise in molecules to a mean in the model's units of amount."""
        return mul_add(molecules, self._molecule, mean)

    def _factors(self, formula: Expr) -> tuple[Expr, Expr]:
        return self.formulas.factors(self.formulas.with_quick_powers(formula))
