"""The changes to Tellurium. A model without delays or random draws keeps its class, and so all that it did before."""

import gc
import os
import re
from collections.abc import Callable
from contextlib import ExitStack
from functools import wraps
from pathlib import Path
from typing import Any

import tellurium
from tellurium.roadrunner import ExtendedRoadRunner
from tellurium.sedml.tesedml import SEDMLCodeFactory

from sbml_sdde.model.model import load
from sbml_sdde.sbml import live
from sbml_sdde.sbml.antimony import require_notes_kept
from sbml_sdde.support.errors import ModelError

from . import methods, past, sedml
from .documents import (
    has_delays,
    in_counts,
    loadable,
    needs_rewriting,
    states_a_size,
    text_of,
    with_law,
    with_notes,
)
from .runner import DelayedRoadRunner, adopt
from .state import replace_document

_undo = ExitStack()
_ADDED = (
    methods.setDelay,
    methods.setBurst,
    methods.setDwell,
    methods.setEvent,
    methods.setInput,
    methods.setSystemSize,
    methods.setVariation,
    methods.getDelays,
    methods.sdde,
    methods.dssa,
    methods.derive,
    methods.compare,
    methods.linearize,
)
_PLAIN_LOAD = ExtendedRoadRunner.load


def apply() -> None:
    revert()
    for method in _ADDED:
        _replace(ExtendedRoadRunner, method.__name__, _UnlessAnId(method))
    for name in ("__init__", "load"):
        _replace(ExtendedRoadRunner, name, _loading(getattr(ExtendedRoadRunner, name)))
    _replace(ExtendedRoadRunner, "setKineticLaw", _taking_delays(ExtendedRoadRunner.setKineticLaw))
    for name in ("loadState", "loadStateS", "__setstate__"):
        _replace(ExtendedRoadRunner, name, _restoring(getattr(ExtendedRoadRunner, name)))
    for convert in (_keeping_delays(tellurium.sbmlToAntimony), _keeping_notes(tellurium.antimonyToSBML)):
        for module in (tellurium, tellurium.tellurium):
            _replace(module, convert.__name__, convert)
    _replace(SEDMLCodeFactory, "toPython", sedml.running_our_studies(SEDMLCodeFactory.toPython))
    for one in gc.get_objects():
        if issubclass(type(one), ExtendedRoadRunner) and "this" in vars(one):
            _notice_delays(one)


def revert() -> None:
    _undo.close()


def _replace(owner: Any, name: str, value: object) -> None:
    if name in vars(owner):
        _undo.callback(setattr, owner, name, vars(owner)[name])
    else:
        _undo.callback(delattr, owner, name)
    setattr(owner, name, value)


class _UnlessAnId:
    """A method that gives way to a parameter or species of the same name."""

    def __init__(self, method: Callable[..., Any]) -> None:
        self._method = method

    def __get__(self, runner: Any, owner: type) -> Any:
        name = self._method.__name__
        if runner is not None and runner.isModelLoaded() and name in runner.model.keys():  # noqa: SIM118
            return runner.__getattr__(name)
        return self._method.__get__(runner, owner)


def _loading(original: Callable[..., None]) -> Callable[..., None]:
    @wraps(original)
    def loading(runner: Any, *arguments: Any, **options: Any) -> None:
        source = arguments[0] if arguments and isinstance(arguments[0], str) else None
        try:
            original(runner, *arguments, **options)
        except RuntimeError as error:
            if source is None or "delay differential" not in str(error):
                raise
            try:
                rewritten = loadable(source)
            except ModelError as reason:
                raise reason from None
            original(runner, rewritten, *arguments[1:], **options)
        if arguments and isinstance(arguments[0], DelayedRoadRunner):
            # A copy takes the integrator that was created last, which is the one that holds the seed.
            runner.setIntegrator(arguments[0].integrator.getName())
        if _notice_delays(runner) and source is not None and needs_rewriting(source):
            _PLAIN_LOAD(runner, loadable(source))
        is_copy = arguments and isinstance(arguments[0], DelayedRoadRunner)
        past.restore(runner, past.Snapshot.of(arguments[0]) if is_copy else None)

    return loading


def _taking_delays(original: Callable[..., None]) -> Callable[..., None]:
    @wraps(original)
    def set_law(runner: Any, rid: str, kineticLaw: str, forceRegenerate: bool = True) -> None:
        if isinstance(kineticLaw, str) and re.search(r"\bdelay\s*\(", kineticLaw):
            replace_document(runner, with_law(runner.getSBML(), rid, kineticLaw))
            adopt(runner)
        else:
            original(runner, rid, kineticLaw, forceRegenerate)

    return set_law


def _restoring(original: Callable[..., None]) -> Callable[..., None]:
    @wraps(original)
    def restore(runner: Any, state: Any) -> None:
        is_file = original.__name__ == "loadState"
        content = Path(state).read_bytes() if is_file and os.path.isfile(state) else state
        saved = past.Snapshot.read(content) if isinstance(content, bytes) else None
        if "this" in vars(runner) and runner.isModelLoaded():
            # libRoadRunner's loadState frees the structural analysis of the model that it replaces, but goes on using
            # it, and so crashes later. clearModel drops it soundly, once the state is known to load.
            original(ExtendedRoadRunner(), state)
            runner.clearModel()
        original(runner, state)
        _notice_delays(runner)
        past.restore(runner, saved)

    return restore


def _notice_delays(runner: Any) -> bool:
    if found := bool(runner.isModelLoaded()) and has_delays(runner.getSBML()):
        adopt(runner)
        if counted := in_counts(runner):
            _PLAIN_LOAD(runner, counted)
    if runner.isModelLoaded() and states_a_size(runner.getSBML()):
        adopt(runner)
    if runner.isModelLoaded() and live.has_draws(runner.getSBML()):
        adopt(runner)
        live.note_draws(runner, live.current_values(runner))
    return found


def _keeping_delays(original: Callable[..., str]) -> Callable[..., str]:
    @wraps(original)
    def convert(sbml: Any, *arguments: Any, **options: Any) -> str:
        return original(with_notes(sbml), *arguments, **options)

    return convert


def _keeping_notes(original: Callable[..., str]) -> Callable[..., str]:
    @wraps(original)
    def convert(ant: Any, *arguments: Any, **options: Any) -> str:
        sbml = original(ant, *arguments, **options)
        if "sdde" in (text := text_of(str(ant))).lower():
            try:
                require_notes_kept(text, sbml)
            except ModelError:
                return load(ant).sbml
        return sbml

    return convert
