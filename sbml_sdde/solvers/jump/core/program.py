"""Everything that the exact kernel's code depends on: formulas in molecules, and what each of them reads."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

from ....codegen.formulas import is_computed_per_lane, with_digits_of_scalars, with_own_functions
from ....dynamics.counts import Counts
from ....dynamics.past import reads_of, require_valid_lags, with_past
from ....dynamics.problem import Problem
from ....network.bounds import Range
from ....network.conditions import EventRewriting
from ....network.delays import Fixed
from ....network.expression import (
    ONE,
    TIME,
    ZERO,
    Expr,
    Fold,
    containing,
    number,
    operands,
    past,
    symbol,
    walk,
)
from ....network.fast import slow_channels
from ....network.forcing import discontinuity_indicators
from ....network.parts import Event
from ....network.starting import SIZE
from ....network.zero import guarding_domains, kept_off_zero
from .averaged_rates import Averager
from .equilibrium import Equilibrium, only_if_possible

RULE_UNDERSHOOT = 1e-10
"""How far errors may carry a variable with a rate rule below zero, as a share of its peak."""
GROUP = 8
"""How many propensities are recomputed together."""
_MOST_IN_LANES = 60
"""The most channels and queues, together, of a model that runs in lanes."""
_MOST_CALLS = 2
"""The most functions without a vector form that a step in lanes may need."""


def peak(name: str) -> Expr:
    """The largest size so far of a variable with a rate rule."""
    return symbol(f"peak of {name}")


def positive(name: str) -> Expr:
    """A row that is above zero if a variable with a rate rule has been positive since it was last clearly negative,
    or set by an event. Triggers need it to tell a decay that underflows from a true zero.
    """
    return symbol(f"sign of {name}")


class Read(NamedTuple):
    """`row` holds what the state variable `source` was `lag` ago."""

    row: Expr
    source: Expr
    lag: Expr


class JumpPool(NamedTuple):
    """A species whose molecules dwell."""

    row: int
    queues: tuple[int, ...]
    """The queue of each of its stages."""
    is_thinned: bool
    """Whether reactions or events take molecules from it before their dwell time is over."""


class JumpBurst(NamedTuple):
    """A random number of molecules that a move adds to a row. The moves are the starts, and then the completions."""

    move: int
    row: int


@dataclass(frozen=True)
class JumpProgram:
    """The structure of a model, without its values. Runs with equal programs share one compiled kernel."""

    states: tuple[Expr, ...]
    species: int
    """How many of the `states`, from the first on, are counts of molecules."""
    propensities: tuple[Expr, ...]
    delays: int
    """How many queues of completions there are."""
    has_heaps: bool
    """Whether any queue is a heap: because its delay is random, or molecules are taken from it at random."""
    pools: tuple[JumpPool, ...]
    rules: tuple[tuple[Expr, Expr], ...]
    """Each variable that has a rate rule, and its rule."""
    events: tuple[Event, ...]
    lagged_copies: tuple[Read, ...]
    """The reads of the past that have a fixed lag and a variable that only jumps. A queue repeats each jump later."""
    lookups: tuple[Read, ...]
    """The other reads of the past, which search a dense output. Each comes after the reads that its lag needs."""
    bursts: tuple[JumpBurst, ...] = field(default=(), kw_only=True)
    equilibria: tuple[Equilibrium, ...] = field(default=(), kw_only=True)
    """The equilibria of the fast reactions, over which the propensities and the rules are averaged."""
    suits_lanes: bool = field(default=False, kw_only=True)
    """Whether it pays to work out every propensity at every step, as lanes do."""

    @property
    def entry_size(self) -> int:
        """An entry of a queue is a time, and in a model with lagged copies a value."""
        return 2 if self.lagged_copies else 1

    @property
    def rings(self) -> int:
        """How many ring buffers a path has for its entries. Each queue takes one, even if it uses it as a heap."""
        return self.delays + len(self.lagged_copies)

    @property
    def queue_to_row(self) -> int:
        """What to add to the number of a lagged copy's queue, to get its row."""
        return len(self.states) - self.delays

    @cached_property
    def moving(self) -> dict[Expr, Range]:
        """What changes between jumps, with the rows that bound it over the current look-ahead."""
        leaves = [TIME, *dict(self.rules), *(read.row for read in self.lookups)]
        return {
            leaf: Range(symbol(f"low {index}"), symbol(f"high {index}")) for index, leaf in enumerate(leaves)
        }

    @cached_property
    def rows(self) -> dict[Expr, int]:
        """Where each value is in the kernel's memory."""
        leaves = [*self.states, *(read.row for read in self.lagged_copies + self.lookups), TIME]
        leaves += [row(leaf.name) for leaf, _ in self.rules for row in (peak, positive)]
        leaves += [end for bounds in self.moving.values() for end in bounds]
        return {leaf: row for row, leaf in enumerate(leaves)}

    @cached_property
    def jumping(self) -> list[Expr]:
        """The rows that moves and lagged copies change."""
        return [*self.states[: self.species], *(read.row for read in self.lagged_copies)]

    @cached_property
    def reads_jumps(self) -> Callable[[Expr], bool]:
        """Tells whether a formula reads a row that is `jumping`."""
        return containing({*self.jumping}.__contains__)

    @cached_property
    def timed(self) -> list[int]:
        """The channels whose rate changes between jumps."""
        return [index for index, rate in enumerate(self.propensities) if self._moves(rate)]

    @cached_property
    def watched(self) -> list[Expr]:
        """The piecewise constant formulas that must keep their value within a look-ahead: triggers, and switches in
        rules.
        """
        switches = [
            switch for node in walk(*dict(self.rules).values()) for switch in discontinuity_indicators(node)
        ]
        truths = [Expr("not", event.trigger) for event in self.events]
        # Bounds leave out where a root has no value. A rate that loses its value with time must be reported then.
        bases = (
            node.args[0]
            for node in walk(*self.propensities)
            if node.op == "pow" and node.args[1] is number(0.5)
        )
        switches += [Expr("lt", base, ZERO) for base in bases if self.rows.keys() & walk(base) == {TIME}]
        return [one for one in dict.fromkeys(truths + switches) if self._moves(one)]

    @cached_property
    def looks_ahead(self) -> bool:
        return bool(self.timed or self.rules or self.watched)

    @property
    def watches_only_time(self) -> bool:
        """Whether look-aheads serve only conditions on time, which no jump can change."""
        return not (self.timed or self.rules or self.lookups or any(map(self.reads_jumps, self.watched)))

    @cached_property
    def remembered(self) -> list[Expr]:
        """The variables that have a dense output."""
        return list(dict.fromkeys(read.source for read in self.lookups))

    @cached_property
    def groups(self) -> list[range]:
        """The channels whose propensities are recomputed together."""
        count = len(self.propensities)
        return [range(first, min(first + GROUP, count)) for first in range(0, count, GROUP)]

    @cached_property
    def tasks(self) -> list[tuple[str, int]]:
        """What may have to be done after a jump: a kind of work, and on which of its items."""
        return list(self._inputs)

    @cached_property
    def tasks_by_row(self) -> list[list[int]]:
        """By row, the tasks that must follow a jump in it."""
        tasks: list[list[int]] = [[] for _ in self.rows]
        for task, formulas in enumerate(self._inputs.values()):
            for node in walk(*formulas):
                if node in self.rows:
                    tasks[self.rows[node]].append(task)
        return tasks

    @property
    def step_cost(self) -> float:
        """About how long a step of the main loop takes, in jumps of a simple model. The weights are measured."""
        return 1 + 0.8 * self.has_heaps + 2 * bool(self.rules) + 3 * bool(self.timed)

    @property
    def share_in_lanes(self) -> float:
        """About what share of `step_cost` a step takes in an ensemble, thanks to lanes. The weights are measured."""
        if not self.suits_lanes or any(map(self.reads_jumps, self.watched)):
            return 1
        return 0.6 if self.timed else 0.4 if self.has_heaps else 0.25

    def steps_after(self, rows: Iterable[int]) -> int:
        """The steps of the main loop that a jump in these rows takes: itself, a pause, and its lagged copies."""
        tasks = {self.tasks[task] for row in rows for task in self.tasks_by_row[row]}
        lagged_copies = (
            self.rows[self.lagged_copies[index].row] for kind, index in tasks if kind == "lagged copy"
        )
        pauses = any(kind in ("triggers", "look-ahead") for kind, _ in tasks)
        return 1 + pauses + sum(self.steps_after([row]) for row in lagged_copies)

    @cached_property
    def _inputs(self) -> dict[tuple[str, int], Iterable[Expr]]:
        """By task, the formulas that it reads."""
        inputs: dict[tuple[str, int], Iterable[Expr]] = {
            **{
                ("propensities", i): [self.propensities[j] for j in group]
                for i, group in enumerate(self.groups)
            },
            **{("lagged copy", i): [read.source] for i, read in enumerate(self.lagged_copies)},
            **{("past", i): [source] for i, source in enumerate(self.remembered)},
        }
        if self.events:
            inputs["triggers", 0] = [event.trigger for event in self.events]
        if self.looks_ahead:
            rules = [part for variable in self.rules for part in variable]
            inputs["look-ahead", 0] = [
                *rules,
                *self.watched,
                *self.remembered,
                *(read.lag for read in self.lookups),
            ]
        return inputs

    @cached_property
    def _moves(self) -> Callable[[Expr], bool]:
        return containing(lambda node: node in self.moving)


