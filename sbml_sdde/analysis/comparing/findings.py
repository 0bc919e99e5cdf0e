"""The table of differences between runs, and the verdict that follows from it."""

from collections.abc import Mapping
from itertools import combinations

import numpy as np
import pandas

from ...network.numeric import Floats
from ...results.record import RunRecord
from ...sbml.glossary import titled
from .differences import FALSE_ALARM, MEAN_TOLERANCE, TESTS, differences

COARSEST = 0.5
"""A comparison that could miss means so many SDs apart has too few paths."""


class Findings:
    def __init__(
        self,
        records: Mapping[str, RunRecord],
        seconds: Mapping[str, float],
        seed: int,
        rounded: Mapping[str, float],
    ) -> None:
        self.records, self.seconds, self.seed = records, seconds, seed
        self.rounded = rounded
        """The initial numbers of molecules that were rounded for all methods."""
        first = next(iter(records.values()))
        self.model_id, self.variables, self.times = titled(first.model_id), first.variables, first.times
        self.pairs = list(combinations(records, 2))
        level = FALSE_ALARM / (TESTS * len(self.pairs) * first.mean.size)
        parts = [self._rows(pair, row, level) for pair in self.pairs for row in range(len(self.variables))]
        self.table = pandas.concat(parts, ignore_index=True)
        self.agrees = not self.table["differs"].any()
        # Typical times decide, and of them only those at which paths have spread.
        margins = self.table[self.table["mean_margin"] > 0].groupby(["method", "reference", "variable"])
        self.detectable = MEAN_TOLERANCE + float(np.max(margins["mean_margin"].median().values, initial=0))
        """The difference of means, in SDs, beyond which methods are found to differ."""
        noisy = [record.options["paths"] for record in records.values() if not is_deterministic(record)]
        # Paths that happen to be alike have no margin, yet a few of them cannot rule out rare outcomes.
        unseen = (-np.log(level) / min(noisy)) ** 0.5 if noisy else 0
        self.detectable = max(self.detectable, MEAN_TOLERANCE + unseen)
        self.conclusive = not self.agrees or bool(self.detectable <= COARSEST)

    def sample(self, method: str, variable: str) -> Floats:
        """By time and path."""
        return np.asarray(self.records[method].paths[self.variables.index(variable)].T)

    def by_concern(self) -> list[str]:
        """The variables, with those that differ first."""
        differing = set(self.table["variable"][self.table["differs"]])
        return sorted(self.variables, key=lambda name: name not in differing)

    def _rows(self, pair: tuple[str, str], row: int, level: float) -> pandas.DataFrame:
        variable, (method, reference) = self.variables[row], pair
        found = differences(self.sample(method, variable), self.sample(reference, variable), level)
        return pandas.DataFrame(
            {
                "variable": variable,
                "time": self.times,
                "method": method,
                "reference": reference,
                "mean": self.records[method].mean[row],
                "reference_mean": self.records[reference].mean[row],
                "sd": self.records[method].sd[row],
                "reference_sd": self.records[reference].sd[row],
                **found._asdict(),
                "differs": found.excess > 1,
                "seconds_per_path": self.seconds[method],
                "reference_seconds_per_path": self.seconds[reference],
            }
        )


def is_deterministic(record: RunRecord) -> bool:
    """A stochastic run in a comparison has two paths or more."""
    return bool(record.options["paths"] == 1)
