"""The equations for a paper: each propensity is defined once, and no line is wider than a page."""

from collections.abc import Iterable, Sequence

import sympy
from sympy.core.function import AppliedUndef

from .notation import Notation, width
from .printing import Row, signed
from .symbolic import RootEntry, Sym

_PAGE = 340
"""In points. The text of LaTeX's article class is 345 wide."""
_NARROWEST, _ROOM_FOR_SIGNS = 150, 26


class Page:
    def __init__(self, notation: Notation, time: Sym, variables: Sequence[str]) -> None:
        self._notation, self._time, self._show = notation, time, notation.doprint
        left = max([width(rf"\mathrm{{d}}{notation.name(name)}") for name in variables] + [36])
        self._width = max(_PAGE - left - 16, _NARROWEST)
        self._parts: dict[Sym, Sym] = {}
        """The pieces of long formulas that have a name."""
        self._definitions: list[tuple[Sym, Sym]] = []
        self._letter = notation.free_letter("q", "h", "z", "g")

    def function(self, latex: str) -> Sym:
        """One of the page's own, which no id can be mistaken for."""
        self._notation.written[f"own {latex}"] = latex
        self._notation.brief.add((function := sympy.Function(f"own {latex}"))(self._time))
        return function

    def define(self, call: Sym, formula: Sym) -> None:
        self._definitions.append((call, formula))

    def lines(self, rows: Iterable[Row]) -> str:
        lines = [line for row in rows for line in self._equation(*row)]
        definitions: list[str] = []
        for call, formula in self._definitions:  # It grows as long formulas are taken apart.
            first, *rest = self._broken(self._terms(formula))
            name = self._show(call) + f"({self._show(self._time)})" * (call in self._notation.brief)
            last, whole = "".join(definitions[-1:]).partition("&")[2], f"{name} = {first}"
            if (
                not rest
                and definitions
                and "={}" in definitions[-1]
                and width(rf"{last},\qquad {whole}") < self._width
            ):
                definitions[-1] += rf",\qquad {whole}"
            else:
                definitions += [f"{name} ={{}}& {first}", *(f"& {line}" for line in rest)]
        parts = (" \\\\\n".join(part) for part in (lines, definitions) if part)
        return " \\\\[2ex]\n".join(parts) or "&"

    def _equation(self, name: str, drift: Sym, noise: Sequence[tuple[Sym, Sym]]) -> list[str]:
        terms = self._terms(drift) if drift != 0 or not noise else []
        if terms[1:]:
            terms[0], terms[-1] = rf"\bigl({terms[0]}", rf"{terms[-1]}\bigr)"
        terms[-1:] = [rf"{last}\,\mathrm{{d}}{self._show(self._time)}" for last in terms[-1:]]
        for coefficient, increment in noise:
            (sign, size), wiener = signed(coefficient), self._bare(increment)
            size = self._show(
                self._fitted(self._named_roots(size), self._width - width(wiener) - _ROOM_FOR_SIGNS)
            )
            size = rf"\left({size}\right)" if coefficient.is_Add else size
            terms.append(rf"{sign if terms or sign == '-' else ''} {size}\,{wiener}".lstrip())
        first, *rest = self._broken(terms)
        return [rf"\mathrm{{d}}{self._notation.name(name)} ={{}}& {first}", *(f"& {line}" for line in rest)]

    def _bare(self, call: Sym) -> str:
        return self._notation.name(call.name) if call.args == (self._time,) else str(self._show(call))

    def _terms(self, formula: Sym) -> list[str]:
        """With their signs, and the gains first."""
        pairs = sorted(map(signed, formula.as_ordered_terms()), key=lambda pair: pair[0])
        terms = []
        for sign, size in pairs:
            text = self._show(self._fitted(size, self._width - _ROOM_FOR_SIGNS))
            terms.append(rf"{sign} \left({text}\right)" if size.is_Add else f"{sign} {text}")
        return [terms[0].removeprefix("+ "), *terms[1:]]

    def _broken(self, terms: Sequence[str]) -> list[str]:
        lines = [terms[0]]
        for term in terms[1:]:
            if width(f"{lines[-1]} {term}") < self._width:
                lines[-1] += f" {term}"
            else:
                lines.append(term)
        return lines

    def _fitted(self, term: Sym, most: float) -> Sym:
        """With names in the place of its widest pieces."""
        while width(self._show(term)) > most:
            pieces = [one for one in self._pieces(term) if not isinstance(one, AppliedUndef) and one.args]
            widest = max(pieces, key=lambda one: width(self._show(one)), default=None)
            factors = [one for one in term.args if not one.is_Number] if term.is_Mul else []
            if widest is not None and (len(factors) < 4 or width(self._show(widest)) > most / 3):
                term = term.xreplace({widest: self._named(widest)})
            elif len(factors) >= 4:
                half = factors[: len(factors) // 2]
                term = sympy.Mul(
                    self._named(sympy.Mul(*half)), *(one for one in term.args if one not in half)
                )
            else:
                break
        return term

    def _pieces(self, term: Sym) -> Iterable[Sym]:
        """Its outermost sums and calls, or else its other parts."""
        for part in term.args[:1] if isinstance(term, sympy.Integral) else term.args:
            is_shell = isinstance(part, sympy.Pow | AppliedUndef) or (
                part.is_Mul and isinstance(term, sympy.Integral)
            )
            if not isinstance(part, sympy.Expr) or is_shell:
                yield from (one for one in self._pieces(part) if width(self._show(one)) > 30)
            else:
                yield part

    def _named(self, piece: Sym) -> Sym:
        if piece not in self._parts:
            latex = f"{self._letter}_{{{len(self._parts) + 1}}}"
            ages = sorted(
                (one for one in piece.free_symbols if one.name not in self._notation.written), key=str
            )
            ages = [self._time] * (self._time in ages) + [one for one in ages if one != self._time]
            self._parts[piece] = (
                self.function(latex)(*ages) if ages else sympy.Symbol(self.function(latex).name)
            )
            self.define(self._parts[piece], piece)
        return self._parts[piece]

    def _named_roots(self, coefficient: Sym) -> Sym:
        """An entry of a matrix's root, whose own entries are defined below."""
        for entry in coefficient.atoms(RootEntry):
            matrix, row, column = entry.args
            if matrix not in self._parts:
                primes = "'" * sum(one.is_Matrix for one in self._parts)
                self._parts[matrix] = letter = self._notation.free_letter("V", "C", "U") + primes
                for (i, j), value in sorted(matrix.todok().items()):
                    if i <= j:
                        self.define(self.function(f"{letter}_{{{i + 1},{j + 1}}}")(self._time), value)
            root = self.function(rf"\bigl({{{self._parts[matrix]}}}^{{1/2}}\bigr)_{{{row + 1},{column + 1}}}")
            coefficient = coefficient.xreplace({entry: sympy.Symbol(root.name)})
        return coefficient
