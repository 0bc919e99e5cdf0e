"""The sparse matrices of an implicit step, in all lanes at once.

A *term* is a propensity or a rate rule. The terms a give the moves, and the moves change the state: the
product of those two maps is the stoichiometric matrix S. With a' the Jacobian of the terms, S a' is that of
the drift.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from ....codegen import sparse
from ....codegen.function import Array
from ....codegen.templates import Templates
from ....codegen.values import REALS, Value, at_least, at_most, is_finite, where
from ....network.calculus import gradients
from ....network.expression import ONE, Expr
from ..kernel.block_code import BlockCode
from ..kernel.clock import Interval, Moment
from ..kernel.proposal import delayed_channels

Pairs = list[list[tuple[int, int]]]
"""The rows of a product, for `sparse.product_table`."""


class Linearisation:
    """Evaluates the terms and their Jacobian, and solves with I - k/2 S a' for a rung of length k."""

    def __init__(self, code: BlockCode, interval: Interval) -> None:
        self._code, self._f, program = code, code.f, code.program
        self.states, self.terms = len(program.states), program.first_completion
        self.moves = len(program.moves) + len(program.rate_rules)
        gradient = gradients(
            lambda leaf: (
                {code.index[leaf.name]: ONE} if leaf.op == "symbol" and leaf.name in code.index else {}
            )
        )
        rate_jacobian = {
            (term, row): derivative
            for term, rate in enumerate(code.rates)
            for row, derivative in gradient(rate).items()
        }
        formulas = [*code.rates, *rate_jacobian.values()]
        self._rates, self._rates_with_jacobian = code.templates(code.rates), code.templates(formulas)
        self._point = code.allocate(max(len(self._rates.rows), len(self._rates_with_jacobian.rows)))
        self._at_start = code.allocate(len(formulas))
        """The terms at the start of a rung, followed by the nonzero entries of their Jacobian."""
        self._derivative_count = len(rate_jacobian)
        self._rate_jacobian = self._at_start + self.terms
        self.stoichiometries = code.allocate(len(program.stoichiometries))
        self._work = code.allocate(self.states)
        self.own_rates = code.allocate(self.states)
        """Each variable's relaxation rate: the size of its diagonal entry in the drift's Jacobian."""

        to_moves, to_states = self._moves_by_term(interval), self._changes_by_move()
        to_response: Pairs = [[] for _ in range(self.terms)]
        for place, (term, row) in enumerate(rate_jacobian):
            to_response[term].append((place, row))
        net: dict[tuple[int, int], list[tuple[int, int]]] = {}
        for row, pairs in enumerate(to_states):
            for amount, move in pairs:
                for factor, term in to_moves[move]:
                    net.setdefault((row, term), []).append((amount, factor))
        jacobian: dict[tuple[int, int], list[tuple[int, int]]] = {}
        for entry, (row, term) in enumerate(net):
            for place, column in to_response[term]:
                jacobian.setdefault((row, column), []).append((entry, place))
        elimination = sparse.Elimination.of(self.states, jacobian)
        self._to_moves, self._to_states, self._to_response, self._to_net, self._to_jacobian = (
            self._f.table(sparse.product_table(one))
            for one in (
                to_moves,
                to_states,
                to_response,
                net.values(),
                [jacobian.get(place, []) for place in elimination.places],
            )
        )
        self._elimination, self._sizes = self._f.table(elimination.table), (len(net), len(elimination.places))
        self._net, self._matrix = map(code.allocate, self._sizes)

    def expand_about(self, state: Array, at: Moment) -> tuple[Array, Value]:
        """Linearises about a state. Returns the terms there, and the largest of `own_rates`."""
        f, values = self._f, self._at_start
        with self._evaluated(self._rates_with_jacobian, state, at, values) as write:
            for amount, place in self._code.program.stoichiometries.items():
                self.stoichiometries[place] = write(amount)
            with f.range(0, self._derivative_count) as entry:
                self._rate_jacobian[entry] = where(
                    is_finite(self._rate_jacobian[entry]), self._rate_jacobian[entry], 0
                )
        self._assign(self._net, self._sizes[0], self._to_net, self.stoichiometries, self._factors)
        self._assign(self._matrix, self._sizes[1], self._to_jacobian, self._net, self._rate_jacobian)
        fastest = f.variable(f.constant(0, REALS))
        with f.range(0, self.states) as row:
            self.own_rates[row] = rate = abs(self._matrix[sparse.diagonal_place(self._elimination, row)])
            fastest.set(at_least(fastest.get(), rate))
        return values, fastest.get()

    def propensities(self, state: Array, at: Moment, out: Array) -> None:
        """Writes the terms at the end of a rung to `out`. A stoichiometry that varies becomes its mean over
        the rung.
        """
        with self._evaluated(self._rates, state, at, out) as write:
            for amount, place in self._code.program.stoichiometries.items():
                if self._code.formulas.varies(amount):
                    self.stoichiometries[place] = (self.stoichiometries[place] + write(amount)) / 2

    def factorise(self, half_length: Value) -> None:
        with self._f.range(0, self._sizes[1]) as place:
            self._matrix[place] *= half_length
        sparse.factorise(self._elimination, self._matrix, self._work)

    def solve(self, change: Array) -> None:
        """Multiplies `change` in place by the inverse of I - k/2 S a'."""
        sparse.solve(self._elimination, self._matrix, change)

    def add_moves(self, moves: Array, firings: Array) -> None:
        sparse.add_products(self._to_moves, moves, self._factors, firings)

    def add_change(self, state: Array, moves: Array, *, exactly: bool = False) -> None:
        sparse.add_products(self._to_states, state, self.stoichiometries, moves, exactly=exactly)

    def add_response(self, firings: Array, change: Array) -> None:
        """Adds to `firings` their linear response to a change of state: a' times `change`."""
        sparse.add_products(self._to_response, firings, self._rate_jacobian, change)

    @contextmanager
    def _evaluated(
        self, templates: Templates, state: Array, at: Moment, out: Array
    ) -> Iterator[Callable[[Expr], Value]]:
        """Evaluates the templates into `out`, and yields a writer for further formulas in the same state.

        Within a step an amount may dip below zero. The propensities then continue along their tangents.
        """
        code, f, species = self._code, self._f, self._code.program.species
        lowest = f.variable(f.constant(0, REALS))
        with f.range(0, self.states) as row:
            self._work[row] = deficit = where(row < species, at_most(state[row], 0), 0)
            self._point[row] = state[row] - deficit
            lowest.set(at_most(lowest.get(), deficit))
        write = code.writer(self._point, at)
        for place, value in templates.values(code.loops, self._point, write):
            out[place] = value
        yield write
        with f.when((lowest.get() < 0).any(), likely=False):
            self.add_response(out, self._work)

    def _assign(self, out: Array, size: int, table: Array, left: Array, right: Array) -> None:
        """Sets `out` to a sparse product."""
        with self._f.range(0, size) as place:
            out[place] = 0
        sparse.add_products(table, out, left, right)

    def _moves_by_term(self, interval: Interval) -> Pairs:
        """The map from terms to moves: for each move, pairs of an index into `_factors` and a term.

        Also fills `_factors`: for each delay line the share that completes at once, and then constants.
        """
        program = self._code.program
        lines, constants = len(program.delayed), {1.0: len(program.delayed)}
        moves: Pairs = [
            [
                (constants.setdefault(factor, lines + len(constants)), row.channel)
                for factor, row in direction.members
                if row.is_immediate
            ]
            for direction in program.directions
        ]
        for line, channel in enumerate(program.delayed):
            moves += [[(constants[1], channel)], [(line, channel)]]
        moves += [[(constants[1], term)] for term in range(len(program.channels), self.terms)]
        self._factors = self._code.allocate(lines + len(constants))
        for factor, place in constants.items():
            self._factors[place] = factor
        for one in delayed_channels(self._code, interval):
            self._factors[one.number] = one.line.expected_at_once(self._f.constant(1, REALS))
        return moves

    def _changes_by_move(self) -> Pairs:
        """The map from moves to the state: for each variable, pairs of an index into `stoichiometries` and a
        move.
        """
        program = self._code.program
        rows: Pairs = [[] for _ in program.states]
        for move, change in enumerate([*program.moves, *(((name, ONE),) for name, _ in program.rate_rules)]):
            for name, amount in change:
                rows[self._code.index[name]].append((program.stoichiometries[amount], move))
        return rows
