"""The implicit scheme against closed forms, the exact solver and the mean field."""

from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import mpmath
import numpy as np
import pytest
from builder import build, document
from checks import assert_moments, at_zero
from scipy import stats

import sbml_sdde as sd
from sbml_sdde.running.options import output_times, pose_problem
from sbml_sdde.running.threads import Threads
from sbml_sdde.solvers.sdde.equation import Equation
from sbml_sdde.solvers.sdde.integrator import Integrator
from sbml_sdde.solvers.sdde.options import Options


def implicit(model, *times, paths=4000, **options):
    return sd.simulate(model, *times, scheme="implicit", paths=paths, seed=1, **options)


def assert_poisson(values, mean):
    assert_moments(values, mean, np.sqrt(mean))


def dimer(speed=1.0):
    return build(
        *[
            "make: => M; 20/(1 + (D/500)^2)",
            "m: M => ; 0.25*M",
            "read: => P; 4*M",
            "p: P => ; 0.1*P",
            "d: D => ; 0.1*D",
        ],
        *["pairs: 2 P => D; 500*speed*P*P", "parts: D => 2 P; 50000*speed*D"],
        species={"M": 20, "P": 600, "D": 0},
        parameters={"speed": speed},
        delayed={"make": 2},
    )


def chain(fast):
    """Its first-order steps span every scale from 1 to `fast`. Returns it, its rate matrix and its sources."""
    middle = np.sqrt(fast)
    steps = [
        ("A", "B", fast),
        ("B", "A", 2 * fast),
        ("B", "C", middle),
        ("C", "A", 3 * middle),
        ("C", None, 1.0),
    ]
    matrix = np.zeros((3, 3))
    for source, target, rate in steps:
        matrix["ABC".index(source), "ABC".index(source)] -= rate
        if target:
            matrix["ABC".index(target), "ABC".index(source)] += rate
    rates = {f"k{n}": rate for n, (*_, rate) in enumerate(steps)}
    reactions = [
        f"R{n}: {source} => {target or ''}; k{n}*{source}" for n, (source, target, _) in enumerate(steps)
    ]
    model = build("make: => A; 500", *reactions, species=dict.fromkeys("ABC", 0), parameters=rates)
    return model, matrix, np.array([500.0, 0, 0])


def test_a_stiff_model_gets_the_implicit_scheme_and_repeats_by_its_options():
    result = sd.simulate(dimer(), 0, 200, 51, paths=2000, seed=1)
    assert result.options["scheme"] == "implicit"
    # The linear noise approximation, which leaves out terms of about half a molecule.
    for name, mean, spread in (("M", 34.6, 5.9), ("P", 239.3, 17.5), ("D", 572.6, 45.7)):
        assert result.mean[name].loc[80:].mean() == pytest.approx(mean, rel=0.01)
        assert result.sd[name].loc[80:].mean() == pytest.approx(spread, rel=0.03)
    assert sd.simulate(result.model, **result.options).mean.equals(result.mean)


def test_what_runs_explicitly_still_does():
    model = chain(100)[0]
    assert sd.simulate(model, 0, 5, 2, paths=2, seed=1).options["scheme"] == "explicit"
    with pytest.warns(sd.AccuracyWarning, match='too long for .* or give scheme="implicit"'):
        assert sd.simulate(model, 0, 5, 2, paths=2, seed=1, dt=0.004).options["scheme"] == "explicit"
    assert sd.simulate(dimer(), 0, 200, 2, paths=2, seed=1, dt=0.5).options["scheme"] == "implicit"
    with pytest.raises(sd.ModelError, match="scheme cannot be 'stiff'"):
        sd.simulate(model, scheme="stiff")


