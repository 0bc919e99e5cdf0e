"""Equations as text and as LaTeX."""

import re
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import sympy
from sympy.core.function import AppliedUndef
from sympy.printing.latex import LatexPrinter, greek_letters_set, translate

from .symbolic import Sym

Row = tuple[str, Sym, Sequence[tuple[Sym, Sym]]]
"""A variable, its drift, and its noise as pairs of coefficient and increment."""


def plain(formula: Sym) -> str:
    return str(sympy.sstr(formula, full_prec=False))


def text_table(rows: Sequence[Sequence[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]


def text_equations(rows: Iterable[Row], time: Sym) -> list[str]:
    lines = []
    for name, drift, noise in rows:
        lines.append(f"  d{name} = ({plain(drift)}) d{time}")
        lines += [" " * (len(name) + 4) + term for term in _noise_terms(noise, plain, "({})")]
    return lines


def latex_equations(rows: Iterable[Row], time: Sym) -> str:
    show = _Latex({"mat_delim": "("}).doprint
    lines = []
    for name, drift, noise in rows:
        lines.append(
            rf"\mathrm{{d}}{_latex_name(name)} ={{}}& \left({show(drift)}\right) \mathrm{{d}}{show(time)}"
        )
        lines += [f"& {term}" for term in _noise_terms(noise, show, r"\left({}\right)")]
    return "\\begin{aligned}\n" + " \\\\\n".join(lines) + "\n\\end{aligned}"


def _noise_terms(noise: Iterable[tuple[Sym, Sym]], show: Callable[[Sym], str], brackets: str) -> list[str]:
    terms = []
    for coefficient, increment in noise:
        sign, size = ("-", -coefficient) if coefficient.could_extract_minus_sign() else ("+", coefficient)
        terms.append(f"{sign} {brackets.format(show(size)) if size.is_Add else show(size)} {show(increment)}")
    return terms


def _latex_name(name: str) -> str:
    """Ids stay as written. Only a letter with an optional number, `k1` or `tau4`, is set as mathematics."""
    match = re.fullmatch(r"([A-Za-z]+)(\d*)('*)", name)
    if match and (len(match[1]) == 1 or match[1] in greek_letters_set or match[1] in ("dW", "dV")):
        letter = r"\mathrm{d}" + match[1][1] if match[1] in ("dW", "dV") else translate(match[1])
        return letter + (f"_{{{match[2]}}}" if match[2] else "") + match[3]
    return r"\mathrm{" + name.replace("_", r"\_") + "}"


class _Latex(LatexPrinter):  # type: ignore[misc]
    def _print_Symbol(self, symbol: Sym, style: str = "plain") -> str:
        return _latex_name(symbol.name)

    def _print_Function(self, call: Sym, exp: Any = None) -> str:
        if not isinstance(call, AppliedUndef):
            return str(super()._print_Function(call, exp))
        return f"{_latex_name(call.name)}({self._print(call.args[0])})" + (f"^{{{exp}}}" if exp else "")
