"""What the SDDE refuses to run, and when it warns about its own result."""

import numpy as np

from ...errors import ModelError, listing, warn
from ...network.expression import TIME, ZERO, Expr, symbol, walk
from ...network.system import System
from ..contract import Request
from .time_scales import drifts
from .trial import Trial

FEW_MOLECULES = 10
_MANY_MOLECULES = 1e4


def require_reachable_triggers(system: System) -> None:
    for event in system.events:
        for node in walk(event.trigger):
            if (
                node.op == "eq"
                and system.reads_state(node)
                and system.moves_continuously(Expr("sub", *node.args))
            ):
                parts = walk(node)
                drifting = any(
                    one is TIME or one.name in system.rate_rules or one.op == "sub" for one in parts
                )
                if ZERO not in node.args or drifting:
                    raise ModelError(
                        f"The trigger of event '{event.id}' tests for equality with a value that the SDDE's "
                        "steps would jump over. Only amounts at zero are met exactly. Use >= or <=."
                    )


def warn_of_few_molecules(request: Request, trial: Trial) -> list[str]:
    """Returns the species that it warns of."""
    peaks = {name: mean.max() for name, mean in trial.molecules().items()}
    few = [name for name, peak in peaks.items() if 0 < peak < FEW_MOLECULES]
    initial = {name: request.at_start(symbol(name)) for name in peaks}
    if request.system_size == 1:
        few += [name for name, amount in initial.items() if 0 < amount < 1 and name not in few]
    if few:
        warn(
            f"Too few molecules of {listing(few)} for the SDDE to be accurate: at system_size="
            f"{request.system_size:g}, '{few[0]}' starts with {initial[few[0]] * request.system_size:.3g}"
            f" and averages at most {peaks[few[0]]:.3g}. If amounts are not molecule counts, set system_size "
            'to the molecules per unit of amount, or to "units". If they are, use method="exact".'
        )
    elif few := trial.starved():
        warn(
            f"Too few molecules of {listing(few)} for the SDDE to be accurate: for most of the run there "
            "is less than one on average. If amounts are not molecule counts, set system_size. "
            'If they are, use method="exact".'
        )
    return few


def warn_of_overdrafts(request: Request, trial: Trial) -> None:
    """Rates that do not vanish with their reactants part the SDDE from the mean field at any size."""
    samples = trial.samples()
    evaluate, overdrawn = request.evaluator(samples), []
    overall = drifts(trial.problem, completions=True)
    for name, mean in trial.molecules().items():
        empty = samples[symbol(name)] == 0
        if empty.any():
            drain = np.where(empty, np.fmax(-evaluate(overall.get(name, ZERO)), 0), 0)
            withheld = drain.mean() * trial.problem.span * request.system_size
            if withheld > max(1e-4 * mean.max(), _MANY_MOLECULES):
                overdrawn.append(name)
    if overdrawn:
        warn(
            f"Reactions go on taking {listing(overdrawn)} when there is none left. The SDDE withholds those "
            'firings, so it differs from method="dde", which lets amounts go negative.'
        )


def warn_of_last_molecules(request: Request, trial: Trial, warned_of: list[str]) -> None:
    """A diffusion passes its last molecules at other times than whole ones do, so such an event is mistimed."""
    system, few = request.system, FEW_MOLECULES / request.system_size
    samples = {leaf: values[1:] for leaf, values in trial.samples().items()}
    for event in system.events:
        comparisons = [node for node in walk(event.trigger) if node.op in ("lt", "le", "eq")]
        for leaf in walk(event.trigger):
            if leaf.name not in system.reacting or leaf.name in warned_of:
                continue
            empty, stocked = (request.evaluator({**samples, leaf: amount}) for amount in (0, few))
            if any(((empty(one) != stocked(one)) & (samples[leaf] < few)).any() for one in comparisons):
                warn(
                    f"The trigger of event '{event.id}' depends on fewer than {FEW_MOLECULES} molecules of "
                    f"'{leaf.name}', where the SDDE is only rough, so its time may be off. Use "
                    'method="exact". If amounts are not molecule counts, set system_size.'
                )
                return
