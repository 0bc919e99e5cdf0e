"""What pictures call a model and its variables: SBML's names, with the declared units."""

import json
import math
import textwrap
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
from matplotlib.axis import Axis
from matplotlib.ticker import FuncFormatter

from ..network.numeric import Floats
from ..sbml.glossary import Glossary, glossary
from .record import RunRecord

_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


class Labels:
    def __init__(self, glossary: Glossary) -> None:
        self._glossary = glossary

    @classmethod
    def of(cls, record: RunRecord) -> "Labels":
        return cls(glossary(record.sbml, record.model_id).at_size(record.options.get("system_size", 1)))

    def title(self, subject: str) -> str:
        model = self._glossary.title
        return literal(f"{model}: {subject}" if model else subject)

    def name(self, symbol: str) -> str:
        return literal(self._glossary.name(symbol))

    def quantity(self, symbol: str, factor: str = "") -> str:
        """A symbol's name and unit."""
        unit = self._glossary.units.get(symbol, "")
        unit = " ".join(
            f"µ{one[1:]}" if one[:2] in ("um", "uM", "uL", "ug") else one
            for one in f"{factor} {unit}".split()
        )
        return self.name(symbol) + f" ({literal(unit)})" * bool(unit)

    def duration(self, what: str) -> str:
        return what + self.quantity("time").removeprefix(self.name("time"))

    def scaled(self, axis: Axis, symbol: str, values: Floats) -> str:
        """A symbol's name and unit, with a power of ten that is taken out of the axis's numbers."""
        largest = np.abs(values[np.isfinite(values)]).max(initial=0)
        if not 1e-300 < largest < 1e300 or 1e-4 < largest < 1e6:
            return self.quantity(symbol)
        power = 3 * math.floor(math.log10(largest) / 3)
        axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value / 10.0**power:.8g}"))
        return self.quantity(symbol, "10" + str(power).translate(_RAISED))

    def band(self, symbol: str, mean: Floats, sd: Floats) -> tuple[Floats, Floats]:
        """Mean ± SD. That of an amount or a concentration stops at zero, unless its mean does not."""
        is_amount = f"[{symbol.strip('[]')}]" in self._glossary.units and not (mean < 0).any()
        return np.maximum(mean - sd, 0) if is_amount else mean - sd, mean + sd


def glossary_of(attributes: Mapping[Hashable, Any]) -> Glossary:
    """The glossary for a scan or a sensitivity, from its Dataset's attributes, which arithmetic may have dropped."""
    size = json.loads(attributes.get("options", "{}")).get("system_size", 1)
    return glossary(str(attributes.get("sbml", "")), str(attributes.get("model", ""))).at_size(size)


def literal(text: str) -> str:
    return text.replace("$", r"\$")


def wrapped(text: str, width: int) -> str:
    return textwrap.fill(text, width, break_long_words=False, break_on_hyphens=False)
