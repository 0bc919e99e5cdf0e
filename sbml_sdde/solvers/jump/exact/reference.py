"""Paths of whole molecules as one side of an audit."""

from ....dynamics.problem import Problem
from ....network.numeric import Floats
from ...shared.promise import AuditSide
from ..core.runner import JumpRunner

_PILOT_PATHS = 8
"""How many paths measure the work of a path, before an audit."""
_AUDIT_PILOT_STEPS = 2**18
"""The steps for which each of those paths is followed."""
_LONGEST_PATH = 2**22
"""The most steps that a path of an audit may take."""


def audited_paths(probe: Problem, runner: JumpRunner, work: float | None = None) -> AuditSide:
    """The runner's paths as one side of an audit. Unless the `work` of a path is given, a few paths measure it."""

    def run(numbers: range) -> Floats | None:
        outcome = runner.run_on_workers(numbers, _LONGEST_PATH)
        return probe.report(runner.leaves, outcome.values) if outcome.covered == 1 else None

    if work is None:
        work = runner.run_on_workers(range(_PILOT_PATHS), _AUDIT_PILOT_STEPS).steps * runner.program.step_cost
    return AuditSide(run, work)
