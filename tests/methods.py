"""For tests of what all methods share."""

import pytest

STOCHPY = ["stochpy-direct", "stochpy-nrm"]
STOCHASTIC = ["sdde", "exact", "hybrid", "auto", *STOCHPY]
EVERY_METHOD = ["dde", *STOCHASTIC]


def for_each(methods):
    """StochPy's cases are slow, because each run starts a process."""
    cases = [pytest.param(one, marks=[pytest.mark.slow] * (one in STOCHPY)) for one in methods]
    return pytest.mark.parametrize("method", cases)


def assert_identical(one, other):
    assert one.paths.identical(other.paths)
    assert one.mean.equals(other.mean)
    assert one.sd.equals(other.sd)
    assert one.met_zero.equals(other.met_zero)
    assert (one.options, one.doubts, one.reason) == (other.options, other.doubts, other.reason)
