"""Random delays and `via` species, against answers from SciPy's distributions."""

from itertools import product
from pathlib import Path

import numpy as np
import pytest
import sympy
from builder import build
from checks import assert_moments, at_zero
from scipy import integrate, stats

import sbml_sdde as sd
from sbml_sdde.cli import main
from sbml_sdde.model.model import network_of
from sbml_sdde.network.delays import delay_of
from sbml_sdde.network.system import System

LAWS = {
    sd.Gamma(2.5, 0.8): stats.gamma(2.5, scale=0.8),
    sd.Gamma(0.4, 3): stats.gamma(0.4, scale=3),
    sd.Uniform(1, 2.7): stats.uniform(1, 1.7),
    sd.Normal(1, 0.8): stats.truncnorm(-1.25, np.inf, 1, 0.8),
    sd.Normal(2, 0.02): stats.norm(2, 0.02),
    sd.LogNormal(0.3, 0.7): stats.lognorm(0.7, scale=np.exp(0.3)),
    sd.Exponential(1.5): stats.expon(scale=1.5),
}
GAMMA = sd.Gamma(2.5, 0.8)
TIMES = np.array([2.0, 4.0, 6.0])
each_law = pytest.mark.parametrize("delay", LAWS, ids=repr)
each_method = pytest.mark.parametrize("method", ["sdde", "exact", "dde"])


def integral(function, law):
    """Of function(s, t) over s up to each of the times."""
    corners = law.ppf([1e-9, 0.5, 1 - 1e-9])
    return np.array([integrate.quad(function, 0, t, (t,), points=corners[corners < t])[0] for t in TIMES])


def check(model, name, method, mean, variance, **options):
    paths = {"sdde": 10_000, "exact": 2000}.get(method, 60)
    result = sd.simulate(model, 0, 6, 4, method=method, paths=paths, seed=1, **options)
    if method == "dde":
        np.testing.assert_allclose(result.mean[name][1:], mean, rtol=0, atol=2e-6 * max(mean))
    else:
        spread = variance > 20
        assert_moments(result[name][:, 1:][:, spread], mean[spread], np.sqrt(variance[spread]))


def queue(delay, initial=0, rate=300):
    model = build(f"R: => Done; {rate}", species={"I": initial, "Done": 0})
    return model.with_delay("R", delay, consuming=True, via="I")


@each_law
@each_method
@pytest.mark.parametrize("k", [1, 30])
@pytest.mark.slow_but_every(11)
def test_consuming_arrivals_are_binomial(delay, method, k):
    model = build(f"R: A => B; {k}*A", species={"A": 2000, "B": 0}, consuming={"R": delay})
    share = integral(lambda s, t: LAWS[delay].cdf(s) * k * np.exp(-k * (t - s)), LAWS[delay])
    check(model, "B", method, 2000 * share, 2000 * share * (1 - share))


@each_law
@pytest.mark.slow_but_every(3)
def test_each_firing_completes_once(delay):
    model = build("R: A => B; A", species={"A": 2000, "B": 0}, consuming={"R": delay})
    arrived = sd.simulate(model, 0, 150, 151, paths=320, seed=1)["B"]
    np.testing.assert_allclose(arrived[:, -1], 2000, rtol=1e-12)
    assert arrived.min() == 0
    assert arrived.max() < 2000.5


@each_law
@each_method
@at_zero
@pytest.mark.slow_but_every(5)
def test_non_consuming_births_are_poisson(delay, method):
    model = build("R: => X; 300", "D: X => ; X/2", species={"X": 0}, delayed={"R": delay})
    mean = 300 * integral(lambda s, t: LAWS[delay].cdf(s) * np.exp((s - t) / 2), LAWS[delay])
    check(model, "X", method, mean, mean)


@pytest.mark.slow
@pytest.mark.parametrize("delay", [*LAWS, 3], ids=repr)
@each_method
@at_zero
def test_via_counts_what_is_under_way_and_its_initial_amount_completes_evenly(delay, method):
    law = LAWS.get(delay, stats.uniform(3, 1e-12))
    waited = integral(lambda s, t: law.sf(s), law)
    check(queue(delay), "I", method, 300 * waited, 300 * waited)
    left = (1 - waited / law.mean()).clip(0)
    model = queue(delay, 5000, 30)
    check(
        model,
        "I",
        method,
        30 * waited + 5000 * left,
        30 * waited + 5000 * left * (1 - left),
        history="constant",
    )


