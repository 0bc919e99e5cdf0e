import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray
from matplotlib import pyplot

import sbml_sdde as sd

SAMPLES = Path(__file__).parents[1] / "samples"


@pytest.fixture(scope="module")
def result():
    return sd.simulate(
        sd.example("feedback_loop"), 0, 3, 31, paths=500, seed=2**70, keep=200, select=["X", "[Y]"]
    )


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


def test_frames_share_nothing_that_a_user_can_change():
    def run(end=3, select=("X", "Y")):
        return sd.simulate(sd.example("feedback_loop"), 0, end, 4, paths=2, seed=1, select=select)

    expected, changed = run().mean.copy(), run().mean
    changed.index.name, changed.columns.name, changed.iloc[0, 0] = "hours", "species", -1
    pd.testing.assert_frame_equal(run().mean, expected)
    assert (expected.index.name, expected.columns.name) == ("time", None)
    assert run(end=6).mean.index.tolist() == [0, 2, 4, 6]
    assert run(end=6, select=("Y", "X")).mean.columns.tolist() == ["Y", "X"]


def test_labels(result):
    assert result.mean.index.name == "time"
    assert result.mean.index[3] == 0.3
    assert dict(result["X"].sizes) == {"path": 200, "time": 31}
    assert list(result.paths) == list(result.sd) == ["X", "[Y]"]
    with pytest.raises(KeyError, match=r"Did you mean '\[Y\]'"):
        result["Y"]


@pytest.mark.parametrize(("name", "kept"), [("run.nc", 200), ("résumé.CSV", 0)])
def test_saved_results_come_back_exactly(result, name, kept, tmp_path):
    result.save(tmp_path / name)
    loaded = sd.load_result(tmp_path / name)
    assert loaded.mean.equals(result.mean)
    assert loaded.sd.equals(result.sd)
    assert loaded.paths.identical(result.paths.isel(path=slice(kept)))
    assert (loaded.options, loaded.seed, loaded.version) == (result.options, 2**70, sd.__version__)
    assert loaded.model.sbml == result.model.sbml


def test_a_result_without_paths_can_be_saved(tmp_path):
    result = sd.simulate(sd.example("closed_loop"), 0, 1, 2, paths=1, keep=0)
    result.save(tmp_path / "run.nc")
    assert sd.load_result(tmp_path / "run.nc").mean.equals(result.mean)


def test_other_tools_read_the_files(result, tmp_path):
    result.save(tmp_path / "run.csv")
    result.save(tmp_path / "run.nc")
    table = pd.read_csv(tmp_path / "run.csv", comment="#")
    assert list(table) == ["time", "X-mean", "X-sd", "[Y]-mean", "[Y]-sd"]
    np.testing.assert_allclose(table["[Y]-sd"], result.sd["[Y]"], rtol=1e-14)
    with xarray.open_dataset(tmp_path / "run.nc") as dataset:
        np.testing.assert_array_equal(dataset["paths"].sel(variable="X"), result["X"])


@pytest.mark.parametrize("suffix", ["csv", "nc"])
def test_the_samples_of_format_2_open_whole(suffix):
    loaded = sd.load_result(SAMPLES / f"result_v2.{suffix}")
    stored = pd.read_csv(SAMPLES / "result_v2.csv", comment="#", index_col=0)
    np.testing.assert_allclose(loaded.mean, stored[["X-mean", "Y-mean"]], rtol=1e-14)
    assert loaded.met_zero.to_dict() == {"X": 0.375, "Y": 0.5}
    assert len(loaded.doubts) == 1
    assert "of the paths ran out of 'Y'" in loaded.doubts[0]
    assert (loaded.seed, loaded.model.id, "diagnostics" in loaded.options) == (7, "bistable", False)


@pytest.mark.parametrize("suffix", ["csv", "nc"])
def test_the_samples_of_format_1_open_whole(suffix):
    loaded = sd.load_result(SAMPLES / f"result_v1.{suffix}")
    stored = pd.read_csv(SAMPLES / "result_v1.csv", comment="#", index_col=0)
    np.testing.assert_allclose(loaded.mean, stored[["A-mean", "[B]-mean"]], rtol=1e-14)
    np.testing.assert_allclose(loaded.sd, stored[["A-sd", "[B]-sd"]], rtol=1e-14)
    assert (loaded.seed, loaded.version, loaded.options["history"], loaded.options["dt"]) == (
        7,
        "0.1.0",
        {"A": 4},
        0.01,
    )
    assert loaded.model == sd.load(SAMPLES / "annotation_v1.xml")
    assert (loaded.doubts, len(loaded.met_zero)) == ((), 0)
    if suffix == "nc":
        np.testing.assert_allclose(loaded["[B]"].mean("path"), stored["[B]-mean"])


