"""Prepares docstrings for the site: their examples become code, and their arguments a list."""

import re
import textwrap

import griffe


class AsMarkdown(griffe.Extension):
    def on_instance(self, *, obj, **_):
        if obj.docstring:
            text = re.sub(r"(?m)^>>> .*(\n.+)*", "\n```pycon\n\\g<0>\n```", obj.docstring.value)
            obj.docstring.value = re.sub(r"(?m)^Args:\n((?:    .*\n?)+)", _as_list, text)


def _as_list(arguments):
    return "\n" + re.sub(r"(?m)^(\w[\w, ]*):", r"- **\1**:", textwrap.dedent(arguments[1]))
