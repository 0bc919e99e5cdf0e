"""Checking the SDDE against paths of whole molecules, where a model gives a reason to."""

from contextlib import suppress

from ....dynamics.counts import count_molecules
from ....dynamics.problem import Problem
from ....network.expression import walk
from ....network.numeric import Floats
from ....support.errors import ModelError, SimulationError, withheld_warnings
from ...jump.core.runner import JumpRunner
from ...jump.exact.reference import audited_paths
from ...jump.hybrid.cost import pilot
from ...jump.hybrid.runner import HybridRunner
from ...jump.hybrid.step_size import choose_coarseness
from ...shared.contract import Workers
from ...shared.promise import AUDITED_TIMES, AuditSide, affordable_paths, audit
from ...shared.trials import checkpoints, for_trials
from ..equation import WORK_PER_JUMP
from ..integrator import Integrator
from .discreteness import find_discreteness
from .doubts import advise_whole_molecules
from .trial import Trial

_CHEAP_PATH = 2e4
"""The exact solver is the reference if its path costs no more jumps than this."""
_QUICKLY_COMPILED = 100
"""With more channels than this, the hybrid takes too long to compile to serve as the reference."""
_REMEDY = 'Use {method}, or check with method="exact" or `compare`.'


def warn_unless_audit_passes(integrator: Integrator, trial: Trial) -> None:
    """Audits the SDDE if its trial suggests a discreteness effect."""
    equation = integrator.equation
    # Independent noise is another model, and not meant to match.
    if equation.options.noise != "correlated" or not (found := find_discreteness(trial)):
        return
    if equation.problem.resumed:
        if found.paths_to_clear:
            finding = f"The SDDE may be off, because {found.cause}. Its resumed paths cannot be audited"
            advise_whole_molecules(finding, _REMEDY)
        return
    probe = for_trials(equation.problem, AUDITED_TIMES)
    leaves = [node for node in walk(*probe.outputs.values()) if node in equation.program.rows]

    def run(paths: range) -> Floats:
        (values,) = equation.workers.map(
            lambda numbers: integrator.run(leaves, probe.times, probe.seed, numbers).values, [paths]
        )
        return probe.report(leaves, values)

    own = AuditSide(run, integrator.steps * equation.size / WORK_PER_JUMP)
    # A model whose molecules cannot be counted has no reference.
    with suppress(ModelError, SimulationError):
        with withheld_warnings():
            reference = _reference(probe, equation.workers)
        if miss := audit(probe, own, reference):
            advise_whole_molecules(
                f"The SDDE is off for this model: {miss}. The likely cause is that {found.cause}", _REMEDY
            )
        elif affordable_paths(probe, own, reference) < found.paths_to_clear:
            advise_whole_molecules(
                f"The SDDE may be off, because {found.cause}. Exact paths are too long to rule that out",
                _REMEDY,
            )


def _reference(probe: Problem, workers: Workers) -> AuditSide:
    """The exact solver, or the hybrid if exact paths are dear and leaps make an audit affordable."""
    counts = count_molecules(probe)
    exact = audited_paths(probe, JumpRunner(probe, counts, workers))
    if exact.work <= _CHEAP_PATH or len(counts.firings) > _QUICKLY_COMPILED:
        return exact
    cost = pilot(probe, counts, workers)
    if not cost.is_worthwhile or not affordable_paths(probe, exact._replace(work=cost.work)):
        return exact
    plan = choose_coarseness(probe, workers, cost)
    return audited_paths(
        probe, HybridRunner(probe, counts, workers, plan.coarseness, checkpoints(probe)), plan.work
    )
