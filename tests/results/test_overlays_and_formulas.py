"""Formulas in `select`, measurements over a plot, and rhythms."""

import numpy as np
import pandas as pd
import pytest
from checks import assert_moments

import sbml_sdde as sd
from sbml_sdde.cli import main
from sbml_sdde.results.rhythm import Rhythm

DECAY = sd.load("compartment c = 2; species A in c = 500, B in c = 0; J: A => B; c * A").with_delay(
    "J", 1, consuming=True
)
CLOCK = sd.load(
    "species X = 1; X' = -pi / (2 * tau) * delay(X, tau); X = a * cos(pi * time / (2 * tau)); tau = 1; a = 3"
)


@pytest.mark.parametrize("method", ["exact", "sdde", pytest.param("hybrid", marks=pytest.mark.slow)])
def test_a_formula_has_the_noise_of_its_own_paths(method):
    select = ["A + B", "fired(J) - 2 * [B]", "A"]
    result = sd.simulate(DECAY, 0, 2, 3, method=method, select=select, paths=1000, seed=1)
    waiting = np.exp(-1) - np.exp(-2)
    assert list(result.mean) == select
    for name, mean in (("A + B", 1000 * (1 - waiting)), ("fired(J) - 2 * [B]", 1000 * waiting)):
        assert_moments(result[name][:, 2], mean, np.sqrt(1000 * waiting * (1 - waiting)))


def test_a_formula_is_saved_resumed_and_differentiated(tmp_path):
    model, name = DECAY.with_values({"A": 10}), "max(A, 1) * time"
    first = sd.simulate(model, 0, 1, 2, method="dde", select=name)
    first.save(tmp_path / "run.csv")
    loaded = sd.load_result(tmp_path / "run.csv")
    later = sd.simulate(loaded.model, 1, 2, 2, resume=loaded)
    assert later.mean[name][2] == pytest.approx(20 * np.exp(-2))
    slope = sd.sensitivity(model, "A", 0, 2, 3, method="dde", select=name)["mean"]
    assert slope.sel(time=2).item() == pytest.approx(2 * np.exp(-2))


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("A + C", "'A \\+ C' uses the unknown id 'C'"),
        ("A ** 2", "power"),
        ("A, B", "as a list"),
        ("2 * fired(K)", "fired"),
    ],
)
def test_a_faulty_formula_is_named(name, message):
    with pytest.raises(sd.ModelError, match=message):
        sd.simulate(DECAY, method="dde", select=name)


def test_measurements_are_drawn_on_their_variables():
    result = sd.simulate(DECAY, 0, 2, 3, method="dde", select=["A", "A + B"])
    table = pd.DataFrame({"time": [1, 5, 2], "A + B": [400, "<30", 700], "[B]": [1, 2, 3]})
    table["A + B-sd"] = [10, None, 20]
    second, first = result.plot(overlay=table).axes
    assert len(first.lines) == 1
    assert [line.get_xydata().tolist() for line in second.lines[1:]] == [[[1, 400], [2, 700]], [[5, 30]]]
    with pytest.raises(sd.ModelError, match="none of 'A'"):
        result.plot("A", overlay=table)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time,A (nM)\n1,200\n", "'A' in nM, but that is the amount, in a compartment of size 2"),
        ("time,A\nh,nmol/L\n1,200\n", "For the concentration, name it '\\[A\\]'"),
        ("time,[A] (µM)\n1,0.2\n", "in uM, but the model has it in nM"),
    ],
)
def test_a_unit_that_the_symbol_does_not_have_warns_in_plots_and_fits(text, message, tmp_path):
    model = DECAY.with_options(system_size="nM in 2 pL")
    (path := tmp_path / "data.csv").write_text(text + "2,90\n3,30\n", encoding="utf-8")
    result = sd.simulate(model, 0, 2, 3, method="dde", select=["A", "[A]"])
    with pytest.warns(sd.AccuracyWarning, match=message):
        result.plot(overlay=path)
    with pytest.warns(sd.AccuracyWarning, match=message):
        sd.log_likelihood(model, path)
    path.write_text("time,[A] (nM)\n1,200\n")
    result.plot(overlay=path)


