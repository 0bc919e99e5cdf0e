"""The two random numbers of a firing, which come from one word of the generator."""

import numpy as np
from checks import FALSE_ALARM
from kernels import elementwise
from scipy import stats

from sbml_sdde.codegen.elementary import minus_log
from sbml_sdde.codegen.generator import as_two_uniforms
from sbml_sdde.codegen.values import INT


def two_uniforms(words):
    bits = np.asarray(words, np.uint64).view(float)
    return [elementwise(lambda x, n=n: as_two_uniforms(x.bits_as(INT))[n], bits) for n in range(2)]


def test_the_logarithm_keeps_eleven_digits():
    near_ends = 2.0 ** -np.linspace(0.01, 53, 5000)
    u = np.concatenate([np.random.default_rng(1).random(50_000), near_ends, 1 - near_ends])
    np.testing.assert_allclose(elementwise(minus_log, u), -np.log(u), rtol=2e-12)


def test_both_uniforms_have_52_bits_and_avoid_the_ends():
    first, second = two_uniforms([0, 2**64 - 1, 1 << 12, 1 << 44])
    assert [*first[:3]] == [2.0**-53, 1 - 2.0**-53, 3 * 2.0**-53]
    assert [*second[[0, 1, 3]]] == [*first[:3]]


def test_the_two_uniforms_are_independent():
    first, second = two_uniforms(np.random.default_rng(1).bit_generator.random_raw(200_000))
    counts = np.histogram2d(first, second, 30, [[0, 1], [0, 1]])[0]
    assert stats.chisquare(counts.ravel()).pvalue > FALSE_ALARM