@pytest.mark.parametrize("delay", [GAMMA, 3])
@pytest.mark.parametrize("method", ["sdde", "exact"])
@at_zero
def test_the_initial_amount_of_via_is_no_more_and_no_less(delay, method):
    result = sd.simulate(queue(delay, 70, 0), 0, 40, 2, method=method, paths=100, seed=1, system_size=10)
    np.testing.assert_allclose(result.paths.isel(time=-1).to_dataarray().T, [[0, 70]] * 100, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("consuming", [True, False])
@pytest.mark.parametrize("growth", [0, 0.5])
@pytest.mark.parametrize("method", ["sdde", "exact", "dde", "stochpy-nrm"])
def test_histories(consuming, growth, method):
    model = build("R: A => B; A", species={"A": 0, "B": 0}).with_delay("R", GAMMA, consuming=consuming)
    model = model if consuming else build("R: => B; A", species={"A": 0, "B": 0}, delayed={"R": GAMMA})
    law = LAWS[GAMMA]
    mean = [
        integrate.quad(lambda u, t=t: np.exp(-growth * u) * (law.sf(u) - law.sf(u + t)), 0, 40)[0]
        for t in TIMES
    ]
    mean = 100 * np.array(mean)
    check(model, "B", method, mean, mean, history={"A": f"100 * exp({growth} * time)"})


@pytest.mark.parametrize("method", ["stochpy-direct", "stochpy-nrm"])
@pytest.mark.slow
def test_stochpy_draws_each_law(method):
    delays = [GAMMA, *list(LAWS)[2:4], *list(LAWS)[5:], 3]
    species = {f"{kind}{n}": 30 * (kind == "I") for n in range(len(delays)) for kind in "IX"}
    model = build(*(f"{kind}{n}: => X{n}; 4" for n in range(len(delays)) for kind in "CN"), species=species)
    for n, delay in enumerate(delays):
        model = model.with_delay(f"C{n}", delay, consuming=True, via=f"I{n}")
        model = model.with_delay(f"N{n}", delay, consuming=False)
    result = sd.simulate(model, 0, 2, 2, method=method, paths=120, seed=1)
    for n, delay in enumerate(delays):
        law = LAWS.get(delay, stats.uniform(3, 1e-12))
        waited = integral(lambda s, t, law=law: law.sf(s), law)[0]
        done, fresh = waited / law.mean(), 8 * (2 - waited)
        assert_moments(result[f"X{n}"][:, 1], 30 * done + fresh, np.sqrt(30 * done * (1 - done) + fresh))


@pytest.mark.parametrize("form", ["reduced", "full", "sqrt"])
@pytest.mark.slow
def test_a_closed_loop_keeps_its_spread(form):
    model = sd.example("closed_loop").with_delay("forward", GAMMA, consuming=True)
    result = sd.simulate(model, 0, 100, 2, paths=4000, seed=1, form=form)
    assert_moments(result["A"][:, 1], 250, np.sqrt(1000 * 3 / 16))


@pytest.mark.parametrize(
    ("mean", "method"),
    [*product([1e-9, 0.003], ["sdde", "exact", "dde"]), (1e5, "sdde"), (1e7, "sdde"), (1e7, "dde")],
)
@pytest.mark.slow_but_every(5)
def test_delays_far_below_the_step_or_beyond_the_run(mean, method):
    model = build("R: A => B; A/2", species={"A": 2000, "B": 0}, consuming={"R": sd.Exponential(mean)})
    share = 1 - (np.exp(-TIMES / 2) - mean / 2 * np.exp(-TIMES / mean)) / (1 - mean / 2)
    total = max(2000, 200 * mean)
    check(model.with_values({"A": total}), "B", method, total * share, total * share * (1 - share))


@each_method
def test_a_law_without_spread_is_the_fixed_delay(method):
    def run(delay):
        model = sd.example("closed_loop").with_delay("forward", delay, consuming=True)
        return sd.simulate(model, 0, 5, 6, method=method, paths=20, seed=1).mean

    for delay in (sd.Uniform(2, "tau"), sd.Normal(2, 0), sd.LogNormal("ln(2)", 0)):
        np.testing.assert_allclose(run(delay), run(2), rtol=1e-7)


def test_an_exponential_infectious_period_is_the_classic_epidemic():
    model = sd.example("sir").with_delay("infection", "exponential(period)", consuming=True)
    beta, n, period = map(model.value, ("beta", "N", "period"))
    classic = integrate.solve_ivp(
        lambda _, y: [-beta * y[0] * y[1] / n, beta * y[0] * y[1] / n - y[1] / period],
        (0, 60),
        [model.value("S"), model.value("I")],
        t_eval=np.linspace(0, 60, 7),
        rtol=1e-10,
    )
    np.testing.assert_allclose(
        sd.simulate(model, 0, 60, 7, method="dde").mean[["S", "I"]].T, classic.y, rtol=1e-5
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", ["sir", "sir_gamma"])
@at_zero
def test_epidemics_conserve_people_and_agree_with_the_exact_solver(name):
    report = sd.compare(sd.example(name), 0, 40, 9, paths=1000, seed=1)
    assert report.agrees
    for result in report.results.values():
        np.testing.assert_allclose(result["S"] + result["I"] + result["R"], 10_000, rtol=1e-12)


@each_law
def test_transforms_and_derived_densities(delay):
    model, theirs = queue(delay), LAWS[delay]
    system = System(network_of(model))
    law = delay_of(system.channels[0], system.starting_values(0))
    for rate in (0j, 0.7j, 9j, 1 + 2j):
        low, high = theirs.ppf([0, 1 - 1e-12] if theirs.std() > 0.1 else [1e-12, 1 - 1e-12])
        by_parts = integrate.quad(
            lambda s, z=rate: np.exp(-z * s) * theirs.sf(s), low, high, complex_func=True, limit=2000
        )[0]
        assert law.transform(np.array([rate]))[0] == pytest.approx(
            np.exp(-rate * low) - rate * by_parts, abs=1e-7
        )
    completing = sd.derive(model).changes[1].rate
    age = completing.variables[0]
    assert float(completing.function.subs(age, 2)) == pytest.approx(300 * theirs.pdf(2))


def test_the_equations_show_the_convolution_and_the_shared_firings():
    model = sd.example("feedback_loop").with_delay("R5", GAMMA, consuming=True)
    model = model.with_delay("R4", sd.Uniform(0, "2 * tau4"), consuming=False)
    equations = sd.derive(model)
    assert len(equations.drift.atoms(sympy.Integral)) == 2
    assert (equations.diffusion * equations.diffusion.T - equations.covariance).expand().is_zero_matrix
    assert "every firing of R5 completes once" in str(equations)
    assert r"\int" in equations.latex()
    carry, _ = equations.wiener_map(equations, lambda time: {"X": 400 + np.sin(time), "Y": 600})
    np.testing.assert_allclose(carry[-2:, -2:], np.eye(2))


def test_the_stored_sample_and_the_command_line(tmp_path):
    stored = sd.load(Path(__file__).parents[1] / "samples" / "annotation_v1_random.xml")
    flags = ["--consuming", "infection=Gamma(scale=period / max(1, 4), shape=4)", "--via", "infection=I"]
    assert main(["annotate", "sir", *flags, "--out", str(tmp_path / "m.xml")]) == 0
    for model in (stored, sd.load(tmp_path / "m.xml")):
        system = System(network_of(model))
        (channel,) = system.channels
        assert (channel.via, vars(delay_of(channel, system.starting_values(0)))) == (
            "I",
            {"shape": 4, "scale": 1.25},
        )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda m: m.with_delay("R", sd.Gamma(0, 1), consuming=True), r"'R' is gamma\(shape=0, scale=1\)"),
        (lambda m: m.with_delay("R", sd.Uniform(2, 1), consuming=True), "low <= high"),
        (lambda m: m.with_delay("R", sd.Normal("I", 1), consuming=True), "changes during a run"),
        (lambda m: m.with_delay("R", sd.Exponential(None), consuming=True), "The mean of the delay"),
        (lambda m: m.with_delay("R", "gamma(2)", consuming=True), r"Write gamma\(shape, scale\)"),
        (lambda m: m.with_delay("R", 1, consuming=False), "'via'.*consuming"),
        (lambda m: m.with_delay("R", 0, consuming=True), "cannot be under way"),
        (lambda m: m.with_delay("R", 1, consuming=True, via="i"), "Did you mean 'I'"),
        (lambda m: m.with_delay("R", 1, consuming=True, via="B"), "also its reactant or product"),
        (lambda m: m.with_delay("R", 1, consuming=True, via="C"), "also changed by reaction 'Q'"),
        (lambda m: m.with_delay("Q", 1, consuming=True, via="I"), "unclear how"),
    ],
)
def test_mistakes_are_named(change, message):
    model = build("R: => B; 1", "Q: => C; 1", species={"I": 5, "B": 0, "C": 0})
    with pytest.raises(sd.ModelError, match=message):
        change(model.with_delay("R", 1, consuming=True, via="I"))


