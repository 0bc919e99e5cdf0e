"""Our own archives in Tellurium, which turns SED-ML into Python and has no call for an ensemble.

The code that it writes for such a study gets its numbers from this package. Reports and plots stay Tellurium's.
"""

from collections.abc import Callable
from copy import copy
from functools import wraps
from typing import Any

from sbml_sdde.network.numeric import Floats
from sbml_sdde.sbml.source import Folder
from sbml_sdde.sedml.vocabulary import is_ours
from sbml_sdde.studies.document import listed
from sbml_sdde.studies.tasks import Tasks


def running_our_studies(to_python: Callable[..., str]) -> Callable[..., str]:
    @wraps(to_python)
    def write_code(factory: Any, *arguments: Any, **options: Any) -> str:
        if not is_ours(text := factory.sedmlString()):
            return to_python(factory, *arguments, **options)
        ours = copy(factory)
        ours.modelToPython, ours.taskToPython = lambda model: "", lambda document, task: ""
        ours.dataGeneratorToPython = lambda document, one: f"{one.getId()} = __generated__[{one.getId()!r}]"
        call = f"data_generators({text!r}, {str(factory.workingDir or '')!r})"
        return f"from {__name__} import data_generators\n__generated__ = {call}\n" + to_python(
            ours, *arguments, **options
        )

    return write_code


def data_generators(sedml: str, folder: str) -> dict[str, Floats]:
    """Each data generator's values, as Tellurium lays them out: a row for each time, and a column for each repeat."""
    tasks = Tasks(sedml, Folder(folder, is_closed=True))
    found = {one.getId(): tasks.generate(one) for one in listed(tasks.document.sed.getListOfDataGenerators())}
    return {name: one.reshape(-1, one.shape[-1]).T for name, one in found.items()}
