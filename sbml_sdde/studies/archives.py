"""Running all SED-ML of a COMBINE archive. Members are read in memory, and only the output folder is written."""

import io
import json
import posixpath
import re
import time
import zipfile
from pathlib import Path
from typing import Any

import h5py

from ..sbml import xml
from ..sbml.archive import member_name
from ..sbml.source import Archive, Folder, unpacking
from ..sedml.archive import require_libraries
from ..sedml.vocabulary import library
from ..support.errors import ModelError, SimulationError, listing, warn, within_memory
from ..support.files import as_path, decode, replacing, require_not_an_output, writing_to
from .document import described, listed, safe_tree
from .outputs import PARTS, Output
from .tasks import Tasks

REPORTS, PLOTS, LOG = "reports.h5", "plots.zip", "log.yml"
Failure = ModelError | SimulationError


@within_memory("Ask for fewer steps or repeats.")
def run_archive(path: str, folder: str) -> list[str]:
    """Returns the files that it has written. If an output fails, the others are written before that is raised."""
    require_libraries()
    out = as_path(folder)
    with writing_to([str(out / name) for name in (REPORTS, PLOTS, LOG)]):
        require_not_an_output(path)
    try:
        with unpacking():
            with as_path(path).open("rb") as file:
                if file.read(2) != b"PK":
                    raise ModelError(
                        "The file is no COMBINE archive. Pack the SED-ML and its models in a zip file."
                    )
            locations = _sedml_files(archive := Archive(str(as_path(path))))
    except ModelError as error:
        raise ModelError(f"{path}: {error}") from None
    run, began = _ArchiveRun(archive, out), time.perf_counter()
    documents = [*map(run.document, locations)]
    run.finish(_entry(run.failures[:1], began, sedDocuments=documents))
    if run.failures:
        raise type(run.failures[0])("\n".join(dict.fromkeys(map(str, run.failures))))
    return run.written


def _sedml_files(archive: Archive) -> list[str]:
    """The manifest's masters among them, or else all."""
    locations = [name for name, text in archive.beginnings() if re.search(r"<(\w+:)?sedML\s", text)]
    if "manifest.xml" in archive.members:
        safe_tree(text := decode(archive.read("manifest.xml")), "The manifest")
        manifest = library("libcombine").readOMEXFromString(xml.normalise(text))
        contents = [*map(manifest.getContent, range(manifest.getNumContents()))]
        contents = [one for one in contents if "sed-ml" in one.getFormat() or "sedml" in one.getFormat()]
        chosen = [one for one in contents if one.getMaster()] or contents
        locations = [member_name("", one.getLocation()) for one in chosen] or locations
    if not locations:
        raise ModelError(
            f"The archive holds no SED-ML, only {listing(archive.members) or 'nothing'}. Use `run` for a model."
        )
    for name in (
        one for one in locations if one not in archive.members or ".." in one.split("/") or ":" in one
    ):
        raise ModelError(
            f"The SED-ML file '{name}' is not within the archive. Pack it, and name it by its relative path."
        )
    return [*dict.fromkeys(locations)]


class _ArchiveRun:
    def __init__(self, archive: Archive, folder: Path) -> None:
        self._archive, self._folder = archive, folder
        self._reports, self._plots = io.BytesIO(), dict[str, bytes]()
        self.written, self.failures = list[str](), list[Failure]()
        self._make(folder)

    def document(self, location: str) -> dict[str, Any]:
        """Writes the outputs of one SED-ML file, and returns its entry in the log."""
        began, earlier = time.perf_counter(), len(self.failures)
        try:
            with unpacking():
                text = decode(self._archive.read(location))
            tasks = Tasks(text, Folder(posixpath.dirname(location), self._archive))
        except ModelError as error:
            self.failures.append(ModelError(f"{location}: {error}"))
            return _entry(self.failures[earlier:], began, location=location, tasks=[], outputs=[])
        outputs = [
            self._output(location, tasks, one) for one in listed(tasks.document.sed.getListOfOutputs())
        ]
        if not outputs:
            self.failures.append(
                ModelError(f"{location} has no report or plot, so there is nothing to write. Add one.")
            )
        logged = [_task_entry(one.getId(), tasks) for one in listed(tasks.document.sed.getListOfTasks())]
        return _entry(self.failures[earlier:], began, location=location, tasks=logged, outputs=outputs)

    def finish(self, log: dict[str, Any]) -> None:
        if self._reports.getbuffer().nbytes:
            self._write(REPORTS, self._reports.getvalue())
        if self._plots:
            with zipfile.ZipFile(packed := io.BytesIO(), "w") as plots:
                for name, picture in self._plots.items():
                    plots.writestr(name, picture)
            self._write(PLOTS, packed.getvalue())
        self._write(LOG, json.dumps(log, indent=2).encode())  # JSON is YAML too.

    def _output(self, location: str, tasks: Tasks, entry: Any) -> dict[str, Any]:
        began, earlier, name = time.perf_counter(), len(self.failures), f"{location}/{entry.getId()}"
        if (kind := entry.getElementName()) not in PARTS:
            warn(f"{location}: the {described(entry)} is skipped. Only reports and single plots are written.")
            return _entry([], began, id=entry.getId(), status="SKIPPED")
        try:
            output = Output(tasks, entry)
            with h5py.File(self._reports, "a") as reports:
                output.add_to(reports, location)
            if kind == "report":
                self._write(f"{name}.csv", output.csv().encode())
            else:
                self._plots[f"{name}.pdf"] = output.pdf()
        except (ModelError, SimulationError) as error:
            self.failures.append(type(error)(f"{location}: {error}"))
        logged, parts = _entry(self.failures[earlier:], began, id=entry.getId()), PARTS[kind]
        statuses = [
            {"id": one.getId(), "status": logged["status"]}
            for one in listed(getattr(entry, f"getListOf{parts}")())
        ]
        return logged | {parts[0].lower() + parts[1:]: statuses}

    def _write(self, name: str, content: bytes) -> None:
        self._make((path := self._folder / name).parent)
        with replacing(path) as scratch:
            scratch.write_bytes(content)
        self.written.append(name)

    @staticmethod
    def _make(folder: Path) -> None:
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise ModelError(
                f"Cannot make the folder '{folder}': {error.strerror}. Choose another."
            ) from None


def _task_entry(name: str, tasks: Tasks) -> dict[str, Any]:
    outcome = tasks.outcomes.get(name)
    entry = _entry(
        [outcome] if isinstance(outcome, Exception) else [],
        None,
        id=name,
        algorithm=None,
        simulatorDetails=None,
    )
    return entry | {"status": "SKIPPED"} if outcome is None else entry


def _entry(failures: list[Failure], began: float | None, **own: Any) -> dict[str, Any]:
    """What BioSimulators' log says of an archive, a document, a task or an output."""
    return {
        "status": "FAILED" if failures else "SUCCEEDED",
        "exception": {"type": type(failures[0]).__name__, "message": str(failures[0])} if failures else None,
        "skipReason": None,
        "output": None,
        "duration": began and round(time.perf_counter() - began, 3),
        **own,
    }