def test_unknown_and_damaged_files(result, tmp_path):
    result.save(tmp_path / "run.nc")
    contents = {
        "newer release": (SAMPLES / "result_v1.csv").read_bytes().replace(b"format: 1", b"format: 99"),
        "not a saved result": b"time,X\n0,1\n",
        "damaged": (tmp_path / "run.nc").read_bytes()[:3000],
    }
    for message, content in contents.items():
        (tmp_path / "other").write_bytes(content)
        with pytest.raises(sd.ModelError, match=message):
            sd.load_result(tmp_path / "other")


@pytest.mark.parametrize("name", ["run.nc", "run.csv"])
@pytest.mark.slow
def test_a_write_that_runs_out_of_room_leaves_the_old_file(name, tmp_path):
    resource = pytest.importorskip("resource")
    (tmp_path / name).write_text("old")
    process = subprocess.run(
        [
            sys.executable,
            "-B",
            "-m",
            "sbml_sdde",
            "run",
            "closed_loop",
            "--paths",
            "16",
            "--out",
            tmp_path / name,
        ],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (4000, 4000)),
        capture_output=True,
        text=True,
    )
    assert (process.returncode, process.stderr.count("\n")) == (2, 1)
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [(name, "old")]


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda r: r.plot(ax=pyplot.subplots(2)[1]), "one Matplotlib Axes"),
        (lambda r: r.plot([]), "an id or a list of ids"),
        (lambda r: r.plot(overlay=sd.simulate(r.model, 0, 1, 2, method="dde")), r"overlay has no '\[Y\]'"),
        (lambda r: r.histogram(2, "X"), "2 is not the id"),
        (lambda r: r.save(None), "not a file name"),
        (lambda r: r.save("x" * 300 + ".csv"), "too long"),
        (lambda r: r.model.save("run.csv"), "Cannot write SBML"),
        (lambda r: sd.load(SAMPLES / "result_v1.nc"), "load_result"),
        (lambda r: sd.load(SAMPLES / "result_v1.csv"), "load_result"),
    ],
)
def test_mistakes(result, mistake, message):
    with pytest.raises(sd.ModelError, match=message):
        mistake(result)


def test_the_plot_shows_mean_band_and_paths(result):
    panel = result.plot(samples=2).axes[1]
    assert panel.get_ylabel() == "[Y]"
    drawn = [line.get_ydata() for line in panel.lines]
    np.testing.assert_array_equal(drawn, [*result["[Y]"].values[:2], result.mean["[Y]"]])
    assert panel.collections[0].get_paths()[0].vertices[:, 1].max() == (result.mean + result.sd)["[Y]"].max()


def test_names_stay_text_in_plots():
    model = sd.example("closed_loop").sbml.replace(
        'id="closed_loop" name="Closed loop"', r'name="$\bad &lt; 5$"'
    )
    result = sd.simulate(model.replace('"A"', '"_A"').replace("> A <", "> _A <"), 0, 1, 2, paths=2)
    figure = result.plot()
    figure.canvas.draw()
    assert figure.get_suptitle().startswith(r"\$\bad < 5\$")
    legend = result.plot(ax=pyplot.subplots()[1]).axes[0].get_legend()
    assert [label.get_text().strip() for label in legend.get_texts()] == ["_A (molecules)", "B (molecules)"]


@pytest.mark.parametrize("time", [0, 1.5, None])
def test_a_histogram_counts_the_kept_paths(result, time):
    bars = result.histogram("X", time).axes[0].patches
    assert sum(bar.get_height() for bar in bars) == 200
    assert bars[0].get_x() <= result["X"].sel(time=3 if time is None else time).min() + 1e-9


def test_a_histogram_needs_an_output_time(result):
    with pytest.raises(sd.ModelError, match=r"nearest is 1\.5"):
        result.histogram("X", 1.52)


def test_the_deterministic_solution_can_be_overlaid(result):
    mean_field = sd.simulate(result.model, 0, 3, 301, method="dde", select=["[Y]", "X"])
    line = result.plot(overlay=mean_field).axes[0].lines[-1]
    assert (line.get_label(), line.get_linestyle()) == ("dde", "--")
    np.testing.assert_array_equal(line.get_ydata(), mean_field.mean["X"])


def test_the_sample_with_a_reason_opens_whole():
    result = sd.load_result(SAMPLES / "result_v2_auto.csv")
    assert (result.method, result.mean.shape) == ("exact", (3, 4))
    assert result.reason.startswith("'Off' has too few molecules")
