"""Bursts of a random size, in every method and against their closed forms."""

import pickle
from pathlib import Path

import libsbml
import numpy as np
import pandas
import pytest
import sympy
from checks import assert_hybrid_accuracy, assert_moments, assert_same_distribution, at_zero
from scipy import stats

import sbml_sdde as sd

SAMPLES = Path(__file__).parents[1] / "samples"
GENE = sd.load("species M = 0; make: => M; r; decay: M => ; M / 2; r = 2; b = 5")
BURSTY = GENE.with_burst("make", "M", "geometric(b)")
ONE_FIRING = sd.load("species G = 1, M = 0; make: G => M; 1e3 * G; b = 5")


def run(model, method, paths=6000, end=20, **options):
    return sd.simulate(model, 0, end, 3, method=method, paths=paths, seed=1, **options)


def at_rest(rate, mean, variance, decay=0.5):
    """The mean and the SD of a species that is made in bursts and decays."""
    return rate * mean / decay, np.sqrt(rate * (mean + mean**2 + variance) / (2 * decay))


@pytest.mark.parametrize(
    ("size", "law"),
    [
        ("geometric(b)", stats.nbinom(1, 1 / 6)),
        ("1 + poisson(9)", stats.poisson(9, loc=1)),
        ("negative_binomial(b, 0.5)", stats.nbinom(0.5, 0.5 / 5.5)),
        ("negative_binomial(b, 1e18)", stats.poisson(5)),
        ("geometric(100) + geometric(100)", stats.nbinom(2, 1 / 101)),
        ("binomial(20, 0.3)", stats.binom(20, 0.3)),
        ("poisson(2) + poisson(b)", stats.poisson(7)),
        ("poisson(gamma(2, b))", stats.nbinom(2, 1 / 6)),
        ("binomial(poisson(40), 0.25)", stats.poisson(10)),
        ("floor(exponential(1 / b))", stats.nbinom(1, -np.expm1(-0.2))),
        ("ceil(uniform(0, 6))", stats.randint(1, 7)),
    ],
)
def test_a_size_has_its_distribution_and_the_equations_have_its_moments(size, law):
    assert_same_distribution(run(ONE_FIRING.with_burst("make", "M", size), "exact")["M"][:, -1], law)
    theory = sd.linearize(GENE.with_burst("make", "M", size))
    assert [theory.steady_state["M"], theory.sd["M"]] == pytest.approx(at_rest(2, *law.stats()), rel=2e-4)


@pytest.mark.slow_but_every(4)
@pytest.mark.parametrize("delay", [0, 0.05, 3, sd.Gamma(2, 1)], ids=str)
@pytest.mark.parametrize(("method", "rate"), [("exact", 2), ("hybrid", 2), ("hybrid", 300), ("auto", 40)])
def test_geometric_bursts_with_any_delay_leave_a_negative_binomial(method, rate, delay):
    model = BURSTY.with_values({"r": rate}).with_delay("make", delay, consuming=False)
    assert_hybrid_accuracy(run(model, method, end=40)["M"][:, -1], stats.nbinom(2 * rate, 1 / 6))


@at_zero
@pytest.mark.slow_but_every(4)
@pytest.mark.parametrize("delay", [3, 0, 0.77, sd.Gamma(2, 1)], ids=str)
@pytest.mark.parametrize(
    "options",
    [{"dt": 0.005}, {"noise": "independent"}, {"form": "full"}, {"form": "sqrt"}, {"scheme": "implicit"}],
    ids=str,
)
def test_the_sdde_has_the_variance_of_bursts_at_any_step(options, delay):
    model = BURSTY.with_values({"r": 30}).with_delay("make", delay, consuming=False)
    assert_moments(run(model, "sdde", 4000, 30, **options)["M"][:, -1], *at_rest(30, 5, 30))


@pytest.mark.parametrize("method", ["exact", "hybrid"])
def test_the_molecules_of_a_burst_share_one_delay_and_have_their_own_dwell_times(method):
    model = sd.load("species G = 1, M = 0; make: G => M; 1e3 * G; leave: M => ; M").with_burst(
        "make", "M", 200
    )
    shared = model.with_delay("make", sd.Uniform(0, 2), consuming=True).with_dwell("leave", 9)
    assert {*run(shared, method, 100, 2)["M"].values[:, 1]} == {0, 200}
    own = run(model.with_dwell("leave", sd.Uniform(0, 2000)), method, 1000, 1000)
    assert_same_distribution(own["M"][:, 1], stats.binom(200, 0.75))


