"""What the entry of a distribution holds, and the tables in which the rest of the package looks it up by name."""

import math
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, fields
from typing import Any

from ..support.errors import ModelError
from .delay import DelayDistribution, Fixed, Shifted
from .law import Law


@dataclass(frozen=True, repr=False)
class Distribution:
    """`shift` is added to each draw. The model checks the parameters, and raises `ModelError` for one out of range."""

    def __repr__(self) -> str:
        given = (f"{key}={value!r}" for key, value in given_arguments(self).items())
        return f"{type(self).__name__}({', '.join(given)})"


def given_arguments(distribution: Distribution) -> dict[str, object]:
    """The parameters of `distribution` by name, with its shift unless that is zero."""
    return {key: value for key, value in asdict(distribution).items() if key != "shift" or value != 0}


@dataclass(frozen=True)
class DelayEntry:
    """How a distribution serves as a delay or a dwell time. Its functions take the `parameters` by name."""

    public: type[Distribution]
    """The class that users call. Its fields are the parameters, followed by the shift."""
    needs: str
    """The range of the parameters, in the words of an error message."""
    accepts: Callable[..., bool]
    """Whether finite parameters are in that range."""
    unshifted: Callable[..., DelayDistribution]
    """The delay for accepted parameters and no shift. It is `Fixed` if they leave no spread."""
    density: Callable[..., Any]
    """The unshifted density in SymPy, for the printed equations. Its first argument is the age."""
    draw: str
    """The template of a formula that draws one value. Its `sdde_` functions are those of `sbml.portable_draws`."""
    time_scale: str | None = None
    """The parameter that only stretches time: changing it multiplies every unshifted delay by the same factor."""
    ends: tuple[str, str] | None = None
    """The two parameters between which the `density` holds, unless it holds from zero to infinity."""
    format_version: int = 1
    """The lowest version of the annotation and the notes that has this distribution."""

    @property
    def parameters(self) -> tuple[str, ...]:
        """The names of the parameters, in order and without the shift."""
        return tuple(field.name for field in fields(self.public)[:-1])


LAWS: dict[str, type[Law]] = {}
"""The distributions that a formula can draw from, by name."""
DELAYS: dict[str, DelayEntry] = {}
"""The distributions that a delay can have, by name."""


def enter(name: str, law: type[Law], delay: DelayEntry | None = None) -> None:
    """Adds a distribution to the tables. A new class of `DelayDistribution` also needs `solvers.jump.core.draws`."""
    LAWS[name] = law
    if delay:
        DELAYS[name] = delay


def distribution_of(name: str, values: Mapping[str, float], where: str) -> DelayDistribution:
    """The delay with these `values` of its parameters and shift. `where` names it if they are out of range."""
    entry, shift = DELAYS[name], values.get("shift", 0)
    own = {key: value for key, value in values.items() if key != "shift"}
    if not (all(map(math.isfinite, values.values())) and entry.accepts(**own) and shift >= 0):
        given = ", ".join(f"{key}={value:g}" for key, value in values.items())
        needs = entry.needs if shift >= 0 else "a shift of zero or more"
        raise ModelError(f"{where} is {name}({given}). Give finite values with {needs}.")
    rest = entry.unshifted(**own)
    if isinstance(rest, Fixed):
        return Fixed(rest.value + shift)
    return Shifted(rest, shift) if shift else rest
