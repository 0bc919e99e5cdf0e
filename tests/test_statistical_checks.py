"""The statistical checks reject what is wrong, and the stored exact samples are those of today's models and solver."""

from dataclasses import replace

import numpy as np
import pytest
from checks import Summary, assert_hybrid_accuracy, assert_same_distribution
from reference_cases import CASES
from references import FOLDER, file_of, stored
from scipy import stats

LAW = stats.poisson([900, 2500, 10_000])
SIZES = [(6000, None), (16_000, 8000), (30_000, 30_000)]
"""The paths under test and those of the reference, as the tests use them. Without a count, the reference is the law."""


def sample_and_reference(paths, reference_paths, seed=1):
    generator = np.random.default_rng(seed)
    values = LAW.rvs((paths, 3), generator)
    return values, Summary.of(LAW.rvs((reference_paths, 3), generator)) if reference_paths else LAW


@pytest.mark.parametrize("sizes", SIZES)
@pytest.mark.parametrize(
    ("fault", "spoil"),
    [
        ("mean", lambda values: values + 0.08 * LAW.std()),
        ("mean", lambda values: values - 0.08 * LAW.std()),
        ("SD", lambda values: LAW.mean() + 1.08 * (values - LAW.mean())),
        ("SD", lambda values: LAW.mean() + 0.92 * (values - LAW.mean())),
        ("SD", lambda values: values + 30 * LAW.std() * (np.arange(len(values)) % 2000 == 0)[:, None]),
        ("distribution", lambda values: LAW.mean() + LAW.std() * (2 * LAW.cdf(values) - 1) * 3**0.5),
    ],
)
def test_a_sample_a_little_beyond_the_promise_is_rejected(sizes, fault, spoil):
    for seed in range(3):
        values, reference = sample_and_reference(*sizes, seed)
        assert_hybrid_accuracy(values, reference)
        with pytest.raises(AssertionError, match=f"the {fault} is off"):
            assert_hybrid_accuracy(spoil(values), reference)


def test_a_sample_within_the_promise_is_accepted_but_is_not_the_same():
    values, reference = sample_and_reference(200_000, None)
    assert_same_distribution(values, reference)
    assert_hybrid_accuracy(values + np.array([1, 2, 4]), reference)
    with pytest.raises(AssertionError, match="the mean is off"):
        assert_same_distribution(values + np.array([1, 2, 4]), reference)


def test_samples_too_small_to_show_the_promise_are_refused():
    with pytest.raises(ValueError, match="times the paths"):
        assert_hybrid_accuracy(*sample_and_reference(10_000, 6000))


@pytest.mark.parametrize(
    "change",
    [
        {"times": [1, 2]},
        {"select": ["A"]},
        {"history": "constant"},
        {"paths": 10},
        {"build": lambda: CASES["a switch"].build().with_values({"A": 21})},
        {"build": lambda: CASES["a switch"].build().with_delay("a", 1.1, consuming=False)},
    ],
)
def test_a_sample_of_another_case_is_not_used(change):
    assert stored("a switch", CASES["a switch"]).paths == CASES["a switch"].paths
    with pytest.raises(LookupError, match="make references"):
        stored("a switch", replace(CASES["a switch"], **change))


def test_every_stored_sample_has_one_case():
    files = set(map(file_of, CASES))
    assert len(files) == len(CASES)
    assert set(FOLDER.iterdir()) <= files


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_the_exact_solver_still_gives_the_stored_sample(name):
    case = CASES[name]
    assert_same_distribution(case.sample("exact", case.paths // 25), stored(name, case))
