"""From the text of an SBML document to a network, closed into a system."""

from ..network.delays import Normal, delay_of
from ..network.expression import ONE, Expr, walk
from ..network.instant import with_speed_ups
from ..network.parts import Network, active_formulas, concentration
from ..network.system import System
from ..support.errors import ModelError, listing, warn
from .algebraic import read_algebraic_rules
from .annotation import read_annotations
from .bioscrape import is_from_bioscrape, may_be_for_bioscrape, read_completions, read_hill_laws
from .bursts import check_sizes, with_tabulated_moments
from .document import read_document, refuse_shadowed_names
from .dwell import check_exits, check_waiting
from .events import read_events
from .observable_marks import read_marks
from .packages import refuse_packages
from .reactions import ReactionReader
from .symbols import Symbols
from .tables import read_tables
from .units import litres_per_unit, molecules_per_unit
from .xml import parse


def read_system(text: str) -> System:
    root = parse(text)
    refuse_packages(root)
    refuse_shadowed_names(root)
    annotations = read_annotations(root)
    document = read_document(text)
    model = document.getModel()
    counts = is_from_bioscrape(root)
    symbols = Symbols(model, read_tables(text), counts=counts)
    reactions = ReactionReader(symbols, read_hill_laws(root), annotations)
    read_algebraic_rules(symbols)
    channels = reactions.read(read_completions(root))
    events = read_events(symbols)
    if model.getLevel() == 2:
        _assume_unit_sizes(symbols, active_formulas(channels, symbols.rate_rules, events))
    read_marks(
        symbols,
        active_formulas(channels, {}, events) + [part for one in channels for part in one.delay_formulas],
    )
    reacting = {name for channel in channels for name, _ in channel.now + channel.later}
    network = Network(
        id=model.getId() or model.getName() or "model",
        species=tuple(species.getId() for species in model.getListOfSpecies()),
        compartments=tuple(one.getId() for one in model.getListOfCompartments()),
        reactions=tuple(reaction.getId() for reaction in model.getListOfReactions()),
        channels=channels,
        elements=symbols.elements,
        initial=symbols.initial,
        rules=symbols.rules,
        rate_rules=symbols.rate_rules,
        events=events,
        history=annotations.history,
        system_size=annotations.system_size,
        molecules_per_unit=1.0 if counts else molecules_per_unit(model, reacting),
        litres_per_unit=litres_per_unit(model),
        settable=_settable(symbols, counts),
        draws=symbols.draws,
        instant=reactions.instant,
        irreversible=reactions.irreversible(),
        volumes={
            one.getId(): one.getCompartment()
            for one in model.getListOfSpecies()
            if symbols.size_factor(one.getId()) is not ONE
        },
    )
    _require_constant_delays(system := with_speed_ups(with_tabulated_moments(System(network))))
    check_exits(system)
    check_delays(system)
    _warn_of_clipped_normals(system, read_completions(root).keys() - annotations.delays.keys())
    if not counts and may_be_for_bioscrape(root):
        _warn_of_two_readings(symbols)
    return system


def _settable(symbols: Symbols, counts: bool) -> frozenset[str]:
    """Values are built into stoichiometries and into the solutions of algebraic rules."""
    model = symbols.model
    if any(rule.isAlgebraic() for rule in model.getListOfRules()):
        return frozenset()
    names = {
        name
        for name in symbols.initial.keys() & symbols.elements.keys()
        if "species reference" not in symbols.elements[name]
    }
    concentrations = () if counts or model.getLevel() == 1 else map(concentration, names)
    return frozenset(names | (symbols.elements.keys() & concentrations))


def _assume_unit_sizes(symbols: Symbols, formulas: list[Expr]) -> None:
    """Curated Level 2 models leave sizes out and count on simulators to take 1."""
    compartments = [one.getId() for one in symbols.model.getListOfCompartments()]
    unsized = [name for name in compartments if name not in symbols.initial and name not in symbols.rules]
    if not unsized:
        return
    used = {node.name for node in walk(*formulas, *symbols.initial.values())}
    for _ in symbols.rules:
        reached = {node.name for node in walk(*(symbols.rules[name] for name in used & symbols.rules.keys()))}
        if reached <= used:
            break
        used |= reached
    if needed := [name for name in unsized if name in used]:
        warn(f"The compartment {listing(needed)} has no size, so 1 is assumed. Give it one if that is wrong.")
        symbols.initial |= dict.fromkeys(needed, ONE)


def _require_constant_delays(system: System) -> None:
    for channel in (one for one in system.channels if one.delay):
        if any(map(system.varies, channel.delay_formulas)):
            raise ModelError(
                f"The {channel.what_it_waits} of reaction '{channel.reaction}' changes during a run. Give a "
                "number or a formula over constants; for a varying lag, use delay() in the kinetic law."
            )
        if any(map(system.varies, channel.stoichiometries)):
            raise ModelError(
                f"Reaction '{channel.reaction}' has a delay and a stoichiometry that changes during a run, "
                "so what it completes with is undefined. Make the stoichiometry constant."
            )


def check_delays(system: System) -> None:
    """All that depends on values."""
    value_of = system.starting_values(0)
    for channel in system.channels:
        if channel.delay:
            delay_of(channel, value_of)
    check_waiting(system, value_of)
    check_sizes(system)


def _warn_of_clipped_normals(system: System, from_bioscrape: set[str]) -> None:
    for channel in system.channels:
        delay = delay_of(channel, system.starting_values(0)) if channel.reaction in from_bioscrape else None
        if isinstance(delay, Normal) and delay.centre < 3 * delay.sd:
            warn(
                f"The gaussian delay of reaction '{channel.reaction}' can be negative. Such a draw is repeated "
                "here, while bioscrape takes it as zero. To agree with bioscrape, use a gamma delay in both."
            )


def _warn_of_two_readings(symbols: Symbols) -> None:
    places = dict.fromkeys(
        species.getCompartment()
        for species in symbols.model.getListOfSpecies()
        if species.isSetInitialConcentration() or not species.getHasOnlySubstanceUnits()
    )
    if sized := [name for name in places if symbols.initial.get(name, ONE) is not ONE]:
        warn(
            "This file was written for bioscrape, and has two readings. Here it is read as SBML: species are "
            f"concentrations, so rates are divided by the size of the compartment {listing(sized)}. bioscrape "
            "ignores sizes and takes every species as a molecule count. For its reading, set the size to 1: "
            f"with_values({dict.fromkeys(sized, 1)}), or {' '.join(f'--set {name}=1' for name in sized)}."
        )
