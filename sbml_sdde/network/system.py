"""A network as the solvers and the derivation read it: state variables and closed formulas over them."""

import math
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import wraps
from typing import Any, Concatenate, ParamSpec, TypeVar

from ..support.errors import ModelError, listing
from .calculus import differentiating
from .draws import law_of, replacing_draws
from .dwelling import with_via_as_dwell
from .expression import (
    ONE,
    TIME,
    ZERO,
    CycleError,
    Expr,
    Fold,
    containing,
    expanding,
    operands,
    past,
    substituting,
    symbol,
    total,
    walk,
)
from .fast import Pair, Subnetwork, slow_channels, subnetworks
from .parts import Channel, Network, active_formulas, concentration
from .starting import SIZE, SPAN, START, STARTING, StartingValues, circular_definition
from .zero import fragile_constants, vanishing

Key = ParamSpec("Key")
Derived = TypeVar("Derived")
Copied = TypeVar("Copied")


class System:
    """A network in *closed* form: rules are written out, `rateOf` is resolved, and `delay()` reads only variables.

    What remains in a formula are state variables, their past, time and constants. Constants stay symbols, so neither
    the formulas nor compiled code depend on their values, unless `suited_to_values` says so.
    """

    def __init__(self, network: Network, *, draws: bool = False) -> None:
        """With `draws`, what is random at the start is a state variable. Otherwise draws have their means."""
        self.network, self._initial_as_read = network, network.initial
        self.given = frozenset[str]()
        """The symbols that a user has set since the model was read."""
        self.is_random = _depending_on_draws(network)
        self.random = tuple(
            name
            for name in network.initial
            if network.draws
            and name in network.elements
            and name not in network.rules
            and self.is_random(symbol(name))
        )
        """The symbols whose initial value differs from path to path."""
        self.drawn = self.random if draws else ()
        changed = {name for channel in network.channels for name, _ in channel.now + channel.later}
        # A species with a dwell time needs a count even if it is only renewed, as in B => B + C.
        changed |= {channel.dwell for channel in network.channels if channel.dwell}
        changed |= {one.species for channel in network.channels for one in channel.bursts}
        self.reacting = tuple(name for name in network.species if name in changed)
        assigned = [assignment.target for event in network.events for assignment in event.assignments]
        assigned += network.revisions.varying
        self.assigned = frozenset(assigned)
        """The variables that jump: by an event, or where a run resumes."""
        self.states = tuple(dict.fromkeys([*self.reacting, *network.rate_rules, *assigned, *self.drawn]))
        self.variables = {symbol(name): index for index, name in enumerate(self.states)}
        self.reads_state = containing(lambda node: node in self.variables or node.op in ("past", "draw"))
        self.varies = containing(lambda node: node in self.variables or node.op in ("past", "draw", "time"))
        self.reads_time = containing(lambda node: node.op in ("past", "time"))
        """Tests whether a formula reads time, directly or through the past."""
        self.derived: dict[Hashable, Any] = {}
        """The cache of `for_any_values`, which copies with other values share."""
        self.latest: dict[Hashable, tuple[Hashable, Any]] = {}
        """The cache of `for_these_values`, which each copy has for itself."""

        self._reads_past = any(node.op == "delay" for node in walk(*network.formulas()))
        self._reactions = set(network.reactions)
        self.without_rate = {one.reaction for one in network.channels if one.dwell}
        """The reactions with a dwell time."""
        self._inline = Fold[Expr, Expr](self._inlined, self._definition)
        self._in_time = differentiating(self._leaf_rate)
        self._resolve_rates = expanding(self._rate_meaning)
        self._resolve_delays = Fold[Expr, Expr](self._push_delay_down, operands)
        self._up_to_start = Fold[Expr, Expr](self._early_value, self._early_operands)
        self._as_rate = vanishing(self.varies, self.starting_values(0).or_one)

        channels = with_via_as_dwell([*map(self._close_channel, network.channels)], self.assigned)
        self.channels = tuple(one for channel in channels for one in _by_generation(channel, network))
        self.fast: tuple[Subnetwork, ...] = ()
        """The subnetworks that `with_averaged` has taken out of the `channels`."""
        self.unaveraged = self.channels
        """The `channels` as they were before that."""
        self.rate_rules = {name: self._close_rate(rule) for name, rule in network.rate_rules.items()}
        self.events = tuple(
            event.mapped(self.close).mapped(replacing_draws(self._of_molecules)) for event in network.events
        )
        self.first_exits = {one.waits_in: one for one in reversed(self.channels) if one.waits_in}
        """By `via` or dwelling species, the channel through which its initial amount completes."""
        rates = active_formulas(self.channels, self.rate_rules, ())
        computed = {symbol(name) for name, formula in network.initial.items() if formula.op != "number"}
        self._fragile = fragile_constants(self.varies, rates, computed)

    def with_initial(self, initial: Mapping[str, Expr], given: Iterable[str] = ()) -> "System":
        """A copy with other initial values, which shares the closed formulas and all that is derived from them.

        So no replaced value may have a past. `given` names the symbols that a user has set.
        """
        network = _copy_with(self.network, initial=initial)
        return _copy_with(self, network=network, latest={}, given=self.given.union(given))

    def with_averaged(self, pairs: Sequence[Pair]) -> "System":
        """A copy without these fast pairs, whose other channels change the totals. Their rates are still as written."""
        fast = subnetworks(self.channels, pairs)
        return _copy_with(
            self, fast=fast, channels=(*slow_channels(self.channels, fast).values(),), derived={}, latest={}
        )

    def has_new_state(self, start: float) -> bool:
        """Whether a user has set every reacting species, and not all to the amounts that they had."""
        if not all({name, concentration(name)} & self.given for name in self.reacting):
            return False
        now, as_read = (
            one.starting_values(start) for one in (self, self.with_initial(self._initial_as_read))
        )
        return any(
            not (as_read.knows(amount) and math.isclose(now.or_one(amount), as_read(amount)))
            for amount in map(symbol, self.reacting)
        )

    def suited_to_values(self) -> "System":
        """This system; or, if a constant is infinite or a zero divisor, one whose rates have the guards for that."""
        return self.for_these_values("guards", (), self._with_more_guards) or self

    def for_these_values(self, what: Hashable, key: Hashable, derive: Callable[[], Derived]) -> Derived:
        """The result of `derive`, cached under `what` until the `key` changes, so a repeated call prepares nothing."""
        latest = self.latest.get(what)
        if latest is None or latest[0] != key:
            latest = self.latest[what] = key, derive()
        derived: Derived = latest[1]
        return derived

    def starting_values(self, start: float, span: float = 0.0) -> StartingValues:
        return self.for_these_values(
            (StartingValues, not span),
            (start, span),
            lambda: StartingValues(self.network, self._up_to_start, {TIME: start, START: start, SPAN: span}),
        )

    def _with_more_guards(self) -> "System | None":
        regular = all(map(math.isfinite, map(self.starting_values(0).or_one, self._fragile)))
        return None if regular else System(self.network, draws=bool(self.drawn))

    def close(self, formula: Expr) -> Expr:
        """The formula in closed form: in state variables, their past, time and constants."""
        try:
            return self._resolve_delays(self._resolve_rates(self._inline(formula)))
        except CycleError as cycle:
            raise circular_definition(cycle) from None

    def up_to_start(self, formula: Expr) -> Expr:
        """A formula in time and constants alone, which equals `formula` up to the start."""
        try:
            return self._up_to_start(formula)
        except CycleError as cycle:
            raise circular_definition(cycle) from None

    def before_start(self, name: str, time: Expr) -> Expr:
        """What a symbol was at a time up to the start."""
        return substituting({TIME: time})(self.up_to_start(symbol(name)))

    def has_past(self, name: str) -> bool:
        """Whether a symbol's initial formula depends on time."""
        return self.reads_time(self.up_to_start(symbol(name)))

    def earlier(self, formula: Expr, lag: Expr) -> Expr:
        """A closed formula as it was `lag` ago."""

        def visit(node: Expr, args: list[Expr]) -> Expr:
            if node in self.variables or node.op == "past":
                return past(node.name, total([lag, *args]))
            if node.op == "symbol" and self.has_past(node.name):
                # Nothing changes it during the run, but its initial assignment gives it a past.
                return Expr(
                    "if", Expr("lt", TIME - lag, START), self.before_start(node.name, TIME - lag), node
                )
            return TIME - lag if node is TIME else node.with_args(args)

        return Fold[Expr, Expr](visit, operands)(formula)

    def formulas(self) -> list[Expr]:
        """Everything that a run evaluates."""
        return active_formulas(self.channels, self.rate_rules, self.events)

    def fixed_formulas(self) -> list[Expr]:
        """The delays and stoichiometries of delayed channels, which must not change while firings are under way."""
        delayed = [one for one in self.channels if one.delay]
        amounts = [amount for one in delayed for amount in one.stoichiometries]
        return [*(formula for one in delayed for formula in one.delay_formulas), *amounts]

    def read_as_they_were(self, formulas: Iterable[Expr]) -> set[str]:
        """The symbols in these formulas, in what any `delay()` reads, and in its past before the start."""
        delayed = [node.args[0] for node in walk(*self.network.formulas()) if node.op == "delay"]
        read = {node.name for node in walk(*formulas, *map(self._inline, delayed)) if node.op == "symbol"}
        pasts = [self.up_to_start(symbol(name)) for name in read if delayed and self.has_past(name)]
        return read | {node.name for node in walk(*pasts) if node.op == "symbol"}

    def differentiated(self, outputs: Iterable[str]) -> set[str]:
        """The symbols whose `rateOf` a run with these outputs needs."""
        network, resolve = self.network, expanding(self._rate_meaning)
        for formula in (
            *active_formulas(network.channels, network.rate_rules, network.events),
            *map(symbol, outputs),
        ):
            resolve(self._inline(formula))
        return {node.args[0].name for node in resolve.values if node.op == "rate_of"}

    def describe(self, name: str) -> str:
        return self.network.elements[name]

    def describe_with_reactions(self, name: str) -> str:
        reactions = dict.fromkeys(c.reaction for c in self.channels if name in dict(c.now + c.later))
        return f"the {self.describe(name)}, changed by {listing(reactions) or 'its rule'}"

    def _definition(self, node: Expr) -> Sequence[Expr]:
        rule = self.network.rules.get(node.name) if node.op == "symbol" else None
        return (rule,) if rule else node.args

    def _inlined(self, node: Expr, args: list[Expr]) -> Expr:
        if node.op != "symbol" or not args:
            return node.with_args(args)
        if node.name in self.without_rate:
            raise ModelError(
                f"The rate of reaction '{node.name}' is needed, but it has a dwell time, so its kinetic law is not "
                f"used. To count its firings, select 'fired({node.name})'."
            )
        return self._as_rate(args[0]) if node.name in self._reactions else args[0]

    def _close_rate(self, rate: Expr) -> Expr:
        return self._as_rate(self.close(rate))

    def _close_channel(self, channel: Channel) -> Channel:
        closed = channel.mapped(self.close)
        return replace(closed, rate=self._as_rate(closed.rate))

    def _of_molecules(self, node: Expr) -> Expr:
        """Rewrites a binomial draw from an amount to draw whole molecules, however many a unit of amount has."""
        if law_of(node) != "binomial" or not any(one.name in self.reacting for one in walk(node.args[0])):
            return node
        return (
            node.with_args([arg if place == 1 else arg * SIZE for place, arg in enumerate(node.args)]) / SIZE
        )

    def _leaf_rate(self, node: Expr) -> Expr:
        if node.op in ("delay", "rate_of"):
            raise ModelError(
                "The model needs the rate of change of a symbol whose rule uses delay() or rateOf, either for "
                "rateOf or because it is the size of a compartment. Give that symbol a rate rule. A rate that reads "
                "its own past is a neutral delay equation, which is not supported."
            )
        return ONE if node is TIME else Expr("rate_of", node) if node in self.variables else ZERO

    def _rate_meaning(self, node: Expr) -> Expr | None:
        if node.op != "rate_of":
            return None
        if node.args[0] not in self.variables:
            return self._in_time(self._inline(node.args[0]))
        name = node.args[0].name
        rate = self._as_rate(self._inline(self._rate_of_change(name)))
        if not self._reads_past:
            return rate
        early = differentiating(lambda leaf: ONE if leaf is TIME else ZERO)(self.before_start(name, TIME))
        return Expr("if", Expr("lt", TIME, START), early, rate)

    def _rate_of_change(self, name: str) -> Expr:
        if name in self.network.rate_rules:
            return self.network.rate_rules[name]
        for channel in self.network.channels:
            if name in dict(channel.later):
                raise ModelError(
                    f"rateOf({name}) is not supported, because the delayed reaction '{channel.reaction}' "
                    "changes that species. Write the rate out with delay()."
                )
        return total(dict(channel.now).get(name, ZERO) * channel.rate for channel in self.network.channels)

    def _push_delay_down(self, node: Expr, args: list[Expr]) -> Expr:
        return self.earlier(args[0], args[1]) if node.op == "delay" else node.with_args(args)

    def _early_operands(self, node: Expr) -> Sequence[Expr]:
        if node.op == "past":
            return symbol(node.name), *node.args
        if node.op == "symbol":
            meaning = self.network.initial.get(node.name) or self.network.rules.get(node.name)
        else:
            meaning = self._rate_meaning(node)
        return node.args if meaning is None else (meaning,)

    def _early_value(self, node: Expr, args: list[Expr]) -> Expr:
        if node.op in ("delay", "past"):
            return substituting({TIME: TIME - args[1]})(args[0])
        if node.op == "rate_of" or (node.op == "symbol" and args and self.reads_time(args[0])):
            return args[0]
        if node in self.variables or (node.op == "symbol" and node.name in self.network.rules):
            return symbol(STARTING + node.name)
        return node if node.op == "symbol" else node.with_args(args)


