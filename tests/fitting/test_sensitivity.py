"""`sensitivity` against closed forms. The solver's own sensitivities are tested beside the solver."""

import json
from pathlib import Path

import numpy as np
import pytest
import xarray

import sbml_sdde as sd

GENE = "species X = 20; make: => X; k; decay: X => ; g * X; k = 100; g = 0.4; tau = 2.3"
VALUES = {"k": 100, "g": 0.4, "X": 20, "tau": 2.3}
TIMES = np.array([1.0, 3, 5, 9])


def gene(more=""):
    return sd.load(GENE + more).with_delay("make", "tau", consuming=False)


def moments(k, g, X, tau):
    """The first molecules decay as a binomial count, and the new ones are Poisson."""
    left, made = np.exp(-g * TIMES), k / g * -np.expm1(-g * np.maximum(TIMES - tau, 0))
    return np.array([X * left + made, np.sqrt(X * left * (1 - left) + made)])


def exact(name, values=VALUES):
    above, below = (moments(**values | {name: values[name] + side * 1e-6}) for side in (1, -1))
    return (above - below) / 2e-6


def test_the_mean_field_has_exact_derivatives_and_no_noise():
    found = sd.sensitivity(gene(), [*VALUES], times=TIMES, method="dde")
    assert found["mean"].dims == ("parameter", "variable", "time")
    assert set(found) == {"mean", "sd"}
    assert found["value"].values.tolist() == [*VALUES.values()]
    assert not found["sd"].any()
    for name in VALUES:
        np.testing.assert_allclose(
            found["mean"].sel(parameter=name, variable="X"), exact(name)[0], rtol=1e-6, atol=1e-9
        )


@pytest.mark.parametrize("method", ["exact", "sdde", "hybrid", pytest.param("auto", marks=pytest.mark.slow)])
def test_paired_runs_agree_with_the_closed_form_within_their_errors(method):
    found = sd.sensitivity(gene(), [*VALUES], times=TIMES, method=method, paths=1000, seed=1).sel(
        variable="X"
    )
    for name in VALUES:
        own = found.sel(parameter=name)
        for statistic, expected in zip(("mean", "sd"), exact(name), strict=True):
            # The SDDE's own step leaves a bias of a few thousandths, which pairing cannot remove.
            allowed = 4.5 * own[f"{statistic}_error"] + 0.01 * abs(expected).max() * (method == "sdde")
            assert (abs(own[statistic] - expected) <= allowed + 1e-9).all(), (name, statistic)
        largest = abs(exact(name)[0]).argmax()
        assert own["mean_error"][largest] < 0.1 * abs(exact(name)[0][largest])


@pytest.mark.slow
def test_the_standard_errors_are_the_scatter_between_seeds():
    runs = [
        sd.sensitivity(gene(), "g", times=[5], method="exact", paths=100, seed=seed) for seed in range(60)
    ]
    found = xarray.concat(runs, "seed")
    for statistic in ("mean", "sd"):
        ratio = found[statistic].std(ddof=1) / np.sqrt((found[f"{statistic}_error"] ** 2).mean())
        assert abs(ratio - 1) < 3.5 / np.sqrt(2 * 60)


def test_a_late_time_of_an_oscillator_takes_a_narrower_step():
    """A tenth more delay shifts the sixth cycle by half a period, so the first step says nothing there."""
    model = sd.load("species X = 1e4; make: => X; 1e4 * (2 + sin(time)); X => ; X; => X; 1e4").with_delay(
        "make", 40, consuming=False
    )
    found = sd.sensitivity(model, "make", times=[60, 62], method="sdde", paths=200, seed=1, dt=0.01)
    ages = np.array([20, 22])
    np.testing.assert_allclose(found["mean"].squeeze(), -5e3 * (np.cos(ages) + np.sin(ages)), atol=100)


