"""Everything that a kernel's code depends on. Values, delays and the step are not part of it.

The program also numbers the parts of a step, in these words:

A *direction* is a set of parallel state changes, its *members*, which draw fresh noise together. `-> A` and
`A ->` are the two members of one direction.

A *replayed* channel is a delayed one whose completions repeat the noise of its starts.

A *process* is a Wiener process, which takes one normal in each step.

A *move* is a change of state that the rule at zero can scale back as a whole: each direction, and the start
and the completion of each delayed channel.

A *stage* holds the molecules of a dwelling species that will leave through one channel.
"""

from dataclasses import dataclass, replace
from functools import cached_property

from ....derivation.changes import Direction, directions, state_changes
from ....dynamics.past import reads_of, with_past
from ....dynamics.variation import has_drawn_delay
from ....network.conditions import EventRewriting, a_moment_ahead
from ....network.dwelling import Dwelling, Transfer, dwellings
from ....network.expression import ONE, ZERO, Expr, number, symbol
from ....network.parts import Change, Channel, Event, RandomDelay, combine
from ....network.starting import START
from ....network.system import System, for_any_values
from ....network.zero import guarding_domains

IMPLICIT = "trapezoid ladder"
"""The implicit scheme's key in `scheme.SCHEMES`."""
EXECUTIONS = symbol("events executed")
"""Stands for the count of a path's executed events, so that trials can record it like a variable."""


@dataclass(frozen=True)
class SddeProgram:
    """The structure of a model and the choice of scheme. Equal programs share one compiled kernel."""

    states: tuple[str, ...]
    species: int
    """How many of the first states are amounts that reactions change."""
    channels: tuple[Channel, ...]
    rate_rules: tuple[tuple[str, Expr], ...]
    events: tuple[Event, ...]
    reads: tuple[tuple[Expr, Expr], ...]
    """Each read of the past that can be recorded, and its formula including times before the start."""
    noise: str
    form: str
    scheme: str
    dwellings: tuple[Dwelling, ...]
    drawn_delays: tuple[int, ...]
    """The channels whose fixed delay differs from path to path."""
    has_jumps: bool
    """Whether a variable can jump: by an event, or where a run resumes."""
    traced: bool = False
    """Whether the kernel checks every rate, to name the reaction at fault. Only set after a run has failed."""

    def __hash__(self) -> int:
        return self._hash

    @cached_property
    def _hash(self) -> int:
        """Every run looks its kernel up by the program, which for a large model takes long to hash."""
        return hash((self.states, self.channels, self.rate_rules, self.events, self.scheme))

    @property
    def is_implicit(self) -> bool:
        return self.scheme == IMPLICIT

    @cached_property
    def has_delayed_bursts(self) -> bool:
        return any(self.channels[index].bursts for index in self.delayed)

    @property
    def moving(self) -> int:
        """How many of the first states a step can change. The others are set by events, or drawn once."""
        return self.species + len(self.rate_rules)

    @cached_property
    def rows(self) -> dict[Expr, int]:
        """Where each value that can be recorded is in the kernel's state array."""
        leaves = [*map(symbol, self.states), *(read for read, _ in self.reads)]
        leaves += [EXECUTIONS] if self.events else []
        return {leaf: row for row, leaf in enumerate(leaves)}

    @cached_property
    def delayed(self) -> list[int]:
        """The channels with a delay or a dwell time. A channel's position here is the number of its delay
        line.
        """
        return [index for index, channel in enumerate(self.channels) if channel.delay is not None]

    @cached_property
    def distributed(self) -> list[int]:
        """The channels with a random delay, without the stages of dwelling species."""
        return [index for index in self._random if not self.channels[index].dwell]

    @cached_property
    def convolved(self) -> list[int]:
        """The channels with a random delay, followed by the stages with a random dwell time."""
        return sorted(self._random, key=lambda index: bool(self.channels[index].dwell))

    @cached_property
    def _random(self) -> list[int]:
        return [index for index in self.delayed if isinstance(self.channels[index].delay, RandomDelay)]

    @cached_property
    def stages(self) -> list[int]:
        """For each stage of each dwelling species, the channel through which its molecules leave."""
        return [stage.channel for one in self.dwellings for stage in one.stages]

    def moves_of(self, transfer: Transfer, species: str) -> list[tuple[int, Expr]]:
        """The moves that make up a transfer into a dwelling species, each with the molecules that it brings.

        These are the direction that carries the transfer's fresh noise, its end of a delay line, and the scatter of
        its burst.
        """
        found = [
            (number, dict(row.change).get(species, ZERO) if row.scatter else transfer.molecules)
            for number, direction in enumerate(self.directions)
            for _, row in direction.members
            if (row.channel, row.completion) == transfer[:2]
        ]
        if transfer.channel in self.delayed:
            end = len(self.directions) + 2 * self.delayed.index(transfer.channel) + transfer.completion
            found.append((end, transfer.molecules))
        return found

    @cached_property
    def remembered(self) -> list[str]:
        """The variables whose past `delay()` reads."""
        return list(dict.fromkeys(read.name for read, _ in self.reads))

    @cached_property
    def directions(self) -> list[Direction]:
        """The directions in which noise is drawn afresh."""
        rows = state_changes(self.channels)
        return directions((row for row in rows if not row.replays(self.channels, self.noise)), self.channels)

    @cached_property
    def moves(self) -> list[Change]:
        """The directions, then the start and the completion of each delayed channel."""
        delayed = (self.channels[index] for index in self.delayed)
        return [
            *(one.change for one in self.directions),
            *(end for one in delayed for end in (one.now, one.later)),
        ]

    @cached_property
    def stoichiometries(self) -> dict[Expr, int]:
        """The distinct stoichiometries, numbered."""
        changes = (one.now + one.later + combine(one.now + one.later) for one in self.channels)
        sds = (burst.sd for one in self.channels for burst in one.bursts)
        distinct = dict.fromkeys([ONE, *(amount for change in changes for _, amount in change), *sds])
        return {amount: position for position, amount in enumerate(distinct)}

    @property
    def first_completion(self) -> int:
        """The index in `Drift.expected` at which the completions begin, after the channels and rate rules."""
        return len(self.channels) + len(self.rate_rules)

    @cached_property
    def fresh_processes(self) -> int:
        """How many Wiener processes the directions need in this form."""
        full = sum(len(direction.members) for direction in self.directions)
        return {"reduced": len(self.directions), "full": full, "sqrt": self.species}[self.form]

    @cached_property
    def replayed(self) -> list[int]:
        """The delayed channels whose completions repeat the noise of their starts."""
        return [index for index in self.delayed if self.channels[index].replays(self.noise)]

    def normals(self, *, scattered: bool) -> int:
        """How many normals a step uses for the fresh processes and then the replayed channels.

        If `scattered`, each replayed channel has one more, to share its starts between two steps.
        """
        return self.fresh_processes + len(self.replayed) * (2 if scattered else 1)


