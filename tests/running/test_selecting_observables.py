"""A run reports the observables of a fitted model when they are selected, and only then."""

from pathlib import Path

import numpy as np
import pytest
from builder import build

import sbml_sdde as sd
from sbml_sdde.fitting.data.saved_observables import with_observables

FITTED = sd.load(Path(__file__).parent.parent / "samples" / "observables_v1.xml")


@pytest.mark.parametrize("method", ["dde", "exact", "sdde"])
@pytest.mark.filterwarnings("ignore::sbml_sdde.AccuracyWarning")
def test_an_observable_counts_the_firings_of_its_own_path(method):
    result = sd.simulate(FITTED, 0, 2, 3, method=method, seed=1, select=["cases", "B"])
    assert result.mean["B"][2] > 40
    np.testing.assert_allclose(result.paths["cases"], result.paths["B"] / 2, rtol=1e-6)


def test_a_model_without_species_reports_what_it_did_before():
    model = with_observables(build(parameters={"x": 1}, rates={"x": "-x"}), {"y": "s * x"}, {"s": 2})
    plain = build(parameters={"x": 1}, rates={"x": "-x"})
    columns = [[*sd.simulate(one, 0, 1, 2, method="dde").mean] for one in (model, plain)]
    assert columns == [["x"], ["x"]]
