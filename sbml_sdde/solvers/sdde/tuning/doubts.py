"""What the SDDE refuses to run, and when it warns about its own result."""

import numpy as np

from ....dynamics.counts import starting_molecules
from ....dynamics.problem import Problem
from ....network.calculus import differentiating
from ....network.expression import COMPARISONS, TIME, ZERO, Expr, total, walk
from ....network.sizes import size_advice
from ....network.system import System, for_any_values
from ....support.errors import Concern, Message, ModelError, SimulationError, listing, warn
from .time_scales import drift_terms
from .trial import Trial

FEW_MOLECULES = 10
"""With fewer molecules of a species than this, the SDDE is only rough."""
_NOTABLE_OVERDRAFT = 1e4
"""Reactions must take more molecules than this from an empty species to be worth a warning."""
_NO_COUNT = 1e-6
"""If no species starts with this many molecules, the amounts must be in another unit."""


def advise_whole_molecules(finding: str, remedy: str, method: str = "auto") -> None:
    """Warns that smooth amounts may mislead. `remedy` has the slot {method}, since `auto` must not advise itself."""
    advice = remedy.format(method=f'method="{method}"')
    warn(Message(f"{finding}. {advice}", Concern.WHOLE_MOLECULES, finding, remedy=remedy))


@for_any_values
def require_reachable_triggers(system: System) -> None:
    """Refuses a trigger that tests a smoothly changing value for equality."""
    moving = {*system.rate_rules, *system.reacting}
    derivative = differentiating(lambda leaf: leaf if leaf is TIME or leaf.name in moving else ZERO)
    for event in system.events:
        for node in walk(event.trigger):
            if (
                node.op == "eq"
                and system.reads_state(node)
                and derivative(Expr("sub", *node.args)) is not ZERO
            ):
                is_drifting = any(
                    one is TIME or one.name in system.rate_rules or one.op == "sub" for one in walk(node)
                )
                if ZERO not in node.args or is_drifting:
                    raise ModelError(
                        f"The trigger of event '{event.id}' tests for equality with a value that the SDDE's "
                        "steps would jump over. Only amounts at zero are met exactly. Use >= or <=."
                    )


class FewMolecules:
    """Warns of species with too few molecules: once, and at the first evidence, since further trials may be long."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self.species = problem, list[str]()
        """The species that were found to have too few molecules."""
        self._initial = starting_molecules(problem)
        if problem.system_size == 1:
            self._look_at_start(below=1)

    def blaming_units(self, error: SimulationError) -> SimulationError:
        """The error, with advice on units in front if amounts in the wrong unit can be its cause."""
        if not (cause := self._wrong_units()):
            return error
        return SimulationError(
            f"{cause}Set {size_advice(self._problem.system)}. As it is, the run fails. {error}"
        )

    def _wrong_units(self) -> str:
        """A sentence that says that the amounts cannot be counts, or else nothing."""
        most = max(self._initial.values(), default=0)
        return f"The amounts are not in molecules: no species starts with more than {most:.3g}. " * (
            0 < most < _NO_COUNT
        )

    def look_at(self, trial: Trial | None) -> None:
        """Looks for few molecules in a trial, or in the initial state if even the first trial is a long wait."""
        if trial is None:
            self._look_at_start(below=FEW_MOLECULES)
            return
        if trial.fewest_molecules > FEW_MOLECULES:
            return
        peaks = {name: mean.max() for name, mean in trial.molecules.items()}
        if few := [name for name, peak in peaks.items() if 0 < peak < FEW_MOLECULES]:
            self._warn(few, f"{self._start_of(few[0])} and averages at most {peaks[few[0]]:.3g}")
        elif few := trial.mostly_empty():
            self._warn(few, "for most of the run there is less than one on average")

    def _look_at_start(self, below: float) -> None:
        if few := [name for name, count in self._initial.items() if 0 < count < below]:
            self._warn(few, self._start_of(few[0]))

    def _start_of(self, name: str) -> str:
        return f"at system_size={self._problem.system_size:g}, '{name}' starts with {self._initial[name]:.3g}"

    def _warn(self, few: list[str], evidence: str) -> None:
        if not self.species:
            advise_whole_molecules(
                f"{self._wrong_units()}Too few molecules of {listing(few)} for the SDDE to be accurate: {evidence}",
                f"If amounts are not molecule counts, set {size_advice(self._problem.system)}. "
                'If they are, use {method} or method="exact".',
            )
        self.species += [name for name in few if name not in self.species]


def warn_of_overdrafts(problem: Problem, trial: Trial) -> None:
    """Warns of rates that do not vanish with their reactants. They part the SDDE from the mean field at any size."""
    overdrawn = []
    if trial.fewest_molecules <= 0:
        terms = drift_terms(problem.system, trial.equation.channels, True)
        evaluate = problem.evaluator(trial.samples)
        for (name, mean), amounts in zip(trial.molecules.items(), trial.values, strict=False):
            drain = np.where(amounts == 0, np.fmax(-evaluate(total(terms[name])), 0), 0)
            if drain.mean() * problem.span * problem.system_size > max(1e-4 * mean.max(), _NOTABLE_OVERDRAFT):
                overdrawn.append(name)
    if overdrawn:
        warn(
            f"Reactions go on taking {listing(overdrawn)} when there is none left. The SDDE withholds those "
            'firings, so it differs from method="dde", which lets amounts go negative.'
        )


def warn_of_last_molecules(problem: Problem, trial: Trial, warned_of: list[str]) -> None:
    """Warns of a trigger on the last few molecules, which a diffusion loses at other times than a jump process."""
    system, few = problem.system, FEW_MOLECULES / problem.system_size
    for event in system.events:
        samples = {leaf: values[1:] for leaf, values in trial.samples.items()}
        comparisons = [node for node in walk(event.trigger) if node.op in COMPARISONS]
        for leaf in walk(event.trigger):
            if leaf.name not in system.reacting or leaf.name in warned_of:
                continue
            empty, stocked = (problem.evaluator({**samples, leaf: amount}) for amount in (0, few))
            if any(((empty(one) != stocked(one)) & (samples[leaf] < few)).any() for one in comparisons):
                advise_whole_molecules(
                    f"The trigger of event '{event.id}' depends on fewer than {FEW_MOLECULES} molecules of "
                    f"'{leaf.name}', where the SDDE is only rough, so its time may be off",
                    'Use {method} or method="exact". If amounts are not molecule counts, set system_size.',
                )
                return
