"""The solver's sensitivities against closed forms, and against differences of tight runs where there is none."""

import math
from itertools import pairwise

import numpy as np
import pandas
import pytest
from scipy import stats

import sbml_sdde as sd
from sbml_sdde.fitting.courses import protocol
from sbml_sdde.fitting.courses.periods import Period
from sbml_sdde.fitting.courses.protocol import ExperimentProtocol
from sbml_sdde.fitting.courses.solver import CourseSolver
from sbml_sdde.network.expression import number, symbol
from sbml_sdde.solvers.dde.solution import Options

TIMES = np.array([0.3, 1.1, 2.7, 3.4, 4.9, 6.3, 9.1])


@pytest.fixture
def differenced(monkeypatch):
    """The names for which differences of whole runs stood in for the sensitivity equations."""
    names, differences = [], protocol.differences

    def noting(run, values, own, *rest, **options):
        names.extend(own)
        return differences(run, values, own, *rest, **options)

    monkeypatch.setattr(protocol, "differences", noting)
    return names


def experiment(model, output, values, periods=(), history=None, rtol=1e-9):
    solver = CourseSolver(Options(rtol), history)
    return ExperimentProtocol(
        model, periods or [Period(0)], [symbol(output)], {name: name for name in values}, solver
    )


def slopes(model, output, values, times=TIMES, **options):
    own = experiment(model, output, values, **options)
    return own.differentiate(values, times, [*values], {}, unlimited_work=True).slopes[0]


def of_function(function, values, step=1e-4):
    """Fourth-order differences of a closed form, which keep about ten digits."""

    def moved(name, count):
        return np.array(function(**(values | {name: values[name] + count * step * (values[name] or 1)})))

    return np.stack(
        [
            (8 * (moved(name, 1) - moved(name, -1)) - (moved(name, 2) - moved(name, -2)))
            / (12 * step * (value or 1))
            for name, value in values.items()
        ],
        axis=-1,
    )


def assert_close(found, expected):
    assert abs(expected).max(axis=0).all()
    np.testing.assert_array_less(abs(found - expected).max(axis=0) / abs(expected).max(axis=0), 1e-6)


def check(model, output, values, function, times=TIMES, **options):
    expected = of_function(lambda **given: [function(time, **given) for time in times], values)
    assert_close(slopes(model, output, values, times, **options), expected)


def rise(t, rate, loss):
    return rate / loss * -math.expm1(-loss * max(t, 0))


GENE = "species X = 0; make: => X; k; decay: X => ; g * X; k = 1; g = 1; tau = 1; a = 1; b = 1; c = 1; T = 1"


def gene():
    return sd.load(GENE)


def test_rates_an_initial_value_and_a_delay(differenced):
    model = gene().with_delay("make", "tau", consuming=False)
    values = {"k": 3.0, "g": 0.4, "X": 2.0, "tau": 1.7}
    check(model, "X", values, lambda t, k, g, X, tau: X * math.exp(-g * t) + rise(t - tau, k, g))
    assert not differenced


def test_a_start_at_the_steady_state_with_a_constant_history(differenced):
    model = sd.load(
        "species X = 5; make: => X; k * X / (5 + X); decay: X => ; g * X; k = 4; g = 0.4; tau = 10"
    )
    model = model.with_delay("make", "tau", consuming=False)
    function = lambda t, k, g, X: X * math.exp(-g * t) + rise(t, k * X / (5 + X), g)  # noqa: E731
    check(model, "X", {"k": 4.0, "g": 0.4, "X": 5.0}, function, history="constant")
    assert not differenced


def test_the_lag_of_a_delay_in_a_formula(differenced):
    model = sd.load("X' = -k * delay(X, tau); X = 1; k = 1; tau = 1")

    def steps(t, k, tau, X):
        terms = range(int(t / tau) + 2)
        return X * sum((-k * (t - (n - 1) * tau)) ** n / math.factorial(n) for n in terms)

    check(model, "X", {"k": 0.9, "tau": 1.3, "X": 2.0}, steps)
    assert not differenced


def test_a_lag_far_shorter_than_the_steps(differenced):
    model = sd.load("X' = -g * X; Y' = delay(X, tau); X = 1; Y = 0; g = 1; tau = 1")
    check(model, "Y", {"g": 0.3, "tau": 1e-3}, lambda t, g, tau: tau + rise(t - tau, 1, g))
    assert not differenced


