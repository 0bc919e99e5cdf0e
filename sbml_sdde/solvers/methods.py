"""The methods by name: our own, and those that packages register as entry points."""

from pkgutil import resolve_name

from ..errors import require_choice
from .contract import Method

ENTRY_POINTS = "sbml_sdde.methods"
# Imported on use: SciPy's steppers take longer to load than most stochastic runs take.
_BUILT_IN = {
    "sdde": "sbml_sdde.solvers.sdde.sampler:SddeSampler",
    "dde": "sbml_sdde.solvers.dde.sampler:DdeSampler",
    "exact": "sbml_sdde.solvers.exact.sampler:ExactSampler",
}


def find_method(name: str) -> Method:
    homes = _BUILT_IN
    if not isinstance(name, str) or name not in homes:
        from importlib.metadata import entry_points

        homes = homes | {point.name: point.value for point in entry_points(group=ENTRY_POINTS)}
    method: Method = resolve_name(homes[require_choice("method", name, list(homes))])
    return method
