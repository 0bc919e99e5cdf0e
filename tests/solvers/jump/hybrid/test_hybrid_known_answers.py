"""The hybrid against closed forms and an independent delayed SSA, where most firings leap."""

import numpy as np
import pytest
from builder import build
from checks import PROMISE, assert_hybrid_accuracy, assert_moments, assert_share
from few_molecules import MODELS
from known import FEEDBACK_LOOP, assert_rows
from scipy import integrate, stats

import sbml_sdde as sd

DELAYS = [
    (1.3, stats.uniform(1.3, 1e-12)),
    (sd.Gamma(2.5, 0.4), stats.gamma(2.5, scale=0.4)),
    (0.01, stats.uniform(0.01, 1e-12)),
    (sd.Uniform(0.7, 1.6), stats.uniform(0.7, 0.9)),
    (sd.LogNormal(0, 1.5), stats.lognorm(1.5)),
    (sd.Exponential(0.02), stats.expon(scale=0.02)),
    (sd.Normal(1.5, 0.01), stats.norm(1.5, 0.01)),
    (sd.Gamma(0.5, 2), stats.gamma(0.5, scale=2)),
]


def hybrid(model, *times, **options):
    return sd.simulate(model, *times, **{"method": "hybrid", "paths": 10_000, "seed": 1, **options})


def mean_over(law, function, time):
    """Of function(time - delay), which is 0 for a delay that is still running."""
    return integrate.quad(lambda share: function(time - law.ppf(share)), 0, law.cdf(time))[0]


@pytest.mark.parametrize(
    ("name", "paths", "rows"),
    [
        ("outbreak", 15_466, {"R": (39_761, 39_689, None)}),
        ("telegraph", 20_000, {"N": (11.27, 9.09, 0.070), "M": (8.70, 6.16, 0.028)}),
        ("gene_protein", 5_632, {"M": (6.73, 7.92, 0.364), "P": (6649, 4655, None)}),
        ("her1", 10_337, {"M": (3.16, 5.26, 0.219), "P": (277, 266, None)}),
        ("virus", 3_000, {"T": (13.9, 9.5, 0.258), "G": (139.9, 87.9, None), "S": (6942, 4696, None)}),
    ],
)
@pytest.mark.slow_but_every(3)
def test_models_with_few_molecules(name, paths, rows):
    model, end = MODELS[name]
    result = hybrid(model(), 0, end, 2, paths=6000)
    for species, (mean, spread, at_zero) in rows.items():
        assert_moments(result[species][:, -1], mean, spread, reference_paths=paths, rounding=0.002 * spread)
        if at_zero:
            assert_share(result[species][:, -1] == 0, at_zero, reference_paths=paths, rounding=5e-4)


@pytest.mark.parametrize("history", ["constant", "empty"])
@pytest.mark.slow
def test_feedback_loop(history):
    assert_rows(
        hybrid(sd.example("feedback_loop"), 0, 120, 61, paths=2000, history=history), FEEDBACK_LOOP[history]
    )


@pytest.mark.parametrize("molecules", [3000, 10**6])
@pytest.mark.parametrize(("delay", "law"), DELAYS, ids=lambda one: "" if hasattr(one, "cdf") else str(one))
@pytest.mark.slow_but_every(10)
def test_a_delayed_conversion_is_binomial_and_conserves(delay, law, molecules):
    model = build("R: A => B; 2 * A", species={"A": molecules, "W": 0, "B": 0})
    result = hybrid(model.with_delay("R", delay, consuming=True, via="W"), 0, 4, 5, paths=6000)
    shares = [mean_over(law, lambda age: -np.expm1(-2 * age), time) for time in (2, 3, 4)]
    assert_hybrid_accuracy(result["B"][:, 2:], stats.binom(molecules, shares))
    assert (result["A"] + result["W"] + result["B"] == molecules).all()
    assert result["W"].min() >= 0


