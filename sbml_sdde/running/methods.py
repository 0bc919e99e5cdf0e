"""The methods by name: our own, and those that packages register as entry points."""

from collections.abc import Mapping
from functools import lru_cache
from typing import Any

from ..solvers.auto.method import AUTO
from ..solvers.dde.method import DDE
from ..solvers.jump.exact.method import EXACT
from ..solvers.jump.hybrid.method import HYBRID
from ..solvers.sdde.method import SDDE
from ..solvers.shared.contract import Method
from ..support.errors import ModelError, require_choice

ENTRY_POINTS = "sbml_sdde.methods"

_BUILT_IN = {"sdde": SDDE, "auto": AUTO, "hybrid": HYBRID, "exact": EXACT, "dde": DDE}
_UNOWNED = {"seed", "paths", "history", "select"}
"""The options that belong to no single method."""
_PLAIN = {str, int, float, type(None)}
"""The types of value that are safe as keys of the cache of checked options."""


def find_method(name: str) -> Method:
    if isinstance(name, str) and name in _BUILT_IN:
        return _BUILT_IN[name]
    from importlib.metadata import entry_points

    points = entry_points(group=ENTRY_POINTS)
    method: Method = points[require_choice("method", name, [*_BUILT_IN, *sorted(points.names)])].load()
    return method


def options_for(method: Method, given: Mapping[str, Any]) -> Any:
    """The options of `method`. Each given option is checked by the method that owns it, whichever method runs."""
    owned = {name: value for name, value in given.items() if name not in _UNOWNED}
    check = _checked if _PLAIN.issuperset(map(type, owned.values())) else _checked.__wrapped__
    return check(method, **owned)


@lru_cache(maxsize=16, typed=True)  # Scans and fits give the same options again and again.
def _checked(method: Method, /, **given: Any) -> Any:
    for name, owner in _BUILT_IN.items():
        if owner is not method:
            owner.options_from(given)
            if any(given.get(option) is not None for option in owner.exclusive):
                raise ModelError(
                    f'{" and ".join(owner.exclusive)} belong to method="{name}". Leave them out; the SDDE takes `dt`.'
                )
    return method.options_from(given)
