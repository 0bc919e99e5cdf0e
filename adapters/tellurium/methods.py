"""The methods that every RoadRunner object gains. Their names follow Tellurium's style.

In the examples, `r` is the feedback loop: te.loadSBMLModel(sd.example("feedback_loop").sbml).
"""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np

import sbml_sdde as sd
from sbml_sdde.analysis.linear.linearize import linearization_of
from sbml_sdde.model.model import network_of, system_of
from sbml_sdde.network.draws import at_their_means
from sbml_sdde.network.sizes import molecules_per_unit
from sbml_sdde.network.starting import SIZE
from sbml_sdde.running.earlier_run import inherited_options, origin_of
from sbml_sdde.running.options import require_times
from sbml_sdde.sbml import editing, live, summary
from sbml_sdde.support.errors import require_choice, require_number

from .documents import current_model, rewritten
from .past import past_of, remember, starting_model, towards_rest
from .runner import adopt, warn_if_after_ensemble
from .selections import TIME, plain_selections, require_symbols, spelt
from .state import gillespie_seed, replace_document

Outcome = TypeVar("Outcome")


def setDelay(
    runner: Any,
    reaction: str,
    delay: Any,
    *,
    consuming: bool | None = None,
    via: str | None = None,
    dwell: bool = False,
) -> None:
    """Gives `reaction` a `delay`, or removes it with None.

    It takes `consuming` and `via`, and raises `ModelError`, as `Model.with_delay` does. With `dwell` it is `setDwell`.
    >>> r.setDelay("R5", 2, consuming=True)
    """
    model = sd.load(runner.getSBML())
    if delay is None:
        require_choice("The reaction", reaction, model.reactions)
        sbml = rewritten(model.sbml, lambda root: editing.set_delay(root, reaction, None))
    elif dwell:
        sbml = model.with_dwell(reaction, delay).sbml
    else:
        sbml = model.with_delay(reaction, delay, consuming=consuming, via=via).sbml  # type: ignore[arg-type]
    replace_document(runner, sbml)
    adopt(runner)


def setDwell(runner: Any, reaction: str, time: Any) -> None:
    """Gives `reaction` a dwell `time`, or removes it with None. It raises `ModelError` as `Model.with_dwell` does.

    >>> r.setDwell("R5", sd.Gamma(4, 0.25))
    """
    setDelay(runner, reaction, time, dwell=True)


def setBurst(runner: Any, reaction: str, species: str, size: Any) -> None:
    """Lets `reaction` make `species` in bursts of a random `size`. It raises `ModelError` as `Model.with_burst` does.

    None removes the burst, and leaves its mean as the stoichiometry.

    >>> r.setBurst("R1", "X", "1 + poisson(2)")
    """
    model = sd.load(runner.getSBML())
    if size is None:
        require_choice("The reaction", reaction, model.reactions)
        sbml = rewritten(model.sbml, lambda root: editing.set_burst(root, reaction, species, None))
    else:
        sbml = model.with_burst(reaction, species, size).sbml
    replace_document(runner, sbml)
    adopt(runner)


def setEvent(runner: Any, trigger: str, assignments: Any) -> None:
    """Adds an event. It takes `trigger` and `assignments`, and raises `ModelError`, as `Model.with_event` does.

    >>> r.setEvent("time >= 60", {"X": "X / 2"})
    """
    model = sd.load(runner.getSBML()).with_event(trigger, assignments)
    system, changes = system_of(current_model(runner).with_event(trigger, assignments)), {}
    event, at_start = system.events[-1], system.starting_values(0).including({SIZE: 1})
    # libRoadRunner's values are those after the events of the start.
    if not live.time_reached(runner) and at_start(event.trigger):
        changes = {one.target: at_start(at_their_means(one.value * one.scale)) for one in event.assignments}
    _change(runner, model, changes)


def setInput(runner: Any, name: str, series: Any, interpolation: str = "linear") -> None:
    """Lets `name` follow a `series`, with that `interpolation`. It raises `ModelError` as `Model.with_input` does.

    >>> import pandas
    >>> r.setInput("b", pandas.Series([1000, 500], index=[10, 20]))
    """
    before = sd.load(runner.getSBML())
    model, computed = before.with_input(name, series, interpolation), network_of(before).initial
    # Initial values that nobody has set follow the input.
    changes = {
        other: model.value(other)
        for other, value in live.current_values(runner).items()
        if other in computed and not live.time_reached(runner) and math.isclose(value, before.value(other))
    }
    _change(runner, model, changes)


def setVariation(runner: Any, distributions: Any) -> None:
    """Lets each path draw from the `distributions`. It raises `ModelError` as `Model.with_variation` does.

    >>> r.setVariation({"b": sd.Gamma(16, "b / 16")})
    """
    current = current_model(runner)
    current.with_variation(distributions)  # Checks them.
    varied = {name.strip("[]") for name in distributions}
    # A symbol's own name means the value that it has now, or its mean if it is still to be drawn.
    centred = sd.load(runner.getSBML()).with_values({name: current.value(name) for name in varied})
    _change(runner, centred.with_variation(distributions), {})
    live.note_draws(
        runner, {name: value for name, value in live.current_values(runner).items() if name in varied}
    )


