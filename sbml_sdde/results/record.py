"""The plain data of a result, as files store it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from ..model.model import Model
from ..network.numeric import Floats


@dataclass(frozen=True)
class RunRecord:
    variables: tuple[str, ...]
    times: Floats
    mean: Floats
    """By variable and time, like `sd`."""
    sd: Floats
    paths: Floats
    """By variable, kept path and time."""
    model_id: str
    source: Model | str
    """The model, or its SBML."""
    options: Mapping[str, Any]
    version: str
    doubts: tuple[str, ...] = ()
    met_zero: Mapping[str, float] = field(default_factory=dict)
    reason: str = ""
    asked_for: Mapping[str, Any] = field(default_factory=dict)
    """The method, the scheme and the step as the user gave them, where `options` has those that were used."""
    values_set: tuple[str, ...] = ()
    """The symbols that the user had set in the model. A run that resumes this one does not set them again."""

    @property
    def was_chosen(self) -> bool:
        """Whether `reason` is why "auto" chose the method. Files without `asked_for` have no other reasons."""
        return bool(self.reason) and self.asked_for.get("method", "auto") == "auto"

    def reason_as_sentence(self, lead: str) -> str:
        """`lead` begins the sentence if the reason is not why "auto" chose, but which reactions were averaged."""
        if self.was_chosen:
            lead = f"auto chose {self.options['method']}, because"
        return f"{lead} {self.reason}."

    @property
    def sbml(self) -> str:
        return self.source if isinstance(self.source, str) else self.source.sbml
