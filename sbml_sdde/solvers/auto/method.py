"""`method="auto"`: a sampler that chooses a method, and hands all work to that method's sampler."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from ...codegen.state import State
from ...dynamics.counts import uncountable
from ...dynamics.problem import Problem
from ...network.parts import Channel
from ...network.sizes import size_advice
from ...support.errors import Concern, Message, listing, warn, withheld_warnings
from ..jump.exact.method import EXACT
from ..jump.hybrid.method import HYBRID
from ..sdde import options as sdde
from ..sdde.method import SDDE
from ..sdde.tuning.doubts import advise_whole_molecules
from ..shared.contract import Batch, Method, Particles, Sampler, Tally, Workers
from .choice import Choice, choose

_METHODS = {"sdde": SDDE, "hybrid": HYBRID, "exact": EXACT}


@dataclass(frozen=True)
class Options(sdde.Options):
    system_size: float | str | None = None
    """The system size as the user gave it, which is None if it was left out."""


class AutoSampler(Sampler):
    def __init__(self, problem: Problem, options: Options, workers: Workers, plan: Choice | None) -> None:
        choice = plan or choose(problem, options, workers)
        if choice.method == "sdde" and options.dt is not None and not plan:
            choice = choice._replace(plan=None)
        suspect = uncountable(problem)
        _warn_unless_counts(problem, suspect, options, choice)
        self._has_counts = not suspect
        for doubt in choice.doubts:
            warn(doubt)
        method = _METHODS[choice.method]
        with self._passing_on_doubts():
            chosen = method.prepare(problem, method.options_from(vars(options)), workers, choice.plan)
        self._chosen = chosen
        self.settings = {"method": choice.method, **chosen.settings}
        self.batch, self.least_piece, self.is_brief = chosen.batch, chosen.least_piece, chosen.is_brief
        self.reason = ", and ".join(filter(None, [choice.reason, chosen.reason]))
        # A method later in `_METHODS` counts as more careful than an earlier one, whatever their own efforts.
        self.effort = chosen.effort + 1e13 * [*_METHODS].index(choice.method)
        self.plan = choice._replace(plan=chosen.plan)

    def sample(self, first: int, count: int) -> Batch:
        return self._chosen.sample(first, count)

    def sample_to_hand_over(self, first: int, count: int, earlier: State | None) -> tuple[Batch, State]:
        return self._chosen.sample_to_hand_over(first, count, earlier)

    def particles(self, first: int) -> Particles:
        return self._chosen.particles(first)

    def review(self, tally: Tally, paths: int) -> dict[str, float]:
        with self._passing_on_doubts():
            return dict(self._chosen.review(tally, paths))

    @contextmanager
    def _passing_on_doubts(self) -> Iterator[None]:
        """Issues the warnings of the chosen method, but not the SDDE's advice to use `auto`.

        The hybrid is advised instead. If the amounts are not counts, the user has been told so, and the warning goes.
        """
        doubts: list[Message] = []
        try:
            with withheld_warnings() as doubts:
                yield
        finally:
            for doubt in doubts:
                if doubt.concern is not Concern.WHOLE_MOLECULES:
                    warn(doubt)
                elif self._has_counts:
                    advise_whole_molecules(doubt.finding, doubt.facts["remedy"], method="hybrid")


def _warn_unless_counts(
    problem: Problem, suspect: dict[str, float], options: Options, choice: Choice
) -> None:
    """Warns if the amounts may not be molecule counts. `suspect` has the initial amounts that cannot be."""
    declared, remedy = problem.system.network.molecules_per_unit, f"Set {size_advice(problem.system)}."
    if suspect:
        name, count = next(iter(suspect.items()))
        warn(
            f"The amounts of {listing(suspect)} are not molecule counts: at system_size={problem.system_size:g}, "
            f"'{name}' starts with {count:.6g}. So only the SDDE can run, and its noise may be far off. {remedy}"
        )
    is_assumed = options.system_size is None and problem.system_size == 1
    if choice.method != "sdde" and is_assumed and not isinstance(declared, str) and declared != 1:
        warn(
            f"Amounts are taken as molecule counts, though the model's unit of amount is {declared:.3g} molecules. "
            f"{remedy} If they are counts, give system_size=1."
        )


def _takes_drawn_delay(problem: Problem, channel: Channel) -> bool:
    return all(method.takes_drawn_delay(problem, channel) for method in _METHODS.values())


AUTO = Method(
    AutoSampler,
    Options,
    counts_molecules=True,
    resumes=tuple(_METHODS),
    takes_drawn_delay=_takes_drawn_delay,
    plan_for_choice=Choice,
    quick_up_to=2_000,
)
