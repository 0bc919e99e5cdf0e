"""Small PEtab problems. A table is written with | between cells, and / between rows."""

import warnings

import yaml

import sbml_sdde as sd


def problem(folder, model, version=2, **tables):
    model.save(folder / "model.xml")
    for name, text in tables.items():
        rows = (row.strip().replace("|", "\t") for row in text.split(" / "))
        (folder / f"{name}.tsv").write_text("\n".join(rows) + "\n")
    files = {f"{name}_files": [f"{name}.tsv"] for name in tables}
    if version == 1:
        config = {"format_version": 1, "parameter_file": files.pop("parameter_files")[0]}
        config["problems"] = [files | {"sbml_files": ["model.xml"]}]
    else:
        config = {
            "format_version": "2.0.0",
            "model_files": {"m": {"language": "sbml", "location": "model.xml"}},
        } | files
    (folder / "problem.yaml").write_text(yaml.safe_dump(config))
    return sd.load_petab(folder / "problem.yaml")


def experiment(folder, model, periods, times, formula="X", parameter="g|0|9|0.5|true", **tables):
    """`periods` has the changes by time."""
    changes = [
        f"c{n}|{name}|{value}" for n, one in enumerate(periods.values()) for name, value in one.items()
    ]
    starts = [f"e|{time}|{f'c{n}' * bool(one)}" for n, (time, one) in enumerate(periods.items())]
    own = {
        "parameter": f"parameterId|lowerBound|upperBound|nominalValue|estimate / {parameter}",
        "experiment": " / ".join(["experimentId|time|conditionId", *starts]),
        "observable": f"observableId|observableFormula|noiseFormula / y|{formula}|1",
        "measurement": " / ".join(
            ["observableId|experimentId|time|measurement", *(f"y|e|{one}|1" for one in times)]
        ),
    }
    own |= {"condition": " / ".join(["conditionId|targetId|targetValue", *changes])} if changes else {}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The parameter table has 'g'")
        return problem(folder, model, **own | tables)