def test_a_bare_sd_belongs_to_the_column_before_it(tmp_path):
    (path := tmp_path / "data.csv").write_text("time,A mean,SD,B,SEM\n1,400,10,50,2\n")
    panels = sd.simulate(DECAY, 0, 2, 3, method="dde").plot(overlay=path).axes
    bars = [one.collections[-1].get_segments()[0][:, 1].tolist() for one in panels]
    assert bars == [[390, 410], [48, 52]]
    path.write_text("time,SD,A\n1,10,400\n")
    with pytest.raises(sd.ModelError, match="'SD', which follows no measurements"):
        sd.simulate(DECAY, 0, 2, 3, method="dde").plot(overlay=path)


def test_a_path_that_has_come_to_rest_has_no_period():
    times = np.arange(200.0)
    assert np.isnan(Rhythm(times, 5 + 1e-8 * np.sin(times)[None]).period)
    assert Rhythm(times, 5 + 1e-4 * np.sin(times)[None]).period == pytest.approx(2 * np.pi)


def test_the_plot_of_a_scan_explains_a_rhythm_that_is_too_slow():
    notes = [
        sd.plot_scan(sd.scan(CLOCK, {"tau": [1, tau]}, 0, 20, 401, method="dde", rhythm=True)).get_supxlabel()
        for tau in (1.2, 30)
    ]
    assert notes[0] == ""
    assert "needs a longer run" in notes[1]


def test_the_command_takes_formulas_and_an_overlay(tmp_path, capsys):
    (tmp_path / "data.csv").write_text('time,"max(M, P)"\n1,90\n')
    flags = [
        "--select",
        "M,max(M, P)",
        "--overlay",
        str(tmp_path / "data.csv"),
        "--plot",
        str(tmp_path / "a.png"),
    ]
    assert main(["run", "hes1", "--method", "dde", *flags]) == 0
    assert capsys.readouterr().out.startswith('time,M-mean,M-sd,"max(M, P)-mean"')


def test_a_scan_finds_period_and_amplitude_against_the_delay():
    grid = sd.scan(CLOCK, {"tau": [1, 1.5], "a": [0, 3]}, 0, 60, 2401, method="dde", rhythm=True).squeeze(
        "variable"
    )
    np.testing.assert_allclose(grid["period"], [[np.nan, 4], [np.nan, 6]], rtol=1e-5)
    np.testing.assert_allclose(grid["amplitude"], [[0, 3]] * 2, rtol=1e-3)
    period, amplitude = sd.plot_scan(grid.sel(a=3)).axes
    assert (period.get_xlabel(), period.get_ylabel(), amplitude.get_ylabel()) == (
        "delay tau",
        "period of X",
        "amplitude of X",
    )


def test_a_scanned_delay_has_its_name_and_unit():
    grid = sd.scan(sd.example("hes1"), {"transcription": [10, 20]}, method="dde")
    assert sd.plot_scan(grid).axes[0].get_xlabel() == "delay of transcription (min)"


def test_a_scan_with_a_system_size_does_not_call_amounts_molecules():
    grid = sd.scan(sd.example("hes1"), {"tau": [10, 20]}, 0, 10, 3, system_size=100, paths=16, seed=1)
    assert "molecules" not in sd.plot_scan(grid).axes[0].get_ylabel()


def test_the_error_of_a_period_is_its_scatter_between_runs():
    from scipy.signal import lfilter

    random, times = np.random.default_rng(1), np.arange(120.0)
    paths = lfilter([1], [1, -1.8 * np.cos(0.6), 0.81], random.normal(size=(60, 40, 200)))[..., 80:]
    rhythms = [Rhythm(times, one) for one in paths]
    stated = np.sqrt(np.mean([one.period_error() ** 2 for one in rhythms]))
    assert np.std([one.period for one in rhythms]) == pytest.approx(stated, rel=4 / np.sqrt(2 * len(paths)))


def test_printouts_speak_the_models_language():
    model = sd.load("compartment c = 2; species X in c = 5; J: => X; 10 * c; K: X => ; c * X")
    assert str(sd.linearize(model)).splitlines()[2].split()[:3] == ["[X]", "10", f"{np.sqrt(20) / 2:.4g}"]
    assert "period 124 min" in str(sd.linearize(sd.example("hes1")))
    assert "__main" not in f"{model!r} {model} {sd.simulate(model, method='dde')!r}"
    assert "__main" not in str(sd.scan(model, {"X": [1, 2]}, method="dde"))


@pytest.mark.slow
def test_a_comparison_of_four_methods_fits_on_a_screen():
    report = sd.compare(
        sd.example("feedback_loop"), 0, 2, 5, methods=["sdde", "hybrid", "exact", "dde"], seed=1
    )
    assert len(str(report).splitlines()) <= 24
    assert str(report).count(" - ") == 6
