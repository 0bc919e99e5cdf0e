"""The one call that runs a model, by any method."""

from collections.abc import Sequence
from typing import Any

from ..model import load
from ..results.result import Result
from .history import HistoryOption
from .run import Run


def simulate(
    model: Any,
    start: float = 0.0,
    end: float = 100.0,
    points: int = 101,
    *,
    paths: int = 1000,
    seed: int | None = None,
    method: str = "sdde",
    noise: str = "correlated",
    form: str = "reduced",
    theta: float = 0.5,
    dt: float | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    history: HistoryOption | None = None,
    system_size: float | str | None = None,
    select: Sequence[str] | str | None = None,
    keep: int | None = None,
    threads: int | None = None,
    executor: Any = None,
    progress: bool | None = None,
) -> Result:
    """Simulate `paths` paths from the initial state at `start`, and report at `points` even times.

    Args:
        model: A `Model`, or anything that `load` takes.
        seed: Path i depends on the seed and i alone. If none is given, one is drawn and recorded.
        method: "sdde"; "exact", which simulates every firing; "stochpy-direct" or "stochpy-nrm", which do
            that in StochPy; or "dde" for the mean-field equations, which have one path and no noise.
        noise: "correlated", or "independent" for the paper's equation, which breaks conservation.
        form: "reduced", "full" or "sqrt". They differ in speed, not in law.
        theta: The corrector's weight, from 0 (Euler-Maruyama) to 1. The scheme is explicit at any value.
        dt: The longest step; it is shortened to divide the output interval. By default a step is
            chosen and checked.
        rtol, atol: The tolerances of "dde". By default 1e-9, and one scaled to each variable.
        history: "empty", "constant", or a mapping from species to a number, a formula in `time` or a
            function of time. By default the model's own, or else "empty".
        system_size: Molecules per unit of amount, or "units". By default the model's own, or else 1.
        select: What to report: "X" is an amount, "[X]" a concentration. By default all amounts.
        keep: How many paths to store. By default as many as fit in 256 MiB. Statistics use all.
        threads: By default one per processor. Results do not depend on it.
        executor: A `concurrent.futures` executor or a Dask client that runs the paths. Nor do they on this.
        progress: By default a bar appears on long runs in terminals and notebooks.
    """
    with Run(
        load(model),
        start,
        end,
        points,
        paths=paths,
        seed=seed,
        method=method,
        noise=noise,
        form=form,
        theta=theta,
        dt=dt,
        rtol=rtol,
        atol=atol,
        history=history,
        system_size=system_size,
        select=select,
        keep=keep,
        threads=threads,
        executor=executor,
        progress=progress,
    ) as run:
        run.prepare()
        return run.finish("Simulating")
