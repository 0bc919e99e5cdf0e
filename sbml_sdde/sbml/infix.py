"""Formulas as users write them for a readout: in SBML's infix notation, with symbols named as in `Model.value`."""

import re
from collections.abc import Iterator, Mapping
from itertools import accumulate, pairwise

from ..network.expression import Expr, symbol
from ..network.parts import Network
from ..network.variants import fired
from ..support.errors import ModelError, suggest
from .mathml import MathReader
from .observable_marks import is_observable, written_out

_COMPOUND_NAME = re.compile(r"\[\s*\w+\s*\]|\bfired\s*\(\s*\w+\s*\)|(?<![\w.])[A-Za-z_]\w*\.[A-Za-z_]\w*")
"""Names that are no SBML ids, and need an alias before a formula is parsed: `[X]`, `fired(R)` and `R.k`."""


def readable_symbols(network: Network) -> dict[str, Expr]:
    """What a readout may name: the model's symbols, and each reaction's count of firings."""
    return {
        name: written_out(network, symbol(name)) if is_observable(network, name) else symbol(name)
        for name in (*network.elements, *map(fired, network.reactions))
    }


def with_aliases(text: str, known: Mapping[str, Expr], where: str) -> tuple[str, dict[str, Expr]]:
    """The formula with an id for each compound name, and what all its ids mean."""
    scope = dict(known)

    def as_id(found: re.Match[str]) -> str:
        if (name := re.sub(r"\s", "", found[0])) not in known:
            raise ModelError(f"In {where}, '{name}' is unknown. {suggest(name, sorted(known))}")
        alias = re.sub(r"\W", "__", name)
        scope[alias] = symbol(name)
        return alias

    return _COMPOUND_NAME.sub(as_id, text), scope


def parse_readout(text: str, network: Network, where: str) -> Expr:
    return MathReader({}).parse(*with_aliases(text, readable_symbols(network), where), where)


def between_commas(text: str) -> list[str]:
    """The formulas in a list of them. A comma within brackets belongs to a formula."""
    cuts = (place for place, depth in enumerate(_depths(text)) if text[place] == "," and depth <= 0)
    return [text[before + 1 : after] for before, after in pairwise([-1, *cuts, len(text)])]


def arguments_of(call: str) -> list[str]:
    """The arguments of the call that makes up a formula."""
    rest = re.split(r"\w\s*\(", call, maxsplit=1)[1]
    return between_commas(rest[: [*_depths(rest)].index(-1)])


def _depths(text: str) -> Iterator[int]:
    """How many brackets are open after each character."""
    return accumulate((character == "(") - (character == ")") for character in text)
