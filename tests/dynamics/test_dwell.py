"""Dwell times in every method, against closed forms, reference values and each other."""

from pathlib import Path

import numpy as np
import pytest
import sympy
from builder import build
from checks import PROMISE, assert_hybrid_accuracy, assert_moments, at_zero, bound, deviations
from dwelling import STEADY, dwelling, queue, wards
from reference_cases import WITH_DWELL_TIMES
from references import stored
from scipy import integrate, stats

import sbml_sdde as sd
from sbml_sdde.support.errors import quietly

LAWS = [
    (3, None),
    (sd.Gamma(3, 1), stats.gamma(3)),
    (sd.Weibull(2.5, 1.5, shift=0.5), stats.weibull_min(2.5, 0.5, 1.5)),
    (sd.Weibull(0.7, 2), stats.weibull_min(0.7, 0, 2)),
    (sd.Exponential(2, shift=1), stats.expon(1, 2)),
]


def survival(law, age):
    return law.sf(age) if law else float(age < 3)


def integral(function, end):
    return integrate.quad(function, 0, end, points=[one for one in (0.5, 1, 3) if one < end], epsabs=1e-11)[0]


def present_and_completed(law, times, arrivals=400, hazard=0.4):
    def by(end):
        present = integral(lambda age: np.exp(-hazard * age) * survival(law, age), end)
        died = hazard * integral(lambda age: (end - age) * np.exp(-hazard * age) * survival(law, age), end)
        return present, end - present - died

    return arrivals * np.transpose([*map(by, times)])


@at_zero
@pytest.mark.slow_but_every(4)
@pytest.mark.parametrize("method", ["exact", "hybrid", "sdde"])
@pytest.mark.parametrize(("time", "law"), LAWS)
def test_arrivals_that_may_die_are_poisson(time, law, method):
    times = np.array([4.0, 5.5, 9])
    paths = 6000 if method == "hybrid" else 3000
    result = sd.simulate(queue(time), times=times, method=method, paths=paths, seed=1)
    for name, mean in zip("IR", present_and_completed(law, times), strict=True):
        if method == "hybrid":
            assert_hybrid_accuracy(result[name], stats.poisson(mean))
        else:
            assert_moments(result[name], mean, np.sqrt(mean))


@pytest.mark.parametrize(("time", "law"), LAWS)
def test_the_mean_field_of_arrivals_that_may_die(time, law):
    times = np.array([0.7, 2, 4, 9])
    result = sd.simulate(queue(time), times=times, method="dde")
    expected = np.transpose(present_and_completed(law, times))
    np.testing.assert_allclose(result.mean[["I", "R"]], expected, atol=0.01 if law else 1e-5)


@pytest.mark.parametrize(("time", "law"), LAWS)
def test_the_linear_theory_of_arrivals_that_may_die_is_poisson(time, law):
    theory = sd.linearize(queue(time, more="use: R => ; 2 * R"))
    present = 400 * integral(lambda age: np.exp(-0.4 * age) * survival(law, age), 80)
    means = [present, (400 - 0.4 * present) / 2]
    np.testing.assert_allclose(theory.steady_state, means, rtol=1e-7)
    np.testing.assert_allclose(theory.covariance, np.diag(means), atol=1e-3 * min(means))


@pytest.mark.slow
@pytest.mark.parametrize("method", ["exact", "hybrid"])
def test_the_wards_match_an_independent_simulator(method):
    result = sd.simulate(wards(), times=[45], method=method, paths=600 if method == "exact" else 2000, seed=1)
    for name, mean, spread in (("E", 2930, 431), ("I", 3078, 730), ("D", 500.8, 159.2)):
        assert_moments(result[name], mean, spread, reference_paths=20_000, rounding=0.5)
    assert (sum(result[name] for name in "SEIRD") == 20_000).all()


@pytest.fixture(params=WITH_DWELL_TIMES)
def validated(request):
    case = WITH_DWELL_TIMES[request.param]
    return case, stored(request.param, case)


