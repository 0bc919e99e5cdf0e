"""Writing values and documents into a RoadRunner object without disturbing the rest of it."""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from sbml_sdde.model.model import Model, system_of
from sbml_sdde.running.options import given_or_drawn
from sbml_sdde.sbml import live
from sbml_sdde.sbml.bursts import bursts_of

from .documents import rewritten

_NEXT_SEED = "_sdde_next_seed"


def write_values(runner: Any, values: Mapping[str, float], time: float) -> None:
    if runner.conservedMoietyAnalysis:
        # Its totals leave out what is under way.
        with _keeping_settings(runner):
            runner.conservedMoietyAnalysis = False
    model, ruled = runner.model, set(runner.getAssignmentRuleIds())
    present = live.current_values(runner)
    # Compartments go first, in case a new size moves amounts.
    for name in sorted(values, key=lambda name: name not in model.getCompartmentIds()):
        if name in present and name not in ruled and not math.isnan(values[name]):
            model[name] = values[name]
    model.setTime(time)


def replace_document(runner: Any, sbml: str, changes: Mapping[str, float] | None = None) -> None:
    """Delays live in the document, so that copies, pickles and exports all have them."""
    values, time, model = live.current_values(runner), runner.model.getTime(), runner.model
    drawn = live.as_drawn(runner)
    for name, value in (changes or {}).items():
        drawn |= {name: value} if drawn.get(name) == values[name] else {}
        values[name] = value
    stoichiometry = {name: model[name] for name in model.getStoichiometryIds() if "(" in name}
    # The stoichiometry of a burst is its mean, which the new document has.
    for channel, burst in bursts_of(system_of(Model(sbml))) if "burst" in sbml else ():
        stoichiometry.pop(f"stoich({burst.species}, {channel.reaction})", None)
    with _keeping_settings(runner):
        runner.load(rewritten(sbml, live.hide_delays))
    write_values(runner, values, time)
    live.note_draws(runner, live.current_values(runner) | drawn)
    remaining = set(runner.model.getStoichiometryIds())
    for name, value in stoichiometry.items():
        if name in remaining and runner.model[name] != value:
            runner.model[name] = value


def gillespie_seed(runner: Any) -> int:
    """The seed that Tellurium's users set. It moves on, as a generator would, until they set it again."""
    if _has_gillespie(runner):
        integrator = runner.getIntegratorByName("gillespie")
        integrator.seed = _after(seed := int(integrator.seed) % 2**63)
    elif runner.getSeed() == -1:
        seed = given_or_drawn(None)
    else:
        vars(runner)[_NEXT_SEED] = _after(seed := vars(runner).get(_NEXT_SEED, runner.getSeed() % 2**63))
    return int(seed)


def restart_seeds(runner: Any) -> None:
    vars(runner).pop(_NEXT_SEED, None)


def _after(seed: int) -> int:
    return (seed * 6364136223846793005 + 1442695040888963407) % 2**62


def _has_gillespie(runner: Any) -> bool:
    """Asking for the Gillespie integrator creates it, and libRoadRunner then resets the model at each edit or load."""
    return "gillespie" in runner.getExistingIntegratorNames()


@contextmanager
def _keeping_settings(runner: Any) -> Iterator[None]:
    selections = list(runner.selections)
    seed = runner.getIntegratorByName("gillespie").seed if _has_gillespie(runner) else None
    yield
    runner.selections = selections
    if seed is not None:
        runner.getIntegratorByName("gillespie").seed = seed
