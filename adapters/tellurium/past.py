"""The past of a RoadRunner object's model: the path so far, or the steady state at which it rests.

A saved state is libRoadRunner's own, followed by the recipe of that past. libRoadRunner reads no further than its part.
"""

import json
import math
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, NamedTuple

from sbml_sdde.analysis.linear.control import equations_after
from sbml_sdde.analysis.linear.steady import SteadyStateEquations
from sbml_sdde.model.model import Model, system_of
from sbml_sdde.running.trajectory import Trajectory
from sbml_sdde.sbml import live
from sbml_sdde.support.errors import ModelError

from .documents import current_model, has_delays
from .state import write_values

FORMAT = 1
_KEY, _MARK = "_sdde_past", b"\nsbml-sdde past\n"


class Past(NamedTuple):
    trajectory: Trajectory
    is_at_rest: bool = False
    """Whether the path is a steady state, from which a run may go on at any time."""

    def changes(self, runner: Any) -> dict[str, float]:
        return self.trajectory.changes(live.current_values(runner))


class Snapshot(NamedTuple):
    """What a copy of a RoadRunner object needs beside libRoadRunner's own state."""

    past: Past
    values: Mapping[str, float]
    """libRoadRunner executes the events of the start again when it loads a state, which these values undo."""
    drawn: Mapping[str, float]

    @staticmethod
    def of(runner: Any) -> "Snapshot | None":
        past = past_of(runner)
        return past and Snapshot(past, live.current_values(runner), live.as_drawn(runner))

    @staticmethod
    def read(state: bytes) -> "Snapshot | None":
        """From the end of a saved state. Call this before anything is loaded, so that an error loses nothing."""
        if _MARK not in state:
            return None
        with suppress(ValueError, KeyError, TypeError, IndexError):
            if (saved := json.loads(state.rpartition(_MARK)[2]))["format"] <= FORMAT:
                return Snapshot(
                    Past(Trajectory.from_recipe(saved), saved["is_at_rest"]), saved["values"], saved["drawn"]
                )
        raise ModelError(
            "The past in the saved state is damaged, or from a newer release. Upgrade sbml-sdde, or save it again."
        )


def past_of(runner: Any) -> Past | None:
    """None if there is none, or if the object has since been edited or set to another time."""
    past: Past | None
    past, network = vars(runner).get(_KEY, (None, None))
    holds = past and past.trajectory.reached == live.time_reached(runner) and network == _network(runner)
    return past if holds else None


def remember(runner: Any, past: Past | None) -> None:
    vars(runner)[_KEY] = past, past and _network(runner)
    moving = system_of(past.trajectory.first).states if past else ()
    live.note_ends(runner, {name: past.trajectory.ends.get(name, 0) for name in moving if past})


def _network(runner: Any) -> tuple[str, list[float]]:
    """What shows an edit: the document, and the stoichiometries without an id, which libRoadRunner keeps apart."""
    return runner.getSBML(), [
        runner.model[name] for name in runner.model.getStoichiometryIds() if "(" in name
    ]


def trajectory_to(runner: Any, start: float, method: str) -> Trajectory | None:
    """The path that a run by this method can carry on from `start`."""
    if not (past := past_of(runner)):
        return None
    last = past.trajectory
    if last.method == method and math.isclose(start, last.reached, rel_tol=1e-12):
        return last
    return Trajectory.resting(last.first, start) if past.is_at_rest and method == "dde" else None


def starting_model(
    runner: Any, start: float, *, history_given: bool = False, keeps_formulas: bool = False
) -> Model:
    """The live model, for a run that begins afresh. Of an untouched steady state, the constant history is the past."""
    model = current_model(runner, start, keeps_formulas=keeps_formulas)
    if not history_given and has_delays(runner.getSBML()):
        if (past := past_of(runner)) and past.is_at_rest and not past.changes(runner):
            return model.with_options(history="constant")
        live.warn_of_lost_past(runner)
    return model


def towards_rest(runner: Any) -> tuple[Model, SteadyStateEquations]:
    """The live model, and the equations of its steady state, whose totals include what the past has left under way."""
    past = past_of(runner)
    model = starting_model(runner, 0, history_given=past is not None)
    return model, equations_after(model, past and past.trajectory, past.changes(runner) if past else {})


def as_bytes(runner: Any) -> bytes:
    """What follows libRoadRunner's part of a saved state. It is plain data, so loading it runs no code."""
    if not (now := Snapshot.of(runner)):
        return b""
    saved = {"format": FORMAT, "is_at_rest": now.past.is_at_rest, "values": now.values, "drawn": now.drawn}
    return _MARK + json.dumps(saved | now.past.trajectory.recipe()).encode()


def restore(runner: Any, snapshot: Snapshot | None) -> None:
    """Gives a runner that has just been loaded this past, or none."""
    if snapshot:
        write_values(runner, snapshot.values, snapshot.past.trajectory.reached)
        live.note_draws(runner, snapshot.drawn)
    if snapshot or _KEY in vars(runner):
        remember(runner, snapshot and snapshot.past)
