"""The COMBINE archive of a study: its model, its SED-ML, its results, and a page on how to run it again."""

import io
import zipfile
from collections.abc import Callable
from pathlib import Path

from ..support.errors import ModelError, require_memory
from ..support.files import PathLike, replacing
from .vocabulary import library
from .writing import MODEL_FILE, Study, as_sedml, require_repeatable

SEDML_FILE, RESULTS_FILE, TABLE_FILE = "study.sedml", "results.nc", "results.csv"
_COMBINE, _MEDIA = "http://identifiers.org/combine.specifications/", "http://purl.org/NET/mediatypes/"
_FORMATS = {
    ".": f"{_COMBINE}omex",
    MODEL_FILE: f"{_COMBINE}sbml",
    SEDML_FILE: f"{_COMBINE}sed-ml",
    RESULTS_FILE: f"{_MEDIA}application/x-netcdf",
    TABLE_FILE: f"{_MEDIA}text/csv",
    "README.md": f"{_MEDIA}text/markdown",
}
_README = f"""# A study made with sbml-sdde

{{needs}}

To run it again, install sbml-sdde with its `omex` extra{{extras}}. Then, with this archive's own name:

    sbml-sdde sedml -i study.omex -o out

Or in Tellurium:

    import tellurium as te
    from sbml_sdde.adapters import tellurium as plugin

    plugin.install()
    te.executeCombineArchive("study.omex")

| File | Content |
|---|---|
| `{MODEL_FILE}` | The model, with its delays as annotations |
| `{SEDML_FILE}` | The method, its options and the seed |
| `{TABLE_FILE}` | The means and standard deviations |
| `{RESULTS_FILE}` | All results, for xarray |
"""


def require_libraries() -> None:
    for name in ("libsedml", "libcombine"):
        library(name)


def write_archive(path: PathLike, study: Study, table: str, write_results: Callable[[Path], None]) -> None:
    require_repeatable(study.options)
    extras = " and its `stochpy` extra" * study.options["method"].startswith("stochpy")
    texts = {
        "manifest.xml": _manifest(),
        "README.md": _README.format(needs=study.needs, extras=extras),
        MODEL_FILE: study.sbml,
        SEDML_FILE: as_sedml(study),
        TABLE_FILE: table,
    }
    with replacing(path) as scratch:
        results = scratch.with_suffix(".nc.part")
        try:
            write_results(results)
            with zipfile.ZipFile(scratch, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
                for name, text in texts.items():
                    archive.writestr(name, text)
                archive.write(results, RESULTS_FILE)
        finally:
            results.unlink(missing_ok=True)


def stored_results(path: Path) -> io.BytesIO:
    with zipfile.ZipFile(path) as archive:
        if RESULTS_FILE not in archive.namelist():
            raise ModelError(
                f"the archive holds no results of ours. Run it with: sbml-sdde sedml -i {path} -o out"
            )
        require_memory(
            2 * archive.getinfo(RESULTS_FILE).file_size, "Unpacking the results", f"Unpack {TABLE_FILE}."
        )
        return io.BytesIO(archive.read(RESULTS_FILE))


def _manifest() -> str:
    libcombine = library("libcombine")
    manifest = libcombine.CaOmexManifest()
    for location, kind in _FORMATS.items():
        content = manifest.createContent()
        content.setLocation(location)
        content.setFormat(kind)
        content.setMaster(location == SEDML_FILE)
    return str(libcombine.writeOMEXToString(manifest))
