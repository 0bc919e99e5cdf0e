"""A network as the solvers and the derivation read it: state variables and closed formulas over them."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property

from ..errors import ModelError, listing
from .calculus import differentiating
from .expression import (
    ONE,
    TIME,
    ZERO,
    CycleError,
    Expr,
    Fold,
    containing,
    expanding,
    number,
    operands,
    past,
    substituting,
    symbol,
    total,
    walk,
)
from .numeric import evaluating
from .parts import Change, Channel, Network, RandomDelay, active_formulas
from .zero import vanishing

START, SPAN = symbol("start time"), symbol("length of the run")
_STARTING = "starting "


class System:
    """Rules are written out, `rateOf` is resolved, and `delay()` is pushed down onto state variables.

    What remains in a formula are state variables, their past, time and constants. Constants stay
    symbols, so compiled code does not depend on their values.
    """

    def __init__(self, network: Network) -> None:
        self.network, self._initial = network, dict(network.initial)
        changed = {name for channel in network.channels for name, _ in channel.now + channel.later}
        self.reacting = tuple(name for name in network.species if name in changed)
        assigned = [assignment.target for event in network.events for assignment in event.assignments]
        self.states = tuple(dict.fromkeys([*self.reacting, *network.rate_rules, *assigned]))
        self.variables = {symbol(name): index for index, name in enumerate(self.states)}
        self.reads_state = containing(lambda node: node in self.variables or node.op == "past")
        self.varies = containing(lambda node: node in self.variables or node.op in ("past", "time"))
        self.differentiated: set[str] = set()
        """The state variables whose `rateOf` has been needed so far."""

        self._reactions, self._inline = (
            set(network.reactions),
            Fold[Expr, Expr](self._inlined, self._definition),
        )
        self._as_rate = vanishing(self.varies, self._value_if_known)
        self._at_zero = evaluating({TIME: 0, START: 0})
        self._in_time = differentiating(self._leaf_rate)
        self._resolve_rates = expanding(self._rate_meaning)
        self._resolve_delays = Fold[Expr, Expr](self._push_delay_down, operands)
        self._up_to_start = Fold[Expr, Expr](self._early_value, self._early_operands)

        self.channels = tuple(self._close_channel(channel) for channel in network.channels)
        self.rate_rules = {name: self._close_rate(rule) for name, rule in network.rate_rules.items()}
        self.events = tuple(event.mapped(self.close) for event in network.events)

    def close(self, formula: Expr) -> Expr:
        with self._reporting_cycles():
            return self._resolve_delays(self._resolve_rates(self._inline(formula)))

    def with_prehistory(self, formula: Expr, *, if_it_varies: bool = False) -> Expr:
        """Makes each read of the past that reaches before the start follow the initial formulas."""

        def visit(node: Expr, args: list[Expr]) -> Expr:
            if node.op != "past" or (if_it_varies and not self.varies(self.before_start(node.name, TIME))):
                return node.with_args(args)
            then = TIME - args[0]
            return Expr(
                "if", Expr("lt", then, START), self.before_start(node.name, then), node.with_args(args)
            )

        return Fold[Expr, Expr](visit, operands)(formula)

    def before_start(self, name: str, time: Expr) -> Expr:
        """What a state variable was at a time up to the start."""
        formula = self.initial_formula(symbol(name))
        return substituting({TIME: time})(formula) if TIME in walk(formula) else symbol(_STARTING + name)

    def initial_formula(self, formula: Expr) -> Expr:
        """A formula in numbers and time alone, which equals `formula` up to the start."""
        with self._reporting_cycles():
            return self._up_to_start(formula)

    def starting_values(self, start: float, span: float = 0.0) -> Callable[[Expr], float]:
        """Evaluates formulas at the start of a run."""
        evaluate = evaluating({TIME: start, START: start, SPAN: span})
        return lambda formula: float(evaluate(self.initial_formula(formula)))

    def formulas(self) -> list[Expr]:
        """Everything that a run evaluates."""
        return active_formulas(self.channels, self.rate_rules, self.events)

    def fixed_formulas(self) -> list[Expr]:
        """What must not change while firings are under way."""
        delayed = [one for one in self.channels if one.delay]
        amounts = [amount for one in delayed for _, amount in one.now + one.later]
        return [*(formula for one in delayed for formula in one.delay_formulas), *amounts]

    def moves_continuously(self, formula: Expr) -> bool:
        """Whether it drifts with time, as opposed to changing in jumps."""
        moving = {*self.rate_rules, *self.reacting}
        slope = differentiating(lambda leaf: leaf if leaf is TIME or leaf.name in moving else ZERO)
        return slope(formula) is not ZERO

    def describe(self, name: str) -> str:
        return self.network.elements[name]

    def describe_with_reactions(self, name: str) -> str:
        reactions = dict.fromkeys(c.reaction for c in self.channels if name in dict(c.now + c.later))
        return f"the {self.describe(name)}, changed by {listing(reactions) or 'its rule'}"

    @cached_property
    def first_via(self) -> dict[str, Channel]:
        """By `via` species, the channel through which its initial amount completes."""
        return {one.via: one for one in reversed(self.channels) if one.via}

    def constant(self, name: str, value: float) -> Expr:
        """A symbol that stands for a number, so that compiled code does not depend on its value."""
        self._initial[name] = number(value)
        return symbol(name)

    def _definition(self, node: Expr) -> Sequence[Expr]:
        rule = self.network.rules.get(node.name) if node.op == "symbol" else None
        return (rule,) if rule else node.args

    def _inlined(self, node: Expr, args: list[Expr]) -> Expr:
        if node.op != "symbol" or not args:
            return node.with_args(args)
        return self._as_rate(args[0]) if node.name in self._reactions else args[0]

    def _value_if_known(self, constant: Expr) -> float:
        """A symbol without a value is only reported when a run needs it."""
        try:
            return float(self._at_zero(self._up_to_start(constant)))
        except (ModelError, CycleError):
            return 1.0

    def _close_rate(self, rate: Expr) -> Expr:
        return self._as_rate(self.close(rate))

    def _close_channel(self, channel: Channel) -> Channel:
        def close(change: Change) -> Change:
            return tuple((name, self.close(amount)) for name, amount in change)

        delay = channel.delay
        if isinstance(delay, RandomDelay):
            delay = replace(delay, parameters=close(delay.parameters))
        elif delay:
            delay = self.close(delay)
        return replace(
            channel,
            rate=self._close_rate(channel.rate),
            now=close(channel.now),
            later=close(channel.later),
            delay=delay,
        )

    def _leaf_rate(self, node: Expr) -> Expr:
        if node.op in ("delay", "rate_of"):
            raise ModelError(
                "The model needs the rate of change of a symbol whose rule uses delay() or rateOf, either for "
                "rateOf or because it is the size of a compartment. Give that symbol a rate rule."
            )
        return ONE if node is TIME else Expr("rate_of", node) if node in self.variables else ZERO

    @cached_property
    def _reads_past(self) -> bool:
        return any(node.op == "delay" for node in walk(*self.network.formulas()))

    def _rate_meaning(self, node: Expr) -> Expr | None:
        if node.op != "rate_of":
            return None
        if node.args[0] not in self.variables:
            return self._in_time(self._inline(node.args[0]))
        name = node.args[0].name
        self.differentiated.add(name)
        if not self._reads_past:
            return self._rate_of_change(name)
        early = differentiating(lambda leaf: ONE if leaf is TIME else ZERO)(self.before_start(name, TIME))
        return Expr("if", Expr("lt", TIME, START), early, self._rate_of_change(name))

    def _rate_of_change(self, name: str) -> Expr:
        if name in self.network.rate_rules:
            return self._as_rate(self._inline(self.network.rate_rules[name]))
        for channel in self.network.channels:
            if name in dict(channel.later):
                raise ModelError(
                    f"rateOf({name}) is not supported, because the delayed reaction '{channel.reaction}' "
                    "changes that species. Write the rate out with delay()."
                )
        flows = (dict(channel.now).get(name, ZERO) * channel.rate for channel in self.network.channels)
        return self._as_rate(self._inline(total(flows)))

    def _push_delay_down(self, node: Expr, args: list[Expr]) -> Expr:
        return self.earlier(args[0], args[1]) if node.op == "delay" else node.with_args(args)

    def earlier(self, formula: Expr, lag: Expr) -> Expr:
        """A closed formula as it was `lag` ago."""

        def visit(node: Expr, args: list[Expr]) -> Expr:
            if node in self.variables or node.op == "past":
                return past(node.name, total([lag, *args]))
            if node.op == "symbol" and node is not START and TIME in walk(self.initial_formula(node)):
                # Nothing changes it during the run, but its initial assignment gives it a past.
                return Expr(
                    "if", Expr("lt", TIME - lag, START), self.before_start(node.name, TIME - lag), node
                )
            return TIME - lag if node is TIME else node.with_args(args)

        return Fold[Expr, Expr](visit, operands)(formula)

    def _early_operands(self, node: Expr) -> Sequence[Expr]:
        if node.op == "past":
            return symbol(node.name), *node.args
        if node.op != "symbol" or node in (START, SPAN):
            meaning = self._rate_meaning(node)
            return node.args if meaning is None else (meaning,)
        name = node.name.removeprefix(_STARTING)
        formula = self._initial.get(name) or self.network.rules.get(name)
        if formula is None:
            raise ModelError(
                f"The {self.describe(name)} is used but has no value. Give it one in the file, "
                "or with `with_values`."
            )
        return (formula,)

    def _early_value(self, node: Expr, args: list[Expr]) -> Expr:
        if node.op in ("delay", "past"):
            return substituting({TIME: TIME - args[1]})(args[0])
        return args[0] if node.op in ("symbol", "rate_of") and args else node.with_args(args)

    @staticmethod
    @contextmanager
    def _reporting_cycles() -> Iterator[None]:
        try:
            yield
        except CycleError as cycle:
            raise circular_definition(cycle) from None


def circular_definition(cycle: CycleError[Expr]) -> ModelError:
    named = [part.name for node in cycle.nodes for part in (node, *node.args[:1]) if part.op == "symbol"]
    return ModelError(
        f"The definitions of {listing(dict.fromkeys(named))} depend on each other in a circle. "
        "Give one of them a value or a rate rule instead."
    )
