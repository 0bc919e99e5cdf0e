"""A run that resumes another: its paths go on with all that was under way, under any new values."""

import pickle

import numpy as np
import pytest
from builder import build
from checks import assert_hybrid_accuracy, assert_moments, assert_same_distribution, at_zero
from methods import assert_identical
from resumed_cases import CASES, LOSS, by_path, gene, in_pieces, pipeline, unbroken, ward
from scipy import stats

import sbml_sdde as sd

STOPS = [1, 3, 4, 4.37, 7]
METHODS = ["dde", "sdde", "hybrid", "exact", "auto"]
for_each_method = pytest.mark.parametrize("method", METHODS)
for_each_case = pytest.mark.parametrize("case", CASES.values(), ids=CASES)
with_mean_draws = pytest.mark.filterwarnings('ignore:method="dde" takes the mean')


@for_each_case
@pytest.mark.slow_but_every(3)
def test_exact_paths_are_those_of_the_unbroken_run_to_the_digit(case):
    whole = unbroken(case, "exact", paths=5, seed=1)
    np.testing.assert_array_equal(in_pieces(case, "exact", STOPS, paths=5, seed=1), whole)


@for_each_case
@with_mean_draws
@pytest.mark.slow_but_every(3)
def test_the_deterministic_path_is_that_of_the_unbroken_run(case):
    np.testing.assert_allclose(in_pieces(case, "dde", STOPS), unbroken(case, "dde"), rtol=1e-6)


@pytest.mark.parametrize("method", ["sdde", "hybrid"])
@for_each_case
@pytest.mark.slow_but_every(17)
def test_other_paths_have_the_law_of_the_exact_ones(case, method):
    """The differences between times show whether each path has gone on from its own state."""

    def with_differences(values):
        later = values[:, 2::2].round(9)
        return np.concatenate([later, np.diff(later, axis=1)], axis=1)

    exact = with_differences(unbroken(case, "exact", paths=1500, seed=1))
    found = with_differences(in_pieces(case, method, STOPS[1:4], paths=3000, seed=2))
    varies = exact.std(axis=0) > 3
    assert_moments(
        found[:, varies], exact.mean(axis=0)[varies], exact.std(axis=0)[varies], reference_paths=1500
    )


def test_a_rate_rule_goes_on_to_the_digit():
    for name in ("a rate rule", "a driven rate rule and its past"):
        model, options = CASES[name].model, {"method": "exact", "select": "V", "paths": 3, "seed": 1}
        later = sd.simulate(model, 5, 9, 5, resume=sd.simulate(model, 0, 5, 2, **options))
        np.testing.assert_array_equal(later["V"], sd.simulate(model, 0, 9, 10, **options)["V"][:, 5:])


def test_an_event_that_is_due_at_a_later_output_time_but_for_rounding_comes_before_it():
    model = gene("k", parameters={"y": 0}, events=[{"when": "time >= 0.1", "delay": 0.2, "set": {"y": 1}}])
    for method in ("exact", "dde", "sdde", "hybrid"):
        first = sd.simulate(model, 0, 0.2, 2, method=method, select="y", paths=2, seed=1)
        assert sd.simulate(model, times=[0.29, 0.3], resume=first).mean["y"].tolist() == [0, 1]


def assert_law(result, name, means, method):
    """The counts are Poisson."""
    values = result[name].values
    if method == "dde":
        np.testing.assert_allclose(values[0], means, rtol=1e-4)
    elif method == "exact":
        assert_same_distribution(values, stats.poisson(means))
    else:
        assert_moments(values, means, np.sqrt(means))


SOURCE = build("R: => X; k", species={"X": 0}, parameters={"k": 400, "tau": 4}, consuming={"R": "tau"})


