"""Reading events."""

from typing import Any

from ..network.expression import Expr
from ..network.parts import Assignment, Event
from ..support.errors import ModelError
from .symbols import Symbols


def read_events(symbols: Symbols) -> tuple[Event, ...]:
    """An event without a trigger formula never fires, so it is left out."""
    return tuple(
        _read_event(symbols, event, event.getId() or event.getName() or f"number {index}")
        for index, event in enumerate(symbols.model.getListOfEvents(), 1)
        if event.isSetTrigger() and event.getTrigger().isSetMath()
    )


def _read_event(symbols: Symbols, event: Any, name: str) -> Event:
    def formula(element: Any, part: str) -> Expr | None:
        if element is None or not element.isSetMath():
            return None
        return symbols.math.read(
            element.getMath(), symbols.scope, f"the {part} of event '{name}'", may_draw=part != "trigger"
        )

    assignments = []
    for element in event.getListOfEventAssignments():
        if value := formula(element, f"assignment to '{element.getVariable()}'"):
            assignments.append(_assignment(symbols, element.getVariable(), value, name))
    trigger = event.getTrigger()
    condition = formula(trigger, "trigger")
    assert condition
    return Event(
        id=name,
        trigger=condition,
        assignments=tuple(assignments),
        delay=formula(event.getDelay(), "delay"),
        priority=formula(event.getPriority(), "priority"),
        initially_true=trigger.getInitialValue(),
        persistent=trigger.getPersistent(),
        values_from_trigger=event.getUseValuesFromTriggerTime(),
    )


def _assignment(symbols: Symbols, target: str, value: Expr, event: str) -> Assignment:
    symbols.require(target, f"event '{event}'")
    if target in symbols.rules:
        raise ModelError(
            f"Event '{event}' assigns to the {symbols.elements[target]}, which always follows a formula. "
            "Assign to something that the formula uses."
        )
    return Assignment(target, value, symbols.size_factor(target))