def queue_numbers(counts: Counts) -> dict[int, int]:
    """The number of each delayed channel's queue, by the channel's index."""
    delayed = (channel for channel, firing in enumerate(counts.firings) if firing.delay)
    return {channel: queue for queue, channel in enumerate(delayed)}


def plan_program(problem: Problem, counts: Counts) -> tuple[JumpProgram, Callable[[Expr], Expr]]:
    """The program, and a function that writes any part of the problem's formulas in the program's rows."""
    system, size = problem.system, ONE if problem.system_size == 1 else SIZE
    reads: dict[Expr, Read] = {}
    lagged_copies: set[Read] = set()

    def visit(node: Expr, args: list[Expr]) -> Expr:
        if node.op != "past" and node not in system.variables:
            return node.with_args(args)
        row = symbol(node.name)
        if args and ((varies := system.varies(node.args[0])) or problem.at_start(node.args[0])):
            reads[node] = Read(symbol(f"read {len(reads)}"), row, args[0])
            row = reads[node].row
            if not varies and node.name not in system.rate_rules:
                lagged_copies.add(reads[node])
        return row / size if node.name in counts.initial else row

    in_rows = Fold[Expr, Expr](visit, operands)

    undershoot = {name: number(RULE_UNDERSHOOT) * peak(name) for name in system.rate_rules}
    signs = {name: positive(name) for name in undershoot}
    guard_domains, off_zero = (
        guarding_domains(undershoot, number(1e-5)),
        kept_off_zero(system.rate_rules, undershoot, signs),
    )

    def counted(formula: Expr) -> Expr:
        return in_rows(with_past(system, guard_domains(formula), stores_start=True))

    def counted_event(event: Event) -> Event:
        event = EventRewriting(located=system.rate_rules, guard=off_zero, finish=counted)(event)
        assignments = (
            replace(one, scale=one.scale * size) if one.target in counts.initial else one
            for one in event.assignments
        )
        return replace(event, assignments=tuple(assignments))

    def lagged_copy(source: Expr, lag: Expr) -> Expr:
        if not (found := [read for read in reads.values() if read[1:] == (source, lag)]):
            found = [
                reads.setdefault(past(source.name, lag), Read(symbol(f"read {len(reads)}"), source, lag))
            ]
            lagged_copies.update(found)
        return found[0].row

    propensities = tuple(counted(channel.rate) * size for channel in system.unaveraged)
    rules = tuple((symbol(name), counted(rule)) for name, rule in system.rate_rules.items())
    equilibria: tuple[Equilibrium, ...] = ()
    if system.fast:
        formulas, equilibria = _averaged(problem, propensities, [*dict(rules).values()], reads, lagged_copy)
        propensities = tuple(formulas[: len(system.channels)])
        rules = tuple(zip(dict(rules), formulas[len(system.channels) :], strict=True))
    events = tuple(map(counted_event, system.events))
    for read in reads_of(problem.outputs.values()):  # What only outputs read of the past needs rows too.
        counted(read)
    require_valid_lags(problem, reads_of([*system.formulas(), *problem.outputs.values()]))
    queues = queue_numbers(counts)
    pools = tuple(
        JumpPool(
            system.states.index(one.species),
            tuple(queues[stage.channel] for stage in one.stages),
            one.is_thinned,
        )
        for one in counts.dwellings
    )
    program = JumpProgram(
        states=tuple(system.variables),
        species=len(system.reacting),
        propensities=propensities,
        delays=len(queues),
        has_heaps=any(not isinstance(one.delay, Fixed | None) for one in counts.firings)
        or any(one.is_thinned for one in pools),
        pools=pools,
        rules=rules,
        events=events,
        lagged_copies=tuple(read for read in reads.values() if read in lagged_copies),
        lookups=tuple(read for read in reads.values() if read not in lagged_copies),
        bursts=tuple(
            JumpBurst(
                len(propensities) + queues[channel] if firing.delay else channel, system.states.index(name)
            )
            for channel, firing in enumerate(counts.firings)
            for name, _ in firing.bursts
        ),
        equilibria=equilibria,
    )
    return replace(program, suits_lanes=_suits_lanes(program)), counted


