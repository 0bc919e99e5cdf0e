"""What a search shows of itself: its starts, its progress, and its best values after Ctrl-C."""

import ast
import re

import numpy as np
import pandas
import pytest
from scipy import optimize
from threadpoolctl import threadpool_info, threadpool_limits

import sbml_sdde as sd
from sbml_sdde.fitting.courses.likelihood import Likelihood
from sbml_sdde.fitting.optimise.bounds import Bounds
from sbml_sdde.fitting.optimise.descent import descend
from sbml_sdde.fitting.optimise.objective import SumOfSquares

TIMES = np.linspace(0, 12, 25)
DECAY = sd.load("species X = 10; X => ; g * X; g = 1")
DATA = pandas.DataFrame(
    {"time": TIMES, "X": 10 * np.exp(-0.3 * TIMES) + np.random.default_rng(1).normal(0, 0.2, 25)}
)
BOUNDS = {"g": (0.01, 10), "X": (1, 100)}


def test_the_starts_are_listed_best_first_with_their_own_likelihoods():
    wave = sd.load("X := sin(w * time); w = 7")
    data = pandas.DataFrame({"time": TIMES, "X": np.sin(2 * TIMES), "X-sd": 0.5})
    with pytest.warns(sd.AccuracyWarning, match=r"Too few starts led to the best fit \(\d of 8\)"):
        fit = sd.fit(wave, data, {"w": (0.5, 6)}, seed=1, starts=8, profiles=[])
    starts = fit.starts
    assert list(starts) == ["log_likelihood", "w"]
    assert sorted(starts.index) == [*range(1, 9)]
    assert starts["log_likelihood"].is_monotonic_decreasing
    assert starts.iloc[0].tolist() == pytest.approx([fit.log_likelihood, 2])
    misses = np.sin(np.outer(starts["w"], TIMES)) - data["X"].to_numpy()
    np.testing.assert_allclose(
        starts["log_likelihood"], fit.log_likelihood - 2 * (misses**2).sum(axis=1), atol=1e-6
    )


def test_starts_that_agree_raise_no_doubt():
    fit = sd.fit(DECAY, DATA, BOUNDS, seed=1, starts=8, profiles=[])
    assert (fit.starts["log_likelihood"] > fit.log_likelihood - 0.05).sum() >= 6
    assert fit.aic == pytest.approx(2 * 3 - 2 * fit.log_likelihood)


def test_the_progress_bar_has_the_best_value_so_far(capsys):
    fit = sd.fit(DECAY, DATA, BOUNDS, seed=1, starts=4, profiles=["g"], progress=True)
    shown = [*map(float, re.findall(r"best log-likelihood (\S+?)\]", capsys.readouterr().err))]
    assert shown == sorted(shown)
    assert shown[-1] == pytest.approx(fit.log_likelihood, abs=1e-3)


def test_ctrl_c_within_the_first_descent_prints_the_best_values(capsys, monkeypatch):
    seen, misfit, expansion, calls = [], Likelihood.misfit, Likelihood.expansion, iter(range(3))

    def noting(self, vector):
        seen.append(((found := misfit(self, vector)).deviance, self.bounds.values(vector)))
        return found

    def interrupting(self, *point):
        if next(calls, None) is None:
            raise KeyboardInterrupt
        return expansion(self, *point)

    monkeypatch.setattr(Likelihood, "misfit", noting)
    monkeypatch.setattr(Likelihood, "expansion", interrupting)
    with pytest.raises(KeyboardInterrupt):
        sd.fit(DECAY, DATA, BOUNDS, seed=1, threads=1, progress=False)
    words, values = capsys.readouterr().err.splitlines()
    deviance, best = min(seen, key=lambda pair: pair[0])
    assert f"log-likelihood {-deviance / 2:.6g}" in words
    assert ast.literal_eval(values) == best


def test_linear_algebra_keeps_to_one_thread_during_a_fit_only(monkeypatch):
    def threads():
        return {one["num_threads"] for one in threadpool_info() if one["user_api"] == "blas"}

    during, expansion = [], Likelihood.expansion
    monkeypatch.setattr(
        Likelihood, "expansion", lambda *call: (during or during.append(threads()), expansion(*call))[1]
    )
    with threadpool_limits(2, "blas"):
        before = threads()
        sd.fit(DECAY, DATA, BOUNDS, seed=1, starts=1, profiles=[])
        assert (during, threads()) == ([{1}], before)


class LargeResiduals(SumOfSquares):
    """Jennrich and Sampson's problem, whose Gauss-Newton matrix is singular at the minimum."""

    def __init__(self, high):
        self.bounds, self.calls = Bounds({"a": (0, high), "b": (0, 1)}), 0

    def residuals(self, vector):
        self.calls, numbers = self.calls + 1, np.arange(1, 11)
        return 2 + 2 * numbers - np.exp(np.outer(self.bounds.numbers(vector), numbers)).sum(axis=0)


@pytest.mark.parametrize("high", [1, 0.2])
def test_a_descent_reaches_a_minimum_with_large_residuals_inside_or_on_the_bounds(high):
    problem = LargeResiduals(high)
    found = descend(problem, np.array([0.3, 0.4]), 1e-6)
    assert problem.calls < 100
    expected = optimize.minimize(
        lambda one: problem.misfit(one).deviance, [0.3, 0.4], bounds=[(0, 1)] * 2, method="Nelder-Mead"
    )
    assert found.deviance == pytest.approx(expected.fun, abs=1e-3)
