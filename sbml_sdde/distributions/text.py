"""A delay as text: read from a call such as `gamma(2, tau / 2)`, and written as the attributes of the annotation."""

import re

from ..support.errors import ModelError, require_number
from .entry import DELAYS, Distribution, given_arguments

Delay = float | str | Distribution
"""What a user may give as a delay: a number, a formula over constants, or a distribution."""
_CALL = re.compile(rf"\s*({'|'.join(DELAYS)})\s*\((.*)\)\s*", re.IGNORECASE)


def attributes_of(delay: Delay, where: str) -> dict[str, str]:
    """The attributes that state `delay` in the annotation. `where` names the delay in an error."""

    def text(what: str, value: object) -> str:
        return value if isinstance(value, str) and value.isprintable() else repr(require_number(what, value))

    for name, entry in DELAYS.items():
        if isinstance(delay, entry.public):
            parts = {
                key: text(f"The {key} of {where}", value) for key, value in given_arguments(delay).items()
            }
            return {"distribution": name, **parts}
    return {"value": text(where[0].upper() + where[1:], delay)}


def from_text(text: str, functions: set[str], where: str, *, may_draw: bool = False) -> Delay:
    """Reads `gamma(2, tau / 2)` or `gamma(shape=2, scale=1)`, unless the model's `functions` have that name.

    Any other text is a formula, and is returned as it is. `may_draw` says that SBML's draws are allowed in it.
    """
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
    keys, values = DELAYS[name].parameters, {}
    if may_draw and not re.search(r"(?<![<>=!])=(?!=)", text):
        if len(arguments) == len(keys) + 2:  # The last two are the bounds of one of SBML's draws.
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
    return DELAYS[name].public(**values)