@at_zero
@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"scheme": "implicit"}, {"noise": "independent", "form": "sqrt"}])
def test_the_sdde_matches_exact(validated, options):
    """Means within 0.05 SD and SDs within 5%, beyond sampling error. Few molecules are not the SDDE's field."""
    case, exact = validated
    found = deviations(case.sample("sdde", 2000, **options), exact)
    for name in ("mean", "SD"):
        error, chance = found[name]
        assert (error < PROMISE[name] + chance)[exact.mean > 100].all(), name


@pytest.mark.slow
def test_the_hybrid_matches_exact(validated):
    case, exact = validated
    assert_hybrid_accuracy(case.sample("hybrid", 16_000), exact)


@pytest.mark.slow
def test_the_mean_field_matches_exact(validated):
    case, exact = validated
    error = abs(case.sample("dde", 1).ravel() - exact.mean)
    assert (error <= (0.05 + bound(error.size) / np.sqrt(exact.paths)) * exact.sd + 0.01).all()


@pytest.mark.slow
@at_zero
@pytest.mark.parametrize("name", STEADY)
def test_the_linear_theory_matches_long_runs(name):
    model, end = STEADY[name]()
    theory = sd.linearize(model)
    assert theory.stable
    late = sd.simulate(model, times=[6 * end], method="dde").mean.iloc[0]
    np.testing.assert_allclose(theory.steady_state[late.index], late, rtol=1e-4)
    result = sd.simulate(model, times=[2 * end], paths=8000, seed=1)
    np.testing.assert_allclose(
        result.sd.iloc[0], theory.sd[late.index], rtol=0.01 + bound(4) / np.sqrt(2 * 8000)
    )


def test_an_epidemic_grows_at_the_root_of_its_renewal_equation():
    model = dwelling(
        """species E = 0, I = 0; infect: I => I + E; 0.5 * I; onset: E => I; E
        recover: I => ; I; die: I => ; 0.1 * I""",
        onset=sd.Gamma(4, 1),
        recover=6,
    )
    theory = sd.linearize(model)
    root = theory.roots[0]
    assert not theory.stable
    assert 0.5 * (1 + root) ** -4 * (1 - np.exp(-6 * (root + 0.1))) / (root + 0.1) == pytest.approx(1)
    assert root.imag == 0


@at_zero
@pytest.mark.parametrize("method", ["exact", "hybrid", "sdde", "dde"])
def test_a_dose_leaves_all_at_once_and_none_of_it_sooner(method):
    model = queue(2, arrivals=0, hazard=0.5, more="at time >= 1: I = 10000")
    result = sd.simulate(model, times=[2.9, 3, 4], method=method, paths=500, seed=1)
    assert result["R"][:, 0].max() < 1e-3
    assert result["I"][:, 2].max() < 1e-3
    survivors = stats.binom(10000, np.exp(-1))
    if method == "dde":
        np.testing.assert_allclose(result.mean["R"][[3, 4]], survivors.mean(), rtol=1e-8)
    else:
        assert_moments(result["R"][:, 1:], survivors.mean(), survivors.std())


@pytest.mark.parametrize("method", ["exact", "dde"])
def test_a_catalyst_is_left_alone(method):
    model = dwelling("species I = 1000, P = 0; make: I => I + P; 3 * I; leave: I => ; I", leave=2)
    result = sd.simulate(model, times=[1, 2], method=method, paths=200, seed=1)
    assert result.mean["I"].tolist() == [
        pytest.approx(500, abs=bound(1) * 16 / 200**0.5),
        pytest.approx(0, abs=1e-6),
    ]


@at_zero
@pytest.mark.parametrize("method", ["exact", "hybrid", "sdde", "dde"])
def test_via_with_removal_is_a_dwell_time(method):
    parts = {"species": {"I": 300, "R": 0}}
    via = build("arrive: => R; 400", "die: I => ; 0.4 * I", **parts).with_delay(
        "arrive", 3, consuming=True, via="I"
    )
    dwell = build("arrive: => I; 400", "die: I => ; 0.4 * I", "leave: I => R; I", **parts).with_dwell(
        "leave", 3
    )
    first, second = (sd.simulate(one, 0, 8, 5, method=method, paths=32, seed=1).mean for one in (via, dwell))
    np.testing.assert_allclose(first, second)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["stochpy-direct", "stochpy-nrm"])