@pytest.mark.parametrize(("rate", "decay"), [(2000, 0.5), (2000, 400), (1e9, 1)])
@pytest.mark.parametrize(
    ("delay", "law"), DELAYS[:3], ids=lambda one: "" if hasattr(one, "cdf") else str(one)
)
@pytest.mark.slow_but_every(9)
def test_delayed_birth_is_poisson_whether_its_product_is_abundant_or_rare(delay, law, rate, decay):
    model = build(f"R: => X; {rate}", f"D: X =>; {decay} * X", species={"X": 0}, delayed={"R": delay})
    means = [mean_over(law, lambda age: -np.expm1(-decay * age) * rate / decay, time) for time in (1.5, 3)]
    assert_hybrid_accuracy(hybrid(model, 0, 3, 3, paths=6000)["X"][:, 1:], stats.poisson(means))


@pytest.mark.parametrize(("delay", "left"), [(2, 0.5), (sd.Exponential(2), np.exp(-0.5))])
@pytest.mark.slow_but_every(2)
def test_what_a_via_species_starts_with_completes_to_the_last(delay, left):
    model = build("R: A => B; A", species={"A": 0, "W": 1e5, "B": 0})
    result = hybrid(model.with_delay("R", delay, consuming=True, via="W"), times=[1, 100], paths=6000)
    assert_hybrid_accuracy(result["W"][:, 0], stats.binom(10**5, left))
    assert (result["B"][:, 1] == 1e5).all()


@pytest.mark.parametrize(
    ("law", "parts", "total"),
    [
        ("1e5 * (1 + sin(3 * time))", {}, 1e5 * (10 + (1 - np.cos(30)) / 3)),
        ("piecewise(1e8, abs(time - 3.3) < 1e-4, 100)", {}, 2e4 + 1000),
        ("1e4 * u", {"parameters": {"u": 1}, "rates": {"u": "-u"}}, 1e4 * -np.expm1(-10)),
        (
            "piecewise(1e5, u < 0.5, 10)",
            {"parameters": {"u": 1}, "rates": {"u": "-u"}},
            1e6 - 99_990 * np.log(2),
        ),
    ],
)
@pytest.mark.slow_but_every(3)
def test_rates_that_change_between_jumps(law, parts, total):
    result = hybrid(build(f"R: => X; {law}", species={"X": 0}, **parts), 0, 10, 2, paths=6000)
    assert_hybrid_accuracy(result["X"][:, -1], stats.poisson(total))


@pytest.mark.slow
def test_a_branching_lineage_dies_out_as_often_as_it_should():
    model = build("B: C => 2 C; C", "D: C =>; 0.4 * C", species={"C": 2}, consuming={"B": 0.7})
    final = hybrid(model, 0, 50, 2)["C"][:, -1]
    assert_share(final == 0, 0.4**2, reference_paths=1e12)
    assert final.max() > 1e6


def test_a_species_passes_from_abundant_to_none():
    result = hybrid(build("D: X =>; X", species={"X": 1e9}), times=[1, 10, 17, 20, 23])
    assert_hybrid_accuracy(result["X"], stats.binom(10**9, np.exp(-result.mean.index.values)))


@pytest.mark.slow
def test_a_rate_that_its_own_firings_use_up_stops_at_the_very_limit():
    result = hybrid(build("R: => X; 5000 - X", species={"X": 0}), times=[1, 7, 40])
    assert_hybrid_accuracy(result["X"][:, :2], stats.binom(5000, -np.expm1(-np.array([1, 7]))))
    assert (result["X"][:, 2] == 5000).all()


def test_an_event_meets_the_very_molecule_that_triggers_it():
    event = {"when": "X >= 100000", "set": {"seen": "X", "at": "time"}}
    model = build("R: => X; 1e5", species={"X": 0}, parameters={"seen": 0, "at": 0}, events=[event])
    result = hybrid(model, 0, 2, 2, paths=4000, select=["seen", "at"])
    assert (result["seen"][:, -1] == 1e5).all()
    assert_moments(result["at"][:, -1], 1, 1e5**-0.5)


