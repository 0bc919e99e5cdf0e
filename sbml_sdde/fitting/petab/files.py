"""PEtab problems of versions 1 and 2, read by the petab library and put into one form."""

import math
import re
import warnings
from collections.abc import Iterable, Iterator, Mapping
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

import pandas

from ...model.model import Model, load, network_of
from ...support.errors import ModelError, suggest
from ...support.files import PathLike, as_path, decode, require_not_an_output
from ..optimise.bounds import are_equal
from ..optimise.priors import Prior

SympyFormula = Any
"""A formula as the petab library parses it: a SymPy expression."""
StatedPeriod = tuple[float, list[tuple[str, SympyFormula]]]
"""A period as the tables state it: its time, and pairs of a target's id and its new value."""
_ID_COLUMNS = {
    "condition": "conditionId",
    "experiment": "experimentId",
    "observable": "observableId",
    "parameter": "parameterId",
    "mapping": "petabEntityId",
}
"""By kind of table, the column that defines its ids."""


class Parameter(NamedTuple):
    nominal: float
    bounds: tuple[float, float] | None
    """The bounds, or None if the parameter is not estimated."""
    prior: Prior | None = None


class Observable(NamedTuple):
    formula: SympyFormula
    noise: SympyFormula
    placeholders: list[str]
    noise_placeholders: list[str]
    scale: str
    is_laplace: bool


class MeasurementRow(NamedTuple):
    model: str
    experiment: str
    observable: str
    time: float
    value: float
    overrides: list[SympyFormula]
    """The row's `observableParameters`: one value for each placeholder of the observable."""
    noise_overrides: list[SympyFormula]


class PetabTables(NamedTuple):
    version: int
    models: dict[str, Model]
    parameters: dict[str, Parameter]
    observables: dict[str, Observable]
    experiments: dict[str, list[StatedPeriod]]
    rows: list[MeasurementRow]
    frame: pandas.DataFrame
    """The measurement table, as it is."""
    aliases: Mapping[str, str] = {}
    """From PEtab's ids to the model's, as the mapping table of version 2 gives them."""


def read_petab_tables(path: PathLike) -> PetabTables:
    if not find_spec("petab"):
        raise ModelError("Reading PEtab needs the petab library. Run: pip install petab")
    import yaml

    if not (file := as_path(path)).is_file():
        raise ModelError(f"There is no file '{path}'. Give the problem's YAML file.")
    require_not_an_output(file)
    try:
        with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
            config = yaml.safe_load(decode(file.read_bytes()))
            if not isinstance(config, dict) or "format_version" not in config:
                raise ModelError("It has no format_version. Give the problem's YAML file.")
            _require_local_files(config, file.parent)
            version = str(config["format_version"]).partition(".")[0]
            if version not in ("1", "2"):
                raise ModelError(
                    f"Its format_version is {config['format_version']}. Versions 1 and 2 can be read."
                )
            return (_read_version_1 if version == "1" else _read_version_2)(config, file.parent)
    except ModelError as error:
        raise ModelError(f"{path}: {error}") from None
    except Exception as error:  # The library lets through whatever pandas, pydantic or its parser raise.
        reason = " ".join(str(error).split())[:400]
        raise ModelError(
            f"{path} is not a valid PEtab problem ({type(error).__name__}: {reason}). Check it with `petablint`."
        ) from error


def _require_local_files(config: dict[str, Any], folder: Path) -> None:
    """Checks that each named file is a local one, since the petab library would download a URL.

    Also refuses required extensions, and removes the others and the visualisation files from `config`.
    """
    for name, extension in dict(config.get("extensions") or {}).items():
        if extension.get("required", True):
            raise ModelError(f"It needs the PEtab extension '{name}', which is not supported.")
    config.pop("extensions", None)
    for part in (config, *config.get("problems", ())):
        part.pop("visualization_files", None)
        for name in _file_names(part):
            if "://" in name:
                raise ModelError(
                    f"It names the address '{name}'. Addresses are not fetched: download the file first."
                )
            if not (folder / name).is_file():
                raise ModelError(f"It names '{name}', but there is no such file beside it. Check the name.")
            require_not_an_output(folder / name)


def _file_names(part: dict[str, Any]) -> Iterator[str]:
    for key, value in part.items():
        if key == "model_files":
            yield from (str(one["location"]) for one in value.values())
        elif key.endswith(("_file", "_files")) and value:
            yield from map(str, value if isinstance(value, list) else [value])