DWELLING = {
    "into a stage": sd.load("species X = 0; make: => X; 30; go: X => ; X; X => ; X / 20; b = 5")
    .with_burst("make", "X", "negative_binomial(b, 0.5)")
    .with_dwell("go", sd.Gamma(3, 1)),
    "cells that lyse": sd.load("species I = 0, X = 0; => I; 40; lyse: I => X; I; X => ; X / 2; b = 10")
    .with_dwell("lyse", 2)
    .with_burst("lyse", "X", "1 + geometric(b)"),
    "offspring": sd.load("species X = 0; => X; 100; die: X => X; X; b = 0.5")
    .with_dwell("die", sd.Gamma(4, 0.25))
    .with_burst("die", "X", "negative_binomial(b, 0.3)"),
    "under way": sd.load("species N = 0, X = 0; make: => X; 40; N => ; N / 4; X => ; X / 2; b = 6")
    .with_delay("make", 2, consuming=True, via="N")
    .with_burst("make", "X", "geometric(b)"),
}


@at_zero
@pytest.mark.slow
@pytest.mark.parametrize("method", ["exact", "hybrid", "sdde"])
@pytest.mark.parametrize("name", DWELLING)
def test_bursts_with_dwell_times_have_the_moments_of_the_linear_theory(name, method):
    """These models are linear, so that theory is exact, and it shares no code for bursts with the solvers."""
    model = DWELLING[name]
    theory = sd.linearize(model)
    assert_moments(run(model, method, 3000, 30)["X"][:, -1], theory.steady_state["X"], theory.sd["X"])
    assert run(model, "dde", end=60).mean["X"].iloc[-1] == pytest.approx(theory.steady_state["X"], rel=1e-4)


def test_a_sum_of_bursts_keeps_the_spacing_of_their_sizes():
    model = sd.load("species M = 0; make: => M; 1000").with_burst("make", "M", "4 * poisson(2)")
    counts = run(model, "hybrid")["M"].values[:, -1]
    assert not (counts % 4).any()
    assert_moments(counts, 20_000 * 8, np.sqrt(20_000 * (64 + 32)))


def test_a_path_is_the_same_in_lanes_and_alone():
    model = sd.load(SAMPLES / "annotation_v3.xml")
    assert np.array_equal(run(model, "exact", 1)["P"], run(model, "exact", 100)["P"][:1])


def test_auto_takes_the_sdde_only_if_bursts_are_many():
    model = BURSTY.with_values({"M": 4000, "r": 10, "b": 200})
    assert run(model, "auto", 10).method != "sdde"
    assert run(model.with_values({"r": 2000, "b": 1}), "auto", 10).method == "sdde"


def test_the_equations_have_the_second_moment_as_their_noise():
    equations, (r, b) = sd.derive(BURSTY), sympy.symbols("r b")
    empty = {sympy.Function("M")(equations.time): 0}
    assert equations.drift.subs(empty)[0] == r * b
    assert sympy.expand(equations.covariance.subs(empty)[0] - r * (b + 2 * b**2)) == 0
    assert "burst size" in str(equations)


@pytest.mark.slow
def test_the_frequency_and_the_size_of_bursts_are_fitted_to_cells_at_rest():
    counts = stats.nbinom(4, 1 / 6).rvs(2000, random_state=1)
    fit = sd.fit(
        BURSTY.with_values({"r": 1, "b": 1}),
        pandas.DataFrame({"M": counts}),
        {"r": (0.2, 20), "b": (0.5, 50)},
        method="auto",
        seed=1,
    )
    sizes = np.linspace(3, 5, 400)
    best = sizes[
        np.argmax([stats.nbinom(one, one / (one + counts.mean())).logpmf(counts).sum() for one in sizes])
    ]
    for name, exact in (("r", best / 2), ("b", counts.mean() / best)):
        assert abs(fit.values[name] - exact) < np.ptp(fit.intervals[name]) / 4


