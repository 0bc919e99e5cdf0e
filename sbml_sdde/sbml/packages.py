"""SBML packages: which ones a document really uses, and which of those cannot be run."""

import re
from collections.abc import Iterator

from lxml import etree

from ..support.errors import ModelError
from .xml import Element, local_name, namespace

# Elements that change what a model means. Other packages (layout, groups, ...) only describe it.
_REFUSED = {
    "fbc": ("objective", "fluxBound"),
    "qual": ("transition", "qualitativeSpecies"),
    "multi": ("*",),
    "spatial": ("*",),
    "arrays": ("*",),
    "dyn": ("*",),
}
_UNDERSTOOD = ("comp", "distrib", "fbc", "groups", "l3v2extendedmath", "layout", "qual", "render")
_IN_MATH = {
    "arrays": re.compile("selector|vector"),
    "distrib": re.compile(".*/symbols/distrib/.*"),
    "l3v2extendedmath": re.compile("max|min|rem|quotient|implies|.*/symbols/rateOf"),
}
_PACKAGE = re.compile(r"http://www.sbml.org/sbml/level3/version\d+/(\w+)/version\d+")
_MATHML = "http://www.w3.org/1998/Math/MathML"


def may_declare_packages(text: str) -> bool:
    return ":required" in text or bool(_PACKAGE.search(text))


def package_name(root: Element, uri: str) -> str | None:
    """None if the namespace is no package's."""
    if match := _PACKAGE.fullmatch(uri):
        return match[1]
    if uri and f"{{{uri}}}required" in root.attrib:
        return str(next(prefix for prefix, known in root.nsmap.items() if prefix and known == uri))
    return None


def refuse_packages(root: Element) -> None:
    for uri, name, element in _uses(root):
        required = root.get(f"{{{uri}}}required", "").strip().lower() in ("true", "1")
        if {local_name(element), "*"}.intersection(_REFUSED.get(name, ())) or (
            required and name not in _UNDERSTOOD
        ):
            raise ModelError(
                f"The model uses the SBML package '{name}' (line {element.sourceline}), which is not "
                "supported. Give a model with reactions and rate laws in SBML core."
            )


def drop_unused_packages(root: Element) -> bool:
    """libSBML holds a document to the rules of every package that it declares. True if one was dropped."""
    unused = _packages(root).keys() - {uri for uri, _, _ in _uses(root)}
    if not unused:
        return False
    patterns = [f"{{{uri}}}*" for uri in unused]
    etree.strip_elements(root, *patterns, with_tail=False)
    etree.strip_attributes(root, *patterns)
    declared = {prefix: uri for element in root.iter("{*}*") for prefix, uri in element.nsmap.items()}
    etree.cleanup_namespaces(
        root, keep_ns_prefixes=[prefix for prefix, uri in declared.items() if prefix and uri not in unused]
    )
    return True


def _packages(root: Element) -> dict[str, str]:
    uris = {*root.nsmap.values(), *map(namespace, root.iter("{*}*"))}
    return {uri: name for uri in uris if (name := package_name(root, uri))}


def _uses(root: Element) -> Iterator[tuple[str, str, Element]]:
    """Empty lists and flags that are false are no use: tools write them for every package that is switched on."""
    packages = _packages(root)
    in_math = {uri: _IN_MATH[name] for uri, name in packages.items() if name in _IN_MATH}
    walk = etree.iterwalk(root, events=("start",), tag="{*}*")
    for _, element in walk if packages else ():
        name, uri = local_name(element), namespace(element)
        if name in ("notes", "annotation"):
            walk.skip_subtree()
            continue
        uris = [] if name.lower().startswith("listof") else [uri]
        if uri == _MATHML:
            symbol = element.get("definitionURL", name).strip()
            uris += [package for package, pattern in in_math.items() if pattern.fullmatch(symbol)]
        if element is not root:
            uris += [
                key[1:].partition("}")[0] for key, text in element.items() if text not in ("false", "0", "")
            ]
        yield from ((one, packages[one], element) for one in uris if one in packages)
