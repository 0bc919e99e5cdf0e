"""How the text of a model names other files: comp sources and Antimony imports."""

import html
import re
from collections.abc import Iterator
from urllib.parse import unquote, urlsplit

from ..support.errors import ModelError

_SOURCE = re.compile(r"""<(?:\w+:)?externalModelDefinition\b[^<]*?[\s:]source\s*=\s*(["'])(.*?)\1""")
_QUOTED = r'```(?s:.*?)```|"(?:\\.|[^"\n])*"'
# Comments and strings are matched too, so that an `import` inside one is passed over.
_IMPORT = re.compile(
    rf"(?:#|//).*|/\*(?s:.*?)(?:\*/|\Z)|{_QUOTED}"
    rf"|\bimport(?:[ \t]|\\\n+|/\*(?s:.*?)\*/)*+(?P<name>{_QUOTED})"
)


def is_xml(text: str) -> bool:
    return text.lstrip("\ufeff \t\r\n").startswith("<")


def imports(antimony: str) -> Iterator[tuple[str, int, int]]:
    """Each imported name, with the start and end of its statement."""
    for match in _IMPORT.finditer(antimony):
        if match["name"]:
            yield match["name"].strip('"`'), *match.span()


def linked_names(text: str) -> list[str]:
    if is_xml(text):
        return [html.unescape(source) for _, source in _SOURCE.findall(text)]
    return [name for name, _, _ in imports(text)]


def spellings(link: str) -> list[str]:
    """The paths that a link may mean: it should be a URI, but is often a file's name as it stands."""
    link = link.strip().replace("\\", "/")
    address = urlsplit(link.replace("[", "%5B").replace("]", "%5D"))
    if len(address.scheme) == 1:  # A drive.
        return [unquote(link), link]
    if address.netloc or address.scheme not in ("", "file"):
        raise ModelError(
            f"is at {link}, and addresses are never fetched. Download it, and give its file name instead."
        )
    return [re.sub("^/(?=[A-Za-z]:)", "", unquote(address.path)), link]