def test_a_value_of_zero_and_a_single_molecule_get_differences_on_one_side():
    values = VALUES | {"X": 1, "k": 0}
    found = sd.sensitivity(
        gene().with_values(values), ["X", "k"], times=TIMES, method="exact", paths=4000, seed=1
    )
    for name in ("X", "k"):
        own, (above, here) = (
            found.sel(parameter=name, variable="X"),
            (moments(**values | one)[0] for one in ({name: values[name] + 1}, {})),
        )
        assert (abs(own["mean"] - (above - here)) <= 4 * own["mean_error"] + 1e-12).all()


def test_each_parameter_moves_what_follows_from_it():
    model = gene("; a = 10; X = 2 * a; half := X / 2")
    found = sd.sensitivity(
        model, ["a", "X", "make", "tau"], times=TIMES, method="dde", select=["half", "fired(decay)"]
    )
    expected = np.array([2 * exact("X")[0], exact("X")[0], exact("tau")[0], exact("tau")[0]])
    np.testing.assert_allclose(found["mean"].sel(variable="half"), expected / 2, rtol=1e-6, atol=1e-9)
    np.testing.assert_allclose(
        found["mean"].sel(variable="fired(decay)", parameter="X"), 1 - expected[1], rtol=1e-6
    )


def test_a_parameter_of_a_random_delay_by_its_reaction():
    model = gene().with_delay("make", sd.Exponential(2), consuming=False).with_values({"g": 0})
    found = sd.sensitivity(model, ["make.mean", "make.shift"], times=TIMES, method="dde").sel(variable="X")
    waiting = np.exp(-TIMES / 2)
    np.testing.assert_allclose(found["mean"][0], 100 * (waiting * (1 + TIMES / 2) - 1), rtol=1e-6)
    np.testing.assert_allclose(found["mean"][1], 100 * (waiting - 1), rtol=1e-4)


def test_threads_change_nothing_and_a_drawn_seed_is_recorded():
    first = sd.sensitivity(gene(), "k", times=TIMES, paths=64, threads=2)
    seed = json.loads(first.attrs["options"])["seed"]
    xarray.testing.assert_identical(
        first, sd.sensitivity(gene(), "k", times=TIMES, paths=64, threads=1, seed=seed)
    )


@pytest.mark.parametrize(
    ("names", "options", "message"),
    [
        (["kk"], {}, "no symbol 'kk'. Did you mean 'k'"),
        ([], {}, "parameters"),
        (["decay"], {}, "'decay' has no delay"),
        (["half"], {}, "follows a formula"),
        (["k"], {"keep": 5}, "An option of sensitivity"),
        (["k"], {"paths": 1}, "two paths or more"),
    ],
)
def test_what_cannot_be_differentiated_is_named(names, options, message):
    with pytest.raises(sd.ModelError, match=message):
        sd.sensitivity(gene("; half := X / 2"), names, 0, 5, 3, **options)


def test_the_plot_scales_each_derivative_by_its_parameter():
    found = sd.sensitivity(gene(), ["k", "g"], times=TIMES, paths=64, seed=1)
    of_mean, of_sd = sd.plot_sensitivity(found).axes
    np.testing.assert_allclose(of_mean.lines[1].get_ydata(), 100 * found["mean"][0, 0])
    np.testing.assert_allclose(of_sd.lines[2].get_ydata(), 0.4 * found["sd"][1, 0])
    assert len(sd.plot_sensitivity(found.sel(parameter="g", variable="X")).axes[0].collections) == 1
    with pytest.raises(sd.ModelError, match="takes the Dataset"):
        sd.plot_sensitivity(found["mean"])


def test_a_stored_file_of_format_1_is_drawn():
    stored = xarray.load_dataset(Path(__file__).parents[1] / "samples" / "sensitivity_v1.nc")
    assert stored.attrs["sbml_sdde_sensitivity_format"] == 1
    drawn = sd.plot_sensitivity(stored).axes[0].lines[1].get_ydata()
    np.testing.assert_allclose(drawn, 1 - np.exp([-1, -2]), rtol=1e-6)
