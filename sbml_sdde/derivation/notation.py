"""How a model's symbols and formulas are written in LaTeX."""

import re
from collections import Counter
from collections.abc import Mapping
from typing import Any

from sympy.core.function import AppliedUndef
from sympy.printing.latex import LatexPrinter, greek_letters_set, translate

from ..network.parts import Network
from .symbolic import Sym

_MACHINE_MADE = re.compile(
    r"(?i)(species|parameter|compartment|metabolite|modelvalue|specie|param)_?\d+|[sc]\d+|mw[\da-f_]{20,}"
)
_SAFE_NAME = re.compile(r"[A-Za-z][\w :*+'.-]{0,19}", re.ASCII)
_TOKEN = re.compile(r"\\[A-Za-z]+|\\.|.", re.DOTALL)
_WIDTHS = {
    r"\cdot": 7.3,
    r"\,": 1.7,
    r"\quad": 10,
    r"\qquad": 20,
    r"\sqrt": 10,
    r"\int": 14,
    r"\_": 4,
    " ": 0,
}
_WIDTHS |= dict.fromkeys(
    [r"\mathrm", r"\bigl", r"\bigr", r"\operatorname", r"\text", r"\limits", r"\right"], 0
)
_WIDTHS |= dict.fromkeys([*"+-<>=", r"\leq", r"\geq", r"\neq", r"\wedge", r"\vee"], 12.5)
_WIDTHS |= dict.fromkeys("(),.|iljtf", 3.9) | dict.fromkeys("mMWw", 9.2) | {r"\left": 6}


class Notation(LatexPrinter):  # type: ignore[misc]
    """Ids stay as written, but for those that a tool has made up: there SBML's name is used."""

    def __init__(self, network: Network, names: Mapping[str, str]) -> None:
        ids = [name for name in network.elements if name[0] != "[" and name not in network.reactions]
        wanted = {name: _wanted(name, names) for name in ids}
        uses = Counter(wanted.values())
        self.brief: set[Sym] = set()
        """Calls that are written without their argument."""
        self.written: dict[str, str] = {}
        """By the name of a SymPy symbol or function."""
        for name, text in wanted.items():
            reaction, _, local = name.rpartition(".")
            if uses[text] > 1:
                text = (
                    _indexed(_as_mathematics(local), network.reactions.index(reaction) + 1)
                    if reaction in network.reactions
                    else _as_is(name)
                )
            self.written[name] = text
        uses = Counter(self.written.values())
        self.written |= {name: _as_is(name) for name, text in self.written.items() if uses[text] > 1}
        has_words = any(text.startswith(r"\mathrm") for text in self.written.values())
        super().__init__({"mat_delim": "(", "mul_symbol": "dot" if has_words else r"\, "})

    def free_letter(self, *letters: str) -> str:
        """The first that no symbol has with an index."""
        taken = {text.partition("_")[0] for text in self.written.values() if "_" in text}
        return next((one for one in letters if one not in taken), rf"\tilde{{{letters[0]}}}")

    def name(self, name: str) -> str:
        return self.written.get(name) or _as_mathematics(name)

    def _as_ordered_terms(self, formula: Sym, order: Any = None) -> list[Sym]:
        """t - tau, and not -tau + t."""
        return sorted(formula.as_ordered_terms(), key=lambda term: bool(term.could_extract_minus_sign()))

    def _print_Float(self, number: Sym) -> str:
        return re.sub(r"e([-+]\d+)", lambda power: rf" \cdot 10^{{{int(power[1])}}}", f"{float(number):.6g}")

    def _print_Symbol(self, symbol: Sym, style: str = "plain") -> str:
        return self.name(symbol.name)

    def _print_Function(self, call: Sym, exp: Any = None) -> str:
        if not isinstance(call, AppliedUndef):
            return str(super()._print_Function(call, exp))
        if call in self.brief:
            return self.name(call.name) + (f"^{{{exp}}}" if exp else "")
        return f"{self.name(call.name)}({', '.join(map(self._print, call.args))})" + (
            f"^{{{exp}}}" if exp else ""
        )


def width(latex: str) -> float:
    """A generous estimate, in points at a size of 10."""
    tokens = _TOKEN.findall(re.sub(r"\\end\{\w+\}", "}", re.sub(r"\\begin\{\w+\}", "(({", latex)))[::-1]

    def one() -> float:
        token = tokens.pop()
        while token == " " and tokens:
            token = tokens.pop()
        if token == "{":
            return group()
        if token == r"\frac":
            return max(one(), one()) + 3
        if token in "^_":
            return 0.78 * one()
        return _WIDTHS.get(
            token, 7.8 if token.isupper() else 16 if token in (r"\max", r"\min", r"\log") else 5.6
        )

    def group() -> float:
        columns, column, used = [0.0], 0, 0.0
        while tokens and tokens[-1] != "}":
            if tokens[-1] in ("&", "\\\\"):
                column, used = (column + 1, 10.0) if tokens.pop() == "&" else (0, 0.0)
                columns += [0.0] * (column == len(columns))
            elif tokens[-1] == " ":
                tokens.pop()
            else:
                used += one()
                columns[column] = max(columns[column], used)
        del tokens[-1:]
        return sum(columns)

    return group()


def _wanted(name: str, names: Mapping[str, str]) -> str:
    own, given = name.rpartition(".")[2], names.get(name, "")
    return _as_mathematics(given if _MACHINE_MADE.fullmatch(own) and _SAFE_NAME.fullmatch(given) else own)


def _as_mathematics(name: str) -> str:
    """A letter with an optional index, such as `k1`, `tau4` or `k_on`, is set as one."""
    match = re.fullmatch(r"([A-Za-z]+)(?:(\d*)|_([A-Za-z\d]+))('*)", name)
    if not match or not (len(match[1]) == 1 or match[1] in greek_letters_set or match[1] in ("dW", "dV")):
        return _as_is(name)
    letter = r"\mathrm{d}" + match[1][1] if match[1] in ("dW", "dV") else translate(match[1])
    index = match[2] or match[3] or ""
    index = index if index.isdigit() or len(index) < 2 else _as_is(index)
    return letter + f"_{{{index}}}" * bool(index) + match[4]


def _indexed(text: str, number: int) -> str:
    has_index = "_{" in text and text.endswith("}")
    return f"{text[:-1]}({number})}}" if has_index else f"{text}_{{({number})}}"


def _as_is(name: str) -> str:
    return r"\mathrm{" + re.sub(r"[:*+]", r"{\g<0>}", re.sub("[-_ ]", r"\\_", name)) + "}"
