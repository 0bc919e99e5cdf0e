"""A normal distribution, or a mixture of two, fitted to a sample."""

from typing import NamedTuple

import numpy as np
from scipy import special

from ...network.numeric import Floats

_FEWEST_MEMBERS, _MOST_ROUNDS, _LARGE_SAMPLE = 3, 300, 200


class Mixture(NamedTuple):
    weights: Floats
    means: Floats
    sds: Floats

    def cdf(self, x: Floats) -> Floats:
        return np.asarray(special.ndtr((x[:, None] - self.means) / self.sds) @ self.weights)

    def log_densities(self, x: Floats) -> Floats:
        """By value and component, with its weight."""
        scaled = (x[:, None] - self.means) / self.sds
        return np.asarray(np.log(self.weights / self.sds / np.sqrt(2 * np.pi)) - scaled**2 / 2)


def fit_normals(values: Floats, narrowest: float) -> Mixture:
    """Two normals if they have the better BIC: by far, unless they are distinct. No SD is under `narrowest`."""

    def criterion(mixture: Mixture) -> float:
        likelihood = np.logaddexp.reduce(mixture.log_densities(values), axis=1).sum()
        return float(3 * len(mixture.weights) * np.log(len(values)) - 2 * likelihood)

    one = _from_memberships(values, np.ones((len(values), 1)), narrowest)
    two = _two_normals(values, narrowest)
    # Ashman's D above 2 means two modes. Without that, every skewed sample would be split.
    distinct = two and np.ptp(two.means) > 2 * np.sqrt(np.mean(two.sds**2))
    needed = 0 if distinct else len(values) / 2
    # In a small sample, a few values in one tail pass that by chance.
    if two and len(values) < _LARGE_SAMPLE and not _has_a_gap(values, two):
        return one
    return two if two and criterion(one) - criterion(two) > needed else one


def _has_a_gap(values: Floats, mixture: Mixture) -> bool:
    """Whether some stretch between the means has clearly fewer values than as much around either mean."""
    low, high = np.sort(mixture.means)
    half = (high - low) / 8
    counts = (np.abs(values[:, None] - np.linspace(low, high, 9)) <= half).sum(axis=0)
    peak, dip = counts[[0, -1]].min(), counts[1:-1].min()
    return bool(peak - dip > 2.3 * np.sqrt(peak + dip))


def _from_memberships(values: Floats, memberships: Floats, narrowest: float) -> Mixture:
    members = memberships.sum(axis=0)
    means = values @ memberships / members
    variances = ((values[:, None] - means) ** 2 * memberships).sum(axis=0) / members
    return Mixture(members / len(values), means, np.maximum(np.sqrt(variances), narrowest))


def _two_normals(values: Floats, narrowest: float) -> Mixture | None:
    """By expectation and maximisation, from a split at the mean."""
    memberships = np.c_[values <= values.mean(), values > values.mean()].astype(float)
    for _ in range(_MOST_ROUNDS):
        if memberships.sum(axis=0).min() < _FEWEST_MEMBERS:
            return None
        mixture = _from_memberships(values, memberships, narrowest)
        previous, memberships = memberships, special.softmax(mixture.log_densities(values), axis=1)
        if np.abs(memberships - previous).max() < 1e-4:
            break
    return mixture
