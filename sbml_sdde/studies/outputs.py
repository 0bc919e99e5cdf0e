"""The reports and plots of a SED-ML document, as BioSimulators lays them out."""

import io
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas
from matplotlib.figure import Figure

from ..network.numeric import Floats
from ..results.labels import literal
from ..support.errors import ModelError
from .document import described, listed, padded
from .tasks import Tasks

PARTS = {"report": "DataSets", "plot2D": "Curves", "plot3D": "Surfaces"}
"""By kind of output, what it is made of."""
_MOST_LINES = 200


class DataSet(NamedTuple):
    id: str
    label: str
    name: str
    values: Floats


class Output:
    """The numbers of a report, or those behind a plot."""

    def __init__(self, tasks: Tasks, entry: Any) -> None:
        self._entry, self.kind = entry, entry.getElementName()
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
        figure = Figure(figsize=(7, 4.5), layout="constrained")
        panel: Any = figure.add_subplot(projection="3d" if self.kind == "plot3D" else None)
        for index, part in enumerate(self._parts):
            values = padded(self._values[name] for name in _references(part))
            # Repeats with one point each, such as steady states, make one line.
            lines = values.reshape(
                len(values), *((1, -1) if values.shape[-1] == 1 else (-1, values.shape[-1]))
            )
            draw: Callable[..., Any] = (
                panel.fill_between if part.getElementName() == "shadedArea" else panel.plot
            )
            # A leading space, because legends skip labels that start with an underscore.
            label = f" {literal(part.getName() or self._title(_references(part)[-1]))}"
            for place, line in enumerate(lines.swapaxes(0, 1)[:_MOST_LINES]):
                draw(*line, color=f"C{index % 10}", label=None if place else label)
        for place, axis in enumerate("xyz"[: 2 + (self.kind == "plot3D")]):
            stated = getattr(self._entry, f"get{axis.upper()}Axis")()
            titles = {self._title(_references(one)[place]) for one in self._parts}
            label = (stated and stated.getName()) or (titles.pop() if len(titles) == 1 else "")
            is_log = (
                stated.getTypeAsString() == "log10"
                if stated
                else any(_is_log(one, axis) for one in self._parts)
            )
            panel.set(**{f"{axis}label": literal(label), f"{axis}scale": "log" if is_log else "linear"})
        panel.set_title(literal(self._entry.getName()), loc="left")
        figure.legend(loc="outside right upper", frameon=False, fontsize="small")
        figure.savefig(picture := io.BytesIO(), format="pdf")
        return picture.getvalue()

    def _title(self, generator: str) -> str:
        return str(self._generators[generator].getName() or generator)


def _references(part: Any) -> list[str]:
    """The data generators of a data set, a curve, a shaded area or a surface, in the order of the axes."""
    getters = {
        "dataSet": ("DataReference",),
        "shadedArea": ("XDataReference", "YDataReferenceFrom", "YDataReferenceTo"),
        "surface": ("XDataReference", "YDataReference", "ZDataReference"),
    }.get(part.getElementName(), ("XDataReference", "YDataReference"))
    return [getattr(part, f"get{name}")() for name in getters]


def _is_log(part: Any, axis: str) -> bool:
    return bool(getattr(part, f"getLog{axis.upper()}", bool)())


def _as_text(label: str) -> str:
    """A spreadsheet would take a heading that starts with one of these signs for a formula."""
    return f"'{label}" if label.startswith(("=", "+", "-", "@")) else label