@pytest.mark.filterwarnings("ignore:.*ran out of 'X'")
@pytest.mark.parametrize("method", METHODS[:4])
@pytest.mark.parametrize(
    ("delay", "law"),
    [
        (1.25, stats.uniform(1.25, 1e-9)),
        (6, stats.uniform(6, 1e-9)),
        (0, stats.uniform(0, 1e-9)),
        (sd.Gamma(2, 1), stats.gamma(2)),
    ],
    ids=["shorter", "longer", "none", "random"],
)
@pytest.mark.slow_but_every(5)
def test_firings_under_way_keep_their_times_when_the_rate_and_the_delay_change(method, delay, law):
    first = sd.simulate(SOURCE, 0, 5, 2, method=method, history="constant", paths=2000, seed=1)
    changed = SOURCE.with_values({"k": 100}).with_delay("R", delay, consuming=True)
    second = sd.simulate(changed, 5, 6, 2, resume=first)
    later = sd.simulate(changed, times=[6.5, 8, 10, 12, 15], resume=second)
    times = later.mean.index.values - 5
    ages = np.linspace(0, times, 200_001)
    means = 400 * (5 + times.clip(max=4)) + 100 * np.trapezoid(law.cdf(ages), ages, axis=0)
    assert_law(later, "X", means, method)


@pytest.mark.parametrize("method", METHODS[:4])
@pytest.mark.parametrize("time", ["tau", sd.Gamma(6, "tau / 6")], ids=["fixed", "random"])
@pytest.mark.slow_but_every(5)
def test_molecules_that_dwell_keep_their_times_and_are_still_taken_at_random(method, time):
    model = ward(time, LOSS).with_values({"P": 0, "tau": 5})
    first = sd.simulate(model, 0, 3, 2, method=method, paths=2000, seed=1)
    later = sd.simulate(model.with_values({"tau": 2}), times=[4, 5.5, 7, 9], resume=first)

    def staying(mean, ages):
        return np.exp(-ages / 5) * (ages < mean if time == "tau" else stats.gamma.sf(ages, 6, scale=mean / 6))

    times = later.mean.index.values
    early, late = np.linspace(times - 3, times, 200_001), np.linspace(0, times - 3, 200_001)
    means = 300 * (
        np.trapezoid(staying(5, early), early, axis=0) + np.trapezoid(staying(2, late), late, axis=0)
    )
    assert_law(later, "P", means, method)


@pytest.mark.parametrize("method", METHODS[:4])
@pytest.mark.parametrize(
    "model",
    [gene("k", delayed={"R": "tau"}), gene("delay(k * X, tau) / (X + 300)"), gene("delay(k, 1 + time / 4)")],
    ids=["in a delayed rate", "inside delay()", "with a lag that varies"],
)
@pytest.mark.slow_but_every(5)
def test_a_changed_constant_acts_as_an_event_would(method, model):
    options = {"method": method, "paths": 2000, "seed": 1}
    result = sd.simulate(model, 0, 4, 2, **options)
    for start, value in ((4, 900), (5, 300)):
        result = sd.simulate(model.with_values({"k": value}), start, start + 1, 2, resume=result)
    later = sd.simulate(result.model, 6, 10, 5, resume=result)["X"].values
    switched = model.with_event("time >= 4", {"k": 900}).with_event("time >= 5", {"k": 300})
    options |= {"method": "dde" if method == "dde" else "exact", "seed": 2}
    right = sd.simulate(switched, times=np.arange(6.0, 11), **options)["X"].values
    if method == "dde":
        np.testing.assert_allclose(later, right, rtol=1e-7)
    else:
        assert_moments(later, right.mean(axis=0), right.std(axis=0), reference_paths=2000)


@pytest.mark.parametrize(("method", "lag"), [("dde", 1), ("dde", 4), ("exact", 1), ("sdde", 1)])
def test_a_lag_can_change(method, lag):
    model, options = gene("k / (1 + delay(X, tau) / 100)"), {"paths": 1500, "seed": 1}
    first = sd.simulate(model, 0, 5, 2, method=method, **options)
    later = sd.simulate(model.with_values({"tau": lag}), 5, 9, 5, resume=first)["X"].values
    whole = sd.simulate(
        model.with_event("time >= 5", {"tau": lag}), 0, 9, 10, method=method, **options | {"seed": 2}
    )
    right = whole["X"].values[:, 5:]
    if method == "dde":
        np.testing.assert_allclose(later, right, rtol=1e-7)
    else:
        assert_moments(later, right.mean(axis=0), right.std(axis=0), reference_paths=1500)


def test_a_population_that_has_all_but_vanished_comes_back_at_its_right_size():
    model = build("R: X => ; k * X", species={"X": 1e3}, parameters={"k": 1})
    first = sd.simulate(model, 0, 150, 2, method="dde")
    later = sd.simulate(model.with_values({"k": -1}), 150, 300, 2, resume=first)
    assert later.mean["X"][300] == pytest.approx(1e3, rel=1e-5)


