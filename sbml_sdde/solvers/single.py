"""One path at any output times, for a caller that keeps its own state."""

from collections.abc import Sequence

from ..network.expression import symbol
from ..network.numeric import Floats
from ..network.system import System
from .contract import Request
from .history import History
from .methods import find_method
from .options import molecules_per_unit
from .workers import Workers


def one_path(
    system: System, start: float, times: Floats, names: Sequence[str], method: str, seed: int
) -> dict[str, Floats]:
    """`method` is "dde" or "exact", which need no even grid. The model's own options apply."""
    request = Request(
        system=system,
        start=start,
        end=float(times[-1]),
        points=len(times),
        outputs={name: system.close(symbol(name)) for name in names},
        history=History(system, start, system.network.history),
        system_size=1.0 if method == "dde" else molecules_per_unit(system.network, None),
        seed=seed,
        uneven=times,
    )
    with Workers(1, None) as workers:
        sampler = find_method(method)(request, workers)
        ((values, tally),) = workers.map(lambda first: sampler.sample(first, 1), [0])
    sampler.review(tally, 1)
    return dict(zip(names, values[:, :, 0], strict=True))