@pytest.mark.parametrize("fast", [1e8, 1, 1e2, 1e4, 1e6, 1e12])
@pytest.mark.slow_but_every(6)
def test_first_order_networks_are_poisson_however_fast(fast):
    model, matrix, sources = chain(fast)
    result, steady = implicit(model, 0, 20, 5), -np.linalg.solve(matrix, sources)
    with mpmath.workdps(
        50
    ):  # In doubles, the exponential of so stiff a matrix is a few tenths of a percent off.
        left = [
            np.array(mpmath.expm(mpmath.matrix(matrix * time)).tolist(), float) for time in (5, 10, 15, 20)
        ]
    means = steady - np.array(left) @ steady
    assert_poisson(np.stack([result[name][:, 1:] for name in "ABC"], axis=-1), means)


@pytest.mark.parametrize("cause", ["start", "event", "switch"])
@pytest.mark.slow_but_every(3)
def test_a_fast_transient_is_followed_on_its_own_time_scale(cause):
    source = "1e10*piecewise(2, time < 1, 1)" if cause == "switch" else "1e10"
    events = [{"when": "time >= 1", "set": {"X": "400"}}] * (cause == "event")
    model = build(f"make: => X; {source}", "lose: X => ; 1e8*X", species={"X": 400}, events=events)
    since = np.array([0.1, 0.5, 2, 5, 30, 1e4])
    result = implicit(model, times=[*(since / 1e8 + (cause != "start")), 50], paths=10_000)
    left, first = np.exp(-since), 200 if cause == "switch" else 400
    mean = 100 + (first - 100) * left
    variance = mean - (cause != "switch") * first * left**2
    np.testing.assert_allclose(result.mean["X"][:-1], mean, rtol=0.01)
    np.testing.assert_allclose(result.sd["X"][:-1], np.sqrt(variance), rtol=0.03)


@pytest.mark.parametrize("form", ["reduced", "full", "sqrt"])
@pytest.mark.slow_but_every(3)
def test_a_fast_cycle_is_multinomial_and_keeps_its_total(form):
    model = build(
        "a: A => B; 1e8*A",
        "b: B => C; 2e8*B",
        "c: C => A; 4e8*C",
        "s: A => C; A",
        species={"A": 700, "B": 0, "C": 0},
    )
    result, shares = implicit(model, 0, 100, 3, form=form), np.array([4, 2, 1]) / 7
    values = np.stack([result[name][:, 1:] for name in "ABC"], axis=-1)
    assert_moments(values, 700 * shares, np.sqrt(700 * shares * (1 - shares)))
    np.testing.assert_allclose(values.sum(axis=-1), 700, rtol=1e-12)


@at_zero
@pytest.mark.filterwarnings("ignore:Too few molecules")
@pytest.mark.parametrize(("fast", "points"), [(1e7, 4), (1e4, 4), (1e7, 301)])
@pytest.mark.slow_but_every(3)
def test_an_intermediate_that_is_nearly_always_empty_passes_everything_on(fast, points):
    model = build(
        "a: A => I; A",
        f"b: I => B; {3 * fast}*I",
        f"c: I => C; {fast}*I",
        species={"A": 1000, "I": 0, "B": 0, "C": 0},
    )
    result = implicit(model, 0, 3, points)
    assert min(result[name].values.min() for name in "AIBC") >= 0
    np.testing.assert_allclose(sum(result[name] for name in "AIBC"), 1000, rtol=1e-10)
    share = 0.25 * (1 - np.exp(-np.arange(1, 4)))
    assert_moments(result["C"].sel(time=[1, 2, 3]), 1000 * share, np.sqrt(1000 * share * (1 - share)))


@at_zero
@pytest.mark.slow
def test_fast_binding_uses_up_the_scarcer_partner():
    model = build("bind: A + B => C; 1e6*A*B", "make: => A; 100", species={"A": 200, "B": 1000, "C": 0})
    with pytest.warns(sd.AccuracyWarning):
        result = implicit(model, 0, 20, 5)
    assert min(result[name].values.min() for name in "ABC") >= 0
    np.testing.assert_allclose(result["B"] + result["C"], 1000, rtol=1e-10)
    assert_moments(result["C"][:, 1], 700, np.sqrt(500))
    assert_moments(result["A"][:, -1], 1200, np.sqrt(2000))


