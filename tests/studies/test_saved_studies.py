"""Runs and scans as COMBINE archives, which run again to the same numbers."""

import zipfile
from pathlib import Path

import libcombine
import libsedml
import numpy as np
import pandas as pd
import pytest
import tellurium as te
from matplotlib import pyplot
from matplotlib.figure import Figure
from sedml_cases import rerun

import sbml_sdde as sd
from sbml_sdde.adapters import tellurium as plugin
from sbml_sdde.cli import main

LOOP = sd.example("feedback_loop")
GENE = sd.load("compartment c = 2; species M in c = 5; J: => M; k; decay: M => ; c * M; k = 30").with_delay(
    "J", 1, consuming=False
)
RUNS = {
    "sdde": (
        LOOP,
        {"end": 10 / 3, "paths": 40, "noise": "independent", "select": ["X", "max(X, Y)", "fired(R1)"]},
    ),
    "dde": (
        GENE,
        {"method": "dde", "start": 1, "times": [1.5, 2, np.pi], "history": {"M": "2 + time"}, "rtol": 1e-5},
    ),
    "exact": (
        GENE,
        {"method": "exact", "end": 3, "paths": 30, "system_size": 3, "select": "[M]", "seed": 2**61 + 1},
    ),
    "hybrid": (GENE, {"method": "hybrid", "end": 3, "points": 4, "paths": 30}),
    "auto": (sd.example("bursty_gene"), {"method": "auto", "end": 3, "points": 4, "paths": 30}),
    "stochpy": (GENE, {"method": "stochpy-direct", "end": 2, "points": 3, "paths": 3}),
}


def edited(archive, old, new):
    with zipfile.ZipFile(archive) as source:
        members = {name: source.read(name) for name in source.namelist()}
    assert old.encode() in members["study.sedml"]
    members["study.sedml"] = members["study.sedml"].replace(old.encode(), new.encode())
    with zipfile.ZipFile(archive, "w") as copy:
        for name, content in members.items():
            copy.writestr(name, content)
    return archive


@pytest.mark.parametrize(
    "name", [one if one in ("dde", "exact") else pytest.param(one, marks=pytest.mark.slow) for one in RUNS]
)
def test_an_archive_opens_and_runs_again_to_the_digit(name, tmp_path):
    model, options = RUNS[name]
    result = sd.simulate(model, **{"seed": 1} | options)
    result.save(archive := tmp_path / "study.omex")
    assert sd.load_result(archive).paths.equals(result.paths)
    assert sd.load(archive) == model
    report = rerun(archive)
    table = pd.read_csv(tmp_path / "out" / "study.sedml" / "report.csv", float_precision="round_trip")
    np.testing.assert_array_equal(report["time"], result.mean.index)
    for variable in result.mean:
        np.testing.assert_array_equal(report[f"{variable}-mean"], result.mean[variable])
        np.testing.assert_array_equal(table[f"{variable}-sd"], result.sd[variable])
    assert sorted(one.name for one in tmp_path.iterdir()) == ["out", "study.omex"]


@pytest.fixture
def saved(tmp_path):
    result = sd.simulate(GENE, 0, 3, 4, method="exact", paths=30, seed=1)
    result.save(tmp_path / "study.omex")
    return result, tmp_path / "study.omex"


def test_the_libraries_find_an_archive_valid(saved):
    archive = libcombine.CombineArchive()
    assert archive.initializeFromArchive(str(saved[1]))
    master = archive.getMasterFile().getLocation()
    assert libsedml.readSedMLFromString(archive.extractEntryToString(master)).getNumErrors() == 0
    assert "needs sbml-sdde" in archive.extractEntryToString("README.md")
    archive.cleanUp()


def test_tellurium_runs_it_with_the_plugin_and_stops_without(saved, monkeypatch):
    monkeypatch.setattr(pyplot, "show", lambda: None)
    result, archive = saved
    plugin.install()
    try:
        (outcome,) = te.executeCombineArchive(str(archive)).values()
    finally:
        plugin.uninstall()
        pyplot.close("all")
    np.testing.assert_array_equal(outcome["dataGenerators"]["data_2"][:, 0], result.mean["M"])
    np.testing.assert_array_equal(te.getLastReport()["M-sd"], result.sd["M"])
    with pytest.raises(RuntimeError, match="needs-sbml-sdde"):
        te.executeCombineArchive(str(archive))


def test_edits_to_the_sedml_count(saved):
    edited(saved[1], 'outputEndTime="3"', 'outputEndTime="6"')
    report = rerun(edited(saved[1], 'value="30"', 'value="50"'))
    expected = sd.simulate(GENE, 0, 6, 4, method="exact", paths=50, seed=1)
    np.testing.assert_array_equal(report["M-mean"], expected.mean["M"])


