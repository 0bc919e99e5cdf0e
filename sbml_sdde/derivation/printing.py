"""Equations as text."""

from collections.abc import Iterable, Sequence

import sympy

from .symbolic import Sym

Row = tuple[str, Sym, Sequence[tuple[Sym, Sym]]]
"""A variable, its drift, and its noise as pairs of coefficient and increment."""


def plain(formula: Sym) -> str:
    return str(sympy.sstr(formula, full_prec=False))


def signed(term: Sym) -> tuple[str, Sym]:
    return ("-", -term) if term.could_extract_minus_sign() else ("+", term)


def text_equations(rows: Iterable[Row], time: Sym) -> list[str]:
    lines = []
    for name, drift, noise in rows:
        lines.append(f"  d{name} = ({plain(drift)}) d{time}")
        for coefficient, increment in noise:
            sign, size = signed(coefficient)
            text = f"({plain(size)})" if size.is_Add else plain(size)
            lines.append(f"{'':{len(name) + 4}}{sign} {text} {plain(increment)}")
    return lines
