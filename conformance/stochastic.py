"""The Discrete Stochastic Model Test Suite (DSMTS) and the cases with random draws, judged by the suite's own rule."""

from ast import literal_eval
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats
from suite import levels, read_settings
from verdicts import Verdict, attempt

import sbml_sdde as sd

METHODS = ("exact", "hybrid", "sdde")
PATHS = 10_000
POOLED_PATHS, POOLED_LIMIT = 1000, 4
"""The cases with random draws draw anew for each of 50 times. Scores that pool those see as small an error in 1,000
paths as the suite's rule does in 10,000, which is 0.018 SD for a mean. The suite's rule must hold as well."""
_LAST_OF_DSMTS = 39
TOLERATED_SHARE = 0.05
"""Of the statistics. A right solver misses a few by chance, and in runs, as neighbouring times share paths."""


class Explanation(NamedTuple):
    reason: str
    bounds: tuple[float, float]
    """On the error of any mean and of any SD, as shares of the variable's largest SD."""


EXPLAINED = {
    ("00003", "exact"): Explanation("the suite's score assumes normal data", (0.041, 0.039)),
    ("00003", "hybrid"): Explanation("the suite's score assumes normal data", (0.041, 0.039)),
    ("00003", "sdde"): Explanation("the tails are heavy, and most paths run out", (0.043, 0.049)),
    ("00033", "sdde"): Explanation("whole molecules cross P2 > 30 at 31, and the SDDE at 30", (0.32, 0.165)),
    ("00039", "sdde"): Explanation("the jumps are few and large", (0.093, 0.229)),
}
"""The only cases that may miss. Each bound is the error's mean over ten other seeds plus four of its SDs."""


def cases(data: Path) -> list[Path]:
    """The later cases in the suite's folder test random draws, and are not part of the DSMTS."""
    return sorted(filter(levels, data.glob("sbml-test-suite/stochastic/000[0-3][0-9]")))


def distrib_cases(data: Path) -> list[Path]:
    """Those are in a folder of their own, or where the suite has them."""
    later = {*data.glob("sbml-test-suite/distrib/*"), *data.glob("sbml-test-suite/stochastic/*")} - {
        *cases(data)
    }
    return sorted(filter(levels, later), key=lambda case: case.name)


def judge(case: Path, method: str) -> Verdict:
    return attempt(_judge_case, case, method)


def _judge_case(case: Path, method: str) -> Verdict:
    """The file of each level runs with a seed of its own, and their misses add up."""
    expected = pd.read_csv(case / f"{case.name}-results.csv").rename(columns=str.strip)
    misses, from_tails, statistics, warned, worst = np.zeros(2, int), 0, 0, False, np.zeros(2)
    is_pooled = int(case.name) > _LAST_OF_DSMTS and any(name.endswith("-sd") for name in expected)
    paths = POOLED_PATHS if is_pooled else PATHS
    for level, path in enumerate(levels(case)):
        model = sd.load(path)
        settings, select, times = read_settings(case, model)
        seed = 10 * int(case.name) + level
        result = sd.simulate(model, *times, method=method, paths=paths, seed=seed, select=select)
        mean, spread, mu, sigma = _statistics(result, expected, select)
        noisy = sigma > 0
        if is_pooled and (pooled := _pooled_score(result, mu, sigma)) > POOLED_LIMIT:
            return Verdict(
                "wrong", f"over all times, a mean or variance is off by {pooled:.1f} standard errors"
            )
        scores = {
            "meanRange": np.sqrt(paths) * (mean - mu)[noisy] / sigma[noisy],
            "sdRange": np.sqrt(paths / 2) * (spread[noisy] ** 2 / sigma[noisy] ** 2 - 1),
        }
        for kind, (name, score) in enumerate(scores.items()):
            low, high = literal_eval(settings[name])
            misses[kind] += np.sum(~((low < score) & (score < high)))
        from_tails += _due_to_tails(result, noisy, scores["sdRange"], literal_eval(settings["sdRange"])[1])
        # Where nothing is left to chance, the value itself must be right.
        misses += np.sum(~np.isclose([mean[~noisy], spread[~noisy]], [mu[~noisy], sigma[~noisy]]), axis=1)
        errors = np.abs([mean - mu, spread - sigma]).max(axis=1) / np.fmax(sigma.max(axis=0), 1e-300)
        worst, statistics = np.maximum(worst, errors.max(axis=1)), statistics + 2 * mu.size
        warned |= bool(result.doubts)
    detail = f"{misses[0]} means and {misses[1]} SDs of {statistics} statistics miss" * bool(misses.any())
    if misses.sum() <= TOLERATED_SHARE * statistics:
        return Verdict("pass", detail)
    detail += f", by up to {worst[0]:.1%} and {worst[1]:.1%} of the largest SD"
    if (case.name, method) not in EXPLAINED:
        return Verdict("wrong", detail)
    reason, bounds = EXPLAINED[case.name, method]
    if not np.all(worst <= bounds):
        return Verdict("wrong", f"{detail}, past the bounds of {bounds[0]:.1%} and {bounds[1]:.1%}")
    if method != "sdde" and misses.sum() - from_tails > TOLERATED_SHARE * statistics:
        return Verdict("wrong", f"{detail}; heavy tails account for only {from_tails}")
    if method == "sdde" and not warned:
        return Verdict("wrong", f"{detail}, and the run does not warn")
    return Verdict("explained", f"{detail}; {reason}")


def _statistics(result: sd.Result, expected: pd.DataFrame, select: list[str]) -> list[np.ndarray]:
    """The means and SDs, as they are and as they should be.

    A Cauchy's case gives no SD. Untruncated, its "mean" is the median.
    """
    columns = []
    for name in select:
        values, plain = result[name].values, name.strip("[]")
        mean, spread = result.mean[name].values, result.sd[name].values
        if f"{plain}-sd" not in expected and stats.kurtosis(values[:, -1]) > 100:
            # The SD that would give a mean the sampling error of a Cauchy sample's median.
            mean, spread = np.median(values, axis=0), stats.iqr(values, axis=0) * np.pi / 4
        columns.append([mean, spread, expected[f"{plain}-mean"], expected.get(f"{plain}-sd", spread)])
    return list(np.transpose(columns, (1, 2, 0)))


def _pooled_score(result: sd.Result, mu: np.ndarray, sigma: np.ndarray) -> float:
    """The worst of any variable's mean and variance. Its error is that between paths, so times may be correlated."""
    worst = 0.0
    for name, means, spreads in zip(result.mean, mu.T, sigma.T, strict=True):
        if (noisy := spreads > 0).any():
            standard = (result[name].values[:, noisy] - means[noisy]) / spreads[noisy]
            for by_path in (standard.mean(axis=1), (standard**2).mean(axis=1) - 1):
                # A fair coin's squares never vary.
                worst = max(worst, abs(by_path.mean()) / (stats.sem(by_path) + 1e-9))
    return worst


def _due_to_tails(result: sd.Result, noisy: np.ndarray, scores: np.ndarray, limit: float) -> int:
    """The suite's score for variances assumes normal data. In general its SD is sqrt(1 + kurtosis / 2)."""
    values = np.stack([result[name].values for name in result.mean], axis=-1)[:, noisy]
    widened = limit * np.sqrt(1 + stats.kurtosis(values) / 2)
    return int(np.sum((limit <= np.abs(scores)) & (np.abs(scores) < widened)))
