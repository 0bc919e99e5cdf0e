"""Scientific libraries that are imported only when a distribution first computes something."""

from importlib import import_module
from typing import Any


class _DeferredModule:
    def __init__(self, module: str) -> None:
        self._module = module

    def __getattr__(self, name: str) -> Any:
        # Python calls this only for a missing attribute, so each name is looked up once.
        return vars(self).setdefault(name, getattr(import_module(self._module), name))


np, special, sympy = map(_DeferredModule, ("numpy", "scipy.special", "sympy"))