def test_stochpy_follows_a_chain_of_dwell_times(method):
    model = dwelling(
        "species A = 6, B = 0, C = 0; make: => 2 A; 3; first: A => B; A; second: B => C; B",
        first=1,
        second=sd.Weibull(2, 1, shift=0.5),
    )
    assert sd.compare(model, 0, 4, 5, methods=["exact", method], paths=[5000, 600], seed=1).agrees


def test_stochpy_refuses_removal_by_name():
    with pytest.raises(sd.ModelError, match=r"reaction 'die'.*takes from 'I'"):
        sd.simulate(queue(3), method="stochpy-nrm")


def test_the_equations_show_the_survivors():
    equations = sd.derive(queue(3))
    assert str(equations.changes[-1].rate.subs("default_compartment", 1)) == "r*exp(-3*g)"
    assert "every molecule that is not taken before leaves once" in str(equations)


@pytest.mark.parametrize("name", ["crowding", "chain", "cell cycle", "shared via"])
def test_the_derived_drift_vanishes_at_the_steady_state(name):
    model, _ = STEADY[name]()
    equations, steady = sd.derive(model), sd.linearize(model).steady_state
    at_rest = equations.drift
    for one in at_rest.atoms(sympy.core.function.AppliedUndef):
        rest = steady[one.name] if one.name in steady else 0.0004 * steady["X"] ** 2
        at_rest = at_rest.xreplace({one: sympy.Float(rest)})
    at_rest = at_rest.subs({one: model.value(one.name) for one in at_rest.free_symbols})
    np.testing.assert_allclose(np.array(at_rest.doit().evalf(), float), 0, atol=1e-5)


@pytest.mark.parametrize(
    ("text", "times", "message"),
    [
        ("J: A + B => C; A * B", {"J": 1}, "'J'.*exactly one reactant.*'A', 'B'.*modifier"),
        ("J: => C; 1", {"J": 1}, "'J'.*has none.*delay instead"),
        ("J: 2 A => C; A", {"J": 1}, "stoichiometry 1"),
        ("J: $A => C; A", {"J": 1}, "'A' is a boundary species"),
        ("J: A => B; A; K: A => C; A", {"J": 1, "K": 2}, "'A' has two dwell times.*'J' and 'K'"),
        ("J: A => B; A", {"J": 0}, "no time.*'J'"),
        ("J: A => B; A", {"J": -1}, "dwell time of reaction 'J' is -1"),
        ("J: A => B; A", {"J": "B"}, "dwell time of reaction 'J' changes"),
        ("J: A => B; A", {"J": sd.Weibull(2, 1, shift=-1)}, "shift of zero or more"),
        ("J: A -> B; A - B", {"J": 1}, "reversible"),
        ("J: A => B; A; K: => C; J", {"J": 1}, "rate of reaction 'J'.*not used"),
        ("J: A => B; A; K: C -> A; sin(C - A)", {"J": 1}, "'K'.*cannot be split"),
    ],
)
def test_a_wrong_dwell_time_is_named(text, times, message):
    with pytest.raises(sd.ModelError, match=message):
        dwelling(f"species A = 5, B = 5, C = 5; {text}", **times)


@pytest.mark.parametrize("name", ["annotation_v2.xml", "notes_v2.ant"])
def test_the_stored_samples_keep_their_meaning(name):
    model = sd.load(Path(__file__).parent.parent / "samples" / name)
    steady = sd.simulate(model, times=[40], method="dde").mean.iloc[0]
    expected = [50 * stats.weibull_min(2.5, 0.5, 1.5).mean(), 500 * (1 - np.exp(-0.3))]
    assert steady[["E", "I"]].tolist() == pytest.approx(expected, rel=1e-5)


