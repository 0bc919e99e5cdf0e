"""The reports and plots of a SED-ML document, as BioSimulators lays them out."""

from typing import Any, NamedTuple

import numpy as np
import pandas

from ..network.numeric import Floats
from ..support.errors import ModelError
from .document import described, listed, padded
from .plots import Curve, as_pdf
from .tasks import Tasks

PARTS = {"report": "DataSets", "plot2D": "Curves", "plot3D": "Surfaces"}
"""By kind of output, what it is made of."""


class DataSet(NamedTuple):
    id: str
    label: str
    name: str
    values: Floats


class Output:
    """The numbers of a report, or those behind a plot."""

    def __init__(self, tasks: Tasks, entry: Any) -> None:
        self._tasks, self._entry, self.kind = tasks, entry, entry.getElementName()
        self._parts = listed(getattr(entry, f"getListOf{PARTS[self.kind]}")())
        if not self._parts:
            raise ModelError(f"The {described(entry)} is empty. Give it {PARTS[self.kind].lower()}.")
        references = [name for part in self._parts for name in _references(part)]
        self._generators = {name: tasks.document.find("DataGenerator", name, entry) for name in references}
        self._values = {name: tasks.generate(one) for name, one in self._generators.items()}
        if self.kind == "report":
            self.data = [
                DataSet(
                    one.getId(),
                    one.getLabel() or one.getId(),
                    one.getName(),
                    self._values[one.getDataReference()],
                )
                for one in self._parts
            ]
        else:
            self.data = [
                DataSet(name, name, one.getName(), self._values[name])
                for name, one in self._generators.items()
            ]

    def add_to(self, reports: Any, location: str) -> None:
        """Writes one array into the open HDF5 file, with the attributes by which BioSimulators reads it."""
        stored = reports.create_dataset(
            uri := f"{location}/{self._entry.getId()}",
            data=padded(one.values for one in self.data),
            compression="gzip",
        )
        stored.attrs.update(
            _type=f"Sed{self.kind[0].upper()}{self.kind[1:]}",
            uri=uri,
            sedmlId=self._entry.getId(),
            **({"sedmlName": self._entry.getName()} if self._entry.getName() else {}),
            sedmlDataSetIds=[one.id for one in self.data],
            sedmlDataSetLabels=[one.label for one in self.data],
            sedmlDataSetNames=[one.name for one in self.data],
            sedmlDataSetDataTypes=[one.values.dtype.name for one in self.data],
            sedmlDataSetShapes=[",".join(map(str, one.values.shape)) for one in self.data],
        )
        while (stored := stored.parent).name != "/":
            stored.attrs.update(uri=stored.name[1:], combineArchiveLocation=stored.name[1:])

    def csv(self) -> str:
        """A column for each data set. Repeats follow each other, after a column that counts them from 1."""
        values = padded(one.values for one in self.data)
        table = pandas.DataFrame(
            values.reshape(len(values), -1).T, columns=[_as_text(one.label) for one in self.data]
        )
        if values.ndim > 2:
            table.insert(0, "repeat", np.arange(len(table)) // values.shape[-1] + 1, allow_duplicates=True)
        return str(table.to_csv(index=False, na_rep="nan", lineterminator="\n"))

    def pdf(self) -> bytes:
        curves = []
        for part in self._parts:
            names = _references(part)
            titles = [self._generators[name].getName() or name for name in names]
            curves.append(Curve(part, titles, padded(self._values[name] for name in names)))
        scanned = self._tasks.scanned(self._generators.values()) if self.kind == "plot2D" else {}
        return as_pdf(self._entry, curves, scanned)


def _references(part: Any) -> list[str]:
    """The data generators of a data set, a curve, a shaded area or a surface, in the order of the axes."""
    getters = {
        "dataSet": ("DataReference",),
        "shadedArea": ("XDataReference", "YDataReferenceFrom", "YDataReferenceTo"),
        "surface": ("XDataReference", "YDataReference", "ZDataReference"),
    }.get(part.getElementName(), ("XDataReference", "YDataReference"))
    return [getattr(part, f"get{name}")() for name in getters]


def _as_text(label: str) -> str:
    """A spreadsheet would take a heading that starts with one of these signs for a formula."""
    return f"'{label}" if label.startswith(("=", "+", "-", "@")) else label
