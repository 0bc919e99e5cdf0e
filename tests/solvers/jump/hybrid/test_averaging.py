"""Fast reactions are averaged where that keeps the promise, and followed where it does not."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from checks import assert_hybrid_accuracy, assert_moments, assert_same_distribution
from scipy import special, stats
from stiff_circuits import CIRCUITS

import sbml_sdde as sd
from sbml_sdde.dynamics.counts import count_molecules
from sbml_sdde.running.methods import find_method
from sbml_sdde.running.options import pose_problem
from sbml_sdde.running.threads import Threads
from sbml_sdde.solvers.jump.averaging.choice import first_plan

BINDING = "species A = 1, B = 1, C = 0; K = 1; on: A + B => C; 1e9 * A * B / K; off: C => A + B; 1e9 * C"
DIMER = """species P = 40, D = 0, M = 0; dimer: 2 P -> D; k * (P * (P - 1) / 50 - D)
=> P; 4; P => ; P / 10; D => ; D / 10; => M; D; M => ; M / 2"""


def run(model, end=1, points=2, method="hybrid", paths=6000, **options):
    grid = () if "times" in options else (0, end, points)
    return sd.simulate(model, *grid, method=method, paths=paths, **{"seed": 1} | options)


def stacked(result):
    return result.paths.to_dataarray().values.transpose(1, 0, 2)


def law_of(log_weights):
    return stats.rv_discrete(values=(np.arange(len(log_weights)), special.softmax(log_weights)))()


def bound_pairs(a, b, K):
    c = np.arange(min(a, b) + 1)
    return law_of(-c * np.log(K) - sum(map(special.gammaln, (c + 1, a - c + 1, b - c + 1))))


@pytest.mark.parametrize(
    ("a", "b", "K"),
    [(3, 5, 0.1), (20, 20, 0.5), (2, 300, 100), (40, 60, 30), (5000, 5000, 0.01), (3000, 4000, 2000)],
)
def test_a_complex_has_its_exact_distribution_and_its_exact_mean_in_a_slow_rate(a, b, K):
    law = bound_pairs(a, b, K)
    free = a - law.mean()
    model = sd.load(f"{BINDING}; species M = 0; => M; r * A; r = 1")
    result = run(model.with_values({"A": a, "B": b, "K": K, "r": 1e4 / free}))
    assert "'on', 'off' are averaged" in result.reason
    assert_same_distribution(result["C"][:, -1], law)
    assert np.all(result["A"] + result["C"] == a)
    assert np.all(result["B"] + result["C"] == b)
    assert np.all(result["C"][:, 0] == 0)
    # An error of 0.05% in the mean free amount would be 0.05 SD here.
    assert_hybrid_accuracy(result["M"][:, -1], stats.poisson(1e4))


@pytest.mark.parametrize(("total", "K"), [(7, 0.01), (30, 20), (4001, 3000)])
def test_a_dimer_and_a_promoter_have_their_joint_distribution(total, K):
    model = sd.load(
        f"""species P = {total}, D = 0, G = 2, GD = 0
        2 P -> D; 1e7 * (P * (P - 1) / {K} - D); G + D -> GD; 1e9 * (G * D / {total / 4} - GD)"""
    )
    d, bound = np.arange(total // 2 + 1)[:, None], np.arange(3)
    monomers = total - 2 * d - 2 * bound
    logs = -(d + bound) * np.log(K) - bound * np.log(total / 4)
    logs = logs - sum(special.gammaln(one + 1) for one in (abs(monomers), d, bound, 2 - bound))
    logs[monomers < 0] = -np.inf
    result = run(model)
    assert_same_distribution(result["D"][:, -1], law_of(special.logsumexp(logs, axis=1)))
    assert_same_distribution(result["GD"][:, -1], law_of(special.logsumexp(logs, axis=0)))
    assert np.all(result["P"] + 2 * result["D"] + 2 * result["GD"] == total)


@pytest.mark.slow
@pytest.mark.parametrize("name", CIRCUITS)
def test_a_circuit_keeps_the_promise_whether_it_is_mildly_or_very_stiff(name):
    circuit = CIRCUITS[name]
    exact = run(circuit.model(circuit.mild), circuit.end, 4, "exact", 8000, seed=2)
    for f in (circuit.mild, 1e9):
        result = run(circuit.model(f), circuit.end, 4, "auto", 16_000)
        assert all(f"'{one}'" in result.reason for one in circuit.fast)
        assert_hybrid_accuracy(stacked(result), stacked(exact))


@pytest.mark.slow
def test_the_autorepressor_keeps_its_slow_promoter_discrete():
    result = run(sd.example("autorepressor"), 1440, 17, "auto", 3000)
    assert result.reason.endswith("the fast reactions 'pairs', 'parts' are averaged")
    found = np.stack([result["G"], result["M"], result["P"] + 2 * result["D"]], axis=-1)[:, [1, -1]]
    means, sds = [[0.069, 38.72, 7725], [0.217, 21.98, 2932]], [[0.254, 5.92, 725], [0.438, 4.77, 378]]
    assert_moments(found, means, sds, reference_paths=6000)


def test_the_autorepressor_with_a_fast_promoter_has_that_averaged_too():
    result = run(sd.example("autorepressor").with_values({"kg": 1e5, "kd": 1e9}), 1440, 17, "auto", 2000)
    assert "'pairs', 'parts', 'binds', 'unbinds' are averaged" in result.reason
    assert_moments((result["P"] + 2 * result["D"])[:, -1], 2920, 362, reference_paths=6000)


def test_an_event_sees_and_sets_the_single_species():
    model = sd.load(f"{BINDING}; A = 30; B = 20; K = 10; seen = 0; at time >= 1: seen = C, C = 0, A = A + 5")
    result = run(model, times=[1, 1.000001], select=["A", "B", "C", "seen"])
    seen = result["seen"].values[:, 0].astype(int)
    assert_same_distribution(seen, bound_pairs(30, 20, 10))
    assert np.array_equal(stacked(result)[:, :3, 0], np.c_[35 - seen, 20 - seen, 0 * seen])
    after = np.array([bound_pairs(35 - one, 20 - one, 10).mean() if one < 20 else 0 for one in range(21)])[
        seen
    ]
    residuals = result["C"].values[:, 1] - after
    assert abs(residuals.mean()) < 4 * residuals.std() / np.sqrt(len(seen))


@pytest.mark.parametrize(
    "text",
    [
        pytest.param(
            "species E = 3, S = 100, ES = 0, P = 0; E + S -> ES; 100 * (E * S / 50 - ES); "
            "ES => E + P; 100 * ES; P => S; 3 * P",
            id="an enzyme at work",
        ),
        pytest.param(
            "species A = 5, B = 0, C = 0; A -> B; 900 * A - 300 * B; "
            "B -> C; 900 * B - 60 * C; C -> A; 300 * C - 30 * A",
            id="a driven ring",
            marks=pytest.mark.slow,
        ),
        pytest.param(
            "species G = 1, H = 0, M = 0; G -> H; 200 * (G - H); => M; 500 * G; M => ; M",
            id="a promoter whose flicker shows",
        ),
        pytest.param(
            "species A = 20, B = 0; n = 0; A -> B; 100 * (A - B); at B > 17: n = n + 1",
            id="a trigger on a fast species",
            marks=pytest.mark.slow,
        ),
        pytest.param(
            "species A = 100, B = 0; A => B; 300 * (0.01 * A + A * B^4 / (B^4 + 40^4)); B => A; 150 * B",
            id="two equilibria",
            marks=pytest.mark.slow,
        ),
        pytest.param(
            "species G = 1, H = 0, M = 0; x = 0; G -> H; 1e3 * (G - 9 * H); => M; H; at M >= 1: x = H",
            id="an event that a firing has told the state",
            marks=pytest.mark.slow,
        ),
        pytest.param(
            "species R = 40, B = 0; L := max(0, min(5, 25 * (5 - time))); R => B; 500 * L * R; B => R; 500 * B",
            id="an output at the end of a steep ramp",
            marks=pytest.mark.slow,
        ),
    ],
)
def test_what_averaging_would_get_wrong_is_left_alone(text):
    assert run(text, 20, 5, paths=1).reason == ""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("change", "mild"),
    [
        ("k = {}; at time >= 5: k = 0.05", 200),
        ("k = 0.05; at time >= 5: k = {}", 200),
        ("k := piecewise({}, time < 5, 0.05)", 60),
    ],
)
def test_a_binding_that_is_fast_for_a_part_of_the_run_is_averaged_there_alone(change, mild):
    result = run(f"{DIMER}; {change.format(1e9)}", 10, 5, "auto", 16_000)
    assert "up to time 5, and then" in result.reason
    exact = run(f"{DIMER}; {change.format(mild)}", 10, 5, "exact", 8000, seed=2)
    assert_hybrid_accuracy(stacked(result), stacked(exact))


@pytest.mark.slow
@pytest.mark.parametrize("event", ["due = 5; at time >= due: due = due + 5,", "at 2 after time >= 3:"])
def test_an_output_just_after_any_event_shows_the_binding_settling(event):
    result = run(
        f"species A = 10, B = 0, R = 1; R => ; R; A -> B; 1e8 * (A - B); {event} A = 10, B = 0",
        times=[4, 5 + 5e-9, 6],
    )
    assert_hybrid_accuracy(result["B"][:, 1], stats.binom(10, (1 - np.exp(-1)) / 2))


@pytest.mark.slow
def test_a_rule_and_a_trigger_can_read_what_is_averaged():
    model = "species A = 30, B = 0; y = 0; y' = B - y; A -> B; 1e9 * (2 * A - B); B => ; 0.3 * B; "
    model += "first = 99; at A + B < 30: first = time"
    result = run(model, 5, 3, select=["y", "first"])
    assert_moments(result["first"][:, -1], 1 / 6, 1 / 6)
    assert result.mean["y"].iloc[-1] == pytest.approx(
        25 * (np.exp(-1) - np.exp(-5)), abs=4 * result.sd["y"].iloc[-1] / np.sqrt(6000)
    )


@pytest.mark.slow
def test_a_rate_can_read_the_past_of_a_fast_species():
    model = sd.load("""species P = 0, D = 12, M = 0; f = 1; dimer: 2 P -> D; f * (P * (P - 1) / 20 - D)
        => M; 6 / (1 + (delay(D, 3) / 5)^2); M => ; M / 2; => P; M; P => ; P / 5; D => ; D / 5""")
    result = run(model.with_values({"f": 1e9}), 12, 5, "auto", 16_000)
    assert "'dimer' are averaged" in result.reason
    assert_hybrid_accuracy(
        stacked(result), stacked(run(model.with_values({"f": 200}), 12, 5, "exact", 8000, seed=2))
    )
    later = sd.simulate(
        model.with_values({"f": 1e9}),
        6,
        12,
        3,
        resume=run(model.with_values({"f": 1e9}), 6, 3, paths=16_000, seed=3),
    )
    assert_same_distribution(stacked(later)[:, :, -1], stacked(result)[:, :, -1])
    with pytest.raises(sd.ModelError, match="not averaged in the same way"):
        sd.simulate(model, 12, 13, 2, resume=result)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Each path will take")
@pytest.mark.parametrize(
    ("more", "why"),
    [
        ("n = 0; at D > 30: n = n + 1", "could fire on a flicker"),
        (
            'lose: P => ; P / 10; lose notes "sdde: delay=1 consuming=false"',
            "'lose' takes 'P' as it completes",
        ),
    ],
)
def test_a_fast_reaction_that_cannot_be_averaged_is_named_with_the_reason(more, why):
    problem = pose_problem(sd.load(f"{DIMER}; k = 1e9; {more}"), 0, np.linspace(0, 10, 5), seed=1)
    with pytest.warns(sd.AccuracyWarning, match=f"'dimer' is not averaged, because .*{why}"):
        first_plan(problem, count_molecules(problem), Threads(1, progress=False))


@pytest.mark.slow
def test_an_output_before_the_binding_has_settled_shows_that():
    result = run("species A = 10, B = 0; A -> B; 1e8 * (A - B)", times=[5e-9, 1])
    assert_hybrid_accuracy(result["B"][:, 0], stats.binom(10, (1 - np.exp(-1)) / 2))
    assert_hybrid_accuracy(result["B"][:, 1], stats.binom(10, 0.5))


@pytest.mark.slow
def test_a_binding_that_turns_slow_in_some_paths_and_cannot_be_followed_in_others_warns():
    model = f"{DIMER}; k = 1e9; species Q = 1; Q => ; Q / 10; at Q < 1: k = 0.01"
    with pytest.warns(sd.AccuracyWarning, match="'dimer'.* slow in some paths"):
        run(model, 10, 5, paths=10)


@pytest.mark.slow
def test_a_run_warns_of_slow_paths_that_its_pilot_did_not_meet():
    model = f"{DIMER}; k = 1e9; species Q = 1; Q => ; r * Q; r = 1e-9; at Q < 1: k = 0.01"

    def sampler(r, plan=None):
        problem = pose_problem(sd.load(model).with_values({"r": r}), 0, np.linspace(0, 10, 5), seed=1)
        method = find_method("hybrid")
        return method.prepare(problem, method.options(), Threads(1, progress=False), plan)

    # A fit uses the plan of some values for others in just this way.
    reused = sampler(1, sampler(1e-9).plan)
    with pytest.warns(sd.AccuracyWarning, match="'dimer' were averaged as fast, but"):
        reused.review(reused.sample(0, 50).tally, 50)


def test_paths_depend_on_the_seed_alone_and_resume_from_their_last_output():
    model = sd.load(f"{DIMER}; k = 1e6")
    first = run(model, 5, 3, paths=300, threads=1)
    with ThreadPoolExecutor(2) as executor:
        assert np.array_equal(stacked(run(model, 5, 3, paths=200, executor=executor)), stacked(first)[:200])
    later = sd.simulate(model.with_values({"k": 0}), 5, 6, 2, resume=first)
    assert later.reason == ""
    assert np.array_equal(stacked(later)[:, :, 0], stacked(first)[:, :, -1])
    assert np.all(later["D"][:, 1] <= later["D"][:, 0])


@pytest.mark.slow
def test_amounts_in_other_units_give_the_same_molecules():
    model = "compartment c = 2; species A in c = 0.3, B in c = 0.2, C in c = 0; A + B -> C; c * 1e6 * (A * B * 10 - C)"
    result = run(model, system_size=50)
    assert_same_distribution(np.rint(50 * result["C"][:, -1]), bound_pairs(30, 20, 10))


@pytest.mark.slow
def test_compare_checks_the_averaging_against_exact():
    circuit = CIRCUITS["tight titration"]
    comparison = sd.compare(
        circuit.model(circuit.mild), 0, 10, 6, methods=["hybrid", "exact"], paths=4000, seed=1
    )
    assert comparison.agrees
    assert "In the run by hybrid, the fast reactions" in str(comparison)
