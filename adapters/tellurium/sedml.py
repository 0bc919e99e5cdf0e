"""Our own archives in Tellurium, which turns SED-ML into Python and has no call for an ensemble.

The code that it writes for such a study gets its numbers from this package. Reports and plots stay Tellurium's.
"""

import re
from collections.abc import Callable
from copy import copy
from functools import wraps
from typing import Any

from sbml_sdde.network.numeric import Floats
from sbml_sdde.sbml.source import Folder
from sbml_sdde.sedml.vocabulary import is_ours
from sbml_sdde.studies.document import listed
from sbml_sdde.studies.tasks import Tasks

_HIDDEN_ERROR = re.compile(r"^( +)except:\n +pass\n(?= +sd \+= 1)", re.MULTILINE)
"""Tellurium's code tries a steady state several times, hides each error, and then fails with a TypeError."""
_SHOWN_ERROR = (
    r"\1except Exception as error:\n"
    r"\1    if isinstance(error, ValueError) or sd + 1 == len(simdists):\n"
    r"\1        raise\n"
)
"""The last error is raised, and at once that of a model which we refuse."""


def running_our_studies(to_python: Callable[..., str]) -> Callable[..., str]:
    @wraps(to_python)
    def write_code(factory: Any, *arguments: Any, **options: Any) -> str:
        if not is_ours(text := factory.sedmlString()):
            return _HIDDEN_ERROR.sub(_SHOWN_ERROR, to_python(factory, *arguments, **options))
        ours = copy(factory)
        ours.modelToPython, ours.taskToPython = lambda model: "", lambda document, task: ""
        ours.dataGeneratorToPython = lambda document, one: f"{one.getId()} = __generated__[{one.getId()!r}]"
        call = f"data_generators({text!r}, {str(factory.workingDir or '')!r})"
        return f"from {__name__} import data_generators\n__generated__ = {call}\n" + to_python(
            ours, *arguments, **options
        )

    return write_code


def data_generators(sedml: str, folder: str) -> dict[str, Floats]:
    """Each data generator's values, as Tellurium lays them out: a row for each time, and a column for each repeat.

    A scan's single values, such as periods, get a row for each value of its last id, so that Tellurium draws lines.
    """
    tasks = Tasks(sedml, Folder(folder, is_closed=True))
    found = {one.getId(): tasks.generate(one) for one in listed(tasks.document.sed.getListOfDataGenerators())}
    return {
        name: one.reshape(-1, one.shape[-3 if one.ndim > 2 and one.shape[-1] == 1 else -1]).T
        for name, one in found.items()
    }
