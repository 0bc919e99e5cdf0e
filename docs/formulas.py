"""Turns the manual's LaTeX into MathML as the site is built, so that a browser needs no script to show it."""

import html
import re
from xml.etree import ElementTree

from latex2mathml.converter import convert
from mkdocs.exceptions import PluginError
from mkdocs.structure.pages import Page

_FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)
"""What pymdownx.arithmatex makes of `$...$` and of `$$...$$`. It leaves code alone."""
_CODE = re.compile(r"<(pre|code)\b.*?</\1>", re.DOTALL)
_OPERANDS = dict.fromkeys(("mfrac", "msub", "msup", "mover", "munder"), 2) | {"msubsup": 3, "munderover": 3}


def on_page_content(content: str, *, page: Page, **_: object) -> str:
    def converted(formula: re.Match[str]) -> str:
        latex = html.unescape(formula[2]).strip()
        try:
            return _mathml(latex, "block" if formula[1] == "div" else "inline")
        except Exception as error:  # The converter's errors have no common base.
            raise PluginError(
                f"{page.file.src_uri}: cannot convert the formula {latex}: {error!r}"
            ) from error

    content = _FORMULA.sub(converted, content)
    if stray := re.search(r"\$.{0,60}", _CODE.sub("", content)):
        raise PluginError(f"{page.file.src_uri}: this $ is in neither a formula nor code: {stray[0]}")
    return content


def _mathml(latex: str, display: str) -> str:
    """The converter passes much that is wrong through in silence, so its input and output are checked."""
    if latex.count("{") - latex.count(r"\{") != latex.count("}") - latex.count(r"\}"):
        raise ValueError("unbalanced braces")
    mathml = convert(latex, display=display)
    for element in ElementTree.fromstring(mathml).iter():
        if "\\" in (element.text or ""):
            raise ValueError(f"unknown command {element.text}")
        if len(element) != _OPERANDS.get(element.tag.rpartition("}")[2], len(element)):
            raise ValueError("wrong number of operands")
    return mathml
