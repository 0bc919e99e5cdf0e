"""Distributions written as functions that COPASI draws from too.

COPASI takes the mean of SBML's `lognormal` and `exponential`, and refuses a `normal` with bounds. A function that keeps
its name and its body is read as the one draw that it stands for, so its mean is the distribution's.
"""

from typing import Any, NamedTuple

import libsbml
from lxml import etree

from . import xml


class PortableDraw(NamedTuple):
    parameters: tuple[str, ...]
    written: str
    meant: str

    def definition(self, body: str) -> str:
        return f"lambda({', '.join(self.parameters)}, {body})"


PORTABLE_DRAWS = {
    "sdde_lognormal": PortableDraw(("mu", "sigma"), "exp(normal(mu, sigma))", "lognormal(mu, sigma)"),
    "sdde_exponential": PortableDraw(("scale",), "gamma(1, scale)", "exponential(1 / scale)"),
    "sdde_weibull": PortableDraw(("shape",), "gamma(1, 1)^(1 / shape)", "exponential(1)^(1 / shape)"),
    "sdde_positive_normal": PortableDraw(("mu", "sd"), "abs(normal(mu, sd))", "normal(mu, sd, 0, INF)"),
}
FEWEST_SDS_ABOVE_ZERO = 3
"""From there on, the normal that other tools fold at zero has chances within 0.002 of the one that is cut at zero."""


def portable_draw(name: str, math: Any) -> PortableDraw | None:
    """What the function definition with this id and syntax tree stands for. Flattening gives the id a prefix."""
    for ending, known in PORTABLE_DRAWS.items():
        if name.endswith(ending) and libsbml.formulaToL3String(math) == known.definition(known.written):
            return known
    return None


def write_as_meant(root: xml.Element) -> None:
    """For Antimony, which writes functions out, so that their names would be lost."""
    for function in root.iter("{*}functionDefinition"):
        name = xml.identifier(function)
        for math in xml.children(function, "math") if name.endswith(tuple(PORTABLE_DRAWS)) else ():
            if known := portable_draw(
                name, libsbml.readMathMLFromString(etree.tostring(math, with_tail=False).decode())
            ):
                meant = libsbml.parseL3Formula(known.definition(known.meant))
                function.replace(math, xml.fragment(libsbml.writeMathMLToString(meant)))
