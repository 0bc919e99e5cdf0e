"""What the SDDE refuses to run, and when it warns about its own result."""

import math

import numpy as np

from ...errors import ModelError, listing, warn
from ...network.calculus import differentiating
from ...network.expression import ZERO, symbol, walk
from ..contract import Request
from .time_scales import drifts
from .trial import Trial

FEW_MOLECULES = 10
_MANY_MOLECULES = 1e4


def require_stochastic_meaning(request: Request) -> None:
    system = request.system
    for name in system.states:
        value = request.at_start(symbol(name))
        if not math.isfinite(value) or (value < 0 and name in system.reacting):
            raise ModelError(
                f"The {system.describe(name)} starts at {value:g}. A stochastic run needs finite values, "
                'and no negative amounts in reactions. Change it, or use method="dde".'
            )
    if rough := [name for name in system.reacting if name in system.differentiated]:
        raise ModelError(
            f"rateOf({rough[0]}) has no stochastic meaning, because a noisy path has no derivative. "
            'Use the rates of its reactions instead, or method="dde".'
        )
    noisy = set(system.reacting)
    slope = differentiating(lambda leaf: symbol(leaf.name) if leaf.name in noisy else ZERO)
    for event in system.events:
        for node in walk(event.trigger):
            at_zero = ZERO in node.args and not any(part.op in ("add", "sub") for part in walk(node))
            if node.op == "eq" and not at_zero and any(slope(side) is not ZERO for side in node.args):
                raise ModelError(
                    f"The trigger of event '{event.id}' tests a noisy amount for equality, which in the SDDE "
                    "only ever holds at zero. Use >= or <=."
                )


def warn_of_few_molecules(request: Request, trial: Trial) -> None:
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
            'to the molecules per unit of amount, or to "units".'
        )
    elif starved := trial.starved():
        warn(
            f"Too few molecules of {listing(starved)} for the SDDE to be accurate: for most of the run there "
            "is less than one on average. If amounts are not molecule counts, set system_size."
        )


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
