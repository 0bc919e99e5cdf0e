"""Results as CSV, as NetCDF and in archives. docs/formats.md defines them."""

import base64
import csv
import errno
import gzip
import io
import json
import os
import shutil
import zipfile
import zlib
from collections.abc import Mapping
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from ..sedml.archive import require_libraries, stored_results, write_archive
from ..sedml.vocabulary import Readout
from ..sedml.writing import Study
from ..support.errors import ModelError
from ..support.files import PathLike, as_path, decode, replacing, require_writable
from .record import RunRecord

FORMAT = 2
_FORMAT_KEY = "sbml_sdde_format"
_VERSION_KEY = "sbml_sdde_version"
_HDF5_SIGNATURE = b"\x89HDF"


def require_result_path(path: PathLike, *, may_be_archive: bool = True) -> None:
    suffix = as_path(path).suffix.lower()
    if suffix not in (".csv", ".nc", *[".omex"] * may_be_archive):
        archive = ", or in .omex (also the model and SED-ML, to run it again)" * may_be_archive
        raise ModelError(
            f"Cannot write '{path}': end the name in .csv (statistics) or .nc (also any kept paths){archive}."
        )
    require_writable(path)
    if suffix != ".csv":  # After a run, its paths may leave no room to load the libraries.
        for library in ("xarray", "h5py", "h5netcdf"):
            import_module(library)
    if suffix == ".omex":
        require_libraries()


def is_archive(path: PathLike) -> bool:
    return as_path(path).suffix.lower() == ".omex"


def write_record(record: RunRecord, path: PathLike) -> None:
    require_result_path(path)
    if is_archive(path):
        readouts = [Readout(kind, name) for name in record.variables for kind in ("mean", "sd")]
        study = Study(record.sbml, record.options, record.version, readouts)
        write_archive(path, study, csv_table(record), partial(_write_netcdf, record))
        return
    with replacing(path) as scratch:
        if Path(path).suffix.lower() == ".csv":
            scratch.write_text(csv_table(record) + _csv_provenance(record), encoding="utf-8", newline="\n")
        else:
            _write_netcdf(record, scratch)


def read_record(path: PathLike) -> RunRecord:
    source = as_path(path)
    try:
        with source.open("rb") as file:
            signature = file.read(4)
        if signature.startswith(b"PK"):
            return _read_netcdf(stored_results(source))
        return (
            _read_netcdf(source) if signature == _HDF5_SIGNATURE else _read_csv(decode(source.read_bytes()))
        )
    except ModelError as error:
        raise ModelError(f"{path}: {error}") from None
    except FileNotFoundError:
        raise ModelError(f"There is no file '{path}'. Check the path.") from None
    except (
        OSError,
        KeyError,
        ValueError,
        IndexError,
        EOFError,
        zlib.error,
        zipfile.BadZipFile,
        csv.Error,
    ) as error:
        raise ModelError(f"{path}: the file is damaged or is not a saved result ({error}).") from None


def csv_table(record: RunRecord) -> str:
    header = ["time", *(f"{name}-{statistic}" for name in record.variables for statistic in ("mean", "sd"))]
    columns = np.stack([record.mean, record.sd], axis=1).reshape(-1, len(record.times))
    rows = np.vstack([record.times, columns]).T.tolist()
    csv.writer(text := io.StringIO(), lineterminator="\n").writerows([header, *rows])
    return text.getvalue()


def _csv_provenance(record: RunRecord) -> str:
    """Comes last, so that the header stays on the first line."""
    entries = {
        _FORMAT_KEY: str(FORMAT),
        _VERSION_KEY: record.version,
        **{key: json.dumps(value) for key, value in record.options.items()},
        "diagnostics": _diagnostics(record),
        "model": record.model_id,
        "sbml": record.sbml,
    }
    return as_comments(entries)


def as_comments(entries: Mapping[str, object]) -> str:
    packed = base64.b64encode(gzip.compress(str(entries["sbml"]).encode(), mtime=0)).decode()
    return "".join(f"# {key}: {text}\n" for key, text in {**entries, "sbml": packed}.items())