def test_an_output_that_reads_the_past(differenced):
    model = sd.load("X' = -g * X; X = 1; g = 1; tau = 1; Y := delay(X, tau)^2")
    check(model, "Y", {"g": 0.3, "tau": 2.0}, lambda t, g, tau: math.exp(-2 * g * max(t - tau, 0)))
    assert not differenced


def test_a_lag_that_moves(differenced):
    model = sd.load("X' = k; Y' = delay(X, tau + c * X); X = 0; Y = 0; k = 1; tau = 1; c = 0")

    def function(t, k, tau, c):
        return k * (1 - c * k) * max(t - tau / (1 - c * k), 0) ** 2 / 2

    check(model, "Y", {"k": 2.0, "tau": 0.8, "c": 0.1}, function)
    assert not differenced


def test_the_time_and_size_of_a_dose_that_comes_back_through_a_delay(differenced):
    model = sd.load("species A = 0, B = 0; move: A => B; k * A; k = 1; tau = 1; T = 1; c = 1")
    model = model.with_delay("move", "tau", consuming=True).with_event("time >= T", {"A": "A + c"})
    values = {"k": 0.7, "tau": 1.4, "T": 0.9, "c": 5.0}
    check(model, "B", values, lambda t, k, tau, T, c: rise(t - T - tau, c * k, k))
    assert not differenced


def test_an_event_at_a_threshold_that_fires_again_and_again(differenced):
    model = gene().with_event("X >= c", {"X": "a * X"})

    def function(t, k, g, c, a):
        first, period = (math.log((k - g * start) / (k - g * c)) / g for start in (0, a * c))
        since = (t - first) % period
        return rise(t, k, g) if t < first else a * c * math.exp(-g * since) + rise(since, k, g)

    check(model, "X", {"k": 3.0, "g": 0.4, "c": 4.0, "a": 0.3}, function)
    assert not differenced


@pytest.mark.parametrize("from_trigger", [True, False])
def test_an_event_with_a_delay(differenced, from_trigger):
    event = f"at tau after X > c, fromTrigger={str(from_trigger).lower()}: Y = X^2 + time"
    model = sd.load(f"X' = k; Y' = -Y; X = 0; Y = 0; k = 1; c = 1; tau = 1; {event}")

    def function(t, k, c, tau):
        due, read = c / k + tau, c / k + tau * (not from_trigger)
        return ((k * read) ** 2 + read) * math.exp(due - t) * (t > due)

    check(model, "Y", {"k": 2.0, "c": 3.0, "tau": 0.8}, function)
    assert not differenced


def test_rates_that_switch_at_a_time_and_at_a_threshold(differenced):
    model = sd.load(
        "X' = piecewise(k, time > T, 0); Y' = piecewise(a, X > c, 1); X = 0; Y = 0; k = 1; T = 1; a = 1; c = 1"
    )
    values = {"k": 2.0, "T": 0.5, "a": 3.0, "c": 5.0}
    check(model, "Y", values, lambda t, k, T, a, c: t + (a - 1) * max(t - T - c / k, 0))
    assert not differenced


