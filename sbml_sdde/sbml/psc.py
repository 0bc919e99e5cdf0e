"""Telling StochPy's models from others. Its adapter reads them."""

import re
from importlib import import_module
from typing import Any

_SIDE = r"[\w$ \t+{}.]{1,2000}+"
_REACTION = re.compile(rf"(?m)^[ \t]*+\w++(@\w++)?[ \t]*+:\s*+{_SIDE}(={_SIDE}\r?|>{_SIDE}[^:;\n]*+;?\s*?)$")
_FREE_TEXT = re.compile(r'#.*|(?:Modelname|Description|ModelType):.*|"""(?s:.*?)"""')


def is_psc(text: str) -> bool:
    if text.lstrip("\ufeff \t\r\n").startswith("<"):
        return False
    code = _FREE_TEXT.sub("", text)
    return bool(_REACTION.search(code)) and not re.search(r"[-=]>", code)


def is_simulator(source: object) -> bool:
    return all(hasattr(type(source), name) for name in ("SetDelayParameters", "DoStochSim"))


def adapter() -> Any:
    return import_module("sbml_sdde.adapters.stochpy.importing")