def test_a_parameter_that_events_set_takes_the_value_that_the_user_gives():
    model = gene("k", events=[{"when": "time >= 1", "set": {"k": 600}}])
    for method in METHODS[:4]:
        first = sd.simulate(model, 0, 2, 2, method=method, select="k", paths=2, seed=1)
        assert sd.simulate(model, 2, 3, 2, resume=first).mean["k"].tolist() == [600, 600]
        assert sd.simulate(model.with_values({"k": 700}), 2, 3, 2, resume=first).mean["k"].tolist() == [
            700,
            700,
        ]


def test_a_new_amount_is_not_ignored_in_silence():
    first = sd.simulate(pipeline(2), 0, 1, 2, paths=2, seed=1)
    with pytest.warns(sd.AccuracyWarning, match="new value of 'A' is not used"):
        later = sd.simulate(first.model.with_values({"A": 5}), 1, 2, 2, resume=first)
    np.testing.assert_array_equal(later["A"][:, 0], first["A"][:, -1])


BUSY = CASES["a random dwell time with losses"].model.with_event("time >= 1.5", {"P": "P + 200"})


def first_run(method, **options):
    return sd.simulate(BUSY, 0, 2, 3, **{"method": method, "paths": 70, "seed": 1, "keep": 70} | options)


@for_each_method
@pytest.mark.slow
def test_the_earlier_result_stays_usable_and_passes_on_its_options(method):
    first = first_run(method, select=["P", "fired(lose)"], system_size=2)
    before = first.paths.copy(deep=True)
    later = sd.simulate(BUSY, end=4, points=3, resume=first)
    np.testing.assert_array_equal(by_path(later.paths)[:, 0], by_path(before)[:, -1])
    sd.simulate(BUSY.with_values({"k": 500}), 2, 3, 2, resume=first)
    assert_identical(sd.simulate(BUSY, 2, 4, 3, resume=first, threads=3), later)
    assert first.paths.identical(before)
    assert (later.seed, later.method, len(later["P"])) == (first.seed, first.method, len(first["P"]))
    with pytest.raises(sd.ModelError, match="resume must be the result"):
        sd.simulate(BUSY, **later.options)


@pytest.mark.parametrize("method", METHODS[1:4])
@pytest.mark.slow
def test_another_seed_gives_other_futures_from_the_same_states(method):
    first = first_run(method)
    one, other = (
        sd.simulate(BUSY, 2, 4, 2, resume=first, seed=seed, paths=30)["P"].values for seed in (1, 2)
    )
    np.testing.assert_array_equal(one[:, 0], other[:, 0])
    assert (one[:, 1] != other[:, 1]).mean() > 0.8


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["pool", "client"])
@for_each_method
def test_an_executor_changes_no_digit(method, kind, request):
    def chain(**options):
        result = first_run(method, paths=700, **options)
        for start, time in ((2, 3), (3, 2)):
            result = sd.simulate(
                BUSY.with_values({"tau": time}), start, start + 1, 3, resume=result, **options
            )
        return result

    assert_identical(chain(executor=request.getfixturevalue(kind)), chain(threads=1))


@pytest.mark.parametrize("suffix", [".nc", ".csv", ".pickle"])
@for_each_method
@pytest.mark.slow_but_every(4)
def test_a_saved_result_resumes_like_the_one_in_memory(method, suffix, tmp_path):
    first, path = first_run(method), tmp_path / f"first{suffix}"
    if suffix == ".pickle":
        first = sd.simulate(BUSY, 2, 3, 2, resume=first)
        loaded = pickle.loads(pickle.dumps(first))
    else:
        first.save(path)
        loaded = sd.load_result(path)
    assert_identical(*(sd.simulate(BUSY, end=5, points=2, resume=one) for one in (loaded, first)))


def test_a_step_that_was_given_stays_and_one_that_was_chosen_does_not():
    assert sd.simulate(BUSY, 2, 4, 2, resume=first_run("sdde", dt=0.001)).options["dt"] == 0.001
    brief = sd.simulate(BUSY, 0, 0.01, 2, paths=2, seed=1)
    assert sd.simulate(BUSY, 0.01, 20, 2, resume=brief).options["dt"] > 5 * brief.options["dt"]