def setSystemSize(runner: Any, system_size: float | str | None) -> None:
    """States the molecules per unit of amount, for every later run and export. None makes amounts counts again.

    It takes `system_size`, and raises `ModelError`, as `sd.simulate` does.

    >>> r.setSystemSize("nM in 2 pL")
    """
    model = sd.load(runner.getSBML())
    if system_size is None:
        sbml = rewritten(model.sbml, lambda root: editing.set_options(root, {"systemSize": None}))
    else:
        sbml = model.with_options(system_size=system_size).sbml
        molecules_per_unit(
            system_of(current_model(runner)), system_size
        )  # Checks that the model can take it.
    known = past_of(runner)
    replace_document(runner, sbml)
    adopt(runner)
    if known and known.trajectory.method == "dde":  # A deterministic path does not depend on the size.
        remember(runner, known)


def _change(runner: Any, model: sd.Model, values: Mapping[str, float]) -> None:
    held = live.current_values(runner)
    replace_document(runner, model.sbml, {name: value for name, value in values.items() if name in held})
    adopt(runner)


def getDelays(runner: Any) -> dict[str, dict[str, Any]]:
    """Returns the arguments of `setDelay` by reaction.

    >>> r.getDelays()["R5"]
    {'delay': 'tau5', 'consuming': True}
    """
    return {
        reaction: note.arguments()
        for reaction, note in summary.delays(sd.load(runner.getSBML()).sbml).items()
    }


def sdde(
    runner: Any,
    start: float = 0.0,
    end: float = 5.0,
    points: int = 51,
    selections: Sequence[str] | None = None,
    **options: Any,
) -> sd.Result:
    """Returns a `Result` of many paths of the SDDE from the current values, which stay as they are.

    `selections` are Tellurium's. It takes `start`, `end`, `points` and `options`, and raises, as `sd.simulate`.
    With `resume`, an earlier result's paths go on, under the current values of the parameters.

    >>> r.sdde(times=[1, 2, 10], paths=100, seed=1).mean.index.tolist()
    [1.0, 2.0, 10.0]
    """
    return _ensemble("sdde", sd.simulate, runner, start, end, points, selections, options)


def dssa(
    runner: Any,
    start: float = 0.0,
    end: float = 5.0,
    points: int = 51,
    selections: Sequence[str] | None = None,
    **options: Any,
) -> sd.Result:
    """Returns a `Result` by exact simulation, and otherwise acts and raises as `sdde`. `method` may be StochPy's.

    >>> r.dssa(0, 2, 3, paths=10, seed=1).options["method"]
    'exact'
    """
    return _ensemble(
        "dssa", sd.simulate, runner, start, end, points, selections, {"method": "exact"} | options
    )


def compare(
    runner: Any,
    start: float = 0.0,
    end: float = 5.0,
    points: int = 51,
    selections: Sequence[str] | None = None,
    **options: Any,
) -> sd.Comparison:
    """Returns `sd.compare` from the current values, and otherwise acts and raises as `sdde`.

    >>> r.compare(0, 2, 5, paths=500, seed=1).agrees
    True
    """
    return _ensemble("compare", sd.compare, runner, start, end, points, selections, options)


def derive(runner: Any, **options: Any) -> sd.Equations:
    """Returns the model's `Equations`. It takes `options`, and raises, as `sd.derive`.

    >>> r.derive(form="full").variables
    ('X', 'Y')
    """
    return sd.derive(current_model(runner), **options)


def linearize(runner: Any, guess: Any = None, **options: Any) -> sd.Linearization:
    """Returns `sd.linearize` from the current values, with its `guess` and `options`, and raises as that does.

    >>> r.linearize().stable
    True
    """
    if past_of(runner) and "history" not in options:
        return linearization_of(*towards_rest(runner), guess, **options)
    return sd.linearize(starting_model(runner, 0, history_given="history" in options), guess, **options)


def _ensemble(
    call: str,
    run: Callable[..., Outcome],
    runner: Any,
    start: float,
    end: float,
    points: Any,
    selections: Sequence[str] | None,
    options: dict[str, Any],
) -> Outcome:
    if isinstance(points, list | tuple | np.ndarray) and np.ndim(points):
        points, selections = 51, points
    names = spelt(runner, selections, takes_formulas=True)
    select = [name for name in names if name != TIME]
    species = runner.model.getFloatingSpeciesIds()
    if run is sd.simulate and selections is None and {name.strip("[]") for name in select} >= set(species):
        # Tellurium selects concentrations by default, and `simulate` amounts. Either name works.
        select += [name for name in species if name not in select]
    resumes = options.get("resume") is not None
    if options.get("seed") is None and not resumes:
        options["seed"] = gillespie_seed(runner)
    if options.get("times") is not None:
        options["times"] = times = require_times(options["times"])
        end, points = times[-1] if end == 5 else end, len(times) if points == 51 else points
    start, end = require_number("start", start), require_number("end", end)
    if resumes:  # The paths have their own values, and the model is read as it was at their origin.
        start, origin = start or inherited_options(options["resume"])["start"], origin_of(options["resume"])
        model, select = (
            current_model(runner, origin, keeps_formulas=True),
            [] if selections is None else select,
        )
    else:
        model = starting_model(runner, start, history_given="history" in options, keeps_formulas=True)
    if "select" not in options:
        require_symbols(network_of(model), select)
    follows = not resumes and warn_if_after_ensemble(runner, call, start, end)
    outcome = run(model, start, end, points, **{"select": select or None} | options)
    adopt(runner)
    runner.selections, runner._latest = plain_selections(names), outcome
    if not follows:
        runner._ensemble_span = start, end
    return outcome
