"""The one call that runs a model, by any method."""

from collections.abc import Sequence
from typing import Any

from ..dynamics.history import HistoryOption
from ..model.model import load
from ..network.numeric import Floats
from ..results.result import Result
from ..support.errors import require_number, within_memory
from .earlier_run import ending_of, require_continuation, with_options_of_resumed
from .options import given_or_drawn, output_times
from .run import prepare
from .threads import Threads


@within_memory()
@with_options_of_resumed
def simulate(
    model: Any,
    start: float = 0.0,
    end: float = 100.0,
    points: int = 101,
    *,
    times: Sequence[float] | Floats | None = None,
    paths: int = 1000,
    seed: int | None = None,
    method: str = "sdde",
    noise: str = "correlated",
    form: str = "reduced",
    scheme: str | None = None,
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
    resume: Result | None = None,
) -> Result:
    """Simulates `paths` paths from the initial state at `start`, and reports at `points` even times up to `end`.

    Args:
        model: A `Model`, or anything that `load` takes.
        times: Rising output times, in place of `end` and `points`. The first may be later than `start`.
        seed: Path i depends on the seed and i alone. If none is given, one is drawn and recorded.
        method: "sdde", for many molecules; "hybrid", for any number; "exact", which simulates every firing;
            "auto", the fastest of those that is right; "stochpy-direct" or "stochpy-nrm", exact in StochPy;
            or "dde" for the mean-field equations, which have one path and no noise.
        noise: "correlated", or "independent" for the paper's equation, which breaks conservation.
        form: "reduced", "full" or "sqrt". They differ in speed, not in law.
        scheme: The SDDE's scheme: "explicit", or "implicit" for stiff models. By default it is explicit unless the
            model is too stiff for that.
        theta: The weight of the explicit scheme's corrector, from 0 (Euler-Maruyama) to 1.
        dt: The longest step; it is shortened to divide even output intervals. By default a step is
            chosen and checked.
        rtol, atol: The tolerances of "dde". By default 1e-9, and one scaled to each variable.
        history: "empty", "constant", or a mapping from species to a number, a formula in `time` or a
            function of time. By default the model's own, or else "empty".
        system_size: Molecules per unit of amount, or what gives that: "nM in 2 pL", "units in 2 pL" or
            "units". By default the model's own, or else 1.
        select: What to report: "X" is an amount, "[X]" a concentration, and a formula such as "X + 2 * Y"
            is named by its text. By default all amounts.
        keep: How many paths to store. By default as many as fit in 256 MiB. Statistics use all.
        threads: By default one per processor. Results do not depend on it.
        executor: A `concurrent.futures` executor or a Dask client that runs the paths, with the same results.
        progress: By default a bar appears on long runs in terminals and notebooks.
        resume: An earlier result, whose paths go on from where they ended, with all that is under way. `start` and
            the options default to that run's. Values and delays that `model` has changed act from then on.

    Returns a `Result`. Raises `ModelError` for a wrong model or option, even one that this method does not
    use, and `SimulationError` if the run cannot go on. Doubts about accuracy are an `AccuracyWarning`.

    >>> sd.simulate(sd.example("feedback_loop"), times=[5, 15, 60], paths=200, seed=1)
    <Result of 'feedback_loop' by sdde: 2 variables at 3 times, 200 paths, 200 kept>
    >>> first = sd.simulate(sd.example("feedback_loop"), 0, 20, 21, paths=200, seed=1)
    >>> sd.simulate(first.model.with_values({"b": 800}), 20, 40, 21, resume=first)
    <Result of 'feedback_loop' by sdde: 2 variables at 21 times, 200 paths, 200 kept>
    """
    shared: dict[str, Any] = {
        "paths": paths,
        "seed": given_or_drawn(seed),
        "history": history,
        "system_size": system_size,
        "select": select,
    }
    of_methods: dict[str, Any] = {
        "noise": noise,
        "form": form,
        "scheme": scheme,
        "theta": theta,
        "dt": dt,
        "rtol": rtol,
        "atol": atol,
    }
    model = load(model)
    if resume is not None:
        start = require_continuation(resume, require_number("start", start), method, shared | of_methods)
    start, grid = output_times(start, end, points, times)
    with Threads(threads, progress) as workers:
        run = prepare(
            model,
            start,
            grid,
            workers,
            method=method,
            keep=keep,
            executor=executor,
            resume=None if resume is None else ending_of(resume, workers, executor),
            **shared | of_methods,
        )
        return run.finish("Simulating")[0]
