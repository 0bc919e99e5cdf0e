"""Antimony text with its imports written out.

Antimony is never left to open a file: it would prefer the working folder, look outside an archive, and
fail on Windows at a path that is not ASCII.
"""

import re
from bisect import bisect_right
from collections.abc import Callable

from ..support.errors import ModelError
from .links import imports, is_xml
from .source import File, Folder, Source, require_modest_size

MAX_IMPORTS = 1_000


class Spliced:
    def __init__(self, source: Source, from_sbml: Callable[[Source], str]) -> None:
        self._from_sbml = from_sbml
        self._folders = [source.folder]
        self._imported: list[File] = []
        self._pieces: list[str] = []
        self._origins: list[tuple[int, str, int]] = []
        """Each piece's first line in the whole, its file, and its first line there."""
        self._lines = self._size = 0
        self._add(source, "model string", ())
        self.text = "\n".join(self._pieces)
        if any(imports(self.text)):
            raise ModelError("An imported file ends inside a comment or a string. Close it.")

    def place(self, line: int) -> str:
        """Where a line of `text` came from."""
        start, name, first = self._origins[max(bisect_right(self._origins, (line + 1,)) - 1, 0)]
        return f"{name}, line {first + line - start}"

    def _add(self, source: Source, name: str, within: tuple[File, ...]) -> None:
        self._size += len(source.text)
        require_modest_size(self._size)
        # Antimony drops some notes that have carriage returns.
        text = re.sub("\r\n?", "\n", source.text.lstrip("\ufeff")).replace("\xa0", " ")
        done = 0
        for link, start, end in [*imports(text), (None, len(text), len(text))]:
            self._origins.append((self._lines + 1, name, text.count("\n", 0, done) + 1))
            self._pieces.append(text[done:start])
            self._lines += text.count("\n", done, start) + 1
            done = end
            if link is not None:
                self._import(link, self._find(link, source.folder), within)

    def _import(self, link: str, file: File, within: tuple[File, ...]) -> None:
        if file in within or len(within) > 100:
            raise ModelError(f"The import '{link}' imports itself. Break the circle.")
        if len(self._imported) >= MAX_IMPORTS:
            raise ModelError(f"The model is past the limit of {MAX_IMPORTS:,} imports. Use fewer.")
        try:
            source = file.read()
            if "\0" in source.text:
                raise ModelError("It is binary data. Give an Antimony or SBML file.")
            if is_xml(source.text):
                source = Source("" if file in self._imported else self._from_sbml(source), source.folder)
        except ModelError as error:
            raise ModelError(f"The import '{link}': {error}") from None
        self._imported.append(file)
        self._folders.append(source.folder)
        self._add(source, f"file '{link}'", (*within, file))

    def _find(self, link: str, beside: Folder) -> File:
        """Like Antimony, it also tries the folders met so far and the working one, and then the bare name."""
        folders = [one for one in [beside, *self._folders, Folder()] if one.archive is beside.archive]
        try:
            for name in (link, re.split(r"[/\\]", link)[-1]):
                for folder in dict.fromkeys(folders):
                    if file := folder.find(name):
                        return file
            raise ModelError(beside.missing(link))
        except ModelError as error:
            raise ModelError(f"The import '{link}' {error}") from None