@at_zero
def test_auto_changes_from_exact_paths_to_leaps_when_molecules_become_many():
    model = build("R: => X; k", species={"X": 0}, parameters={"k": 2}, consuming={"R": sd.Gamma(2, 1)})
    first = sd.simulate(model, 0, 4, 2, method="auto", history="constant", paths=6000, seed=1)
    later = sd.simulate(model.with_values({"k": 50_002}), times=[4.01, 5, 8], resume=first)
    assert (first.method, later.method) == ("exact", "hybrid")
    ages = later.mean.index.values - 4
    means = 2 * (4 + ages) + 50_000 * (ages - 2 + (2 + ages) * np.exp(-ages))
    assert_hybrid_accuracy(later["X"].values, stats.poisson(means))


def test_auto_warns_when_the_sddes_paths_run_low():
    first = sd.simulate(pipeline(2), 0, 5, 2, method="auto", system_size=10, paths=50, seed=1)
    with pytest.warns(sd.AccuracyWarning) as caught:
        sd.simulate(first.model.with_values({"k": 0.1}), 5, 40, 8, resume=first)
    assert first.method == "sdde"
    assert any("too few molecules" in str(one.message) for one in caught)


def test_the_hybrid_warns_of_an_output_that_looks_back_into_an_earlier_runs_leaps():
    model = gene("100 * k", parameters={"then": None}, rules={"then": "delay(X, 1)"})
    first = sd.simulate(model, 0, 2, 3, method="hybrid", select="then", paths=2, seed=1)
    with pytest.warns(sd.AccuracyWarning, match="'then' looks back to before time 2"):
        sd.simulate(model, 2, 3, 3, resume=first)


@pytest.mark.parametrize("method", ["sdde", "hybrid"])
@pytest.mark.slow_but_every(2)
def test_paths_that_run_one_by_one_resume_too(method):
    model = pipeline(sd.Gamma("shape", 1), parameters={"shape": 3}).with_variation(
        {"shape": sd.Uniform(1, 6)}
    )
    first = sd.simulate(model, 0, 3, 2, method=method, select=["B", "shape"], paths=60, seed=1)
    later = sd.simulate(model, 3, 6, 2, resume=first)
    np.testing.assert_array_equal(by_path(later.paths)[:, 0], by_path(first.paths)[:, -1])
    for shape, found in zip(later["shape"].values[:5, -1], later["B"].values[:5, -1], strict=True):
        right = sd.simulate(pipeline(sd.Gamma(shape, 1)), 0, 6, 2, method="dde").mean["B"][6]
        assert abs(found - right) < 4.5 * np.sqrt(right)


LAGGED = gene("k / (1 + delay(X, tau) / 100)")


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (LAGGED, {"start": 0}, "end at time 5, but start is 0. Give start=5"),
        (LAGGED, {"start": 5.01}, "end at time 5, but start is 5.01"),
        (LAGGED, {"end": 5}, r"end \(5\) must be after start \(5\)"),
        (pipeline(2), {}, "another network: it differs from this model in the symbol 'X'"),
        (gene("k"), {}, "another network: it differs from this model in the reaction 'R'"),
        (LAGGED.with_delay("D", 1, consuming=True), {}, "another network.*reaction 'D'"),
        (LAGGED.with_event("time > 7", {"X": 0}), {}, "another network.*event"),
        (LAGGED, {"method": "exact"}, 'method="exact" cannot resume paths of method="sdde"'),
        (LAGGED, {"method": "dde"}, 'method="dde" cannot resume'),
        (LAGGED, {"paths": 21}, "only 20 paths to resume"),
        (LAGGED, {"system_size": 2}, "must keep the system_size of the earlier one, 1"),
        (LAGGED.with_options(system_size=2), {}, "must keep the system_size of the earlier model"),
        (LAGGED, {"history": "constant"}, "must keep the history"),
        (LAGGED, {"select": "fired(D)"}, r"not counted 'fired\(D\)'"),
        (LAGGED.with_values({"tau": 4}), {}, r"reads 'X' further back .* from time 2.4 on"),
        (LAGGED, {"resume": "run.nc"}, "resume must be the result of an earlier run"),
    ],
)
def test_what_cannot_be_resumed_is_refused(model, options, message):
    first = sd.simulate(LAGGED, 0, 5, 2, paths=20, seed=1)
    with pytest.raises(sd.ModelError, match=message):
        sd.simulate(model, **{"start": 5, "end": 9, "resume": first} | options)


