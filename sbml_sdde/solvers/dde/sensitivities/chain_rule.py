"""The chain rule in compiled code: from the sensitivities of what formulas read to those of the formulas.

The partial derivatives are scalar code, written for the model. Multiplying them into the vectors is a sparse product.
"""

from collections.abc import Callable, Iterator, Sequence

from ....codegen import sparse
from ....codegen.function import Array
from ....codegen.values import INT, REALS, Value, is_finite, where
from ....network.calculus import Gradient, gradients
from ....network.expression import ONE, TIME, Expr, past, symbol
from ..block import Memory, Number
from ..callbacks import Callback, CallbackWriter, InputRows, Slot
from ..completions import Completions


class Leaves:
    """Numbers the rows of the *table*, which holds the sensitivities of all that formulas read. The state is first."""

    def __init__(self, states: Sequence[str], meaning: Callable[[Expr], Expr | None]) -> None:
        """`meaning` gives a formula with the same derivatives as a symbol, or None if the symbol needs a row."""
        self.states, self._meaning = len(states), meaning
        self.rows = {leaf: row for row, leaf in enumerate([*map(symbol, states), TIME])}
        self.convolutions: dict[Expr, int] = {}
        """The leaves whose sensitivity is that of a convolution, each with the number of that convolution."""
        self.gradient = gradients(self._of_leaf)

    def row(self, leaf: Expr) -> int:
        return self.rows.setdefault(leaf, len(self.rows))

    def _of_leaf(self, leaf: Expr) -> Gradient:
        if (
            leaf.op == "past"
        ):  # A read also moves with the time that it reads, at the slope that the past has there.
            slope, moved = past(f"{leaf.name}'", leaf.args[0]), self.gradient(TIME - leaf.args[0])
            return {self.row(leaf): ONE} | {row: slope * partial for row, partial in moved.items()}
        meaning = None if leaf in self.rows else self._meaning(leaf)
        return {self.row(leaf): ONE} if meaning is None else self.gradient(meaning)


class SensitivityWriter(CallbackWriter):
    """Writes a callback that needs the sensitivities of formulas. Its slot's results hold the partial derivatives."""

    tables, table_size = Memory(REALS), Number(INT)
    """The table of `Leaves` for each block, and a spare one; and the length of each."""
    results, results_size = Memory(REALS), Number(INT)
    """Room for the sensitivities of formulas, likewise."""
    has_given_up = Number(INT)
    """Whether the run has met something that it cannot differentiate. Its sensitivities are then void."""

    def __init__(self, slot: Slot, rows: InputRows, leaves: Leaves) -> None:
        super().__init__(slot, rows)
        self.leaves, self._most_partials, self.most_results = leaves, 0, 0

    def table(self, block: Value) -> Array:
        return self.tables + block * self.table_size

    def results_of(self, block: Value) -> Array:
        return self.results + block * self.results_size

    def sensitivities(
        self, formulas: Sequence[Expr], *, with_spare: bool = False
    ) -> Iterator[tuple[Value, Array]]:
        """Loops over the blocks, each with the present sensitivities of the formulas.

        `with_spare`, a last round uses the spare table as the caller has filled it.
        """
        f, leaves, partials = self.f, self.leaves, dict[Expr, int]()
        gradient_rows = [
            [
                (partials.setdefault(partial, len(partials)), row)
                for row, partial in leaves.gradient(one).items()
            ]
            for one in formulas
        ]
        self._most_partials = max(self._most_partials, len(partials))
        self.most_results = max(self.most_results, len(formulas))
        self.operations += 4 * sum(map(len, gradient_rows))
        out = self.slot.out.of(f)
        # A derivative without a value, as of a root at zero, belongs to something that does not move there.
        for place, value in self.values([*partials]):
            out[place] = where(is_finite(value), value, 0)
        needed = {row for pairs in gradient_rows for _, row in pairs}
        used, write = {leaf: row for leaf, row in leaves.rows.items() if row in needed}, self.writer()
        lags = {leaf: write(leaf.args[0]) for leaf in used if leaf.op == "past"}
        with f.range(0, self.past.blocks + int(with_spare)) as block:
            table, results = self.table(block), self.results_of(block)
            with f.when(block < self.past.blocks):
                with f.range(0, leaves.states) as row:
                    table[row] = self.past.sensitivities(block)[row]
                for leaf, lag in lags.items():
                    table[used[leaf]] = self.read(leaf, lag, block)
                for leaf in filter(leaves.convolutions.__contains__, used):
                    table[used[leaf]] = Completions(f).sensitivity(
                        f.constant(leaves.convolutions[leaf], INT), block
                    )
            with f.range(0, len(formulas)) as row:
                results[row] = 0
            sparse.add_products(f.table(sparse.product_table(gradient_rows)), results, out, table)
            yield block, results

    def give_up_if(self, condition: Value) -> None:
        self.has_given_up |= condition.to(INT)

    def compiled(self, count: int = 0) -> Callback:
        return super().compiled(self._most_partials)
