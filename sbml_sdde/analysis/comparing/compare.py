"""The one call that asks whether methods agree on a model."""

from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from typing import Any

import numpy as np

from ...errors import ModelError, listing, quietly, require_count, require_names, suggest
from ...model import load
from ...solvers.counting import fractions, warn_of_rounding
from ...solvers.history import HistoryOption
from ...solvers.options import given_or_drawn, pose_request
from ...solvers.run import Run
from ...solvers.workers import require_memory
from .comparison import Comparison
from .rounding import with_whole_molecules

_CONTINUOUS = {"sdde", "dde"}


def compare(
    model: Any,
    start: float = 0.0,
    end: float = 100.0,
    points: int = 101,
    *,
    methods: Sequence[str] = ("sdde", "exact"),
    paths: int | Sequence[int] | Mapping[str, int] = 1000,
    seed: int | None = None,
    noise: str = "correlated",
    form: str = "reduced",
    theta: float = 0.5,
    dt: float | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    history: HistoryOption | None = None,
    system_size: float | str | None = None,
    select: Sequence[str] | str | None = None,
    threads: int | None = None,
    executor: Any = None,
    progress: bool | None = None,
) -> Comparison:
    """Run the model by each method, from one state and history, and compare every pair at every output time.

    Args:
        methods: Two or more of those that `simulate` takes. One may be named twice.
        paths: One number for all, a list in the order of `methods`, or a mapping from method to number.
        seed: Each run gets a seed of its own, derived from this one.

    The other arguments are those of `simulate`. Each method takes the ones that apply to it.
    """
    model, names, seed = load(model), require_names("methods", methods), given_or_drawn(seed)
    if len(names) < 2:
        raise ModelError(f'A comparison needs two methods or more, such as ["{names[0]}", "exact"].')
    rounded: dict[str, float] = {}
    if not _CONTINUOUS.issuperset(names):
        with quietly():
            request = pose_request(
                model,
                start,
                end,
                points,
                paths=1,
                seed=seed,
                history=history,
                system_size=system_size,
                select=select,
            )
        if rounded := fractions(request):
            warn_of_rounding(rounded)
            model = with_whole_molecules(model, request, rounded)
    runs: dict[str, Run] = {}
    with ExitStack() as stack:
        for index, (method, count) in enumerate(zip(names, _paths_by_method(names, paths), strict=True)):
            repeats, takes_tolerances = names[:index].count(method), method == "dde" or "dde" not in names
            run = Run(
                model,
                start,
                end,
                points,
                paths=count,
                seed=int(np.random.SeedSequence([seed, index]).generate_state(1)[0]),
                method=method,
                noise=noise,
                form=form,
                theta=theta,
                dt=None if method == "dde" else dt,
                rtol=rtol if takes_tolerances else None,
                atol=atol if takes_tolerances else None,
                history=history,
                system_size=system_size,
                select=select,
                keep=0,
                threads=threads,
                executor=executor,
                progress=progress,
            )
            runs[f"{method} ({repeats + 1})" if repeats else method] = stack.enter_context(run)
        request = run.request
        require_memory(
            8 * request.points * (len(request.outputs) + 6) * sum(one.request.paths for one in runs.values()),
            "Keeping every path for the comparison",
            "Ask for fewer `paths` or `points`, or `select` less.",
        )
        # No method runs until every one has accepted the model.
        for run in runs.values():
            run.prepare()
        results = {label: run.finish(label, keep_all=True) for label, run in runs.items()}
    return Comparison(results, {label: run.seconds_per_path for label, run in runs.items()}, seed, rounded)


def _paths_by_method(methods: list[str], paths: Any) -> list[int]:
    if isinstance(paths, Mapping):
        if unknown := [name for name in paths if name not in methods]:
            raise ModelError(
                f"paths names '{unknown[0]}', which is not in methods. {suggest(unknown[0], methods)}"
            )
        if missing := [name for name in methods if name not in paths and name != "dde"]:
            raise ModelError(f"paths gives no number for {listing(missing)}. Give one for each method.")
        paths = [paths.get(name) for name in methods]
    counts = list(paths) if np.ndim(paths) else [paths] * len(methods)
    if len(counts) != len(methods):
        raise ModelError(
            f"paths has {len(counts)} numbers for {len(methods)} methods. Give one, or one for each."
        )
    return [
        1 if method == "dde" else require_count(f"paths of {method}", count, 2)
        for method, count in zip(methods, counts, strict=True)
    ]