def test_a_stoichiometry_cannot_change_under_firings_that_are_under_way():
    model = sd.load("species A = 900, B = 0; n = 2; R: s A => t B; 5; s = n; t = n").with_delay(
        "R", 3, consuming=True
    )
    first = sd.simulate(model, 0, 5, 2, method="exact", paths=5, seed=1)
    with pytest.raises(sd.ModelError, match="sets a stoichiometry of the delayed reaction 'R'"):
        sd.simulate(model.with_values({"n": 3}), 5, 6, 2, resume=first)


def test_a_system_size_in_words_can_be_given_again():
    options = {"system_size": "nM in 2 pL", "paths": 5, "seed": 1}
    first = sd.simulate(SOURCE, 0, 5, 2, **options)
    later = sd.simulate(SOURCE, 5, 6, 2, resume=first, **options)
    np.testing.assert_allclose(later["X"][:, 0], first["X"][:, -1])


def test_a_new_output_cannot_read_a_past_that_was_kept_in_another_form():
    model = sd.load(
        "species X = 5; R: => X; 9 / (1 + delay(X, 1 + time / 9)); D: X => ; X; old := delay(X, 1)"
    )
    first = sd.simulate(model, 0, 5, 2, method="exact", select="X", paths=5, seed=1)
    with pytest.raises(sd.ModelError, match=r"reads 'X' with a lag of 1, .* Select the same formulas"):
        sd.simulate(model, 5, 6, 2, select="old", resume=first)


def test_a_file_that_cannot_be_repeated_is_refused(tmp_path):
    def reloaded(result):
        result.save(path := tmp_path / "run.csv")
        return path

    model, options = pipeline(2), {"paths": 20, "seed": 1}
    first = sd.simulate(model, 0, 1, 2, history={"A": lambda time: 300 - time}, **options)
    later = sd.simulate(model, 1, 2, 2, resume=first)
    with pytest.raises(sd.ModelError, match="had a Python function as its history"):
        sd.simulate(model, 1, 2, resume=sd.load_result(reloaded(first)))
    with pytest.raises(sd.ModelError, match="had a Python function as its history"):
        sd.simulate(model, 1, 2, resume=pickle.loads(pickle.dumps(first)))
    with pytest.raises(sd.ModelError, match="had itself resumed a run"):
        sd.simulate(model, 2, 3, resume=sd.load_result(reloaded(later)))
    path = reloaded(sd.simulate(model, 0, 1, 2, **options))
    path.write_text(path.read_text().replace("# seed: 1", "# seed: 2"))
    with pytest.raises(sd.ModelError, match="cannot be repeated from its seed"):
        sd.simulate(model, 1, 2, resume=sd.load_result(path))


def test_a_scan_branches_from_one_earlier_run():
    first = sd.simulate(pipeline(2), 0, 3, 2, method="exact", paths=10, seed=1)
    grid = sd.scan(first.model, {"k": [0, 900]}, 3, 5, 3, resume=first)
    alone = sd.simulate(first.model.with_values({"k": 900}), 3, 5, 3, resume=first)
    np.testing.assert_array_equal(grid["mean"].sel(k=900).T, alone.mean)


@pytest.mark.parametrize("method", METHODS[:4])
def test_a_timer_whose_first_value_follows_from_a_changed_constant_is_not_set_back(method):
    tick = {"when": "time >= due", "set": {"n": "n + 1", "due": "due + period"}}
    model = gene("k", parameters={"period": 1, "due": 0, "n": 0}, initial={"due": "period"}, events=[tick])
    first = sd.simulate(model, 0, 3.5, 2, method=method, select=["n", "due"], paths=2, seed=1)
    later = sd.simulate(model.with_values({"period": 1.25}), 3.5, 7, 2, resume=first)
    assert later.mean.values.tolist() == [[3, 4], [6, 7.75]]