@pytest.mark.parametrize(
    ("size", "message"),
    [
        ("poisson(3) - 1", "can be negative, such as -1"),
        (-2, "can be negative"),
        (2.5, "can be 2.5, and molecules are whole"),
        ("poisson(3) / 2", "and molecules are whole"),
        ("normal(5, 1)", "and molecules are whole"),
        ("geometric(-1)", "argument out of range"),
        ("binomial(2.5, 0.5)", "argument out of range"),
        ("poisson(-1)", "argument out of range"),
        ("bernoulli(2)", "argument out of range"),
        ("min(geometric(1e9), 5)", "cases to tabulate"),
        ("poisson(M)", "changes during a run"),
        ("poisson(time)", "changes during a run"),
        ("geometic(3)", "Did you mean 'geometric'"),
        ("geometric(1, 2)", "2 arguments"),
        ("poisson(c)", "unknown id 'c'"),
        ("", "Give one formula"),
    ],
)
def test_a_size_that_is_no_count_is_refused_with_its_reaction(size, message):
    with pytest.raises(sd.ModelError, match=f"reaction 'make'.*{message}"):
        GENE.with_burst("make", "M", size)


def test_a_size_that_is_too_large_for_whole_molecules_still_has_its_equations():
    huge = BURSTY.with_values({"b": 1e8})
    assert sd.linearize(huge).sd["M"] == pytest.approx(at_rest(2, 1e8, 1e8 + 1e16)[1], rel=1e-4)
    with pytest.raises(sd.ModelError, match="cases to tabulate"):
        run(huge, "exact", 1)


@pytest.mark.slow
def test_a_tracked_series_of_bursts_has_its_exact_likelihood():
    gains = np.array([0, 7, 3, 12, 0, 5])
    table = pandas.DataFrame({"time": range(1, 7), "y": gains.cumsum()})
    model = sd.load("species M = 0; make: => M; 1").with_burst("make", "M", "geometric(4)")
    found = sd.log_likelihood(model, table, observables={"y": "binomial(M, 1)"}, tracked=True, seed=1)
    firings = np.arange(1, 40)[:, None]
    chances = (stats.poisson(1).pmf(firings) * stats.nbinom(firings, 0.2).pmf(gains)).sum(axis=0) + np.exp(
        -1
    ) * (gains == 0)
    assert abs(found - np.log(chances).sum()) < 4 * found.sampling_error < 1.5


def test_what_cannot_burst_is_refused():
    with pytest.raises(sd.ModelError, match=r"'make'.*argument out of range"):
        BURSTY.with_values({"b": -3})
    with pytest.raises(sd.ModelError, match="'decay' must name one of its products"):
        GENE.with_burst("decay", "M", 2)
    with pytest.raises(sd.ModelError, match=r"'R' is reversible.*cannot have a burst"):
        sd.load("species A = 1, B = 0; R: A -> B; A - B").with_burst("R", "B", 2)
    with pytest.raises(sd.SimulationError, match="'make' is negative"):
        run(BURSTY.with_values({"r": -1, "M": 100}), "exact", 1)
    with pytest.raises(sd.ModelError, match="StochPy cannot simulate the burst of reaction 'make'"):
        run(BURSTY, "stochpy-direct", 1)


def stoichiometry_in(model):
    document = libsbml.readSBMLFromString(model.sbml)
    assert not document.checkInternalConsistency()
    return document.getModel().getReaction("make").getProduct(0).getStoichiometry()


def test_the_file_has_the_mean_as_its_stoichiometry_and_keeps_bursts_through_other_edits():
    model = (
        BURSTY.with_values({"b": 2.5}).with_delay("make", 1, consuming=False).with_event("time > 9", {"r": 0})
    )
    assert [*map(stoichiometry_in, (BURSTY, model))] == [5, 2.5]
    assert sd.load(model.sbml) == pickle.loads(pickle.dumps(model)) == model
    assert "[geometric(b)] M" in str(model)
    assert stoichiometry_in(model.with_burst("make", "M", "1 + poisson(b)")) == 3.5


@pytest.mark.parametrize("name", ["annotation_v3.xml", "notes_v3.ant"])
def test_the_samples_of_version_3_open(name):
    model = sd.load(SAMPLES / name)
    theory = sd.linearize(model)
    assert [*theory.steady_state, theory.sd["M"]] == pytest.approx([16, 43.2, at_rest(2, 4, 20)[1]])
    assert [one.stage for one in sd.derive(model).changes].count("burst size") == 3