@pytest.mark.slow
@pytest.mark.parametrize("delay", [1.0, 2**0.5, 1e-3, 0, sd.Gamma(3, 0.4), sd.Exponential(0.01)], ids=str)
@pytest.mark.parametrize("noise", ["correlated", "independent"])
def test_completions_into_a_fast_species_are_poisson(delay, noise):
    model = build(
        "make: => X; 2e8",
        "pass: X => Y; 1e6*X",
        "lose: Y => ; Y",
        species={"X": 0, "Y": 0},
        delayed={"make": delay},
    )
    result = implicit(model, 0, 40, 3, noise=noise, history="constant")
    assert_poisson(result["X"][:, 1:], 200)
    assert_moments(result["Y"][:, -1], 2e8, np.sqrt(2e8))


@pytest.mark.slow
@pytest.mark.parametrize("delay", [2, 0.013, sd.Gamma(4, 0.5)], ids=str)
def test_a_consuming_delay_from_a_fast_pair_keeps_its_molecules(delay):
    model = build(
        "go: A => B; A",
        "back: B => A; B",
        "flip: A -> F; 1e7*A - 1e7*F",
        species={"A": 1000, "B": 0, "F": 0},
        consuming={"go": delay},
    )
    mean_delay = 2 if isinstance(delay, sd.Gamma) else delay
    result, share = implicit(model, 0, 60, 2), 1 / (3 + mean_delay)
    assert_moments(
        np.stack([result[name][:, -1] for name in "ABF"], 1),
        1000 * share,
        np.sqrt(1000 * share * (1 - share)),
    )


@pytest.mark.slow
def test_fast_fluctuations_drive_a_slow_reaction_of_second_order():
    model = build("a: => X; 4e9", "b: X => ; 1e8*X", "c: => Y; X*X/16", species={"X": 40, "Y": 0})
    # X is Poisson, so the mean of its square is 40 * 41.
    assert_poisson(implicit(model, 0, 10, 2)["Y"][:, -1], 10 * 40 * 41 / 16)


@pytest.mark.slow
def test_mild_stiffness_agrees_with_the_exact_solver():
    model = dimer(2e-5)
    exact, result = (
        sd.simulate(model, 0, 30, 4, method="exact", paths=4000, seed=2),
        implicit(model, 0, 30, 4),
    )
    for name in "MPD":
        assert_moments(
            result[name][:, 1:], exact.mean[name][1:].values, exact.sd[name][1:].values, reference_paths=4000
        )


@at_zero
@pytest.mark.parametrize(
    "parts",
    [
        {"rates": {"y": "1e7*(X - y)", "z": "sin(time)*y - z"}},
        {"rates": {"y": "delay(X, 1.3) - y", "z": "1e6*(delay(y, 1 + sin(time)/2) - z)"}},
        {
            "rates": {"y": "1", "z": "1e5*(y - z)"},
            "events": [{"when": "y > 2.5", "set": {"y": "0", "X": "X + 5"}, "delay": 0.3}],
        },
        {"rates": {"y": "z", "z": "1000*((1 - (y + 2)^2)*z - y - 2)"}},
    ],
    ids=["rules", "past", "events", "van der Pol"],
)
@pytest.mark.slow_but_every(4)
def test_without_noise_it_follows_the_mean_field(parts):
    model = build(
        "a: 2 X -> W; 1e6*X^2 - 1e6*W",
        "b: W => ; W/(1 + W)",
        species={"X": 9, "W": 0},
        parameters={"y": 0, "z": 0},
        **parts,
    )
    options = {"select": ["X", "W", "y", "z"], "times": [0.5, 1.4, 2.7, 3.9, 6]}
    expected = sd.simulate(model, method="dde", **options).mean
    result = implicit(model, paths=1, system_size=1e40, **options).mean
    assert ((result - expected).abs() <= 2e-3 * expected.abs().max()).all(axis=None)