@pytest.mark.slow
def test_a_report_of_the_past_repeats_the_path():
    model = build(
        "R: => X; 1e4", "D: X =>; X", species={"X": 0}, parameters={"Y": None}, rules={"Y": "delay(X, 1)"}
    )
    result = hybrid(model, 0, 4, 5, paths=200, select=["X", "Y"])
    np.testing.assert_array_equal(result["Y"][:, 1:], result["X"][:, :-1])


@pytest.mark.slow
def test_a_network_that_is_too_large_to_unroll():
    """Each molecule wanders the ring alone from the same start, so the counts are binomial about the mean field."""
    names = [f"X{n}" for n in range(12)]
    steps = [f"R{n}: {name} => {names[n - 1]}; {1 if n else 200} * {name}" for n, name in enumerate(names)]
    delays = {f"R{n}": sd.Gamma(2, 0.25) if n % 2 else 0.5 for n in range(1, 7)}
    model = build(*steps, species=dict.fromkeys(names, 0) | {"X6": 12_000}, consuming=delays)
    shares = sd.simulate(model, times=[7], method="dde").mean.iloc[0] / 12_000
    result = hybrid(model, times=[7], paths=6000)
    assert_hybrid_accuracy(result.paths.to_dataarray()[:, :, -1].T, stats.binom(12_000, shares))


@pytest.mark.slow
def test_a_rare_product_of_one_delay_leaves_the_abundant_product_of_another_alone():
    model = build(
        "x: => X; 2000", "d: X =>; X", "f: => F; 80", "e: F =>; 5 * F",
        species={"X": 2000, "F": 16}, delayed={"x": 5, "f": 5},
    )  # fmt: skip
    result = hybrid(model, 0, 30, 2, history="constant", paths=6000)
    assert_hybrid_accuracy(result.paths.to_dataarray()[:, :, -1].T, stats.poisson([2000, 16]))


@pytest.mark.slow
def test_a_history_lasts_up_to_an_uneven_end():
    model = build("R: => X; 1e4", species={"X": 0}, delayed={"R": sd.Gamma(25, 0.4)})
    result = hybrid(model, times=[3.3, 10.2], history="constant", paths=6000)
    assert_hybrid_accuracy(result["X"], stats.poisson([3.3e4, 10.2e4]))


@pytest.mark.parametrize(
    ("law", "rate"),
    [
        ("400 * X^4 / (300^4 + X^4)", lambda x: 400 * x**4 / (300**4 + x**4)),
        ("0.1 * exp((X - 100) / 5)", lambda x: 0.1 * np.exp((x - 100) / 5)),
    ],
)
@pytest.mark.slow_but_every(2)
def test_a_steep_rate_feels_the_noise_of_a_fast_species(law, rate):
    model = build("B: => X; 2000", "D: X =>; 20 * X", f"R: => Y; {law}", species={"X": 100, "Y": 0})
    made = hybrid(model, times=[1, 11])["Y"].diff("time")
    counts = np.arange(300.0)
    mean = 10 * stats.poisson(100).pmf(counts) @ rate(counts)
    assert abs(made.mean() - mean) <= PROMISE["mean"] * made.std()


def test_uneven_output_times_see_no_blur_from_the_bins_of_a_random_delay():
    model, times = (
        build("R: => X; 50000", species={"X": 0}, consuming={"R": sd.Gamma(2, 1)}),
        np.array([0.1, 1.07, 4]),
    )
    result = sd.simulate(model, times=times, method="hybrid", paths=8000, seed=1)
    means = 50_000 * (times - 2 + (2 + times) * np.exp(-times))
    assert_hybrid_accuracy(result["X"].values, stats.poisson(means))
