import numpy as np
import pytest
from kernels import normals
from scipy import stats

from sbml_sdde.codegen.generator import path_words

FALSE_ALARM = 1e-4


def bound(comparisons):
    return stats.norm.isf(FALSE_ALARM / comparisons / 2)


@pytest.fixture(scope="module")
def sample():
    return normals(seed=1, paths=64, steps=100_000, count=4)


def test_moments(sample):
    power = np.ones_like(sample)
    for order in range(1, 7):
        power *= sample
        expected = stats.norm.moment(order)
        error = np.sqrt((stats.norm.moment(2 * order) - expected**2) / sample.size)
        assert abs(power.mean() - expected) < bound(6) * error


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("threshold", [2, 3, 4, 4.5, 5])
def test_tails(sample, sign, threshold):
    beyond = int((sign * sample > threshold).sum())
    assert stats.binomtest(beyond, sample.size, stats.norm.sf(threshold)).pvalue > FALSE_ALARM


def test_pairs_fill_the_plane_evenly(sample):
    for first, second in ((sample[:, 0], sample[:, 1]), (sample[:-1, 3], sample[1:, 0])):
        cells = (stats.norm.cdf(first) * 50).astype(int) * 50 + (stats.norm.cdf(second) * 50).astype(int)
        assert stats.chisquare(np.bincount(cells.ravel(), minlength=2500)).pvalue > FALSE_ALARM


@pytest.mark.parametrize("power", [1, 2])
def test_lanes_and_processes_are_independent(sample, power):
    series = sample.reshape(len(sample), -1) ** power
    correlations = np.corrcoef(series.T)[np.triu_indices(series.shape[1], 1)]
    assert np.abs(correlations).max() * np.sqrt(len(series)) < bound(correlations.size)


@pytest.mark.parametrize("power", [1, 2])
def test_steps_are_independent(sample, power):
    centred = stats.zscore(sample[:20_000] ** power, axis=None)
    for lag in (1, 2, 3, 4, 16, 64):
        products = centred[lag:] * centred[:-lag]
        assert abs(products.mean()) * np.sqrt(products.size) < bound(6)


def test_first_draws_of_neighbouring_paths_seeds_and_generators_are_independent():
    def first(seed, generator=0):
        return normals(seed, 20_000, 1, 1, generator=generator).ravel()

    assert stats.kstest(first(1), "norm").pvalue > FALSE_ALARM
    for a, b in ((first(1)[1:], first(1)[:-1]), (first(1), first(2)), (first(1), first(1, generator=1))):
        assert stats.pearsonr(a, b).pvalue > FALSE_ALARM


def test_a_path_has_the_same_seed_wherever_it_is_run():
    np.testing.assert_array_equal(path_words(7, 0, 48)[32:], path_words(7, 32, 16))


def test_merged_draws_follow_the_same_brownian_path():
    fine, coarse = normals(3, 16, 40, 4), normals(3, 16, 10, 4, merged=4)
    np.testing.assert_allclose(coarse, fine.reshape(10, 4, 4, 16).sum(axis=1) / 2, atol=1e-6)