def _copy_with(original: Copied, **attributes: object) -> Copied:
    """A shallow copy with some other attributes, in a fifth of the time of `copy.copy` or `dataclasses.replace`."""
    copied = object.__new__(type(original))
    vars(copied).update(vars(original), **attributes)
    return copied


def _by_generation(channel: Channel, network: Network) -> list[Channel]:
    """A copy of `channel` for each delay that it has had, so that a firing keeps the delay with which it started."""
    return [
        replace(
            channel, delay=delay, since=since, until=until, rate=channel.rate if until == math.inf else ZERO
        )
        for reaction, delay, since, until in network.revisions.generations
        if channel.delay and reaction == channel.reaction
    ] or [channel]


def _depending_on_draws(network: Network) -> Callable[[Expr], bool]:
    """A test for whether a formula's value at the start depends on a random draw."""
    if not network.draws:
        return lambda formula: False

    def parts(node: Expr) -> Sequence[Expr]:
        if node.op not in ("symbol", "past") or node.name in network.draws:
            return node.args
        meaning = network.initial.get(node.name) or network.rules.get(node.name)
        return (*node.args, meaning) if meaning else node.args

    fold = Fold[Expr, bool](lambda node, below: node.name in network.draws or any(below), parts)

    def test(formula: Expr) -> bool:
        try:
            return fold(formula)
        except CycleError as cycle:
            raise circular_definition(cycle) from None

    return test


def for_any_values(
    derive: Callable[Concatenate[System, Key], Derived],
) -> Callable[Concatenate[System, Key], Derived]:
    """Remembers what a function derives from a system's formulas, for every copy that has other values.

    So the function must not read a value. Its other arguments are positional and hashable.
    """

    @wraps(derive)
    def remembered(system: System, /, *key: Key.args, **options: Key.kwargs) -> Derived:
        found: list[Derived] = system.derived.setdefault((derive, key), [])
        if not found:
            found.append(derive(system, *key, **options))
        return found[0]

    return remembered
