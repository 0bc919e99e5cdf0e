"""What method="auto" chooses, and what it says."""

import numpy as np
import pytest
from builder import build, document
from checks import assert_hybrid_accuracy
from few_molecules import MODELS
from scipy import stats

import sbml_sdde as sd
from sbml_sdde.cli import main

DECAY = ("R: => X; 100 * k", "D: X =>; X")


def auto(model, *times, **options):
    return sd.simulate(model, *times, **{"method": "auto", "paths": 20, "seed": 1, **options})


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.slow_but_every(3)
def test_few_molecules_are_counted(name):
    model, end = MODELS[name]
    result = auto(model(), 0, end)
    assert result.method == ("exact" if name == "telegraph" else "hybrid")
    assert "too few molecules" in result.reason
    assert result.reason in repr(result)


@pytest.mark.parametrize(
    "options", [{}, {"history": "empty"}, {"points": 12_001}, {"points": 2}, {"dt": 0.1}]
)
def test_the_feedback_loop_runs_as_an_sdde(options):
    result = auto(sd.example("feedback_loop"), 0, 120, **options)
    assert result.method == "sdde"
    assert result.mean.equals(sd.simulate(result.model, 0, 120, paths=20, seed=1, **options).mean)


@pytest.mark.parametrize(
    ("reactions", "species", "end", "method"),
    [
        (["R: => X; 1e5", "D: X =>; X"], {"X": 0}, 20, "sdde"),
        (["D: X =>; X"], {"X": 1e5}, 20, "hybrid"),
        (["R: => X; 0.5 + X * (1 - X / 1e5)", "D: X =>; X / 1000"], {"X": 0}, 30, "hybrid"),
        (["R: => X; 5", "D: X =>; X"], {"X": 0}, 1000, "exact"),
        (["D: X =>; 1e-3 * X"], {"X": 1000}, 3, "exact"),
        (["R: => 300 X; 0.1"], {"X": 1000}, 30, "exact"),
    ],
    ids=["filling up", "dying out", "seeded by chance", "always few", "few firings", "rare bursts"],
)
@pytest.mark.slow
def test_the_choice_follows_the_counts_along_the_run(reactions, species, end, method):
    assert auto(build(*reactions, species=species), 0, end, 11).method == method


def test_the_options_repeat_the_run_and_a_file_keeps_the_reason(tmp_path, threads):
    first = auto(sd.example("outbreak"), 0, 120, 7, paths=3000)
    assert sd.simulate(first.model, **first.options).mean.equals(first.mean)
    np.testing.assert_array_equal(auto(first.model, 0, 120, 7, executor=threads)["R"], first["R"][:20])
    assert auto(first.model, 0, 120, 7, seed=5, paths=1).reason == first.reason
    for name in ("run.csv", "run.nc"):
        first.save(tmp_path / name)
        again = sd.load_result(tmp_path / name)
        assert (again.method, again.reason) == ("hybrid", first.reason)


@pytest.mark.parametrize("amount", [2e-9, 250.5])
def test_amounts_that_are_not_counts_name_system_size(amount):
    with pytest.warns(sd.AccuracyWarning, match="system_size") as caught:
        result = auto(build(*DECAY, species={"X": amount}, parameters={"k": 1}), 0, 5, 2)
    assert (result.method, len(caught)) == ("sdde", 1)
    assert "'X' is not a count" in result.reason


def test_whole_amounts_in_moles_are_not_counted_in_silence():
    sbml = document(*DECAY, species={"X": 2}, parameters={"k": 0.02})
    sbml.getModel().setSubstanceUnits("mole")
    with pytest.warns(sd.AccuracyWarning, match="taken as molecule counts.*system_size"):
        auto(sbml, 0, 5, 2)
    assert auto(sbml, 0, 5, 2, system_size=1).method == "exact"


def test_what_cannot_be_counted_runs_as_an_sdde():
    result = auto(build("R: => 0.5 X; 1000", species={"X": 1000}), 0, 5, 2)
    assert result.method == "sdde"
    assert "changes 'X' by 0.5" in result.reason


@pytest.mark.slow
def test_a_scan_chooses_at_each_point():
    model = build(*DECAY, species={"X": 0}, parameters={"k": 1})
    grid = sd.scan(model, {"k": [0.01, 1000]}, 0, 10, 3, method="auto", paths=50, seed=1)
    assert grid["method"].values.tolist() == ["exact", "sdde"]
    assert '"method": "auto"' in grid.attrs["options"]


def test_it_can_be_compared():
    assert sd.compare(sd.example("outbreak"), 0, 60, 4, methods=["auto", "hybrid", "exact"], seed=1).agrees


def test_the_command_says_what_ran_and_why(capsys):
    assert main(["run", "outbreak", "--method", "auto", "--paths", "10", "--points", "3"]) == 0
    assert "auto chose hybrid, because 'I' has too few molecules" in capsys.readouterr().err


@pytest.mark.filterwarnings("error::sbml_sdde.AccuracyWarning")
@pytest.mark.parametrize("name", ["her1", "outbreak", "telegraph"])
@pytest.mark.slow_but_every(2)
def test_the_sdde_doubts_itself_before_a_run_that_would_take_days(name):
    with pytest.raises(sd.AccuracyWarning, match='method="auto"'):
        sd.simulate(sd.example(name), 0, MODELS[name][1], paths=10**12, keep=0)


@pytest.mark.filterwarnings("error::sbml_sdde.AccuracyWarning")
def test_the_sdde_doubts_moles_before_it_chooses_a_step():
    with pytest.raises(sd.AccuracyWarning, match="system_size"):
        sd.simulate(build("R: X =>; 1e12 * X", species={"X": 1e-9}))


@pytest.mark.slow
def test_what_grows_past_counting_runs_as_an_sdde():
    assert auto(build("R: => X; 1e21", "D: X =>; 300 * X", species={"X": 0})).method == "sdde"


def test_a_billion_molecules_get_a_step_that_suits_their_small_noise():
    result = auto(build("D: X =>; X", species={"X": 1e9}), 0, 1, 2, paths=10_000)
    assert result.method == "sdde"
    assert_hybrid_accuracy(result["X"][:, -1], stats.binom(10**9, np.exp(-1)))


def test_a_doubt_that_every_method_shares_does_not_count_against_the_sdde():
    model = build(
        "R: A -> B; 1000 * tanh((A - B) / 1000)",
        "S: => A; 1000",
        "D: B =>; B / 10",
        species={"A": 9e3, "B": 5e3},
    )
    with pytest.warns(sd.AccuracyWarning, match="cannot be split") as caught:
        assert auto(model, 0, 5, 6).method == "sdde"
    assert len(caught) == 1


@pytest.mark.slow
def test_stiff_models_get_the_implicit_sdde_unless_they_have_few_jumps():
    fast = "F: A => B; 1e8 * A", "R: B => A; 1e8 * B"
    result = auto(build(*fast, species={"A": 1e4, "B": 1e4}))
    assert (result.method, result.options["scheme"]) == ("sdde", "implicit")
    assert "'F', 'R' are averaged" in auto(build(*fast, species={"A": 25, "B": 25})).reason
    cycle = "F: A => B; 1e8 * A", "G: B => C; 1e8 * B", "H: C => A; 1e8 * C"
    with pytest.warns(sd.AccuracyWarning, match="too stiff for the hybrid, though '[ABC]' has too few"):
        assert auto(build(*cycle, species=dict.fromkeys("ABC", 25))).method == "sdde"
    assert auto(build("S: => A; 1", "F: A => B; 1e9 * A", species={"A": 0, "B": 0})).method == "exact"