@pytest.mark.parametrize("size", [1, 1e12])
def test_a_path_does_not_depend_on_its_neighbours(size):
    many, few = (
        implicit(dimer(), 0, 8, 3, paths=paths, dt=0.1, system_size=size)["P"].values for paths in (40, 3)
    )
    np.testing.assert_array_equal(many[:3], few)


def rungs_per_step(model, steps, **options):
    problem = pose_problem(model, *output_times(0, 200, 11, None), seed=1, **options)
    with Threads(1, False) as workers:
        integrator = Integrator(Equation.of(problem, Options(scheme="implicit"), workers), steps)
        return integrator.run([], problem.times, 1, range(16)).rungs / steps


@pytest.mark.slow
def test_a_fast_species_follows_a_formula_in_time_without_further_rungs():
    model = build("a: => X; 1e8*(2 + sin(time/10))", "b: X => ; 1e8*X", species={"X": 2})
    assert rungs_per_step(model, 4000, system_size=1e30) < 3


def test_rungs_grow_with_the_logarithm_of_the_stiffness():
    counts = [rungs_per_step(dimer(4.0**power), 200) for power in (-4, 0, 4)]
    np.testing.assert_allclose(np.diff(counts), 4, atol=0.5)


@pytest.mark.slow
def test_a_given_step_that_is_far_too_long_is_noticed():
    model = build(
        "R: => X; 1e6*delay(Y, 1)/(1 + X/100)",
        "x: X => ; 1e4*X",
        "y: Y => ; 0.01*X*Y",
        "m: => Y; 1000",
        species={"X": 0, "Y": 0},
    )
    with pytest.warns(sd.AccuracyWarning, match="half of it gives another result"):
        implicit(model, 0, 20, 3, paths=16, dt=10, system_size=1e4)


@pytest.mark.parametrize(
    ("law", "message"),
    [
        ("X^2", "'X', changed by 'bad', changes too fast|'bad' is infinite"),
        ("sqrt(2 - time)", "rate of reaction 'bad'"),
    ],
)
@pytest.mark.slow
def test_a_run_that_cannot_go_on_names_its_reaction(law, message):
    with pytest.raises(sd.SimulationError, match=message):
        implicit(
            build(f"bad: => X; {law}", "fine: Y => ; Y", species={"X": 100, "Y": 1000}), 0, 5, 6, paths=16
        )


@pytest.mark.slow
def test_fast_species_are_normal_not_just_right_in_two_moments():
    values = implicit(chain(1e8)[0], 0, 60, 2, system_size=100)["A"].values[:, -1]
    assert stats.normaltest(values).pvalue > 1e-3


@pytest.mark.parametrize(
    ("reactions", "species", "mean", "spread"),
    [
        (["a: X => 2 X; 1e7*X", "b: 2 X => X; 1e5*X*X"], {"X": 100}, 99, 10),
        (["a: => X; 5e9", "b: 2 X => ; 1e6*X*X"], {"X": 0}, 49.6, 6.1),
        (["a: S + X => 2 X; 1e5*S*X", "b: X => S; 1e7*X"], {"S": 100, "X": 200}, 199.5, 10),
        (["a: => X; 1e7*(20 + 200*X^2/(100^2 + X^2))", "b: X => ; 1e7*X"], {"X": 170}, 165.7, 17.95),
    ],
    ids=["logistic", "dimers from nothing", "SIS", "positive feedback"],
)
@pytest.mark.slow_but_every(4)
def test_fast_nonlinear_species_keep_their_steady_state(reactions, species, mean, spread):
    """The expected values are the exact solver's, with all rates ten million times slower."""
    result = implicit(build(*reactions, species=species), 0, 10, 11, paths=2000)
    assert result.mean["X"][3:].mean() == pytest.approx(mean, rel=0.01)
    assert result.sd["X"][3:].mean() == pytest.approx(spread, rel=0.03)


