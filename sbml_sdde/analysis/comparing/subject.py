"""What a comparison validated: the model's delays, reactions and values, and the options of each run."""

from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress

import pandas

from ...model.model import load, system_of
from ...network.delays import delay_of
from ...network.expression import Expr, symbol, walk
from ...network.parts import concentration
from ...network.system import System
from ...results.record import RunRecord
from ...sbml import summary
from ...support.errors import ModelError
from .findings import Findings

Values = Callable[[Expr], float]


def statements(findings: Findings) -> dict[str, pandas.DataFrame | list[str]]:
    """By heading, a table or a list. Those with nothing to say are left out."""
    first = next(iter(findings.records.values()))
    system = system_of(load(first.source))
    network = system.network
    at_start = system.starting_values(first.options["start"])
    reactions, rules = summary.describe(first.sbml)
    delays = _delays(system, first.sbml, at_start)
    parameters = [name for name, kind in network.elements.items() if "parameter '" in kind]
    sized = [name for name in network.species if _differ(name, concentration(name), at_start)]
    parts: dict[str, pandas.DataFrame | list[str]] = {
        "Delayed reactions": delays if len(delays) else ["none"],
        "Delays in formulas": _reads(system, first, at_start),
        "Delays of events": [
            f"{one.id}: {_lag(system, one.delay, at_start)}" for one in system.events if one.delay
        ],
        "Reactions": pandas.DataFrame(
            [row[:3] for row in reactions], columns=["reaction", "equation", "rate"]
        ),
        "Rules and events": pandas.DataFrame(rules, columns=["rule or event", "formula"]),
        "Parameters": _values((name for name in parameters if name not in network.rules), at_start),
        "Compartments": _values(network.compartments, at_start),
        "Initial amounts": _values(network.species, at_start),
        "Initial concentrations": _values(map(concentration, sized), at_start),
        f"Options, with seeds derived from seed {findings.seed}": _options(findings.records),
    }
    return {heading: part for heading, part in parts.items() if len(part)}


def _delays(system: System, sbml: str, at_start: Values) -> pandas.DataFrame:
    notes, rows = summary.delays(sbml), []
    for channel in (one for one in system.channels if one.delay):
        note = notes[channel.reaction]
        numbers = map(at_start, channel.delay_formulas)
        parts = dict(zip(note.formulas, map(_evaluated, note.formulas.values(), numbers), strict=True))
        listed = ", ".join(f"{name}={part}" for name, part in parts.items())
        rows.append(
            {
                "reaction": channel.reaction,
                "delay": f"{note.distribution}({listed})" if note.distribution else "".join(parts.values()),
                "mean": _number(delay_of(channel, at_start).mean),
                "kind": note.kind,
                "via": note.via or "",
            }
        )
    return pandas.DataFrame(rows)


def _reads(system: System, record: RunRecord, at_start: Values) -> list[str]:
    outputs = [system.close(symbol(name)) for name in record.variables]
    return [
        f"delay({read.name}, {_lag(system, read.args[0], at_start)})"
        for read in walk(*system.formulas(), *outputs)
        if read.op == "past"
    ]


def _lag(system: System, lag: Expr, at_start: Values) -> str:
    return "a lag that varies" if system.varies(lag) else _number(at_start(lag))


def _values(names: Iterable[str], at_start: Values) -> list[str]:
    pairs = []
    for name in names:
        # What the run does not use may have no value.
        with suppress(ModelError):
            pairs.append(f"{name} = {_number(at_start(symbol(name)))}")
    return pairs


def _differ(name: str, other: str, at_start: Values) -> bool:
    with suppress(ModelError, KeyError):
        return at_start(symbol(name)) != at_start(symbol(other))
    return False


def _options(records: Mapping[str, RunRecord]) -> pandas.DataFrame:
    names = dict.fromkeys(name for record in records.values() for name in record.options)
    return pandas.DataFrame(
        {"option": name}
        | {method: _option(record.options.get(name, "")) for method, record in records.items()}
        for name in names
        if name not in ("method", "select")
    )


def _option(value: object) -> str:
    if isinstance(value, Mapping):
        return ", ".join(f"{name}: {_option(past)}" for name, past in value.items())
    if isinstance(value, list):
        return ", ".join(map(_option, value))
    return _number(value) if isinstance(value, float) else str(value)


def _evaluated(formula: str, value: float) -> str:
    with suppress(ValueError):
        if float(formula) == value:
            return _number(value)
    return f"{formula} = {_number(value)}"


def _number(value: float) -> str:
    return f"{value:.12g}"