def _averaged(
    problem: Problem,
    propensities: Sequence[Expr],
    rules: Sequence[Expr],
    reads: Mapping[Expr, Read],
    lagged_copy: Callable[[Expr, Expr], Expr],
) -> tuple[list[Expr], tuple[Equilibrium, ...]]:
    """The slow channels' propensities and the rules, averaged over the fast reactions; and the equilibria for that.

    `propensities` are of all channels. `lagged_copy` gives the row for a species and a lag, and may add to `reads`.
    """
    system, fast = problem.system, {name for one in problem.system.fast for name in one.species}
    rows = {*system.variables, TIME, *(row(name) for name in system.rate_rules for row in (peak, positive))}
    pasts = [
        (one, lag, {leaf: lagged_copy(leaf, lag) for leaf in map(symbol, one.species)})
        for one in system.fast
        for lag in dict.fromkeys([read.lag for read in reads.values() if read.source.name in one.species])
    ]
    rows |= {read.row for read in reads.values()}
    generic = problem.at_start.including({SIZE: problem.system_size, **dict.fromkeys(rows, 7.0)}).or_one
    possible = {
        one: only_if_possible(
            rate, ((name, round(problem.at_start(by))) for name, by in one.now if name in fast), generic
        )
        for one, rate in zip(system.unaveraged, propensities, strict=True)
    }
    averager = Averager(possible, rows.__contains__)
    formulas = [*(possible[one] for one in slow_channels(system.unaveraged, system.fast)), *rules]
    for subnetwork, lag, copies in pasts:
        formulas = averager.over_past(formulas, subnetwork, lag, copies)
    for subnetwork in system.fast:
        formulas = averager.over_present(formulas, subnetwork)
    return formulas, tuple(averager.equilibria)


def _suits_lanes(program: JumpProgram) -> bool:
    if (
        not 0 < len(program.propensities) <= _MOST_IN_LANES - program.rings
        or program.rules
        or program.lookups
        or program.equilibria
    ):
        return False
    jumps = program.reads_jumps
    formulas = [with_own_functions(rate, jumps) for rate in program.propensities]
    formulas += [event.trigger for event in program.events]
    in_lanes = walk(*(with_digits_of_scalars(one, jumps) for one in formulas))
    return sum(jumps(node) and is_computed_per_lane(node) for node in in_lanes) <= _MOST_CALLS