@pytest.mark.parametrize("method", ["dde", pytest.param("auto", marks=pytest.mark.slow)])
def test_a_scan_runs_again(method, tmp_path):
    axes = {"J": [0.5, sd.Gamma(2, "k / 60")], "[M]": [0, 5, 10], "k": [100 / 3, 60]}
    grid = sd.scan(GENE, axes, 0, 3, 4, method=method, paths=20, seed=1).isel(k=0)
    sd.save_scan(grid, archive := tmp_path / "scan.omex")
    report = rerun(archive)
    for statistic in ("mean", "sd"):
        np.testing.assert_array_equal(report[f"M-{statistic}"].squeeze(), grid[statistic].squeeze())
    table = pd.read_csv(tmp_path / "out" / "study.sedml" / "report.csv").query("time == 3")
    assert table[["J", "[M]"]].to_numpy().tolist() == [
        [delay, start] for delay in (1, 2) for start in (0, 5, 10)
    ]
    with pytest.raises(RuntimeError, match="needs-sbml-sdde"):
        te.executeCombineArchive(str(archive))
    with pytest.raises(sd.ModelError, match="lacks some times"):
        sd.save_scan(grid.sel(time=3), archive)


def test_the_command_saves_a_scan_with_its_rhythm(tmp_path, monkeypatch):
    monkeypatch.setattr(pyplot, "show", lambda: None)
    flags = ["--vary", "tau=25,30", "--method", "dde", "--end", "2000", "--points", "401", "--rhythm"]
    assert (
        main(["scan", "hes1", *flags, "--out", str(tmp_path / "a.omex"), "--out", str(tmp_path / "a.csv")])
        == 0
    )
    stored = pd.read_csv(tmp_path / "a.csv", comment="#").groupby("tau").first()
    np.testing.assert_allclose(
        rerun(tmp_path / "a.omex", "rhythm")["P-period"].ravel(), stored["P-period"], rtol=1e-14
    )
    plugin.install()
    try:
        te.executeCombineArchive(str(tmp_path / "a.omex"))
    finally:
        plugin.uninstall()
        pyplot.close("all")
    np.testing.assert_allclose(te.getLastReport()["P-period"], stored["P-period"], rtol=1e-14)


@pytest.mark.parametrize("times", [[1, 2, 3], [3]])
def test_the_plot_of_a_scan_that_runs_again_names_its_grid_points(times, tmp_path, monkeypatch):
    drawn = []
    monkeypatch.setattr(Figure, "savefig", lambda figure, *_, **__: drawn.append(figure))
    grid = sd.scan(GENE, {"k": [30, 60], "J": [0.5, 2]}, times=times, method="dde")
    sd.save_scan(grid, archive := tmp_path / "scan.omex")
    rerun(archive)
    ((panel,), (legend,)), means = (drawn[0].axes, drawn[0].legends), grid["mean"].sel(variable="M")
    lines = {text.get_text().strip(): line for text, line in zip(legend.texts, panel.lines, strict=True)}
    if len(times) > 1:
        assert legend.get_title().get_text() == "k,\ndelay of J"
        np.testing.assert_array_equal(lines["60, 0.5"].get_data(), [times, means.sel(k=60, J=0.5)])
    else:
        assert panel.get_xlabel() == "delay of J"
        np.testing.assert_array_equal(lines["60"].get_data(), [[0.5, 2], means.sel(k=60, time=3)])


def test_a_run_that_an_archive_could_not_repeat_is_refused(saved):
    result, archive = saved
    with pytest.raises(sd.ModelError, match="resumes another"):
        sd.simulate(GENE, 3, 4, 2, resume=result).save(archive)
    with pytest.raises(sd.ModelError, match="Python function"):
        sd.simulate(GENE, 0, 1, 2, method="dde", history={"M": np.cos}).save(archive)
    assert sd.load_result(archive).mean.equals(result.mean)


@pytest.mark.filterwarnings("ignore:The archive's results are from")
def test_the_sample_of_format_1_opens_and_runs(tmp_path, capsys):
    archive = tmp_path / "study.omex"
    archive.write_bytes((Path(__file__).parents[1] / "samples" / "study_v1.omex").read_bytes())
    np.testing.assert_allclose(rerun(archive)["M-mean"], sd.load_result(archive).mean["M"], rtol=1e-7)
    assert (
        main(["sedml", "-i", str(edited(archive, "format&quot;: 1", "format&quot;: 2")), "-o", str(tmp_path)])
        == 2
    )
    assert "newer release" in capsys.readouterr().err
