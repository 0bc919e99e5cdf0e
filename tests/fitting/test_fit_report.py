"""What a fit shows and saves, and the command."""

from pathlib import Path

import numpy as np
import pandas
import pytest
from builder import build
from lxml import html

import sbml_sdde as sd
from sbml_sdde.cli import main

NAME = "<b>$a_$ & co"
MODEL = build("make: => X; k", species={"X": 0}, parameters={"k": 1}).with_delay("make", 1, consuming=False)
TIMES = np.arange(1.0, 9)
DATA = pandas.DataFrame({"time": TIMES, NAME: 6 * np.maximum(TIMES - 2.5, 0) + 0.3 * (-1) ** TIMES})
BOUNDS = {"make": (0.1, 6), "k": (0.1, 10)}
OPTIONS = {"observables": {NAME: "2 * X"}, "seed": 1, "starts": 2}


@pytest.fixture(scope="module")
def fit():
    return sd.fit(MODEL, DATA, BOUNDS, system_size=50, **OPTIONS)


def test_the_figure_has_data_model_residuals_and_profiles(fit):
    data, residuals, *profiles, waterfall = fit.plot().axes
    np.testing.assert_array_equal(data.lines[0].get_xydata(), DATA)
    times, curve = data.lines[-1].get_data()
    np.testing.assert_allclose(
        curve, 2 * fit.values["k"] * np.maximum(times - fit.values["make"], 0), atol=1e-6
    )
    expected = (DATA[NAME] - np.interp(TIMES, times, curve)) / fit.sd[NAME]
    np.testing.assert_allclose(residuals.lines[0].get_ydata(), expected, atol=1e-4)
    assert [one.get_xlabel() for one in profiles] == list(BOUNDS)
    assert sum(len(line.get_xdata()) for line in waterfall.lines) == len(fit.starts)
    assert data.get_ylabel() == NAME.replace("$", r"\$")


def test_the_report_needs_no_other_file_and_keeps_names_as_text(fit, tmp_path):
    fit.save(tmp_path / "fit.html")
    page = html.parse(tmp_path / "fit.html").getroot()
    assert all(link.startswith("data:") for _, _, link, _ in page.iterlinks())
    for shown in (page.text_content(), html.fromstring(fit._repr_html_()).text_content(), str(fit)):
        assert NAME in shown
        assert f"{fit.values['make']:.4g}" in shown
    with pytest.raises(sd.ModelError, match=r"\.html"):
        fit.save(tmp_path / "fit.pdf")


def test_the_table_has_the_format_of_its_sample(fit, tmp_path):
    fit.save(tmp_path / "fit.csv")
    paths = tmp_path / "fit.csv", Path(__file__).parent.parent / "samples" / "fit_v1.csv"
    saved, sample = (pandas.read_csv(path, comment="#", index_col="parameter") for path in paths)
    pandas.testing.assert_frame_equal(saved, sample, rtol=1e-3)
    assert saved["value"].to_dict() == pytest.approx(fit.values, rel=1e-15)
    assert all("# sbml_sdde_fit_format: 1" in path.read_text() for path in paths)


def test_the_fitted_model_is_ready_to_compare(fit):
    report = sd.compare(fit.model, 0, 8, 3, paths=200, seed=1)
    assert report.agrees
    assert report.results["exact"].options["system_size"] == 50


def test_the_command_gives_the_same_fit(fit, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    MODEL.save("model.xml")
    DATA.rename(columns={NAME: "y"}).to_excel("data.xlsx", index=False)
    flags = "model.xml data.xlsx --bounds make=0.1:6 k=0.1:10 --observable y=2*X --seed 1 --starts 2 --system-size 50"
    assert main(f"fit {flags} --out fit.csv --out fitted.xml --plot fit.png".split()) == 0
    assert "95% interval" in capsys.readouterr().out
    assert pandas.read_csv("fit.csv", comment="#")["value"].tolist() == pytest.approx([*fit.values.values()])
    assert sd.load("fitted.xml").value("k") == pytest.approx(fit.values["k"])
    assert Path("fit.png").stat().st_size > 10_000


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("hes1", "Give a table and bounds"),
        ("hes1 data.csv --bounds tau=3", "LOW:HIGH"),
        ("hes1 data.csv --bounds tau=1:3 --out data.csv", "would replace the data"),
        ("hes1 data.csv --bounds tau=1:3 --out fit.nc", ".html"),
        ("problem.yaml --set k=1", "names its own model"),
    ],
)
def test_a_wrong_command_names_the_cause(flags, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["fit", *flags.split()]) == 2
    assert message in capsys.readouterr().err