@for_any_values
def program_of(
    system: System,
    channels: tuple[Channel, ...],
    outputs: tuple[Expr, ...],
    noise: str,
    form: str,
    scheme: str,
) -> SddeProgram:
    # The step in which a variable falls to zero overshoots by about the square of its length. Roots and
    # logarithms must tolerate that much.
    guard_domains = guarding_domains(
        {name: number(1e-4) * Expr("abs", system.before_start(name, START)) for name in system.rate_rules},
        ZERO,
    )

    has_jumps = bool(system.events or system.assigned)

    def complete(formula: Expr) -> Expr:
        return with_past(system, guard_domains(formula), stores_start=not has_jumps)

    def compiled(channel: Channel) -> Channel:
        now = tuple((name, complete(amount)) for name, amount in channel.now)
        delay = RandomDelay("any", ()) if isinstance(channel.delay, RandomDelay) else channel.delay and ZERO
        return replace(channel, rate=complete(channel.rate), now=now, delay=delay)

    rewritten = EventRewriting(located={}, guard=a_moment_ahead(system.rate_rules), finish=complete)
    dwelling = dwellings(channels, system.assigned)
    return SddeProgram(
        states=system.states,
        species=len(system.reacting),
        channels=tuple(map(compiled, channels)),
        rate_rules=tuple((name, complete(rule)) for name, rule in system.rate_rules.items()),
        events=tuple(map(rewritten, system.events)),
        reads=tuple((read, complete(read)) for read in reads_of([*system.formulas(), *outputs])),
        noise=noise,
        # With one process per species, the noise of what enters could not be told from that of what is taken.
        form="reduced" if dwelling and form == "sqrt" else form,
        scheme=scheme,
        dwellings=dwelling,
        drawn_delays=tuple(
            n for n, one in enumerate(channels) if system.drawn and has_drawn_delay(system, one)
        ),
        has_jumps=has_jumps,
    )
