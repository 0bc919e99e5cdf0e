"""Generated code that averages over the equilibrium of fast reactions, and draws from it.

The count of the last complex is a birth-death chain. Its rates at each count are averages over the earlier complexes,
and so on inwards. That is exact for a network in detailed balance, and for chains whose speeds lie far apart.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ....codegen.formulas import Formulas
from ....codegen.function import Array, Function, subroutine
from ....codegen.generator import exponential, uniform
from ....codegen.values import (
    REAL,
    Value,
    at_least,
    external,
    intrinsic,
    sqrt,
)
from ....network.expression import Expr, walk
from .chain_code import ChainCode
from .equilibrium import Equilibrium, stand_in
from .memo import recall, table_size


def new_memo(equilibria: Sequence[Equilibrium]) -> NDArray[np.int64]:
    """The argument `MEMO`. Each equilibrium has a table of its averages, and one of its chains' rates for draws."""
    return np.zeros(_tables_of(equilibria), np.int64)


def _tables_of(equilibria: Sequence[Equilibrium]) -> int:
    return sum(table_size(len(one.observables)) + table_size(2) for one in equilibria)


class Averages:
    """Writes the code for the equilibria of one module. Calling it writes the operation "average"."""

    def __init__(
        self, f: Function, equilibria: Sequence[Equilibrium], constants: dict[Expr, int], *, draws: bool
    ) -> None:
        """`draws` says whether the module will `draw` too, and so has a `MEMO`."""
        self._equilibria, self._constants, self._draws = equilibria, constants, draws
        self._written: dict[tuple[Any, ...], tuple[Sequence[Value], list[Value]]] = {}
        """The means from each look-up so far, with its operands. They serve the other observables in its block."""
        f.raw.module.operations["average"] = self

    def __call__(self, node: Expr, operands: Sequence[Value]) -> Value:
        f, number = operands[0].builder.function.written_by, int(node.name)
        key = f.builder.block, number, *map(id, operands)
        if key not in self._written:
            means = f.local(count := len(self._equilibria[number].observables))
            subroutine(f, f"look_up_{number}", partial(self._look_up, number), None, means, *operands)
            self._written[key] = operands, [means[place] for place in range(count)]
        return self._written[key][1][int(node.value)]

    def work_out(self, number: int, f: Function, means: Array, *operands: Value) -> None:
        """Sets the `means` of an equilibrium's observables, given its totals and its inputs."""
        equilibrium = self._equilibria[number]
        self._average(f, number, len(equilibrium.chains) - 1, self._scratch(f, number, operands), means)

    def draw(self, number: int, f: Function, generator: Array, *operands: Value) -> Array:
        """Draws the counts of an equilibrium's species, given its totals and its inputs."""
        equilibrium, scratch = self._equilibria[number], self._scratch(f, number, operands)
        unused = f.local(len(equilibrium.observables) + 2 * len(equilibrium.chains))
        for level, chain in reversed([*enumerate(equilibrium.chains)]):
            scratch[len(equilibrium.species) + len(equilibrium.inputs) + level] = -1
            normal = sqrt(2 * exponential(generator)) * external("cos", uniform(generator) * (2 * np.pi))
            scratch[chain.complex] = count = self._average(
                f, number, level, scratch, unused, uniform(generator), normal
            )
            for part, each in chain.parts:
                scratch[part] -= each * count
        return scratch

    def _scratch(self, f: Function, number: int, operands: Sequence[Value]) -> Array:
        """What the chains share: the count of each species, the inputs, and where each chain last had its peak."""
        one = self._equilibria[number]
        values: list[Value | int] = [
            *operands[: one.roots],
            *[0] * len(one.chains),
            *operands[one.roots :],
            *[-1] * len(one.chains),
        ]
        scratch = f.local(len(values))
        for place, value in enumerate(values):
            scratch[place] = value
        return scratch

    def _look_up(self, number: int, f: Function, means: Array, *given: Value) -> None:
        equilibrium = self._equilibria[number]
        count, inputs = len(equilibrium.observables), given[equilibrium.roots :]
        # A leap's corrector asks for fractions of molecules.
        totals = [at_least(intrinsic("rint", one), 0) for one in given[: equilibrium.roots]]

        def write(inner: Function, *operands: Any) -> None:
            inner.raw.attributes.add("noinline")
            self.work_out(number, inner, *operands)

        def work_out() -> Array:
            subroutine(f, f"work_out_{number}", write, None, fresh := f.local(count), *totals, *inputs)
            return fresh

        recall(f, _tables_of(self._equilibria[:number]), totals, inputs, means, count, work_out)

    def _recall_rates(self, f: Function, number: int, level: int, scratch: Array, out: Array) -> None:
        """Sets only the rates of the chain at `level` in `out`. They are all that a draw needs of the inner chains."""
        equilibrium = self._equilibria[number]
        chains, species, inputs = (
            equilibrium.chains[: level + 1],
            len(equilibrium.species),
            len(equilibrium.inputs),
        )
        read = {*walk(*(rate for one in chains for rate in (one.up, one.down)))}
        places = {place for place, leaf in enumerate(equilibrium.species) if leaf in read}
        places |= {place for one in chains for place in (one.complex, *dict(one.parts))}
        before_rates = len(equilibrium.observables) + 2 * (len(equilibrium.chains) - 1 - level)

        def work_out() -> Array:
            # An entry must not depend on where the search for a peak last ended.
            for inner in range(level):
                scratch[species + inputs + inner] = -1
            self._average(f, number, level - 1, scratch, fresh := f.local(before_rates + 2))
            return fresh + before_rates

        table = _tables_of(self._equilibria[: number + 1]) - table_size(2)
        counts = [*(scratch[place] for place in sorted(places)), f.constant(level, REAL)]
        reals = [scratch[species + place] for place in range(inputs)]
        recall(f, table, counts, reals, out + before_rates, 2, work_out)

    def _average(
        self, f: Function, number: int, level: int, scratch: Array, out: Array, *draws: Value
    ) -> Value:
        """Sets `out` to the means over the chains up to `level`: of the observables, and of the later chains' rates.

        Given a uniform and a normal number as `draws`, it returns a count of that level's complex.
        """
        if level < 0:
            return subroutine(f, f"evaluate_{number}", partial(self._evaluate, number), None, scratch, out)

        def write(inner: Function, scratch: Array, out: Array, share: Value, normal: Value) -> Value:
            inner.raw.attributes.add("noinline")

            def deeper(values: Array) -> None:
                if level < 1 or not self._draws:
                    self._average(inner, number, level - 1, scratch, values)
                    return
                with inner.either(share < 0) as (for_means, for_a_draw):
                    with for_means:
                        self._average(inner, number, level - 1, scratch, values)
                    with for_a_draw:
                        self._recall_rates(inner, number, level, scratch, values)

            return ChainCode(inner, self._equilibria[number], level, scratch, deeper, share).average(
                out, normal
            )

        given = draws or (f.constant(-1, REAL), f.constant(0, REAL))
        return subroutine(f, f"chain_{number}_{level}", write, REAL, scratch, out, *given)

    def _evaluate(self, number: int, f: Function, scratch: Array, out: Array) -> None:
        equilibrium = self._equilibria[number]
        leaves = [*equilibrium.species, *map(stand_in, range(len(equilibrium.inputs)))]
        places = {leaf: place for place, leaf in enumerate(leaves)}
        write = Formulas(places.__contains__, f, self._constants).writer(
            lambda leaf, _: scratch[places[leaf]]
        )
        rates = (
            at_least(write(rate), 0) for one in reversed(equilibrium.chains) for rate in (one.up, one.down)
        )
        for place, value in enumerate([*map(write, equilibrium.observables), *rates]):
            out[place] = value