def test_only_what_is_new_is_written_in_version_2():
    model = dwelling('species A = 0, B = 0; J: A => B; A; J notes "sdde: delay=1 consuming=true"')
    for new in (model.with_dwell("J", 1), model.with_delay("J", sd.Gamma(2, 1, shift=1), consuming=True)):
        assert ("urn:sbml-sdde:2" in new.sbml, "version=2" in new.sbml) == (True, True)
        old = new.with_delay("J", sd.Gamma(2, 1), consuming=True).sbml
        assert ("urn:sbml-sdde:2" in old, "version=2" in old) == (False, False)


@at_zero
@pytest.mark.slow_but_every(2)
@pytest.mark.parametrize("scheme", ["explicit", "implicit"])
def test_nothing_completes_once_removal_has_taken_all(scheme):
    model = sd.load("species I = 1e5, R = 0; leave: I => R; I; die: I => ; 8e4 * I / (100 + I)").with_dwell(
        "leave", 2
    )
    expected = sd.simulate(model, times=[3], method="dde").mean["R"][3]
    with quietly():
        recovered = sd.simulate(model, 0, 3, 4, scheme=scheme, dt=1e-4, paths=32, seed=1)["R"].values
    assert recovered[:, 3] == pytest.approx(recovered[:, 2], abs=0.1)
    assert abs(recovered[:, 3].mean() - expected) < 4 * recovered[:, 3].std() / 32**0.5


@pytest.mark.slow
@pytest.mark.parametrize("dose", [100, 1e9])
def test_a_dose_that_is_due_leaves_at_once_and_before_an_event(dose):
    model = sd.load(
        "species I = 0, J = 0, R = 0; due = 1; one: I => J; I; two: J => R; J\n"
        f"at time >= due: I = {dose}, due = due + 1"
    )
    result = sd.simulate(
        model.with_dwell("one", 1).with_dwell("two", 1), 0, 5, 6, method="hybrid", paths=2, seed=1
    )
    assert result.mean["R"].tolist() == [0, 0, 0, dose, 2 * dose, 3 * dose]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("time", "law", "dose"),
    [(sd.Exponential(1), stats.expon(), 10**5), (sd.Weibull(0.5, 1), stats.weibull_min(0.5), 3000)],
)
def test_a_dose_leaves_as_its_distribution_says(time, law, dose):
    model = sd.load(f"species I = 0; leave: I => ; I; at time >= 1: I = {dose}").with_dwell("leave", time)
    result = sd.simulate(model, times=[1.1, 2, 5], method="hybrid", paths=6000, seed=1)
    assert_hybrid_accuracy(result["I"], stats.binom(dose, law.sf([0.1, 1, 4])))


@pytest.mark.slow_but_every(2)
@pytest.mark.parametrize("time", [1, sd.Gamma(1e4, 1e-4)])
def test_a_dose_that_a_single_firing_triggers_leaves_on_time(time):
    model = sd.load("species I = 0, R = 0, X = 0; leave: I => R; I; switch: => X; 1; at X >= 1: I = 1000")
    result = sd.simulate(model.with_dwell("leave", time), times=[1.5, 3], method="hybrid", paths=1000, seed=1)
    share = 1 - np.exp([-0.5, -2])
    assert (abs(result.mean["R"] / 1000 - share) < bound(2) * np.sqrt(share * (1 - share) / 1000)).all()


@pytest.mark.parametrize("method", ["exact", "hybrid", "sdde", "dde"])
@pytest.mark.slow_but_every(4)
def test_a_dwelling_species_may_only_be_renewed(method):
    model = sd.load("species B = 200, C = 0; cycle: B => B + C; B").with_dwell("cycle", 1)
    mean = sd.simulate(model, 0, 3, 4, method=method, paths=50, seed=1).mean
    np.testing.assert_allclose(mean[["B", "C"]], [[200, 200 * cycles] for cycles in range(4)], rtol=1e-6)