@pytest.mark.parametrize(("speed", "scheme"), [(1e-2, "explicit"), (1e3, "implicit")])
@pytest.mark.slow
def test_a_steep_loss_cannot_hide_at_zero(speed, scheme):
    model = build(f"a: => X; {2e6 * speed}", f"b: 2 X => ; {speed}*X*X", species={"X": 0})
    result = sd.simulate(model, 0, 10, 3, paths=16, seed=1, system_size=1e6)
    assert (result.mean["X"][10], result.options["scheme"]) == (pytest.approx(1000, rel=1e-3), scheme)


@pytest.mark.slow
def test_the_step_shrinks_where_holding_fast_noise_would_add_to_slow_noise():
    model = build(
        "a: => A; 2e8", "b: A => ; 1e7*A", "c: => X; 10*A^2", "d: X => ; X", species={"A": 20, "X": 4200}
    )
    assert implicit(model, 0, 3, 2, paths=3000).sd["X"][3] == pytest.approx(np.sqrt(4200), rel=0.03)


@pytest.mark.parametrize("how", ["reaction", "formula"])
@pytest.mark.slow
def test_fast_noise_that_a_delay_would_pass_on_brings_a_warning(how):
    model = build(
        *[
            "a: => A; 5e8",
            "b: A => ; 1e7*A",
            f"c: => X; {'2e9*A' if how == 'reaction' else '1e11'}",
            "d: X => ; 1e7*X",
        ],
        species={"A": 50, "X": 1e4},
        parameters={"y": None},
        rules={"y": "delay(A, 1.2345)"},
        delayed={"c": 1.3},
    )
    with pytest.warns(sd.AccuracyWarning, match="'A' fluctuates faster than a step"):
        implicit(model, 0, 5, 6, paths=16, history="constant", select="X" if how == "reaction" else "y")


@pytest.mark.slow
def test_a_fast_damped_oscillation_is_right_with_little_noise_and_warns_with_more():
    model = build(
        *["a: => X; 1e11", "b: X => Y; 1.9e7*X", "c: 2 X + Y => 3 X; 0.1*X*X*Y", "d: X => ; 1e7*X"],
        species={"X": 1e4, "Y": 1.9e4},
    )
    expected = sd.linearize(model, system_size=1e4).sd["X"]
    assert implicit(model, 0, 10, 11, paths=2000, system_size=1e4).sd["X"][3:].mean() == pytest.approx(
        expected, rel=0.03
    )
    with pytest.warns(sd.AccuracyWarning, match="may oscillate within one step"):
        implicit(model, 0, 10, 11, paths=16)


@pytest.mark.slow
def test_a_stoichiometry_that_varies():
    sbml = document(
        "make: => X; 1e7",
        "lose: X => ; 1e7*X",
        "pass: => Y; X",
        species={"X": 1, "Y": 0},
        parameters={"n": None},
        rules={"n": "1 + time"},
    )
    model = sbml.getModel()
    model.removeParameter("n")
    for reaction in ("make", "pass"):
        product = model.getReaction(reaction).getProduct(0)
        product.setId("n" if reaction == "make" else "m")
        product.setConstant(False)
    rule = model.createAssignmentRule()
    rule.setVariable("m")
    rule.setMath(model.getRule(0).getMath().deepCopy())
    result = implicit(sd.load(sbml), 0, 2, 2, paths=1, system_size=1e30).mean
    assert result.loc[2].tolist() == pytest.approx([3, 26 / 3], rel=1e-4)


@pytest.mark.slow
def test_scans_and_executors_carry_the_scheme():
    grid = sd.scan(dimer(), {"speed": [1e-7, 1]}, 0, 200, 3, paths=16, seed=1, system_size=100)
    assert grid["scheme"].values.tolist() == ["explicit", "implicit"]
    with ProcessPoolExecutor(1, mp_context=get_context("spawn")) as pool:
        remote = sd.simulate(dimer(), 0, 200, 3, paths=16, seed=1, system_size=100, executor=pool)
    np.testing.assert_array_equal(remote.mean.values.T, grid["mean"].sel(speed=1))
