"""The one call that differentiates a simulation by some of its model's values."""

import json
from collections.abc import Mapping, Sequence
from inspect import signature
from typing import Any

import numpy as np
import xarray

from ...model.model import Model, load, network_of, require_symbol
from ...network.calculus import partial_derivatives
from ...network.expression import TIME, substituting, symbol
from ...network.numeric import Floats, evaluating
from ...results.record import RunRecord
from ...results.result import record_of
from ...running.methods import find_method
from ...running.options import given_or_drawn
from ...running.selection import meaning_of
from ...running.simulate import simulate
from ...sbml.glossary import shown_id
from ...solvers.dde.solution import Options
from ...support.errors import ModelError, quietly, require_choice, require_names, within_memory
from ...version import VERSION
from ..courses.periods import Period
from ..courses.protocol import ExperimentProtocol
from ..courses.solver import CourseSolver
from ..data.unknowns import Unknowns
from ..optimise.bounds import Bounds
from .paired_runs import PairedRuns

FORMAT = 1


@within_memory("Ask for fewer `paths` or `points`, or `select` less.")
def sensitivity(
    model: Any,
    parameters: Sequence[str] | str,
    start: float = 0.0,
    end: float = 100.0,
    points: int = 101,
    **options: Any,
) -> xarray.Dataset:
    """Returns the derivatives of a simulation's mean and SD by each of the `parameters`, at the model's values.

    Args:
        parameters: Ids of rates, initial values or delays, named as the unknowns of `fit` are.
        start, end, points, options: Those of `simulate`, but for `keep` and `resume`.

    The Dataset has `mean` and `sd` by `parameter`, `variable` and `time`, and each parameter's `value`. "dde" gives
    exact derivatives. A stochastic method pairs runs with the same random numbers, and adds the standard errors
    `mean_error` and `sd_error`. It raises as `simulate` does, and `ModelError` for a parameter that has no value.

    >>> found = sd.sensitivity(sd.example("hes1"), ["tau", "mu_p"], 0, 300, 31, method="dde")
    >>> found["mean"].shape, round(found["mean"].sel(parameter="tau", variable="P", time=100).item(), 1)
    ((2, 2, 31), 12.0)
    """
    model, names = load(model), [*dict.fromkeys(require_names("parameters", parameters))]
    for name in options:
        allowed = [one for one in [*signature(simulate).parameters][4:] if one not in ("keep", "resume")]
        require_choice("An option of sensitivity", name, allowed)
    groups = [_unknowns(model, group) for group in _independent_groups(model, names)]
    options["seed"] = given_or_drawn(options.get("seed"))
    base = record_of(simulate(model, start, end, points, **options, keep=0))
    found = dict[str, Floats]()
    for unknowns in groups:
        if find_method(base.options["method"]).deterministic:
            found |= _of_mean_field(unknowns, base, options)
        else:
            found |= {
                name: PairedRuns(unknowns, name, base, options).derivatives() for name in unknowns.guess
            }
    values = {name: value for one in groups for name, value in one.guess.items()}
    statistics = np.stack([found[name] for name in names], axis=1)
    return xarray.Dataset(
        {
            name: (("parameter", "variable", "time"), one)
            for name, one in zip(("mean", "sd", "mean_error", "sd_error"), statistics, strict=False)
        },
        coords={
            "parameter": names,
            "variable": list(base.variables),
            "time": base.times,
            "value": ("parameter", [values[name] for name in names]),
        },
        attrs={
            "sbml_sdde_sensitivity_format": FORMAT,
            "sbml_sdde_version": VERSION,
            "options": json.dumps(base.options),
            "model": shown_id(model.id),
            "sbml": model.sbml,
        },
    )


def _independent_groups(model: Model, names: list[str]) -> list[list[str]]:
    """Setting a value cuts it off from the formula that gave it. So each name with such a formula goes by itself."""
    initial = network_of(model).initial
    plain = [name for name in names if name in initial and initial[name].op == "number"]
    return [plain] * bool(plain) + [[name] for name in names if name not in plain]


def _unknowns(model: Model, names: list[str]) -> Unknowns:
    for name in names:
        if name.partition(".")[0] not in model.reactions:
            require_symbol(network_of(model), name)
            model.value(name)
    unknowns = Unknowns(model, Bounds(dict.fromkeys(names, (0, 1))), {})
    for name in names:  # Only the shift of a random delay may be left unsaid.
        if name not in unknowns.guess and not name.endswith(".shift"):
            raise ModelError(f"'{name}' has no finite value. Give it one with with_values.")
        unknowns.guess.setdefault(name, 0.0)
    unknowns.model = unknowns.model.with_values(unknowns.in_model(unknowns.guess))
    return unknowns


def _of_mean_field(unknowns: Unknowns, base: RunRecord, options: Mapping[str, Any]) -> dict[str, Floats]:
    """By name, the derivatives of the mean and of the SD, which is zero, by variable and time."""
    network, names = network_of(unknowns.model), [*unknowns.guess]
    formulas = [meaning_of(network, name) for name in base.variables]
    tolerances = Options(options.get("rtol"), options.get("atol"), options.get("dt"))
    solver = CourseSolver(tolerances, options.get("history"), options["seed"])
    periods, symbols = (
        [Period(base.options["start"])],
        {f"unknown {name}": unknowns.symbols[name] for name in names},
    )
    protocol = ExperimentProtocol(unknowns.model, periods, formulas, symbols, solver)
    with quietly():  # The plain run has given all warnings.
        values = {f"unknown {name}": value for name, value in unknowns.guess.items()}
        readings = protocol.differentiate(values, base.times, [*symbols], {}, unlimited_work=True)
    holes = {leaf: symbol(str(row)) for row, leaf in enumerate(protocol.leaves)}
    evaluate = evaluating({TIME: base.times, **dict(zip(holes.values(), readings.values, strict=True))})
    slopes = np.zeros((len(names), 2, *base.mean.shape))
    for row, formula in enumerate(map(substituting(holes), formulas)):
        for hole, partial in partial_derivatives(formula):
            slopes[:, 0, row] += evaluate(partial) * readings.slopes[int(hole.name)].T
    return dict(zip(names, slopes, strict=True))