@pytest.mark.parametrize("suffix", [".csv", ".nc", ".pickle"])
def test_what_was_set_for_a_saved_run_is_not_set_again_when_it_resumes(suffix, tmp_path):
    model = gene("k", events=[{"when": "time >= 1", "set": {"k": 0}}]).with_values({"k": 400, "X": 7})
    first = sd.simulate(model, 0, 2, 2, method="dde", select="k")
    if suffix == ".pickle":
        loaded = pickle.loads(pickle.dumps(first))
    else:
        first.save(path := tmp_path / f"first{suffix}")
        loaded = sd.load_result(path)
    assert sd.simulate(model, 2, 3, 2, resume=loaded).mean["k"].tolist() == [0, 0]
    assert sd.simulate(model.with_values({"k": 9}), 2, 3, 2, resume=loaded).mean["k"].tolist() == [9, 9]


def test_a_value_is_set_even_if_the_model_began_with_it():
    model = gene("k", events=[{"when": "time >= 1", "set": {"k": 0}}])
    first = sd.simulate(model, 0, 2, 2, method="exact", select="k", paths=2, seed=1)
    assert sd.simulate(model.with_values({"k": 500}), 2, 3, 2, resume=first).mean["k"].tolist() == [500, 500]
    with pytest.warns(sd.AccuracyWarning, match="new value of 'X' is not used"):
        sd.simulate(model.with_values({"X": 200}), 2, 3, 2, resume=first)


def test_a_new_volume_does_not_change_a_boundary_species_in_silence():
    model = build("R: => X; B", species={"X": 100}, concentrations={"B": 100}, boundary=["B"])
    first = sd.simulate(model, 0, 1, 2, method="dde")
    with pytest.warns(sd.AccuracyWarning, match="amount of 'B' changes with the size of 'cell'"):
        sd.simulate(model.with_values({"cell": 2}), 1, 2, 2, resume=first)
    assert sd.simulate(model.with_values({"cell": 2, "B": 100}), 1, 2, 2, resume=first).mean["B"][2] == 100


@pytest.mark.parametrize("method", METHODS[1:4])
def test_constants_and_delays_that_follow_from_drawn_values_follow_a_changed_one_too(method):
    parts = {"parameters": {"f": 1, "rate": 0, "wait": 0}, "initial": {"rate": "k * f", "wait": "tau / f"}}
    model = gene("rate", delayed={"R": "wait"}, **parts).with_values({"X": 2000})
    model = model.with_variation({"k": sd.Uniform(300, 600), "tau": sd.Uniform(1.5, 2)})
    first = sd.simulate(model, 0, 2, 2, method=method, select=["X", "k", "tau", "rate"], paths=1000, seed=1)
    later = sd.simulate(model.with_values({"f": 3}), times=[3], resume=first)
    found, k, tau, rate = by_path(later.paths)[:, 0].T
    np.testing.assert_allclose(rate, 3 * k)
    means = 2000 * np.exp(-3) + k * (1 - np.exp(tau - 3)) + 3 * k * (1 - np.exp(tau / 3 - 1))
    assert_moments((found - means) / np.sqrt(means - 2000 * np.exp(-6)), 0, 1)


@pytest.mark.parametrize("method", METHODS[1:3])
@pytest.mark.slow
def test_a_dwell_time_that_differs_by_path_can_change(method):
    model = ward("tau * k / 300", LOSS).with_variation({"tau": sd.Uniform(1, 4)})
    first = sd.simulate(model, 0, 1, 2, method=method, paths=3, seed=1)
    later = sd.simulate(model.with_values({"k": 200}), 1, 2, 2, resume=first)
    np.testing.assert_array_equal(later["P"][:, 0], first["P"][:, -1])


@for_each_method
def test_a_model_in_which_nothing_changes_resumes(method):
    model = build(parameters={"k": 2, "y": None}, rules={"y": "k * time"})
    first = sd.simulate(model, 0, 1, 2, method=method, paths=2, seed=1)
    assert sd.simulate(model.with_values({"k": 3}), 1, 2, 2, resume=first).mean["y"].tolist() == [3, 6]


def test_a_brief_resumed_run_takes_no_shorter_steps_than_it_must():
    first = sd.simulate(pipeline(sd.Gamma(3, 1)), 0, 5, 2, paths=2, seed=1)
    assert sd.simulate(first.model, 5, 5.01, 101, resume=first).options["dt"] > 0.004
