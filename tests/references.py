"""Large samples of the exact solver, stored as summaries so that no test has to draw them."""

import hashlib
import re
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path

import numpy as np
from checks import Summary
from lxml import etree

import sbml_sdde as sd

FOLDER = Path(__file__).parent / "exact_samples"
SEED = 2026
"""No test uses this seed, so a sample under test is independent of the stored one."""


@dataclass(frozen=True)
class Case:
    build: Callable[[], sd.Model]
    times: Sequence[float]
    select: Sequence[str] | None = None
    history: str | dict | None = None
    only_paths_with: str | None = None
    """An output. Paths in which it ends at zero are left out."""
    paths: int = 30_000

    def simulate(self, method, paths, **options):
        options = {"times": self.times, "select": self.select, "history": self.history, "seed": 1} | options
        return sd.simulate(self.build(), method=method, paths=paths, **options)

    def sample(self, method, paths, **options):
        """By path, output and time, which is the order of the stored columns."""
        result = self.simulate(method, paths, **options)
        values = result.paths.to_dataarray().values.transpose(1, 0, 2)
        return values[result[self.only_paths_with].values[:, -1] > 0] if self.only_paths_with else values

    def fingerprint(self):
        """Leaves out the model's comments and notes, which name the versions of libraries."""
        tree = etree.fromstring(self.build().sbml.encode(), etree.XMLParser(remove_comments=True))
        etree.strip_elements(tree, "{*}notes")
        elements = [
            (etree.QName(one).localname, len(one), sorted(one.items()), (one.text or "").strip())
            for one in tree.iter()
        ]
        times = [f"{time:.12g}" for time in self.times]
        parts = elements, times, self.select, self.history, self.only_paths_with, self.paths
        return hashlib.sha256(repr(parts).encode()).hexdigest()


def file_of(name):
    return FOLDER / (re.sub(r"\W+", "_", name) + ".npz")


def is_current(name, case):
    if not file_of(name).exists():
        return False
    with np.load(file_of(name)) as file:
        return file["fingerprint"] == case.fingerprint()


def store(name, case):
    summary = Summary.of(case.sample("exact", case.paths, seed=SEED))
    np.savez_compressed(file_of(name), fingerprint=case.fingerprint(), **asdict(summary))


def stored(name, case):
    if not is_current(name, case):
        raise LookupError(
            f"the exact sample of '{name}' is missing or of another model: run `make references`"
        )
    with np.load(file_of(name)) as file:
        return Summary(**{key: file[key] for key in file if key != "fingerprint"})
