"""A model as reactions that StochPy simulates faithfully. docs/comparison.md says why each detour is needed."""

from collections.abc import Iterable

import numpy as np

from sbml_sdde.dynamics.counts import Counts, Firing, Move, under_way
from sbml_sdde.dynamics.problem import Problem
from sbml_sdde.network.delays import DelayDistribution, Fixed
from sbml_sdde.network.dwelling import dwellings
from sbml_sdde.network.expression import TIME, Expr, Fold, walk
from sbml_sdde.support.errors import ModelError

from .job import INSTANT, Job, Waiting

_INFIX = {"add": "+", "sub": "-", "mul": "*", "div": "/", "pow": "**"}


def require_faithful(problem: Problem) -> None:
    system = problem.system
    reasons = [
        *(f"event '{event.id}': its events undo or misplace delayed reactions" for event in system.events),
        *(
            f"reaction '{name}', which is marked fast: it has no equilibria"
            for name in system.network.instant
        ),
        *(f"the rate rule of the {system.describe(name)}: it integrates none" for name in system.rate_rules),
        *(
            f"the variation of the {system.describe(name)}: it takes one set of values"
            for name in system.random
        ),
    ]
    reasons += [
        f"the burst of reaction '{one.reaction}': its stoichiometries are fixed"
        for one in system.channels
        if one.bursts
    ]
    reasons += [
        f"reaction '{system.channels[removal.channel].reaction}': it takes from '{one.species}', whose molecules "
        "are under way, and StochPy cannot call off a completion"
        for one in dwellings(system.channels, ())
        for removal in one.removals
    ]
    formulas = [(f"reaction '{one.reaction}'", one.rate, True) for one in system.channels]
    formulas += [(f"'{name}'", formula, False) for name, formula in problem.outputs.items()]
    for owner, formula, is_rate in formulas:
        nodes = walk(formula)
        if any(node.op == "past" for node in nodes):
            reasons.append(f"the delay() in {owner}: it keeps no past")
        elif is_rate and TIME in nodes:
            reasons.append(
                f"{owner}: its rate depends on time, and StochPy holds rates fixed between firings"
            )
    if reasons:
        raise _refusal(reasons[0])


def _refusal(reason: str) -> ModelError:
    return ModelError(f'StochPy cannot simulate {reason}. Use method="exact".')