@at_zero
@pytest.mark.slow
def test_many_random_delays_in_one_kernel():
    species = {f"{kind}{n}": 2000 * (kind == "A") for n in range(2 * len(LAWS)) for kind in "AB"}
    delays = {f"R{n}": delay for n, delay in enumerate([*LAWS, *LAWS])}
    model = build(
        *(f"R{n}: A{n} => B{n}; A{n}" for n in range(len(delays))), species=species, consuming=delays
    )
    result = sd.simulate(model, 0, 2, 2, paths=4000, seed=1, select=[f"B{n}" for n in range(len(delays))])
    laws = [LAWS[delay] for delay in delays.values()]
    share = np.array([integral(lambda s, t, law=law: law.cdf(s) * np.exp(s - t), law)[0] for law in laws])
    assert_moments(result.paths.to_dataarray()[:, :, 1].T, 2000 * share, np.sqrt(2000 * share * (1 - share)))


@pytest.mark.slow
def test_a_very_skewed_law_keeps_its_spread():
    law = stats.gamma(0.02, scale=100)
    model = build("R: A => B; 5*A", species={"A": 20_000, "B": 0}, consuming={"R": sd.Gamma(0.02, 100)})
    share = integrate.quad(lambda s: law.cdf(s) * 5 * np.exp(5 * (s - 12)), 0, 12)[0]
    arrived = sd.simulate(model, 0, 12, 2, paths=4000, seed=1)["B"][:, 1]
    assert_moments(arrived, 20_000 * share, np.sqrt(20_000 * share * (1 - share)))
