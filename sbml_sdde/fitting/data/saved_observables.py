"""Gives a fitted model its observables, so that it can forecast them."""

from collections.abc import Mapping

from ...model.model import Model, network_of
from ...sbml import xml
from ...sbml.infix import arguments_of
from ...sbml.observables import ObservableWriter
from ...support.errors import ModelError, warn, withheld_warnings
from ..measurement_models import Observable
from ..optimise.bounds import ParameterValues
from .unknowns import read_observables


def with_observables(model: Model, observables: Mapping[str, str], new_unknowns: ParameterValues) -> Model:
    """The model with a rule for each observable's typical value, and a parameter for each of the `new_unknowns`.

    If SBML cannot state them, the model comes back as it is, with a warning, so that the fit is not lost.
    """
    parsed = read_observables(model, observables, new_unknowns)
    typical = {name.strip(): _typical_value(text, parsed[name.strip()]) for name, text in observables.items()}
    if not new_unknowns and all(text.strip() == name for name, text in typical.items()):
        return model
    try:
        with withheld_warnings():  # They were given when the model was first read.
            writer = ObservableWriter(model.sbml, network_of(model), typical.values(), new_unknowns)
            for name, formula in typical.items():
                writer.add_observable(name, formula)
            return Model(xml.serialise(writer.root))
    except ModelError as error:
        warn(f"The fitted model lacks the observables, because they cannot be written in SBML. {error}")
        return model


def _typical_value(text: str, observable: Observable) -> str:
    """The text of `observable.formula`, given that of the whole observable."""
    if not observable.model:
        return text
    first, *others = arguments_of(text)
    if observable.model.is_logarithmic:
        return arguments_of(first)[0] if observable.arguments[0].op == "log" else f"exp({first})"
    return f"({first}) * ({others[0]})" if observable.model.name == "binomial" else first
