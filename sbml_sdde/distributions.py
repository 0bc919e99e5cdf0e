"""Random delays, as users give them. Each parameter is a number or a formula over constants."""

import re
from dataclasses import asdict, dataclass, fields

from .errors import ModelError, require_number


@dataclass(frozen=True)
class Distribution:
    pass


@dataclass(frozen=True)
class Gamma(Distribution):
    """Its mean is shape * scale."""

    shape: float | str
    scale: float | str


@dataclass(frozen=True)
class Uniform(Distribution):
    low: float | str
    high: float | str


@dataclass(frozen=True)
class Normal(Distribution):
    """Cut at zero: a negative draw is repeated. `mean` and `sd` are those before the cut."""

    mean: float | str
    sd: float | str


@dataclass(frozen=True)
class LogNormal(Distribution):
    """`mu` and `sigma` are the mean and the SD of the delay's natural logarithm."""

    mu: float | str
    sigma: float | str


@dataclass(frozen=True)
class Exponential(Distribution):
    mean: float | str


Delay = float | str | Distribution
KINDS: dict[str, type[Distribution]] = {
    kind.__name__.lower(): kind for kind in (Gamma, Uniform, Normal, LogNormal, Exponential)
}
PARAMETERS = {name: tuple(field.name for field in fields(kind)) for name, kind in KINDS.items()}
_CALL = re.compile(rf"\s*({'|'.join(KINDS)})\s*\((.*)\)\s*", re.IGNORECASE)


def attributes_of(delay: Delay, where: str) -> dict[str, str]:
    """As the annotation has them."""

    def text(what: str, value: object) -> str:
        return value if isinstance(value, str) and value.isprintable() else repr(require_number(what, value))

    for name, kind in KINDS.items():
        if isinstance(delay, kind):
            parts = {key: text(f"The {key} of {where}", value) for key, value in asdict(delay).items()}
            return {"distribution": name, **parts}
    return {"value": text(where[0].upper() + where[1:], delay)}


def from_text(text: str, functions: set[str], where: str) -> Delay:
    """Reads `gamma(2, tau / 2)` or `gamma(shape=2, scale=1)`, unless the model has a function of that name."""
    call = _CALL.fullmatch(text)
    if not call or call[1] in functions:
        return text
    name, arguments, depth = call[1].lower(), [""], 0
    for character in call[2]:
        depth += (character == "(") - (character == ")")
        if character == "," and not depth:
            arguments.append("")
        else:
            arguments[-1] += character
    keys, values = PARAMETERS[name], {}
    for key, argument in zip(keys, arguments, strict=False):
        named = re.fullmatch(r"\s*(\w+)\s*=(?!=)(.*)", argument)
        values[named[1] if named else key] = (named[2] if named else argument).strip()
    if len(arguments) != len(keys) or set(values) != set(keys):
        raise ModelError(f"Cannot read '{text}' as {where}. Write {name}({', '.join(keys)}).")
    return KINDS[name](**values)
