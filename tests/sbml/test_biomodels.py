"""Published delay models against the solutions of an independent solver."""

import numpy as np
import pandas as pd
import pytest

import sbml_sdde as sd


@pytest.mark.parametrize("method", ["dde", "sdde"])
@pytest.mark.parametrize("number", [24, 25, 154, 196])
@pytest.mark.slow_but_every(3)
def test_they_follow_their_reference(data, number, method):
    path = data / "biomodels" / "delay" / f"BIOMD{number:010}.xml"
    expected = pd.read_csv(path.with_suffix(".csv"), index_col="time")
    result = sd.simulate(
        path, 0, expected.index[-1], len(expected), method=method, paths=2, seed=1, system_size=1e35
    )
    error = np.abs(result.mean[expected.columns].values - expected.values)
    assert np.all(error <= (1e-3 if number == 196 else 1e-4) * np.ptp(expected.values, axis=0))