def _require_readable_ids(config: dict[str, Any], folder: Path, models: Iterable[Model]) -> None:
    """Refuses ids such as None and NA, which the petab library reads as blank cells and so would silently skip."""
    symbols = {name for model in models for name in network_of(model).elements}
    for part in (config, *config.get("problems", ())):
        for kind, column in _ID_COLUMNS.items():
            for name in _file_names({key: part[key] for key in part if key.startswith(f"{kind}_file")}):
                read = partial(pandas.read_csv, folder / name, sep="\t", dtype=str)
                words = read(keep_default_na=False).where(read().isna())
                for (_, heading), word in words.stack().dropna().items():
                    is_id = heading.strip() == column or (kind == "condition" and word in symbols)
                    if is_id and word.isidentifier() and heading != "conditionName":
                        raise ModelError(
                            f"In '{name}', the id '{word}' would be read as a blank cell by the petab library. "
                            f"Rename it everywhere, such as to '{word}_'."
                        )


def _read_version_1(config: dict[str, Any], folder: Path) -> PetabTables:
    """Reads version 1 directly, because the petab library's conversion to version 2 loses noise on a log10 scale."""
    from petab import v1
    from petab.v1.math import sympify_petab as parsed

    if len(config["problems"]) != 1 or len(config["problems"][0]["sbml_files"]) != 1:
        raise ModelError(
            "It has several models or problems, which version 1 leaves undefined. Use version 2."
        )
    model = load(folder / config["problems"][0].pop("sbml_files")[0])
    _require_readable_ids(config, folder, [model])
    files = [str(folder / name) for name in _file_names({"parameter_file": config["parameter_file"]})]
    table = v1.get_parameter_df(files)
    problem = v1.Problem.from_yaml(config | {"parameter_file": None}, str(folder))
    for part in (table, problem.observable_df, problem.condition_df):
        _require_distinct(part.index)
    observables = {}
    for name, row in problem.observable_df.iterrows():
        formulas = parsed(row["observableFormula"]), parsed(row["noiseFormula"])
        scale, noise = (
            _text(row, "observableTransformation") or "lin",
            _text(row, "noiseDistribution") or "normal",
        )
        if scale not in ("lin", "log", "log10") or noise not in ("normal", "laplace"):
            raise ModelError(
                f"Observable '{name}' has {noise} noise on a {scale} scale. Give normal or laplace; and lin, "
                "log or log10."
            )
        own, of_noise = (_placeholders(kind, name, formulas) for kind in ("observable", "noise"))
        observables[name] = Observable(*formulas, own, of_noise, scale, noise == "laplace")
    conditions = {
        name: {
            target: parsed(value)
            for target, value in row.items()
            if target != "conditionName" and not _is_blank(value)
        }
        for name, row in problem.condition_df.astype(object).iterrows()
    }
    experiments, rows = {}, []
    for row in problem.measurement_df.to_dict("records"):
        first, second = (_text(row, f"{stage}ConditionId") for stage in ("preequilibration", "simulation"))
        names = [first, second] if first else [second]
        experiments[experiment := " then ".join(names)] = [
            (time, [*look_up_id("condition", name, conditions).items()])
            for time, name in zip((-math.inf, 0.0)[-len(names) :], names, strict=True)
        ]
        overrides = (
            [*map(parsed, v1.split_parameter_replacement_list(row.get(f"{kind}Parameters")))]
            for kind in ("observable", "noise")
        )
        rows.append(
            MeasurementRow(
                "", experiment, row["observableId"], float(row["time"]), float(row["measurement"]), *overrides
            )
        )
    parameters = {name.strip(): _parameter_of_version_1(name, row) for name, row in table.iterrows()}
    return PetabTables(1, {"": model}, parameters, observables, experiments, rows, problem.measurement_df)


def _parameter_of_version_1(name: str, row: Any) -> Parameter:
    nominal, kind = (
        float(row.get("nominalValue", math.nan)),
        _text(row, "objectivePriorType") or "parameterScaleUniform",
    )
    if not int(row["estimate"]):
        return Parameter(nominal, None)
    bounds, stated = (
        (float(row["lowerBound"]), float(row["upperBound"])),
        _text(row, "objectivePriorParameters"),
    )
    if are_equal(*bounds):
        return Parameter(bounds[0], None)
    if not stated and kind.lower().endswith("uniform"):
        return Parameter(nominal, bounds)
    family = kind.removeprefix("parameterScale")
    base = {"log": math.e, "log10": 10}.get(row["parameterScale"]) if family != kind else None
    return Parameter(nominal, bounds, Prior(name, family, [*map(float, stated.split(";"))], bounds, base))