class Export:
    """Every name is numbered, so no id of the model can clash with StochPy's syntax."""

    def __init__(self, problem: Problem, counts: Counts, method: str) -> None:
        self._problem = problem
        self._names = {name: f"S{index}" for index, name in enumerate(counts.initial)}
        self._initial = {self._names[name]: count for name, count in counts.initial.items()}
        self._equations: dict[str, str] = {}
        self._rates: dict[str, str] = {}
        self._delays: dict[str, DelayDistribution] = {}
        self._non_consuming: list[str] = []
        self._pending: list[Waiting] = []
        self._used: set[str] = set()
        self.channels: dict[str, int] = {}
        """Which channel each exported reaction starts."""
        stages = [stage for one in counts.dwellings for stage in one.stages]
        self._entered = {stage.channel: self._helper() for stage in stages}
        """By stage, a species that each entry makes. It starts the delayed reaction at once."""
        self._entries: dict[tuple[int, bool], list[tuple[str, int]]] = {}
        for stage in stages:
            for one in stage.entries:
                self._entries.setdefault(one[:2], []).append(
                    (self._entered[stage.channel], round(one.molecules.value))
                )
        for index, firing in enumerate(counts.firings):
            first = len(self._rates)
            self._add_firing(index, firing)
            self.channels |= dict.fromkeys(list(self._rates)[first:], index)
        # StochPy needs a reaction, and knows only the species that are in one.
        if not self._initial:
            self._helper()
        self._react((), [(name, 1) for name in self._initial if name not in self._used], "0.0")
        lines = [f"{name}:\n  {equation}\n  0.0" for name, equation in self._equations.items()]
        lines += [f"{name} = {count}" for name, count in self._initial.items()]
        self.job = Job(
            method,
            "\n".join(lines) + "\n",
            list(self._names.values()),
            problem.times - problem.start,
            self._rates,
            self._delays,
            self._non_consuming,
            self._pending,
        )

    def _add_firing(self, index: int, firing: Firing) -> None:
        rate = self._python(firing.channel.rate)
        (taken, made), (taken_later, made_later) = self._sides(firing.now), self._sides(firing.later)
        made += self._entries.get((index, False), [])
        made_later += self._entries.get((index, True), [])
        if index in self._entered:
            taken, rate = [(self._entered[index], 1)], self._at_once(self._entered[index])
        if firing.channel.unsplit:
            self._react(made, taken, f"np.maximum(-{rate}, 0.0)")
            rate = f"np.maximum({rate}, 0.0)"
        if not (taken_later or made_later) or not firing.delay:
            self._react(taken, made, rate)
            return
        if taken_later:
            arrived = self._helper()
            self._react([(arrived, 1), *taken_later], made_later, self._at_once(arrived))
            self._react([(arrived, 1)], (), f"0.0 if {_enough(taken_later)} else {self._at_once(arrived)}")
            made_later = [(arrived, 1)]
        if made:
            begun = self._helper()
            self._react(taken, [*made, (begun, 1)], rate)
            taken, rate = [(begun, 1)], self._at_once(begun)
        reaction = self._react(taken, made_later, rate)
        self._delays[reaction] = firing.delay
        self._non_consuming += [] if taken else [reaction]
        self._add_history(firing, made_later)

    def _add_history(self, firing: Firing, made: list[tuple[str, int]]) -> None:
        pending = under_way(self._problem, firing, self._problem.span)
        if pending.completed[-1]:
            waiting = self._helper()
            reaction = self._react([(waiting, 1)], made, self._at_once(waiting))
            self._delays[reaction] = Fixed(0.0)
            self._pending.append(Waiting(waiting, reaction, pending.edges, pending.completed, pending.total))

    def _sides(self, move: Move) -> tuple[list[tuple[str, int]], list[tuple[str, int]]]:
        named = [(self._names[name], amount) for name, amount in move]
        return [(name, -n) for name, n in named if n < 0], [(name, n) for name, n in named if n > 0]

    def _helper(self) -> str:
        name = f"S{len(self._initial)}"
        self._initial[name] = 0
        return name

    def _at_once(self, helper: str) -> str:
        return f"{INSTANT / self._problem.span!r} * __species__.{helper}"

    def _react(self, taken: Iterable[tuple[str, int]], made: Iterable[tuple[str, int]], rate: str) -> str:
        name, sides = f"R{len(self._rates)}", (list(taken), list(made))
        if any(sides):
            self._used.update(species for side in sides for species, _ in side)
            self._equations[name] = " > ".join(
                " + ".join(f"{{{count}}}{species}" for species, count in side) or "$pool" for side in sides
            )
            self._rates[name] = f"({rate}) if {_enough(sides[0])} else 0.0" if sides[0] else rate
        return name

    def _python(self, rate: Expr) -> str:
        """One flat expression in molecules, however deep the formula is."""
        problem, size = self._problem, self._problem.system_size
        steps: list[str] = []

        def visit(node: Expr, args: list[str]) -> str:
            if not problem.system.varies(node):
                value = problem.at_start(node)
                return f"({value!r})" if np.isfinite(value) else f"np.float64('{value}')"
            if not args:
                code = f"__species__.{self._names[node.name]}" + f" / {size!r}" * (size != 1)
            elif node.op in _INFIX:
                code = f" {_INFIX[node.op]} ".join(args)
            else:
                code = f"np.float64(__species__.operations['{node.op}']({', '.join(args)}))"
            steps.append(f"v{len(steps)} := {code}")
            return f"v{len(steps) - 1}"

        result = Fold[Expr, str](visit, lambda node: node.args if problem.system.varies(node) else ())(rate)
        return f"[{', '.join([*steps, f'{result} * {size!r}'])}][-1]"


def _enough(reactants: Iterable[tuple[str, int]]) -> str:
    return " and ".join(f"__species__.{name} >= {count}" for name, count in reactants)