def _read_csv(text: str) -> RunRecord:
    lines = [line for line in text.splitlines() if line.strip()]
    comments = (line[1:].partition(":") for line in lines if line.startswith("#"))
    entries = {key.strip(): value.strip() for key, _, value in comments}
    _require_known_format(entries.pop(_FORMAT_KEY, None))
    header, *rows = csv.reader(io.StringIO("\n".join(line for line in lines if not line.startswith("#"))))
    table = np.array(rows, dtype=float).T
    variables = tuple(name.removesuffix("-mean") for name in header[1::2])
    version, model_id = entries.pop(_VERSION_KEY), entries.pop("model")
    sbml = gzip.decompress(base64.b64decode(entries.pop("sbml"))).decode()
    diagnostics = _read_diagnostics(entries.pop("diagnostics", None))
    options = {key: json.loads(value) for key, value in entries.items()}
    paths = np.empty((len(variables), 0, len(rows)))
    return RunRecord(
        variables, table[0], table[1::2], table[2::2], paths, model_id, sbml, options, version, **diagnostics
    )


def _write_netcdf(record: RunRecord, path: Path) -> None:
    import xarray

    # Variables are a dimension, because ids such as `time` or `[X]` cannot name NetCDF variables.
    dataset = xarray.Dataset(
        {
            "mean": (("variable", "time"), record.mean),
            "sd": (("variable", "time"), record.sd),
            "paths": (("variable", "path", "time"), record.paths),
        },
        coords={"variable": list(record.variables), "time": record.times},
        attrs={
            _FORMAT_KEY: FORMAT,
            _VERSION_KEY: record.version,
            "options": json.dumps(dict(record.options)),
            "diagnostics": _diagnostics(record),
            "model": record.model_id,
            "sbml": record.sbml,
        },
    )
    write_dataset(dataset, path)


def write_dataset(dataset: Any, path: Path) -> None:
    """In memory first, if a copy fits there: HDF5 crashes the process when a disk fills up under it."""
    from ..support.memory import free_bytes

    if 2.5 * dataset.nbytes < free_bytes():
        buffer = io.BytesIO()
        dataset.to_netcdf(buffer, engine="h5netcdf")
        path.write_bytes(buffer.getbuffer())
    elif 1.1 * dataset.nbytes + 2**20 < shutil.disk_usage(path.parent).free:
        dataset.to_netcdf(path, engine="h5netcdf")
    else:
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))


def _read_netcdf(path: Path | io.BytesIO) -> RunRecord:
    import xarray

    with xarray.open_dataset(path, engine="h5netcdf") as dataset:
        attrs = dataset.attrs
        _require_known_format(attrs.get(_FORMAT_KEY))
        variables = tuple(map(str, dataset["variable"].values))
        times, mean, sd, paths = (dataset[name].values for name in ("time", "mean", "sd", "paths"))
        options = json.loads(attrs["options"])
        return RunRecord(
            variables,
            times,
            mean,
            sd,
            paths,
            attrs["model"],
            attrs["sbml"],
            options,
            attrs[_VERSION_KEY],
            **_read_diagnostics(attrs.get("diagnostics")),
        )


def _diagnostics(record: RunRecord) -> str:
    optional = {
        key: value for key in ("reason", "asked_for", "values_set") if (value := getattr(record, key))
    }
    return json.dumps({"doubts": record.doubts, "met_zero": dict(record.met_zero), **optional})


def _read_diagnostics(text: str | None) -> dict[str, Any]:
    """Format 1 has none."""
    if text is None:
        return {}
    found = json.loads(text)
    return {
        "doubts": tuple(found["doubts"]),
        "met_zero": found["met_zero"],
        "reason": found.get("reason", ""),
        "asked_for": found.get("asked_for", {}),
        "values_set": tuple(found.get("values_set", ())),
    }


def _require_known_format(found: str | int | None) -> None:
    if found is None:
        raise ModelError(
            "the file is not a saved result. Give one that `Result.save` or `run --out` wrote; "
            "open a scan with xarray or pandas, after unpacking it if it is an archive."
        )
    if int(found) > FORMAT:
        raise ModelError(f"the result has format {found}, from a newer release. Upgrade sbml-sdde.")