def _parameter_of_version_2(one: Any, has_priors: bool) -> Parameter:
    """If any parameter has a prior, those without one get a uniform prior over their bounds."""
    nominal = math.nan if one.nominal_value is None else one.nominal_value
    if not one.estimate:
        return Parameter(nominal, None)
    if are_equal(one.lb, one.ub):
        return Parameter(one.lb, None)
    bounds, family = (one.lb, one.ub), one.prior_distribution
    if not (family or (has_priors and math.isfinite(one.ub - one.lb))):
        return Parameter(nominal, bounds)
    return Parameter(
        nominal, bounds, Prior(one.id, family or "uniform", one.prior_parameters or [*bounds], bounds)
    )


def _placeholders(kind: str, observable: str, formulas: tuple[SympyFormula, SympyFormula]) -> list[str]:
    pattern = re.compile(rf"{kind}Parameter(\d+)_{re.escape(observable)}")
    found = (pattern.fullmatch(one.name) for formula in formulas for one in formula.free_symbols)
    count = max((int(one[1]) for one in found if one), default=0)
    return [f"{kind}Parameter{number}_{observable}" for number in range(1, count + 1)]


def _read_version_2(config: dict[str, Any], folder: Path) -> PetabTables:
    from petab import v2

    models = {}
    for name, file in config["model_files"].items():
        if file["language"] != "sbml":
            raise ModelError(f"Model '{name}' is written in {file['language']}. Export it as SBML.")
        models[name] = load(folder / file["location"])
    _require_readable_ids(config, folder, models.values())
    problem = v2.Problem.from_yaml(config, str(folder))
    for elements in (problem.parameters, problem.observables, problem.conditions, problem.experiments):
        _require_distinct(pandas.Index([one.id for one in elements]))
    parameters = {
        one.id: _parameter_of_version_2(one, problem.has_map_objective) for one in problem.parameters
    }
    observables = {
        one.id: Observable(
            one.formula,
            one.noise_formula,
            [*map(str, one.observable_placeholders)],
            [*map(str, one.noise_placeholders)],
            "log" if one.noise_distribution.value.startswith("log") else "lin",
            one.noise_distribution.value.endswith("laplace"),
        )
        for one in problem.observables
    }
    conditions = {
        one.id: [(change.target_id, change.target_value) for change in one.changes]
        for one in problem.conditions
    }
    experiments: dict[str, list[StatedPeriod]] = {"": [(0.0, [])]}
    for experiment in problem.experiments:
        experiments[experiment.id] = [
            (
                period.time,
                [
                    change
                    for name in period.condition_ids
                    for change in look_up_id("condition", name, conditions)
                ],
            )
            for period in experiment.sorted_periods
        ]
    only = next(iter(models)) if len(models) == 1 else ""
    rows = [
        MeasurementRow(
            one.model_id or only,
            one.experiment_id or "",
            one.observable_id,
            one.time,
            one.measurement,
            one.observable_parameters,
            one.noise_parameters,
        )
        for one in problem.measurements
    ]
    frame = problem.measurement_df.drop(columns="index", errors="ignore") if rows else None
    aliases = {one.petab_id: one.model_id for one in problem.mappings if one.model_id}
    return PetabTables(2, models, parameters, observables, experiments, rows, frame, aliases)


def look_up_id(kind: str, name: str, known: Mapping[str, Any]) -> Any:
    if name not in known:
        raise ModelError(f"There is no {kind} '{name}'. {suggest(name, filter(None, known))}")
    return known[name]


def _require_distinct(ids: pandas.Index) -> None:
    for name in ids[ids.duplicated()][:1]:
        raise ModelError(f"'{name}' is defined twice. Keep one.")


def _text(row: Any, column: str) -> str:
    return "" if _is_blank(value := row.get(column)) else str(value).strip()


def _is_blank(value: object) -> bool:
    return bool(pandas.isna(value)) or str(value).strip().lower() in ("", "nan")
