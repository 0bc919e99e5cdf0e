"""The past of a RoadRunner object's model: the path so far, or the steady state at which it rests.

A saved state is libRoadRunner's own, followed by the recipe of that past. libRoadRunner reads no further than its part.
"""

import json
import math
from contextlib import suppress
from typing import Any, NamedTuple

from sbml_sdde.analysis.linear.control import Control, control_after
from sbml_sdde.model.model import Model
from sbml_sdde.running.trajectory import Trajectory
from sbml_sdde.sbml import live
from sbml_sdde.support.errors import ModelError

from .documents import current_model, has_delays

FORMAT = 1
_KEY, _MARK = "_sdde_past", b"\nsbml-sdde past\n"


class Past(NamedTuple):
    trajectory: Trajectory
    document: str
    """As libRoadRunner held it, to notice edits."""
    is_at_rest: bool = False
    """Then a run may go on from any time, and by any method."""


def past_of(runner: Any) -> Past | None:
    """None if there is none, or if the object has since been edited or set to another time."""
    past: Past | None = vars(runner).get(_KEY)
    holds = (
        past and past.trajectory.reached == live.time_reached(runner) and past.document == runner.getSBML()
    )
    return past if holds else None


def remember(runner: Any, past: Past | None) -> None:
    vars(runner)[_KEY] = past


def trajectory_to(runner: Any, start: float, method: str) -> Trajectory | None:
    """The path that a run by this method can carry on from `start`."""
    if not (past := past_of(runner)):
        return None
    last = past.trajectory
    if last.method == method and math.isclose(start, last.reached, rel_tol=1e-12):
        return last
    return Trajectory.resting(last.first, start, method) if past.is_at_rest and method == "dde" else None


def starting_model(runner: Any, start: float, *, history_given: bool = False) -> Model:
    """The live model, for a run that begins afresh."""
    if not history_given and has_delays(runner.getSBML()):
        live.warn_of_lost_past(runner)
    return current_model(runner, start)


def control_of(runner: Any) -> Control:
    """The steady state that the current values lead to. Conserved totals include what the past has left under way."""
    if not (past := past_of(runner)):
        return control_after(starting_model(runner, 0), None, {})
    return control_after(
        current_model(runner), past.trajectory, past.trajectory.changes(live.current_values(runner))
    )


def as_bytes(runner: Any) -> bytes:
    """What follows libRoadRunner's part of a saved state. It is plain data, so loading it runs no code."""
    if not (past := past_of(runner)):
        return b""
    saved = {"format": FORMAT, "is_at_rest": past.is_at_rest, "drawn": live.as_drawn(runner)}
    return _MARK + json.dumps(saved | past.trajectory.recipe()).encode()


def read_past(state: bytes) -> dict[str, Any] | None:
    """The recipe at the end of a saved state. This raises before anything is loaded, so that nothing is lost."""
    if _MARK not in state:
        return None
    with suppress(ValueError, KeyError, TypeError, IndexError):
        saved = json.loads(state.rpartition(_MARK)[2])
        if saved["format"] <= FORMAT:
            return {
                "trajectory": Trajectory.from_recipe(saved),
                **{key: saved[key] for key in ("is_at_rest", "drawn")},
            }
    raise ModelError(
        "The past in the saved state is damaged, or from a newer release. Upgrade sbml-sdde, or save it again."
    )


def restore(runner: Any, saved: dict[str, Any] | None) -> None:
    vars(runner).pop(_KEY, None)
    if saved:
        remember(runner, Past(saved["trajectory"], runner.getSBML(), saved["is_at_rest"]))
        runner.model.setTime(saved["trajectory"].reached)
        live.note_draws(runner, saved["drawn"])


def share(source: Any, copy: Any) -> None:
    """A trajectory never changes, so a copy in the same program needs no recipe."""
    if past := past_of(source):
        copy.model.setTime(past.trajectory.reached)
        remember(copy, past._replace(document=copy.getSBML()))
        live.note_draws(copy, live.as_drawn(source))