def test_pulses_with_an_unknown_period(differenced):
    model = sd.load("X' = piecewise(1, time / T - floor(time / T) < c, 0); X = 0; T = 1; c = 1")
    check(model, "X", {"T": 1.23, "c": 0.45}, lambda t, T, c: t // T * c * T + min(t % T, c * T))
    assert not differenced


def test_the_delay_of_an_input_in_steps(differenced):
    model = sd.load("species X = 0; make: => X; u; u = 0; tau = 1").with_delay("make", "tau", consuming=False)
    model = model.with_input("u", pandas.Series([0, 2, 1], [0, 1, 3]), "previous")
    check(model, "X", {"tau": 1.2}, lambda t, tau: 2 * max(t - 1 - tau, 0) - max(t - 3 - tau, 0))
    assert not differenced


DELAYS = {
    "gamma": (sd.Gamma("a", "b", "c"), {"a": 2.5, "b": 0.7, "c": 0.5}, lambda a, b, c: stats.gamma(a, c, b)),
    "gamma of shape below 1": (sd.Gamma("a", "b"), {"a": 0.7, "b": 2.0}, lambda a, b: stats.gamma(a, 0, b)),
    "lognormal": (
        sd.LogNormal("a", "b"),
        {"a": 0.4, "b": 0.6},
        lambda a, b: stats.lognorm(b, 0, math.exp(a)),
    ),
    "uniform": (sd.Uniform("a", "b"), {"a": 0.8, "b": 2.9}, lambda a, b: stats.uniform(a, b - a)),
    "normal": (sd.Normal("a", "b"), {"a": 1.5, "b": 0.8}, lambda a, b: stats.truncnorm(-a / b, np.inf, a, b)),
    "exponential": (sd.Exponential("a", "c"), {"a": 1.5, "c": 0.6}, lambda a, c: stats.expon(c, a)),
    "weibull": (sd.Weibull("a", "b"), {"a": 1.8, "b": 2.0}, lambda a, b: stats.weibull_min(a, 0, b)),
}
FEW_TIMES = np.array([1.1, 3.4, 6.3])


def weighted(law, weight, t):
    """The integral of the survival function up to `t`, times `weight`. The nodes crowd towards its corners."""
    nodes, weights = np.polynomial.legendre.leggauss(60)
    shares, total = (nodes + 1) / 2, 0
    edges = sorted({0, t, *(one for one in law.support() if 0 < one < t)})
    for low, high in pairwise(edges):
        ages = low + (high - low) * shares**4
        total += (law.sf(ages) * weight(ages)) @ (weights * 2 * shares**3) * (high - low)
    return total


@pytest.mark.parametrize("name", DELAYS)
def test_the_parameters_of_a_random_delay(differenced, name):
    delay, values, law = DELAYS[name]

    def function(t, k, g, **own):
        return rise(t, k, g) - k * weighted(law(**own), lambda age: np.exp(-g * (t - age)), t)

    check(
        gene().with_delay("make", delay, consuming=False),
        "X",
        values | {"k": 3.0, "g": 0.4},
        function,
        FEW_TIMES,
    )
    assert not differenced


WARD = "species I = 0, R = 0; enter: => I; k; die: I => ; g * I; leave: I => R; 0; k = 1; g = 1; a = 1; b = 1; c = 1"


@pytest.mark.parametrize("name", DELAYS)
def test_a_random_dwell_time_with_removal_and_an_initial_amount(differenced, name):
    delay, values, law = DELAYS[name]

    def function(t, k, g, I, **own):  # noqa: E741
        own = law(**own)
        initial = I * math.exp(-g * t) * (1 - weighted(own, np.ones_like, t) / own.mean())
        return initial + k * weighted(own, lambda age: np.exp(-g * age), t)

    check(
        sd.load(WARD).with_dwell("leave", delay),
        "I",
        values | {"k": 3.0, "g": 0.4, "I": 2.0},
        function,
        FEW_TIMES,
    )
    assert not differenced


def test_a_chain_of_fixed_dwell_times_that_a_dose_feeds(differenced):
    model = sd.load(
        """species S = 0, E = 0, I = 0, R = 0; enter: S => E; k * S; onset: E => I; 0; leave: I => R; 0
        die: E => ; g * E; k = 1; g = 1; a = 1; b = 1; T = 1"""
    )
    model = model.with_dwell("onset", "a").with_dwell("leave", "b").with_event("time >= T", {"S": 10})
    values = {"k": 0.7, "g": 0.2, "a": 1.31, "b": 0.93, "T": 0.44}
    check(model, "R", values, lambda t, k, g, a, b, T: math.exp(-g * a) * rise(t - T - a - b, 10 * k, k))
    assert not differenced


def test_a_dose_into_a_fixed_dwell_time(differenced):
    model = sd.load(WARD + "; clear: R => ; b * R; T = 1").with_dwell("leave", "a")
    model = model.with_values({"k": 0}).with_event("time >= T", {"I": "I + c"})
    values = {"g": 0.2, "a": 1.3, "b": 0.5, "c": 4.0, "T": 0.4}
    check(model, "R", values, lambda t, g, a, b, c, T: c * math.exp(-g * a - b * (t - T - a)) * (t > T + a))
    assert not differenced


@pytest.mark.parametrize("delay", [None, "tau"])
def test_a_pre_equilibration_that_starts_at_rest_and_a_change_of_conditions(differenced, delay):
    """The state is at rest from the start, but it takes 1 / g for its derivatives to be."""
    model = sd.load(
        "species X = 3000; make: => X; k * u; decay: X => ; g * X; k = 3; g = 0.001; u = 1; tau = 2"
    )
    model = model.with_delay("make", delay, consuming=False) if delay else model
    periods = [Period(-math.inf), Period(0, (("u", symbol("a") * symbol("a")),))]

    def function(t, k, g, a, tau=0):
        return k / g + rise(t - tau, k * (a * a - 1), g)

    values = {"k": 3.0, "g": 0.001, "a": 20.0} | ({"tau": 2.0} if delay else {})
    check(model, "X", values, function, np.append(TIMES, math.inf), periods=periods, history="constant")
    assert not differenced


def test_conditions_initial_assignments_and_a_volume(differenced):
    model = sd.load("compartment V = 2; species X in V = 3 * a; decay: X => ; g * X^2; g = 1; a = 1")
    periods = [Period(0, (("g", symbol("b") * number(2)),))]
    function = lambda t, V, a, b: 1 / (1 / (3 * a) + 2 * b * t / V)  # noqa: E731
    check(model, "[X]", {"V": 2.0, "a": 0.7, "b": 0.3}, function, periods=periods)
    assert not differenced


def test_a_stiff_chain_with_more_unknowns_than_one_run_takes(differenced):
    rates = {f"k{index}": float(10 ** (index % 5) * (1 + index / 50)) for index in range(70)}
    steps = "; ".join(
        f"X{index} => X{index + 1}; {name} * X{index}; {name} = 1; X{index + 1} = 0"
        for index, name in enumerate(rates)
    )
    model = sd.load(f"=> X0; 1; X0 = 0; {steps}; total := {' + '.join(f'X{index}' for index in range(70))}")
    found = slopes(model, "total", rates, np.array([300.0]))
    np.testing.assert_allclose(found[0], [-1 / rate**2 for rate in rates.values()], rtol=1e-6)
    assert not differenced


def test_two_jumps_that_coincide_are_left_to_differences(differenced):
    model = (
        sd.load(GENE + "; more: => X; c")
        .with_delay("make", "a", consuming=False)
        .with_delay("more", "b", consuming=False)
    )
    values = {"a": 2.0, "b": 2.0, "c": 5.0}
    check(model, "X", values, lambda t, a, b, c: rise(t - a, 1, 1) + rise(t - b, c, 1))
    assert differenced == [*values]


def test_a_dose_at_an_unknown_time_into_a_random_dwell_time_is_left_to_differences(differenced):
    model = sd.load(WARD + "; T = 1").with_dwell("leave", sd.Gamma(3, 0.8)).with_values({"k": 0, "g": 0})
    model = model.with_event("time >= T", {"I": "I + 4"})
    check(model, "R", {"T": 0.7}, lambda t, T: 4 * stats.gamma.cdf(t - T, 3, scale=0.8))
    assert differenced == ["T"]


def test_a_history_that_varies_is_left_to_differences(differenced):
    model = sd.load("species A = 1, X = 0; make: A => A + X; k * A; k = 1; tau = 1").with_delay(
        "make", "tau", consuming=False
    )

    def function(t, k, tau):
        return k * (math.exp(min(t - tau, 0)) - math.exp(-tau) + max(t - tau, 0))

    check(model, "X", {"k": 2.0, "tau": 3.0}, function, history={"A": "exp(time)"})
    assert differenced == ["k", "tau"]


def test_a_stoichiometry_is_left_to_differences(differenced):
    model = sd.load("species X = 0; make: => n X; k; k = 1; n = 2")
    check(model, "X", {"k": 2.0, "n": 3.0}, lambda t, k, n: k * n * t)
    assert differenced == ["n"]


def test_a_delay_of_zero_has_its_derivative_from_above():
    found = slopes(gene().with_delay("make", "tau", consuming=False), "X", {"tau": 0.0})
    assert_close(found, -np.exp(-TIMES)[:, None])


def test_a_stiff_model_at_rest_takes_few_steps(differenced):
    """Its state shows no stiffness, since nothing moves. A run that missed it would be cut short as too long."""
    model = sd.load(
        "species A = 1, B = 1; A => B; k * A; B => A; g * B; k = 1e7; g = 1e7; => A; c; A => ; A; c = 1"
    )
    own = experiment(model, "A", {"c": 1.0})
    found = own.differentiate({"c": 1.0}, TIMES, ["c"], {}, unlimited_work=False).slopes[0]
    assert_close(found, -np.expm1(-TIMES / 2)[:, None])
    assert not differenced


def test_a_rate_that_sets_in_from_zero_is_no_jump(differenced):
    model = sd.load("species M = 0, P = 0; make: => M; k; use: => P; g * M; k = 1; g = 1; a = 1; b = 1")
    model = model.with_delay("make", "a", consuming=False).with_delay("use", "b", consuming=False)
    values = {"k": 33.0, "g": 45.0, "a": 1.2, "b": 0.7}
    check(model, "P", values, lambda t, k, g, a, b: k * g * max(t - a - b, 0) ** 2 / 2)
    assert not differenced
