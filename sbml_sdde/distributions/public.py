"""Distributions of delays and of values, as users give them. Each parameter is a number or a formula over constants."""

import re
from dataclasses import asdict, dataclass, fields

from ..support.errors import ModelError, require_number


@dataclass(frozen=True, repr=False)
class Distribution:
    """`shift` is added to each draw. The model checks the parameters, and raises `ModelError` for one out of range."""

    def __repr__(self) -> str:
        given = (f"{key}={value!r}" for key, value in _given(self).items())
        return f"{type(self).__name__}({', '.join(given)})"


def _given(distribution: Distribution) -> dict[str, object]:
    return {key: value for key, value in asdict(distribution).items() if key != "shift" or value != 0}


@dataclass(frozen=True, repr=False)
class Gamma(Distribution):
    """A delay with the mean `shape` * `scale`. The larger `shape`, the less it varies.

    >>> model = sd.example("feedback_loop").with_delay("R5", sd.Gamma(4, "tau5 / 4"), consuming=True)
    """

    shape: float | str
    scale: float | str
    shift: float | str = 0


@dataclass(frozen=True, repr=False)
class Uniform(Distribution):
    """A delay that is equally likely anywhere from `low` to `high`.

    >>> model = sd.example("feedback_loop").with_delay("R5", sd.Uniform(3, 4), consuming=True)
    """

    low: float | str
    high: float | str
    shift: float | str = 0


@dataclass(frozen=True, repr=False)
class Normal(Distribution):
    """A delay that is drawn again if it is negative. `mean` and `sd` are those before that cut.

    >>> model = sd.example("feedback_loop").with_delay("R5", sd.Normal(3.5, 0.5), consuming=True)
    """

    mean: float | str
    sd: float | str
    shift: float | str = 0


@dataclass(frozen=True, repr=False)
class LogNormal(Distribution):
    """A delay whose natural logarithm has the mean `mu` and the SD `sigma`.

    >>> model = sd.example("feedback_loop").with_delay("R5", sd.LogNormal(1.2, 0.3), consuming=True)
    """

    mu: float | str
    sigma: float | str
    shift: float | str = 0


@dataclass(frozen=True, repr=False)
class Exponential(Distribution):
    """A delay without memory, with this `mean`.

    >>> model = sd.example("feedback_loop").with_delay("R5", sd.Exponential(3.5), consuming=True)
    """

    mean: float | str
    shift: float | str = 0


@dataclass(frozen=True, repr=False)
class Weibull(Distribution):
    """A delay that exceeds t with the chance exp(-(t / `scale`) ^ `shape`), after the `shift`.

    >>> model = sd.example("feedback_loop").with_delay("R5", sd.Weibull(2.5, 3, shift=0.5), consuming=True)
    """

    shape: float | str
    scale: float | str
    shift: float | str = 0


Delay = float | str | Distribution
KINDS: dict[str, type[Distribution]] = {
    kind.__name__.lower(): kind for kind in (Gamma, Uniform, Normal, LogNormal, Exponential, Weibull)
}
PARAMETERS = {name: tuple(field.name for field in fields(kind)[:-1]) for name, kind in KINDS.items()}
"""Each also takes a shift."""
_CALL = re.compile(rf"\s*({'|'.join(KINDS)})\s*\((.*)\)\s*", re.IGNORECASE)


def attributes_of(delay: Delay, where: str) -> dict[str, str]:
    """As the annotation has them."""

    def text(what: str, value: object) -> str:
        return value if isinstance(value, str) and value.isprintable() else repr(require_number(what, value))

    for name, kind in KINDS.items():
        if isinstance(delay, kind):
            parts = {key: text(f"The {key} of {where}", value) for key, value in _given(delay).items()}
            return {"distribution": name, **parts}
    return {"value": text(where[0].upper() + where[1:], delay)}


def from_text(text: str, functions: set[str], where: str, *, may_draw: bool = False) -> Delay:
    """Reads `gamma(2, tau / 2)` or `gamma(shape=2, scale=1)`, unless the model has a function of that name."""
    call = _CALL.fullmatch(text)
    if not call or call[1] in functions:
        return text
    name, arguments, depth = call[1].lower(), [""], 0
    for character in call[2]:
        depth += (character == "(") - (character == ")")
        if depth < 0:  # The call is only the start of a formula.
            return text
        if character == "," and not depth:
            arguments.append("")
        else:
            arguments[-1] += character
    keys, values = PARAMETERS[name], {}
    if may_draw and not re.search(r"(?<![<>=!])=(?!=)", text):
        if len(arguments) == len(keys) + 2:  # SBML's draw between bounds.
            return text
        if name == "exponential":
            raise ModelError(
                f"'{text}' is unclear as {where}: SBML's draw takes a rate. Write exponential(mean=...)."
            )
    for key, argument in zip([*keys, "shift"], arguments, strict=False):
        named = re.fullmatch(r"\s*(\w+)\s*=(?!=)(.*)", argument)
        values[named[1] if named else key] = (named[2] if named else argument).strip()
    if len(arguments) != len(values) or set(values) - {"shift"} != set(keys):
        raise ModelError(
            f"Cannot read '{text}' as {where}. Write {name}({', '.join(keys)}). A shift=... may follow the last."
        )
    return KINDS[name](**values)
